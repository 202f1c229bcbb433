"""The currents of a detailed step: they meet the demand, and keep the voltage and temperature limits."""

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_shared
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.dynamics import DROP, FLOW_ROWS, HEAT, STORED, commit, predict_step, step_ohms
from bess_gym.physics.parameters import (
    AMBIENT,
    CELL_ROWS,
    COOLING,
    CURRENT,
    HEAT_CAPACITY,
    HIGHEST,
    LOWEST,
    MEMORY,
    MOST_CHARGE,
    MOST_DISCHARGE,
    OHMS,
    OPEN_CIRCUIT,
    POLARISATION,
    RESISTANCE,
    TEMPERATURE,
    TIME_CONSTANT,
    VOLTS,
    Detail,
    Parameters,
)
from bess_gym.physics.protection import asked_scale, bound_currents, protect

# The rows of the work array that follow the flows. A current between _SAFE and _UNSAFE reaches a limit.
_ROOM, _SAFE, _UNSAFE, _SAFE_ROOM, _UNSAFE_ROOM, _LAST_SIDE, WORK_ROWS = range(FLOW_ROWS, FLOW_ROWS + 7)
_AGREEMENT_V = 1e-8
_MOST_ROUNDS = 60
# In volts or kelvin. A limited cell stops between one and three of these short of its limit.
_CLEARANCE = 1e-5


@jit_inline
def open_step(p: Parameters, d: Detail, cells: np.ndarray, circuit: np.ndarray) -> None:
    """The circuit as it is at the start of the step, with only the current limits in force."""
    n = cells.shape[1]
    step_ohms(d, cells, circuit[OHMS])
    for j in range(n):
        circuit[OHMS, j] += p.converter_ohm
        circuit[VOLTS, j] = cells[OPEN_CIRCUIT, j]
    for k in range(len(d.branches)):
        memory = d.branches[k, MEMORY]
        for j in range(n):
            circuit[VOLTS, j] = larger(circuit[VOLTS, j] - memory * cells[CELL_ROWS + 2 * k, j], 1e-6)
    for j in range(n):
        cells[MOST_DISCHARGE, j], cells[MOST_CHARGE, j] = p.discharge_a, p.charge_a


@jit_inline
def _afterglow_k(d: Detail, cells: np.ndarray, after: np.ndarray, j: int) -> float:
    """A bound on how much the branches still warm a cell once its current stops."""
    heat_w = stored_j = 0.0
    for k in range(len(d.branches)):
        branch_w = after[CELL_ROWS + 2 * k, j] ** 2 / after[CELL_ROWS + 2 * k + 1, j]
        heat_w += branch_w
        stored_j += branch_w * d.branches[k, TIME_CONSTANT] / 2
    cooling_w = max(cells[COOLING, j] * (after[TEMPERATURE, j] - cells[AMBIENT, j]), 0.0)
    return stored_j * (1 - cooling_w / heat_w) ** 2 / cells[HEAT_CAPACITY, j] if heat_w > cooling_w else 0.0


@jit_shared
def _room(d: Detail, cells: np.ndarray, after: np.ndarray, room: np.ndarray) -> float:
    """Write how far each cell stays from the limits that its current nears, and return the least."""
    n, least = cells.shape[1], 1.0
    lowest_v, highest_v = max(d.voltage_min_v, -1e9), min(d.voltage_max_v, 1e9)
    for j in range(n):
        current = after[CURRENT, j]
        first_v = cells[OPEN_CIRCUIT, j] - cells[POLARISATION, j] - cells[RESISTANCE, j] * current
        last_v = after[OPEN_CIRCUIT, j] - after[POLARISATION, j] - after[RESISTANCE, j] * current
        discharging = smaller(first_v, last_v) - lowest_v
        room[j] = (discharging if current > 0 else highest_v - larger(first_v, last_v)) - _CLEARANCE
    for j in range(n):
        room_k = d.temperature_max_k - _CLEARANCE - after[TEMPERATURE, j]
        if room_k < 20:  # No cell's branches hold more.
            room[j] = min(room[j], room_k - _afterglow_k(d, cells, after, j))
    for j in range(n):
        least = smaller(least, room[j] if after[CURRENT, j] else 1.0)
    return least


