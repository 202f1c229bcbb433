"""The rule "bands": keep the cells inside the SoC and temperature bands of the paper's reward.

Each band is a control barrier function: in a step, a cell may use up a share of its room to the band's edge.
That gives it a wished current for its SoC, and a least and a most size of current for its temperature, which
comes first. One shift of the wishes then meets the demand. docs/rules.md lists the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow, larger, smaller
from bess_gym.physics.equations import balance, delivered
from bess_gym.task.rule import Rule
from bess_gym.task.rule_readings import RuleReadings

# The rows of the table, which has a column for each cell. Temperatures are in bands from the pack's mean.
_VOLTS, _OHMS = 0, 1
_USUAL, _WISH, _NEEDED = 2, 3, 4  # A: of little loss; also keeping the SoC band; the least that keeps it
_LOWEST, _HIGHEST = 5, 6  # A
_WARMTH, _IDLE_RISE, _RISE_PER_A2 = 7, 8, 9  # A step raises the first by the second, plus the third times i².
_LEAST, _HEATING, _MOST = 10, 11, 12  # sizes of current: not to get cold, to warm the pack, not to get hot
_ROWS = 13

_USABLE = 0.95  # of a current limit, whose barrier starts just above
_BY_LOSS = 0.7  # the part of the usual current that is shared by 1/r; the rest goes by capacity
_NARROWING = 0.1  # On the way to a SoC limit, the band's edge is at most this share of the SoC that is left.
_FORESIGHT_S = 25.0  # The pack starts to warm this long before a hot cell would leave its SoC band.
_LEAST_MOVE = 0.25  # in bands: how far a step may always move a cell's SoC
_COLD_SHARE = 0.7  # of the heat that cold cells take, as expected at first and as corrected afterwards
_STEEPNESS = 2000.0  # The cell at the margin passes from charge to discharge along a ramp of this slope.
_MOST_TRIALS, _TOLERANCE = 20, 1e-4  # of the search for the shift, relative to the pack's rated power
_TINY = 1e-12


class _Gains(NamedTuple):
    """θ in its own units. Edges and reach are in bands, and rates are shares for each step."""

    soc_edge: float
    soc_rate: float
    centring_rate: float
    reach: float  # A step takes no cell further than this from the mean SoC.
    temperature_edge: float
    temperature_rate: float
    warming: float  # the part that is granted of the rise that the hottest cell needs
    circulation: float  # the part of that rise for which the other cells make heat


@jit_inline
def _gains(theta: np.ndarray, step_s: float) -> _Gains:
    soc_rate = min(step_s / 300 ** theta[1], 1.0)
    centring_rate = soc_rate * 1000 ** (theta[2] - 1)
    temperature_rate = min(step_s / (3 * 300 ** theta[5]), 1.0)
    reach = 0.4 * 10 ** theta[3]
    return _Gains(
        theta[0],
        soc_rate,
        centring_rate,
        reach,
        1.2 * theta[4],
        temperature_rate,
        1.5 * theta[6],
        3 * theta[7],
    )


@jit_inline
def _clip(value: float, low: float, high: float) -> float:
    return smaller(larger(value, low), high)


@jit_inline
def _follow_soc(g: _Gains, r: RuleReadings, table: np.ndarray) -> float:
    """Fill in the rows up to _HIGHEST, and return the equal current that meets the demand."""
    s, n = r.settings, len(r.soc)
    count = volts = ohms = capacity_ah = conductance = _TINY
    for j in range(n):
        table[_VOLTS, j] = r.voltage_v[j] + r.resistance_ohm[j] * r.current_a[j]
        table[_OHMS, j] = r.resistance_ohm[j] + s.converter_resistance_ohm
    for j in range(n):
        on = 1.0 if r.active[j] else 0.0
        count, capacity_ah = count + on, capacity_ah + on * r.capacity_ah[j]
        volts, ohms = volts + on * table[_VOLTS, j], ohms + on * table[_OHMS, j]
        conductance += on / table[_OHMS, j]
    equal_a = balance(volts, ohms, r.demand_w)
    c_rate, edge = equal_a * count / capacity_ah, g.soc_edge
    left = max(r.mean_soc - s.soc_min if equal_a > 0 else s.soc_max - r.mean_soc, 0.0)
    if abs(c_rate) * r.time_to_reversal_s / 3600 > left:  # A cell that lags could not catch up at the limit.
        edge = min(edge, _NARROWING * left / s.soc_band)
    discharge_a = max(_USABLE * s.discharge_current_a, equal_a)
    charge_a = max(_USABLE * s.charge_current_a, -equal_a)
    per_band, per_step, foresight = 1 / s.soc_band, 3600 / s.step_s, min(s.step_s / _FORESIGHT_S, 1.0)
    by_loss_v = equal_a * count / conductance

    for j in range(n):
        on, all_a = 1.0 if r.active[j] else 0.0, r.capacity_ah[j] * per_step  # `all_a` empties it in a step
        table[_HIGHEST, j] = on * _clip((r.soc[j] - s.soc_min) * all_a, 0.0, discharge_a)
        table[_LOWEST, j] = -on * _clip((s.soc_max - r.soc[j]) * all_a, 0.0, charge_a)
    for j in range(n):
        low, high = table[_LOWEST, j], table[_HIGHEST, j]
        z, band_a = (r.soc[j] - r.mean_soc) * per_band, r.capacity_ah[j] * per_step * s.soc_band
        steady_a = c_rate * r.capacity_ah[j]  # keeps its distance from the mean SoC
        usual_a = steady_a + _BY_LOSS * (by_loss_v / table[_OHMS, j] - steady_a)
        below_a, above_a, centring_a = (z - edge) * band_a, (z + edge) * band_a, g.centring_rate * z * band_a
        kept_a = _clip(usual_a + centring_a, steady_a + g.soc_rate * below_a, steady_a + g.soc_rate * above_a)
        table[_WISH, j] = kept_a + centring_a / 100  # so that no two cells tie
        table[_USUAL, j] = _clip(usual_a, low, high)
        needed_a = _clip(0.0, steady_a + foresight * below_a, steady_a + foresight * above_a)
        table[_NEEDED, j] = _clip(needed_a, low, high)
        table[_HIGHEST, j] = _clip(steady_a + larger(z + g.reach, _LEAST_MOVE) * band_a, low, high)
        table[_LOWEST, j] = _clip(steady_a + smaller(z - g.reach, -_LEAST_MOVE) * band_a, low, high)
    return equal_a


@jit_inline
def _rise(table: np.ndarray, j: int, current_a: float) -> float:
    return table[_IDLE_RISE, j] + table[_RISE_PER_A2, j] * current_a * current_a


@jit_inline
def _mean_rise(r: RuleReadings, table: np.ndarray, current_a: np.ndarray) -> float:
    total = count = 0.0
    for j in range(len(current_a)):
        on = 1.0 if r.active[j] else 0.0
        total, count = total + on * _rise(table, j, current_a[j]), count + on
    return total / max(count, 1.0)


@jit_inline
def _choose_rise(g: _Gains, r: RuleReadings, table: np.ndarray) -> tuple[float, float]:
    """Fill in the thermal rows. Return the rise of the mean temperature, and the part that is by choice."""
    s, n = r.settings, len(r.soc)
    per_band, limit_a = 1 / s.temperature_band_k, _USABLE * max(s.discharge_current_a, s.charge_current_a)
    for j in range(n):
        per_watt = per_band * s.step_s / (r.heat_capacity_j_per_k[j] + r.cooling_w_per_k[j] * s.step_s / 2)
        table[_RISE_PER_A2, j] = per_watt * r.resistance_ohm[j]
        table[_IDLE_RISE, j] = per_watt * r.cooling_w_per_k[j] * (s.ambient_k - r.temperature_k[j])
    for j in range(n):
        table[_WARMTH, j] = (r.temperature_k[j] - r.mean_temperature_k) * per_band
    usual = _mean_rise(r, table, table[_USUAL])
    needed, followed, by_cold, count = -np.inf, np.inf, 0.0, _TINY
    for j in range(n):
        on = 1.0 if r.active[j] else 0.0
        above = g.temperature_rate * (g.temperature_edge - table[_WARMTH, j])
        below = g.temperature_rate * (g.temperature_edge + table[_WARMTH, j])
        needed = larger(needed, _rise(table, j, table[_NEEDED, j]) - above - (1 - on) * 1e300)
        followed = smaller(followed, _rise(table, j, limit_a) + below + (1 - on) * 1e300)
        by_cold, count = (
            by_cold + on * larger(usual - below - _rise(table, j, table[_USUAL, j]), 0.0),
            count + on,
        )
    rise = usual + _COLD_SHARE * by_cold / count
    chosen = g.warming * max(min(needed, followed) - rise, 0.0)
    return rise + chosen, chosen


@jit_inline
def _bound_sizes(g: _Gains, table: np.ndarray, rise: float, chosen: float) -> None:
    """Fill in the last three rows, for a step in which the mean temperature rises by `rise`."""
    room, extra = g.temperature_rate * g.temperature_edge, g.circulation * chosen
    for j in range(table.shape[1]):
        a2_per_rise = 1 / table[_RISE_PER_A2, j]
        middle = rise - g.temperature_rate * table[_WARMTH, j] - table[_IDLE_RISE, j]
        table[_LEAST, j] = math.sqrt(larger(middle - room, 0.0) * a2_per_rise)
        table[_MOST, j] = math.sqrt(larger(middle + room, 0.0) * a2_per_rise)
        table[_HEATING, j] = math.sqrt(table[_USUAL, j] ** 2 + extra * a2_per_rise) if extra > 0 else 0.0


@jit_inline
def _currents_at(table: np.ndarray, shift_a: float, current_a: np.ndarray) -> float:
    """Write the currents for one shift of the wishes, and return their power, which rises with the shift."""
    power_w = 0.0
    for j in range(len(current_a)):
        wish_a = table[_WISH, j] + shift_a
        size_a = larger(abs(wish_a), smaller(_STEEPNESS * abs(wish_a), table[_HEATING, j]))
        size_a = _clip(size_a, table[_LEAST, j], table[_MOST, j])
        current_a[j] = _clip(math.copysign(size_a, wish_a), table[_LOWEST, j], table[_HIGHEST, j])
        power_w += delivered(table[_VOLTS, j], table[_OHMS, j], current_a[j])
    return power_w


@jit_inline
def _meet_demand(r: RuleReadings, table: np.ndarray, current_a: np.ndarray) -> None:
    """Find the shift by the secant method, and by bisection once that stalls."""
    below, above, slope = np.inf, -np.inf, _TINY
    for j in range(len(current_a)):
        below = smaller(below, smaller(table[_LOWEST, j], 0.0) - table[_WISH, j])
        above = larger(above, larger(table[_HIGHEST, j], 0.0) - table[_WISH, j])
        slope += table[_VOLTS, j]
    tolerance_w = _TOLERANCE * slope * r.settings.discharge_current_a
    shift_a = last_a = last_w = 0.0
    for trial in range(_MOST_TRIALS):
        gap_w = r.demand_w - _currents_at(table, shift_a, current_a)
        if abs(gap_w) < tolerance_w:
            break
        below, above = (shift_a, above) if gap_w > 0 else (below, shift_a)
        slope = (last_w - gap_w) / (shift_a - last_a) if trial else slope
        last_a, last_w, shift_a = shift_a, gap_w, shift_a + gap_w / slope
        if trial > 2 or not below < shift_a < above:
            shift_a = (below + above) / 2


@kernel
def bands(theta: np.ndarray, r: RuleReadings) -> np.ndarray:
    """Each cell's action, from 8 parameters and one pack's readings."""
    s, memory, action = r.settings, np.empty((_ROWS, len(r.soc))), np.empty(len(r.soc))
    g, table = _gains(theta, s.step_s), borrow(memory)
    equal_a = _follow_soc(g, r, table)
    if s.balancer_current_a:  # Its small currents can only level the SoC.
        for j in range(len(action)):
            action[j] = (table[_WISH, j] - equal_a) / s.balancer_current_a
    else:
        rise, chosen = _choose_rise(g, r, table)
        for _ in range(2):  # The temperature band lies about a mean that moves with the currents.
            _bound_sizes(g, table, rise, chosen)
            _meet_demand(r, table, action)
            rise += _COLD_SHARE * (_mean_rise(r, table, action) - rise)
        for j in range(len(action)):
            action[j] /= s.discharge_current_a if action[j] > 0 else s.charge_current_a
    memory[0, 0] = 0.0  # It was borrowed, and must live until here.
    return action


RULE = Rule(bands, 8, start=(0.65, 0.2, 0.42, 0.38, 0.56, 0.25, 0.5, 0.28))
