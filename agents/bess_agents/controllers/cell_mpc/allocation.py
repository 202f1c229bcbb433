"""CellMPC's decision: O(n), with no solver. docs/controllers.md explains the method.

Looking `horizon` steps ahead turns each band into an interval of currents for each cell. Within its
intervals a cell follows one price on power, which gives the split of least loss. Where a hot cell cannot
keep both bands, current circulates among the others, whose heat raises the pack's mean to meet it.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.physics.compiler import inline, kernel
from bess_gym.physics.laws import balance, delivered, warming
from bess_gym.physics.parameters import (
    CIRCUIT_ROWS,
    COOLING,
    CURRENT,
    HIGHEST,
    KELVIN_PER_WATT,
    LOWEST,
    OHMS,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
    VOLTS,
    Parameters,
)
from bess_gym.physics.protection import build_circuit


class Tuning(NamedTuple):
    horizon: float  # steps in which a cell may use up its room in a band
    foresight: float  # steps by which warming the pack runs ahead of a hot cell's need
    soc_band: float  # with its margin taken off
    temperature_band_k: float  # likewise
    current_share: float  # how much of a current limit is used
    rebalance_a: float  # most that a cell departs from the mean current to get back into the SoC band
    circulation_a: float  # most that it departs in order to warm the pack
    hysteresis: float  # in SoC bands: how far a circulating cell goes before it turns round


# Rows of the plan.
_SOC_LOW, _SOC_HIGH, _LOW, _HIGH, _NATURAL, _SIDE, _CURRENT = range(7)
# A cell leaves its SoC interval this reluctantly, so that the demand comes first.
_LEAK = 0.01
_MOST_ROUNDS = 30
_AGREEMENT = 0.002  # in bands, over the horizon
_CIRCULATION_BISECTIONS = 9


@inline
def _rise(p: Parameters, cells: np.ndarray, j: int, current_a: float) -> float:
    heat_w = cells[RESISTANCE, j] * current_a * current_a
    return warming(heat_w, cells[TEMPERATURE, j] - p.ambient_k, cells[COOLING, j], cells[KELVIN_PER_WATT, j])


@inline
def _mean_changes(p: Parameters, cells: np.ndarray, plan: np.ndarray) -> tuple[float, float]:
    """How far the plan lowers the mean SoC, and raises the mean temperature, in one step."""
    fall = rise_k = 0.0
    for j in range(cells.shape[1]):
        fall += cells[SOC_PER_AMP, j] * plan[_CURRENT, j]
        rise_k += _rise(p, cells, j, plan[_CURRENT, j])
    return fall / cells.shape[1], rise_k / cells.shape[1]


@inline
def _soc_intervals(
    p: Parameters, t: Tuning, cells: np.ndarray, circuit: np.ndarray, fall: float, plan: np.ndarray
) -> float:
    """Bound each current by the SoC band. Return the mean warming that the hottest cell then needs."""
    mean_soc, mean_k = cells[SOC].mean(), cells[TEMPERATURE].mean()
    needed_k = -np.inf
    for j in range(cells.shape[1]):
        per_soc, deviation = 1 / cells[SOC_PER_AMP, j], cells[SOC, j] - mean_soc
        low = fall * per_soc + min((deviation - t.soc_band) * per_soc / t.horizon, t.rebalance_a)
        high = fall * per_soc + max((deviation + t.soc_band) * per_soc / t.horizon, -t.rebalance_a)
        plan[_SOC_LOW, j], plan[_SOC_HIGH, j] = low, high
        gentlest = min(max(min(max(0.0, low), high), circuit[LOWEST, j]), circuit[HIGHEST, j])
        room_k = t.temperature_band_k - (cells[TEMPERATURE, j] - mean_k)
        needed_k = max(needed_k, _rise(p, cells, j, gentlest) - room_k / t.foresight)
    return needed_k


@inline
def _heat_intervals(
    p: Parameters,
    t: Tuning,
    cells: np.ndarray,
    circuit: np.ndarray,
    rise_k: float,
    sign: float,
    plan: np.ndarray,
) -> None:
    """Bound each current by the temperature band and the limits, given the mean's rise."""
    mean_k = cells[TEMPERATURE].mean()
    for j in range(cells.shape[1]):
        per_kelvin = 1 / (cells[RESISTANCE, j] * cells[KELVIN_PER_WATT, j])
        level_k = rise_k - _rise(p, cells, j, 0.0) - (cells[TEMPERATURE, j] - mean_k) / t.horizon
        most = math.sqrt(max(level_k + t.temperature_band_k / t.horizon, 0.0) * per_kelvin)
        least = math.sqrt(max(level_k - t.temperature_band_k / t.horizon, 0.0) * per_kelvin)
        low, high = -most, most
        if least > 0:  # A cold cell needs current. It runs against the pack if its SoC allows nothing else.
            can_discharge = min(plan[_SOC_HIGH, j], circuit[HIGHEST, j]) - least
            can_charge = -max(plan[_SOC_LOW, j], circuit[LOWEST, j]) - least
            with_pack = can_discharge if sign > 0 else can_charge
            if (sign > 0) if with_pack >= 0 else can_discharge > can_charge:
                low = least
            else:
                high = -least
        plan[_LOW, j] = min(max(low, circuit[LOWEST, j]), circuit[HIGHEST, j])
        plan[_HIGH, j] = min(max(high, circuit[LOWEST, j]), circuit[HIGHEST, j])


