"""The least that a block pays in barriers, whatever the states do within it.

A barrier is at least its hinge, which is convex. So a block pays at least the hinge at its mean state. And a
state moves only so fast, so an excess at an edge must also be paid for in the steps beside that edge.
"""

from typing import Any, NamedTuple

import numpy as np

from bess_agents.bound.cones import Cones


class State(NamedTuple):
    """SoC or temperature, in bands, from any level that a block's cells share. Each has shape (K, n)."""

    ends: Any  # after a block's last step
    bulge: Any  # how far the mean over its steps lies above that of a straight line between its edges
    pack_bulge: Any  # the same for the pack's mean
    speed: np.ndarray  # the most that a step moves a cell, against a limit or against the others


class Barrier(NamedTuple):
    """Watts for each block, of shape (K,)."""

    mean_w: Any
    end_w: Any  # in its last step


def band_barrier(cones: Cones, state: State, weight_w: float) -> Barrier:
    """For straying over a band from the pack's mean."""
    # The mean is a variable, so that a cell's rows touch no other cell.
    mean, share = cones.shared_variable(), 1 / cones.active.sum(axis=1, keepdims=True).clip(1)
    cones.require(mean[:, 0] == cones.total(share, state.ends))
    gaps = state._replace(ends=state.ends - mean, bulge=state.bulge - state.pack_bulge)
    return interval_barrier(cones, gaps, 1.0, weight_w)


def interval_barrier(cones: Cones, state: State, half_width: float, weight_w: float) -> Barrier:
    """For lying further than `half_width` from 0."""
    cp, steps, ends = cones.cp, cones.steps, state.ends
    starts = cones.previous(ends)  # The first block is one step long, so its start has no weight.

    def edge_excess(first: np.ndarray, last: np.ndarray) -> tuple[Any, np.ndarray]:
        """What so many first and last steps add to the mean, and how much of that may go unpaid."""
        spared = state.speed * (first * (first + 1) + last * (last - 1)) / 2
        carried = cp.multiply(first / steps, starts) + cp.multiply(last / steps, ends)
        return carried, ((first + last) * half_width + spared) / steps

    half, excess = (steps - 1) // 2, cones.variable(nonneg=True)
    means = ends + cp.multiply((1 - 1 / steps) / 2, starts - ends) + state.bulge
    for values, free in (
        (means, half_width),
        edge_excess(half, steps - half),
        edge_excess(np.zeros_like(steps), np.ones_like(steps)),
    ):
        cones.require(excess >= values - free, excess >= -values - free)
    return Barrier(cones.total(weight_w, excess), cones.total(weight_w, cp.pos(cp.abs(ends) - half_width)))
