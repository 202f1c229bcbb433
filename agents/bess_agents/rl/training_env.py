"""The env that learners train on. No reported figure comes from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from bess_agents.rl.batched import rule_argument
from bess_agents.rl.portable.policy import VIEWS
from bess_agents.rl.recipes import Training
from bess_agents.rl.rewards import CellReward, ChangeReward, ExcessReward, LevelReward
from bess_agents.rl.vec_env import make_packs
from bess_gym.envs import PER_CELL_ENV, RULE_ENV, THETA_ENV
from bess_gym.envs.core import Packs
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.encoding import SUMMARY_SIZE
from bess_gym.task.observation import Layout
from bess_gym.task.rule import Rule

_PORTABLE_REWARDS = {THETA_ENV: ChangeReward, PER_CELL_ENV: CellReward, RULE_ENV: ExcessReward}


class _Whole:
    """The view of a policy that is not portable: the env's own observations and actions."""

    width: int | None = None

    def __init__(self, scenario: Scenario, rule: Rule | None = None) -> None:
        self._scenario, self._size = scenario, rule.size if rule else 2

    def spaces(self) -> tuple[Box, Box]:
        full = Layout(self._scenario).space()
        actions = Box(0, 1, (self._size,)) if self.width else Box(-1, 1, (self._scenario.n_cells,))
        return Box(full.low[: self.width], full.high[: self.width]), actions

    def read(self, observations: np.ndarray) -> np.ndarray:
        return observations

    def inputs(self, observations: np.ndarray) -> np.ndarray:
        return observations[:, : self.width]

    def actions(self, observations: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return outputs

    def act(self, network: Callable[[np.ndarray], np.ndarray], observations: np.ndarray) -> np.ndarray:
        return network(self.inputs(observations))


class _Summary(_Whole):
    """The summary is all that `PackFeatures` reads, and it keeps buffers small."""

    width = SUMMARY_SIZE


class _Group:
    """The packs of one scenario. Each gives SB3 one row, or one for each cell."""

    def __init__(self, packs: Packs, training: Training, view: Any, reward: Any) -> None:
        self.packs, scenario = packs, packs.scenario
        self.view, self._reward = view, reward(packs, training)
        self.rows_per_pack = scenario.n_cells if reward is CellReward else 1
        self.repeat = training.repeat(scenario.step_s)
        # First episodes end at different times, so that every batch holds all parts of an episode.
        self._last_step = np.linspace(0, scenario.episode_steps, training.n_envs + 1)[1:]

    def reset(self, seeds: list[int | None]) -> np.ndarray:
        self._rngs = [seeding.np_random(seed)[0] for seed in seeds]
        for pack, rng in enumerate(self._rngs):
            self.packs.reset(pack, rng, {})
        return self._observe()

    def step(self, outputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows' inputs, rewards and ends, and their inputs before any reset."""
        packs = self.packs
        actions = self.view.actions(self._batch, outputs)
        rewards = self._reward.hold(packs.check_actions(actions, actions.shape), self.repeat, self._batch)
        final, dones = self._observe(), packs.steps >= self._last_step
        self._last_step[dones] = packs.episode_steps
        for pack in np.flatnonzero(dones).tolist():
            packs.reset(pack, self._rngs[pack], {})
        inputs = self._observe() if dones.any() else final
        return inputs, rewards.ravel(), dones.repeat(self.rows_per_pack), final

    def _observe(self) -> np.ndarray:
        self._batch = self.view.read(self.packs.observe())
        return self.view.inputs(self._batch)


class TrainingEnv(VecEnv):
    """Packs of one or several scenarios, as the network sees them. Each action is held for several steps."""

    def __init__(
        self,
        scenario: Scenario | tuple[Scenario, ...],
        env_id: str,
        training: Training,
        rule: Rule | None = None,
    ) -> None:
        given, per_cell = scenario if isinstance(scenario, tuple) else (scenario,), env_id == PER_CELL_ENV
        needs_portable = len(given) > 1 or training.n_cells is not None
        if training.portable is False and needs_portable:
            raise ValueError("only a portable policy trains on several scenarios, or with training.n_cells")
        portable = training.portable
        if portable is None:
            # The portable per-cell view sets whole currents, which a balancer does not.
            balancing = per_cell and given[0].wiring == "series" and given[0].balancer.kind
            portable = needs_portable or (not balancing and (env_id != THETA_ENV or given[0].vary))
        self.view_type: Any = VIEWS[env_id] if portable else _Whole if per_cell else _Summary
        reward = _PORTABLE_REWARDS[env_id] if portable else LevelReward
        self.scenarios = [
            each.replace(n_cells=training.n_cells) if training.n_cells else each for each in given
        ]
        self.rule = rule
        self._groups = [
            _Group(make_packs(env_id, each, training.n_envs, rule), training, self.view_of(each), reward)
            for each in self.scenarios
        ]
        self._n_packs, self._bootstraps = training.n_envs, reward is not CellReward
        self._ends = np.cumsum([training.n_envs * group.rows_per_pack for group in self._groups])
        self.steps_per_call = training.n_envs * sum(group.repeat for group in self._groups)
        super().__init__(int(self._ends[-1]), *self._groups[0].view.spaces())

    def view_of(self, scenario: Scenario) -> Any:
        """What turns that scenario's observations into the network's inputs, and its outputs into actions."""
        return self.view_type(scenario, **rule_argument(self.rule))

    def reset(self) -> np.ndarray:
        seeds, count = self._seeds, self._n_packs
        self._reset_seeds()
        return np.concatenate([each.reset(seeds[k * count :][:count]) for k, each in enumerate(self._groups)])

    def step_async(self, actions: np.ndarray) -> None:
        self._outputs = np.split(actions, self._ends[:-1])

    def step_wait(self) -> VecEnvStepReturn:
        parts = [group.step(outputs) for group, outputs in zip(self._groups, self._outputs, strict=True)]
        inputs, rewards, dones, final = map(np.concatenate, zip(*parts, strict=True))
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        # SB3 values a truncated row in a call of its own, which for every cell would outlast the training.
        for row in np.flatnonzero(dones & self._bootstraps).tolist():
            infos[row] = {"terminal_observation": final[row], "TimeLimit.truncated": True}
        return inputs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name != "render_mode":
            raise AttributeError(attr_name)
        return [None for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(attr_name)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> Any:
        raise AttributeError(method_name)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
