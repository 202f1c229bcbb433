"""The voltage and temperature limits, turned into the most current that each cell may carry in a step."""

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_shared
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.dynamics import predict_step, terminal_volts
from bess_gym.physics.parameters import (
    AMBIENT,
    CELL_ROWS,
    COOLING,
    CURRENT,
    FLOW_ROWS,
    HEAT_CAPACITY,
    HIGHEST,
    LOWEST,
    MOST_CHARGE,
    MOST_DISCHARGE,
    TEMPERATURE,
    TIME_CONSTANT,
    Detail,
    PackConstants,
)

# The rows of the work array that follow the flows. A current between _SAFE and _UNSAFE reaches a limit.
ROOM, _SAFE, _UNSAFE, _SAFE_ROOM, _UNSAFE_ROOM, _LAST_SIDE, _SIGN, _DERATED = range(FLOW_ROWS, FLOW_ROWS + 8)
WORK_ROWS = _DERATED + 1
MOST_ROUNDS = 60
# A cell that passes a limit after so many tries rests, which ends the search.
_MOST_DERATINGS = 20
# In volts or kelvin. A limited cell stops between one and three of these short of its limit.
_CLEARANCE = 1e-5
# A branch's resistance falls as the cell warms, so that the same voltage gives more heat.
_MORE_HEAT_PER_K = 0.1


@jit_inline
def _residual_warming_k(d: Detail, cells: np.ndarray, after: np.ndarray, j: int) -> float:
    """A bound on how much the branches still warm a cell once its current stops."""
    heat_w = stored_j = 0.0
    for k in range(len(d.branches)):
        branch_w = after[CELL_ROWS + 2 * k, j] ** 2 / after[CELL_ROWS + 2 * k + 1, j]
        heat_w += branch_w
        stored_j += branch_w * d.branches[k, TIME_CONSTANT] / 2
    cooling_w = max(d.assured_cooling * cells[COOLING, j] * (after[TEMPERATURE, j] - cells[AMBIENT, j]), 0.0)
    if heat_w <= cooling_w:
        return 0.0
    warming_k = stored_j * (1 - cooling_w / heat_w) ** 2 / cells[HEAT_CAPACITY, j]
    return warming_k * (1 + _MORE_HEAT_PER_K * warming_k)


@jit_shared
def headroom(d: Detail, cells: np.ndarray, after: np.ndarray, room: np.ndarray) -> float:
    """Write how far each cell stays from the limits that its current nears, and return the least."""
    n, least = cells.shape[1], 1.0
    lowest_v, highest_v = max(d.voltage_min_v, -1e9), min(d.voltage_max_v, 1e9)
    for j in range(n):
        current = after[CURRENT, j]
        first_v, last_v = terminal_volts(cells, j, current), terminal_volts(after, j, current)
        discharging = smaller(first_v, last_v) - lowest_v
        room[j] = (discharging if current > 0 else highest_v - larger(first_v, last_v)) - _CLEARANCE
    for j in range(n):
        room_k = d.temperature_max_k - _CLEARANCE - after[TEMPERATURE, j]
        if room_k < 20:  # No cell's branches hold more.
            room[j] = min(room[j], room_k - _residual_warming_k(d, cells, after, j))
    for j in range(n):
        least = smaller(least, room[j] if after[CURRENT, j] else 1.0)
    return least


@jit_inline
def _narrow(work: np.ndarray, j: int, current_a: float) -> None:
    """Move one end of a cell's bracket to a current that was tried: the Illinois form of false position."""
    side = 1.0 if work[ROOM, j] >= 0 else -1.0
    end, room, other = (_SAFE, _SAFE_ROOM, _UNSAFE_ROOM) if side > 0 else (_UNSAFE, _UNSAFE_ROOM, _SAFE_ROOM)
    work[end, j], work[room, j] = current_a, work[ROOM, j] - _CLEARANCE
    if side == work[_LAST_SIDE, j]:
        work[other, j] /= 2
    work[_LAST_SIDE, j] = side
    if 0 <= work[ROOM, j] <= 2 * _CLEARANCE:
        work[_UNSAFE, j] = current_a


@jit_inline
def _find_safe(
    step_s: float,
    d: Detail,
    effects: tuple,
    ocv: np.ndarray,
    cells: np.ndarray,
    scratch: tuple,
    least_a: float,
) -> None:
    """Search from rest up to each cell's current in _UNSAFE, in the direction _SIGN, for the limit: _SAFE."""
    after, work = scratch
    n = cells.shape[1]
    for j in range(n):
        work[_SAFE, j] = work[_LAST_SIDE, j] = 0.0
    for attempt in range(MOST_ROUNDS):
        unsettled = False
        for j in range(n):
            safe, width, sign = work[_SAFE, j], work[_UNSAFE, j] - work[_SAFE, j], work[_SIGN, j]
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
        predict_step(d, ocv, step_s, cells, after, work, effects)
        headroom(d, cells, after, work[ROOM])
        for j in range(n):
            if work[_UNSAFE, j] - work[_SAFE, j] > least_a:
                _narrow(work, j, abs(after[CURRENT, j]))


@jit_inline
def derate(
    p: PackConstants,
    d: Detail,
    effects: tuple,
    ocv: np.ndarray,
    cells: np.ndarray,
    circuit: np.ndarray,
    scratch: tuple,
    earlier: int,
) -> None:
    """Lower MOST_DISCHARGE and MOST_CHARGE, after a prediction in which some cell's ROOM was negative.

    The first call finds where each cell reaches a limit, in both directions. A smaller current can still pass
    one, as when it leaves a cold cell colder. So after `earlier` calls, it searches below the currents that
    did.
    """
    after, work = scratch
    n, least_a = cells.shape[1], 1e-9 * min(p.discharge_a, p.charge_a)
    for direction in range(1 if earlier else 2):
        for j in range(n):
            current_a = after[CURRENT, j] if earlier else circuit[LOWEST if direction else HIGHEST, j]
            work[_SIGN, j] = -1.0 if (current_a < 0 if earlier else direction == 1) else 1.0
            work[_UNSAFE, j], work[_DERATED, j] = abs(current_a), not earlier or work[ROOM, j] < 0
        _find_safe(p.step_s, d, effects, ocv, cells, scratch, least_a)
        for j in range(n):
            if work[_DERATED, j]:
                may_run = work[_SAFE, j] > least_a and earlier < _MOST_DERATINGS
                cells[MOST_DISCHARGE if work[_SIGN, j] > 0 else MOST_CHARGE, j] = work[_SAFE, j] * may_run
