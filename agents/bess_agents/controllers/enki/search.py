"""One EnKI decision. The same lines run compiled, or as Python around rollouts that use threads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bess_agents.controllers.enki.inversion import invert, keep_cheapest
from bess_agents.controllers.enki.outlook import prepare
from bess_agents.controllers.enki.rollout import roll_out
from bess_gym.physics.compiler import either, kernel
from bess_gym.physics.laws import onto_simplex
from bess_gym.physics.parameters import Parameters


class Search(NamedTuple):
    warm: bool
    prior_std: float
    max_iterations: int
    tolerance: float
    ess_fraction: float


@either
def search(
    forward: Callable[..., np.ndarray], context: Any, s: Search, last_theta: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, int, float]:
    """Return θ, the iterations and the final spread. `forward(thetas, context)` gives the costs."""
    prior = _prior(s.warm, s.prior_std, last_theta, draws)
    result = invert(
        forward, prior, s.max_iterations, s.tolerance, s.ess_fraction, np.inf, _constrain, context
    )
    if not s.warm:
        return result.mean, result.iterations, result.spread
    finalists = _finalists(last_theta, result.mean, result.members)
    keep_cheapest(finalists, forward(finalists, context), result.cheapest)
    theta = result.cheapest[:2] if result.cheapest[2] < np.inf else last_theta
    return theta, result.iterations, result.spread


@kernel
def search_pack(
    parameters: tuple,
    settings: tuple,
    ocv: np.ndarray,
    cells: np.ndarray,
    demand_w: np.ndarray,
    last_theta: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, int, float]:
    """It takes plain tuples, which Numba receives several microseconds sooner than named ones."""
    p = Parameters(*parameters)
    return search(roll_out, (p, prepare(p, ocv, cells, demand_w)), Search(*settings), last_theta, draws)


@kernel
def _prior(warm: bool, std: float, last_theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
    prior = np.empty(draws.shape)
    for i in range(len(draws)):
        for k in range(2):
            prior[i, k] = (last_theta[k] if warm else 1 / 3) + std * draws[i, k]
    return prior


@kernel
def _finalists(last_theta: np.ndarray, mean: np.ndarray, members: np.ndarray) -> np.ndarray:
    finalists = np.empty((len(members) + 2, 2))
    for k in range(2):
        finalists[0, k], finalists[1, k] = last_theta[k], mean[k]
        for i in range(len(members)):
            finalists[i + 2, k] = members[i, k]
    return finalists


@kernel
def _constrain(thetas: np.ndarray) -> None:
    for i in range(len(thetas)):
        thetas[i, 0], thetas[i, 1] = onto_simplex(thetas[i, 0], thetas[i, 1])
