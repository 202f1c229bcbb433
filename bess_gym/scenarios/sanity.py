"""Whether a pack makes sense: its figures at the demand's peak, and the settings that look wrong."""

import math
from typing import Literal

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.scenarios.energy import usable_energy_wh
from bess_gym.scenarios.inheritance import InheritedValueWarning as InheritedValueWarning
from bess_gym.scenarios.loads import Recorded
from bess_gym.scenarios.nominal import (
    EquivalentCells,
    capacities_ah,
    converter_ohm,
    mean_volts,
    nominal_cells,
    rated_power_w,
)
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.sections import Cells, Limits, type_settings
from bess_gym.scenarios.values import typical

# A demand this many times the pack's power or energy was probably meant for another pack.
_FAR_BEYOND = 1.5
# Between these multiples of a cell's capacity, its other values are still plausible.
_SIMILAR_SIZES = (0.1, 3.9)
# setting: the power of the capacity by which it grows, among cells of one kind
_SCALING = {
    "cells.resistance_ohm": -1.0,
    "cells.converter_resistance_ohm": -1.0,
    "cells.heat_capacity_j_per_k": 1.0,
    "cells.thermal_resistance_k_per_w": -2 / 3,
    "limits.discharge_current_a": 1.0,
    "limits.charge_current_a": 1.0,
}
_MOST_AVERAGED_AWAY = 0.1
# The mean open-circuit voltages of the cells that each ageing law is for.
LAW_VOLTS = {"lfp": (3.1, 3.45), "nmc": (3.45, 4.0)}


class OversizedDemandWarning(UserWarning):
    """The demand is far beyond what the pack can give."""


class PoorFitWarning(UserWarning):
    """The cell type matches its own test logs poorly."""


def fitting_ageing_model(scenario: Scenario) -> Literal["nmc", "lfp"]:
    """The ageing law whose chemistry is nearer to the cells', by their voltage."""
    return "lfp" if scenario.cells.ocv.mean_volts() < LAW_VOLTS["lfp"][1] else "nmc"


def inherited(scenario: Scenario) -> str | None:
    """Name the settings that still have the value of a much smaller or larger cell."""
    cell, capacity_ah = scenario.cells.type, typical(scenario.cells.capacity_ah)
    typed = type_settings(cell) if cell else {"cells": {}, "limits": {}}
    found = []
    modules = scenario.cells.in_parallel / scenario.cells.in_series  # A converter serves a whole module.
    for name, power in _SCALING.items():
        section, setting = name.split(".")
        default = getattr(Cells() if section == "cells" else Limits(), setting)
        value = getattr(getattr(scenario, section), setting)
        source_ah = cell.capacity_ah if cell and setting in typed[section] else typical(Cells().capacity_ah)
        size = capacity_ah / source_ah * (modules if setting.startswith("converter") else 1)
        if (
            value == typed[section].get(setting, default)
            and not _SIMILAR_SIZES[0] <= size <= _SIMILAR_SIZES[1]
        ):
            likely = float(f"{typical(value) * size**power:.1g}")
            found.append(f"{name} is {typical(value):.3g}, where about {likely:g} would fit")
    if not found:
        return None
    return (
        f"These cells hold {capacity_ah:.3g} Ah, but some settings still have the values of a cell of "
        f"another size, which distorts losses and temperatures: {'; '.join(found)}. Give your own values."
    )


def oversized(scenario: Scenario, power_w: np.ndarray) -> str | None:
    """Say so if a user's demand is far beyond the pack."""
    if not isinstance(scenario.demand, Recorded):
        return None
    peak_w, steps = np.abs(power_w).max(), scenario.episode_steps
    drawn_wh = np.append(0.0, np.cumsum(power_w)) * scenario.step_s / 3600
    swing_wh = (
        np.ptp(drawn_wh) if steps == len(power_w) else np.abs(drawn_wh[steps:] - drawn_wh[:-steps]).max()
    )
    rated_w, usable_wh = rated_power_w(scenario), usable_energy_wh(_with_converters(scenario))
    excess = max(peak_w / rated_w, swing_wh / usable_wh)
    if excess <= _FAR_BEYOND:
        return None
    fitting_w = float(f"{peak_w / excess / 2:.2g}")
    return (
        f"The demand is far beyond the pack: it peaks at {peak_w:,.0f} W and swings by "
        f"{swing_wh:,.0f} Wh, while the pack gives about {rated_w:,.0f} W and holds {usable_wh:,.0f} Wh. "
        f"Much of it will go unmet. Scale it with `peak_w` (`--peak-w`), for example to {fitting_w:g}."
    )


def _averaged_away(scenario: Scenario, power_w: np.ndarray) -> str | None:
    """Say so if discharge and charge cancel within the steps, so that the pack never sees them."""
    asked_j = scenario.demand.throughput_j(scenario.n_cells, _rng())
    missing = 1 - np.abs(power_w).sum() * scenario.step_s / asked_j if asked_j else 0.0
    if missing <= _MOST_AVERAGED_AWAY:
        return None
    return (
        f"Steps of {scenario.step_s:g} s average away {missing:.0%} of the energy that the demand moves, so "
        "losses and wear come out too low. Use a shorter `step_s` (`--step-s`)."
    )


