"""EnKI's forward map: the predicted cost of each θ, on one thread or several."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bess_agents.controllers.model import Reading
from bess_gym.physics.compiler import kernel
from bess_gym.physics.lanes import WIDTH
from bess_gym.physics.parameters import Parameters
from bess_gym.physics.rollout import Outlook, prepare, roll_out

# In a smaller pack, waking a thread costs more than it saves.
_LEAST_THREADED_CELLS = 500


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="enki")


class Forecast:
    """Maps θs of shape (N, 2) to costs of shape (N, steps), and remembers the cheapest θ seen."""

    def __init__(self, parameters: Parameters, ocv: np.ndarray, reading: Reading, threads: int = 1) -> None:
        self._parameters = parameters
        self._outlook = Outlook(*prepare(parameters, ocv, reading.cells, reading.demand_w))
        self._threads = threads if reading.cells.shape[1] >= _LEAST_THREADED_CELLS else 1
        self.best_theta = reading.last_theta.copy()
        self.best_cost = np.inf

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        costs = self.costs(thetas)
        self.best_cost = _keep_cheapest(thetas, costs, self.best_theta, self.best_cost)
        return costs

    def costs(self, thetas: np.ndarray) -> np.ndarray:
        costs = np.empty((len(thetas), len(self._outlook.demand_w)))
        if self._threads == 1:
            roll_out(self._parameters, self._outlook, thetas, costs)
        else:
            # Threads take whole blocks of lanes, so that any number of them gives the same result.
            share = WIDTH * -(-len(thetas) // (WIDTH * self._threads))
            first, *others = (
                functools.partial(
                    roll_out, self._parameters, self._outlook, thetas[i : i + share], costs[i : i + share]
                )
                for i in range(0, len(thetas), share)
            )
            running = [_pool(self._threads - 1, os.getpid()).submit(job) for job in others]
            first()
            for job in running:
                job.result()
        return costs


@kernel
def _keep_cheapest(thetas: np.ndarray, costs: np.ndarray, best_theta: np.ndarray, best_cost: float) -> float:
    for i in range(len(thetas)):
        cost = costs[i].sum()
        if cost < best_cost:
            best_cost, best_theta[0], best_theta[1] = cost, thetas[i, 0], thetas[i, 1]
    return best_cost
