"""Dual decomposition: each cell's cheapest current at a price on power, and the price that meets the demand.

The price is the multiplier of the power balance. A cell's cost is convex, with a closed-form minimum, unless
it needs more heat than that current makes. Either direction gives heat, so it then takes the cheapest of a
few candidates: the currents at which its cost bends.
"""

import math

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    HEAT_PENALTY,
    IDLE_RISE,
    KELVIN_PER_AMP2,
    KELVIN_WARM,
    LEAST,
    MOST,
    SOC_HIGH,
    SOC_LOW,
    SOC_PENALTY,
    STEADY,
    STEP_HIGH,
    STEP_LOW,
    DecisionInputs,
    Scales,
    band_cost,
    clip,
    violation_steps,
)
from bess_agents.controllers.cell_mpc.roots import advance, begin
from bess_agents.controllers.cell_mpc.tuning import (
    HEATING_GAIN_ONSET,
    HEATING_GAIN_RATE,
    MOST_PRICES,
    POWER_TOLERANCE,
    PREHEAT_RESERVE,
    PREHEAT_WEIGHT,
    PRICE_TOLERANCE,
    REVERSAL_PENALTY,
)
from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import balance, delivered
from bess_gym.physics.parameters import HIGHEST, LOWEST, OHMS, VOLTS

# Rows of the subproblems, which have a column for each cell.
_INSIDE, _ABOVE = 0, 1  # A for each W/A of pay, inside and above the temperature band
_TOP, _NEED = 2, 3  # A at the top of that band, and A that make the heat which the cell needs
_PAID, _PREHEAT = 4, 5  # A² up to which heat is paid for, to follow the mean and ahead of need
_CANDIDATES, _COUNT = 6, 6
_COSTS = _CANDIDATES + _COUNT
SUBPROBLEM_ROWS = _COSTS + _COUNT
# Rows of the plans: the latest currents, and the nearest that delivered too little and too much.
LATEST, SHORT, OVER = range(3)


@jit_inline
def set_heat_needs(
    inputs: DecisionInputs,
    scales: Scales,
    circuit: np.ndarray,
    table: np.ndarray,
    rise_k: float,
    idle_k: float,
    heating_level: float,
    subproblems: np.ndarray,
) -> None:
    """Prepare the subproblems for a mean temperature that rises by `rise_k`, and by `idle_k` at rest."""
    kept_k, most_square = inputs.temperature_band_k, (abs(scales.level_a) + inputs.circulation_a) ** 2
    heating_k, centring_steps = larger(rise_k - idle_k, 0.0), larger(violation_steps(scales), inputs.horizon)
    for j in range(table.shape[1]):
        ohms, per_k, most = circuit[OHMS, j], 1 / table[KELVIN_PER_AMP2, j], larger(table[MOST, j], 0.0)
        needed_k, kelvin = rise_k - table[IDLE_RISE, j], table[KELVIN_WARM, j]
        # Cooler cells take more of the heat, which draws them toward the mean.
        centring_k = clip(kelvin / centring_steps, -heating_k, heating_k)
        paid = clip(heating_level * (needed_k - centring_k) * per_k, 0.0, smaller(most, most_square))
        reserve_k = PREHEAT_RESERVE * scales.level_a * scales.level_a / per_k
        inner_k = larger(kept_k - reserve_k, kept_k * inputs.horizon / inputs.preheat_steps)
        preheat = clip((needed_k - (inner_k + kelvin) / inputs.preheat_steps) * per_k, 0.0, most_square)
        subproblems[_INSIDE, j], subproblems[_ABOVE, j] = 0.5 / ohms, 0.5 / (ohms + table[HEAT_PENALTY, j])
        subproblems[_PAID, j], subproblems[_PREHEAT, j] = paid, preheat
        subproblems[_TOP, j] = math.sqrt(most)
        subproblems[_NEED, j] = math.sqrt(larger(table[LEAST, j], larger(paid, preheat)))


