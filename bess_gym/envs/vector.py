"""The native vector environments: all packs step in one compiled call."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from bess_gym.demand.profile import Demand
from bess_gym.envs import rendering
from bess_gym.envs.core import Packs
from bess_gym.envs.episode import check_options
from bess_gym.envs.state import State
from bess_gym.scenarios.scenario import Scenario, configure


class BessVectorEnv(VectorEnv):
    """Gives what a `SyncVectorEnv` of `BESS-v0` gives, in each of the three autoreset modes."""

    metadata = {  # noqa: RUF012
        "render_modes": rendering.MODES,
        "render_fps": 30,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    rule: Any = None  # `BESS-Rule-v0` has one
    _per_cell = False

    def __init__(
        self,
        num_envs: int = 1,
        scenario: str | os.PathLike[str] | Scenario = "paper",
        n_cells: int | None = None,
        demand: Demand | ArrayLike | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        if max_episode_steps == -1:  # Gymnasium's word for no limit.
            max_episode_steps = None
        if max_episode_steps is not None and not (
            isinstance(max_episode_steps, int | np.integer) and max_episode_steps > 0
        ):
            raise ValueError(f"max_episode_steps must be a positive whole number, not {max_episode_steps!r}")
        self.render_mode = rendering.check_mode(render_mode)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.packs = self._make_packs(configure(scenario, n_cells, demand), num_envs, max_episode_steps)
        self._info_keys = (*self.packs.keys, *(f"_{key}" for key in self.packs.keys))
        self.num_envs = num_envs
        self._nobody, self._any_finished = np.zeros(num_envs, bool), False
        self.single_observation_space = self.packs.layout.space()
        self.single_action_space = self.packs.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs, self._seeds = map(list, zip(*(seeding.np_random() for _ in range(num_envs)), strict=True))

    def _make_packs(self, scenario: Scenario, count: int, most_steps: int | None) -> Packs:
        return Packs(scenario, count, self._per_cell, most_steps)

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """Each env's generator."""
        return tuple(self._rngs)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each env's seed."""
        return tuple(self._seeds)

    @property
    def scenario(self) -> Scenario:
        """The settings in force, with `n_cells` and `demand` applied."""
        return self.packs.scenario

    @property
    def state(self) -> State:
        """A copy of the true state, as arrays of shape (num_envs, n_cells)."""
        return self.packs.state(slice(None))

    @property
    def usable_energy_wh(self) -> np.ndarray:
        """Each pack's energy in a slow full cycle."""
        return np.array([self.packs.usable_energy_wh(i) for i in range(self.num_envs)])

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        count = self.num_envs
        if isinstance(seed, int | np.integer):
            seed = range(int(seed), int(seed) + count)
        seeds = [None] * count if seed is None else seed
        if len(seeds) != count:
            raise ValueError(f"there are {len(seeds)} seeds for {count} envs")
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(count, bool)))
        if mask.shape != (count,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be a boolean array of shape ({count},)")
        if not (self.packs.started or mask.all()):
            raise ResetNeeded("the first reset() must reset every env")
        checked = check_options(options, self.scenario.n_cells)
        chosen = np.flatnonzero(mask).tolist()
        seeded = {i: seeding.np_random(seeds[i]) for i in chosen if seeds[i] is not None}
        for i, (rng, used) in seeded.items():
            self._rngs[i], self._seeds[i] = rng, used
        self._reset(chosen, checked)
        return self.packs.observe(), self._info(mask)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        packs = self.packs
        checked = packs.check_actions(actions, (self.num_envs, packs.action_size))
        waiting = packs.finished() if self._any_finished else self._nobody
        if self._any_finished and self.autoreset_mode == AutoresetMode.DISABLED and waiting.any():
            raise ResetNeeded(f"the episodes of envs {np.flatnonzero(waiting).tolist()} are over; reset them")
        self._any_finished = packs.step(checked) > 0
        if not self._any_finished:  # Nearly every step, and masking would take a quarter of its time.
            return (
                packs.observe(),
                packs.rewards.copy(),
                self._nobody.copy(),
                self._nobody.copy(),
                self._info(),
            )
        truncated = packs.finished() & ~waiting
        info: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for i, observation in zip(np.flatnonzero(truncated), packs.observe()[truncated], strict=True):
                final[i] = observation
            info = {"final_obs": final, "_final_obs": truncated.copy()}
            info |= {"final_info": self._info(truncated), "_final_info": truncated.copy()}
            waiting = truncated
        self._reset(np.flatnonzero(waiting).tolist(), {})
        info |= self._info()
        return packs.observe(), packs.rewards.copy(), self._nobody.copy(), truncated, info

    def close_extras(self, **kwargs: Any) -> None:
        self.packs.check_ageing_range()

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(rendering.render(self.packs, i, self.render_mode) for i in range(self.num_envs))

    def _reset(self, packs: Iterable[int], options: Mapping[str, np.ndarray]) -> None:
        for i in packs:
            self.packs.reset(i, self._rngs[i], options)

    def _info(self, mask: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The outputs of the packs in `mask`, or of all."""
        values = self.packs.outputs.T.copy()
        masks = np.ones(values.shape, bool)
        if mask is not None:
            if not mask.any():
                return {}
            values *= mask
            masks &= mask
        return dict(zip(self._info_keys, (*values, *masks), strict=True))


class PerCellVectorEnv(BessVectorEnv):
    """The same for `BESS-PerCell-v0`."""

    _per_cell = True
