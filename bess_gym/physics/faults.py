"""Faults, and the rows of a pack array that follow from the others."""

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.physics.dynamics import refresh
from bess_gym.physics.equations import step_warming
from bess_gym.physics.parameters import (
    COOLING,
    HEAT_CAPACITY,
    KELVIN_PER_WATT,
    NOMINAL_RESISTANCE,
    OPEN_CIRCUIT,
    RESISTANCE,
    TERMINAL,
    Detail,
)


@jit_inline
def apply_faults(
    step_s: float, detail: tuple | None, ocv: np.ndarray, cells: np.ndarray, faults: np.ndarray, step: int
) -> None:
    """Bring one pack up to date for `step`: apply the faults that are due, and refresh what they change.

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
    """Bring a new pack's derived rows up to date. `detail` is a plain tuple, which Numba receives sooner."""
    apply_faults(step_s, detail, ocv, cells, faults, np.int64(0))
    for j in range(cells.shape[1]):
        cells[TERMINAL, j] = cells[OPEN_CIRCUIT, j]
