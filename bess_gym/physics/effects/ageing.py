"""Calendar and cycle ageing, by two published laws. docs/ageing.md has their sources.

A term L = k·x^p is kept as its dose L^(1/p), which adds up under changing stress. Cycles are counted by
rainflow as they happen: each step pays for the growth of the half cycle that it extends.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.physics.equations import mean_volts, open_circuit
from bess_gym.physics.parameters import (
    ACTIVE,
    NOMINAL_RESISTANCE,
    OUTPUTS,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)


class Law(NamedTuple):
    lfp: float  # 1, or 0 for NMC
    step_s: float
    end_loss: float  # of capacity, at the end of life
    price_w_per_ah: float  # the cost of a step that used up the whole life of a 1 Ah cell


# A cell's history is a row of a float64 array of shape (n, HISTORY_COLUMNS).
RATE = 0  # how many times the law's loss this cell suffers
NEW_AH = 1
HEALTH = 2  # present capacity over NEW_AH
GROWTH = 3  # present resistance over the first
STRAYED_S = 4  # time far outside what the law was fitted to
AGE_S = 5
LAST_SOC, LAST_KELVIN = 6, 7
# Doses: capacity by time and by cycles, then resistance by time and by cycles.
_DOSES = 8
# The reversals that no later swing has closed: their count, then their SoCs, oldest first.
TURNS = 12
_MOST_TURNS = 40
HISTORY_COLUMNS = TURNS + 1 + _MOST_TURNS

# These follow OUTPUTS in `info`.
AGEING_OUTPUTS = ("cost_ageing", "mean_state_of_health", "min_state_of_health")
_COST, _FIRST_OUTPUT = OUTPUTS.index("cost"), len(OUTPUTS)

# Kelvin, and the C-rate, beyond which a law is far from its measurements.
COLDEST_K, HOTTEST_K, FASTEST_C = 283.15, 338.15, 3.0
_LEAST_HEALTH = 0.05
_NMC_AH = 2.15
_DAY_S = 86400.0


@jit_inline
def _calendar(law: Law, ocv: np.ndarray, soc: float, kelvin: float) -> tuple[float, float]:
    """One step's doses to capacity and to resistance."""
    if law.lfp:
        warmth, offset = (1 / 298.15 - 1 / kelvin) / 8.314, soc - 0.5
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
        return (fade / 100) ** 2 * depth / 2, rise / 100 * depth / 2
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


@kernel
def age_packs(
    settings: tuple,
    ocv: np.ndarray,
    packs: np.ndarray,
    histories: np.ndarray,
    outputs: np.ndarray,
    rewards: np.ndarray,
) -> None:
    """Wear the cells of the packs that have just stepped, and charge the wear to their rewards."""
    law = Law(*settings)
    fade_power, rise_power = (0.5, 1.0) if law.lfp else (0.75, 0.75)
    for b in range(len(packs)):
        if outputs[b, _FIRST_OUTPUT + 1] < 0:  # The step marks a pack whose episode was over.
            outputs[b, _FIRST_OUTPUT + 1] = 0.0
            continue
        cells, history = packs[b], histories[b]
        used_ah = health_sum = in_service = 0.0
        least_health = 1.0
        for j in range(cells.shape[1]):
            soc, last_soc, rate = cells[SOC, j], history[j, LAST_SOC], history[j, RATE]
            kelvin = (cells[TEMPERATURE, j] + history[j, LAST_KELVIN]) / 2
            stored_fade, stored_rise = _calendar(law, ocv, (soc + last_soc) / 2, kelvin)
            cycled_fade = cycled_rise = 0.0
            c_rate = abs(soc - last_soc) * history[j, HEALTH] * 3600 / law.step_s
            if soc != last_soc:
                cycled_fade, cycled_rise = _swing(law, ocv, history, j, soc)
                # The laws count charge, of which a swing of a worn cell passes less.
                cycled_fade *= history[j, HEALTH] * ((0.0630 * c_rate + 0.0971) ** 2 if law.lfp else 1.0)
                cycled_rise *= history[j, HEALTH] * (max(0.0021 - 0.0020 * c_rate, 0.0) if law.lfp else 1.0)
            history[j, LAST_SOC], history[j, LAST_KELVIN] = soc, cells[TEMPERATURE, j]
            history[j, _DOSES] += stored_fade
            history[j, _DOSES + 1] += cycled_fade
            history[j, _DOSES + 2] += stored_rise
            history[j, _DOSES + 3] += cycled_rise
            history[j, AGE_S] += law.step_s
            if kelvin > HOTTEST_K or c_rate > FASTEST_C or (kelvin < COLDEST_K and c_rate > 0):
                history[j, STRAYED_S] += law.step_s

            lost = history[j, _DOSES] ** fade_power + math.sqrt(history[j, _DOSES + 1])
            health = max(1 - rate * lost, _LEAST_HEALTH)
            growth = 1 + rate * (history[j, _DOSES + 2] ** rise_power + history[j, _DOSES + 3])
            cells[SOC_PER_AMP, j] *= history[j, HEALTH] / health
            cells[NOMINAL_RESISTANCE, j] *= growth / history[j, GROWTH]
            cells[RESISTANCE, j] *= growth / history[j, GROWTH]
            history[j, HEALTH], history[j, GROWTH] = health, growth
            if cells[ACTIVE, j]:
                health_sum, least_health = health_sum + health, min(least_health, health)
                in_service += 1
                if law.price_w_per_ah:
                    # Each dose over that which alone ends a life: linear, so a new cell's days cost no more.
                    per_life = rate / law.end_loss
                    life = stored_fade * per_life ** (1 / fade_power) + cycled_fade * per_life**2
                    used_ah += life * history[j, NEW_AH]
        cost_w = law.price_w_per_ah * used_ah
        outputs[b, _FIRST_OUTPUT], outputs[b, _FIRST_OUTPUT + 1] = cost_w, health_sum / max(in_service, 1.0)
        outputs[b, _FIRST_OUTPUT + 2] = least_health if in_service else 0.0
        outputs[b, _COST] += cost_w
        rewards[b] -= cost_w
