"""Calendar and cycle ageing, by two published laws. docs/ageing.md has their sources.

A term L = k·x^p is kept as its dose L^(1/p), which adds up under changing stress. Cycles are counted by
rainflow as they happen: each step pays for the growth of the half cycle that it extends. Ageing is slow, so
it uses none of the step's hooks: `task/wear.py` applies it afterwards, in a kernel of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.physics.equations import mean_volts, open_circuit
from bess_gym.physics.parameters import CURRENT, NOMINAL_RESISTANCE, RESISTANCE, SOC, SOC_PER_AMP, TEMPERATURE


class Law(NamedTuple):
    lfp: float  # 1, or 0 for NMC
    step_s: float
    knee_health: float  # below it, the law's further loss counts `knee_factor` times
    knee_factor: float

    def loss_at(self, health: Any) -> Any:
        """The law's own loss of capacity at which a cell has this health."""
        return 1 - health - np.maximum(self.knee_health - health, 0) * (1 - 1 / self.knee_factor)


# A cell's history is a row of a float64 array of shape (n, HISTORY_COLUMNS).
RATE = 0  # how many times the law's loss this cell suffers
NEW_AH = 1
HEALTH = 2  # present capacity over NEW_AH
GROWTH = 3  # present resistance over that at reset
EARLIER_LOSS = 4  # the law's loss before the reset, for a used cell
LAST_SOC, LAST_KELVIN = 5, 6
# Doses since the reset: capacity by time and by cycles, then resistance by time and by cycles.
CALENDAR_DOSE, CYCLE_DOSE, _CALENDAR_RISE, _CYCLE_RISE = range(7, 11)
PASSED = 11  # charge, in new capacities
# The parts of the charge and of the two doses to capacity that came far outside what the law was fitted to.
OUTSIDE_PASSED, OUTSIDE_CALENDAR_DOSE, OUTSIDE_CYCLE_DOSE = range(12, 15)
_LAST_ROOT = 15  # see `_earlier_use`
# The reversals that no later swing has closed: their count, then their SoCs, oldest first.
TURNS = 16
_MOST_TURNS = 40
HISTORY_COLUMNS = TURNS + 1 + _MOST_TURNS

# Kelvin, and the C-rate, beyond which a law is far from its measurements.
COLDEST_K, HOTTEST_K, FASTEST_C = 283.15, 338.15, 3.0
LEAST_HEALTH = 0.05
_NMC_AH = 2.15
_DAY_S = 86400.0


@jit_inline
def _calendar(law: Law, ocv: np.ndarray, soc: float, kelvin: float) -> tuple[float, float]:
    """One step's doses to capacity and to resistance."""
    if law.lfp:
        warmth, offset = (1 / 298.15 - 1 / kelvin) * (1 / 8.314), soc - 0.5
        fade = 1.2571e-5 * math.exp(17126 * warmth) * (2.8575 * offset**3 + 0.60225)
        rise = 3.4194e-10 * math.exp(71827 * warmth) * (1.5604 - 3.3903 * offset**2)
        return fade**2 * law.step_s, rise * law.step_s
    volts = open_circuit(ocv, soc)[0]
    fade = max(7.543 * volts - 23.75, 0.0) * 1e6 * math.exp(-6976 / kelvin)
    rise = max(5.270 * volts - 16.32, 0.0) * 1e5 * math.exp(-5986 / kelvin)
    return fade ** (4 / 3) * law.step_s / _DAY_S, rise ** (4 / 3) * law.step_s / _DAY_S


