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
from scipy.stats import gmean
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from bess_agents.controllers.fixed import FixedTheta
from bess_agents.rl import learners, tuning
from bess_agents.rl.batched import VALIDATION_SEEDS, returns, rule_argument
from bess_agents.rl.options import fitted
from bess_agents.rl.portable.policy import outputs
from bess_agents.rl.recipes import BEST_FIXED, Training
from bess_agents.rl.training_env import TrainingEnv
from bess_agents.rl.tuning import Costs
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule

# Episodes for training are seeded from here up, far from any seed that is reported.
FIRST_TRAINING_SEED = 1_000_000
_MUCH_MORE = 1.1


@dataclass(frozen=True)
class TrainingRun:
    """One training run."""

    algorithm: str
    options: dict[str, Any]
    training: Training
    scenario: Scenario | tuple[Scenario, ...]
    env_id: str
    seed: int
    curve_seeds: tuple[int, ...]
    rule: Rule | None = None  # for `BESS-Rule-v0`, and for no other env

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        return self.scenario if isinstance(self.scenario, tuple) else (self.scenario,)


@dataclass
class Checkpoint:
    """`model` is the best so far on the validation seeds. `state` is what the next segment needs."""

    model: bytes = b""
    curve: list[dict[str, float]] = field(default_factory=list)
    state: bytes | None = None


def check_run(run: TrainingRun) -> list[str]:
    """Build the learner, so that a bad option shows at once. Return what the user should know of the run."""
    model, notes = _begin(run)
    asked, env = run.training.steps, model.env
    rollout = env.steps_per_call * (model.train_freq[0] if hasattr(model, "train_freq") else model.n_steps)
    if (taken := -(-asked // rollout) * rollout) > _MUCH_MORE * asked:
        notes.append(
            f"{run.algorithm} runs {taken:,} steps for the {asked:,} asked, since it collects {rollout:,} "
            "before each update; fewer n_envs make that less"
        )
    return notes


def advance(run: TrainingRun, last: Checkpoint, costs: Costs | None = None) -> Checkpoint:
    """Run the next segment. After the final one, the checkpoint has no `state`.

    The search for a rule's constant θ takes one segment. It minimises `costs`, by default of whole episodes.
    """
    if run.algorithm == BEST_FIXED:
        return _search_fixed(run, costs)
    started_s = time.perf_counter()
    training, segment = run.training, len(last.curve)
    model = _resume(run, last.state) if last.state else _begin(run)[0]
    set_random_seed(int(np.random.SeedSequence([run.seed, segment]).generate_state(1)[0]))
    model.action_space.seed(int(np.random.randint(2**31)))
    model.set_logger(Logger(None, []))
    model.learning_rate = run.options["learning_rate"] * (1 - segment / training.checkpoints)
    model._setup_lr_schedule()
    env = model.env
    goal = -(-training.steps * (segment + 1) * env.num_envs // (training.checkpoints * env.steps_per_call))
    model.learn(max(goal - model.num_timesteps, 0), reset_num_timesteps=False, log_interval=None)
    losses = {
        key: float(value) for key, value in model.logger.name_to_value.items() if key.startswith("train/")
    }

    validation, curve = _measure(model, run)
    point = {
        "steps": model.num_timesteps * env.steps_per_call // env.num_envs,
        "validation_return": validation,
        "return": curve,
        "elapsed_s": (last.curve[-1]["elapsed_s"] if last.curve else 0.0) + time.perf_counter() - started_s,
        **losses,
    }
    best = all(point["validation_return"] > earlier["validation_return"] for earlier in last.curve)
    return Checkpoint(
        model=learners.export(model, run.scenarios[0], run.env_id) if best else last.model,
        curve=[*last.curve, point],
        state=_pickle_state(model) if segment + 1 < training.checkpoints else None,
    )


def _measure(model: Any, run: TrainingRun) -> tuple[float, float]:
    """The mean true return on the validation seeds and on the curve's. Over scenarios, it is geometric."""
    seeds, split, means = (*VALIDATION_SEEDS, *run.curve_seeds), len(VALIDATION_SEEDS), []
    # One scenario's curve is charted beside other agents' returns. Several are measured as they are trained,
    # or measuring would take longer than training.
    alone = len(run.scenarios) == 1
    for scenario in run.scenarios if alone else model.env.scenarios:
        view = model.env.view_of(scenario)
        act = functools.partial(view.act, functools.partial(outputs, model.policy))
        totals = returns(
            act,
            scenario,
            run.env_id,
            seeds,
            1 if alone else run.training.repeat(scenario.step_s),
            run.rule,
        )
        means.append((totals[:split].mean(), totals[split:].mean()))
    validation, curve = means[0] if alone else -gmean(np.maximum(np.negative(means), 1e-9))
    return float(validation), float(curve)


def _begin(run: TrainingRun) -> tuple[Any, list[str]]:
    env = TrainingEnv(run.scenarios, run.env_id, run.training, run.rule)
    samples = run.training.steps * env.num_envs // env.steps_per_call
    options, notes = fitted(run.algorithm, run.options, env.num_envs, samples)
    model = learners.build(run.algorithm, env, run.env_id, options, run.seed, run.training.action_noise)
    env.seed(FIRST_TRAINING_SEED + run.seed * run.training.n_envs * len(run.scenarios))
    return model, notes


def _pickle_state(model: Any) -> bytes:
    return pickle.dumps((learners.to_bytes(model), model.env, getattr(model, "replay_buffer", None)))


def _resume(run: TrainingRun, state: bytes) -> Any:
    saved, env, replay_buffer = pickle.loads(state)
    # Without a seed, loading leaves the env's generators running.
    model = learners.LEARNERS[run.algorithm].load(io.BytesIO(saved), env, "cpu", force_reset=False, seed=None)
    model.seed = run.seed
    if replay_buffer is not None:
        model.replay_buffer = replay_buffer
    return model


def _search_fixed(run: TrainingRun, costs: Costs | None) -> Checkpoint:
    scenario, rule = run.scenarios[0], run.rule
    theta = (
        tuning.tune(rule, costs or functools.partial(tuning.episode_costs, scenario, rule))
        if rule
        else tuning.search_grid(scenario)
    )
    env = gym.make(run.env_id, scenario=scenario, **rule_argument(rule))
    return Checkpoint(learners.to_bytes(FixedTheta("MpcPolicy", env, theta=tuple(map(float, theta)))))
