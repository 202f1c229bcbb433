"""`FullProblem`: the numbers of one decision, and IPOPT's solvers for them."""

from typing import Any, NamedTuple

import numpy as np

from bess_agents.controllers.model import open_circuit
from bess_agents.controllers.nmpc.formulation import (
    BLOCKS,
    CURRENT,
    HEAT,
    HEAT_OVER,
    HEAT_UNDER,
    ROW_BLOCKS,
    ROW_SCALARS,
    SCALARS,
    SOC,
    SOC_OVER,
    SOC_UNDER,
    Data,
    formulate,
    import_casadi,
    jacobian,
    slack_weights,
)
from bess_gym.physics import parameters as rows
from bess_gym.physics.coefficients import coefficients
from bess_gym.task.parameters import Parameters

# A long step can cross bends of the OCV curve. Solve again while its power is off by more than this fraction.
_POWER_ERROR, _MOST_SOLVES = 1e-3, 3

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # A stray ipopt.opt must not change the results.
    "tol": 1e-3,
    "compl_inf_tol": 1e-3,
    "constr_viol_tol": 1e-4,
    "nlp_scaling_method": "none",  # The variables are already of order 1.
    "warm_start_init_point": "yes",
    "mumps_pivot_order": 6,  # QAMD, which suits the few dense rows of the means and the power balance.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_COLD: dict[str, Any] = {"mu_init": 1.0, **{f"warm_start_{name}": 1e-2 for name in _PUSHES}}
_WARM: dict[str, Any] = {"mu_init": 1e-4, **{f"warm_start_{name}": 1e-4 for name in _PUSHES}}


class Plan(NamedTuple):
    """What to apply now, and a primal-dual guess for the next decision, with one row per step."""

    current_a: np.ndarray
    outcome: np.ndarray  # the `signature` that it expects at the next decision
    later_a: np.ndarray
    bound_prices: np.ndarray
    row_prices: np.ndarray


def signature(p: Parameters, cells: np.ndarray) -> np.ndarray:
    """SoC and temperature in bands, shape (2, n). Bypassed cells read 0."""
    return cells[[rows.SOC, rows.TEMPERATURE]] * cells[rows.ACTIVE] / [[p.soc_band], [p.temperature_band_k]]


def _advanced(steps: np.ndarray) -> np.ndarray:
    return np.vstack([steps[1:], steps[-1:]])


