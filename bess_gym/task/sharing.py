"""From an action to what each cell is asked for: the OFFSET and GAIN rows of the circuit."""

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_shared
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import Number
from bess_gym.physics.parameters import (
    ACTIVE,
    GAIN,
    OFFSET,
    RESISTANCE,
    SCRATCH,
    SOC,
    TEMPERATURE,
    VOLTS,
)
from bess_gym.task.parameters import Parameters

# Keeps q^-β finite for an empty cell.
SOC_FLOOR = 1e-9
# A cell whose share underflows must still be able to take the load of saturated ones.
_LEAST_SHARE = 1e-100


@jit_inline
def onto_simplex(first: float, second: float) -> tuple[float, float]:
    """Clip θ to [0, 1]², then take half of any excess of its sum off each part."""
    first = min(max(first, 0.0), 1.0)
    second = min(max(second, 0.0), 1.0)
    half_excess = max(first + second - 1.0, 0.0) / 2
    return first - half_excess, second - half_excess


@jit_inline
def weight(ratio: Number, exponent: float) -> Number:
    """ratio^exponent. Callers divide by the extreme cell, so that ratio ≤ 1 and nothing overflows."""
    whole = int(exponent)
    if whole != exponent or whole == 0:
        return ratio**exponent
    while not whole & 1:
        ratio = ratio * ratio
        whole >>= 1
    result = ratio
    while whole > 1:
        ratio = ratio * ratio
        whole >>= 1
        if whole & 1:
            result = result * ratio
    return result


@jit_shared
def _weigh(ratios: np.ndarray, active: np.ndarray, exponent: float) -> float:
    """Apply `weight` in place, and return the sum over the cells in service."""
    whole, total = int(exponent), 0.0
    if whole != exponent or whole >= 32:
        for j in range(len(ratios)):
            ratios[j] = weight(ratios[j], exponent)
            total += active[j] * ratios[j]
        return total
    for j in range(len(ratios)):  # A fixed number of squarings, so that the loop vectorises.
        square, result = ratios[j], 1.0
        for bit in (1, 2, 4, 8, 16):
            result *= square if whole & bit else 1.0
            square *= square
        ratios[j] = result
        total += active[j] * result
    return total


@jit_inline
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

    by_soc, by_temperature, conductances = circuit[GAIN], circuit[SCRATCH], circuit[OFFSET]
    if demand_w >= 0:
        per_fullest = 1 / fullest
        for j in range(n):
            by_soc[j] = smaller(larger(cells[SOC, j], SOC_FLOOR) * per_fullest, 1.0)
    else:
        for j in range(n):
            by_soc[j] = smaller(emptiest / larger(cells[SOC, j], SOC_FLOOR), 1.0)
    conductance_sum = 0.0
    for j in range(n):
        per_both = 1 / (cells[TEMPERATURE, j] * cells[RESISTANCE, j])  # One division serves for two.
        by_temperature[j] = smaller(coolest * cells[RESISTANCE, j] * per_both, 1.0)
        conductances[j] = cells[TEMPERATURE, j] * per_both
        conductance_sum += cells[ACTIVE, j] * conductances[j]

    first = theta[0] / _weigh(by_soc, cells[ACTIVE], p.soc_exponent)
    second = theta[1] / _weigh(by_temperature, cells[ACTIVE], p.temperature_exponent)
    third = max(1.0 - theta[0] - theta[1], 0.0) / conductance_sum
    for j in range(n):
        share = first * by_soc[j] + second * by_temperature[j] + third * conductances[j]
        by_soc[j] = cells[ACTIVE, j] * larger(share, _LEAST_SHARE) / circuit[VOLTS, j]
    for j in range(n):
        circuit[OFFSET, j] = 0.0


@jit_inline
def share_per_cell(
    p: Parameters, cells: np.ndarray, action: np.ndarray, per_cell: bool, circuit: np.ndarray
) -> None:
    """Each cell's own current, if the action is per cell, plus a current that is common to all."""
    for j in range(cells.shape[1]):
        fraction = min(max(action[j], -1.0), 1.0) if per_cell else 0.0
        full_a = p.action_discharge_a if fraction > 0 else p.action_charge_a
        circuit[OFFSET, j] = cells[ACTIVE, j] * fraction * full_a
        circuit[GAIN, j] = cells[ACTIVE, j]
