"""One exact step of a batch of packs, in float64."""

import math

import numpy as np

from bess_gym.physics.barrier import band_barrier, limit_barriers
from bess_gym.physics.compiler import inline, kernel
from bess_gym.physics.laws import delivered, onto_simplex, warming
from bess_gym.physics.parameters import (
    ACTIVE,
    AMBIENT,
    AMBIENT_RESISTANCE,
    CIRCUIT_ROWS,
    COOLING,
    CURRENT,
    KELVIN_PER_WATT,
    OHMS,
    POLARISATION,
    RESISTANCE,
    SCRATCH,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
    VOLTS,
    Parameters,
)
from bess_gym.physics.protection import asked_scale, fold_circuit, protect
from bess_gym.physics.sharing import share_by_theta, share_per_cell


@inline
def _polarise(p: Parameters, cells: np.ndarray, memory: float, heat_w: np.ndarray) -> tuple[float, float]:
    """Advance the RC branches exactly. Return the watts that they turn to heat, and that they store."""
    decay = math.exp(-p.step_s / p.branch_s)
    farads = p.branch_s / p.branch_ohm
    lost_w = stored_w = 0.0
    for j in range(cells.shape[1]):
        before, settled = cells[POLARISATION, j], p.branch_ohm * cells[CURRENT, j]
        after = settled + (before - settled) * decay
        taken_w = (settled + (before - settled) * memory) * cells[CURRENT, j]
        kept_w = farads / 2 * (after * after - before * before) / p.step_s
        cells[POLARISATION, j] = after
        heat_w[j] += taken_w - kept_w
        lost_w += taken_w - kept_w
        stored_w += kept_w
    return lost_w, stored_w


@inline
def _move(p: Parameters, cells: np.ndarray, circuit: np.ndarray, memory: float) -> tuple[float, float, float]:
    """Apply the currents for one step. Return the watts delivered, lost and stored."""
    n = cells.shape[1]
    heat_w = circuit[SCRATCH]
    delivered_w = loss_w = stored_w = 0.0
    for j in range(n):
        current = cells[CURRENT, j]
        heat_w[j] = cells[RESISTANCE, j] * current * current
        loss_w += heat_w[j] + p.converter_ohm * current * current
        delivered_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], current)
    if p.branch_ohm > 0:
        branch_loss_w, stored_w = _polarise(p, cells, memory, heat_w)
        loss_w += branch_loss_w
    for j in range(n):
        cells[SOC, j] -= cells[CURRENT, j] * cells[SOC_PER_AMP, j]
    for j in range(n):
        above_ambient_k = cells[TEMPERATURE, j] - cells[AMBIENT, j]
        gain_k = warming(heat_w[j], above_ambient_k, cells[COOLING, j], cells[KELVIN_PER_WATT, j])
        cells[TEMPERATURE, j] += gain_k
    return delivered_w, loss_w, stored_w


@kernel
def settle(p: Parameters, cells: np.ndarray, faults: np.ndarray, step: int) -> None:
    """Bring one pack up to date for `step`: strike the faults that are due, and refresh resistance.

    A row of `faults` is (step, row, cell, factor). Every fault scales one number of the pack.
    """
    for k in range(len(faults)):
        if faults[k, 0] == step:
            cells[int(faults[k, 1]), int(faults[k, 2])] *= faults[k, 3]
    for j in range(cells.shape[1]):
        cells[RESISTANCE, j] = cells[AMBIENT_RESISTANCE, j]
    if p.activation_k > 0:
        for j in range(cells.shape[1]):
            cells[RESISTANCE, j] *= math.exp(p.activation_k * (1 / cells[TEMPERATURE, j] - 1 / p.ambient_k))


@kernel
def step_packs(
    p: Parameters,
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

    Shapes: packs (B, CELL_ROWS, n), faults (B, F, 4), demand_w (1 or B, L), starts, steps and rewards
    (B,), actions (B, 2 or n), thetas (B, 2) for the θ applied, outputs (B, len(OUTPUTS)). Returns how
    many packs are now at the end of their episode, or -1, with nothing changed, if an action is not finite.
    """
    for value in actions.flat:
        if not math.isfinite(value):
            return -1
    circuit = np.zeros((CIRCUIT_ROWS, packs.shape[2]))
    memory = -math.expm1(-p.step_s / p.branch_s) * p.branch_s / p.step_s
    finished = 0
    for b in range(len(packs)):
        if steps[b] < episode_steps:
            cells, power_w = packs[b], demand_w[b % len(demand_w), starts[b] + steps[b]]
            fold_circuit(p, ocv, cells, memory, circuit)
            if not per_cell:
                thetas[b, 0], thetas[b, 1] = onto_simplex(actions[b, 0], actions[b, 1])
            scale = 0.0
            if cells[ACTIVE].any():
                if per_cell:
                    share_per_cell(p, cells, actions[b], circuit)
                else:
                    share_by_theta(p, cells, thetas[b], power_w, circuit)
                scale = asked_scale(circuit, power_w)
                unmet_w = protect(circuit, scale, power_w, cells[CURRENT])
            else:
                cells[CURRENT] = 0.0
                unmet_w = power_w
            delivered_w, loss_w, stored_w = _move(p, cells, circuit, memory)

            soc_band, soc_deviation = band_barrier(p, cells, SOC, p.soc_band)
            heat_band, deviation_k = band_barrier(p, cells, TEMPERATURE, p.temperature_band_k)
            current, soc_limit = limit_barriers(p, cells, circuit, scale)
            parts = (
                p.soc_weight * soc_band,
                p.temperature_weight * heat_band,
                p.current_weight * current,
                p.soc_limit_weight * soc_limit,
                p.unmet_weight * abs(unmet_w),
            )
            cost = parts[0] + parts[1] + parts[2] + parts[3] + parts[4]
            flows = (loss_w, cost, power_w, delivered_w, abs(unmet_w), stored_w, soc_deviation, deviation_k)
            for k, value in enumerate(flows + parts):
                outputs[b, k] = value
            rewards[b] = -(loss_w + cost)
            steps[b] += 1
            settle(p, cells, faults[b], steps[b])
        else:
            outputs[b] = 0.0
            rewards[b] = 0.0
        finished += steps[b] == episode_steps
    return finished
