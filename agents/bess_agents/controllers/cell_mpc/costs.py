"""What a current costs one cell: its loss, and a price for each band that it would leave.

Costs are watts during the present step. A band's price is its weight in the barrier times the steps that an
excess is expected to last, so that the future counts without being simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, mean, smaller
from bess_gym.physics.equations import warming
from bess_gym.physics.parameters import (
    AMBIENT,
    COOLING,
    HIGHEST,
    KELVIN_PER_WATT,
    LOWEST,
    OHMS,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)
from bess_gym.task.barrier import softplus
from bess_gym.task.parameters import Parameters


class Brief(NamedTuple):
    """What one decision is asked for."""

    demand_w: float
    steps_to_reversal: float
    horizon: float  # steps in which a cell may use up its room in a band
    foresight: float  # steps by which heating runs ahead of the need, which is at least the horizon
    soc_band: float  # with the margins taken off
    temperature_band_k: float  # likewise
    circulation_a: float  # most that a cell carries for heat's sake, beyond or against the pack's current
    slack_a: float  # kept from the current limits, for the shift with which the env makes up a wrong power


# Rows of the table, which has a column for each cell. These hold for a whole decision:
HEATING = 0  # K that 1 A² adds in a step
IDLE_RISE = 1  # K gained in a step with no current
BANDS_FULL, KELVIN_WARM = 2, 3  # how far SoC and temperature lie above the mean
FILL_A, FALL_A = 4, 5  # A by which the cell may run below, and above, its steady current
SWING_FILL_A, SWING_FALL_A = 6, 7  # the same for a single step
WARM_K, COOL_K = 8, 9  # K that it may gain, and lose, on the mean in a step
SOC_PRICE = 10  # W for each A outside the SoC band's currents
HEAT_PRICE = 11  # W for each A² outside the temperature band's
SAFE_LOW, SAFE_HIGH = 12, 13  # A within which the barriers on current and SoC limits are worth paying
# These depend on how the pack's means move:
STEADY = 14  # A at which the cell keeps its place in SoC
SOC_LOW, SOC_HIGH = 15, 16  # A that keep the SoC band
SWING_LOW, SWING_HIGH = 17, 18  # the same for a single step
LEAST, MOST = 19, 20  # A² that keep the temperature band
ROWS = 21

# An excess lasts as long as full current takes to cross this many SoC bands, and to undo it so many times.
_PATIENCE = 7.0
_RECOVERIES = 10.0
# This far inside its limit, in units of 1/sharpness, a barrier has fallen to 1% of its value there.
_FAINT = 5.0
# On the way to a SoC limit, the band is at most this share of the SoC that is left.
_FUNNEL = 0.07
# A falling voltage raises the current by about so much before the limit.
_QUICKENING = 1.1


@jit_inline
def clip(value: float, low: float, high: float) -> float:
    return smaller(larger(value, low), high)


@jit_inline
def _room(deviation: float, kept: float, edge: float, horizon: float) -> float:
    """How far a deviation may grow in a step. What lies past the edge must go at once."""
    return (kept - smaller(deviation, edge)) / horizon - larger(deviation - edge, 0.0)


@jit_inline
def _funnel(p: Parameters, brief: Brief, cells: np.ndarray, level_a: float) -> tuple[float, float]:
    """The SoC band to keep, and the steps after this one until the pack reaches a SoC limit, if it does.

    The band narrows toward that limit, where cells that lag would have to catch up and get hot.
    """
    soc, per_amp = mean(cells[SOC]), mean(cells[SOC_PER_AMP])
    left, pace = larger(soc - p.soc_min if level_a > 0 else p.soc_max - soc, 0.0), abs(level_a) * per_amp
    spare = left - _QUICKENING * pace * brief.steps_to_reversal
    if spare >= p.soc_band or not pace:
        return brief.soc_band, np.inf
    kelvin_per_soc = 2 * mean(cells[RESISTANCE]) * mean(cells[KELVIN_PER_WATT]) * abs(level_a) / per_amp
    harmless = (p.temperature_band_k - brief.temperature_band_k) / kelvin_per_soc
    kept = smaller(_FUNNEL * larger(left - pace, 0.0) + harmless + larger(spare, 0.0) / 2, brief.soc_band)
    return kept, larger(np.ceil(left / pace - 1), 1.0)


@jit_inline
def fill_table(
    p: Parameters, brief: Brief, cells: np.ndarray, circuit: np.ndarray, level_a: float, table: np.ndarray
) -> float:
    """Fill in the rows that hold for a decision. Return the steps that a small excess is expected to last."""
    mean_soc, mean_k = mean(cells[SOC]), mean(cells[TEMPERATURE])
    limit_a, faint = larger(p.discharge_a, p.charge_a), _FAINT / p.sharpness
    crossing = p.soc_band / (mean(cells[SOC_PER_AMP]) * limit_a)
    lasting = larger(_PATIENCE * crossing, 1.0)
    (kept, steps_left), kept_k = _funnel(p, brief, cells, level_a), brief.temperature_band_k
    edge = smaller(kept + faint * p.soc_band, p.soc_band)
    edge_k = smaller(kept_k + faint * p.temperature_band_k, p.temperature_band_k)
    for j in range(cells.shape[1]):
        soc, kelvin = cells[SOC, j] - mean_soc, cells[TEMPERATURE, j] - mean_k
        per_watt, amps = cells[KELVIN_PER_WATT, j], 1 / cells[SOC_PER_AMP, j]
        above_ambient_k = cells[TEMPERATURE, j] - cells[AMBIENT, j]
        table[HEATING, j] = heating = cells[RESISTANCE, j] * per_watt
        table[IDLE_RISE, j] = warming(0.0, above_ambient_k, cells[COOLING, j], per_watt)
        table[BANDS_FULL, j], table[KELVIN_WARM, j] = soc / p.soc_band, kelvin
        table[WARM_K, j] = _room(kelvin, kept_k, edge_k, brief.horizon)
        table[COOL_K, j] = _room(-kelvin, kept_k, edge_k, brief.horizon)

        # The cheapest way back into the band is the current whose loss equals the barrier being paid.
        excess = softplus(p.sharpness * (abs(soc) - edge) / p.soc_band - _FAINT) / p.sharpness
        haste_a = math.sqrt(p.soc_weight * excess / circuit[OHMS, j])
        table[FILL_A, j] = fill_a = larger(_room(soc, kept, edge, brief.horizon) * amps, -haste_a)
        table[FALL_A, j] = fall_a = larger(_room(-soc, kept, edge, brief.horizon) * amps, -haste_a)
        table[SWING_FILL_A, j] = larger((edge - soc) * amps, fill_a)
        table[SWING_FALL_A, j] = larger((edge + soc) * amps, fall_a)

        per_amp = p.soc_weight / (p.soc_band * amps)
        per_square = p.temperature_weight / p.temperature_band_k * heating
        soc_steps = excess * crossing
        heat_steps = larger(abs(kelvin) - p.temperature_band_k, 0.0) / (heating * limit_a * limit_a)
        # Charge that a cell puts off just before a SoC limit comes back as heat in the last steps.
        left = cells[SOC, j] - p.soc_min if level_a > 0 else p.soc_max - cells[SOC, j]
        later_a = clip((left * amps - abs(level_a)) / steps_left, 0.0, limit_a)
        put_off = later_a * per_square * lasting / (steps_left * steps_left)
        table[SOC_PRICE, j] = per_amp * (lasting + _RECOVERIES * soc_steps) + put_off
        table[HEAT_PRICE, j] = per_square * (lasting + _RECOVERIES * heat_steps)

        # The current barrier is soft: a cell goes up to where its slope equals what one more ampere gains.
        gain = 2 * (circuit[OHMS, j] * limit_a + per_amp * soc_steps + per_square * heat_steps * limit_a)
        share = clip(1 + math.log(gain * limit_a / p.current_weight) / p.sharpness, 0.5, 1.0)
        top_a = larger(share * p.discharge_a - brief.slack_a, p.discharge_a / 2)
        bottom_a = larger(share * p.charge_a - brief.slack_a, p.charge_a / 2)
        to_floor_a = larger(cells[SOC, j] - p.soc_min - faint * p.soc_band, 0.0) * amps
        to_ceiling_a = larger(p.soc_max - cells[SOC, j] - faint * p.soc_band, 0.0) * amps
        high_a = smaller(larger(top_a, 1.02 * level_a), to_floor_a)
        low_a = larger(smaller(-bottom_a, 1.02 * level_a), -to_ceiling_a)
        if steps_left <= 1:  # A cell that ran against the pack now could not make up for it.
            low_a, high_a = (0.0, high_a) if level_a > 0 else (low_a, 0.0)
        table[SAFE_LOW, j] = larger(low_a, circuit[LOWEST, j])
        table[SAFE_HIGH, j] = smaller(high_a, circuit[HIGHEST, j])
    return lasting


@jit_inline
def mean_moves(cells: np.ndarray, table: np.ndarray, current_a: np.ndarray) -> tuple[float, float]:
    """How far these currents lower the mean SoC, and raise the mean temperature, in a step."""
    fall = rise_k = 0.0
    for j in range(len(current_a)):
        fall += cells[SOC_PER_AMP, j] * current_a[j]
        rise_k += table[IDLE_RISE, j] + table[HEATING, j] * current_a[j] * current_a[j]
    return fall / len(current_a), rise_k / len(current_a)


@jit_inline
def place_soc_band(cells: np.ndarray, fall: float, table: np.ndarray) -> None:
    """Turn the SoC band into currents, for a step in which the mean SoC falls by `fall`."""
    for j in range(cells.shape[1]):
        table[STEADY, j] = steady = fall / cells[SOC_PER_AMP, j]
        table[SOC_LOW, j] = low = steady - table[FILL_A, j]
        table[SOC_HIGH, j] = high = steady + table[FALL_A, j]
        # A cell may use up all of its room in one step only if that makes more heat.
        far_low, far_high = steady - table[SWING_FILL_A, j], steady + table[SWING_FALL_A, j]
        table[SWING_LOW, j] = far_low if -far_low >= low else low
        table[SWING_HIGH, j] = far_high if far_high >= -high else high


@jit_inline
def place_temperature_band(rise_k: float, table: np.ndarray) -> None:
    """Turn the temperature band into squared currents, for a step in which the mean rises by `rise_k`."""
    for j in range(table.shape[1]):
        needed_k, per_k = rise_k - table[IDLE_RISE, j], 1 / table[HEATING, j]
        table[LEAST, j] = (needed_k - table[COOL_K, j]) * per_k
        table[MOST, j] = (needed_k + table[WARM_K, j]) * per_k


@jit_inline
def band_cost(table: np.ndarray, j: int, current_a: float) -> float:
    square = current_a * current_a
    off_a = larger(larger(table[SWING_LOW, j] - current_a, current_a - table[SWING_HIGH, j]), 0.0)
    off_square = larger(larger(table[LEAST, j] - square, square - table[MOST, j]), 0.0)
    return table[SOC_PRICE, j] * off_a + table[HEAT_PRICE, j] * off_square


@jit_inline
def pack_cost(
    p: Parameters, circuit: np.ndarray, table: np.ndarray, current_a: np.ndarray
) -> tuple[float, float]:
    """The barriers and the loss of these currents, once the bands are placed for them."""
    barrier_w = loss_w = 0.0
    for j in range(len(current_a)):
        amps = current_a[j]
        load = larger(amps * (1 / p.discharge_a), amps * (-1 / p.charge_a))
        barrier_w += band_cost(table, j, amps)
        barrier_w += p.current_weight / p.sharpness * softplus(p.sharpness * (load - 1))
        loss_w += circuit[OHMS, j] * amps * amps
    return barrier_w, loss_w
