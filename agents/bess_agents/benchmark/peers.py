"""Other ways to choose θ, for EnKI to be timed against."""

import numpy as np
from scipy.optimize import minimize

from bess_agents.controllers.base import Planner
from bess_agents.controllers.enki.agent import EnKI
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.enki.search import search
from bess_agents.controllers.model import Reading
from bess_gym.physics import parameters as rows
from bess_gym.physics.parameters import Parameters

Given = tuple[Parameters, np.ndarray, np.ndarray, np.ndarray]  # with the OCV, the cells and the demands
_SIMPLEX = {"type": "ineq", "fun": lambda theta: 1 - theta.sum(), "jac": lambda _: -np.ones(2)}
_PROBE = 1e-3  # Wide enough for the rollouts' float32.


def numpy_rollouts(thetas: np.ndarray, model: Given) -> np.ndarray:
    """The rollouts as batched NumPy. They leave out the protection, which only spares them work."""
    p, ocv, cells, demands_w = model

    def normalised(x: np.ndarray) -> np.ndarray:
        return x / x.sum(axis=-1, keepdims=True)

    def barrier(g: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, p.sharpness * g).sum(axis=1) / p.sharpness

    def deviation(x: np.ndarray) -> np.ndarray:
        return np.abs(x - x.mean(axis=1, keepdims=True))

    first, second, resistance = thetas[:, :1], thetas[:, 1:], cells[rows.RESISTANCE]
    by_resistance, ohms = (1 - first - second) * normalised(1 / resistance), resistance + p.converter_ohm
    soc, temperature_k = cells[None, rows.SOC], cells[None, rows.TEMPERATURE]
    costs = np.empty((len(thetas), len(demands_w)))
    for k, demand_w in enumerate(demands_w):
        sign, limit_a = (1, p.discharge_a) if demand_w >= 0 else (-1, p.charge_a)
        shares = first * normalised(soc ** (sign * p.soc_exponent)) + by_resistance
        shares += second * normalised(temperature_k**-p.temperature_exponent)
        gains = shares / np.interp(soc, ocv[0], ocv[1])
        curvature = gains**2 @ ohms
        current_a = gains * (2 * demand_w / (1 + np.sqrt(1 - 4 * curvature * demand_w)))[:, None]
        squares = current_a**2
        soc = soc - current_a * cells[rows.SOC_PER_AMP]
        net_w = resistance * squares - (temperature_k - p.ambient_k) * cells[rows.COOLING]
        temperature_k = temperature_k + net_w * cells[rows.KELVIN_PER_WATT]
        costs[:, k] = (
            squares @ ohms
            + p.soc_weight * barrier(deviation(soc) / p.soc_band - 1)
            + p.temperature_weight * barrier(deviation(temperature_k) / p.temperature_band_k - 1)
            + p.current_weight * barrier(sign * current_a / limit_a - 1)
            + p.soc_limit_weight * barrier(np.maximum(p.soc_min - soc, soc - p.soc_max) / p.soc_band)
        )
    return costs


class NumpyEnKI(EnKI):
    def _search(self, reading: Reading, draws: np.ndarray) -> tuple[np.ndarray, int, float]:
        given = (self._plan_parameters, self._model.ocv, reading.cells, reading.demand_w)
        return search(numpy_rollouts, given, self._plan_search, reading.last_theta, draws)


class ScipyTheta(Planner):
    """SLSQP from the last θ, on EnKI's kernel. One call gives the cost and its gradient."""

    def _decide(self, observation: np.ndarray, deterministic: bool) -> tuple[np.ndarray, dict[str, float]]:
        reading = self._model.read(observation)
        forecast = Forecast(self._model.parameters, self._model.ocv, reading.cells, reading.demand_w)
        seen = {}
        probes = _PROBE * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])

        def log_cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
            # Drawn a little toward the centre, so that no probe leaves the simplex.
            inside = _PROBE + theta * (1 - 4 * _PROBE)
            values = np.log(forecast(np.vstack([inside + probes, theta])).sum(axis=1))
            seen[values[5]] = theta.copy()
            return values[0], (values[1:5:2] - values[2:5:2]) / (2 * _PROBE)

        minimize(
            log_cost, reading.last_theta, jac=True, method="SLSQP", bounds=[(0, 1)] * 2, constraints=_SIMPLEX
        )
        return seen[min(seen)], {}
