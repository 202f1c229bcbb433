"""From an action to what each cell is asked for: the OFFSET and GAIN rows of the circuit."""

import math

import numpy as np

from bess_gym.physics.compiler import inline
from bess_gym.physics.laws import SOC_FLOOR, weight
from bess_gym.physics.parameters import (
    ACTIVE,
    GAIN,
    OFFSET,
    RESISTANCE,
    SCRATCH,
    SOC,
    TEMPERATURE,
    VOLTS,
    Parameters,
)
from bess_gym.physics.scalars import larger, smaller

# A cell whose share underflows must still be able to take the load of saturated ones.
_LEAST_SHARE = 1e-100


@inline
def _weigh(ratios: np.ndarray, exponent: float, bases: np.ndarray) -> None:
    """Apply `weight` in place. For a whole exponent the loops are swapped, so that they vectorise."""
    if exponent != int(exponent) or exponent == 0:
        for j in range(len(ratios)):
            ratios[j] = weight(ratios[j], exponent)
        return
    for j in range(len(ratios)):
        bases[j] = ratios[j]
    for bit in range(math.frexp(exponent)[1] - 2, -1, -1):
        for j in range(len(ratios)):
            ratios[j] *= ratios[j] * (bases[j] if int(exponent) >> bit & 1 else 1.0)


@inline
def share_by_theta(
    p: Parameters, cells: np.ndarray, theta: np.ndarray, demand_w: float, circuit: np.ndarray
) -> None:
    """The paper's policy: blend shares by SoC, by temperature and by resistance."""
    n = cells.shape[1]
    fullest, emptiest, coolest = SOC_FLOOR, 1.0, np.inf
    for j in range(n):
        out_of_reach = (1 - cells[ACTIVE, j]) * 1e300  # So that a bypassed cell is never an extreme.
        fullest = larger(fullest, cells[SOC, j] - out_of_reach)
        emptiest = smaller(emptiest, cells[SOC, j] + out_of_reach)
        coolest = smaller(coolest, cells[TEMPERATURE, j] + out_of_reach)
    emptiest = max(emptiest, SOC_FLOOR)

    by_soc, by_temperature = circuit[GAIN], circuit[SCRATCH]
    for j in range(n):
        soc = max(cells[SOC, j], SOC_FLOOR)
        by_soc[j] = min(soc / fullest if demand_w >= 0 else emptiest / soc, 1.0)
        by_temperature[j] = min(coolest / cells[TEMPERATURE, j], 1.0)
    _weigh(by_soc, p.soc_exponent, circuit[OFFSET])
    _weigh(by_temperature, p.temperature_exponent, circuit[OFFSET])

    soc_sum = temperature_sum = conductance_sum = 0.0
    for j in range(n):
        soc_sum += cells[ACTIVE, j] * by_soc[j]
        temperature_sum += cells[ACTIVE, j] * by_temperature[j]
        conductance_sum += cells[ACTIVE, j] / cells[RESISTANCE, j]

    first, second = theta[0], theta[1]
    third = max(1.0 - first - second, 0.0) / conductance_sum
    first, second = first / soc_sum, second / temperature_sum
    for j in range(n):
        share = first * by_soc[j] + second * by_temperature[j] + third / cells[RESISTANCE, j]
        by_soc[j] = cells[ACTIVE, j] * max(share, _LEAST_SHARE) / circuit[VOLTS, j]
    for j in range(n):
        circuit[OFFSET, j] = 0.0


@inline
def share_per_cell(
    p: Parameters, cells: np.ndarray, fractions: np.ndarray, heeded: bool, circuit: np.ndarray
) -> None:
    """Each cell's own current as a fraction of its limit, if that is heeded, plus a shift common to all."""
    for j in range(cells.shape[1]):
        fraction = min(max(fractions[j], -1.0), 1.0) if heeded else 0.0
        circuit[OFFSET, j] = cells[ACTIVE, j] * fraction * (p.discharge_a if fraction > 0 else p.charge_a)
        circuit[GAIN, j] = cells[ACTIVE, j]
