"""A cell type in the form that the kernels take."""

import math

import numpy as np

from bess_gym.cells.parameters import GAS_CONSTANT, GRID, CellParameters
from bess_gym.physics.parameters import Detail


def type_detail(cell: CellParameters) -> Detail:
    """A cell type's resistances as multiples of its nominal one. The branches are not yet timed."""
    shapes = cell.resistances_ohm(GRID, cell.reference_k) / cell.resistances_ohm(0.5, cell.reference_k)[0]
    activation_k = np.array([part.activation_energy_j_per_mol / GAS_CONSTANT for part in cell.parts])
    branches = np.array([[branch.time_constant_s, 0, 0] for branch in cell.branches], float).reshape(-1, 3)
    no_limits = (-math.inf, math.inf, math.inf)
    return Detail(
        shapes, activation_k, branches, len(shapes), cell.reference_k, cell.deepening_per_k, *no_limits
    )
