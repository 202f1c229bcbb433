"""CellMPC's decision: O(n), with no solver. docs/cellmpc.md explains the method.

The bands lie about the pack's means, which move with the currents. So each round aims at a rise of the mean
temperature, lets the market answer, and corrects the aim or the pay for heat, until answer and aim agree.
"""

import math

import numpy as np

from bess_agents.controllers.cell_mpc.costs import (
    ROWS,
    SAFE_HIGH,
    SAFE_LOW,
    Brief,
    clip,
    fill_table,
    mean_moves,
    pack_cost,
    place_soc_band,
    place_temperature_band,
)
from bess_agents.controllers.cell_mpc.heat import Heat, weigh_heat
from bess_agents.controllers.cell_mpc.market import LATEST, OFFER_ROWS, OVER, SHORT, Pack, clear, make_offers
from bess_agents.controllers.cell_mpc.roots import advance, begin
from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import larger, mean, smaller
from bess_gym.physics.equations import balance, delivered, mean_volts
from bess_gym.physics.parameters import (
    CIRCUIT_ROWS,
    CURRENT,
    HIGHEST,
    LOWEST,
    OHMS,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    VOLTS,
)
from bess_gym.physics.protection import bound_currents
from bess_gym.task.parameters import Parameters

# With few cells or long steps, one cell that turns round can make more heat than was aimed at. The search
# then starts again with the directions held as they are, and lastly with all cells running one way.
_FREE, _HELD, _ONE_WAY = range(3)
_ROUNDS = 5
_AGREEMENT = 0.01  # in bands, over the horizon
_MOST_STOKE = 3.0
_BEST = OVER + 1


@jit_inline
def _connect(
    p: Parameters, ocv: np.ndarray, cells: np.ndarray, demand_w: float, circuit: np.ndarray
) -> float:
    """Fill in the circuit, with the voltages that a long step averages. Return the equal current."""
    n, level_a = cells.shape[1], 0.0
    for _ in range(2 if p.lag > 0 else 1):
        for j in range(n):
            soc = cells[SOC, j]
            span = clip(
                level_a * cells[SOC_PER_AMP, j], soc - larger(p.soc_max, soc), larger(soc - p.soc_min, 0.0)
            )
            circuit[VOLTS, j] = mean_volts(ocv, soc, span * p.lag)
            circuit[OHMS, j] = cells[RESISTANCE, j] + p.converter_ohm
        level_a = balance(mean(circuit[VOLTS]), mean(circuit[OHMS]), demand_w / n)
    bound_currents(p, cells, circuit)
    return level_a


@jit_inline
def _reaches(circuit: np.ndarray, low_a: np.ndarray, high_a: np.ndarray, demand_w: float) -> bool:
    least_w = most_w = 0.0
    for j in range(len(low_a)):
        least_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], low_a[j])
        most_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], high_a[j])
    return least_w <= demand_w <= most_w


@jit_inline
def _steer(heat: Heat, guess_k: float, may_stoke: bool, n: int) -> tuple[float, float, float]:
    """The aim, the stoke and the tax on heat. As the guess grows, the answer's rise less the aim falls.

    Between the floor and the ceiling the guess is the aim. Past either, the aim stays while the stoke or the
    tax grows, and moves on once that is spent.
    """
    needed_k = larger(heat.floor_k - heat.idle_k, 1e-300)
    stoking_k = clip(heat.floor_k - guess_k, 0.0, _MOST_STOKE * needed_k * may_stoke)
    taxing_k = clip(guess_k - heat.ceiling_k, 0.0, heat.span_k)
    tax_w_per_k = heat.loss_w_per_k / n * math.expm1(8 * taxing_k / heat.span_k)
    return guess_k + stoking_k - taxing_k, stoking_k / needed_k, tax_w_per_k


@jit_inline
def _hold(table: np.ndarray, current_a: np.ndarray, circuit: np.ndarray) -> None:
    """Let each cell run only in the direction of this current."""
    for j in range(len(current_a)):
        circuit[LOWEST, j] = 0.0 if current_a[j] > 0 else table[SAFE_LOW, j]
        circuit[HIGHEST, j] = table[SAFE_HIGH, j] if current_a[j] > 0 else 0.0


