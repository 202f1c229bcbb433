"""Stable-Baselines3's `VecEnv` on the batched core."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from bess_gym.envs import ENV_IDS, PER_CELL_ENV, RULE_ENV, THETA_ENV, rendering
from bess_gym.envs.core import Packs
from bess_gym.envs.episode import check_options
from bess_gym.envs.rule_packs import RulePacks
from bess_gym.scenarios.scenario import Scenario, configure
from bess_gym.settings import suggest
from bess_gym.task.rule import Rule
from bess_gym.task.rules import DEFAULT_RULE


def make_packs(env_id: str, scenario: Scenario, count: int, rule: Rule | str | None = None) -> Packs:
    """The batch behind `count` envs of that id."""
    if env_id not in (known := (*ENV_IDS, RULE_ENV)):
        raise ValueError(f"unknown env {env_id!r}; {suggest(env_id, known)}")
    if env_id == RULE_ENV:
        return RulePacks(scenario, count, DEFAULT_RULE if rule is None else rule)
    if rule is not None:
        raise ValueError(f"{env_id} takes no rule; use {RULE_ENV}")
    return Packs(scenario, count, env_id == PER_CELL_ENV)


class BessVecEnv(VecEnv):
    """What a `DummyVecEnv` of `num_envs` copies of `env_id` gives, stepped in one compiled call.

    Wrap it in `VecMonitor` for episode statistics.

    Args:
        num_envs: The number of packs.
        env_id: "BESS-v0", "BESS-PerCell-v0" or "BESS-Rule-v0".
        scenario: A built-in name, a TOML file or a `Scenario`.
        n_cells: Overrides the scenario's.
        demand: A `Demand`, or the pack's watts at each step, positive in discharge.
        render_mode: "rgb_array" or "ansi".
        rule: For "BESS-Rule-v0": a shipped rule's name or a `Rule`. By default "bands".
    """

    def __init__(
        self,
        num_envs: int,
        env_id: str = THETA_ENV,
        *,
        scenario: Any = "paper",
        n_cells: int | None = None,
        demand: Any = None,
        render_mode: str | None = None,
        rule: Rule | str | None = None,
    ) -> None:
        self.scenario = configure(scenario, n_cells, demand)
        self.render_mode = rendering.check_mode(render_mode)
        self.packs = make_packs(env_id, self.scenario, num_envs, rule)
        self.rule = getattr(self.packs, "rule", None)
        self._rngs: dict[int, np.random.Generator] = {}
        super().__init__(num_envs, self.packs.layout.space(), self.packs.action_space())

    def reset(self) -> np.ndarray:
        options = [check_options(each, self.scenario.n_cells) for each in self._options]
        for i, seed in enumerate(self._seeds):
            if seed is not None or i not in self._rngs:
                self._rngs[i] = seeding.np_random(seed)[0]
            self.packs.reset(i, self._rngs[i], options[i])
        self._reset_seeds()
        self._reset_options()
        return self.packs.observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = self.packs.check_actions(actions, (self.num_envs, self.packs.action_size))

    def step_wait(self) -> VecEnvStepReturn:
        packs = self.packs
        packs.step(self._actions)
        keys = (*packs.keys, "TimeLimit.truncated")
        infos = [dict(zip(keys, (*row, False), strict=True)) for row in packs.outputs.tolist()]
        observations, rewards, dones = packs.observe(), packs.rewards.astype(np.float32), packs.finished()
        for i in np.flatnonzero(dones).tolist():
            infos[i] |= {"terminal_observation": observations[i].copy(), "TimeLimit.truncated": True}
            packs.reset(i, self._rngs[i], {})
        return packs.observe() if dones.any() else observations, rewards, dones, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        chosen = self._get_indices(indices)
        return [self.packs.state(i) if attr_name == "state" else getattr(self, attr_name) for i in chosen]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: the packs share one fixed scenario")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(f"cannot call {method_name!r}: the packs are not separate env objects")
        return [rendering.render(self.packs, i, self.render_mode) for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
