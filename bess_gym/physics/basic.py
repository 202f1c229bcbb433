"""The basic step, which is the paper's model: resistive cells, at most 1 s, and no effects."""

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.physics.dynamics import advance_column
from bess_gym.physics.equations import open_circuits
from bess_gym.physics.parameters import CURRENT, OHMS, RESISTANCE, SOC, TEMPERATURE, VOLTS, PackConstants
from bess_gym.physics.protection import asked_scale, bound_currents, delivered_by_all, protect


@jit_inline
def open_basic_step(p: PackConstants, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray) -> None:
    """Fill in each cell's open-circuit voltage and series resistance."""
    open_circuits(ocv, cells[SOC], circuit[VOLTS])
    for j in range(cells.shape[1]):
        circuit[OHMS, j] = cells[RESISTANCE, j] + p.converter_ohm


@jit_inline
def finish_basic_step(
    p: PackConstants, cells: np.ndarray, circuit: np.ndarray, demand_w: float
) -> tuple[float, float, float, float, float]:
    """Find the currents and apply them. It returns what `finish_detailed_step` does."""
    n, current_a, loss_w = cells.shape[1], cells[CURRENT], 0.0
    bound_currents(p, cells, circuit, ())
    asked = asked_scale(circuit, demand_w)
    unmet_w = protect(p, (), cells, circuit, asked, demand_w, current_a)[1]
    for j in range(n):
        loss_w += circuit[OHMS, j] * current_a[j] ** 2
    for j in range(n):
        heat_w = cells[RESISTANCE, j] * current_a[j] ** 2
        cells[SOC, j], cells[TEMPERATURE, j] = advance_column(cells, j, current_a[j], heat_w)
    return asked, delivered_by_all(circuit, current_a), unmet_w, loss_w, 0.0
