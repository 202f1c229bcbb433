"""A scenario's settings in the form that the kernels take. A module counts as one large cell."""

import math
from typing import Any

import numpy as np

from bess_gym.cells.detail import type_detail, type_effects
from bess_gym.cells.parameters import GAS_CONSTANT
from bess_gym.physics import parameters as rows
from bess_gym.physics.dynamics import time_branches
from bess_gym.physics.equations import lognormal, step_warming
from bess_gym.physics.equivalent import make_equivalent
from bess_gym.physics.parameters import Detail
from bess_gym.scenarios.scenario import Scenario


def converter_ohm(scenario: Scenario) -> float:
    """The resistance in each cell's path besides its own. A string has no converters."""
    return 0.0 if scenario.wiring == "series" else scenario.cells.converter_resistance_ohm


def _has_nominal_detail(scenario: Scenario) -> bool:
    limits = scenario.limits
    return any((scenario.cells.type, limits.voltage_min_v, limits.voltage_max_v, limits.temperature_max_k))


def kernel_detail(scenario: Scenario, has_effects: bool = False) -> Detail | None:
    """What the detailed step needs, or None where the basic step is enough."""
    scenario = scenario.lumped
    cell, ambient_k = scenario.cells.type, scenario.cells.ambient_k
    plant, limits = scenario.plant, scenario.limits
    extra_k = plant.activation_energy_j_per_mol / GAS_CONSTANT
    needs = (
        has_effects,
        _has_nominal_detail(scenario),
        scenario.step_s > 1,
        extra_k,
        plant.rc_resistance_ohm,
    )
    if not any(needs):
        return None
    resistive = (np.ones((1, 1)), np.zeros(1), np.zeros((0, 3)), 1, ambient_k, 0.0)
    shapes, activation_k, branches, scaled, reference_k, deepening = (
        type_detail(cell)[:6] if cell else resistive
    )
    shapes[0] *= math.exp(extra_k * (1 / reference_k - 1 / ambient_k))
    activation_k[0] += extra_k
    if plant.rc_resistance_ohm:
        shapes = np.vstack([shapes, np.full(shapes.shape[1], plant.rc_resistance_ohm)])
        activation_k = np.append(activation_k, 0.0)
        branches = np.vstack([branches, [plant.rc_time_constant_s, 0, 0]])
    time_branches(branches, scenario.step_s)
    bounds = (
        limits.voltage_min_v or -math.inf,
        limits.voltage_max_v or math.inf,
        limits.temperature_max_k or math.inf,
    )
    assured = math.prod(
        (fault.factor or 0.0 for fault in scenario.faults if fault.kind == "cooling"), start=1.0
    )
    return Detail(shapes, activation_k, branches, scaled, reference_k, deepening, *bounds, assured)


def graded_factors(scenario: Scenario) -> tuple[Any, Any]:
    """What the known spreads multiply each cell's capacity and resistance by. A pack always gets the same."""
    cells, n = scenario.cells, scenario.n_cells
    if n == 1 or not (cells.capacity_spread or cells.resistance_spread):
        return 1.0, 1.0
    # Scores with exactly the moments asked for, so that a small pack is as spread as a large one.
    drawn = np.random.default_rng(0).standard_normal((n, 2))
    first, second = np.linalg.qr(drawn - drawn.mean(axis=0))[0].T * math.sqrt(n)
    second = cells.spread_correlation * first + math.sqrt(1 - cells.spread_correlation**2) * second
    return 1 + cells.capacity_spread * first.clip(-2.5, 2.5), lognormal(cells.resistance_spread, second)


def nominal_cells(scenario: Scenario, more_rows: int = 0) -> np.ndarray:
    """A pack array with the data-sheet rows filled in, and no state yet."""
    scenario = scenario.lumped
    settings = scenario.cells
    cells = np.zeros((rows.CELL_ROWS + more_rows, scenario.n_cells))
    cells[rows.ACTIVE] = 1.0
    capacity_ah = np.asarray(settings.capacity_ah) * graded_factors(scenario)[0]
    cells[rows.SOC_PER_AMP] = scenario.step_s / (3600.0 * capacity_ah)
    cells[rows.HEAT_CAPACITY] = settings.heat_capacity_j_per_k
    cells[rows.COOLING] = 1.0 / np.asarray(settings.thermal_resistance_k_per_w)
    cells[rows.KELVIN_PER_WATT] = step_warming(
        scenario.step_s, cells[rows.HEAT_CAPACITY], cells[rows.COOLING]
    )
    cells[rows.AMBIENT] = settings.ambient_k
    cells[rows.MOST_DISCHARGE] = scenario.limits.discharge_current_a
    cells[rows.MOST_CHARGE] = scenario.limits.charge_current_a
    return cells


class EquivalentCells:
    """Turns readings of typed or limited cells into the resistive cells that act most like them."""

    def __init__(self, scenario: Scenario) -> None:
        scenario = scenario.lumped
        most_a = (scenario.limits.discharge_current_a, scenario.limits.charge_current_a)
        detail = kernel_detail(scenario) if _has_nominal_detail(scenario) else None
        ocv, effects = scenario.cells.ocv.table(), type_effects(scenario.cells.type, scenario.cells.ocv)
        self._arguments = detail and (scenario.step_s, most_a, detail[:], effects, ocv)

    def apply(self, cells: np.ndarray) -> None:
        """Rewrite RESISTANCE, MOST_DISCHARGE and MOST_CHARGE in place."""
        if self._arguments:
            make_equivalent(*self._arguments, cells)


def capacities_ah(scenario: Scenario, cells: np.ndarray) -> np.ndarray:
    return scenario.step_s / (3600.0 * cells[rows.SOC_PER_AMP])


def mean_volts(scenario: Scenario) -> float:
    return scenario.cells.in_series * scenario.cells.ocv.mean_volts()


def rated_power_w(scenario: Scenario) -> float:
    """The whole pack at its discharge limit and its mean open-circuit voltage."""
    return scenario.n_cells * mean_volts(scenario) * scenario.lumped.limits.discharge_current_a
