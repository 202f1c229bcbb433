"""The one loop that plays every agent: the plain env, the true reward, the true step.

A step can take a few microseconds, so the loop only copies. Figures are worked out from blocks of steps.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.utils import set_random_seed

from bess_agents.experiments.entrants import Entrant
from bess_agents.experiments.factories import accepted
from bess_gym.envs import THETA_ENV
from bess_gym.jit.compiler import kernel
from bess_gym.jit.scalars import larger
from bess_gym.physics.parameters import ACTIVE, CURRENT, SOC, TEMPERATURE
from bess_gym.scenarios.scenario import Scenario

_MOST_STEPS = 1024  # in a block
_MOST_SHOWN_CELLS = 100
SHOWN = ("soc", "temperature_k", "current_a")
_OF_CELLS = ("total_a", "change_a", "hottest_k", "theta_1", "theta_2", *(f"mean_{name}" for name in SHOWN))


class Block(NamedTuple):
    """Some steps in a row. The next block overwrites the arrays."""

    start: int  # how many steps came before
    columns: dict[str, np.ndarray]  # reward, decision_s, and each entry of `info`
    of_cells: dict[str, np.ndarray]  # see `_note`; θ is NaN on the per-cell env
    shown: np.ndarray  # (steps, SHOWN, up to 100 cells), on sampled steps; NaN once bypassed
    diagnostics: dict[int, dict[str, float]]  # by step of the block, where the agent gave any

    @property
    def end(self) -> int:
        return self.start + len(self.shown)


@kernel
def _note(
    cells: np.ndarray,
    outputs: np.ndarray,
    theta: np.ndarray,
    last_a: np.ndarray,
    table: np.ndarray,
    shown: np.ndarray,
    k: int,
) -> None:
    """Fill row k of `table` with `_OF_CELLS` and then `outputs`, after a step. The means need `shown`."""
    n, total_a, change_a, hottest_k = cells.shape[1], 0.0, 0.0, 0.0
    for j in range(n):
        total_a += abs(cells[CURRENT, j])
        change_a += abs(cells[CURRENT, j] - last_a[j])
        hottest_k = larger(hottest_k, cells[TEMPERATURE, j])
    for j in range(n):
        last_a[j] = cells[CURRENT, j]
    table[k, 0], table[k, 1], table[k, 2] = total_a, change_a, hottest_k
    table[k, 3], table[k, 4] = theta[0], theta[1]
    for place in range(len(outputs)):
        table[k, len(_OF_CELLS) + place] = outputs[place]
    if shown.shape[2]:
        count = soc = temperature_k = current_a = 0.0
        for j in range(n):
            count += cells[ACTIVE, j]
            soc += cells[ACTIVE, j] * cells[SOC, j]
            temperature_k += cells[ACTIVE, j] * cells[TEMPERATURE, j]
            current_a += cells[ACTIVE, j] * cells[CURRENT, j]
        table[k, 5], table[k, 6], table[k, 7] = soc / count, temperature_k / count, current_a / count
        stride = -(-n // shown.shape[2])
        for place in range(shown.shape[2]):
            j = place * stride
            one = 1.0 if cells[ACTIVE, j] else np.nan
            shown[k, 0, place] = one * cells[SOC, j]
            shown[k, 1, place] = one * cells[TEMPERATURE, j]
            shown[k, 2, place] = one * cells[CURRENT, j]


class Player:
    """One agent on one pack. When the demand ends, it starts again on the same cells."""

    def __init__(self, env: Any, agent: Any, has_theta: bool, seed: int) -> None:
        self._observation, _ = env.reset(seed=seed)
        self.env, self._agent = env.unwrapped, agent
        self._predict, self._context = _predictor(agent)
        self._theta = self.env.packs.thetas[0] if has_theta else np.full(2, np.nan)
        self._last_a, self._over = np.zeros(self.env.scenario.n_cells), False

    def blocks(
        self, steps: int, longest: Callable[[int], int] | None = None, stride: int = 0
    ) -> Iterator[Block]:
        """`longest` limits a block's length, given the steps before it. `stride` is that of `shown`."""
        n, start = self.env.scenario.n_cells, 0
        size = max(min(steps, _MOST_STEPS, 1_000_000 // n), 1)  # So that a large pack shows progress.
        width = len(range(0, n, -(-n // _MOST_SHOWN_CELLS))) if stride else 0
        table = np.full((size, len(_OF_CELLS) + len(self.env.packs.keys)), np.nan)
        shown = np.empty((size, len(SHOWN), width), np.float32)
        while start < steps:
            count = min(size, steps - start, longest(start) if longest else size)
            yield self._play(start, table[:count], shown[:count], stride or 1)
            start += count

    def _play(self, start: int, table: np.ndarray, shown: np.ndarray, stride: int) -> Block:
        env, agent, predict, context = self.env, self._agent, self._predict, self._context
        step, clock, theta, last_a = env.step, time.perf_counter, self._theta, self._last_a
        cells, outputs = env.packs.cells(0), env.packs.outputs[0]
        observation, over, has_state = self._observation, self._over, "state" in context
        rewards, times_s, diagnostics, unshown = [], [], {}, np.empty((0, 0, 0), np.float32)
        for k in range(len(table)):
            if over:
                observation, _ = env.reset(options={"carry_on": True})
            started_s = clock()
            action = predict(observation, **context)
            times_s.append(clock() - started_s)
            if isinstance(action, tuple) and np.asarray(action[0]).ndim:
                action, state = action
                if has_state:
                    context["state"] = state
            observation, reward, _, over, _ = step(action)
            rewards.append(reward)
            _note(cells, outputs, theta, last_a, table, unshown if (start + k) % stride else shown, k)
            if reported := getattr(agent, "diagnostics", None):
                diagnostics[k] = dict(reported)
            if not (k or start) and "episode_start" in context:
                context["episode_start"] = np.zeros(1, bool)
        self._observation, self._over = observation, over
        of_cells, of_info = np.split(table.T, [len(_OF_CELLS)])
        columns = {"reward": np.array(rewards), "decision_s": np.array(times_s)}
        columns |= zip(env.packs.keys, of_info, strict=True)
        return Block(start, columns, dict(zip(_OF_CELLS, of_cells, strict=True)), shown, diagnostics)


@contextlib.contextmanager
def playing(entrant: Entrant, scenario: Scenario, seed: int) -> Iterator[Player]:
    set_random_seed(seed)  # For users' agents that draw from the global generators.
    env = entrant.make_env(scenario)
    env.action_space.seed(seed)
    with entrant.built(env, seed) as agent:
        yield Player(env, agent, entrant.env_id == THETA_ENV, seed)


def _predictor(agent: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
    """An SB3-style `predict`, or else the agent itself, and those of SB3's arguments that it takes."""
    predict = getattr(agent, "predict", agent)
    if not callable(predict):
        raise ValueError(f"the factory returned {agent!r:.60}, which has no predict() and is no function")
    context = {"state": None, "episode_start": np.ones(1, bool), "deterministic": True}
    return predict, {name: context[name] for name in accepted(predict, *context)}
