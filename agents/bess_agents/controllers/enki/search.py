"""One EnKI decision. The same lines run compiled, or as Python around rollouts that use threads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bess_agents.controllers.enki.inversion import invert, keep_cheapest
from bess_agents.controllers.enki.outlook import prepare
from bess_agents.controllers.enki.rollout import roll_out
from bess_gym.jit.compiler import jit_or_python, kernel, shared_kernel
from bess_gym.task.parameters import Parameters
from bess_gym.task.sharing import onto_simplex

# A grid over the simplex. With 50 members they cost no time, since they fill lanes that would be idle.
GRID_THETAS = np.array([(first / 3, second / 3) for first in range(4) for second in range(4 - first)])
Found = tuple[np.ndarray, int, float]  # θ, the iterations and the final spread


class Search(NamedTuple):
    warm: bool
    prior_std: float
    max_iterations: int
    tolerance: float
    ess_fraction: float
    grid_points: int  # so many of `GRID_THETAS` are scored with the final ensemble


@jit_or_python
def search(
    forward: Callable[..., np.ndarray], context: Any, s: Search, last_theta: np.ndarray, draws: np.ndarray
) -> Found:
    """`forward(thetas, context)` gives the costs."""
    prior = _prior(s.warm, s.prior_std, last_theta, draws)
    result = invert(
        forward, prior, s.max_iterations, s.tolerance, s.ess_fraction, np.inf, _constrain, context
    )
    if not s.warm:
        return result.mean, result.iterations, result.spread
    candidates = _candidates(last_theta, result.mean, result.members, s.grid_points)
    keep_cheapest(candidates, forward(candidates, context), result.cheapest)
    theta = result.cheapest[:2] if result.cheapest[2] < np.inf else last_theta
    return theta, result.iterations, result.spread


@kernel
def search_pack(
    parameters: tuple,
    settings: tuple,
    ocv: np.ndarray,
    cells: np.ndarray,
    demand_w: np.ndarray,
    reversal_s: float,
    last_theta: np.ndarray,
    draws: np.ndarray,
) -> Found:
    """It takes plain tuples, which Numba receives several microseconds sooner than named ones."""
    p = Parameters(*parameters)
    return search(
        roll_out, (p, prepare(p, ocv, cells, demand_w, reversal_s)), Search(*settings), last_theta, draws
    )


@shared_kernel
def _prior(warm: bool, std: float, last_theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
    prior = np.empty((len(draws), 2))
    for i in range(len(draws)):
        for k in range(2):
            prior[i, k] = (last_theta[k] if warm else 1 / 3) + std * draws[i, k]
    return prior


@shared_kernel
def _candidates(
    last_theta: np.ndarray, mean: np.ndarray, members: np.ndarray, grid_points: int
) -> np.ndarray:
    candidates = np.empty((len(members) + 2 + grid_points, 2))
    for k in range(2):
        candidates[0, k], candidates[1, k] = last_theta[k], mean[k]
        for i in range(len(members) + grid_points):
            candidates[i + 2, k] = members[i, k] if i < len(members) else GRID_THETAS[i - len(members), k]
    return candidates


@shared_kernel
def _constrain(thetas: np.ndarray) -> None:
    for i in range(len(thetas)):
        thetas[i, 0], thetas[i, 1] = onto_simplex(thetas[i, 0], thetas[i, 1])