@jit_inline
def _narrow(work: np.ndarray, j: int, current_a: float) -> None:
    """Move one end of a cell's bracket to a current that was tried: the Illinois form of false position."""
    side = 1.0 if work[_ROOM, j] >= 0 else -1.0
    end, room, other = (_SAFE, _SAFE_ROOM, _UNSAFE_ROOM) if side > 0 else (_UNSAFE, _UNSAFE_ROOM, _SAFE_ROOM)
    work[end, j], work[room, j] = current_a, work[_ROOM, j] - _CLEARANCE
    if side == work[_LAST_SIDE, j]:
        work[other, j] /= 2
    work[_LAST_SIDE, j] = side
    if 0 <= work[_ROOM, j] <= 2 * _CLEARANCE:
        work[_UNSAFE, j] = current_a


@jit_inline
def _derate(
    p: Parameters, d: Detail, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray, scratch: tuple
) -> None:
    """Lower MOST_DISCHARGE and MOST_CHARGE to the currents at which each cell just reaches a limit."""
    after, work = scratch
    n, least_a = cells.shape[1], 1e-9 * min(p.discharge_a, p.charge_a)
    for row, bound, sign in ((MOST_DISCHARGE, HIGHEST, 1.0), (MOST_CHARGE, LOWEST, -1.0)):
        for j in range(n):
            work[_SAFE, j], work[_UNSAFE, j], work[_LAST_SIDE, j] = 0.0, sign * circuit[bound, j], 0.0
        for attempt in range(_MOST_ROUNDS):
            unsettled = False
            for j in range(n):
                safe, width = work[_SAFE, j], work[_UNSAFE, j] - work[_SAFE, j]
                unsettled |= width > least_a
                if attempt == 0 or width <= least_a:
                    after[CURRENT, j] = sign * (safe + width)
                elif attempt == 1:
                    after[CURRENT, j] = sign * least_a / 2
                else:
                    share = work[_SAFE_ROOM, j] / (work[_SAFE_ROOM, j] - work[_UNSAFE_ROOM, j])
                    after[CURRENT, j] = sign * (safe + width * share)
            if not unsettled:
                break
            predict_step(d, ocv, p.step_s, cells, after, work)
            _room(d, cells, after, work[_ROOM])
            for j in range(n):
                if work[_UNSAFE, j] - work[_SAFE, j] > least_a:
                    _narrow(work, j, abs(after[CURRENT, j]))
        for j in range(n):
            cells[row, j] = work[_SAFE, j] if work[_SAFE, j] > least_a else 0.0


@jit_inline
def finish_step(
    p: Parameters,
    d: Detail,
    ocv: np.ndarray,
    cells: np.ndarray,
    circuit: np.ndarray,
    demand_w: float,
    scratch: tuple,
) -> tuple[float, float, float, float]:
    """Find the currents and apply them. Return the asked scale, and the watts unmet, lost and stored."""
    after, work = scratch
    n, rounds, scale, unmet_w = cells.shape[1], 0, 0.0, 0.0
    unchecked = min(-d.voltage_min_v, d.voltage_max_v, d.temperature_max_k) < np.inf
    while True:
        bound_currents(p, cells, circuit)
        scale = asked_scale(circuit, demand_w)
        unmet_w = protect(circuit, scale, demand_w, after[CURRENT])
        predict_step(d, ocv, p.step_s, cells, after, work)
        rounds += 1
        error_v = 0.0
        if p.lag and rounds < _MOST_ROUNDS:  # The circuit depends on the currents: go on until they agree.
            for j in range(n):
                ohms = max(work[DROP, j] + p.converter_ohm, circuit[OHMS, j] / 4)
                error_v = max(error_v, abs((ohms - circuit[OHMS, j]) * after[CURRENT, j]))
                work[DROP, j] = ohms
        if error_v > _AGREEMENT_V:
            for j in range(n):
                circuit[OHMS, j] = work[DROP, j]
        elif unchecked and _room(d, cells, after, work[_ROOM]) < 0:
            _derate(p, d, ocv, cells, circuit, scratch)
            unchecked, rounds = False, 0
        else:
            break
    commit(after, cells)
    loss_w = stored_w = 0.0
    for j in range(n):
        loss_w += work[HEAT, j] + p.converter_ohm * cells[CURRENT, j] ** 2
        stored_w += work[STORED, j]
    return scale, unmet_w, loss_w, stored_w
