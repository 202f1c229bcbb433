"""A Kalman filter for each noisy reading of each cell, in the observation's own units.

    x ← x + change + drift_gain·drift

`change` is what the nominal model predicts from the measured current. `drift` is the cell's slow, relative
departure from that model: of its capacity for SoC, and of its heat balance for temperature. An error that
all cells share is measured n times at each step, so it is taken out first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bess_agents.controllers.model import Belief, Model
from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.physics.equations import advance_cell
from bess_gym.physics.parameters import (
    ACTIVE,
    COOLING,
    CURRENT,
    KELVIN_PER_WATT,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)

# One pack's memory has shape (3, _FIELDS, n): SoC, temperature and resistance, then these.
_VALUE, _DRIFT, _VARIANCE, _COVARIANCE, _DRIFT_VARIANCE, _MEAN_INNOVATION = range(6)
_FIELDS = 6
# The rows of a step's forecast. `_UNCERTAIN` is the size of the part of the change that may be wrong.
_CHANGE, _DRIFT_GAIN, _UNCERTAIN = range(3)

# The model's error, relative to a change: of the pack's mean, and of a cell's departure from that mean.
_SHARED_ERROR, _OWN_ERROR = 0.3, 0.1
# Such an error persists for about this long, so it adds up over shorter steps.
_PERSISTS_S = 30.0
# A drift's size at the start, and its random walk in an hour, for SoC, temperature and resistance.
_DRIFT_SD = 0.05
_RANDOM_WALK = (0.01, 0.1, 0.0)
# Resistance may move this much for each kelvin, and as much for a tenth of SoC.
_RESISTANCE_PER_K = 0.3
# A fault shows as one innovation, or their running mean, this many standard deviations out.
_FAULT_THRESHOLD, _INNOVATION_WEIGHT = 5.0, 0.05
_FAULT_DRIFT_SD = 0.2
_ROUNDING = 1e-7


class _Units(NamedTuple):
    step_s: float
    kelvin: float
    ohm: float
    amp: float


class Filter:
    """Holds the constants only. What it remembers of a pack goes in and out of `update`."""

    def __init__(self, model: Model) -> None:
        sensors, scales = model.scenario.sensors, model.layout.scales
        self._model = model
        self._units = _Units(
            model.scenario.step_s, model.kelvin_per_unit, scales.resistance_ohm, scales.current_a
        )
        self._ones = np.ones(model.scenario.n_cells)
        self._noise = np.array(
            [sensors.soc_noise, sensors.temperature_noise_k / model.kelvin_per_unit, sensors.resistance_noise]
        )

    def update(
        self, observations: np.ndarray, state: Any, episode_start: Any
    ) -> tuple[list[tuple[np.ndarray, Belief]], tuple[np.ndarray]]:
        """Each pack's filtered observation and belief, and the next state, which is a new array."""
        after = np.empty((len(observations), 3, _FIELDS, self._model.layout.n_cells), np.float32)
        before: list[np.ndarray | None] = [None] * len(after)
        if state is not None:
            if not isinstance(state, tuple | list) or len(state) != 1 or np.shape(state[0]) != after.shape:
                raise ValueError("state must be None, or what predict last returned for the same envs")
            before = list(np.ascontiguousarray(state[0], np.float32))
            if episode_start is not None:
                starts = np.ravel(episode_start).tolist()
                if len(starts) != len(after):
                    raise ValueError(f"episode_start has {len(starts)} flags for {len(after)} observations")
                before = [None if start else memory for start, memory in zip(starts, before, strict=True)]
        return list(map(self._update_one, observations, before, after)), (after,)

    def _update_one(
        self, observation: np.ndarray, before: np.ndarray | None, after: np.ndarray
    ) -> tuple[np.ndarray, Belief]:
        model, filtered = self._model, observation.copy()
        blocks, sensors = model.blocks(filtered), model.scenario.sensors
        if before is None:
            _start(self._noise, blocks, after)
            (soc_sd, temperature_sd), drift_w = self._noise[:2].tolist(), 0.0
        else:
            soc_sd, temperature_sd, drift_w = _advance(
                self._units[:], self._noise, model.nominal, self._heating(before), blocks, before, after
            )
        return filtered, Belief(
            soc_sd=math.hypot(soc_sd, sensors.soc_bias),
            temperature_sd_k=math.hypot(temperature_sd * model.kelvin_per_unit, sensors.temperature_bias_k),
            soc_drift=after[SOC, _DRIFT],
            heat_drift_w=after[TEMPERATURE, _DRIFT] * drift_w,
        )

    def _heating(self, memory: np.ndarray) -> np.ndarray:
        """Each cell's heat over that of the resistance which is read: a type's RC branches add to it."""
        model = self._model
        if model.scenario.cells.type is None:
            return self._ones
        cells = model.nominal.copy()
        cells[SOC], cells[RESISTANCE] = memory[SOC, _VALUE], 1.0
        cells[TEMPERATURE] = model.layout.scales.ambient_k + memory[TEMPERATURE, _VALUE] * self._units.kelvin
        model.equivalent.apply(cells)
        return cells[RESISTANCE]


