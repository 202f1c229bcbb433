"""Time per decision, over the states of a whole episode."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import trange

from bess_agents.benchmark.peers import Given, numpy_rollouts
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.model import Model, nominal_settings
from bess_gym.envs import THETA_ENV
from bess_gym.scenarios.scenario import Scenario


class Timed(NamedTuple):
    seconds: np.ndarray  # of each decision
    actions: np.ndarray
    mean_cost_w: float = np.nan  # known only where the planner ran the episode itself

    @property
    def median_s(self) -> float:
        return float(np.median(self.seconds))


def clock(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    started_s = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - started_s, result


def _warmed_up(planner: Any, scenario: Scenario, **options: Any) -> tuple[Any, Any, np.ndarray]:
    env = gym.make(planner.env_id, scenario=scenario)
    agent = planner("MpcPolicy", env, seed=0, **options)
    observation, _ = env.reset(seed=0)
    agent.predict(observation, deterministic=True)
    return env, agent, observation


def closed_loop(planner: Any, scenario: Scenario, **options: Any) -> Timed:
    env, agent, observation = _warmed_up(planner, scenario, **options)
    steps = []
    for _ in trange(scenario.episode_steps, delay=10, mininterval=5, leave=False):
        seconds, (action, _) = clock(agent.predict, observation, deterministic=True)
        observation, reward, *_ = env.step(action)
        steps.append((seconds, action, reward))
    times_s, actions, rewards = map(np.array, zip(*steps, strict=True))
    return Timed(times_s, actions, -rewards.mean())


def sample_states(scenario: Scenario, thetas: np.ndarray, count: int) -> list[np.ndarray]:
    """Evenly spaced observations of an episode that follows `thetas`."""
    env = gym.make(THETA_ENV, scenario=scenario)
    env.reset(seed=0)
    stride = max(len(thetas) // count, 1)
    observations = (env.step(theta)[0] for theta in thetas)
    return [observation for k, observation in enumerate(observations) if k % stride == 0]


def on_states(
    scenario: Scenario, states: list[np.ndarray], *planners: tuple[Any, dict[str, Any]]
) -> list[Timed]:
    """The planners take turns on each state, so that a drift in the machine's speed hits all alike."""
    agents = [_warmed_up(planner, scenario, **options)[1] for planner, options in planners]
    turns = [[clock(agent.predict, state, deterministic=True) for agent in agents] for state in states]
    return [
        Timed(np.array([seconds for seconds, _ in own]), np.array([result[0] for _, result in own]))
        for own in zip(*turns, strict=True)
    ]


def peak_bytes(planner: Any, scenario: Scenario, **options: Any) -> int:
    """The most that Python, NumPy and Numba hold at once for an env, a planner and one decision."""
    tracemalloc.start()
    try:
        _warmed_up(planner, scenario, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _rollout_inputs(
    scenario: Scenario, states: list[np.ndarray], members: int
) -> Iterator[tuple[Given, np.ndarray]]:
    model, rng = Model(nominal_settings(scenario)), np.random.default_rng(0)
    for state in states:
        reading, thetas = model.read(state), rng.dirichlet(np.ones(3), members)[:, :2].copy()
        yield (model.parameters, model.ocv, reading.cells, reading.demand_w), thetas


def rollout_seconds(scenario: Scenario, states: list[np.ndarray], members: int) -> np.ndarray:
    """Median time per cell, step and member: compiled, then NumPy."""
    turns = [
        (clock(Forecast(*given), thetas)[0], clock(numpy_rollouts, thetas, given)[0])
        for given, thetas in _rollout_inputs(scenario, states, members)
    ]
    return np.median(turns, axis=0) / (members * scenario.n_cells * (scenario.preview_steps + 1))


def two_thread_ceiling(scenario: Scenario, states: list[np.ndarray]) -> float:
    """What two threads gain on rollouts so long that handing them over costs nothing."""
    turns = [
        [clock(Forecast(*given, threads), thetas)[0] for threads in (1, 2)]
        for given, thetas in _rollout_inputs(scenario, states, 320)
    ]
    one_s, two_s = np.median(turns, axis=0)
    return one_s / two_s
