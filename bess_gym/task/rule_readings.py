"""What a sharing rule is given: one pack's readings, as a BMS has them, and its nominal settings."""

from typing import Any, NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.scalars import borrow, larger, smaller
from bess_gym.physics import parameters as rows
from bess_gym.physics.equations import open_circuits
from bess_gym.scenarios.nominal import capacities_ah, nominal_cells
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.parameters import kernel_parameters


class PackSettings(NamedTuple):
    """The nominal settings that all cells share. Current limits are magnitudes."""

    step_s: float
    soc_min: float
    soc_max: float
    discharge_current_a: float
    charge_current_a: float
    balancer_current_a: float  # 0 without a balancer
    balancer_efficiency: float  # 0 for a passive one
    converter_resistance_ohm: float
    soc_band: float
    temperature_band_k: float
    ambient_k: float


class RuleReadings(NamedTuple):
    """The readings of `read_observation`, and more. Positive is discharge. A rule gets its own copies."""

    soc: np.ndarray  # These ten have a value per cell.
    temperature_k: np.ndarray
    resistance_ohm: np.ndarray
    current_a: np.ndarray  # during the last step
    voltage_v: np.ndarray  # at the terminals, as the last step ends
    capacity_ah: np.ndarray  # estimated
    health: np.ndarray  # that estimate over the cell's nominal capacity when new
    heat_capacity_j_per_k: np.ndarray  # nominal
    cooling_w_per_k: np.ndarray  # nominal
    active: np.ndarray  # False once bypassed
    demand_w: Any  # of the coming step
    preview_w: np.ndarray  # of the coming step and those after it
    theta: np.ndarray  # the last applied
    time_to_reversal_s: Any  # at most an hour
    mean_soc: Any  # These four are over the cells in service.
    mean_temperature_k: Any
    max_soc_deviation: Any
    max_temperature_deviation_k: Any
    settings: PackSettings


class Source(NamedTuple):
    """The live buffers of a batch of B packs, from which readings are taken."""

    settings: tuple  # the values of `PackSettings`
    data_sheet: np.ndarray  # (3, n): see `data_sheet`
    ocv: np.ndarray
    detailed: bool  # whether the step keeps the terminal voltages
    cells: np.ndarray  # (B, rows, n)
    errors: np.ndarray  # rows of 3·n reading errors and then the forecast's, one for each pack
    errors_by_step: bool  # one for each step instead, which all packs share
    capacity_errors: np.ndarray  # (B, n), relative
    demand_w: np.ndarray
    hours_to_reversal: np.ndarray
    starts: np.ndarray
    steps: np.ndarray
    last_thetas: np.ndarray  # (B, k)


def pack_settings(scenario: Scenario) -> PackSettings:
    p, balancer = kernel_parameters(scenario), scenario.balancer
    efficiency = balancer.efficiency if balancer.kind == "active" else 0.0
    limits = (p.soc_min, p.soc_max, p.discharge_a, p.charge_a, p.series * p.action_discharge_a, efficiency)
    values = (p.step_s, *limits, p.converter_ohm, p.soc_band, p.temperature_band_k, p.ambient_k)
    return PackSettings(*map(float, values))


def data_sheet(scenario: Scenario) -> np.ndarray:
    """Each cell's nominal capacity when new in Ah, heat capacity in J/K and cooling in W/K, as rows."""
    cells = nominal_cells(scenario)
    new_ah = capacities_ah(scenario, cells) / np.asarray(scenario.cells.health)
    return np.array([new_ah, cells[rows.HEAT_CAPACITY], cells[rows.COOLING]])


@jit_inline
def allocate(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The memory that `read_pack` fills: the cells' values, their flags, the preview and the last θ."""
    n = source.cells.shape[2]
    preview = np.empty(source.errors.shape[1] - 3 * n + 1)
    return np.empty((9, n)), np.empty(n, np.bool_), preview, np.empty(source.last_thetas.shape[1])


@jit_inline
def _mean_and_reach(values: np.ndarray, active: np.ndarray) -> tuple[float, float]:
    total = count = reach = 0.0
    for j in range(len(values)):
        total += active[j] * values[j]
        count += active[j]
    mean = total / max(count, 1.0)
    for j in range(len(values)):
        reach = larger(reach, active[j] * abs(values[j] - mean))
    return mean, reach


@jit_inline
def read_pack(source: Source, b: int, memory: tuple) -> RuleReadings:
    """Pack b's readings, with the errors that its observation has."""
    (values, active, preview_w, theta), settings = memory, PackSettings(*source.settings)
    soc, kelvin, ohms, current_a, volts = values[0], values[1], values[2], values[3], values[4]
    capacity_ah, health, heat_capacity, cooling = values[5], values[6], values[7], values[8]
    cells, n = borrow(source.cells)[b], len(active)
    error = borrow(source.errors)[(source.steps[b] if source.errors_by_step else b) % len(source.errors)]
    if source.detailed:
        for j in range(n):
            volts[j] = cells[rows.TERMINAL, j]
    else:
        open_circuits(borrow(source.ocv), cells[rows.SOC], volts)
        for j in range(n):
            volts[j] -= cells[rows.RESISTANCE, j] * cells[rows.CURRENT, j]
    # Short loops, since LLVM vectorises one only if it can test its few arrays for overlap.
    for j in range(n):
        soc[j] = smaller(larger(cells[rows.SOC, j] + error[j], 0.0), 1.0)
        kelvin[j] = cells[rows.TEMPERATURE, j] + error[n + j]
    for j in range(n):
        ohms[j] = cells[rows.RESISTANCE, j] * larger(1 + error[2 * n + j], 1e-3)
        active[j] = cells[rows.ACTIVE, j] > 0
    for j in range(n):
        current_a[j] = cells[rows.CURRENT, j]
    for j in range(n):
        capacity_ah[j] = (
            settings.step_s / 3600 * (1 + source.capacity_errors[b, j]) / cells[rows.SOC_PER_AMP, j]
        )
    for j in range(n):
        health[j] = capacity_ah[j] / source.data_sheet[0, j]
    for j in range(n):
        heat_capacity[j], cooling[j] = source.data_sheet[1, j], source.data_sheet[2, j]

    row, now = b % len(source.demand_w), source.starts[b] + source.steps[b]
    for k in range(len(preview_w)):
        preview_w[k] = source.demand_w[row, now + k] * (1 + error[3 * n + k - 1] if k else 1.0)
    for k in range(len(theta)):
        theta[k] = source.last_thetas[b, k]
    mean_soc, soc_reach = _mean_and_reach(soc, cells[rows.ACTIVE])
    mean_k, reach_k = _mean_and_reach(kelvin, cells[rows.ACTIVE])
    per_cell = (soc, kelvin, ohms, current_a, volts, capacity_ah, health, heat_capacity, cooling, active)
    ahead = (preview_w[0], preview_w, theta, 3600 * np.float64(source.hours_to_reversal[row, now]))
    return RuleReadings(*per_cell, *ahead, mean_soc, mean_k, soc_reach, reach_k, settings)


@kernel
def take_readings(buffers: tuple, b: int) -> RuleReadings:
    """`read_pack` for Python, in new arrays. `buffers` are the values of a `Source`."""
    source = Source(*buffers)
    return read_pack(source, b, allocate(source))
