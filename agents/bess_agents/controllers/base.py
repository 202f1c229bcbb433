"""`Planner`: the Stable-Baselines3 plumbing that every model-based controller shares.

Saved agents name `MpcPolicy` by its import path, so it must stay in this module.
"""

import inspect
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.utils import safe_mean

from bess_agents.controllers.model import Model, nominal_settings
from bess_gym.settings import check_version

FORMAT_VERSION = 1


class MpcPolicy(BasePolicy):
    """A policy with no weights, which asks its planner."""

    def __init__(self, observation_space: Any, action_space: Any, plan: Callable[..., Any]) -> None:
        super().__init__(observation_space, action_space)
        self._plan = plan

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return torch.as_tensor(self._plan(observation.cpu().numpy(), deterministic=deterministic)[0])

    forward = _predict


class Planner(BaseAlgorithm):
    """A controller that decides from one observation and the nominal model. Subclasses write `_decide`."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MpcPolicy": MpcPolicy}
    env_id: ClassVar[str] = "BESS-v0"

    def __init__(
        self,
        policy: str | type[BasePolicy] = "MpcPolicy",
        env: GymEnv | str | None = None,
        *,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        if policy not in ("MpcPolicy", MpcPolicy):
            raise ValueError(f"the policy of {type(self).__name__} is 'MpcPolicy', not {policy!r}")
        if env is None and _init_setup_model:
            raise ValueError(f"{type(self).__name__} needs an env, whose scenario is its model")
        super().__init__(
            policy,
            env,
            learning_rate=0.0,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        self.planner_class = type(self).__name__
        self.format_version = FORMAT_VERSION
        self.diagnostics: dict[str, float] = {}
        if _init_setup_model:
            self._setup_model()

    @classmethod
    def _option_names(cls) -> list[str]:
        """The keyword arguments that tune this planner."""
        parameters = inspect.signature(cls.__init__).parameters.values()
        return [*(each.name for each in parameters if each.kind is each.KEYWORD_ONLY), "seed"]

    @abstractmethod
    def _decide(self, observation: np.ndarray, deterministic: bool) -> tuple[np.ndarray, dict[str, float]]:
        """The action for one observation, and figures about how it was found."""

    def _prepare(self) -> None:
        """Derive what `_decide` needs from `self._model`. Attributes named `_plan_*` are not saved."""

    def _setup_model(self) -> None:
        check_version(self.format_version, FORMAT_VERSION, "the saved agent")
        if self.planner_class != type(self).__name__:
            raise ValueError(f"the saved agent is a {self.planner_class}, not a {type(self).__name__}")
        self.set_random_seed(self.seed)
        self._read_model()
        self.policy = MpcPolicy(self.observation_space, self.action_space, self.predict)

    def _read_model(self) -> None:
        name = type(self).__name__
        if self.env is not None:
            if not self.env.has_attr("scenario"):
                raise ValueError(f"{name} needs the env {self.env_id}; this one has no scenario")
            settings = [nominal_settings(scenario) for scenario in self.env.get_attr("scenario")]
            if any(other != settings[0] for other in settings):
                raise ValueError(f"{name} has one model, but the envs have different nominal settings")
            self.model_settings = settings[0]
        self._model = Model(self.model_settings)
        per_cell = self.env_id != Planner.env_id
        expected = Box(-1, 1, (self._model.scenario.n_cells,)) if per_cell else Box(0, 1, (2,))
        if self.action_space != expected or self.observation_space.shape != (self._model.layout.size,):
            raise ValueError(f"{name} needs the env {self.env_id}, with its own actions and observations")
        self._prepare()

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        self._read_model()

    def _excluded_save_params(self) -> list[str]:
        derived = [name for name in vars(self) if name.startswith("_plan_")]
        return [*super()._excluded_save_params(), "_model", "diagnostics", *derived]

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation, or for each of a batch. `diagnostics` then holds their means."""
        if isinstance(observation, tuple):
            raise ValueError("the observation is a tuple; use `obs, info = env.reset()` and pass `obs`")
        array = np.ascontiguousarray(observation, np.float32)
        size = self._model.layout.size
        if array.ndim > 2 or array.shape[-1] != size or not array.size:
            raise ValueError(
                f"the observation must have shape ({size},) or (n_envs, {size}), not {array.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError("the observation must be finite")
        if array.ndim == 1:
            action, self.diagnostics = self._decide(array, deterministic)
            return action.astype(np.float32), state
        actions, reports = zip(*(self._decide(row, deterministic) for row in array), strict=True)
        self.diagnostics = {key: sum(report[key] for report in reports) / len(reports) for key in reports[0]}
        return np.array(actions, np.float32), state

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
            actions, _ = self.predict(self._last_obs)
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
