"""`BESS-v0` and `BESS-PerCell-v0`."""

import os
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from bess_gym.demand.profile import Demand
from bess_gym.envs import rendering
from bess_gym.envs.core import Packs
from bess_gym.envs.episode import check_options
from bess_gym.envs.state import State
from bess_gym.scenarios.scenario import Scenario, configure


class BessEnv(gym.Env[np.ndarray, np.ndarray]):
    """One pack. The action is θ, and the reward is minus the loss and the barrier, in watts.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        n_cells: Overrides the scenario's. A built-in demand scales with it.
        demand: A `Demand`, or the pack's watts at each step, positive in discharge. It sets the episode's
            length.
        render_mode: "rgb_array" or "ansi".
    """

    metadata = {"render_modes": rendering.MODES, "render_fps": 30}  # noqa: RUF012
    rule: Any = None  # `BESS-Rule-v0` has one
    _per_cell = False

    def __init__(
        self,
        scenario: str | os.PathLike[str] | Scenario = "paper",
        n_cells: int | None = None,
        demand: Demand | ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.render_mode = rendering.check_mode(render_mode)
        self.packs = self._make_packs(configure(scenario, n_cells, demand))
        self.observation_space = self.packs.layout.space()
        self.action_space = self.packs.action_space()

    def _make_packs(self, scenario: Scenario) -> Packs:
        return Packs(scenario, 1, self._per_cell)

    @property
    def scenario(self) -> Scenario:
        """The settings in force, with `n_cells` and `demand` applied."""
        return self.packs.scenario

    @property
    def state(self) -> State:
        """A copy of the true state."""
        return self.packs.state(0)

    @property
    def usable_energy_wh(self) -> float:
        """What the cells would now give in a slow full cycle, within their SoC and voltage limits."""
        return self.packs.usable_energy_wh(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        checked = check_options(options, self.scenario.n_cells)
        super().reset(seed=seed)
        self.packs.reset(0, self.np_random, checked)
        return self.packs.observe()[0], dict(
            zip(self.packs.keys, self.packs.outputs[0].tolist(), strict=True)
        )

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        packs = self.packs
        actions = packs.check_actions(action, (packs.action_size,))
        if packs.steps[0] == packs.episode_steps:
            raise ResetNeeded("the episode is over; call reset() before step()")
        finished = packs.step(actions)
        info = dict(zip(packs.keys, packs.outputs[0].tolist(), strict=False))
        return packs.observe()[0], packs.rewards.item(), False, finished > 0, info

    def close(self) -> None:
        self.packs.check_ageing_range()

    def render(self) -> Any:
        return rendering.render(self.packs, 0, self.render_mode)


class PerCellEnv(BessEnv):
    """The same pack. The action is each cell's current as a fraction of its limit, before a common shift."""

    _per_cell = True
