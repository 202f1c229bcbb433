"""The observation's layout: its size, its space and its readings by name."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from bess_gym.physics.parameters import ACTIVE, CURRENT, RESISTANCE, SOC, TEMPERATURE
from bess_gym.scenarios.nominal import rated_power_w
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import typical
from bess_gym.task.encoding import BOUND, READINGS, SUMMARY, SUMMARY_SIZE, TEMPERATURE_UNIT_K, Scales, decode


@dataclass(frozen=True, slots=True)
class Readings:
    """An observation in physical units. Positive is discharge. A batch adds a leading axis to each."""

    soc: np.ndarray  # These five have a value per cell.
    temperature_k: np.ndarray
    resistance_ohm: np.ndarray
    current_a: np.ndarray  # during the last step
    active: np.ndarray  # False once bypassed
    demand_w: Any  # of the coming step
    preview_w: np.ndarray  # of the coming step and those after it
    theta: np.ndarray  # the last applied
    time_to_reversal_s: Any  # at most an hour
    mean_soc: Any  # These four are over the cells in service.
    mean_temperature_k: Any
    max_soc_deviation: Any
    max_temperature_deviation_k: Any


class Layout:
    """Summary, demand of this step and the next `preview_steps`, last θ, then the per-cell blocks."""

    def __init__(self, scenario: Scenario) -> None:
        scenario = scenario.lumped
        self.n_cells = scenario.n_cells
        self.preview = slice(SUMMARY_SIZE, SUMMARY_SIZE + scenario.preview_steps + 1)
        self.theta = slice(self.preview.stop, self.preview.stop + 2)
        self.size = self.theta.stop + READINGS * self.n_cells
        self.scales = Scales(
            ambient_k=scenario.cells.ambient_k,
            resistance_ohm=typical(scenario.cells.resistance_ohm),
            current_a=max(scenario.limits.discharge_current_a, scenario.limits.charge_current_a),
            power_w=rated_power_w(scenario),
            soc_band=scenario.bands.soc,
            temperature_band_k=scenario.bands.temperature_k,
        )

    def space(self) -> Box:
        low, high = np.full(self.size, -BOUND, np.float32), np.full(self.size, BOUND, np.float32)
        low[self.theta], high[self.theta] = 0, 1
        cell_low, cell_high = (bound[self.theta.stop :].reshape(READINGS, -1) for bound in (low, high))
        cell_low[[SOC, RESISTANCE, ACTIVE]], cell_high[[SOC, ACTIVE]] = 0, 1
        cell_low[CURRENT], cell_high[CURRENT] = -1, 1
        return Box(low, high, dtype=np.float32)

    def _checked(self, observation: ArrayLike) -> np.ndarray:
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            raise ValueError("the observation is a tuple; use `obs, info = env.reset()` and pass `obs`")
        values = np.array(observation, float)
        if values.shape[-1:] != (self.size,):
            raise ValueError(f"this env's observations have {self.size} values, not the shape {values.shape}")
        return values

    def read(self, observation: ArrayLike) -> Readings:
        """The named readings of an observation, or of a batch."""
        values, scales = self._checked(observation), self.scales
        blocks = np.moveaxis(values[..., self.theta.stop :].reshape(*values.shape[:-1], READINGS, -1), -2, 0)
        active, preview_w = blocks[ACTIVE] > 0.5, values[..., self.preview] * scales.power_w
        soc, temperature_k = blocks[SOC], scales.ambient_k + blocks[TEMPERATURE] * TEMPERATURE_UNIT_K
        # From the cells and not from the summary, which is clipped and which a planner's filter leaves raw.
        both = np.array([soc, temperature_k])
        means = (both * active).sum(axis=-1) / np.maximum(active.sum(axis=-1), 1)
        deviations = (np.abs(both - means[..., None]) * active).max(axis=-1)
        return Readings(
            soc=soc,
            temperature_k=temperature_k,
            resistance_ohm=blocks[RESISTANCE] * scales.resistance_ohm,
            current_a=blocks[CURRENT] * scales.current_a,
            active=active,
            demand_w=preview_w[..., 0][()],
            preview_w=preview_w,
            theta=values[..., self.theta],
            time_to_reversal_s=values[..., SUMMARY.index("hours_to_reversal")] * 3600,
            mean_soc=means[0],
            mean_temperature_k=means[1],
            max_soc_deviation=deviations[0],
            max_temperature_deviation_k=deviations[1],
        )

    def currents_a(self, observation: np.ndarray) -> np.ndarray:
        return observation[-self.n_cells :] * self.scales.current_a

    def decode(self, observation: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Write the readings into a pack array. Return the preview in watts, last θ, and the active count."""
        return decode(self.scales[:], observation, cells)
