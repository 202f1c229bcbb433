"""CellMPC's decision: one step ahead, in O(n) time, with no solver.

    minimise    Σ_j r_j·i_j² + a_j·dist(i_j, I_j) + b_j·dist(i_j², H_j)
    subject to  Σ_j (u_j − r_j·i_j)·i_j = P, and each cell's limits

I_j and H_j are rate limits: the currents, and their squares, with which cell j uses up its room in the SoC
and the temperature band no sooner than the horizon (costs.py). Given how the pack's means move, only the
power balance couples the cells, and dual decomposition solves that (dual.py). But the means move with the
currents. So each round here assumes a rise of the mean temperature, solves, and corrects the assumption or
the pay for heat, until the two agree at a rise no less than the one wanted (warming.py).
"""

import math

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    IDLE_RISE,
    KELVIN_PER_AMP2,
    ROWS,
    SAFE_HIGH,
    SAFE_LOW,
    SOC_PER_AMP,
    DecisionInputs,
    Scales,
    clip,
    follow_means,
    pack_cost,
    place_temperature_band,
    set_rate_limits,
)
from bess_agents.controllers.cell_mpc.dual import (
    LATEST,
    OVER,
    SHORT,
    SUBPROBLEM_ROWS,
    find_price,
    list_candidates,
    set_heat_needs,
)
from bess_agents.controllers.cell_mpc.roots import advance, begin
from bess_agents.controllers.cell_mpc.tuning import (
    CONSISTENT_DISCOUNT,
    MOST_HEATING_LEVEL,
    MOST_ROUNDS,
    RETRY_COST,
    RISE_TOLERANCE,
)
from bess_agents.controllers.cell_mpc.warming import Warming, choose_warming
from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import larger, mean
from bess_gym.physics.coefficients import coefficients
from bess_gym.physics.equations import balance, mean_volts
from bess_gym.physics.parameters import CIRCUIT_ROWS, CURRENT, HIGHEST, LOWEST, OHMS, SOC, VOLTS
from bess_gym.physics.protection import bound_currents, delivered_by_all
from bess_gym.task.parameters import Parameters

# With few cells or long steps, one cell that turns round can make more heat than was assumed. The search
# then starts again with the directions held as they are, and lastly with all cells running one way.
_FREE, _HELD, _ONE_WAY = range(3)
BEST = OVER + 1  # the row of the plans that holds the cheapest


@jit_inline
def model_cells(
    p: Parameters, ocv: np.ndarray, cells: np.ndarray, demand_w: float, circuit: np.ndarray, table: np.ndarray
) -> Scales:
    """Fill in the coefficients, and the circuit with the voltages that a long step averages."""
    n, level_a = cells.shape[1], 0.0
    for j in range(n):
        c = coefficients(p, cells, j)
        circuit[OHMS, j], table[SOC_PER_AMP, j] = c.ohms, c.soc_per_amp
        table[KELVIN_PER_AMP2, j], table[IDLE_RISE, j] = c.kelvin_per_amp2, c.idle_rise_k
    ohms, volts, limit_a = mean(circuit[OHMS]), 0.0, larger(p.discharge_a, p.charge_a)
    for _ in range(2 if p.lag > 0 else 1):
        for j in range(n):
            soc, span = cells[SOC, j], level_a * table[SOC_PER_AMP, j]
            span = clip(span, soc - larger(p.soc_max, soc), larger(soc - p.soc_min, 0.0))
            circuit[VOLTS, j] = mean_volts(ocv, soc, span * p.lag)
        volts = mean(circuit[VOLTS])
        level_a = balance(volts, ohms, demand_w / n)
    bound_currents(p, cells, circuit)
    crossing_steps = p.soc_band / (mean(table[SOC_PER_AMP]) * limit_a)
    return Scales(level_a, limit_a, n * volts * limit_a, 2 * ohms * limit_a / volts, crossing_steps)


@jit_inline
def _reaches(circuit: np.ndarray, low_a: np.ndarray, high_a: np.ndarray, demand_w: float) -> bool:
    return delivered_by_all(circuit, low_a) <= demand_w <= delivered_by_all(circuit, high_a)


@jit_inline
def assume_rise(warming: Warming, guess_k: float, may_heat: bool) -> tuple[float, float]:
    """The rise to assume and the heating level, so that the rise found less that assumed falls with a guess.

    Above the wanted rise, the guess is assumed. Below it, the wanted rise is assumed while the level grows.
    """
    needed_k = larger(warming.wanted_k - warming.idle_k, 1e-300)
    heating_k = clip(warming.wanted_k - guess_k, 0.0, MOST_HEATING_LEVEL * needed_k * may_heat)
    return guess_k + heating_k, heating_k / needed_k