def _start(noise: np.ndarray, blocks: np.ndarray, memory: np.ndarray) -> None:
    memory[:] = 0
    memory[:, _VALUE] = blocks[:3]
    memory[:, _VARIANCE] = noise[:, None] ** 2
    memory[RESISTANCE, _VARIANCE] *= blocks[RESISTANCE] ** 2
    memory[:, _DRIFT_VARIANCE] = _DRIFT_SD**2


@jit_inline
def _forecast(
    units: _Units,
    nominal: np.ndarray,
    heating: np.ndarray,
    blocks: np.ndarray,
    before: np.ndarray,
    ahead: np.ndarray,
) -> float:
    """Fill in what the nominal model expects of the step. Return the watts that a heat drift of 1 means."""
    n = blocks.shape[1]
    flow_w = count = 0.0
    for j in range(n):
        current_a, ohms = blocks[CURRENT, j] * units.amp, before[RESISTANCE, _VALUE, j]
        heat_w, cooling = heating[j] * ohms * units.ohm * current_a * current_a, nominal[COOLING, j]
        above_k, per_watt = before[TEMPERATURE, _VALUE, j] * units.kelvin, nominal[KELVIN_PER_WATT, j]
        # Counted from the cell's present state, the next state is the change.
        per_amp = nominal[SOC_PER_AMP, j]
        moved, warmed_k = advance_cell(0.0, 0.0, current_a, heat_w, per_amp, -above_k, cooling, per_watt)
        ahead[SOC, _CHANGE, j] = ahead[SOC, _DRIFT_GAIN, j] = ahead[SOC, _UNCERTAIN, j] = moved
        ahead[TEMPERATURE, _CHANGE, j] = warmed_k / units.kelvin
        ahead[TEMPERATURE, _UNCERTAIN, j] = (heat_w + abs(above_k) * cooling) * per_watt / units.kelvin
        ahead[RESISTANCE, _CHANGE, j] = ahead[RESISTANCE, _DRIFT_GAIN, j] = 0.0
        ahead[RESISTANCE, _UNCERTAIN, j] = _RESISTANCE_PER_K * ohms * (abs(warmed_k) + 10 * abs(moved))
        # The extra kelvin stands for an ambient that differs from cell to cell.
        flow_w += blocks[ACTIVE, j] * (heat_w + (abs(above_k) + 1) * cooling) / 2
        count += blocks[ACTIVE, j]
    flow_w /= max(count, 1.0)
    for j in range(n):
        ahead[TEMPERATURE, _DRIFT_GAIN, j] = flow_w * nominal[KELVIN_PER_WATT, j] / units.kelvin
    return flow_w