@jit_inline
def _search(
    p: Parameters,
    brief: Brief,
    pack: Pack,
    cells: np.ndarray,
    circuit: np.ndarray,
    table: np.ndarray,
    plans: np.ndarray,
) -> None:
    """Improve on the equal currents that the plans start with, and leave the cheapest plan in row `_BEST`."""
    n, latest_a, level_a = cells.shape[1], plans[LATEST], pack.level_a
    offers = np.empty((OFFER_ROWS, n))
    allowed, level_w = True, 0.0
    for j in range(n):
        allowed &= circuit[LOWEST, j] <= level_a <= circuit[HIGHEST, j]
        level_w += circuit[OHMS, j] * level_a * level_a
    fall, rise_k = mean_moves(cells, table, latest_a)
    place_soc_band(cells, fall, table)
    heat = weigh_heat(brief, circuit, table, pack.limit_a)
    close_k = smaller(_AGREEMENT * p.temperature_band_k / brief.horizon, 0.002 * heat.span_k)
    level_k, first_price = smaller(rise_k, heat.ceiling_k), pack.full_price * level_a / pack.limit_a
    first_k = heat.idle_k if heat.floor_k > rise_k else level_k

    search, price, torn = begin(first_k), first_price, -1
    stage, rounds, aim_k, aim_fall, cheapest_w = _FREE, 0, np.inf, 0.0, np.inf
    while True:
        place_temperature_band(rise_k, table)
        barrier_w, loss_w = pack_cost(p, circuit, table, latest_a)
        miss_k = rise_k - aim_k
        settled = abs(miss_k) <= close_k and abs(fall - aim_fall) * brief.horizon < _AGREEMENT * p.soc_band
        if settled and stage == _FREE:  # Its extra loss buys a future that this cost does not see.
            loss_w = smaller(loss_w, 0.99 * level_w)
        else:
            loss_w += 2 * heat.loss_w_per_k * larger(heat.floor_k - rise_k, 0.0)
        if allowed and barrier_w + loss_w < cheapest_w:
            cheapest_w = barrier_w + loss_w
            for j in range(n):
                plans[_BEST, j] = latest_a[j]

        if stage == _FREE and settled and torn < 0:
            return
        overshot = stage == _FREE and torn >= 0 and miss_k > 0.01 * heat.span_k
        if settled or overshot or rounds >= _ROUNDS + 2 * (stage == _FREE and miss_k < 0):
            if stage == _ONE_WAY or cheapest_w < 2 * level_w:
                return
            if stage == _HELD:
                for j in range(n):
                    latest_a[j] = level_a
            elif torn >= 0:
                latest_a[torn] = plans[SHORT if level_a >= 0 else OVER, torn]
            _hold(table, latest_a, circuit)
            stage, rounds, price = stage + 1, 0, first_price
            search = begin(first_k if stage == _HELD else level_k)
        elif rounds and abs(miss_k) > close_k:
            search = advance(search, miss_k)

        aim_k, stoke, tax_w_per_k = _steer(heat, search.guess, stage != _ONE_WAY, n)
        place_temperature_band(aim_k, table)
        make_offers(
            brief, pack, circuit, table, cells[CURRENT], aim_k, heat.idle_k, stoke, tax_w_per_k, offers
        )
        price, torn = clear(brief, pack, circuit, table, offers, price, plans)
        allowed, aim_fall = math.isfinite(price), fall
        rounds += 1 if allowed else 2 * _ROUNDS
        fall, rise_k = mean_moves(cells, table, latest_a)
        place_soc_band(cells, fall, table)


@kernel
def allocate(constants: tuple, asked: tuple, ocv: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The action for a pack with at least one cell, none of them bypassed.

    It takes `Parameters` and a `Brief` as plain tuples, which Numba reads many times faster.
    """
    p, brief, n = Parameters(*constants), Brief(*asked), cells.shape[1]
    circuit, table, plans = np.empty((CIRCUIT_ROWS, n)), np.empty((ROWS, n)), np.empty((_BEST + 1, n))
    level_a = _connect(p, ocv, cells, brief.demand_w, circuit)
    for j in range(n):
        plans[LATEST, j] = plans[_BEST, j] = level_a
    # Short of the demand, the protection drives every cell to its limit, whatever is asked.
    if _reaches(circuit, circuit[LOWEST], circuit[HIGHEST], brief.demand_w):
        lasting = fill_table(p, brief, cells, circuit, level_a, table)
        safe = _reaches(circuit, table[SAFE_LOW], table[SAFE_HIGH], brief.demand_w)
        for j in range(n):
            circuit[LOWEST, j] = table[SAFE_LOW, j] = table[SAFE_LOW, j] if safe else circuit[LOWEST, j]
            circuit[HIGHEST, j] = table[SAFE_HIGH, j] = table[SAFE_HIGH, j] if safe else circuit[HIGHEST, j]
        volts, limit_a = mean(circuit[VOLTS]), larger(p.discharge_a, p.charge_a)
        pack = Pack(level_a, limit_a, n * volts * limit_a, 2 * mean(circuit[OHMS]) * limit_a / volts, lasting)
        _search(p, brief, pack, cells, circuit, table, plans)
    action = plans[_BEST]
    for j in range(n):
        action[j] = clip(action[j] / (p.discharge_a if action[j] > 0 else p.charge_a), -1.0, 1.0)
    return action
