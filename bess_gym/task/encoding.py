"""The kernels that turn pack arrays into observations and back. docs/environments.md has the table."""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow, larger, smaller
from bess_gym.physics.parameters import ACTIVE, CURRENT, RESISTANCE, SOC, TEMPERATURE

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
BOUND = 100.0
TEMPERATURE_UNIT_K = 10.0
_LEAST_RESISTANCE = 1e-3


class Scales(NamedTuple):
    """What one unit of the observation stands for."""

    ambient_k: float
    resistance_ohm: float
    current_a: float
    power_w: float
    soc_band: float
    temperature_band_k: float


@kernel
def decode(units: tuple, observation: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    scales, n, in_service = Scales(*units), cells.shape[1], 0
    start = len(observation) - READINGS * n
    readings = observation[start:].reshape(READINGS, n)
    for j in range(n):
        cells[SOC, j] = readings[SOC, j]
        cells[TEMPERATURE, j] = scales.ambient_k + readings[TEMPERATURE, j] * TEMPERATURE_UNIT_K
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
    return min(max(value, -BOUND), BOUND)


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
    per_soc, per_temperature = 1 / scales.soc_band, TEMPERATURE_UNIT_K / scales.temperature_band_k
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
            read[TEMPERATURE, j] = _bounded(above_ambient_k * (1 / TEMPERATURE_UNIT_K))
        for j in range(n):
            relative = cells[RESISTANCE, j] * (1 + error[2 * n + j]) * (1 / scales.resistance_ohm)
            read[RESISTANCE, j] = min(max(relative, _LEAST_RESISTANCE), BOUND)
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
