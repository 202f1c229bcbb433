"""The barrier B of one pack, in its parts. Bypassed cells count for nothing."""

import numpy as np

from bess_gym.physics.compiler import inline
from bess_gym.physics.laws import softplus
from bess_gym.physics.parameters import ACTIVE, GAIN, OFFSET, SOC, Parameters

# Beyond this, softplus(z) is max(z, 0) to within 1e-13, and costs no exponential.
_FAR = 30.0


@inline
def _ramp(z: float) -> float:
    return max(z, 0.0) if abs(z) > _FAR else softplus(z)


@inline
def band_barrier(p: Parameters, cells: np.ndarray, row: int, band: float) -> tuple[float, float]:
    """Σψ(|x − x̄|/band − 1) over one row of the pack, and the largest |x − x̄|."""
    n = cells.shape[1]
    total = count = 0.0
    for j in range(n):
        total += cells[ACTIVE, j] * cells[row, j]
        count += cells[ACTIVE, j]
    mean = total / max(count, 1.0)
    steepness = p.sharpness / band
    barrier = largest = 0.0
    for j in range(n):
        if cells[ACTIVE, j]:
            deviation = abs(cells[row, j] - mean)
            largest = max(largest, deviation)
            barrier += _ramp(deviation * steepness - p.sharpness)
    return barrier / p.sharpness, largest


@inline
def limit_barriers(
    p: Parameters, cells: np.ndarray, circuit: np.ndarray, scale: float
) -> tuple[float, float]:
    """Σψ of the asked currents against their limit, and Σψ of SoC against both of its limits."""
    per_discharge, per_charge = p.sharpness / p.discharge_a, -p.sharpness / p.charge_a
    per_soc = p.sharpness / p.soc_band
    current = soc = 0.0
    for j in range(cells.shape[1]):
        if cells[ACTIVE, j]:
            asked = circuit[OFFSET, j] + scale * circuit[GAIN, j]
            current += _ramp(max(asked * per_discharge, asked * per_charge) - p.sharpness)
            empty, full = (p.soc_min - cells[SOC, j]) * per_soc, (cells[SOC, j] - p.soc_max) * per_soc
            if max(empty, full) >= -_FAR:
                soc += _ramp(empty) + _ramp(full)
    return current / p.sharpness, soc / p.sharpness
