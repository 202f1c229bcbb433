"""The θ that does best when it is held throughout, chosen on the validation seeds."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from gymnasium.utils import seeding
from scipy.stats import qmc
from tqdm import tqdm

from bess_agents.controllers.enki.inversion import minimise
from bess_agents.rl.batched import MOST_CELLS_AT_ONCE, VALIDATION_SEEDS, returns
from bess_gym.envs import THETA_ENV, driver
from bess_gym.envs.rule_packs import RulePacks
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule
from bess_gym.task.rules import owner

Costs = Callable[[np.ndarray], np.ndarray]
_MEMBERS, _ITERATIONS = 16, 2
_STEPS_AT_ONCE = 256
# The parts of the reward that stand for no energy, wear or money.
_BARRIERS = ("soc_band", "temperature_band", "current", "soc_limit")


def tune(rule: Rule, costs: Costs, members: int = _MEMBERS, iterations: int = _ITERATIONS) -> np.ndarray:
    """Find a rule's constant θ by ensemble Kalman inversion, from a prior that fills the unit box.

    Args:
        rule: Its `start` is kept unless a θ beats it by more than the standard error over the seeds.
        costs: Maps θs of shape (N, k) to their costs on each seed, of shape (N, seeds).
        members: The size of the ensemble, N.
        iterations: Its updates. `costs` is called once more than this.
    """
    tried: list[tuple[np.ndarray, np.ndarray]] = []

    def recorded(thetas: np.ndarray) -> np.ndarray:
        values = np.asarray(costs(thetas), float)
        tried.append((thetas.copy(), values))
        progress.update()
        return values

    prior = qmc.LatinHypercube(rule.size, rng=0).random(members)
    prior[: members // 2] = (prior[: members // 2] + rule.start) / 2
    prior[0] = rule.start
    with tqdm(
        total=iterations + 1, desc=f"tuning {rule.name}", delay=10, leave=False, disable=None
    ) as progress:
        minimise(recorded, prior, iterations)
    thetas, values = map(np.concatenate, zip(*tried, strict=True))
    gains, seeds = values[0] - values, values.shape[1]
    return thetas[np.argmax(gains.mean(axis=1) - gains.std(axis=1) / np.sqrt(max(seeds - 1, 1)))]


def episode_costs(
    scenario: Scenario, rule: Rule, thetas: np.ndarray, seeds: Sequence[int] = VALIDATION_SEEDS
) -> np.ndarray:
    """Minus the return of each θ on each seed, of shape (N, seeds). For "owner", no barrier counts."""
    if rule.function is owner.owner:
        scenario = scenario.replace(barrier=dict.fromkeys(_BARRIERS, 0.0))
    held, size = np.repeat(thetas, len(seeds), axis=0), max(MOST_CELLS_AT_ONCE // scenario.n_cells, 1)
    totals = np.zeros(len(held))
    for start in range(0, len(held), size):
        batch = slice(start, min(start + size, len(held)))
        packs = RulePacks(scenario, batch.stop - start, rule)
        for pack in range(batch.stop - start):
            packs.reset(pack, seeding.np_random(seeds[(start + pack) % len(seeds)])[0], {})
        while not packs.finished().all():
            totals[batch] -= driver.run(packs, held[batch], _STEPS_AT_ONCE).rewards.sum(axis=0)
    return totals.reshape(len(thetas), -1)


def search_grid(scenario: Scenario) -> tuple[float, float]:
    """The best θ of the paper's rule: a 0.2 grid, then grids of 0.1, 0.05 and 0.025 about the best."""

    @functools.cache
    def mean_return(fortieths: tuple[int, int]) -> float:
        theta = np.array(fortieths, np.float32) / 40
        return returns(lambda o: np.tile(theta, (len(o), 1)), scenario, THETA_ENV, VALIDATION_SEEDS).mean()

    best = (0, 0)
    for step, reach in ((8, 5), (4, 1), (2, 1), (1, 1)):
        offsets = range(-reach * step, reach * step + 1, step)
        grid = [(best[0] + a, best[1] + b) for a in offsets for b in offsets]
        best = max((point for point in grid if min(point) >= 0 and sum(point) <= 40), key=mean_return)
    return best[0] / 40, best[1] / 40
