"""One step of a batch of packs: the action's sharing, the physics and the reward, in one kernel."""

import math

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow
from bess_gym.physics.basic import finish_basic_step, open_basic_step
from bess_gym.physics.derating import WORK_ROWS
from bess_gym.physics.detailed import finish_detailed_step, open_detailed_step
from bess_gym.physics.effects import Effects
from bess_gym.physics.faults import apply_faults
from bess_gym.physics.parameters import ACTIVE, CIRCUIT_ROWS, Detail
from bess_gym.task.barrier import barrier
from bess_gym.task.parameters import Parameters
from bess_gym.task.sharing import onto_simplex, share_by_theta, share_per_cell


@jit_inline
def _any(values: np.ndarray) -> bool:
    for j in range(len(values)):  # noqa: SIM110, as Numba compiles no generator
        if values[j]:
            return True
    return False


@jit_inline
def _all_finite(actions: np.ndarray) -> bool:
    finite = True
    for b in range(len(actions)):
        for k in range(actions.shape[1]):
            finite &= math.isfinite(actions[b, k])
    return finite


@kernel
def step_packs(
    p: Parameters,
    detail: Detail | None,
    effects: Effects,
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
    stepped: np.ndarray,
    outputs: np.ndarray,
    rewards: np.ndarray,
) -> int:
    """Step every pack whose episode is not over, in place. Without `detail`, only the basic step is compiled.

    Shapes: packs (B, rows, n), faults (B, F, 4), demand_w (1 or B, L), actions (B, 2 or n), thetas (B, 2) for
    the θ applied, outputs (B, len(OUTPUTS) or more), and (B,) for the other arrays. Returns how many packs
    are now at the end of their episode, or -1, with nothing changed, if an action is not finite.
    """
    if not _all_finite(actions):
        return -1
    spare_rows = 0 if detail is None else packs.shape[1] + WORK_ROWS
    memory = np.empty((CIRCUIT_ROWS + spare_rows, packs.shape[2]))
    circuit, curve = borrow(memory)[:CIRCUIT_ROWS], borrow(ocv)
    if detail is not None:
        d = Detail(borrow(detail[0]), borrow(detail[1]), borrow(detail[2]), *detail[3:])
        scratch = (borrow(memory)[CIRCUIT_ROWS:-WORK_ROWS], borrow(memory)[-WORK_ROWS:])
    finished = 0
    for b in range(len(packs)):
        stepped[b] = steps[b] < episode_steps
        if stepped[b]:
            # If LLVM can follow the index, it tests all packs at once for overlap and stops vectorising.
            cells = borrow(packs)[b if steps[b] >= 0 else 0]
            power_w = demand_w[b % len(demand_w), starts[b] + steps[b]]
            if detail is None:
                open_basic_step(p, curve, cells, circuit)
            else:
                open_detailed_step(p, d, effects, curve, cells, circuit)
            if not per_cell:
                thetas[b, 0], thetas[b, 1] = onto_simplex(actions[b, 0], actions[b, 1])
            if per_cell or p.series or not _any(cells[ACTIVE]):
                share_per_cell(p, cells, actions[b], per_cell, circuit)
            else:
                share_by_theta(p, cells, thetas[b], power_w, circuit)
            if detail is None:
                outcome = finish_basic_step(p, cells, circuit, power_w)
            else:
                outcome = finish_detailed_step(p, d, effects, curve, cells, circuit, power_w, scratch)
            scale, delivered_w, unmet_w, loss_w, stored_w = outcome
            deviations, parts = barrier(p, cells, circuit, scale, unmet_w)
            cost = parts[0] + parts[1] + parts[2] + parts[3] + parts[4]
            values = (loss_w, cost, power_w, delivered_w, abs(unmet_w), stored_w, *deviations, *parts)
            for k in range(len(values)):
                outputs[b, k] = values[k]
            rewards[b] = -(loss_w + cost)
            steps[b] += 1
            apply_faults(p.step_s, detail, curve, cells, faults[b], steps[b])
        else:
            for k in range(outputs.shape[1]):
                outputs[b, k] = 0.0
            rewards[b] = 0.0
        finished += steps[b] == episode_steps
    memory[0, 0] = 0.0  # It was borrowed, and must live until here.
    return finished
