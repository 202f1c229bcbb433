"""The observation of `BESS-Rule-v0`: that of the other envs, with more values before the per-cell blocks."""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from bess_gym.scenarios.nominal import mean_volts
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.encoding import BOUND
from bess_gym.task.observation import Layout
from bess_gym.task.rule_readings import RuleReadings, data_sheet, pack_settings


class RuleLayout(Layout):
    """Summary, demand, the last θ (k values), health, voltage over its mean, then the five usual blocks."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        super().__init__(scenario)
        self.common = Layout(scenario)
        self.theta = slice(self.preview.stop, self.preview.stop + size)
        self.health = slice(self.theta.stop, self.theta.stop + self.n_cells)
        self.voltage = slice(self.health.stop, self.health.stop + self.n_cells)
        self.size = self.voltage.stop + self.common.size - self.common.theta.stop
        self.settings, self.data_sheet = pack_settings(scenario), data_sheet(scenario)
        self._volts = mean_volts(scenario)

    def space(self) -> Box:
        common, ones, thetas = (
            self.common.space(),
            np.ones(self.n_cells),
            np.ones(self.theta.stop - self.theta.start),
        )
        low = self.extend(common.low, 0 * thetas, 0 * ones, 0 * ones)
        return Box(low, self.extend(common.high, thetas, np.inf * ones, np.inf * ones), dtype=np.float32)

    def extend(
        self, common: np.ndarray, theta: np.ndarray, health: np.ndarray, volts: np.ndarray
    ) -> np.ndarray:
        """This env's observations, from those in the other envs' layout."""
        ratios = np.concatenate([health, volts / self._volts], axis=-1).clip(0, BOUND)
        parts = [common[..., : self.preview.stop], theta, ratios, common[..., self.common.theta.stop :]]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def strip(self, observation: np.ndarray) -> np.ndarray:
        """What `BESS-PerCell-v0` would have observed."""
        no_theta = np.zeros((*observation.shape[:-1], 2), observation.dtype)
        parts = [observation[..., : self.preview.stop], no_theta, observation[..., self.voltage.stop :]]
        return np.concatenate(parts, axis=-1)

    def read(self, observation: ArrayLike) -> RuleReadings:  # type: ignore[override]
        """The named readings of an observation, or of a batch."""
        values = self._checked(observation)
        common, health = self.common.read(self.strip(values)), values[..., self.health]
        new_ah, heat_capacity, cooling = (row + 0 * health for row in self.data_sheet)
        own = {
            "theta": values[..., self.theta],
            "voltage_v": values[..., self.voltage] * self._volts,
            "capacity_ah": health * new_ah,
            "health": health,
            "heat_capacity_j_per_k": heat_capacity,
            "cooling_w_per_k": cooling,
            "settings": self.settings,
        }
        return RuleReadings._make(
            own[name] if name in own else getattr(common, name) for name in RuleReadings._fields
        )

    def decode(self, observation: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        return self.common.decode(self.strip(observation), cells)
