"""The env that learners train on. No reported figure comes from it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bess_agents.rl.recipes import Training
from bess_agents.rl.vec_env import BessVecEnv
from bess_gym.envs import THETA_ENV
from bess_gym.envs.observation import SUMMARY_SIZE
from bess_gym.scenarios.scenario import Scenario

# About the loss of one of the paper's cells, so that a balanced pack earns a reward near 0.
_TYPICAL_COST_PER_CELL_W = 0.3


class TrainingEnv(BessVecEnv):
    """Holds each action for several steps, and compresses the cost, which spans four decades.

    For θ it emits the summary alone: that is all that `PackFeatures` reads, and it keeps buffers small.
    """

    def __init__(self, scenario: Scenario, env_id: str, training: Training) -> None:
        super().__init__(training.n_envs, env_id, scenario=scenario)
        self._training = training
        self._width = SUMMARY_SIZE if env_id == THETA_ENV else self._packs.layout.size
        full = self._packs.layout.space()
        self.observation_space = Box(full.low[: self._width], full.high[: self._width])
        # First episodes end at different times, so that every batch holds all parts of an episode.
        self._last_step = np.linspace(0, scenario.episode_steps, self.num_envs + 1)[1:]

    def _observe(self) -> np.ndarray:
        return self._packs.observe()[:, : self._width].copy()

    def step_wait(self) -> VecEnvStepReturn:
        packs = self._packs
        cost_w, steps_before = np.zeros(self.num_envs), packs.steps.copy()
        for _ in range(self._training.action_repeat):
            packs.step(self._actions)
            cost_w -= packs.rewards
        relative = cost_w / ((packs.steps - steps_before) * _TYPICAL_COST_PER_CELL_W * self.scenario.n_cells)
        relative, power = np.maximum(relative, 1e-2), self._training.cost_exponent
        rewards = (1 - relative**power) / power if power else -np.log(relative)

        dones = packs.steps >= self._last_step
        self._last_step[dones] = packs.episode_steps
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._finish(self._training.reward_scale * rewards, dones, infos)
