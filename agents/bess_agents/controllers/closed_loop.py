"""`ClosedLoop`: Stable-Baselines3's `learn`, for an algorithm that has nothing to learn."""

import time
from typing import Self

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import safe_mean


class ClosedLoop(BaseAlgorithm):
    """Runs `predict` on its env, with the callbacks and the log tags of PPO."""

    diagnostics: dict[str, float]
    _last_state: tuple[np.ndarray, ...] | None = None

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Run in closed loop, and log every `log_interval` episodes and at the end. Nothing is learned."""
        if self.env is None:
            raise ValueError("learn() needs an env: pass one to load(), or call set_env()")
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name or type(self).__name__, progress_bar
        )
        callback.on_training_start(locals(), globals())
        callback.on_rollout_start()
        logged_episodes, logged_steps = self._episode_num, self.num_timesteps
        while self.num_timesteps < total_timesteps:
            assert self._last_obs is not None
            actions, self._last_state = self.predict(
                self._last_obs, self._last_state, self._last_episode_starts
            )
            new_obs, rewards, dones, infos = self.env.step(actions)  # Callbacks read these locals.
            assert isinstance(new_obs, np.ndarray)
            self.num_timesteps += self.env.num_envs
            self._last_obs, self._last_episode_starts = new_obs, dones
            self._episode_num += int(dones.sum())
            self._update_info_buffer(infos, dones)
            self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
            for key, value in self.diagnostics.items():
                self.logger.record_mean(f"planner/{key}", value)
            callback.update_locals(locals())
            if not callback.on_step():
                break
            if log_interval and self._episode_num >= logged_episodes + log_interval:
                callback.on_rollout_end()
                self.dump_logs()
                logged_episodes, logged_steps = self._episode_num, self.num_timesteps
                callback.on_rollout_start()
        callback.on_rollout_end()
        if log_interval and self.num_timesteps > logged_steps:
            self.dump_logs()
        callback.on_training_end()
        return self

    def dump_logs(self) -> None:
        elapsed_s = max(time.time_ns() - self.start_time, 1) / 1e9
        if self.ep_info_buffer:
            self.logger.record(
                "rollout/ep_rew_mean", safe_mean([episode["r"] for episode in self.ep_info_buffer])
            )
            self.logger.record(
                "rollout/ep_len_mean", safe_mean([episode["l"] for episode in self.ep_info_buffer])
            )
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed_s))
        self.logger.record("time/time_elapsed", int(elapsed_s), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def _seed_env(self, even_if_used: bool) -> None:
        """A `VecEnv` keeps a seed for its own next reset, which `evaluate_policy(agent, env)` goes around."""
        if self.seed is None or self.env is None:
            return
        self.action_space.seed(self.seed)
        self.env.seed(self.seed)
        for offset, env in enumerate(getattr(self.env.unwrapped, "envs", ())):
            if even_if_used or env.unwrapped._np_random is None:
                gym.Env.reset(env.unwrapped, seed=int(self.seed) + offset)  # This only seeds it.