@jit_inline
def _correct(
    step_s: float,
    noise: float,
    relative: bool,
    walk: float,
    active: np.ndarray,
    readings: np.ndarray,
    ahead: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> float:
    """Filter one quantity of all cells, in place of its readings. Return the estimates' RMS error."""
    n = len(readings)
    count = missed = scatter = uncertain = size = 0.0
    for j in range(n):
        expected = before[_VALUE, j] + ahead[_CHANGE, j] + ahead[_DRIFT_GAIN, j] * before[_DRIFT, j]
        count += active[j]
        missed += active[j] * (readings[j] - expected)
        scatter += active[j] * (before[_VARIANCE, j] + (noise * (expected if relative else 1.0)) ** 2)
        uncertain += active[j] * ahead[_UNCERTAIN, j]
        size += active[j] * abs(ahead[_UNCERTAIN, j])
    each, repeats = 1 / max(count, 1.0), max(_PERSISTS_S / step_s, 1.0)
    shared_variance = repeats * (_SHARED_ERROR * size * each) ** 2
    shared_gain = shared_variance / (shared_variance + scatter * each * each + _ROUNDING**2)
    shift, uncertain = shared_gain * missed * each, uncertain * each
    # Summed over steps, what the shift leaves is the error of the mean alone, so each cell carries 1/n of it.
    left = (1 - shared_gain) * shared_variance * each
    mean_threshold = _FAULT_THRESHOLD * math.sqrt(_INNOVATION_WEIGHT / (2 - _INNOVATION_WEIGHT))

    total = 0.0
    for j in range(n):
        drift_gain, drift = ahead[_DRIFT_GAIN, j], before[_DRIFT, j]
        value = before[_VALUE, j] + ahead[_CHANGE, j] + drift_gain * drift + active[j] * shift
        drift_variance = before[_DRIFT_VARIANCE, j] + walk * walk * step_s / 3600
        covariance = before[_COVARIANCE, j] + drift_gain * drift_variance
        variance = max(before[_VARIANCE, j] + drift_gain * (before[_COVARIANCE, j] + covariance), 0.0)
        variance += left + repeats * (_OWN_ERROR * (ahead[_UNCERTAIN, j] - uncertain)) ** 2
        sensed = (noise * (value if relative else 1.0)) ** 2 + _ROUNDING**2

        innovation, spread = readings[j] - value, math.sqrt(variance + sensed)
        mean_innovation = before[_MEAN_INNOVATION, j] + _INNOVATION_WEIGHT * (
            innovation / spread - before[_MEAN_INNOVATION, j]
        )
        if abs(innovation) > _FAULT_THRESHOLD * spread or abs(mean_innovation) > mean_threshold:
            variance += (
                innovation**2
                if abs(innovation) > _FAULT_THRESHOLD * spread
                else (mean_innovation * spread) ** 2
            )
            drift_variance, mean_innovation = max(drift_variance, _FAULT_DRIFT_SD**2), 0.0

        weight = 1 / (variance + sensed)
        after[_VALUE, j] = readings[j] = value + variance * weight * innovation
        after[_DRIFT, j] = drift + covariance * weight * innovation
        after[_VARIANCE, j] = variance * sensed * weight
        after[_COVARIANCE, j] = covariance * sensed * weight
        after[_DRIFT_VARIANCE, j] = max(drift_variance - covariance * covariance * weight, 0.0)
        after[_MEAN_INNOVATION, j] = mean_innovation
        total += active[j] * after[_VARIANCE, j]
    return math.sqrt(total * each)


@kernel
def _advance(
    unit_values: tuple,
    noise: np.ndarray,
    nominal: np.ndarray,
    heating: np.ndarray,
    blocks: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> tuple[float, float, float]:
    """One step of one pack. Return the errors left in SoC and temperature, and the unit of heat drift."""
    units, n = _Units(*unit_values), blocks.shape[1]
    ahead, errors = np.empty((3, 3, n), np.float32), np.empty(3)
    drift_w = _forecast(units, nominal, heating, blocks, before, ahead)
    for row in range(3):
        errors[row] = _correct(
            units.step_s,
            noise[row],
            row == RESISTANCE,
            _RANDOM_WALK[row],
            blocks[ACTIVE],
            blocks[row],
            ahead[row],
            before[row],
            after[row],
        )
    for j in range(n):
        blocks[SOC, j] = min(max(blocks[SOC, j], 0.0), 1.0)
    return errors[SOC], errors[TEMPERATURE], drift_w