@jit_inline
def _search_rise(
    p: Parameters,
    inputs: DecisionInputs,
    scales: Scales,
    warming: Warming,
    stage: int,
    first_k: float,
    arrays: tuple,
    cheapest_w: float,
    level_loss_w: float,
) -> tuple[float, int, bool]:
    """Solve until the rise found is that assumed, and keep any plan that costs less than `cheapest_w`.

    Returns:
        The least cost so far, the last marginal cell or -1, and whether the two rises agree.
    """
    last_a, circuit, table, subproblems, plans = arrays
    search, price, marginal_cell = begin(first_k), scales.full_price * scales.level_a / scales.limit_a, -1
    for _ in range(MOST_ROUNDS):
        assumed_k, level = assume_rise(warming, search.guess, stage != _ONE_WAY)
        place_temperature_band(assumed_k, table)
        set_heat_needs(inputs, scales, circuit, table, assumed_k, warming.idle_k, level, subproblems)
        list_candidates(inputs, scales, circuit, table, last_a, level, subproblems)
        price, marginal_cell = find_price(inputs.demand_w, scales, circuit, table, subproblems, price, plans)
        miss_k = follow_means(table, plans[LATEST]) - assumed_k
        if not math.isfinite(price):
            break
        consistent = abs(miss_k) <= RISE_TOLERANCE * warming.span_k
        penalty_w, loss_w = pack_cost(p, circuit, table, plans[LATEST])
        if consistent and stage == _FREE:  # Its extra loss buys heat whose worth lies beyond this step.
            loss_w = min(loss_w, CONSISTENT_DISCOUNT * level_loss_w)
        if penalty_w + loss_w < cheapest_w:
            cheapest_w = penalty_w + loss_w
            for j in range(plans.shape[1]):
                plans[BEST, j] = plans[LATEST, j]
        if consistent or (stage == _FREE and marginal_cell >= 0 and miss_k > 0):
            return cheapest_w, marginal_cell, consistent
        search = advance(search, miss_k)
    return cheapest_w, marginal_cell, False


@jit_inline
def _improve(p: Parameters, inputs: DecisionInputs, scales: Scales, arrays: tuple) -> None:
    """Improve on the equal currents that the plans start with, and leave the cheapest plan in row BEST."""
    _, circuit, table, _, plans = arrays
    latest_a, level_a, allowed = plans[LATEST], scales.level_a, True
    for j in range(len(latest_a)):
        allowed &= circuit[LOWEST, j] <= level_a <= circuit[HIGHEST, j]
    level_k = follow_means(table, latest_a)
    penalty_w, level_loss_w = pack_cost(p, circuit, table, latest_a)
    cheapest_w = penalty_w + level_loss_w if allowed else np.inf
    warming = choose_warming(inputs, circuit, table, scales.limit_a)
    for stage in range(_ONE_WAY + 1):
        first_k = warming.idle_k if warming.wanted_k > level_k and stage != _ONE_WAY else level_k
        cheapest_w, marginal_cell, consistent = _search_rise(
            p, inputs, scales, warming, stage, first_k, arrays, cheapest_w, level_loss_w
        )
        if (stage == _FREE and consistent and marginal_cell < 0) or cheapest_w < RETRY_COST * level_loss_w:
            return
        if marginal_cell >= 0:
            latest_a[marginal_cell] = plans[SHORT if level_a >= 0 else OVER, marginal_cell]
        for j in range(len(latest_a)):
            discharging = (latest_a[j] if stage == _FREE else level_a) > 0
            circuit[LOWEST, j] = 0.0 if discharging else table[SAFE_LOW, j]
            circuit[HIGHEST, j] = table[SAFE_HIGH, j] if discharging else 0.0


@kernel
def allocate(constants: tuple, given: tuple, ocv: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The action, of shape (n,), for a pack array with at least one cell and none bypassed.

    It takes `Parameters` and `DecisionInputs` as unnamed tuples, which Numba reads many times faster.
    """
    p, inputs, n = Parameters(*constants), DecisionInputs(*given), cells.shape[1]
    circuit, table, plans = np.empty((CIRCUIT_ROWS, n)), np.empty((ROWS, n)), np.empty((BEST + 1, n))
    scales = model_cells(p, ocv, cells, inputs.demand_w, circuit, table)
    for j in range(n):
        plans[LATEST, j] = plans[BEST, j] = scales.level_a
    # Short of the demand, the protection drives every cell to its limit, whatever is asked.
    if _reaches(circuit, circuit[LOWEST], circuit[HIGHEST], inputs.demand_w):
        set_rate_limits(p, inputs, scales, cells, circuit, table)
        safe = _reaches(circuit, table[SAFE_LOW], table[SAFE_HIGH], inputs.demand_w)
        for j in range(n):
            circuit[LOWEST, j] = table[SAFE_LOW, j] = table[SAFE_LOW, j] if safe else circuit[LOWEST, j]
            circuit[HIGHEST, j] = table[SAFE_HIGH, j] = table[SAFE_HIGH, j] if safe else circuit[HIGHEST, j]
        _improve(p, inputs, scales, (cells[CURRENT], circuit, table, np.empty((SUBPROBLEM_ROWS, n)), plans))
    action = plans[BEST]
    for j in range(n):
        action[j] = clip(action[j] / (p.discharge_a if action[j] > 0 else p.charge_a), -1.0, 1.0)
    return action
