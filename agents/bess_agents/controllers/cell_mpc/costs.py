"""What a current costs one cell: its loss, and a penalty for each band's rate limit that it would break.

Costs are watts during the present step. A penalty is the band's weight in the barrier times the steps that an
excess is expected to last, so that the future counts without being simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_agents.controllers.cell_mpc.tuning import (
    BARRIER_CUTOFF,
    END_BAND_SHARE,
    END_BAND_SLOPE,
    LEAST_LIMIT_SHARE,
    LEVEL_HEADROOM,
    RECOVERY_DURATION,
    VIOLATION_DURATION,
)
from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, mean, smaller
from bess_gym.physics.parameters import HIGHEST, LOWEST, OHMS, SOC, TEMPERATURE
from bess_gym.task.barrier import softplus
from bess_gym.task.parameters import Parameters


class DecisionInputs(NamedTuple):
    """What one decision is given, besides the cells."""

    demand_w: float
    steps_to_reversal: float  # of the demand
    horizon: float  # steps in which a cell may use up its room in a band
    preheat_steps: float  # by which heating runs ahead of the need; at least the horizon
    soc_band: float  # with the margins taken off
    temperature_band_k: float  # likewise
    circulation_a: float  # most that a cell carries for heat's sake, beyond or against the pack's current
    headroom_a: float  # kept from the current limits, for the shift with which the env makes up a wrong power


class Scales(NamedTuple):
    """The pack's typical values in one decision."""

    level_a: float  # the equal current that meets the demand
    limit_a: float  # the larger current limit
    full_w: float  # the pack's power at that limit
    full_price: float  # the price of power at which a cell runs there
    crossing_steps: float  # in which that current moves a cell by one SoC band


# Rows of the table, which has a column for each cell. The cell's coefficients:
SOC_PER_AMP, KELVIN_PER_AMP2, IDLE_RISE = range(3)
# Its rate limits and their penalties, which hold for a whole decision:
KELVIN_WARM = 3  # how far its temperature lies above the mean
FILL_A, FALL_A = 4, 5  # A by which it may run below, and above, its steady current
STEP_FILL_A, STEP_FALL_A = 6, 7  # the same, if it uses all its room in one step
WARM_K, COOL_K = 8, 9  # K that it may gain, and lose, on the mean in a step
SOC_PENALTY = 10  # W for each A outside the SoC band's currents
HEAT_PENALTY = 11  # W for each A² outside the temperature band's
SAFE_LOW, SAFE_HIGH = 12, 13  # A within which the barriers on current and SoC limits are worth paying
# The same limits as currents, which depend on how the pack's means move:
STEADY = 14  # A at which the cell keeps its place in SoC
SOC_LOW, SOC_HIGH = 15, 16  # A that keep the SoC band
STEP_LOW, STEP_HIGH = 17, 18  # the same for a single step
LEAST, MOST = 19, 20  # A² that keep the temperature band
ROWS = 21


@jit_inline
def clip(value: float, low: float, high: float) -> float:
    return smaller(larger(value, low), high)


@jit_inline
def rate_limit(deviation: float, band: float, edge: float, horizon: float) -> float:
    """How far a deviation may grow in a step: its room, over the horizon. What lies past `edge` must go."""
    return (band - smaller(deviation, edge)) / horizon - larger(deviation - edge, 0.0)


@jit_inline
def kept_soc_band(
    p: Parameters, inputs: DecisionInputs, level_a: float, soc: float, table: np.ndarray
) -> float:
    """The band narrows as the mean `soc` nears a limit, where cells that lag must catch up and get hot."""
    per_amp = mean(table[SOC_PER_AMP])
    left, pace = larger(soc - p.soc_min if level_a > 0 else p.soc_max - soc, 0.0), abs(level_a) * per_amp
    unused = left - pace * inputs.steps_to_reversal
    if unused >= p.soc_band or not pace:
        return inputs.soc_band
    # Catching up by this much warms a cell by no more than the temperature band's margin.
    kelvin_per_soc = 2 * mean(table[KELVIN_PER_AMP2]) * abs(level_a) / per_amp
    harmless = (p.temperature_band_k - inputs.temperature_band_k) / kelvin_per_soc
    band = END_BAND_SHARE * larger(left - pace, 0.0) + END_BAND_SLOPE * larger(unused, 0.0) + harmless
    return smaller(band, inputs.soc_band)


