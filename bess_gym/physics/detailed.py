"""The detailed step: currents that meet the demand, and keep the voltage and temperature limits."""

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger
from bess_gym.physics.derating import MOST_ROUNDS, ROOM, derate, headroom
from bess_gym.physics.dynamics import commit, predict_step, step_ohms
from bess_gym.physics.hooks import conversion_loss, end_step, lower_source
from bess_gym.physics.parameters import (
    CELL_ROWS,
    CURRENT,
    DROP,
    HEAT,
    MEMORY,
    MOST_CHARGE,
    MOST_DISCHARGE,
    OHMS,
    OPEN_CIRCUIT,
    STORED,
    VOLTS,
    Detail,
    PackConstants,
)
from bess_gym.physics.protection import asked_scale, bound_currents, delivered_by_all, protect

_AGREEMENT_V = 1e-8


@jit_inline
def open_detailed_step(
    p: PackConstants, d: Detail, effects: tuple, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray
) -> None:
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
    lower_source(effects, p.step_s, ocv, cells, circuit)
    for j in range(n):
        cells[MOST_DISCHARGE, j], cells[MOST_CHARGE, j] = p.discharge_a, p.charge_a


@jit_inline
def _circuit_error_v(p: PackConstants, circuit: np.ndarray, current_a: np.ndarray, ohms: np.ndarray) -> float:
    """Turn the predicted DROP in `ohms` into the circuit's, and return how far the circuit is from that."""
    error_v = 0.0
    for j in range(len(ohms)):
        ohms[j] = max(ohms[j] + p.converter_ohm, circuit[OHMS, j] / 4)
        error_v = max(error_v, abs((ohms[j] - circuit[OHMS, j]) * current_a[j]))
    return error_v


@jit_inline
def finish_detailed_step(
    p: PackConstants,
    d: Detail,
    effects: tuple,
    ocv: np.ndarray,
    cells: np.ndarray,
    circuit: np.ndarray,
    demand_w: float,
    scratch: tuple,
) -> tuple[float, float, float, float, float]:
    """Find and apply the currents. Return the asked s, and the watts delivered, unmet, lost and stored."""
    after, work = scratch
    n, current_a = cells.shape[1], after[CURRENT]
    rounds, deratings, scale, unmet_w, converted_w = 0, 0, 0.0, 0.0, 0.0
    is_limited = min(-d.voltage_min_v, d.voltage_max_v, d.temperature_max_k) < np.inf
    while True:
        bound_currents(p, cells, circuit, effects)
        asked = asked_scale(circuit, demand_w + converted_w)
        scale, unmet_w = protect(p, effects, cells, circuit, asked, demand_w, current_a)
        converted_w = conversion_loss(effects, p, cells, circuit, scale, current_a)
        predict_step(d, ocv, p.step_s, cells, after, work, effects)
        rounds += 1
        # Beyond the first second, the circuit depends on the currents: go on until they agree.
        if (
            p.lag
            and rounds < MOST_ROUNDS
            and _circuit_error_v(p, circuit, current_a, work[DROP]) > _AGREEMENT_V
        ):
            for j in range(n):
                circuit[OHMS, j] = work[DROP, j]
        elif is_limited and headroom(d, cells, after, work[ROOM]) < 0:
            derate(p, d, effects, ocv, cells, circuit, scratch, deratings)
            rounds, deratings = 0, deratings + 1
        else:
            break
    if converted_w:
        asked = asked_scale(circuit, demand_w + converted_w)
    commit(d, effects, after, cells)
    loss_w, stored_w = converted_w + end_step(effects, p, ocv, cells), 0.0
    for j in range(n):
        loss_w += work[HEAT, j] + p.converter_ohm * current_a[j] ** 2
        stored_w += work[STORED, j]
    return asked, delivered_by_all(circuit, current_a) - converted_w, unmet_w, loss_w, stored_w
