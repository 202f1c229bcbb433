"""Which effects a scenario switches on, with their constants."""

from typing import Any

from bess_gym.cells.detail import type_effects
from bess_gym.physics import parameters as rows
from bess_gym.physics.effects import Effects, diffusion
from bess_gym.physics.effects.balancer import Balancer
from bess_gym.physics.effects.converter import Converter
from bess_gym.physics.effects.heat_flow import HeatFlow, implicit_conductance
from bess_gym.physics.effects.self_discharge import MONTH_S, SelfDischarge
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import typical


def _converter(scenario: Scenario, row: int) -> Converter | None:
    given, limits = scenario.converter, scenario.limits
    if scenario.wiring == "series" or not (given.standby_w or given.drop_v):
        return None
    losses = (given.standby_w, given.drop_v, min(given.sleep_w, given.standby_w), float(given.burst))
    currents = (limits.discharge_current_a, limits.charge_current_a)
    return Converter(*losses, scenario.cells.converter_resistance_ohm, *currents)


def _balancer(scenario: Scenario, row: int) -> Balancer | None:
    given = scenario.balancer
    if scenario.wiring != "series" or not given.kind:
        return None
    return (
        Balancer(1 - given.efficiency, 1 / given.efficiency - 1)
        if given.kind == "active"
        else Balancer(1.0, 0.0)
    )


def _diffusion(scenario: Scenario, row: int) -> diffusion.Diffusion | None:
    return next(iter(type_effects(scenario.cells.type, scenario.cells.ocv, row)), None)


def _self_discharge(scenario: Scenario, row: int) -> SelfDischarge | None:
    soc_per_step = scenario.plant.self_discharge_per_month * scenario.step_s / MONTH_S
    return SelfDischarge(row, soc_per_step, scenario.plant.self_discharge_spread) if soc_per_step else None


def _heat_flow(scenario: Scenario, row: int) -> HeatFlow | None:
    conductance, cells = scenario.plant.neighbour_conductance_w_per_k, scenario.cells
    if not conductance:
        return None
    thermal = (typical(cells.heat_capacity_j_per_k), 1 / typical(cells.thermal_resistance_k_per_w))
    return HeatFlow(row, conductance, implicit_conductance(conductance, scenario.step_s, *thermal))


# In the order in which they act, each with the number of rows that it owns in the pack array.
_BUILDERS: list[tuple[Any, int]] = [
    (_converter, 0),
    (_balancer, 0),
    (_diffusion, diffusion.ROWS),
    (_self_discharge, 1),
    (_heat_flow, 2),
]


def active_effects(scenario: Scenario) -> tuple[Effects, int]:
    """The effects that are on, and how many rows the pack array needs after CELL_ROWS, the branches' too."""
    scenario, cell = scenario.lumped, scenario.cells.type
    more_rows = 2 * (len(cell.branches if cell else ()) + (scenario.plant.rc_resistance_ohm > 0))
    effects = []
    for build, count in _BUILDERS:
        if effect := build(scenario, rows.CELL_ROWS + more_rows):
            effects.append(effect)
            more_rows += count
    return tuple(effects), more_rows
