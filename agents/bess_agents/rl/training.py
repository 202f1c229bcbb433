"""Training, one segment at a time.

A segment is a pure function from the last checkpoint to the next. So an interrupted run ends with the very
numbers of an unbroken one, and any worker can take any segment without a shared disk.
"""

import functools
import io
import pickle
import time
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from bess_agents.controllers.fixed import FixedTheta
from bess_agents.rl import learners
from bess_agents.rl.batched import VALIDATION_SEEDS, returns
from bess_agents.rl.recipes import BEST_FIXED, Training
from bess_agents.rl.training_env import TrainingEnv
from bess_gym.envs import THETA_ENV
from bess_gym.scenarios.scenario import Scenario

# Episodes for training are seeded from here up, far from any seed that is reported.
FIRST_TRAINING_SEED = 1_000_000


@dataclass(frozen=True)
class Course:
    """One training run."""

    algorithm: str
    options: dict[str, Any]
    training: Training
    scenario: Scenario
    env_id: str
    seed: int
    curve_seeds: tuple[int, ...]


@dataclass
class Checkpoint:
    """`model` is the best so far on the validation seeds. `state` is what the next segment needs."""

    model: bytes = b""
    curve: list[dict[str, float]] = field(default_factory=list)
    state: bytes | None = None


def advance(course: Course, last: Checkpoint) -> Checkpoint:
    """Run the next segment. After the final one, the checkpoint has no `state`."""
    if course.algorithm == BEST_FIXED:
        return _search_fixed(course.scenario)
    started_s = time.perf_counter()
    training, segment = course.training, len(last.curve)
    model = _resume(course, last.state) if last.state else _begin(course)
    set_random_seed(int(np.random.SeedSequence([course.seed, segment]).generate_state(1)[0]))
    model.action_space.seed(int(np.random.randint(2**31)))
    model.set_logger(Logger(None, []))
    model.learning_rate = course.options["learning_rate"] * (1 - segment / training.checkpoints)
    model._setup_lr_schedule()
    goal = -(-training.steps * (segment + 1) // (training.checkpoints * training.action_repeat))
    model.learn(max(goal - model.num_timesteps, 0), reset_num_timesteps=False, log_interval=None)
    losses = {
        key: float(value) for key, value in model.logger.name_to_value.items() if key.startswith("train/")
    }

    seeds = (*VALIDATION_SEEDS, *course.curve_seeds)
    width = model.observation_space.shape[0]
    totals = returns(
        lambda o: model.predict(o[:, :width], deterministic=True)[0], course.scenario, course.env_id, seeds
    )
    point = {
        "steps": model.num_timesteps * training.action_repeat,
        "validation_return": float(totals[: len(VALIDATION_SEEDS)].mean()),
        "return": float(totals[len(VALIDATION_SEEDS) :].mean()),
        "elapsed_s": (last.curve[-1]["elapsed_s"] if last.curve else 0.0) + time.perf_counter() - started_s,
        **losses,
    }
    best = all(point["validation_return"] > earlier["validation_return"] for earlier in last.curve)
    return Checkpoint(
        model=learners.export(model, course.scenario, course.env_id) if best else last.model,
        curve=[*last.curve, point],
        state=_freeze(model) if segment + 1 < training.checkpoints else None,
    )


def _begin(course: Course) -> Any:
    env = TrainingEnv(course.scenario, course.env_id, course.training)
    model = learners.build(
        course.algorithm, env, course.env_id, course.options, course.seed, course.training.action_noise
    )
    env.seed(FIRST_TRAINING_SEED + course.seed * course.training.n_envs)
    return model


def _freeze(model: Any) -> bytes:
    return pickle.dumps((learners.to_bytes(model), model.env, getattr(model, "replay_buffer", None)))


def _resume(course: Course, state: bytes) -> Any:
    saved, env, replay_buffer = pickle.loads(state)
    # Without a seed, loading leaves the env's generators running.
    model = learners.LEARNERS[course.algorithm].load(
        io.BytesIO(saved), env, "cpu", force_reset=False, seed=None
    )
    model.seed = course.seed
    if replay_buffer is not None:
        model.replay_buffer = replay_buffer
    return model


def _search_fixed(scenario: Scenario) -> Checkpoint:
    """The best θ on the validation seeds: a 0.2 grid, then grids of 0.1, 0.05 and 0.025 about the best."""

    @functools.cache
    def mean_return(fortieths: tuple[int, int]) -> float:
        theta = np.array(fortieths, np.float32) / 40
        return returns(lambda o: np.tile(theta, (len(o), 1)), scenario, THETA_ENV, VALIDATION_SEEDS).mean()

    best = (0, 0)
    for step, reach in ((8, 5), (4, 1), (2, 1), (1, 1)):
        offsets = range(-reach * step, reach * step + 1, step)
        grid = [(best[0] + a, best[1] + b) for a in offsets for b in offsets]
        best = max((point for point in grid if min(point) >= 0 and sum(point) <= 40), key=mean_return)
    env = gym.make(THETA_ENV, scenario=scenario)
    return Checkpoint(learners.to_bytes(FixedTheta("MpcPolicy", env, theta=(best[0] / 40, best[1] / 40))))