@jit_inline
def list_candidates(
    inputs: DecisionInputs,
    scales: Scales,
    circuit: np.ndarray,
    table: np.ndarray,
    last_a: np.ndarray,
    heating_level: float,
    subproblems: np.ndarray,
) -> None:
    """For each cell that needs heat, the currents at which its cost bends, and their costs."""
    level_a, spare_a = scales.level_a, inputs.circulation_a
    most_up_a, most_down_a = spare_a if level_a <= 0 else np.inf, spare_a if level_a >= 0 else np.inf
    # A high level means that few cells have room in SoC to make heat, so it pays more and more.
    heating_gain = 1 + math.exp(HEATING_GAIN_RATE * larger(heating_level - HEATING_GAIN_ONSET, 0.0))
    for j in range(table.shape[1]):
        need_a, ohms, preheat = subproblems[_NEED, j], circuit[OHMS, j], subproblems[_PREHEAT, j]
        if need_a == 0:
            continue
        least_a, steady_a = math.sqrt(larger(table[LEAST, j], 0.0)), abs(table[STEADY, j])
        up_a, down_a = table[STEP_HIGH, j], table[STEP_LOW, j]
        low_a, high_a = larger(circuit[LOWEST, j], -most_down_a), smaller(circuit[HIGHEST, j], most_up_a)
        against = last_a[j] != 0 and last_a[j] * level_a <= 0
        go_on = math.copysign(REVERSAL_PENALTY, last_a[j]) * 2 * ohms * scales.limit_a if against else 0.0
        within = clip(up_a, -need_a, need_a), clip(down_a, -need_a, need_a)
        bends = (within[0], within[1], need_a, -need_a, least_a, -least_a)
        for k in range(_COUNT):
            subproblems[_CANDIDATES + k, j] = amps = clip(bends[k], low_a, high_a)
            # Falling behind now makes room in SoC for a larger current in the next step.
            next_a = larger(steady_a + (up_a - amps if level_a > 0 else amps - down_a), 0.0)
            next_square = smaller(next_a**2, larger(larger(2 * steady_a - abs(amps), 0.0) ** 2, preheat))
            square = amps * amps
            paid = heating_gain * smaller(square, subproblems[_PAID, j])
            paid += PREHEAT_WEIGHT * smaller(square + next_square, 2 * preheat)
            subproblems[_COSTS + k, j] = band_cost(table, j, amps) + ohms * (square - paid) - go_on * amps


@jit_inline
def respond(
    circuit: np.ndarray, table: np.ndarray, subproblems: np.ndarray, price: float, current_a: np.ndarray
) -> float:
    """Set each cell's cheapest current at this price, and return the watts that they deliver."""
    power_w = 0.0
    for j in range(len(current_a)):
        pay, penalty = price * circuit[VOLTS, j], table[SOC_PENALTY, j]
        low, high = table[SOC_LOW, j], table[SOC_HIGH, j]
        inside, above = subproblems[_INSIDE, j], subproblems[_ABOVE, j]
        inside_a = clip(clip(pay * inside, low, high), (pay - penalty) * inside, (pay + penalty) * inside)
        above_a = clip(clip(pay * above, low, high), (pay - penalty) * above, (pay + penalty) * above)
        top_a = larger(subproblems[_TOP, j], abs(above_a))
        amps = clip(inside_a, -top_a, top_a)
        if abs(amps) < subproblems[_NEED, j]:
            picked_a, cheapest_w = 0.0, np.inf
            for k in range(_COUNT):
                net_w = subproblems[_COSTS + k, j] - pay * subproblems[_CANDIDATES + k, j]
                if net_w < cheapest_w:
                    picked_a, cheapest_w = subproblems[_CANDIDATES + k, j], net_w
            if picked_a * amps < 0 or abs(picked_a) > abs(amps):
                amps = picked_a
        current_a[j] = amps = clip(amps, circuit[LOWEST, j], circuit[HIGHEST, j])
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], amps)
    return power_w


@jit_inline
def find_price(
    demand_w: float,
    scales: Scales,
    circuit: np.ndarray,
    table: np.ndarray,
    subproblems: np.ndarray,
    price: float,
    plans: np.ndarray,
) -> tuple[float, int]:
    """Search from `price` for the one that meets the demand, and leave its currents in plans[LATEST].

    Returns:
        That price, or NaN if there is none; and the marginal cell of `bridge_jump`, or -1.
    """
    search, short_w = begin(price), 0.0
    for _ in range(MOST_PRICES):
        price = search.guess
        gap_w = demand_w - respond(circuit, table, subproblems, price, plans[LATEST])
        if abs(gap_w) < POWER_TOLERANCE * scales.full_w:
            return price, -1
        side, short_w = (SHORT, gap_w) if gap_w > 0 else (OVER, short_w)
        for j in range(plans.shape[1]):
            plans[side, j] = plans[LATEST, j]
        search = advance(search, gap_w / scales.full_w * scales.full_price)
        if search.above - search.below < PRICE_TOLERANCE * larger(scales.full_price, abs(price)):
            break
    if search.above - search.below == np.inf:
        return np.nan, -1
    return price, bridge_jump(circuit, table, short_w, plans)


@jit_inline
def bridge_jump(circuit: np.ndarray, table: np.ndarray, short_w: float, plans: np.ndarray) -> int:
    """Make up `short_w` by moving one cell after another from its SHORT current to its OVER one.

    The marginal cell stops between the two. Return it if that leaves it too little heat, or else -1.
    """
    marginal_cell = -1
    for j in range(plans.shape[1]):
        volts, ohms, low, high = circuit[VOLTS, j], circuit[OHMS, j], plans[SHORT, j], plans[OVER, j]
        more_w = delivered(volts, ohms, high) - delivered(volts, ohms, low)
        amps = high if short_w > 0 else low
        if 0 < short_w < more_w:
            amps = low + balance(volts - 2 * ohms * low, ohms, short_w)
            if low < 0 < high and amps * amps < table[LEAST, j]:
                marginal_cell = j
        plans[LATEST, j], short_w = amps, short_w - larger(more_w, 0.0)
    return marginal_cell
