"""Quick returns of a batch policy on many seeds at once, for choosing among candidates and for curves."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from bess_agents.rl.recipes import FIRST_RESERVED_SEED
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule

# For choosing checkpoints and fixed θ.
VALIDATION_SEEDS = tuple(range(FIRST_RESERVED_SEED, FIRST_RESERVED_SEED + 8))
MOST_CELLS_AT_ONCE = 200_000


def rule_argument(rule: Rule | None) -> dict[str, Any]:
    """The keyword arguments that give an env its rule, if it has one."""
    return {"rule": rule} if rule else {}


def returns(
    act: Callable[[np.ndarray], np.ndarray],
    scenario: Scenario,
    env_id: str,
    seeds: Sequence[int],
    repeat: int = 1,
    rule: Rule | None = None,
) -> np.ndarray:
    """The true return of one episode per seed, with each action held for `repeat` steps."""
    size = max(MOST_CELLS_AT_ONCE // scenario.n_cells, 1)
    totals = np.zeros(len(seeds))
    for start in range(0, len(seeds), size):
        batch = list(seeds[start : start + size])
        env = gym.make_vec(env_id, len(batch), scenario=scenario, **rule_argument(rule))
        observations, _ = env.reset(seed=batch)  # type: ignore[arg-type]
        for step in range(scenario.episode_steps):
            if step % repeat == 0:
                actions = act(observations)
            observations, rewards, *_ = env.step(actions)
            totals[start : start + size] += rewards
    return totals
