"""Ensemble Kalman inversion with adaptive tempering. It knows nothing of batteries.

The step α comes from bisection on the effective sample size (Duffield and Singh, 2022). The update is the
square-root form, applied one output at a time (Whitaker and Hamill, 2002). It inverts no matrix, so
collinear outputs and a collapsed ensemble do no harm.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_or_python, shared_kernel
from bess_gym.jit.scalars import decay, extent, mean

_BISECTIONS = 12


class Inversion(NamedTuple):
    members: np.ndarray  # (N, d)
    mean: np.ndarray  # (d,)
    iterations: int
    spread: float  # root mean square distance of the members from their mean
    cheapest: np.ndarray  # (d + 1,): the member seen whose outputs have the least sum, then that sum


@jit_or_python
def _unconstrained(members: np.ndarray) -> None:
    """Every point is allowed."""


@jit_or_python
def invert(
    forward: Callable[[np.ndarray, Any], np.ndarray],
    prior: np.ndarray,
    max_iterations: int,
    tolerance: float = 0.0,
    ess_fraction: float = 0.5,
    total_weight: float = math.inf,
    constrain: Callable[[np.ndarray], None] = _unconstrained,
    context: Any = None,
) -> Inversion:
    """Move the members of `prior`, of shape (N, d), so that `forward(members, context)` goes toward zero.

    `forward` returns (N, m) residuals in units of the noise's standard deviation. The steps α add up to at
    most `total_weight`: 1 gives the Bayesian posterior, and infinity a minimiser. `constrain` mends members
    in place. It stops early once the mean moves less than `tolerance`.
    """
    members, centre, cheapest = _start(prior)
    constrain(members)
    _, spread = _recentre(members, centre)
    iterations = 0
    while iterations < max_iterations and total_weight > 0:
        iterations += 1
        outputs = forward(members, context)
        keep_cheapest(members, outputs, cheapest)
        total_weight -= _update(members, outputs, ess_fraction, total_weight)
        constrain(members)
        moved, spread = _recentre(members, centre)
        if moved < tolerance:
            break
    return Inversion(members, centre, iterations, spread, cheapest)


def minimise(
    costs: Callable[[np.ndarray], np.ndarray],
    prior: np.ndarray,
    max_iterations: int,
    tolerance: float = 0.0,
    ess_fraction: float = 0.5,
    score_last: bool = True,
) -> Inversion:
    """Seek the point of the unit box whose costs have the least sum, by inverting their square roots.

    `costs(members)` returns (N, m) values of at least 0. With `score_last`, the final ensemble is scored too,
    with its mean in place of its first member. `cheapest` is then the best of all that were scored.
    """
    cheapest = np.append(prior[0].clip(0, 1), np.inf)

    def forward(members: np.ndarray, context: None = None) -> np.ndarray:
        values = np.ascontiguousarray(np.maximum(costs(members), 0.0))
        keep_cheapest(members, values, cheapest)
        return np.sqrt(values)

    result = invert(forward, prior, max_iterations, tolerance, ess_fraction, np.inf, _into_box)
    if score_last:
        forward(np.vstack([result.mean, result.members[1:]]))
    return result._replace(cheapest=cheapest)


def _into_box(members: np.ndarray) -> None:
    np.minimum(np.maximum(members, 0.0), 1.0, out=members)


@shared_kernel
def _start(prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Written as loops, since each of NumPy's `copy`, `zeros` and `full` is slow to compile."""
    count, d = prior.shape
    members, centre, cheapest = np.empty((count, d)), np.empty(d), np.empty(d + 1)
    for k in range(d):
        centre[k] = cheapest[k] = cheapest[d] = np.inf
        for i in range(count):
            members[i, k] = prior[i, k]
    return members, centre, cheapest


@shared_kernel
def keep_cheapest(members: np.ndarray, outputs: np.ndarray, cheapest: np.ndarray) -> None:
    for i in range(len(members)):
        total = mean(outputs[i]) * outputs.shape[1]
        if total < cheapest[-1]:
            cheapest[-1] = total
            for k in range(members.shape[1]):
                cheapest[k] = members[i, k]


@shared_kernel
def _recentre(members: np.ndarray, centre: np.ndarray) -> tuple[float, float]:
    """Overwrite `centre` with the mean. Return how far it moved, and the members' spread."""
    moved = squares = 0.0
    for k in range(len(centre)):
        before, centre[k] = centre[k], mean(members[:, k])
        moved += (centre[k] - before) ** 2
        for i in range(len(members)):
            squares += (members[i, k] - centre[k]) ** 2
    return math.sqrt(moved), math.sqrt(squares / len(members))


@jit_inline
def _effective_size(misfits: np.ndarray, least: float, alpha: float) -> float:
    total = squares = 0.0
    for i in range(len(misfits)):
        weight = decay(alpha * (misfits[i] - least))
        total += weight
        squares += weight * weight
    return total * total / squares


@shared_kernel
def temper(misfits: np.ndarray, ess_fraction: float, most: float) -> float:
    """The α ≤ `most` at which the weights exp(−α·misfit) keep `ess_fraction` of the sample."""
    least, greatest = extent(misfits)
    widest, target = greatest - least, ess_fraction * len(misfits)
    if most < math.inf and _effective_size(misfits, least, most) >= target:
        return most
    if not widest > 0:
        return 0.0
    low, high = math.log(1e-3 / widest), math.log(1e12 / widest)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _effective_size(misfits, least, math.exp(middle)) >= target:
            low = middle
        else:
            high = middle
    return min(math.exp(low), most)


@shared_kernel
def _update(members: np.ndarray, outputs: np.ndarray, ess_fraction: float, most: float) -> float:
    """One tempered step, in place; return its α. A member whose output is not finite rejoins at the mean."""
    d, m = members.shape[1], outputs.shape[1]
    kept, misfits = np.empty(len(members), np.int64), np.empty(len(members))
    count = 0
    for i in range(len(members)):
        misfit = 0.0
        for k in range(m):
            misfit += outputs[i, k] ** 2 / 2
        if math.isfinite(misfit) and math.isfinite(mean(members[i])):
            kept[count], misfits[count] = i, misfit
            count += 1
    if count == 0:
        return 0.0

    # Rows are the outputs and then the parameters, split into their means and anomalies.
    anomalies, means = np.empty((m + d, count)), np.empty(m + d)
    for row in range(m + d):
        for i in range(count):
            anomalies[row, i] = outputs[kept[i], row] if row < m else members[kept[i], row - m]
        means[row] = mean(anomalies[row])
        for i in range(count):
            anomalies[row, i] -= means[row]

    alpha = temper(misfits[:count], ess_fraction, most) if count > 1 else 0.0
    for k in range(m if alpha > 0 else 0):
        variance = 1 / alpha + _covariance(anomalies, k, k)
        shrink = 1 / (1 + math.sqrt(1 / (alpha * variance)))
        for row in range(k + 1, m + d):
            gain = _covariance(anomalies, row, k) / variance
            means[row] -= gain * means[k]
            for i in range(count):
                anomalies[row, i] -= shrink * gain * anomalies[k, i]

    for k in range(d):
        for i in range(len(members)):
            members[i, k] = means[m + k]
        for i in range(count):
            members[kept[i], k] += anomalies[m + k, i]
    return alpha


@jit_inline
def _covariance(anomalies: np.ndarray, first: int, second: int) -> float:
    total = 0.0
    for i in range(anomalies.shape[1]):
        total += anomalies[first, i] * anomalies[second, i]
    return total / (anomalies.shape[1] - 1)