def poorly_fitted(scenario: Scenario) -> str | None:
    """Say so if the cell type matches its own test logs poorly."""
    cell = scenario.cells.type
    return f"The cell type {cell.name!r} may mislead. {cell.poor_fit}" if cell and cell.poor_fit else None


def concerns(scenario: Scenario) -> list[str]:
    """All that a user should hear before trusting this scenario's results."""
    power_w = _demand_w(scenario)
    found = (
        inherited(scenario),
        poorly_fitted(scenario),
        oversized(scenario, power_w),
        _averaged_away(scenario, power_w),
    )
    return [each for each in found if each]


def describe(scenario: Scenario) -> str:
    """The pack's main figures, for a typical cell at half charge, and any concerns."""
    given, scenario = scenario, scenario.lumped
    power_w, n, ambient_k = _demand_w(scenario), scenario.n_cells, scenario.cells.ambient_k
    cells, cell = nominal_cells(scenario), scenario.cells.type
    capacity_ah, cooling = capacities_ah(scenario, cells), cells[rows.COOLING].mean()
    cells[rows.SOC], cells[rows.TEMPERATURE] = 0.5, ambient_k
    cells[rows.RESISTANCE] = typical(scenario.cells.resistance_ohm)
    if cell:
        cold, nominal = cell.resistances_ohm(0.5, [ambient_k, cell.reference_k])[0]
        cells[rows.RESISTANCE] *= cold / nominal
    EquivalentCells(scenario).apply(cells)

    peak_w = power_w[np.abs(power_w).argmax()]
    volts, cell_ohm = mean_volts(scenario), cells[rows.RESISTANCE].mean()
    ohms, limit_a = (
        cell_ohm + converter_ohm(scenario),
        cells[rows.MOST_DISCHARGE if peak_w >= 0 else rows.MOST_CHARGE].mean(),
    )
    asked_a = abs(volts - math.sqrt(max(volts**2 - 4 * ohms * peak_w / n, 0.0))) / (2 * ohms)
    current_a = min(asked_a, limit_a)
    converters_w = n * converter_ohm(scenario) * current_a**2
    if scenario.wiring != "series" and current_a:
        converters_w += n * (scenario.converter.standby_w + scenario.converter.drop_v * current_a)
    chemical_w, loss_w = n * volts * current_a, n * cell_ohm * current_a**2 + converters_w
    efficiency = 1 - loss_w / ((chemical_w + loss_w * (peak_w < 0)) or 1.0)
    drawn_wh = np.append(0.0, np.cumsum(power_w)) * scenario.step_s / 3600
    beyond = asked_a > limit_a or 4 * ohms * peak_w / n > volts**2
    sizes = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (capacity_ah.min(), capacity_ah.max())))
    lines = {
        "Pack": f"{n:,} {'cells' if given is scenario else 'modules'} of {sizes} Ah and {volts:.2f} V"
        f"{f' ({cell.name})' if cell else ''}, {_wiring(scenario)}",
        "Energy": f"{usable_energy_wh(scenario):,.1f} Wh in a slow full cycle",
        "Demand": f"{len(power_w):,} steps of {scenario.step_s:g} s, swinging by {np.ptp(drawn_wh):,.1f} Wh",
        "Peak": f"{abs(peak_w):,.1f} W of {'discharge' if peak_w >= 0 else 'charge'}"
        + (", which is more than the cells' limits allow" if beyond else ""),
        "C-rate": f"{current_a / capacity_ah.mean():.2f} C at the peak, or {current_a:.3g} A a cell",
        "Efficiency": f"{efficiency:.1%} one way at the peak: the cells lose "
        f"{n * cell_ohm * current_a**2:,.1f} W, "
        f"and the converters {converters_w:,.1f} W",
        "Heating": f"{cell_ohm * current_a**2 / cooling:,.1f} K above ambient if the peak were held, with a "
        f"time constant of {cells[rows.HEAT_CAPACITY].mean() / cooling:,.0f} s",
    }
    warned = [f"Warning: {each}" for each in concerns(given)]
    return "\n".join([f"{name + ':':<12}{text}" for name, text in lines.items()] + warned)


def _wiring(scenario: Scenario) -> str:
    kind, current_a = scenario.balancer.kind, scenario.balancer.current_a
    if scenario.wiring == "series":
        return f"in one string, with {kind} balancing of {current_a:g} A" if kind else "in one string"
    return "each with a converter" + (f"; the {kind} balancer is for a string of them" if kind else "")


def _with_converters(scenario: Scenario) -> Scenario:
    return scenario.model_copy(update={"wiring": "converters"})


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


def _demand_w(scenario: Scenario) -> np.ndarray:
    return scenario.demand.power_w(scenario.n_cells, scenario.step_s, _rng())
