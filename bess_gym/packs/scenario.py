"""A fitted string as a scenario, and the energy that it strands."""

from typing import Any, NamedTuple

import numpy as np

from bess_gym.packs.logs import PackLog
from bess_gym.packs.timeline import String
from bess_gym.scenarios.energy import usable_energy_wh
from bess_gym.scenarios.scenario import Scenario

_CYCLES = 5
_CONVERTER_OHM_AH = 0.025  # the paper's converter, scaled by capacity
_FASTEST_C = 3.0  # for a current limit that nothing states
_STEPS_S = np.array([1, 2, 5, 10, 20, 30, 60, 120, 300])


class Energy(NamedTuple):
    """Open-circuit energy between the scenario's limits."""

    cells_wh: float  # if each cell went from full to empty
    string_wh: float  # with one current, from the first cell to fill to the first to empty
    balanced_wh: float  # the same, once the SoCs are aligned so that only the smallest cell limits it


def scenario_settings(string: String, logs: list[PackLog]) -> dict[str, Any]:
    """The contents of a scenario's file, but for the cells' type."""
    cell, capacity_ah = string.cell, float(string.capacity_ah.mean())
    current_a = np.concatenate([log.current_a for log in logs])
    limits = {"soc_min": 0.0, "soc_max": 1.0}
    for name, peak_a in (("discharge_current_a", current_a.max()), ("charge_current_a", -current_a.min())):
        limits[name] = _rounded(max(getattr(cell, name) or _FASTEST_C * capacity_ah, peak_a))
    cells = {
        "capacity_ah": _rounded(string.capacity_ah),
        "resistance_ohm": _rounded(string.resistance_ohm),
        "soc": _rounded(string.soc.clip(0, 1)),
        "converter_resistance_ohm": _rounded(_CONVERTER_OHM_AH / capacity_ah),
        "ambient_k": cell.reference_k
        if logs[0].temperature_k is None
        else _rounded(logs[0].temperature_k[0]),
    }
    # Full cycles at the current that moves most of the logs' charge. Each half outlasts the cells.
    usual_a = np.clip(
        current_a @ current_a / np.abs(current_a).sum(),
        capacity_ah / 10,
        min(capacity_ah, limits["charge_current_a"]),
    )
    half_s = 1.1 * 3600 * capacity_ah / usual_a
    step_s = int(_STEPS_S[np.abs(_STEPS_S - half_s / 200).argmin()])
    power_w = _rounded(usual_a * cell.ocv.mean_volts())
    demand = {
        "kind": "phases",
        "power_per_cell_w": [power_w, -power_w] * _CYCLES,
        "duration_s": [round(half_s / step_s) * step_s] * 2 * _CYCLES,
    }
    return {"n_cells": string.soc.size, "step_s": step_s, "cells": cells, "limits": limits, "demand": demand}


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values).tolist()


def energy(scenario: Scenario) -> Energy:
    """What a scenario's cells hold, and how much of that a string of them can use."""
    string = scenario.replace(wiring="series")
    level = string.replace(cells={"soc": float(np.median(np.asarray(scenario.cells.soc)))})
    string_wh = usable_energy_wh(string)
    return Energy(usable_energy_wh(scenario), string_wh, max(usable_energy_wh(level), string_wh))
