"""The paper's full receding-horizon problem, as a sparse nonlinear programme for IPOPT.

    minimise    Σ_k Σ_j r_j i_jk² + w_q·(SoC slacks) + w_T·(temperature slacks)
    subject to  the SoC and temperature dynamics
                Σ_j (u_jk − r_j i_jk)·i_jk = P_k
                |x_jk − x̄_k| ≤ band + slack, for SoC and for temperature
                the limits on current and SoC

The means are variables, so a cell's rows touch no other cell. States are counted in bands, as the change
since now. Each step's mean open-circuit voltage is linearised about a guess of the currents.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bess_gym.task.parameters import Parameters

# One step's variables are blocks of n, then four scalars: two means, and the power short and in excess.
CURRENT, SOC, HEAT, SOC_OVER, SOC_UNDER, HEAT_OVER, HEAT_UNDER = range(7)
BLOCKS, SCALARS = 7, 4
# One step's constraints are blocks of n (two dynamics, two bands), then the two means and the power balance.
ROW_BLOCKS, ROW_SCALARS = 4, 3


def import_casadi() -> ModuleType:
    try:
        import casadi
    except ImportError:
        raise ImportError(
            'NMPC needs CasADi, which is in the nmpc extra: run `pip install ".[nmpc]"` in a clone'
        ) from None
    return casadi


class Data(NamedTuple):
    """The per-cell parameters of the problem."""

    share: Any  # of the pack means; 0 once bypassed
    volts: Any  # now
    ohms: Any  # cell plus converter
    soc_gap: Any  # from the mean now, in bands
    heat_gap: Any
    soc_per_amp: Any  # bands per step, as are the next two
    heat_per_amp2: Any
    heat_drift: Any
    heat_kept: Any  # the fraction of a change in temperature that outlasts a step


def slack_weights(p: Parameters) -> tuple[float, float]:
    """Of SoC and of temperature. A slack that costs nothing would grow without bound."""
    return max(p.soc_weight, 1e-3), max(p.temperature_weight, 1e-3)


def formulate(p: Parameters, n: int, steps: int) -> dict[str, Any]:
    casadi = import_casadi()
    soc_weight, heat_weight = slack_weights(p)
    variables = casadi.SX.sym("x", BLOCKS * n + SCALARS, steps)
    data = Data(*(casadi.SX.sym(name, n) for name in Data._fields))
    demand_w, unmet_price = casadi.SX.sym("demand", steps), casadi.SX.sym("price", steps)
    volts, volts_per_band = (casadi.SX.sym(name, n, steps) for name in ("u", "slope"))
    cost, constraints = 0, []
    soc_before = heat_before = casadi.SX.zeros(n)
    for k in range(steps):
        blocks = casadi.vertsplit(variables[: BLOCKS * n, k], n)
        current, soc, heat, soc_over, soc_under, heat_over, heat_under = blocks
        soc_mean, heat_mean, short_w, excess_w = casadi.vertsplit(variables[BLOCKS * n :, k])
        squared = current * current
        loss_w = casadi.dot(data.ohms, squared)
        halfway = soc_before - p.lag / 2 * data.soc_per_amp * current
        drawn_w = casadi.dot(volts[:, k] + volts_per_band[:, k] * halfway, current)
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
        cost += soc_weight * casadi.sum1(soc_over + soc_under)
        cost += heat_weight * casadi.sum1(heat_over + heat_under)
        soc_before, heat_before = soc, heat
    return {
        "x": casadi.vec(variables),
        "p": casadi.vertcat(*data, demand_w, unmet_price, casadi.vec(volts), casadi.vec(volts_per_band)),
        "f": cost,
        "g": casadi.vertcat(*constraints),
    }


def jacobian(problem: dict[str, Any], steps: int) -> Any:
    """Differentiate the cells' rows and the pack's apart: together they take O(n²) time to colour."""
    casadi, x, g = import_casadi(), problem["x"], problem["g"]
    index = np.arange(g.numel()).reshape(steps, -1)
    groups = [index[:, :-ROW_SCALARS].ravel(), index[:, -ROW_SCALARS:].ravel()]
    stacked = casadi.vertcat(*(casadi.jacobian(g[group.tolist()], x) for group in groups))
    matrix = stacked[np.concatenate(groups).argsort().tolist(), :]
    return casadi.Function("nlp_jac_g", [x, problem["p"]], [g, matrix])
