"""What a run assumed, in an owner's words: the cells, the demand, the ageing, the prices and the hardware."""

from typing import Any

import numpy as np

from bess_agents.reports.numbers import duration, figure, money
from bess_agents.reports.results import Results
from bess_gym.scenarios.loads import Generated, Recorded
from bess_gym.scenarios.nominal import capacities_ah, mean_volts, nominal_cells
from bess_gym.scenarios.prices import REPLACED_AT
from bess_gym.scenarios.scenario import Scenario

_LAWS = {
    "lfp": "The LFP law of Naumann and others (2018 and 2020)",
    "nmc": "The NMC law of Schmalstieg and others (2014)",
}
_DESIGNS = {
    None: "the string with no balancer",
    "passive": "the string with a passive balancer",
    "active": "the string with an active balancer",
    "converter": "the pack with converters",
}
_PRICES = {
    "energy_per_kwh": "a kWh lost",
    "unmet_per_kwh": "a kWh not delivered",
    "cells_per_kwh": "a kWh of cells",
    "passive_each": "each cell's passive balancer",
    "active_each": "each cell's active balancer",
    "converter_each": "each cell's converter",
}


def electronics_of(pack: Scenario) -> str | None:
    """What each cell has: "converter", "passive", "active" or nothing."""
    return "converter" if pack.wiring == "converters" else pack.balancer.kind


def unpriced(pack: Scenario) -> list[str]:
    """The prices that this pack's cost needs, and that its `[prices]` leaves out."""
    needed = [name for name in _PRICES if name.endswith("kwh") or name == f"{electronics_of(pack)}_each"]
    return [name for name in needed if pack.prices and getattr(pack.prices, name) is None]


def design_of(pack: Scenario) -> str:
    return _DESIGNS[electronics_of(pack)]


def pack_in_brief(scenario: Scenario) -> str:
    capacity_ah, cells = capacities_ah(scenario, nominal_cells(scenario)), scenario.cells
    kind = "modules" if cells.in_series * cells.in_parallel > 1 else "cells"
    size = f"{figure(capacity_ah.sum() * mean_volts(scenario) / 1000)} kWh"
    return f"{scenario.n_cells:,} {kind} of {figure(capacity_ah.mean())} Ah, {size}"


def designs(results: Results, scenario: str) -> dict[str, str]:
    """Each agent's hardware, and what controls it."""
    found: dict[str, str] = {}
    for agent, about in results.agents.items():
        hardware = _hardware(
            results.packs[agent][scenario], results.scenarios[scenario], about["own_balancer"]
        )
        found |= {} if agent == results.bound else {agent: f"{hardware} {about['control']}".strip()}
    return found


def _hardware(pack: Scenario, scenario: Scenario, is_own: bool) -> str:
    """`is_own` says whether the agent set its balancer's current."""
    balancer, converter = pack.balancer, pack.converter
    if pack.wiring == "converters":
        ohms = f"{pack.cells.converter_resistance_ohm * 1000:g} mΩ"
        if not (converter.standby_w or converter.drop_v or converter.sleep_w):
            return f"A converter for each cell, of {ohms}. It has no standing loss, which flatters it."
        return (
            f"A converter for each cell, of {ohms} and a drop of {converter.drop_v:g} V. It loses "
            f"{converter.standby_w:g} W while it switches and {converter.sleep_w:g} W asleep, and "
            f"{'works in bursts at light load' if converter.burst else 'always switches'}."
        )
    if balancer.kind is None:
        return "One string with no balancer. It stops when any cell reaches a limit."
    is_typical = not is_own and balancer.current_a != scenario.balancer.current_a
    return (
        f"One string with {'an active' if balancer.kind == 'active' else 'a passive'} balancer of "
        f"{balancer.current_a:g} A a cell"
        + (" (not given, so a typical one for cells of this size)" if is_typical else "")
        + (f", {balancer.efficiency:.0%} efficient each way." if balancer.kind == "active" else ".")
    )


def assumptions(scenario: Scenario, years: float) -> dict[str, str]:
    cells = scenario.cells
    health = float(np.mean(cells.health))
    parts = [
        f"{pack_in_brief(scenario)}, at {cells.ambient_k - 273.15:.0f} °C.",
        cells.type and f"The type is {cells.type.name}.",
        cells.in_series * cells.in_parallel > 1
        and f"A module is {cells.in_series} cells in series by {cells.in_parallel} in parallel.",
        health < 1 and f"They are used, and start at {health:.0%} of their capacity when new.",
        f"They work between {scenario.limits.soc_min:.0%} and {scenario.limits.soc_max:.0%} of their charge.",
    ]
    return {
        "Cells": _joined(parts),
        "Spread": _spread(scenario),
        "Demand": f"{_demand(scenario)}, for {years:g} years in steps of {duration(scenario.step_s)}.",
        "Ageing": _ageing(scenario),
        "Prices": _prices(scenario),
    }


def _joined(sentences: list[Any]) -> str:
    return " ".join(filter(None, sentences))


def _spread(scenario: Scenario) -> str:
    plant, capacity_ah = scenario.plant, capacities_ah(scenario, nominal_cells(scenario))
    spread = np.hypot(capacity_ah.std() / capacity_ah.mean(), plant.capacity_spread)
    leak = (
        f"Cells lose {plant.self_discharge_per_month:.1%} of their charge a month by themselves, at rates "
        f"that differ by {plant.self_discharge_spread:.0%}."
    )
    return _joined(
        [
            f"Capacities differ by {spread:.1%}, and the losses to ageing by {scenario.ageing.spread:.1%} "
            "(standard deviations).",
            leak if plant.self_discharge_per_month else "There is no self-discharge.",
        ]
    )


def _demand(scenario: Scenario) -> str:
    load, length = scenario.demand, duration(scenario.demand.total_s)
    if isinstance(load, Recorded):
        return f"A recorded profile of {length}"
    if isinstance(load, Generated):
        peak_kw = figure(load.peak_per_cell_w * scenario.n_cells / 1000)
        return f"A synthetic {load.kind} profile of {length} that peaks at up to {peak_kw} kW"
    return f"{len(load.duration_s)} constant powers over {length}"


def _ageing(scenario: Scenario) -> str:
    ageing = scenario.ageing
    knee = ageing.knee_health and f"Below {ageing.knee_health:.0%} of their capacity, cells wear"
    return _joined(
        [
            f"{_LAWS[str(ageing.model)]}, which was fitted to one small cell.",
            ageing.scale != 1 and f"Its losses are multiplied by {ageing.scale:g}.",
            f"{knee} {ageing.knee_factor:g} times as fast." if knee else "It has no knee.",
            f"A life ends at {ageing.end_of_life:.0%} of the first usable energy, but the pack goes on, and "
            f"gets cells like its first at {min(REPLACED_AT, ageing.end_of_life):.0%}.",
        ]
    )


def _prices(scenario: Scenario) -> str:
    if (prices := scenario.prices) is None:
        return "None were given, so nothing here counts what the hardware or new cells cost."
    given = {words: getattr(prices, name) for name, words in _PRICES.items()}
    listed = "; ".join(
        f"{'nothing (not given)' if price is None else money(price, prices.currency, exact=True)} for {words}"
        for words, price in given.items()
    )
    return (
        f"{listed[0].upper()}{listed[1:]}. Later costs are discounted by {prices.discount_rate:.1%} a year."
    )
