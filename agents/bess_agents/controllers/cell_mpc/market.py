"""Each cell's cheapest current at a price on power, and the price that meets the demand.

A cell's cost is convex, with a closed-form minimum, unless it needs more heat than that current makes.
Either direction gives heat, so it then picks the cheapest of a few currents at which its cost bends.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    BANDS_FULL,
    HEAT_PRICE,
    HEATING,
    IDLE_RISE,
    KELVIN_WARM,
    LEAST,
    MOST,
    SOC_HIGH,
    SOC_LOW,
    SOC_PRICE,
    STEADY,
    SWING_HIGH,
    SWING_LOW,
    Brief,
    band_cost,
    clip,
)
from bess_agents.controllers.cell_mpc.roots import advance, begin
from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import balance, delivered
from bess_gym.physics.parameters import HIGHEST, LOWEST, OHMS, VOLTS


class Pack(NamedTuple):
    """The scales of one decision."""

    level_a: float  # the equal current that meets the demand
    limit_a: float
    full_w: float  # power at that limit
    full_price: float  # price at which a cell runs there
    lasting: float  # steps that a small excess is expected to last


# Rows of the offers: A per W/A of pay inside and above the temperature band, the A at its top, the A needed
# for heat, then the currents to pick from and their costs.
_INSIDE, _ABOVE, _TOP, _NEED, _PICKS = range(5)
_CHOICES = 6
_COSTS = _PICKS + _CHOICES
OFFER_ROWS = _COSTS + _CHOICES
# Rows of the plans: the latest currents, and the nearest that delivered too little and too much.
LATEST, SHORT, OVER = range(3)

# In units of the loss's slope at full current: how much a cell prefers discharge for each band of SoC above
# the mean, and how much one that runs against the pack prefers to go on, which spares reversals.
_LEAN, _LOYALTY = 0.1, 1.5
# What heat for a cold cell is worth before it needs it, as a multiple of the loss.
_PRUDENCE = 10.0
_SWING_STEPS = 8.0


@jit_inline
def make_offers(
    brief: Brief,
    pack: Pack,
    circuit: np.ndarray,
    table: np.ndarray,
    last_a: np.ndarray,
    rise_k: float,
    idle_k: float,
    stoke: float,
    tax_w_per_k: float,
    offers: np.ndarray,
) -> None:
    """Prepare the cells' answers, for a mean that rises by `rise_k`.

    At a `stoke` of 1, each cell is paid for the heat that keeps it level with that mean.
    """
    level_a, spare_a = pack.level_a, brief.circulation_a
    most_up_a, most_down_a = spare_a if level_a <= 0 else np.inf, spare_a if level_a >= 0 else np.inf
    reach_a, kept_k = abs(level_a) + spare_a, brief.temperature_band_k
    heating_k = larger(rise_k - idle_k, 0.0)
    # Stoking that has to go far is short of cells with room in SoC, so it pays more and more.
    bounty = 1 + math.exp(5 * larger(stoke - 1.5, 0.0))
    for j in range(table.shape[1]):
        ohms, per_k = circuit[OHMS, j] + tax_w_per_k * table[HEATING, j], 1 / table[HEATING, j]
        needed_k, kelvin = rise_k - table[IDLE_RISE, j], table[KELVIN_WARM, j]
        most = larger(table[MOST, j], 0.0)
        centring_k = clip(kelvin / larger(pack.lasting, brief.horizon), -heating_k, heating_k)
        stoked = clip(stoke * (needed_k - centring_k) * per_k, 0.0, smaller(most, reach_a * reach_a))
        # To swing over long steps, a cell needs room to cool in while its current is low.
        inner_k = larger(
            kept_k - _SWING_STEPS * level_a * level_a / per_k, kept_k * brief.horizon / brief.foresight
        )
        soon = clip((needed_k - (inner_k + kelvin) / brief.foresight) * per_k, 0.0, reach_a * reach_a)
        offers[_INSIDE, j], offers[_ABOVE, j] = 0.5 / ohms, 0.5 / (ohms + table[HEAT_PRICE, j])
        offers[_TOP, j] = math.sqrt(most)
        offers[_NEED, j] = need_a = math.sqrt(larger(table[LEAST, j], larger(stoked, soon)))
        if need_a == 0:
            continue

        least_a, steady_a = math.sqrt(larger(table[LEAST, j], 0.0)), abs(table[STEADY, j])
        up_a, down_a = table[SWING_HIGH, j], table[SWING_LOW, j]
        low_a, high_a = larger(circuit[LOWEST, j], -most_down_a), smaller(circuit[HIGHEST, j], most_up_a)
        pay = smaller(bounty * ohms, 2 * ohms + table[HEAT_PRICE, j] / 10)
        lean = _LEAN * clip(table[BANDS_FULL, j], -3.0, 3.0)
        if last_a[j] != 0 and last_a[j] * level_a <= 0:
            lean += math.copysign(_LOYALTY, last_a[j])
        lean *= 2 * circuit[OHMS, j] * pack.limit_a
        bends = (
            clip(up_a, -need_a, need_a),
            clip(down_a, -need_a, need_a),
            need_a,
            -need_a,
            least_a,
            -least_a,
        )
        for k in range(_CHOICES):
            offers[_PICKS + k, j] = amps = clip(bends[k], low_a, high_a)
            # Falling behind now makes room in SoC for a larger current in the next step.
            next_a = larger(steady_a + (up_a - amps if level_a > 0 else amps - down_a), 0.0)
            next_square = smaller(next_a * next_a, larger(larger(2 * steady_a - abs(amps), 0.0) ** 2, soon))
            square = amps * amps
            paid_w = pay * smaller(square, stoked) + _PRUDENCE * ohms * smaller(
                square + next_square, 2 * soon
            )
            offers[_COSTS + k, j] = band_cost(table, j, amps) + ohms * square - paid_w - lean * amps


@jit_inline
def _respond(
    circuit: np.ndarray, table: np.ndarray, offers: np.ndarray, price: float, current_a: np.ndarray
) -> float:
    """Set the currents at this price, and return the watts that they deliver."""
    power_w = 0.0
    for j in range(len(current_a)):
        pay, fine = price * circuit[VOLTS, j], table[SOC_PRICE, j]
        low, high, inside, above = (
            table[SOC_LOW, j],
            table[SOC_HIGH, j],
            offers[_INSIDE, j],
            offers[_ABOVE, j],
        )
        inside_a = clip(clip(pay * inside, low, high), (pay - fine) * inside, (pay + fine) * inside)
        above_a = clip(clip(pay * above, low, high), (pay - fine) * above, (pay + fine) * above)
        top_a = larger(offers[_TOP, j], abs(above_a))
        amps = clip(inside_a, -top_a, top_a)
        if abs(amps) < offers[_NEED, j]:
            picked_a, cheapest_w = 0.0, np.inf
            for k in range(_CHOICES):
                net_w = offers[_COSTS + k, j] - pay * offers[_PICKS + k, j]
                if net_w < cheapest_w:
                    picked_a, cheapest_w = offers[_PICKS + k, j], net_w
            if picked_a * amps < 0 or abs(picked_a) > abs(amps):
                amps = picked_a
        current_a[j] = amps = clip(amps, circuit[LOWEST, j], circuit[HIGHEST, j])
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], amps)
    return power_w


@jit_inline
def clear(
    brief: Brief,
    pack: Pack,
    circuit: np.ndarray,
    table: np.ndarray,
    offers: np.ndarray,
    price: float,
    plans: np.ndarray,
) -> tuple[float, int]:
    """Find the price that meets the demand, starting from `price`, and leave its currents in the plans.

    Return it, or NaN if there is none. Where the power jumps at that price, one cell stops between its two
    currents. Also return that cell if this leaves it cold, or else -1.
    """
    search, short_w, torn = begin(price), 0.0, -1
    for _ in range(40):
        price = search.guess
        gap_w = brief.demand_w - _respond(circuit, table, offers, price, plans[LATEST])
        if abs(gap_w) < 1e-5 * pack.full_w:
            return price, torn
        side, short_w = (SHORT, gap_w) if gap_w > 0 else (OVER, short_w)
        for j in range(plans.shape[1]):
            plans[side, j] = plans[LATEST, j]
        search = advance(search, gap_w / pack.full_w * pack.full_price)
        if search.above - search.below < 0.003 * larger(pack.full_price, abs(price)):
            break
    if search.above - search.below == np.inf:
        return np.nan, torn
    for j in range(plans.shape[1]):
        volts, ohms, low, high = circuit[VOLTS, j], circuit[OHMS, j], plans[SHORT, j], plans[OVER, j]
        more_w = delivered(volts, ohms, high) - delivered(volts, ohms, low)
        amps = high if short_w > 0 else low
        if 0 < short_w < more_w:
            amps = low + balance(volts - 2 * ohms * low, ohms, short_w)
            if low < 0 < high and amps * amps < table[LEAST, j]:
                torn = j
        plans[LATEST, j], short_w = amps, short_w - larger(more_w, 0.0)
    return price, torn
