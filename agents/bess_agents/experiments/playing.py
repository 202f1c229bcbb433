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
from bess_gym.envs.observation import READINGS, Layout
from bess_gym.scenarios.scenario import Scenario

_MOST_STEPS, _MOST_CELL_STEPS = 1024, 50_000  # in a block, which should stay in the processor's cache


class Block(NamedTuple):
    """Some steps in a row. The next block overwrites `cells` and `thetas`."""

    start: int  # how many steps came before
    columns: dict[str, np.ndarray]  # reward, decision_s, and each entry of `info`
    cells: np.ndarray  # (steps, READINGS, n): the true first rows of the pack array, after each step
    thetas: np.ndarray  # (steps, 2), as applied; NaN on the per-cell env
    diagnostics: dict[int, dict[str, float]]  # by step of the block, where the agent gave any


class Player:
    """One agent on one pack. When the demand ends, it starts again on the same cells."""

    def __init__(self, env: Any, agent: Any, has_theta: bool, seed: int) -> None:
        self._observation, _ = env.reset(seed=seed)
        self.env, self._agent = env.unwrapped, agent
        self._predict, self._context = _predictor(agent)
        self._theta = Layout(self.env.scenario).theta if has_theta else None
        self._over = False

    def blocks(
        self, steps: int, longest: Callable[[int], int] | None = None, with_theta: bool = False
    ) -> Iterator[Block]:
        """`longest` limits a block's length, given how many steps came before."""
        n, start = self.env.scenario.n_cells, 0
        size = max(min(steps, _MOST_STEPS, _MOST_CELL_STEPS // n), 1)
        cells, thetas = np.empty((size, READINGS, n)), np.full((size, 2), np.nan, np.float32)
        while start < steps:
            count = min(size, steps - start, longest(start) if longest else size)
            yield self._play(start, cells[:count], thetas[:count], self._theta if with_theta else None)
            start += count

    def _play(self, start: int, cells: np.ndarray, thetas: np.ndarray, theta: slice | None) -> Block:
        env, agent, predict, context = self.env, self._agent, self._predict, self._context
        step, clock, live = env.step, time.perf_counter, env._packs.cells(0)[:READINGS]
        observation, over, has_state = self._observation, self._over, "state" in context
        values: list[float] = []
        diagnostics = {}
        for k in range(len(cells)):
            if over:
                observation, _ = env.reset(options={"carry_on": True})
            started_s = clock()
            action = predict(observation, **context)
            decision_s = clock() - started_s
            if isinstance(action, tuple) and (getattr(action[0], "ndim", 0) or np.ndim(action[0])):
                action, state = action
                if has_state:
                    context["state"] = state
            observation, reward, _, over, info = step(action)
            values += (reward, decision_s, *info.values())
            cells[k] = live
            if theta:
                thetas[k] = observation[theta]
            if reported := getattr(agent, "diagnostics", None):
                diagnostics[k] = dict(reported)
            if not (k or start) and "episode_start" in context:
                context["episode_start"] = np.zeros(1, bool)
        self._observation, self._over = observation, over
        table = np.fromiter(values, float, len(values)).reshape(len(cells), -1)
        columns = dict(zip(("reward", "decision_s", *info), table.T, strict=True))
        return Block(start, columns, cells, thetas, diagnostics)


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
