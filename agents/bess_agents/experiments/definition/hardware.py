"""The pack that an agent runs: the scenario's cells, with the agent's own hardware."""

from typing import Any

import numpy as np

from bess_agents.experiments.definition.settings import ACTIVE, EQUAL, PASSIVE, SERIES
from bess_gym.scenarios.nominal import capacities_ah, nominal_cells
from bess_gym.scenarios.scenario import Scenario

# What each design is, whatever the scenario's wiring.
DESIGNS: dict[str, dict[str, Any]] = {
    SERIES: {"wiring": "series", "balancer": {"kind": None}},
    PASSIVE: {"wiring": "series", "balancer": {"kind": PASSIVE}},
    ACTIVE: {"wiring": "series", "balancer": {"kind": ACTIVE}},
    EQUAL: {"wiring": "converters"},
}
# kind: the hours in which a typical balancer would move a cell's capacity, and its least and most current
_TYPICAL = {PASSIVE: (2000, 0.035, 1.0), ACTIVE: (140, 0.1, 10.0)}


def merged(design: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A design's settings with the agent's own. A section implies the wiring that it belongs to."""
    implied = {"wiring": "series" if "balancer" in own else "converters"} if own else {}
    settings: dict[str, Any] = implied | design | own
    if "balancer" in own:
        settings["balancer"] = design.get("balancer", {}) | own["balancer"]
    unused = "converter" if settings.get("wiring") == "series" else "balancer"
    kinds = [(each.get("wiring"), each.get("balancer", {}).get("kind")) for each in (design, settings)]
    if design and (kinds[0] != kinds[1] or (kinds[0][1] is None and "balancer" in own)):
        raise ValueError(f"its wiring and its kind of balancer are fixed; choose from {', '.join(DESIGNS)}")
    if unused in own:
        raise ValueError(f"its {unused} would do nothing with wiring = {settings['wiring']!r}")
    return settings


def with_hardware(scenario: Scenario, hardware: dict[str, Any]) -> Scenario:
    """A balancer of another kind than the scenario's starts as a typical one for the cells' size."""
    balancer = hardware.get("balancer", {})
    given, kind = scenario.balancer, balancer.get("kind", scenario.balancer.kind)
    if kind != given.kind and (given.kind or not given.current_a):
        start: dict[str, Any] = {"current_a": None}
        if kind in _TYPICAL:
            hours, least_a, most_a = _TYPICAL[kind]
            capacity_ah = capacities_ah(scenario, nominal_cells(scenario)).mean()
            start["current_a"] = float(f"{np.clip(capacity_ah / hours, least_a, most_a):.2g}")
        hardware = hardware | {"balancer": start | balancer}
    return scenario.replace(**hardware) if hardware else scenario


def in_force(pack: Scenario) -> Scenario:
    """Without the section that its wiring leaves unused, so that packs that act alike are equal."""
    unused = "converter" if pack.wiring == "series" else "balancer"
    return pack.model_copy(update={unused: Scenario.model_fields[unused].default})
