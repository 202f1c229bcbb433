"""A cell type in the form that the kernels take."""

import math

import numpy as np

from bess_gym.cells.ocv import Ocv
from bess_gym.cells.parameters import GAS_CONSTANT, GRID, CellParameters
from bess_gym.physics.effects.diffusion import LOWEST_SOC, SOC_RANGE, Diffusion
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


def type_effects(cell: CellParameters | None, ocv: Ocv, row: int = 0) -> tuple[Diffusion, ...]:
    """A cell type's diffusion, if it has any, on the curve `ocv` of a scenario or a module."""
    if cell is None or (given := cell.diffusion) is None:
        return ()
    soc, volts = ocv.table()[:2]
    soc = np.append(-given.reserve_soc, soc)
    volts = np.append(volts[0] * (1 - given.reserve_drop_v / cell.ocv.volts[0]), volts)
    curve = Ocv(soc=tuple((soc - LOWEST_SOC) / SOC_RANGE), volts=tuple(volts)).table()
    arrhenius = (given.activation_energy_j_per_mol / GAS_CONSTANT, cell.reference_k)
    return (Diffusion(row, curve, given.lead_s, given.time_constant_s, given.spread, *arrhenius),)
