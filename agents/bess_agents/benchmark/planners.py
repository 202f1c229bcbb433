"""Time per decision, over the states of a whole episode."""

import time
import tracemalloc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import trange

from bess_gym import read_observation
from bess_gym.envs import THETA_ENV
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.encoding import READINGS

Entry = tuple[Any, dict[str, Any]]  # a planner's class and its options
_TURN = 50  # steps


class Timed(NamedTuple):
    seconds: np.ndarray  # of each decision
    mean_cost_w: float = np.nan  # known only where the planner ran the whole episode itself

    @property
    def median_s(self) -> float:
        return float(np.median(self.seconds))


def clock(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    started_s = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - started_s, result


class Loop:
    """A planner in closed loop on seed 0, warmed up."""

    def __init__(self, scenario: Scenario, entry: Entry) -> None:
        planner, options = entry
        self.env: Any = gym.make(planner.env_id, scenario=scenario)
        self.agent = planner("MpcPolicy", self.env, seed=0, **options)
        self.observation, self._state = self.env.reset(seed=0)[0], None
        self.agent.predict(self.observation, deterministic=True)
        self.seconds: list[float] = []
        self.cost_w = 0.0

    def step(self) -> np.ndarray:
        """Decide and act once, and return the next observation."""
        seconds, (action, self._state) = clock(
            self.agent.predict, self.observation, self._state, deterministic=True
        )
        self.observation, reward, *_ = self.env.step(action)
        self.seconds.append(seconds)
        self.cost_w -= reward
        return self.observation


def closed_loops(scenario: Scenario, entries: Sequence[Entry], most_steps: int | None = None) -> list[Timed]:
    """The planners take turns, so that a drift in the machine's speed hits all alike."""
    loops, whole = [Loop(scenario, entry) for entry in entries], scenario.episode_steps
    steps = min(most_steps or whole, whole)
    for start in trange(0, steps, _TURN, delay=10, mininterval=5, leave=False):
        for loop in loops:
            for _ in range(min(_TURN, steps - start)):
                loop.step()
    return [
        Timed(np.array(loop.seconds), loop.cost_w / steps if steps == whole else np.nan) for loop in loops
    ]


def episode_states(scenario: Scenario, entry: Entry, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Evenly spaced observations of a planner's episode, and the θ of each step."""
    loop, steps = Loop(scenario, entry), scenario.episode_steps
    kept = {(2 * k + 1) * steps // (2 * count) for k in range(count)}
    states, thetas, theta = [], [], loop.agent._model.layout.theta
    for k in range(steps):
        thetas.append(loop.step()[theta].copy())
        if k in kept:
            states.append(loop.observation)
    return states, np.array(thetas)


def enlarged(observation: np.ndarray, n_cells: int, to_cells: int) -> np.ndarray:
    """The same pack with its cells repeated. What comes before their readings does not depend on n."""
    head, blocks = np.split(observation, [-READINGS * n_cells])
    return np.concatenate([head, *(np.resize(block, to_cells) for block in blocks.reshape(READINGS, -1))])


class Measured(NamedTuple):
    timed: list[Timed]
    step_s: float  # the env's
    peak_copies: list[float]  # the most memory that a decision holds, in observations


def on_states(
    scenario: Scenario, entries: Sequence[Entry], states: list[np.ndarray], n_cells: int
) -> Measured:
    """The planners and the env take turns on each state of a pack of `n_cells`, enlarged to this one."""
    env: Any = gym.make(THETA_ENV, scenario=scenario)
    agents = [planner("MpcPolicy", env, seed=0, **options) for planner, options in entries]
    # A small pack is timed as it runs in a loop: with its code and data in the processor's caches.
    repeats = 3 if scenario.n_cells <= 10_000 else 1
    turns = []
    copies: list[float] = []
    for state in states:
        observation = enlarged(state, n_cells, scenario.n_cells)
        copies = copies or [_peak_bytes(agent, observation) / observation.nbytes for agent in agents]
        seen = read_observation(env, observation)
        env.reset(
            seed=0, options={key: getattr(seen, key) for key in ("soc", "temperature_k", "resistance_ohm")}
        )
        turn = [
            [clock(a.predict, observation, deterministic=True)[0] for _ in range(repeats)][-1] for a in agents
        ]
        turns.append([*turn, [clock(env.step, seen.theta)[0] for _ in range(3)][-1]])
    *decisions, steps = np.transpose(turns)
    return Measured([Timed(each) for each in decisions], float(np.median(steps)), copies)


def _peak_bytes(agent: Any, observation: np.ndarray) -> int:
    """The most that Python, NumPy and Numba hold at once for a decision, beyond what was there before."""
    agent.predict(observation, deterministic=True)  # Compiling is not the decision's memory.
    tracemalloc.start()
    try:
        agent.predict(observation, deterministic=True)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
