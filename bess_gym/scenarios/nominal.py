"""A scenario's settings in the form that the kernels take."""

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.physics.parameters import Parameters
from bess_gym.scenarios.scenario import Scenario

_GAS_CONSTANT_J_PER_MOL_K = 8.314462618


def kernel_parameters(scenario: Scenario) -> Parameters:
    limits, barrier, plant = scenario.limits, scenario.barrier, scenario.plant
    return Parameters(
        step_s=scenario.step_s,
        converter_ohm=scenario.cells.converter_resistance_ohm,
        soc_min=limits.soc_min,
        soc_max=limits.soc_max,
        discharge_a=limits.discharge_current_a,
        charge_a=limits.charge_current_a,
        soc_band=scenario.bands.soc,
        temperature_band_k=scenario.bands.temperature_k,
        soc_exponent=scenario.policy.soc_exponent,
        temperature_exponent=scenario.policy.temperature_exponent,
        sharpness=barrier.sharpness,
        soc_weight=barrier.soc_band,
        temperature_weight=barrier.temperature_band,
        current_weight=barrier.current,
        soc_limit_weight=barrier.soc_limit,
        unmet_weight=barrier.unmet,
        ambient_k=scenario.cells.ambient_k,
        activation_k=plant.activation_energy_j_per_mol / _GAS_CONSTANT_J_PER_MOL_K,
        branch_ohm=plant.rc_resistance_ohm,
        branch_s=plant.rc_time_constant_s,
    )


def nominal_cells(scenario: Scenario) -> np.ndarray:
    """A pack array with the data-sheet rows filled in, and no state yet."""
    settings = scenario.cells
    cells = np.zeros((rows.CELL_ROWS, scenario.n_cells))
    cells[rows.ACTIVE] = 1.0
    cells[rows.SOC_PER_AMP] = scenario.step_s / (3600.0 * np.asarray(settings.capacity_ah))
    cells[rows.KELVIN_PER_WATT] = scenario.step_s / np.asarray(settings.heat_capacity_j_per_k)
    cells[rows.COOLING] = 1.0 / np.asarray(settings.thermal_resistance_k_per_w)
    cells[rows.AMBIENT] = settings.ambient_k
    cells[rows.MOST_DISCHARGE] = scenario.limits.discharge_current_a
    cells[rows.MOST_CHARGE] = scenario.limits.charge_current_a
    return cells


def mean_volts(scenario: Scenario) -> float:
    soc, volts, _ = scenario.cells.ocv.table()
    return float(np.trapezoid(volts, soc))


def rated_power_w(scenario: Scenario) -> float:
    """The whole pack at its discharge limit and its mean open-circuit voltage."""
    return scenario.n_cells * mean_volts(scenario) * scenario.limits.discharge_current_a


def usable_energy_wh(scenario: Scenario) -> float:
    capacity_ah = scenario.n_cells * float(np.mean(scenario.cells.capacity_ah))
    return capacity_ah * (scenario.limits.soc_max - scenario.limits.soc_min) * mean_volts(scenario)
