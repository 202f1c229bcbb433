"""Other ways to choose θ, for EnKI to be timed against. They keep all of EnKI but its search."""

import numpy as np
from scipy.optimize import minimize

from bess_agents.benchmark import reference
from bess_agents.controllers.enki.agent import EnKI
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.enki.search import Found, search
from bess_gym.physics.parameters import RESISTANCE, SOC, TEMPERATURE

_SIMPLEX = {"type": "ineq", "fun": lambda theta: 1 - theta.sum(), "jac": lambda _: -np.ones(2)}
_PROBE = 1e-3  # Wide enough for the rollouts' float32.
_PROBES = _PROBE * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class NumpyEnKI(EnKI):
    """The same inversion on the NumPy model, which takes whole packs only."""

    def _search(self, pack: tuple, last_theta: np.ndarray, draws: np.ndarray) -> Found:
        _, cells, demand_w, _ = pack

        def forward(thetas: np.ndarray, context: None) -> np.ndarray:
            start = (cells[SOC], cells[TEMPERATURE], cells[RESISTANCE])
            return reference.horizon_costs(self.scenario, *start, thetas, demand_w)

        return search(forward, None, self._plan_search, last_theta, draws)


class ScipyTheta(EnKI):
    """SLSQP from the last θ, on EnKI's kernel. One call gives the cost and its gradient."""

    def _search(self, pack: tuple, last_theta: np.ndarray, draws: np.ndarray) -> Found:
        forecast, seen = Forecast(self._plan_parameters, *pack), {}

        def log_cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
            # Drawn a little toward the centre, so that no probe leaves the simplex.
            inside = _PROBE + theta * (1 - 4 * _PROBE)
            values = np.log(forecast(np.vstack([inside + _PROBES, theta])).sum(axis=1))
            seen[values[5]] = theta.copy()
            return values[0], (values[1:5:2] - values[2:5:2]) / (2 * _PROBE)

        found = minimize(
            log_cost, last_theta, jac=True, method="SLSQP", bounds=[(0, 1)] * 2, constraints=_SIMPLEX
        )
        return seen[min(seen)], found.nit, 0.0
