"""What the rollouts of one decision share, worked out once. rollout.py lists the approximations."""

from typing import NamedTuple

import numpy as np

from bess_gym.physics.compiler import inline, kernel
from bess_gym.physics.laws import (
    SOC_FLOOR,
    balance,
    most_charge,
    most_discharge,
    open_circuit,
)
from bess_gym.physics.parameters import (
    COOLING,
    KELVIN_PER_WATT,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
    Parameters,
)
from bess_gym.physics.scalars import extent, mean

# A stage ends once a cell's weights may have drifted by this fraction, or its voltage by a tenth of it.
_STAGE_DRIFT = 0.03
# SoC and temperature are relative to the pack's means, and the conductances add up to 1.
_FIELDS = "soc temperature resistance ohms conductance soc_per_amp kelvin_per_watt cooling"
_CELL = np.dtype([(name, np.float32) for name in _FIELDS.split()])


class Outlook(NamedTuple):
    """What all members of one decision share."""

    table: np.ndarray  # (n,) of _CELL
    lines: np.ndarray  # (stages, n, 2) float32: 1/u = lines[0] + lines[1]·(q − soc)
    stages: np.ndarray  # (steps,): the stage of each step
    sag: np.ndarray  # (steps,): the pack's voltage over that at the start of the stage
    demand_w: np.ndarray
    soc: float
    temperature_k: float
    least_inverse_volts: float
    # The worst cell's values, which tell when no cell can saturate.
    most_soc_per_amp: float
    least_volts: float
    most_ohms: float


@inline
def _stages(p: Parameters, ocv: np.ndarray, cells: np.ndarray, demand_w: np.ndarray) -> tuple:
    """Follow an average cell under equal sharing. Return `stages`, `sag`, and each stage's SoC shift."""
    steps, n = len(demand_w), cells.shape[1]
    stages, sag, shifts = np.empty(steps, np.int64), np.empty(steps), np.empty(steps)
    soc, resistance = mean(cells[SOC]), mean(cells[RESISTANCE])
    ohms, soc_per_amp = resistance + p.converter_ohm, mean(cells[SOC_PER_AMP])
    emptiest, kelvin_per_watt = extent(cells[SOC])[0], mean(cells[KELVIN_PER_WATT])
    stage, shift, drift, first_volts = -1, 0.0, np.inf, 0.0
    for k in range(steps):
        volts, slope = open_circuit(ocv, soc + shift)
        if drift > _STAGE_DRIFT or (demand_w[k] >= 0) != (demand_w[k - 1] >= 0):
            stage, drift, first_volts = stage + 1, 0.0, volts
            shifts[stage] = shift
        stages[k], sag[k] = stage, volts / first_volts
        current = min(max(balance(volts, ohms, demand_w[k] / n), -p.charge_a), p.discharge_a)
        per_soc = p.soc_exponent / max(emptiest + shift, SOC_FLOOR) + 10 * abs(slope) / volts
        warming_k = resistance * current * current * kelvin_per_watt
        drift += per_soc * soc_per_amp * abs(current) + p.temperature_exponent * warming_k / p.ambient_k
        highest = most_discharge(p, soc + shift, soc_per_amp, volts, ohms)
        shift -= soc_per_amp * min(max(current, -most_charge(p, soc + shift, soc_per_amp)), highest)
    return stages, sag, shifts


@kernel
def prepare(p: Parameters, ocv: np.ndarray, cells: np.ndarray, demand_w: np.ndarray) -> Outlook:
    """The outlook of a pack with at least one cell, none of them bypassed."""
    n = cells.shape[1]
    soc, temperature_k, conductance = mean(cells[SOC]), mean(cells[TEMPERATURE]), 0.0
    for j in range(n):
        conductance += 1 / cells[RESISTANCE, j]
    table = np.empty(n, _CELL)
    for j in range(n):
        table[j].soc = cells[SOC, j] - soc
        table[j].temperature = cells[TEMPERATURE, j] - temperature_k
        table[j].resistance = cells[RESISTANCE, j]
        table[j].ohms = cells[RESISTANCE, j] + p.converter_ohm
        table[j].conductance = 1 / (cells[RESISTANCE, j] * conductance)
        table[j].soc_per_amp = cells[SOC_PER_AMP, j]
        table[j].kelvin_per_watt = cells[KELVIN_PER_WATT, j]
        table[j].cooling = cells[COOLING, j]

    stages, sag, shifts = _stages(p, ocv, cells, demand_w)
    lines = np.empty((stages[-1] + 1, n, 2), np.float32)
    for stage in range(len(lines)):
        for j in range(n):
            start = cells[SOC, j]
            expected = min(max(start + shifts[stage], min(start, p.soc_min)), max(start, p.soc_max))
            volts, slope = open_circuit(ocv, expected)
            inverse = 1 / volts
            lines[stage, j, 1] = -slope * inverse * inverse
            lines[stage, j, 0] = inverse + slope * inverse * inverse * (expected - soc)
    least_volts, most_volts = extent(ocv[1])
    worst = (extent(cells[SOC_PER_AMP])[1], least_volts, extent(cells[RESISTANCE])[1] + p.converter_ohm)
    return Outlook(table, lines, stages, sag, demand_w, soc, temperature_k, 1 / most_volts, *worst)