@jit_inline
def set_rate_limits(
    p: Parameters,
    inputs: DecisionInputs,
    scales: Scales,
    cells: np.ndarray,
    circuit: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill in the rows that hold for a decision."""
    mean_soc, mean_k, limit_a = mean(cells[SOC]), mean(cells[TEMPERATURE]), scales.limit_a
    kept, kept_k = kept_soc_band(p, inputs, scales.level_a, mean_soc, table), inputs.temperature_band_k
    edge = smaller(kept + BARRIER_CUTOFF / p.sharpness * p.soc_band, p.soc_band)
    edge_k = smaller(kept_k + BARRIER_CUTOFF / p.sharpness * p.temperature_band_k, p.temperature_band_k)
    duration = violation_steps(scales)
    for j in range(cells.shape[1]):
        soc, kelvin = cells[SOC, j] - mean_soc, cells[TEMPERATURE, j] - mean_k
        amps, ohms = 1 / table[SOC_PER_AMP, j], circuit[OHMS, j]
        table[KELVIN_WARM, j] = kelvin
        table[WARM_K, j] = rate_limit(kelvin, kept_k, edge_k, inputs.horizon)
        table[COOL_K, j] = rate_limit(-kelvin, kept_k, edge_k, inputs.horizon)

        # The cheapest way back into the band is the current whose loss equals the barrier being paid.
        excess = softplus(p.sharpness * (abs(soc) - edge) / p.soc_band - BARRIER_CUTOFF) / p.sharpness
        return_a = math.sqrt(p.soc_weight * excess / ohms)
        table[FILL_A, j] = fill_a = larger(rate_limit(soc, kept, edge, inputs.horizon) * amps, -return_a)
        table[FALL_A, j] = fall_a = larger(rate_limit(-soc, kept, edge, inputs.horizon) * amps, -return_a)
        table[STEP_FILL_A, j] = larger((edge - soc) * amps, fill_a)
        table[STEP_FALL_A, j] = larger((edge + soc) * amps, fall_a)

        per_amp, heat_weight = p.soc_weight / (p.soc_band * amps), p.temperature_weight / p.temperature_band_k
        recovery_steps = excess * scales.crossing_steps
        table[SOC_PENALTY, j] = per_amp * (duration + RECOVERY_DURATION * recovery_steps)
        table[HEAT_PENALTY, j] = heat_weight * table[KELVIN_PER_AMP2, j] * duration

        # What one more ampere is worth at the limit, by ending an excess sooner.
        heat_barrier_w = heat_weight * larger(abs(kelvin) - p.temperature_band_k, 0.0)
        worth = 2 * (ohms * limit_a + per_amp * recovery_steps + heat_barrier_w / limit_a)
        low_a, high_a = _safe_currents(p, inputs, scales, cells[SOC, j], amps, worth)
        table[SAFE_LOW, j] = larger(low_a, circuit[LOWEST, j])
        table[SAFE_HIGH, j] = smaller(high_a, circuit[HIGHEST, j])


@jit_inline
def violation_steps(scales: Scales) -> float:
    """How long a small excess is expected to last."""
    return larger(VIOLATION_DURATION * scales.crossing_steps, 1.0)


@jit_inline
def _safe_currents(
    p: Parameters, inputs: DecisionInputs, scales: Scales, soc: float, amps_per_soc: float, worth: float
) -> tuple[float, float]:
    """Up to where the current barrier's slope is `worth`, in W/A, and clear of the SoC limits' barrier."""
    share = clip(
        1 + math.log(worth * scales.limit_a / p.current_weight) / p.sharpness, LEAST_LIMIT_SHARE, 1.0
    )
    level_a, margin = LEVEL_HEADROOM * scales.level_a, BARRIER_CUTOFF / p.sharpness * p.soc_band
    discharge_a = larger(share * p.discharge_a - inputs.headroom_a, larger(level_a, 0.0))
    charge_a = larger(share * p.charge_a - inputs.headroom_a, larger(-level_a, 0.0))
    return (
        -smaller(charge_a, larger(p.soc_max - soc - margin, 0.0) * amps_per_soc),
        smaller(discharge_a, larger(soc - p.soc_min - margin, 0.0) * amps_per_soc),
    )


@jit_inline
def follow_means(table: np.ndarray, current_a: np.ndarray) -> float:
    """Place both bands about the means that these currents lead to. Return the mean temperature's rise."""
    n, fall, rise_k = len(current_a), 0.0, 0.0
    for j in range(n):
        fall += table[SOC_PER_AMP, j] * current_a[j]
        rise_k += table[IDLE_RISE, j] + table[KELVIN_PER_AMP2, j] * current_a[j] * current_a[j]
    fall, rise_k = fall / n, rise_k / n
    for j in range(n):
        table[STEADY, j] = steady = fall / table[SOC_PER_AMP, j]
        table[SOC_LOW, j] = low = steady - table[FILL_A, j]
        table[SOC_HIGH, j] = high = steady + table[FALL_A, j]
        # A cell may use up all of its room in one step only if that makes more heat.
        far_low, far_high = steady - table[STEP_FILL_A, j], steady + table[STEP_FALL_A, j]
        table[STEP_LOW, j] = far_low if -far_low >= low else low
        table[STEP_HIGH, j] = far_high if far_high >= -high else high
    place_temperature_band(rise_k, table)
    return rise_k


@jit_inline
def place_temperature_band(rise_k: float, table: np.ndarray) -> None:
    """Turn the temperature band into squared currents, for a step in which the mean rises by `rise_k`."""
    for j in range(table.shape[1]):
        needed_k, per_k = rise_k - table[IDLE_RISE, j], 1 / table[KELVIN_PER_AMP2, j]
        table[LEAST, j] = (needed_k - table[COOL_K, j]) * per_k
        table[MOST, j] = (needed_k + table[WARM_K, j]) * per_k


@jit_inline
def band_cost(table: np.ndarray, j: int, current_a: float) -> float:
    """The watts that cell j pays for breaking its rate limits with this current."""
    square = current_a * current_a
    off_a = larger(larger(table[STEP_LOW, j] - current_a, current_a - table[STEP_HIGH, j]), 0.0)
    off_square = larger(larger(table[LEAST, j] - square, square - table[MOST, j]), 0.0)
    return table[SOC_PENALTY, j] * off_a + table[HEAT_PENALTY, j] * off_square


@jit_inline
def pack_cost(
    p: Parameters, circuit: np.ndarray, table: np.ndarray, current_a: np.ndarray
) -> tuple[float, float]:
    """The penalties and the loss of these currents, once the bands are placed for them."""
    penalty_w = loss_w = 0.0
    for j in range(len(current_a)):
        amps = current_a[j]
        load = larger(amps * (1 / p.discharge_a), amps * (-1 / p.charge_a))
        penalty_w += band_cost(table, j, amps)
        penalty_w += p.current_weight / p.sharpness * softplus(p.sharpness * (load - 1))
        loss_w += circuit[OHMS, j] * amps * amps
    return penalty_w, loss_w
