"""Values that may differ from cell to cell: one number, a number per cell, or a range to draw from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bess_gym.settings import Real, Settings

_CELSIUS_HINT = "this looks like °C; add 273.15 for kelvin"

# name: lowest, highest, and the hint for a value below and above.
_POSSIBLE = {
    "soc": (0.0, 1.0, "", "this looks like per cent; write 72% as 0.72"),
    "temperature_k": (150.0, 1000.0, _CELSIUS_HINT, ""),
    "ambient_k": (150.0, 1000.0, _CELSIUS_HINT, ""),
    "resistance_ohm": (1e-7, 10.0, "", "this looks like mΩ; write 30 mΩ as 0.03"),
    "health": (0.1, 1.2, "", "this looks like per cent; write 80% as 0.8"),
    "capacity_ah": (1e-6, 1e6, "", ""),
    "heat_capacity_j_per_k": (1e-6, 1e12, "", ""),
    "thermal_resistance_k_per_w": (1e-6, 1e12, "", ""),
    "time_s": (0.0, 1e12, "", ""),
}


class Uniform(Settings):
    """A range that is drawn from, uniformly, at each reset."""

    low: Real
    high: Real


PerCell = float | tuple[float, ...]
Drawn = PerCell | Uniform


def possible_values(name: str, value: Any) -> np.ndarray:
    """`value` as a float array of at most one dimension, if it is possible for the quantity `name`."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        raise ValueError(f"must be a number or a list of numbers, not {value!r:.60}")
    lowest, highest, if_below, if_above = _POSSIBLE[name]
    for bad in array[~((array >= lowest) & (array <= highest))]:
        hint = if_below if bad < lowest else if_above if highest < bad < np.inf else ""
        raise ValueError(f"must be from {lowest:g} to {highest:g}, not {bad:g}" + (hint and f" ({hint})"))
    return array.astype(float)


def parse(name: str, value: Any, *, may_draw: bool) -> Drawn:
    if may_draw and isinstance(value, Mapping | Uniform):
        drawn = value if isinstance(value, Uniform) else Uniform._checked(value)
        possible_values(name, (drawn.low, drawn.high))
        if drawn.low > drawn.high:
            raise ValueError(f"low ({drawn.low:g}) is above high ({drawn.high:g})")
        return drawn
    array = possible_values(name, value)
    return tuple(array.tolist()) if array.ndim else float(array)


def draw(value: Drawn, rng: np.random.Generator, count: int) -> Any:
    return rng.uniform(value.low, value.high, count) if isinstance(value, Uniform) else value


def typical(value: Drawn) -> float:
    return (value.low + value.high) / 2 if isinstance(value, Uniform) else float(np.mean(value))