@inline
def _respond(circuit: np.ndarray, plan: np.ndarray, price: float, circulation_a: float) -> float:
    """Set the currents at this price, and return the watts that they deliver."""
    power_w = 0.0
    for j in range(plan.shape[1]):
        wished = price * plan[_NATURAL, j] + circulation_a * plan[_SIDE, j]
        kept = min(max(wished, plan[_SOC_LOW, j]), plan[_SOC_HIGH, j])
        current = min(max(kept + _LEAK * (wished - kept), plan[_LOW, j]), plan[_HIGH, j])
        plan[_CURRENT, j] = current
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], current)
    return power_w


@inline
def _meet(
    p: Parameters, circuit: np.ndarray, plan: np.ndarray, demand_w: float, price: float, circulation_a: float
) -> float:
    """Find the price, in amperes, that meets the demand: secant steps, kept inside a bracket."""
    above = 4 * max(p.discharge_a, p.charge_a) / _LEAK
    below, slope = -above, circuit[VOLTS].sum()
    tolerance_w = 1e-5 * slope * p.discharge_a
    gap_w = demand_w - _respond(circuit, plan, price, circulation_a)
    for _ in range(40):
        if abs(gap_w) < tolerance_w:
            break
        below, above = (price, above) if gap_w > 0 else (below, price)
        trial = price + gap_w / slope
        if not below < trial < above:
            trial = (below + above) / 2
        trial_gap_w = demand_w - _respond(circuit, plan, trial, circulation_a)
        slope = max((gap_w - trial_gap_w) / (trial - price), slope / 8)
        price, gap_w = trial, trial_gap_w
    return price


@kernel
def allocate(p: Parameters, t: Tuning, ocv: np.ndarray, cells: np.ndarray, demand_w: float) -> np.ndarray:
    """The currents of a pack with at least one cell, none of them bypassed."""
    n = cells.shape[1]
    circuit, plan = np.empty((CIRCUIT_ROWS, n)), np.empty((7, n))
    build_circuit(p, ocv, cells, circuit)
    level_a = balance(circuit[VOLTS].mean(), circuit[OHMS].mean(), demand_w / n)
    natural = (circuit[VOLTS] / circuit[OHMS]).mean()
    mean_soc, last_a = cells[SOC].mean(), cells[CURRENT].mean()
    for j in range(n):
        circuit[HIGHEST, j] = min(circuit[HIGHEST, j], max(t.current_share * p.discharge_a, level_a))
        circuit[LOWEST, j] = max(circuit[LOWEST, j], min(-t.current_share * p.charge_a, level_a))
        plan[_NATURAL, j] = circuit[VOLTS, j] / circuit[OHMS, j] / natural
        plan[_CURRENT, j] = min(max(level_a, circuit[LOWEST, j]), circuit[HIGHEST, j])
        lean = (cells[SOC, j] - mean_soc) / t.soc_band + t.hysteresis * np.sign(cells[CURRENT, j] - last_a)
        plan[_SIDE, j] = 1.0 if lean > 0 else -1.0

    # The intervals depend on how the means move, which depends on the currents: iterate until both agree.
    sign, price = 1.0 if demand_w >= 0 else -1.0, level_a
    fall, rise_k = _mean_changes(p, cells, plan)
    reachable_k = np.inf if t.circulation_a > 0 else -np.inf
    for _ in range(_MOST_ROUNDS):
        assumed_fall = fall
        target_k = min(_soc_intervals(p, t, cells, circuit, fall, plan), reachable_k)
        assumed_k = max(rise_k, target_k)
        _heat_intervals(p, t, cells, circuit, assumed_k, sign, plan)
        price = _meet(p, circuit, plan, demand_w, price, 0.0)
        fall, rise_k = _mean_changes(p, cells, plan)
        if rise_k < target_k:
            price = _meet(p, circuit, plan, demand_w, price, t.circulation_a)
            fall, rise_k = _mean_changes(p, cells, plan)
            if rise_k <= target_k:
                reachable_k = rise_k
            else:
                least_a, most_a = 0.0, t.circulation_a
                for _ in range(_CIRCULATION_BISECTIONS):
                    middle_a = (least_a + most_a) / 2
                    price = _meet(p, circuit, plan, demand_w, price, middle_a)
                    fall, rise_k = _mean_changes(p, cells, plan)
                    least_a, most_a = (middle_a, most_a) if rise_k < target_k else (least_a, middle_a)
        error = max(abs(rise_k - assumed_k) / t.temperature_band_k, abs(fall - assumed_fall) / t.soc_band)
        if error * t.horizon < _AGREEMENT:
            break
    return plan[_CURRENT]
