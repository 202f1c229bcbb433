"""Ensemble Kalman inversion with adaptive tempering. It knows nothing of batteries.

The step α comes from bisection on the effective sample size (Duffield and Singh, 2022). The update is the
square-root form, applied one output at a time (Whitaker and Hamill, 2002). It inverts no matrix, so
collinear outputs and a collapsed ensemble do no harm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bess_gym.physics.compiler import inline, kernel

_BISECTIONS = 12


class Inversion(NamedTuple):
    members: np.ndarray  # (N, d)
    mean: np.ndarray  # (d,)
    iterations: int
    spread: float  # root mean square distance of the members from their mean


def invert(
    forward: Callable[[np.ndarray], np.ndarray],
    prior: np.ndarray,
    *,
    max_iterations: int,
    tolerance: float = 0.0,
    ess_fraction: float = 0.5,
    total_weight: float = math.inf,
    constrain: Callable[[np.ndarray], None] | None = None,
) -> Inversion:
    """Move the members of `prior`, of shape (N, d), so that `forward` of them goes toward zero.

    `forward` returns (N, m) residuals in units of the noise's standard deviation. The steps α add up to at
    most `total_weight`: 1 gives the Bayesian posterior, and infinity a minimiser. `constrain` mends members
    in place. It stops early once the mean moves less than `tolerance`.
    """
    members = np.array(prior, np.float64, order="C")
    mean = np.zeros(members.shape[1])
    if constrain:
        constrain(members)
    _, spread = _recentre(members, mean)
    iterations = 0
    while iterations < max_iterations and total_weight > 0:
        iterations += 1
        total_weight -= _update(members, forward(members), ess_fraction, total_weight)
        if constrain:
            constrain(members)
        moved, spread = _recentre(members, mean)
        if moved < tolerance:
            break
    return Inversion(members, mean, iterations, spread)


@kernel
def _recentre(members: np.ndarray, mean: np.ndarray) -> tuple[float, float]:
    """Overwrite `mean`. Return how far it moved, and the members' spread."""
    moved = variance = 0.0
    for k in range(len(mean)):
        centre = members[:, k].mean()
        moved += (centre - mean[k]) ** 2
        variance += members[:, k].var()
        mean[k] = centre
    return math.sqrt(moved), math.sqrt(variance)


@inline
def _effective_size(excess: np.ndarray, alpha: float) -> float:
    total = squares = 0.0
    for value in excess:
        weight = math.exp(-alpha * value) if alpha * value < 30 else 0.0
        total += weight
        squares += weight * weight
    return total * total / squares


@kernel
def temper(misfits: np.ndarray, ess_fraction: float, most: float) -> float:
    """The α ≤ `most` at which the weights exp(−α·misfit) keep `ess_fraction` of the sample."""
    excess = misfits - misfits.min()
    widest, target = excess.max(), ess_fraction * len(misfits)
    if most < math.inf and _effective_size(excess, most) >= target:
        return most
    if not widest > 0:
        return 0.0
    low, high = math.log(1e-3 / widest), math.log(1e12 / widest)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _effective_size(excess, math.exp(middle)) >= target:
            low = middle
        else:
            high = middle
    return min(math.exp(low), most)


@kernel
def _update(members: np.ndarray, outputs: np.ndarray, ess_fraction: float, most: float) -> float:
    """One tempered step, in place; return its α. A member whose output is not finite rejoins at the mean."""
    d, m = members.shape[1], outputs.shape[1]
    kept, misfits = np.empty(len(members), np.int64), np.empty(len(members))
    count = 0
    for i in range(len(members)):
        misfit = 0.0
        for k in range(m):
            misfit += outputs[i, k] ** 2 / 2
        if math.isfinite(misfit) and math.isfinite(members[i].sum()):
            kept[count], misfits[count] = i, misfit
            count += 1
    if count == 0:
        return 0.0

    # Rows are the outputs and then the parameters, split into their means and anomalies.
    anomalies, means = np.empty((m + d, count)), np.empty(m + d)
    for row in range(m + d):
        for i in range(count):
            anomalies[row, i] = outputs[kept[i], row] if row < m else members[kept[i], row - m]
        means[row] = anomalies[row].mean()
        for i in range(count):
            anomalies[row, i] -= means[row]

    alpha = temper(misfits[:count], ess_fraction, most) if count > 1 else 0.0
    for k in range(m if alpha > 0 else 0):
        variance = 1 / alpha + _covariance(anomalies[k], anomalies[k])
        shrink = 1 / (1 + math.sqrt(1 / (alpha * variance)))
        for row in range(k + 1, m + d):
            gain = _covariance(anomalies[row], anomalies[k]) / variance
            means[row] -= gain * means[k]
            for i in range(count):
                anomalies[row, i] -= shrink * gain * anomalies[k, i]

    for k in range(d):
        members[:, k] = means[m + k]
        for i in range(count):
            members[kept[i], k] += anomalies[m + k, i]
    return alpha


@inline
def _covariance(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total / (len(first) - 1)
