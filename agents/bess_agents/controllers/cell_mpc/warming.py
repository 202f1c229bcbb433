"""How fast the pack's mean temperature should rise.

A faster rise lets hot cells carry the current that their SoC asks for. It costs loss, and cold cells must
follow. The marginal worth of a faster rise falls in four steps for each cell, so the best rise is a weighted
quantile: that at which the worth has fallen to the marginal loss.
"""

from typing import NamedTuple

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    COOL_K,
    FALL_A,
    FILL_A,
    HEAT_PENALTY,
    IDLE_RISE,
    KELVIN_PER_AMP2,
    SOC_HIGH,
    SOC_LOW,
    SOC_PENALTY,
    STEADY,
    WARM_K,
    DecisionInputs,
    clip,
)
from bess_agents.controllers.cell_mpc.tuning import WARMING_BISECTIONS
from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.parameters import HIGHEST, LOWEST, OHMS


class Warming(NamedTuple):
    """Rises of the mean temperature in one step, in K."""

    idle_k: float  # with no current
    span_k: float  # what full current adds to that
    wanted_k: float  # up to this, circulating current pays


@jit_inline
def _early(room: float, inputs: DecisionInputs) -> float:
    """A rate limit, with its room shared out over the steps of preheating."""
    return smaller(room, room * inputs.horizon / inputs.preheat_steps)


@jit_inline
def choose_warming(inputs: DecisionInputs, circuit: np.ndarray, table: np.ndarray, limit_a: float) -> Warming:
    """Weigh the cells' penalties against the loss, once the SoC band is placed."""
    n = table.shape[1]
    # The worth, in W/K, falls by drops[k] as the rise passes marks[k].
    steps = np.empty((2, 4 * n))
    marks, drops = steps[0], steps[1]
    idle_k = span_k = net_worth = 0.0
    for j in range(n):
        heating, low, high = table[KELVIN_PER_AMP2, j], circuit[LOWEST, j], circuit[HIGHEST, j]
        idle_k += table[IDLE_RISE, j] / n
        span_k += heating * limit_a * limit_a / n

        # The smallest and the largest current that keep the SoC band, and the largest of all.
        early_low = smaller(table[STEADY, j] - _early(table[FILL_A, j], inputs), high)
        early_high = larger(table[STEADY, j] + _early(table[FALL_A, j], inputs), low)
        least_a = larger(larger(early_low, -early_high), 1e-9)
        most_a = larger(clip(table[SOC_HIGH, j], low, high), -clip(table[SOC_LOW, j], low, high))
        most_a, utmost_a = larger(most_a, 1e-9), larger(high, -low)

        # A cell gives up SoC or temperature, whichever is cheaper, until it rests or is at its limit.
        penalty = table[HEAT_PENALTY, j] / heating
        if_hot = smaller(table[SOC_PENALTY, j] / (2 * least_a * heating), penalty)
        if_cold = smaller(table[SOC_PENALTY, j] / (2 * most_a * heating), penalty)
        hot_k = table[IDLE_RISE, j] - _early(table[WARM_K, j], inputs)
        cold_k = table[IDLE_RISE, j] + table[COOL_K, j]
        marks[j], drops[j] = hot_k, penalty - if_hot
        marks[n + j], drops[n + j] = hot_k + heating * least_a * least_a, if_hot
        marks[2 * n + j], drops[2 * n + j] = cold_k + heating * most_a * most_a, if_cold
        marks[3 * n + j], drops[3 * n + j] = cold_k + heating * utmost_a * utmost_a, penalty - if_cold
        net_worth += penalty - circuit[OHMS, j] / heating

    wanted_k, stride_k = idle_k, span_k
    for _ in range(WARMING_BISECTIONS if inputs.circulation_a > 0 else 0):
        stride_k /= 2
        left = net_worth
        for k in range(4 * n):
            left -= drops[k] if marks[k] < wanted_k + stride_k else 0.0
        wanted_k += stride_k if left > 0 else 0.0
    return Warming(idle_k, span_k, wanted_k)