@jit_inline
def _half_cycle(law: Law, ocv: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """The doses of one swing of a new cell, before the factors of the C-rate."""
    depth = abs(end - start)
    if law.lfp:
        fade, rise = 4.0253 * (depth - 0.6) ** 3 + 1.0923, 6.8477 * (depth - 0.5) ** 3 + 0.9182
        return (0.01 * fade) ** 2 * depth / 2, 0.01 * rise * depth / 2
    volts = mean_volts(ocv, start, start - end)
    fade = 7.348e-3 * (volts - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * depth
    rise = 2.153e-4 * (volts - 3.725) ** 2 - 1.521e-5 + 2.798e-4 * depth
    return fade**2 * depth * _NMC_AH, max(rise, 0.0) * depth * _NMC_AH


@jit_inline
def _swing(law: Law, ocv: np.ndarray, history: np.ndarray, j: int, target: float) -> tuple[float, float]:
    """Follow cell j's SoC to `target`. Return what that adds to the doses of its rainflow cycles."""
    soc, top = history[j, LAST_SOC], TURNS + int(history[j, TURNS])
    if top == TURNS or (soc - history[j, top]) * (target - soc) < 0:
        if top == TURNS + _MOST_TURNS:
            # Forget an old cycle inside the oldest, which can only overstate the wear. Forgetting the newest
            # would cut the present swing short.
            for k in range(TURNS + 3, top - 1):
                history[j, k] = history[j, k + 2]
            top -= 2
        top += 1
        history[j, top] = soc
    fade = rise = 0.0
    while True:
        closes = top > TURNS + 1 and (target - history[j, top - 1]) * (target - soc) > 0
        end = history[j, top - 1] if closes else target
        before, after = (
            _half_cycle(law, ocv, history[j, top], soc),
            _half_cycle(law, ocv, history[j, top], end),
        )
        fade, rise, soc = fade + after[0] - before[0], rise + after[1] - before[1], end
        if not closes:
            break
        if top == TURNS + 2:  # The oldest swing was half a cycle, and the present one goes on.
            history[j, top - 1] = history[j, top]
            top -= 1
        else:
            top -= 2
    history[j, TURNS] = top - TURNS
    return max(fade, 0.0), max(rise, 0.0)


@jit_inline
def _calendar_term(law: Law, dose: float) -> float:
    """A calendar dose of capacity as a loss: to the power 0.5 for LFP, and 0.75 for NMC."""
    return math.sqrt(dose if law.lfp else dose * math.sqrt(dose))


@jit_inline
def _earlier_use(law: Law, history: np.ndarray, j: int, loss: float) -> float:
    """How many times its use since the reset, which has cost it `loss`, gives cell j its EARLIER_LOSS.

    Nobody knows how a used cell was worn, so its past is taken to have had its present mix of time and
    cycles.
    """
    earlier_loss = history[j, EARLIER_LOSS]
    if law.lfp:
        return (earlier_loss / loss) ** 2
    # Newton's method for calendar·y³ + cycles·y² = earlier_loss, from the last step's root.
    cycles = history[j, RATE] * math.sqrt(history[j, CYCLE_DOSE])
    calendar, y = max(loss - cycles, 0.0), history[j, _LAST_ROOT] or 1 + math.sqrt(earlier_loss / loss)
    for _ in range(200):
        change = ((calendar * y + cycles) * y * y - earlier_loss) / ((3 * calendar * y + 2 * cycles) * y)
        y -= change
        if abs(change) < 1e-7 * y:
            break
    history[j, _LAST_ROOT] = y
    return y**4


@jit_inline
def _loss_and_growth(law: Law, history: np.ndarray, j: int, times: float) -> tuple[float, float]:
    """The law's loss of capacity and its factor on resistance, after so many times cell j's doses."""
    fade = _calendar_term(law, times * history[j, CALENDAR_DOSE]) + math.sqrt(times * history[j, CYCLE_DOSE])
    dose = times * history[j, _CALENDAR_RISE]
    rise = (dose if law.lfp else _calendar_term(law, dose)) + times * history[j, _CYCLE_RISE]
    return history[j, RATE] * fade, 1 + history[j, RATE] * rise


@jit_inline
def _health_and_growth(law: Law, history: np.ndarray, j: int) -> tuple[float, float]:
    loss, growth = _loss_and_growth(law, history, j, 1.0)
    if history[j, EARLIER_LOSS]:
        if loss < 1e-30:
            return history[j, HEALTH], history[j, GROWTH]
        times = _earlier_use(law, history, j, loss)
        loss, growth = _loss_and_growth(law, history, j, times + 1)
        growth /= _loss_and_growth(law, history, j, times)[1]
    health = 1 - loss - max(law.knee_health - (1 - loss), 0.0) * (law.knee_factor - 1)
    return min(max(health, LEAST_HEALTH), history[j, HEALTH]), max(growth, history[j, GROWTH])


@jit_inline
def age_cell(
    law: Law, ocv: np.ndarray, cells: np.ndarray, history: np.ndarray, j: int
) -> tuple[float, float]:
    """Wear cell j by the step that it has just taken. Return its doses to capacity, by time and by cycles."""
    soc, last_soc, health = cells[SOC, j], history[j, LAST_SOC], history[j, HEALTH]
    kelvin = (cells[TEMPERATURE, j] + history[j, LAST_KELVIN]) / 2
    stored_fade, stored_rise = _calendar(law, ocv, (soc + last_soc) / 2, kelvin)
    # The laws count charge, of which a worn cell's swing passes less. What leaks away is no cycling.
    passed = min(abs(cells[CURRENT, j]) * cells[SOC_PER_AMP, j], abs(soc - last_soc)) * health
    cycled_fade = cycled_rise = 0.0
    c_rate = passed * (3600 / law.step_s)
    if soc != last_soc:
        cycled_fade, cycled_rise = _swing(law, ocv, history, j, soc)
        per_swing = passed / abs(soc - last_soc)
        cycled_fade *= per_swing * ((0.0630 * c_rate + 0.0971) ** 2 if law.lfp else 1.0)
        cycled_rise *= per_swing * (max(0.0021 - 0.0020 * c_rate, 0.0) if law.lfp else 1.0)
    history[j, LAST_SOC], history[j, LAST_KELVIN] = soc, cells[TEMPERATURE, j]
    history[j, CALENDAR_DOSE] += stored_fade
    history[j, CYCLE_DOSE] += cycled_fade
    history[j, _CALENDAR_RISE] += stored_rise
    history[j, _CYCLE_RISE] += cycled_rise
    history[j, PASSED] += passed
    if kelvin > HOTTEST_K or c_rate > FASTEST_C or (kelvin < COLDEST_K and passed):
        history[j, OUTSIDE_PASSED] += passed
        history[j, OUTSIDE_CALENDAR_DOSE] += stored_fade
        history[j, OUTSIDE_CYCLE_DOSE] += cycled_fade

    next_health, growth = _health_and_growth(law, history, j)
    cells[SOC_PER_AMP, j] *= health / next_health
    rise = growth / history[j, GROWTH]
    cells[NOMINAL_RESISTANCE, j] *= rise
    cells[RESISTANCE, j] *= rise
    history[j, HEALTH], history[j, GROWTH] = next_health, growth
    return stored_fade, cycled_fade
