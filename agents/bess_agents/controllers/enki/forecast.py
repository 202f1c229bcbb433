"""The rollouts as Python calls them, on one thread or several."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bess_agents.controllers.enki.outlook import prepare
from bess_agents.controllers.enki.rollout import roll_out
from bess_gym.jit.lanes import WIDTH
from bess_gym.task.parameters import Parameters


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="enki")


class Forecast:
    """Maps θs of shape (N, 2) to their costs at each step, of shape (N, steps)."""

    def __init__(
        self,
        p: Parameters,
        ocv: np.ndarray,
        cells: np.ndarray,
        demand_w: np.ndarray,
        reversal_s: float = 0.0,
        threads: int = 1,
    ) -> None:
        self._model = (p, prepare(p, ocv, cells, demand_w, reversal_s))
        self._threads = threads

    def __call__(self, thetas: np.ndarray, context: None = None) -> np.ndarray:
        # Threads take whole blocks of lanes, so that any number of them gives the same result.
        share = WIDTH * -(-len(thetas) // (WIDTH * self._threads))
        others = [
            _pool(self._threads - 1, os.getpid()).submit(roll_out, thetas[start : start + share], self._model)
            for start in range(share, len(thetas), share)
        ]
        costs = roll_out(thetas[:share], self._model)
        return np.concatenate([costs, *(job.result() for job in others)]) if others else costs
