"""The one loop that runs every agent, and records the pack's true state and true reward.

A step can take a few microseconds, so the loop only copies. Figures are worked out from blocks of steps.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from bess_agents.controllers.fixed import FixedTheta
from bess_agents.experiments.definition.agents import AgentSpec, Policy
from bess_gym.envs import PER_CELL_ENV, driver
from bess_gym.physics.parameters import CURRENT
from bess_gym.scenarios.scenario import Scenario

_MOST_STEPS = 4096  # in a block
_MOST_CELL_STEPS = 200_000  # in a block, so that a large pack shows progress
_ROWS = CURRENT + 1  # of the pack array, which are recorded
_CARRY_ON: dict[str, Any] = {"carry_on": True}


class Block(NamedTuple):
    """Some steps in a row. The next block overwrites the arrays."""

    start: int  # how many steps came before
    columns: dict[str, np.ndarray]  # reward, decision_s, and each entry of `info`
    cells: np.ndarray  # (steps, rows of the pack array up to CURRENT, cells), after each step
    theta: np.ndarray  # (steps, k); NaN on the per-cell env
    diagnostics: dict[int, dict[str, float]]  # by step of the block, where the agent gave any

    @property
    def end(self) -> int:
        return self.start + len(self.cells)


def _applied_theta(packs: Any) -> np.ndarray:
    """A live view of the last step's θ, of a rule or else of the paper's."""
    return getattr(packs, "held_thetas", packs.thetas)[0]


class _TrueSteps(gym.Wrapper):
    """Keeps the pack's own steps, whatever an agent's wrappers do to their number or to their reward."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.true_steps: deque[tuple[Any, ...]] = deque()

    def step(self, action: Any) -> Any:
        result, packs = self.env.step(action), self.get_wrapper_attr("packs")
        arrays = (packs.cells(0)[:_ROWS], packs.outputs[0], _applied_theta(packs))
        self.true_steps.append((result[1], *(each.copy() for each in arrays)))
        return result


class Loop:
    """One agent on one pack. When the demand ends, it starts again on the same cells.

    With `compiled`, an agent whose action never changes runs with no Python between its steps.
    """

    def __init__(self, spec: AgentSpec, env: Any, policy: Policy, seed: int, compiled: bool) -> None:
        self._observation, _ = env.reset(seed=seed)
        self.env, self._policy, self.steps = env.unwrapped, policy, 0
        self._wrapped = env if spec.wrappers else None
        self._has_theta = spec.env_id != PER_CELL_ENV and spec.kind != "design"
        is_fixed = spec.kind == "design" or type(policy.agent) is FixedTheta
        self.is_compiled = compiled and is_fixed and not spec.wrappers

    def blocks(self, steps: int, longest: Callable[[int], int] | None = None) -> Iterator[Block]:
        """Run until `steps` are done in all. `longest` limits a block's length, given the steps before it."""
        packs, n = self.env.packs, self.env.scenario.n_cells
        size = max(min(steps, _MOST_STEPS, _MOST_CELL_STEPS // n), 1)
        shapes = ((), (_ROWS, n), (len(packs.keys),), _applied_theta(packs).shape, ())
        arrays = [np.zeros((size, *shape)) for shape in shapes]
        run = self._run_compiled if self.is_compiled else self._run_wrapped if self._wrapped else self._run
        while (start := self.steps) < steps:
            count = min(size, steps - start, longest(start) if longest else size)
            rewards, cells, outputs, theta, times_s = taken = [each[:count] for each in arrays]
            diagnostics = run(*taken)
            if not self._has_theta:
                theta[:] = np.nan
            self.steps += count
            columns = {"reward": rewards, "decision_s": times_s} | dict(
                zip(packs.keys, outputs.T, strict=True)
            )
            yield Block(start, columns, cells, theta, diagnostics)

    def _run(self, *arrays: np.ndarray) -> dict[int, dict[str, float]]:
        rewards, cells, outputs, theta, times_s = arrays
        env, policy, clock, packs = self.env, self._policy, time.perf_counter, self.env.packs
        now, observation, over = packs.cells(0)[:_ROWS], self._observation, packs.finished()[0]
        output, applied, diagnostics = packs.outputs[0], _applied_theta(packs), {}
        for k in range(len(rewards)):
            if over:
                observation, _ = env.reset(options=_CARRY_ON)
            started_s = clock()
            action = policy(observation)
            times_s[k] = clock() - started_s
            observation, rewards[k], _, over, _ = env.step(action)
            cells[k], outputs[k], theta[k] = now, output, applied
            if reported := getattr(policy.agent, "diagnostics", None):
                diagnostics[k] = dict(reported)
        self._observation = observation
        return diagnostics

    def _run_compiled(self, *arrays: np.ndarray) -> dict[int, dict[str, float]]:
        rewards, cells, outputs, theta, times_s = arrays
        packs, started_s, k = self.env.packs, time.perf_counter(), 0
        action = self._policy(self._observation)
        times_s[:] = time.perf_counter() - started_s
        while k < len(rewards):
            if packs.finished()[0]:
                packs.reset(0, self.env.np_random, _CARRY_ON)
            steps = driver.run(packs, action, len(rewards) - k, _ROWS)
            taken, k = slice(k, k + len(steps.rewards)), k + len(steps.rewards)
            rewards[taken], outputs[taken], cells[taken] = (each[:, 0] for each in steps)
        theta[:] = _applied_theta(packs)
        return {}

    def _run_wrapped(self, *arrays: np.ndarray) -> dict[int, dict[str, float]]:
        rewards, cells, outputs, theta, times_s = arrays
        env: Any = self._wrapped
        true_steps, decision_s = env.get_wrapper_attr("true_steps"), np.nan
        for k in range(len(rewards)):
            if not true_steps:
                if self.env.packs.finished()[0]:
                    self._observation, _ = env.reset(options=_CARRY_ON)
                started_s = time.perf_counter()
                action = self._policy(self._observation)
                decision_s = time.perf_counter() - started_s
                self._observation = env.step(action)[0]
            times_s[k], (rewards[k], cells[k], outputs[k], theta[k]) = decision_s, true_steps.popleft()
        return {}


@contextlib.contextmanager
def start_loop(spec: AgentSpec, scenario: Scenario, seed: int, compiled: bool = False) -> Iterator[Loop]:
    """Build the agent and its env, and start the episode of that seed."""
    with spec.started(scenario, seed, _TrueSteps if spec.wrappers else None) as (env, policy):
        yield Loop(spec, env, policy, seed, compiled)
