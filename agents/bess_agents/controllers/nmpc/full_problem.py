"""The paper's full receding-horizon problem, as a sparse nonlinear programme for IPOPT.

    minimise    Σ_k Σ_j r_j i_jk² + w_q·(SoC slacks) + w_T·(temperature slacks)
    subject to  the SoC and temperature dynamics, by forward Euler
                Σ_j (u_jk − r_j i_jk)·i_jk = P_k
                |x_jk − x̄_k| ≤ band + slack, for SoC and for temperature
                the limits on current and SoC

The means are variables, so a cell's rows touch no other cell. States are counted in bands, as the change
since now. Each open-circuit voltage follows its present segment of the curve, so the first step is exact.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.physics.parameters import Parameters

# One step's variables are blocks of n, then four scalars: two means, and the power short and in excess.
_CURRENT, _SOC, _HEAT, _SOC_OVER, _SOC_UNDER, _HEAT_OVER, _HEAT_UNDER = range(7)
_BLOCKS, _SCALARS = 7, 4
# One step's constraints are blocks of n (two dynamics, two bands), then the two means and the power balance.
_ROW_BLOCKS, _ROW_SCALARS = 4, 3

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


def import_casadi() -> ModuleType:
    try:
        import casadi
    except ImportError:
        raise ImportError(
            'NMPC needs CasADi, which is in the nmpc extra: run `pip install ".[nmpc]"` in a clone'
        ) from None
    return casadi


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


class _Data(NamedTuple):
    """The per-cell parameters of the problem."""

    share: Any  # of the pack means; 0 once bypassed
    volts: Any
    volts_per_band: Any
    ohms: Any  # cell plus converter
    soc_gap: Any  # from the mean now, in bands
    heat_gap: Any
    soc_per_amp: Any  # bands per step, as are the next two
    heat_per_amp2: Any
    heat_drift: Any
    heat_kept: Any  # the fraction of a change in temperature that outlasts a step


class FullProblem:
    """The problem for one pack size and horizon. Bypass only changes its numbers, never its structure."""

    def __init__(
        self, p: Parameters, ocv: np.ndarray, n_cells: int, steps: int, margin: float, max_iterations: int
    ) -> None:
        self._p, self._ocv, self._n, self._steps = p, ocv, n_cells, steps
        self._margin = margin
        # A slack that costs nothing would grow without bound.
        self._soc_weight, self._heat_weight = max(p.soc_weight, 1e-3), max(p.temperature_weight, 1e-3)
        casadi, problem = import_casadi(), self._formulate()
        common: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        options = {**_OPTIONS, "max_iter": max_iterations}
        common["jac_g"] = self._jacobian(problem)
        self._cold = casadi.nlpsol("cold", "ipopt", problem, {**common, "ipopt": options | _COLD})
        # IPOPT's options are fixed once built, so a warm start needs its own solver. They share derivatives.
        shared = {"grad_f": "nlp_grad_f", "hess_lag": "nlp_hess_l"}
        common |= {option: self._cold.get_function(name) for option, name in shared.items()}
        self._warm = casadi.nlpsol("warm", "ipopt", problem, {**common, "ipopt": options | _WARM})

    def _formulate(self) -> dict[str, Any]:
        casadi, n = import_casadi(), self._n
        variables = casadi.SX.sym("x", _BLOCKS * n + _SCALARS, self._steps)
        data = _Data(*(casadi.SX.sym(name, n) for name in _Data._fields))
        demand_w, unmet_price = casadi.SX.sym("demand", self._steps), casadi.SX.sym("price", self._steps)
        cost, constraints = 0, []
        soc_before = heat_before = casadi.SX.zeros(n)
        for k in range(self._steps):
            blocks = casadi.vertsplit(variables[: _BLOCKS * n, k], n)
            current, soc, heat, soc_over, soc_under, heat_over, heat_under = blocks
            soc_mean, heat_mean, short_w, excess_w = casadi.vertsplit(variables[_BLOCKS * n :, k])
            squared = current * current
            loss_w = casadi.dot(data.ohms, squared)
            drawn_w = casadi.dot(data.volts + data.volts_per_band * soc_before, current)
            constraints += [
                soc - soc_before + data.soc_per_amp * current,
                heat - data.heat_kept * heat_before - data.heat_per_amp2 * squared - data.heat_drift,
                data.soc_gap + soc - soc_mean - soc_over + soc_under,
                data.heat_gap + heat - heat_mean - heat_over + heat_under,
                casadi.dot(data.share, soc) - soc_mean,
                casadi.dot(data.share, heat) - heat_mean,
                drawn_w - loss_w + short_w - excess_w - demand_w[k],
            ]
            cost += loss_w + unmet_price[k] * (short_w + excess_w)
            cost += self._soc_weight * casadi.sum1(soc_over + soc_under)
            cost += self._heat_weight * casadi.sum1(heat_over + heat_under)
            soc_before, heat_before = soc, heat
        return {
            "x": casadi.vec(variables),
            "p": casadi.vertcat(*data, demand_w, unmet_price),
            "f": cost,
            "g": casadi.vertcat(*constraints),
        }

    def _jacobian(self, problem: dict[str, Any]) -> Any:
        """Differentiate the cells' rows and the pack's apart: together they take O(n²) time to colour."""
        casadi, x, g = import_casadi(), problem["x"], problem["g"]
        index = np.arange(g.numel()).reshape(self._steps, -1)
        groups = [index[:, :-_ROW_SCALARS].ravel(), index[:, -_ROW_SCALARS:].ravel()]
        stacked = casadi.vertcat(*(casadi.jacobian(g[group.tolist()], x) for group in groups))
        jacobian = stacked[np.concatenate(groups).argsort().tolist(), :]
        return casadi.Function("nlp_jac_g", [x, problem["p"]], [g, jacobian])

    def solve(self, cells: np.ndarray, demand_w: np.ndarray, start: Plan | None) -> tuple[Plan | None, int]:
        """The plan for a pack array with a cell in service, or None if IPOPT fails; and the iterations."""
        n, data = self._n, self._data(cells)
        lower, upper = self._bounds(cells, data)
        band = np.zeros((self._steps, _ROW_BLOCKS * n + _ROW_SCALARS))
        band[:, 2 * n : 4 * n] = np.tile(self._edge(data), 2)
        unmet_price = self._unmet_price(data)
        if start is None:
            solver, current_a = self._cold, np.outer(demand_w, data.share / data.volts)
            bound_prices, row_prices = self._idle_prices(unmet_price), np.zeros_like(band)
        else:
            solver, current_a = self._warm, start.later_a
            bound_prices, row_prices = start.bound_prices, start.row_prices
        current_a = current_a.clip(lower[:, :n], upper[:, :n])
        result = solver(
            x0=self._roll_out(data, current_a).ravel(),
            lam_x0=bound_prices.ravel(),
            lam_g0=row_prices.ravel(),
            p=np.concatenate([*data, demand_w, unmet_price]),
            lbx=lower.ravel(),
            ubx=upper.ravel(),
            lbg=-band.ravel(),
            ubg=band.ravel(),
        )
        stats = solver.stats()
        iterations = int(stats.get("iter_count", 0))
        x, *prices = (result[name].full().reshape(self._steps, -1) for name in ("x", "lam_x", "lam_g"))
        if not stats["success"] or not np.isfinite(x).all():
            return None, iterations
        first = x[0, :-_SCALARS].reshape(_BLOCKS, n)
        outcome = signature(self._p, cells) + cells[rows.ACTIVE] * first[[_SOC, _HEAT]]
        return Plan(first[_CURRENT], outcome, *map(_advanced, (x[:, :n], *prices))), iterations

    def _data(self, cells: np.ndarray) -> _Data:
        p, (knots, volts, slopes) = self._p, self._ocv
        soc, kelvin = cells[rows.SOC], cells[rows.TEMPERATURE]
        share = cells[rows.ACTIVE] / cells[rows.ACTIVE].sum()
        segment = (np.searchsorted(knots, soc, side="right") - 1).clip(0, len(knots) - 2)
        cooled = cells[rows.COOLING] * cells[rows.KELVIN_PER_WATT]
        return _Data(
            share=share,
            volts=np.interp(soc, knots, volts),
            volts_per_band=slopes[segment] * p.soc_band,
            ohms=cells[rows.RESISTANCE] + p.converter_ohm,
            soc_gap=(soc - share @ soc) / p.soc_band,
            heat_gap=(kelvin - share @ kelvin) / p.temperature_band_k,
            soc_per_amp=cells[rows.SOC_PER_AMP] / p.soc_band,
            heat_per_amp2=cells[rows.RESISTANCE] * cells[rows.KELVIN_PER_WATT] / p.temperature_band_k,
            heat_drift=cooled * (cells[rows.AMBIENT] - kelvin) / p.temperature_band_k,
            heat_kept=1 - cooled,
        )

    def _bounds(self, cells: np.ndarray, data: _Data) -> tuple[np.ndarray, np.ndarray]:
        p, n, kept = self._p, self._n, 1 - self._margin
        lower = np.zeros((self._steps, _BLOCKS * n + _SCALARS))
        upper = np.full_like(lower, np.inf)
        low, high = (bound[:, : _BLOCKS * n].reshape(self._steps, _BLOCKS, n) for bound in (lower, upper))
        active, soc = data.share > 0, cells[rows.SOC]
        low[:, _CURRENT] = active * -kept * p.charge_a
        high[:, _CURRENT] = active * np.minimum(kept * p.discharge_a, data.volts / (2 * data.ohms))
        # A cell beyond a limit may rest or move back, so resting is always feasible.
        low[:, _SOC] = np.where(active, np.minimum((p.soc_min - soc) / p.soc_band + self._margin, 0), -np.inf)
        high[:, _SOC] = np.where(active, np.maximum((p.soc_max - soc) / p.soc_band - self._margin, 0), np.inf)
        low[:, _HEAT] = lower[:, -_SCALARS:-2] = -np.inf
        return lower, upper

    def _unmet_price(self, data: _Data) -> np.ndarray:
        """More than the bands can gain from a watt, so that power goes unmet only at the pack's limits.

        It falls along the horizon, since the plant serves the present demand before any later one.
        """
        p = self._p
        heat_per_amp = 2 * max(p.discharge_a, p.charge_a) * data.heat_per_amp2
        gain = (p.soc_weight * data.soc_per_amp + p.temperature_weight * heat_per_amp) / data.volts
        return (10 + 4 * gain.max()) * np.arange(self._steps, 0, -1)

    def _edge(self, data: _Data) -> np.ndarray:
        """How many bands each cell may stray for free."""
        return np.where(data.share > 0, 1 - self._margin, np.inf)

    def _idle_prices(self, unmet_price: np.ndarray) -> np.ndarray:
        """The bounds' multipliers if every slack were zero."""
        n, prices = self._n, np.zeros((self._steps, _BLOCKS * self._n + _SCALARS))
        prices[:, _SOC_OVER * n : _HEAT_OVER * n] = -self._soc_weight
        prices[:, _HEAT_OVER * n : _BLOCKS * n] = -self._heat_weight
        prices[:, -2:] = -unmet_price[:, None]
        return prices

    def _roll_out(self, data: _Data, current_a: np.ndarray) -> np.ndarray:
        """The variables that follow from these currents."""
        n, edge = self._n, self._edge(data)
        blocks = np.zeros((self._steps, _BLOCKS, n))
        blocks[:, _CURRENT] = current_a
        blocks[:, _SOC] = -data.soc_per_amp * current_a.cumsum(axis=0)
        heat = np.zeros(n)
        for k, squared in enumerate(current_a**2):
            heat = blocks[k, _HEAT] = data.heat_kept * heat + data.heat_per_amp2 * squared + data.heat_drift
        scalars = np.zeros((self._steps, _SCALARS))
        scalars[:, :2] = blocks[:, [_SOC, _HEAT]] @ data.share
        gaps = blocks[:, [_SOC, _HEAT]] - scalars[:, :2, None] + [data.soc_gap, data.heat_gap]
        blocks[:, [_SOC_OVER, _HEAT_OVER]] = np.maximum(gaps - edge, 0)
        blocks[:, [_SOC_UNDER, _HEAT_UNDER]] = np.maximum(-gaps - edge, 0)
        return np.hstack([blocks.reshape(self._steps, -1), scalars])
