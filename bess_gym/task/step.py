"""One exact step of a batch of packs, in float64.

The plain step is the paper's model. Numba compiles the detailed one only for a scenario that needs it.
"""

import math

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow
from bess_gym.physics.detailed import WORK_ROWS, finish_step, open_step
from bess_gym.physics.dynamics import refresh
from bess_gym.physics.equations import delivered, onto_simplex, step_warming, warming
from bess_gym.physics.parameters import (
    ACTIVE,
    AMBIENT,
    CIRCUIT_ROWS,
    COOLING,
    CURRENT,
    HEAT_CAPACITY,
    KELVIN_PER_WATT,
    NOMINAL_RESISTANCE,
    OHMS,
    OUTPUTS,
    RESISTANCE,
    SCRATCH,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
    VOLTS,
    Detail,
    Parameters,
)
from bess_gym.physics.protection import asked_scale, build_circuit, protect
from bess_gym.task.barrier import band_barrier, current_barrier, soc_limit_barrier
from bess_gym.task.sharing import share_by_theta, share_per_cell


@jit_inline
def _move(p: Parameters, cells: np.ndarray) -> float:
    """Apply the currents for a plain step, and return the watts lost."""
    n, loss_w = cells.shape[1], 0.0
    for j in range(n):
        loss_w += (cells[RESISTANCE, j] + p.converter_ohm) * cells[CURRENT, j] ** 2
    for j in range(n):
        cells[SOC, j] -= cells[CURRENT, j] * cells[SOC_PER_AMP, j]
    for j in range(n):
        heat_w = cells[RESISTANCE, j] * cells[CURRENT, j] ** 2
        above_ambient_k = cells[TEMPERATURE, j] - cells[AMBIENT, j]
        cells[TEMPERATURE, j] += warming(
            heat_w, above_ambient_k, cells[COOLING, j], cells[KELVIN_PER_WATT, j]
        )
    return loss_w


@jit_inline
def _any(values: np.ndarray) -> bool:
    for j in range(len(values)):  # noqa: SIM110, as Numba compiles no generator
        if values[j]:
            return True
    return False


@jit_inline
def _settle(
    step_s: float, detail: tuple | None, ocv: np.ndarray, cells: np.ndarray, faults: np.ndarray, step: int
) -> None:
    """Bring one pack up to date for `step`: strike the faults that are due, and refresh what they change.

    A row of `faults` is (step, row, cell, factor). Every fault scales one number of the pack.
    """
    changed = step == 0
    for k in range(len(faults)):
        if faults[k, 0] == step:
            cells[int(faults[k, 1]), int(faults[k, 2])] *= faults[k, 3]
            changed = True
    if changed:
        for j in range(cells.shape[1]):
            cells[RESISTANCE, j] = cells[NOMINAL_RESISTANCE, j]
        if detail is not None:
            refresh(Detail(*detail), ocv, cells, cells)
            for j in range(cells.shape[1]):
                cells[KELVIN_PER_WATT, j] = step_warming(step_s, cells[HEAT_CAPACITY, j], cells[COOLING, j])


@kernel
def start_pack(
    step_s: float, detail: tuple | None, ocv: np.ndarray, cells: np.ndarray, faults: np.ndarray
) -> None:
    _settle(step_s, detail, ocv, cells, faults, np.int64(0))


@kernel
def step_packs(
    parameters: tuple,
    detail: tuple | None,
    ocv: np.ndarray,
    packs: np.ndarray,
    faults: np.ndarray,
    demand_w: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    episode_steps: int,
    actions: np.ndarray,
    per_cell: bool,
    thetas: np.ndarray,
    outputs: np.ndarray,
    rewards: np.ndarray,
) -> int:
    """Step every pack whose episode is not over, in place.

    `parameters` and `detail` come as plain tuples, which Numba receives sooner than named ones.
    Shapes: packs (B, rows, n), faults (B, F, 4), demand_w (1 or B, L), starts, steps and rewards (B,),
    actions (B, 2 or n), thetas (B, 2) for the θ applied, outputs (B, len(OUTPUTS) or more). Returns how
    many packs are now at the end of their episode, or -1, with nothing changed, if an action is not finite.
    """
    finite = True
    for b in range(len(actions)):
        for k in range(actions.shape[1]):
            finite &= math.isfinite(actions[b, k])
    if not finite:
        return -1
    p, n = Parameters(*parameters), packs.shape[2]
    spare_rows = 0 if detail is None else packs.shape[1] + WORK_ROWS
    memory = np.empty((CIRCUIT_ROWS + spare_rows, n))
    circuit, curve = borrow(memory)[:CIRCUIT_ROWS], borrow(ocv)
    if detail is not None:
        d = Detail(borrow(detail[0]), borrow(detail[1]), borrow(detail[2]), *detail[3:])
        scratch = (borrow(memory)[CIRCUIT_ROWS:-WORK_ROWS], borrow(memory)[-WORK_ROWS:])
    finished = 0
    for b in range(len(packs)):
        if steps[b] < episode_steps:
            # If LLVM can follow the index, it tests all packs at once for overlap and stops vectorising.
            cells = borrow(packs)[b if steps[b] >= 0 else 0]
            power_w = demand_w[b % len(demand_w), starts[b] + steps[b]]
            if detail is None:
                build_circuit(p, curve, cells, circuit)
            else:
                open_step(p, d, cells, circuit)
            if not per_cell:
                thetas[b, 0], thetas[b, 1] = onto_simplex(actions[b, 0], actions[b, 1])
            if per_cell or p.series or not _any(cells[ACTIVE]):
                share_per_cell(p, cells, actions[b], per_cell and not p.series, circuit)
            else:
                share_by_theta(p, cells, thetas[b], power_w, circuit)
            if detail is None:
                scale = asked_scale(circuit, power_w)
                unmet_w = protect(circuit, scale, power_w, cells[CURRENT])
                loss_w, stored_w = _move(p, cells), 0.0
            else:
                scale, unmet_w, loss_w, stored_w = finish_step(p, d, curve, cells, circuit, power_w, scratch)
            delivered_w = 0.0
            for j in range(n):
                delivered_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], cells[CURRENT, j])

            z = circuit[SCRATCH]
            soc_band, soc_deviation, soc = band_barrier(p, cells[ACTIVE], cells[SOC], p.soc_band, z)
            heat_band, deviation_k, _ = band_barrier(
                p, cells[ACTIVE], cells[TEMPERATURE], p.temperature_band_k, z
            )
            parts = (
                p.soc_weight * soc_band,
                p.temperature_weight * heat_band,
                p.current_weight * current_barrier(p, cells, circuit, scale),
                p.soc_limit_weight * soc_limit_barrier(p, cells, soc, soc_deviation, z),
                p.unmet_weight * abs(unmet_w),
            )
            cost = parts[0] + parts[1] + parts[2] + parts[3] + parts[4]
            flows = (loss_w, cost, power_w, delivered_w, abs(unmet_w), stored_w, soc_deviation, deviation_k)
            values = flows + parts
            for k in range(len(values)):
                outputs[b, k] = values[k]
            rewards[b] = -(loss_w + cost)
            steps[b] += 1
            _settle(p.step_s, detail, curve, cells, faults[b], steps[b])
        else:
            for k in range(outputs.shape[1]):
                outputs[b, k] = 0.0
            rewards[b] = 0.0
            if outputs.shape[1] > len(OUTPUTS):
                outputs[b, len(OUTPUTS) + 1] = -1.0
        finished += steps[b] == episode_steps
    memory[0, 0] = 0.0  # It was borrowed, and must live until here.
    return finished
