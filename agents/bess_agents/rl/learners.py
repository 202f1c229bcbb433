"""Build SB3's learners for a pack, and export them so that they stand alone."""

import copy
import io
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise

from bess_agents.controllers.model import nominal_settings
from bess_agents.rl.batched import rule_argument
from bess_agents.rl.features import PackFeatures
from bess_agents.rl.portable.policy import FORMAT_VERSION, PORTABLE
from bess_agents.rl.portable.scales import Scales
from bess_gym.envs import PER_CELL_ENV
from bess_gym.scenarios.scenario import Scenario

LEARNERS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3}


def build(
    algorithm: str,
    env: Any,
    env_id: str,
    options: dict[str, Any],
    seed: int | None,
    action_noise: float = 0.0,
) -> BaseAlgorithm:
    options = copy.deepcopy(options)
    if env_id != PER_CELL_ENV and not issubclass(env.view_type, Scales):
        options.setdefault("policy_kwargs", {})["features_extractor_class"] = PackFeatures
    if action_noise:
        shape = env.action_space.shape
        options["action_noise"] = NormalActionNoise(np.zeros(shape), np.full(shape, action_noise))
    try:
        return LEARNERS[algorithm]("MlpPolicy", env, seed=seed, **{"device": "cpu", **options})
    except (TypeError, AssertionError, ValueError) as error:
        raise ValueError(f"bad option for {algorithm}: {error}") from None


def to_bytes(model: BaseAlgorithm) -> bytes:
    buffer = io.BytesIO()
    # With n-step returns SB3 chooses the buffer's class, and on loading would warn that a user had.
    model.save(buffer, exclude=["replay_buffer_class"] if getattr(model, "n_steps", 1) > 1 else None)
    return buffer.getvalue()


def export(trained: Any, scenario: Scenario, env_id: str) -> bytes:
    """A saved model that acts on the unwrapped env: the trained weights, with the env's own spaces."""
    standalone, rule = copy.copy(trained), rule_argument(trained.env.rule)
    env = gym.make(env_id, scenario=scenario, **rule)
    vars(standalone).update(rule)
    standalone.observation_space, standalone.action_space = env.observation_space, env.action_space
    if issubclass(trained.env.view_type, Scales):
        standalone.policy_class = PORTABLE[trained.policy_class]
        portable = {
            "env_id": env_id,
            "settings": nominal_settings(scenario),
            "format_version": FORMAT_VERSION,
        }
        standalone.policy_kwargs = trained.policy_kwargs | portable | rule
        standalone.buffer_size = 1  # It only acts, and a large pack's replay buffer would not fit in memory.
    standalone.n_envs, standalone.action_noise = 1, None
    standalone._last_obs = standalone._last_original_obs = standalone._last_episode_starts = None
    return to_bytes(standalone)
