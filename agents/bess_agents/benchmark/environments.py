"""Time per env step, what the runner adds to it, and the time to start."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from bess_agents import FixedTheta
from bess_agents.benchmark.planners import clock
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.settings import AgentSettings
from bess_agents.experiments.running.evaluation import evaluate
from bess_gym.envs import PER_CELL_ENV, THETA_ENV
from bess_gym.scenarios.scenario import Scenario

PACKS = 256
CELL_TYPE = "panasonic-18650pf"
_TURN = 100  # steps; half of a Pendulum episode
_START = """
from time import perf_counter
times_s = [perf_counter()]
import bess_gym, gymnasium
from bess_agents import EnKI
times_s.append(perf_counter())
env = gymnasium.make("BESS-v0")
env.reset()
observation = env.step([0.0, 0.0])[0]
times_s.append(perf_counter())
EnKI("MpcPolicy", env).predict(observation)
print(*times_s, perf_counter())
"""


def _steps(env: Any, actions: np.ndarray) -> None:
    for action in actions:
        env.step(action)


def step_seconds(scenario: Scenario, thetas: np.ndarray) -> np.ndarray:
    """Median time per step of Pendulum, a pack, each pack of a batch, and a typed pack. They take turns."""
    pendulum, single = gym.make("Pendulum-v1"), gym.make(THETA_ENV, scenario=scenario)
    batch = gym.make_vec(THETA_ENV, PACKS, scenario=scenario)
    typed = gym.make(THETA_ENV, scenario=scenario.replace(cells={"type": CELL_TYPE}))
    for env in (single, batch, typed):
        env.reset(seed=0)
    turns = []
    for start in range(0, len(thetas), _TURN):
        actions = thetas[start : start + _TURN]
        pendulum.reset(seed=start)
        batched = actions[:, None].repeat(PACKS, axis=1)
        entries = ((pendulum, actions[:, :1]), (single, actions), (batch, batched), (typed, actions))
        turns.append([clock(_steps, *entry)[0] / len(actions) for entry in entries])
    return np.median(turns, axis=0) / (1, 1, PACKS, 1)


def hardware_seconds(scenarios: Sequence[Scenario]) -> np.ndarray:
    """Median time per step of each scenario, alone and for each pack of a batch: shape (scenarios, 2)."""
    turns = []
    envs: list[Any] = [
        env
        for each in scenarios
        for env in (gym.make(PER_CELL_ENV, scenario=each), gym.make_vec(PER_CELL_ENV, PACKS, scenario=each))
    ]
    for seed in range(7):
        for env in envs:
            env.reset(seed=seed)
            shape = (env.unwrapped.scenario.episode_steps, *env.action_space.shape)
            turns.append(clock(_steps, env, np.full(shape, 0.1))[0] / shape[0])
    return np.median(np.reshape(turns, (7, -1, 2)), axis=0) / (1, PACKS)


def _bare_loop(scenario: Scenario) -> None:
    env = gym.make(THETA_ENV, scenario=scenario)
    agent, observation = FixedTheta("MpcPolicy", env, seed=0), env.reset(seed=0)[0]
    for _ in range(scenario.episode_steps):
        observation = env.step(agent.predict(observation, deterministic=True)[0])[0]


def runner_seconds(scenario: Scenario) -> np.ndarray:
    """Median time per step under a fixed θ: in a bare loop, in the runner, and there with a trace."""
    fixed = resolve("fixed", AgentSettings(), Path())
    jobs = (
        (_bare_loop, scenario),
        (evaluate, fixed, scenario, 0, False),
        (evaluate, fixed, scenario, 0, True),
    )
    return np.median([[clock(*job)[0] for job in jobs] for _ in range(5)], axis=0) / scenario.episode_steps


def start_seconds() -> np.ndarray:
    """New processes, with an empty cache and then a filled one: to import, to step, and to decide."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CACHE")}
    times_s = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            done = subprocess.run(
                [sys.executable, "-c", _START], env=kept | {"NUMBA_CACHE_DIR": cache}, capture_output=True
            )
            if done.returncode:
                raise RuntimeError(f"a new process failed:\n{done.stderr.decode(errors='replace')}")
            times_s.append([float(word) for word in done.stdout.split()[-4:]])
    return np.diff(times_s)