class FullProblem:
    """The problem for one pack size and horizon. Bypass only changes its numbers, never its structure."""

    def __init__(
        self, p: Parameters, ocv: np.ndarray, n_cells: int, steps: int, margin: float, max_iterations: int
    ) -> None:
        self._p, self._ocv, self._n, self._steps = p, ocv, n_cells, steps
        self._margin = margin
        self._soc_weight, self._heat_weight = slack_weights(p)
        casadi, problem = import_casadi(), formulate(p, n_cells, steps)
        common: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        options = {**_OPTIONS, "max_iter": max_iterations}
        common["jac_g"] = jacobian(problem, steps)
        self._cold = casadi.nlpsol("cold", "ipopt", problem, {**common, "ipopt": options | _COLD})
        # IPOPT's options are fixed once built, so a warm start needs its own solver. They share derivatives.
        shared = {"grad_f": "nlp_grad_f", "hess_lag": "nlp_hess_l"}
        common |= {option: self._cold.get_function(name) for option, name in shared.items()}
        self._warm = casadi.nlpsol("warm", "ipopt", problem, {**common, "ipopt": options | _WARM})

    def solve(
        self, cells: np.ndarray, demand_w: np.ndarray, start: Plan | None, noise_margins: np.ndarray
    ) -> tuple[Plan | None, int]:
        """The plan for a pack array with a cell in service, or None if IPOPT fails; and the iterations.

        `noise_margins` narrows the SoC and the temperature band further, as fractions of them.
        """
        n, data = self._n, self._data(cells)
        lower, upper = self._bounds(cells, data)
        edge = np.where(data.share > 0, (1 - self._margin) * (1 - noise_margins[:, None]), np.inf)
        band = np.zeros((self._steps, ROW_BLOCKS * n + ROW_SCALARS))
        band[:, 2 * n : 4 * n] = edge.ravel()
        unmet_price = self._unmet_price(data)
        if start is None:
            solver, current_a = self._cold, np.outer(demand_w, data.share / data.volts)
            prices = [self._idle_prices(unmet_price), np.zeros_like(band)]
        else:
            solver, current_a, prices = self._warm, start.later_a, [start.bound_prices, start.row_prices]
        current_a, iterations, plan = current_a.clip(lower[:, :n], upper[:, :n]), 0, None
        for _ in range(_MOST_SOLVES):
            line = self._voltage_line(cells, data, current_a)
            result = solver(
                x0=self._roll_out(data, current_a, edge).ravel(),
                lam_x0=prices[0].ravel(),
                lam_g0=prices[1].ravel(),
                p=np.concatenate([*data, demand_w, unmet_price, line.ravel()]),
                lbx=lower.ravel(),
                ubx=upper.ravel(),
                lbg=-band.ravel(),
                ubg=band.ravel(),
            )
            stats = solver.stats()
            iterations += int(stats.get("iter_count", 0))
            x, *prices = (result[name].full().reshape(self._steps, -1) for name in ("x", "lam_x", "lam_g"))
            if not stats["success"] or not np.isfinite(x).all():
                break
            solver, current_a, first = self._warm, x[:, :n], x[0, :-SCALARS].reshape(BLOCKS, n)
            outcome = signature(self._p, cells) + cells[rows.ACTIVE] * first[[SOC, HEAT]]
            plan = Plan(first[CURRENT], outcome, *map(_advanced, (current_a, *prices)))
            level, slope = (self._voltage_line(cells, data, current_a) - line)[:, 0]
            error_w = (level + slope * first[SOC] * self._p.lag / 2) @ first[CURRENT]
            if abs(error_w) <= _POWER_ERROR * (data.volts @ np.abs(first[CURRENT])):
                break
        return plan, iterations

    def _voltage_line(self, cells: np.ndarray, data: Data, current_a: np.ndarray) -> np.ndarray:
        """Each step's source voltage as a line in the change of SoC, exact for these currents.

        The shape is (2, steps, n): volts at no change, then volts per band.
        """
        p, now = self._p, cells[rows.SOC]
        edges = np.vstack([now, now - p.soc_band * data.soc_per_amp * current_a.cumsum(axis=0)])
        edges = edges.clip(np.minimum(now, p.soc_min), np.maximum(now, p.soc_max))
        before, span = edges[:-1], p.lag * np.diff(edges, axis=0)
        (first_v, slope, first), (last_v, _, last) = (
            open_circuit(self._ocv, before + by) for by in (0, span)
        )
        wide = np.abs(span) > 1e-5
        volts = np.divide(last - first, span, out=(first_v + last_v) / 2, where=wide)
        np.divide(last_v - first_v, span, out=slope, where=wide)
        return np.array([volts - slope * (before + span / 2 - now), slope * p.soc_band])

    def _data(self, cells: np.ndarray) -> Data:
        p, soc, kelvin = self._p, cells[rows.SOC], cells[rows.TEMPERATURE]
        share = cells[rows.ACTIVE] / cells[rows.ACTIVE].sum()
        c = coefficients(p, cells, ...)
        return Data(
            share=share,
            volts=open_circuit(self._ocv, soc)[0],
            ohms=c.ohms,
            soc_gap=(soc - share @ soc) / p.soc_band,
            heat_gap=(kelvin - share @ kelvin) / p.temperature_band_k,
            soc_per_amp=c.soc_per_amp / p.soc_band,
            heat_per_amp2=c.kelvin_per_amp2 / p.temperature_band_k,
            heat_drift=c.idle_rise_k / p.temperature_band_k,
            heat_kept=1 - c.cooled,
        )

    def _bounds(self, cells: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
        p, n, kept = self._p, self._n, 1 - self._margin
        lower = np.zeros((self._steps, BLOCKS * n + SCALARS))
        upper = np.full_like(lower, np.inf)
        low, high = (bound[:, : BLOCKS * n].reshape(self._steps, BLOCKS, n) for bound in (lower, upper))
        active, soc = data.share > 0, cells[rows.SOC]
        low[:, CURRENT] = active * -np.minimum(kept * p.charge_a, cells[rows.MOST_CHARGE])
        most_a = np.minimum(cells[rows.MOST_DISCHARGE], data.volts / (2 * data.ohms))
        high[:, CURRENT] = active * np.minimum(kept * p.discharge_a, most_a)
        # A cell beyond a limit may rest or move back, so resting is always feasible.
        low[:, SOC] = np.where(active, np.minimum((p.soc_min - soc) / p.soc_band + self._margin, 0), -np.inf)
        high[:, SOC] = np.where(active, np.maximum((p.soc_max - soc) / p.soc_band - self._margin, 0), np.inf)
        low[:, HEAT] = lower[:, -SCALARS:-2] = -np.inf
        return lower, upper

    def _unmet_price(self, data: Data) -> np.ndarray:
        """More than the bands can gain from a watt, so that power goes unmet only at the pack's limits.

        It falls along the horizon, since the plant serves the present demand before any later one.
        """
        p = self._p
        heat_per_amp = 2 * max(p.discharge_a, p.charge_a) * data.heat_per_amp2
        gain = (p.soc_weight * data.soc_per_amp + p.temperature_weight * heat_per_amp) / data.volts
        return (10 + 4 * gain.max()) * np.arange(self._steps, 0, -1)

    def _idle_prices(self, unmet_price: np.ndarray) -> np.ndarray:
        """The bounds' multipliers if every slack were zero."""
        n, prices = self._n, np.zeros((self._steps, BLOCKS * self._n + SCALARS))
        prices[:, SOC_OVER * n : HEAT_OVER * n] = -self._soc_weight
        prices[:, HEAT_OVER * n : BLOCKS * n] = -self._heat_weight
        prices[:, -2:] = -unmet_price[:, None]
        return prices

    def _roll_out(self, data: Data, current_a: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """The variables that follow from these currents, where a cell may stray `edge` bands for free."""
        n = self._n
        blocks = np.zeros((self._steps, BLOCKS, n))
        blocks[:, CURRENT] = current_a
        blocks[:, SOC] = -data.soc_per_amp * current_a.cumsum(axis=0)
        heat = np.zeros(n)
        for k, squared in enumerate(current_a**2):
            heat = blocks[k, HEAT] = data.heat_kept * heat + data.heat_per_amp2 * squared + data.heat_drift
        scalars = np.zeros((self._steps, SCALARS))
        scalars[:, :2] = blocks[:, [SOC, HEAT]] @ data.share
        gaps = blocks[:, [SOC, HEAT]] - scalars[:, :2, None] + [data.soc_gap, data.heat_gap]
        blocks[:, [SOC_OVER, HEAT_OVER]] = np.maximum(gaps - edge, 0)
        blocks[:, [SOC_UNDER, HEAT_UNDER]] = np.maximum(-gaps - edge, 0)
        return np.hstack([blocks.reshape(self._steps, -1), scalars])
