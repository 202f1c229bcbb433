"""How fast the pack's mean temperature should rise.

A faster rise lets hot cells carry the current that their SoC asks for. It costs loss, and cold cells must
follow. Each cell adds a few steps to the worth of a faster rise, so the best rise is a weighted quantile.
"""

from typing import NamedTuple

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    COOL_K,
    FALL_A,
    FILL_A,
    HEAT_PRICE,
    HEATING,
    IDLE_RISE,
    SOC_HIGH,
    SOC_LOW,
    SOC_PRICE,
    STEADY,
    WARM_K,
    Brief,
    clip,
)
from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.parameters import HIGHEST, LOWEST, OHMS

_BISECTIONS = 14


class Heat(NamedTuple):
    """Rises of the mean temperature in one step, in K, and what they cost."""

    idle_k: float  # with no current
    span_k: float  # what full current adds to that
    floor_k: float  # below this, circulation pays
    ceiling_k: float  # above this, it pays to hold cells back
    loss_w_per_k: float


@jit_inline
def _soon(room: float, brief: Brief) -> float:
    """Room in a band, shared out over the foresight."""
    return smaller(room, room * brief.horizon / brief.foresight)


@jit_inline
def weigh_heat(brief: Brief, circuit: np.ndarray, table: np.ndarray, limit_a: float) -> Heat:
    n = table.shape[1]
    # The worth falls by drops[k] as the rise passes marks[k].
    steps = np.empty((2, 4 * n))
    marks, drops = steps[0], steps[1]
    idle_k = span_k = loss_w_per_k = worth = 0.0
    for j in range(n):
        heating, low, high = table[HEATING, j], circuit[LOWEST, j], circuit[HIGHEST, j]
        idle_k += table[IDLE_RISE, j] / n
        span_k += heating * limit_a * limit_a / n
        loss_w_per_k += circuit[OHMS, j] / heating

        # A cell gives up SoC or temperature, whichever is cheaper, until it rests or is at its limit.
        soon_low = smaller(table[STEADY, j] - _soon(table[FILL_A, j], brief), high)
        soon_high = larger(table[STEADY, j] + _soon(table[FALL_A, j], brief), low)
        gentlest = larger(larger(soon_low, -soon_high), 1e-9)
        hardest = larger(clip(table[SOC_HIGH, j], low, high), -clip(table[SOC_LOW, j], low, high))
        hardest, utmost = larger(hardest, 1e-9), larger(high, -low)
        price = table[HEAT_PRICE, j] / heating
        if_hot = smaller(table[SOC_PRICE, j] / (2 * gentlest * heating), price)
        if_cold = smaller(table[SOC_PRICE, j] / (2 * hardest * heating), price)
        hot_k = table[IDLE_RISE, j] - _soon(table[WARM_K, j], brief)
        cold_k = table[IDLE_RISE, j] + table[COOL_K, j]
        marks[j], drops[j] = hot_k, price - if_hot
        marks[n + j], drops[n + j] = hot_k + heating * gentlest * gentlest, if_hot
        marks[2 * n + j], drops[2 * n + j] = cold_k + heating * hardest * hardest, if_cold
        marks[3 * n + j], drops[3 * n + j] = cold_k + heating * utmost * utmost, price - if_cold
        worth += price

    floor_k = ceiling_k = idle_k
    stride_k = span_k
    for _ in range(_BISECTIONS):
        stride_k /= 2
        at_floor = at_ceiling = worth
        for k in range(4 * n):
            at_floor -= drops[k] if marks[k] < floor_k + stride_k else 0.0
            at_ceiling -= drops[k] if marks[k] < ceiling_k + stride_k else 0.0
        floor_k += stride_k if at_floor > loss_w_per_k and brief.circulation_a > 0 else 0.0
        ceiling_k += stride_k if at_ceiling > -loss_w_per_k else 0.0
    return Heat(idle_k, span_k, floor_k, ceiling_k, loss_w_per_k)
