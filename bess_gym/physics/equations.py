"""The cell's equations, each written once.

A `Number` is a float64 when the plant calls an equation, and `Lanes` when a rollout does.
"""

import math
from typing import Any

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_or_python, jit_shared
from bess_gym.jit.scalars import extent, larger, smaller
from bess_gym.physics.parameters import PackConstants

Number = Any

# Stops just short of a SoC limit, so that rounding cannot carry a cell past it.
_SHORT_OF_LIMIT = 1 - 1e-12
_MOST_BENDS = 10


@jit_inline
def _segment(ocv: np.ndarray, soc: float) -> Any:
    """Its indices are unsigned, which spares Numba's test for negative ones."""
    count, one = ocv.shape[1] - 1, np.uint64(1)
    k = np.uint64(np.int32(smaller(larger(soc, 0.0), 1 - 1e-15) * count))
    if soc < ocv[0, k] or soc > ocv[0, k + one]:  # The guess is right on an even grid.
        k, above = np.uint64(0), np.uint64(count)
        while above - k > one:
            middle = (k + above) >> one
            if ocv[0, middle] <= soc:
                k = middle
            else:
                above = middle
    return k


@jit_inline
def open_circuit(ocv: np.ndarray, soc: float) -> tuple[float, float]:
    """Volts, and volts per unit of SoC. `ocv` has rows SoC (from 0 to 1), volts, slope and ∫ volts."""
    k = _segment(ocv, soc)
    return ocv[1, k] + ocv[2, k] * (soc - ocv[0, k]), ocv[2, k]


@jit_shared
def open_circuits(ocv: np.ndarray, socs: np.ndarray, volts: np.ndarray) -> None:
    """`open_circuit` for a pack. Where its cells span few bends, a vector pass for each beats look-ups."""
    emptiest, fullest = extent(socs)
    first, last = np.int64(_segment(ocv, emptiest)), np.int64(_segment(ocv, fullest))
    if last - first > min(_MOST_BENDS, len(socs) // 8):
        for j in range(len(socs)):
            volts[j] = open_circuit(ocv, socs[j])[0]
        return
    corner, level, slope = ocv[0, first], ocv[1, first], ocv[2, first]
    for j in range(len(socs)):
        volts[j] = level + slope * (socs[j] - corner)
    for k in range(first + 1, last + 1):
        bend(socs, ocv[0, k], ocv[2, k] - ocv[2, k - 1], volts)


@jit_inline
def bend(socs: np.ndarray, corner: float, change: float, values: np.ndarray) -> None:
    """Steepen a piecewise linear function of SoC by `change` above `corner`."""
    for j in range(len(socs)):
        values[j] += change * larger(socs[j] - corner, 0.0)


@jit_inline
def _integral(ocv: np.ndarray, soc: float) -> float:
    k = _segment(ocv, soc)
    return ocv[3, k] + (ocv[1, k] + ocv[2, k] * (soc - ocv[0, k]) / 2) * (soc - ocv[0, k])


@jit_inline
def mean_volts(ocv: np.ndarray, soc: float, span: float) -> float:
    """The mean open-circuit voltage while the SoC falls by `span`."""
    if abs(span) < 1e-5:  # The difference below would be mostly rounding.
        return open_circuit(ocv, soc - span / 2)[0]
    return (_integral(ocv, soc) - _integral(ocv, soc - span)) / span


@jit_inline
def balance(slope: Number, curvature: Number, power_w: Number) -> Number:
    """The smaller s with slope·s − curvature·s² = power_w, or the s of most power if there is none."""
    power_w = min(power_w, slope * slope / (4 * curvature))
    return 2 * power_w / (slope + math.sqrt(max(slope * slope - 4 * curvature * power_w, 0.0)))


@jit_or_python
def delivered(volts: Number, ohms: Number, current_a: Number) -> Number:
    """Watts that leave a cell's converter."""
    return (volts - ohms * current_a) * current_a


@jit_inline
def most_discharge(p: PackConstants, soc: Number, soc_per_amp: float, volts: Number, ohms: float) -> Number:
    """The largest current that keeps the limit, the SoC floor and the maximum-power point."""
    to_floor = max(soc - p.soc_min, 0.0) * (_SHORT_OF_LIMIT / soc_per_amp)
    return min(min(to_floor, p.discharge_a), volts / (2 * ohms))


@jit_inline
def most_charge(p: PackConstants, soc: Number, soc_per_amp: float) -> Number:
    """The largest charging current, as a magnitude, that keeps the limit and the SoC ceiling."""
    return min(max(p.soc_max - soc, 0.0) * (_SHORT_OF_LIMIT / soc_per_amp), p.charge_a)


@jit_or_python
def advance_cell(
    soc: Number,
    temperature_k: Number,
    current_a: Number,
    heat_w: Number,
    soc_per_amp: Number,
    ambient_k: Number,
    cooling: Number,
    kelvin_per_watt: Number,
) -> tuple[Number, Number]:
    """A cell's SoC and temperature after one step: the state update of the plant and of every planner.

    The last four are the cell's rows of a pack array. SoC may be counted from any level, and so may the two
    temperatures. Python can call it too, on arrays or symbols.
    """
    net_w = heat_w - (temperature_k - ambient_k) * cooling
    return soc - current_a * soc_per_amp, temperature_k + net_w * kelvin_per_watt


@jit_or_python
def step_warming(step_s: float, heat_capacity: Number, cooling: Number) -> Number:
    """The `kelvin_per_watt` with which one step equals that many forward Euler steps of at most 1 s."""
    if step_s <= 1:
        return step_s / heat_capacity
    rate = np.minimum(np.maximum(cooling / heat_capacity, 1e-30), 1 - 1e-12)
    return -np.expm1(step_s * np.log1p(-rate)) / (rate * heat_capacity)


@jit_or_python
def lookup_soc(soc: Number, colder_k: Number, deepening_per_k: float) -> Number:
    """The SoC whose resistances a cell has. In the cold, their climb toward empty comes early."""
    return smaller(larger(soc - (1 - soc) * deepening_per_k * larger(colder_k, 0.0), 0.0), 1.0)


def lognormal(spread: float, scores: Any) -> Any:
    """Factors with a mean of 1 and the standard deviation `spread`, from standard normal scores."""
    variance = math.log1p(spread**2)
    return np.exp(math.sqrt(variance) * np.clip(scores, -3, 3) - variance / 2)
