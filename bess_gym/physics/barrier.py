"""The barrier B of one pack, in its parts. Bypassed cells count for nothing."""

import numpy as np

from bess_gym.physics.compiler import inline
from bess_gym.physics.laws import softplus
from bess_gym.physics.parameters import ACTIVE, GAIN, OFFSET, SOC, Parameters
from bess_gym.physics.scalars import larger

# Below minus this, softplus is under 1e-13. A sum is skipped when all of its terms are.
_FAR = 30.0


@inline
def band_barrier(p: Parameters, active: np.ndarray, values: np.ndarray, band: float) -> tuple[float, float]:
    """Σψ(|x − x̄|/band − 1) over the cells in service, and the largest |x − x̄|."""
    n = len(values)
    total = count = largest = barrier = 0.0
    for j in range(n):
        total += active[j] * values[j]
        count += active[j]
    mean, steepness = total / max(count, 1.0), p.sharpness / band
    for j in range(n):
        largest = larger(largest, active[j] * abs(values[j] - mean))
    if largest * steepness - p.sharpness > -_FAR:
        for j in range(n):
            barrier += active[j] * softplus(abs(values[j] - mean) * steepness - p.sharpness)
    return barrier / p.sharpness, largest


@inline
def _overloads(p: Parameters, cells: np.ndarray, circuit: np.ndarray, scale: float, j: int) -> tuple:
    """Cell j's softplus arguments: for its asked current, for the SoC floor and for the SoC ceiling."""
    asked, per_soc = circuit[OFFSET, j] + scale * circuit[GAIN, j], p.sharpness / p.soc_band
    current = larger(asked * (p.sharpness / p.discharge_a), asked * (-p.sharpness / p.charge_a)) - p.sharpness
    return current, (p.soc_min - cells[SOC, j]) * per_soc, (cells[SOC, j] - p.soc_max) * per_soc


@inline
def limit_barriers(
    p: Parameters, cells: np.ndarray, circuit: np.ndarray, scale: float
) -> tuple[float, float]:
    """Σψ of the asked currents against their limit, and Σψ of SoC against both of its limits."""
    nearest = -_FAR
    current_sum = soc_sum = 0.0
    for j in range(cells.shape[1]):
        current, empty, full = _overloads(p, cells, circuit, scale, j)
        nearest = larger(nearest, larger(current, larger(empty, full)))
    if nearest > -_FAR:
        for j in range(cells.shape[1]):
            current, empty, full = _overloads(p, cells, circuit, scale, j)
            current_sum += cells[ACTIVE, j] * softplus(current)
            soc_sum += cells[ACTIVE, j] * (softplus(empty) + softplus(full))
    return current_sum / p.sharpness, soc_sum / p.sharpness
