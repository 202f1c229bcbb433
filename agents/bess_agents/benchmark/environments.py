"""Time per env step, and the time to start."""

import subprocess
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from bess_agents.benchmark.planners import clock
from bess_gym.envs import THETA_ENV
from bess_gym.scenarios.scenario import Scenario

PACKS = 256
_TURN = 100  # steps; half of a Pendulum episode
_FIRST_STEP = "import bess_gym, gymnasium; env = gymnasium.make('BESS-v0'); env.reset(); env.step([0.0, 0.0])"


def _steps(env: Any, actions: np.ndarray) -> None:
    for action in actions:
        env.step(action)


def step_seconds(scenario: Scenario, thetas: np.ndarray) -> tuple[float, float, float]:
    """Median time per step of Pendulum, of one pack, and of each pack in a batch. They take turns."""
    pendulum, single = gym.make("Pendulum-v1"), gym.make(THETA_ENV, scenario=scenario)
    batch = gym.make_vec(THETA_ENV, PACKS, scenario=scenario)
    single.reset(seed=0)
    batch.reset(seed=0)
    turns = []
    for start in range(0, len(thetas), _TURN):
        actions = thetas[start : start + _TURN]
        pendulum.reset(seed=start)
        entries = (
            (pendulum, actions[:, :1]),
            (single, actions),
            (batch, actions[:, None].repeat(PACKS, axis=1)),
        )
        turns.append([clock(_steps, *entry)[0] / len(actions) for entry in entries])
    pendulum_s, single_s, batch_s = np.median(turns, axis=0)
    return pendulum_s, single_s, batch_s / PACKS


def start_seconds() -> float:
    """A new process that imports bess_gym and takes a step."""
    command = [sys.executable, "-c", _FIRST_STEP]
    return float(np.median([clock(subprocess.run, command, check=True)[0] for _ in range(3)]))
