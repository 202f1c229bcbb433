"""A module of like cells in series and parallel, written as the one large cell that acts the same."""

from typing import Any

from bess_gym.scenarios.sections import Cells, Limits, Plant
from bess_gym.scenarios.values import Uniform
from bess_gym.settings import Settings


def lumped_sections(cells: Cells, limits: Limits, plant: Plant) -> dict[str, Settings]:
    """A cell type needs no change, since its resistances are multiples of `resistance_ohm`."""
    series, parallel = cells.in_series, cells.in_parallel
    large = _scaled(
        cells,
        capacity_ah=parallel,
        resistance_ohm=series / parallel,
        heat_capacity_j_per_k=series * parallel,
        thermal_resistance_k_per_w=1 / (series * parallel),
    )
    single = {"ocv": _scaled(cells.ocv, volts=series), "in_series": 1, "in_parallel": 1}
    currents = dict.fromkeys(("discharge_current_a", "charge_current_a"), parallel)
    return {
        "cells": large.model_copy(update=single),
        "limits": _scaled(limits, voltage_min_v=series, voltage_max_v=series, **currents),
        "plant": _scaled(plant, rc_resistance_ohm=series / parallel),
    }


def _scaled(settings: Settings, **factors: float) -> Settings:
    """Unchecked, since a module's values may be impossible for a cell."""
    return settings.model_copy(
        update={name: _times(getattr(settings, name), by) for name, by in factors.items()}
    )


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, Uniform):
        return _scaled(value, low=factor, high=factor)
    return tuple(factor * each for each in value) if isinstance(value, tuple) else value and factor * value
