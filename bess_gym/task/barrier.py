"""The barrier B of one pack, in its parts. Bypassed cells count for nothing."""

import math

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_shared
from bess_gym.jit.scalars import decay, larger, softplus_tail
from bess_gym.physics.equations import Number
from bess_gym.physics.parameters import ACTIVE, GAIN, OFFSET, SCRATCH, SOC, TEMPERATURE
from bess_gym.task.parameters import Parameters

# Below minus this, softplus is under 1e-13. A sum is skipped when all of its terms are.
_CUTOFF = 30.0
_CHUNK = 512  # A product of this many factors of at most 2 cannot overflow.


@jit_inline
def softplus(z: Number) -> Number:
    """ln(1 + e^z). The barrier is ψ(g) = softplus(sharpness·g) / sharpness."""
    return max(z, 0.0) + softplus_tail(z)


@jit_shared
def _softplus_sum(active: np.ndarray, z: np.ndarray) -> float:
    """Σ ln(1 + e^z), as Σ max(z, 0) + ln Π(1 + e^-|z|): one logarithm serves many cells."""
    total = 0.0
    for start in range(0, len(z), _CHUNK):
        part, weights, product = z[start : start + _CHUNK], active[start : start + _CHUNK], 1.0
        for j in range(len(part)):
            total += weights[j] * larger(part[j], 0.0)
            product *= 1 + weights[j] * decay(abs(part[j]))
        total += math.log(product)
    return total


@jit_shared
def _band_barrier(
    p: Parameters, active: np.ndarray, values: np.ndarray, band: float, z: np.ndarray
) -> tuple[float, float, float]:
    """Σψ(|x − x̄|/band − 1) over the cells in service, the largest |x − x̄|, and x̄. `z` is scratch."""
    total = count = largest = 0.0
    for j in range(len(values)):
        total += active[j] * values[j]
        count += active[j]
    mean, steepness = total / max(count, 1.0), p.sharpness / band
    for j in range(len(values)):
        largest = larger(largest, active[j] * abs(values[j] - mean))
        z[j] = abs(values[j] - mean) * steepness - p.sharpness
    near = largest * steepness - p.sharpness > -_CUTOFF
    return _softplus_sum(active, z) / p.sharpness if near else 0.0, largest, mean


@jit_inline
def _current_barrier(p: Parameters, cells: np.ndarray, circuit: np.ndarray, scale: float) -> float:
    """Σψ of the asked currents against their limit."""
    z, nearest = circuit[SCRATCH], -_CUTOFF
    per_discharge, per_charge = p.sharpness / p.discharge_a, -p.sharpness / p.charge_a
    for j in range(len(z)):
        asked = circuit[OFFSET, j] + scale * circuit[GAIN, j]
        z[j] = larger(asked * per_discharge, asked * per_charge) - p.sharpness
        nearest = larger(nearest, z[j])
    return _softplus_sum(cells[ACTIVE], z) / p.sharpness if nearest > -_CUTOFF else 0.0


@jit_inline
def _soc_limit_barrier(
    p: Parameters, cells: np.ndarray, mean: float, deviation: float, z: np.ndarray
) -> float:
    """Σψ of SoC against both of its limits. No cell is further than `deviation` from `mean`."""
    total, steepness = 0.0, p.sharpness / p.soc_band
    for limit, per_soc in ((p.soc_min, -steepness), (p.soc_max, steepness)):
        if (mean - limit) * per_soc + deviation * steepness > -_CUTOFF:
            for j in range(len(z)):
                z[j] = (cells[SOC, j] - limit) * per_soc
            total += _softplus_sum(cells[ACTIVE], z)
    return total / p.sharpness


@jit_inline
def barrier(p: Parameters, cells: np.ndarray, circuit: np.ndarray, scale: float, unmet_w: float) -> tuple:
    """The largest deviations of SoC and temperature after a step, and B's five parts in watts."""
    z = circuit[SCRATCH]
    soc_band, soc_deviation, soc = _band_barrier(p, cells[ACTIVE], cells[SOC], p.soc_band, z)
    heat_band, deviation_k, _ = _band_barrier(p, cells[ACTIVE], cells[TEMPERATURE], p.temperature_band_k, z)
    return (soc_deviation, deviation_k), (
        p.soc_weight * soc_band,
        p.temperature_weight * heat_band,
        p.current_weight * _current_barrier(p, cells, circuit, scale),
        p.soc_limit_weight * _soc_limit_barrier(p, cells, soc, soc_deviation, z),
        p.unmet_weight * abs(unmet_w),
    )
