"""The observation's layout: the one place that encodes and decodes it. docs/environments.md has the table."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow, larger, smaller
from bess_gym.physics.parameters import ACTIVE, CURRENT, RESISTANCE, SOC, TEMPERATURE
from bess_gym.scenarios.nominal import rated_power_w
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import typical

SUMMARY = (
    "mean_soc",
    "mean_temperature",
    "max_soc_deviation",
    "min_soc_deviation",
    "soc_spread",
    "max_temperature_deviation",
    "min_temperature_deviation",
    "temperature_spread",
    "soc_temperature_correlation",
    "soc_resistance_correlation",
    "temperature_resistance_correlation",
    "demand",
    "hours_to_reversal",
    "active_fraction",
)
SUMMARY_SIZE = len(SUMMARY)
# The per-cell blocks are the first rows of a pack array, in the same order.
READINGS = CURRENT + 1

# The same bounds for every scenario, so that an agent saved on one loads on another.
_BOUND = 100.0
_TEMPERATURE_UNIT_K = 10.0
_LEAST_RESISTANCE = 1e-3


class Scales(NamedTuple):
    """What one unit of the observation stands for."""

    ambient_k: float
    resistance_ohm: float
    current_a: float
    power_w: float
    soc_band: float
    temperature_band_k: float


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
        low, high = np.full(self.size, -_BOUND, np.float32), np.full(self.size, _BOUND, np.float32)
        low[self.theta], high[self.theta] = 0, 1
        cell_low, cell_high = (bound[self.theta.stop :].reshape(READINGS, -1) for bound in (low, high))
        cell_low[[SOC, RESISTANCE, ACTIVE]], cell_high[[SOC, ACTIVE]] = 0, 1
        cell_low[CURRENT], cell_high[CURRENT] = -1, 1
        return Box(low, high, dtype=np.float32)

    def read(self, observation: ArrayLike) -> Readings:
        """The named readings of an observation, or of a batch."""
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            raise ValueError("the observation is a tuple; use `obs, info = env.reset()` and pass `obs`")
        values, scales = np.array(observation, float), self.scales
        if values.shape[-1:] != (self.size,):
            raise ValueError(f"this env's observations have {self.size} values, not the shape {values.shape}")
        blocks = np.moveaxis(values[..., self.theta.stop :].reshape(*values.shape[:-1], READINGS, -1), -2, 0)
        active, preview_w = blocks[ACTIVE] > 0.5, values[..., self.preview] * scales.power_w
        soc, temperature_k = blocks[SOC], scales.ambient_k + blocks[TEMPERATURE] * _TEMPERATURE_UNIT_K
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
        return _decode(self.scales[:], observation, cells)


@kernel
def _decode(units: tuple, observation: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    scales, n, in_service = Scales(*units), cells.shape[1], 0
    start = len(observation) - READINGS * n
    readings = observation[start:].reshape(READINGS, n)
    for j in range(n):
        cells[SOC, j] = readings[SOC, j]
        cells[TEMPERATURE, j] = scales.ambient_k + readings[TEMPERATURE, j] * _TEMPERATURE_UNIT_K
        cells[RESISTANCE, j] = max(readings[RESISTANCE, j], _LEAST_RESISTANCE) * scales.resistance_ohm
        cells[ACTIVE, j] = readings[ACTIVE, j] > 0.5
        cells[CURRENT, j] = readings[CURRENT, j] * scales.current_a
        in_service += readings[ACTIVE, j] > 0.5
    ahead = np.empty(start - SUMMARY_SIZE)
    for k in range(len(ahead)):
        ahead[k] = observation[SUMMARY_SIZE + k] * (scales.power_w if k < len(ahead) - 2 else 1.0)
    return ahead[:-2], ahead[-2:], in_service


@jit_inline
def _bounded(value: float) -> float:
    return min(max(value, -_BOUND), _BOUND)


@jit_inline
def _correlation(covariance: float, first_spread: float, second_spread: float) -> float:
    """Zero where either quantity is level, since the ratio would be rounding noise."""
    return covariance / (first_spread * second_spread) if min(first_spread, second_spread) > 1e-9 else 0.0


@jit_inline
def _summarise(scales: Scales, read: np.ndarray, active: np.ndarray, out: np.ndarray) -> None:
    """Statistics of the readings (SoC, temperature, resistance) of the cells in service."""
    count = soc = temperature = resistance = 0.0
    for j in range(len(active)):
        count += active[j]
        soc += active[j] * read[SOC, j]
        temperature += active[j] * read[TEMPERATURE, j]
        resistance += active[j] * read[RESISTANCE, j]
    each = 1 / max(count, 1.0)
    soc, temperature, resistance = soc * each, temperature * each, resistance * each
    per_soc, per_temperature = 1 / scales.soc_band, _TEMPERATURE_UNIT_K / scales.temperature_band_k
    qq = tt = rr = qt = qr = tr = most_q = least_q = most_t = least_t = 0.0
    for j in range(len(active)):
        q = active[j] * (read[SOC, j] - soc) * per_soc
        t = active[j] * (read[TEMPERATURE, j] - temperature) * per_temperature
        r = active[j] * (read[RESISTANCE, j] - resistance)
        qq, tt, rr, qt, qr, tr = qq + q * q, tt + t * t, rr + r * r, qt + q * t, qr + q * r, tr + t * r
        most_q, least_q = larger(most_q, q), smaller(least_q, q)
        most_t, least_t = larger(most_t, t), smaller(least_t, t)
    spread_q, spread_t, spread_r = math.sqrt(qq * each), math.sqrt(tt * each), math.sqrt(rr * each)
    statistics = (
        *(soc, temperature, most_q, least_q, spread_q, most_t, least_t, spread_t),
        _correlation(qt * each, spread_q, spread_t),
        _correlation(qr * each, spread_q, spread_r),
        _correlation(tr * each, spread_t, spread_r),
    )
    for k, value in enumerate(statistics):
        out[k] = _bounded(value)
    out[SUMMARY_SIZE - 1] = count / len(active)


@kernel
def encode(
    units: tuple,
    packs: np.ndarray,
    errors: np.ndarray,
    demand_w: np.ndarray,
    hours_to_reversal: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    thetas: np.ndarray,
) -> np.ndarray:
    """The observations of a batch. A row of `errors` is 3·n reading errors, then the forecast's.

    Packs without errors share one row.
    """
    scales, n = Scales(*units), packs.shape[2]
    previewed = errors.shape[1] - 3 * n
    start = SUMMARY_SIZE + 1 + previewed + 2
    observations = np.empty((len(packs), start + READINGS * n), np.float32)
    read = np.empty((3, n))
    for b in range(len(packs)):
        cells, error, out = borrow(packs)[b], borrow(errors)[b % len(errors)], borrow(observations)[b]
        for j in range(n):
            read[SOC, j] = min(max(cells[SOC, j] + error[j], 0.0), 1.0)
        for j in range(n):
            above_ambient_k = cells[TEMPERATURE, j] + error[n + j] - scales.ambient_k
            read[TEMPERATURE, j] = _bounded(above_ambient_k * (1 / _TEMPERATURE_UNIT_K))
        for j in range(n):
            relative = cells[RESISTANCE, j] * (1 + error[2 * n + j]) * (1 / scales.resistance_ohm)
            read[RESISTANCE, j] = min(max(relative, _LEAST_RESISTANCE), _BOUND)
        _summarise(scales, read, cells[ACTIVE], out)

        row, now = b % len(demand_w), starts[b] + steps[b]
        out[SUMMARY_SIZE - 3] = out[SUMMARY_SIZE] = _bounded(demand_w[row, now] / scales.power_w)
        out[SUMMARY_SIZE - 2] = hours_to_reversal[row, now]
        for k in range(1, previewed + 1):
            out[SUMMARY_SIZE + k] = _bounded(
                demand_w[row, now + k] * (1 + error[3 * n + k - 1]) / scales.power_w
            )
        out[start - 2], out[start - 1] = thetas[b, 0], thetas[b, 1]

        blocks = out[start:].reshape(READINGS, n)
        for block in (SOC, TEMPERATURE, RESISTANCE):
            for j in range(n):
                blocks[block, j] = read[block, j]
        for j in range(n):
            blocks[ACTIVE, j] = cells[ACTIVE, j]
            blocks[CURRENT, j] = cells[CURRENT, j] * (1 / scales.current_a)
    return observations
