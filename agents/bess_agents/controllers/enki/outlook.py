"""What the rollouts of one decision share, worked out once. rollout.py lists the approximations."""

from typing import NamedTuple

import numpy as np

from bess_agents.controllers.reversal import rest_s
from bess_gym.jit.compiler import jit_inline, shared_kernel
from bess_gym.physics.equations import (
    advance_cell,
    balance,
    mean_volts,
    most_charge,
    most_discharge,
    open_circuit,
)
from bess_gym.physics.parameters import (
    ACTIVE,
    AMBIENT,
    COOLING,
    KELVIN_PER_WATT,
    MOST_CHARGE,
    MOST_DISCHARGE,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)
from bess_gym.task.parameters import Parameters
from bess_gym.task.sharing import SOC_FLOOR

# An imbalance left at the horizon's end is paid for about this long, while current flows.
IMBALANCE_LASTS_S = 300.0
# A stage ends once a cell's weights may have drifted by this fraction, or its voltage by a tenth of it.
_STAGE_DRIFT = 0.03
# A row stands for `count` cells. SoC, temperature and ambient are relative to the pack's mean SoC and
# temperature, and the conductances of all cells add up to 1.
_CELL_FIELDS = "count soc temperature ambient resistance ohms conductance soc_per_amp kelvin_per_watt cooling"
_CELL = np.dtype([(name, np.float32) for name in _CELL_FIELDS.split()])
# Within a stage, 1/u = level + tilt·(q − soc). `ohms` includes the fall of u during a long step.
_SOURCE = np.dtype([(name, np.float32) for name in ("level", "tilt", "ohms", "most_a")])
# `sag` is the pack's voltage over that at the start of the stage. The rest is an average cell's.
_STEP = np.dtype(
    [("stage", np.int64), *((name, float) for name in ("demand_w", "sag", "shift", "current_a"))]
)


class Outlook(NamedTuple):
    """What all members of one decision share."""

    table: np.ndarray  # (n,) of _CELL
    sources: np.ndarray  # (stages·n,) of _SOURCE
    steps: np.ndarray  # of _STEP
    soc_weight: float
    n_cells: float
    soc: float
    temperature_k: float
    least_inverse_volts: float
    # The worst cell's values, which tell when no cell can saturate.
    most_soc_per_amp: float
    least_volts: float
    most_ohms: float
    least_discharge_a: float
    least_charge_a: float


@jit_inline
def _allowed(
    p: Parameters, current: float, soc: float, soc_per_amp: float, volts: float, ohms: float
) -> float:
    highest = most_discharge(p, soc, soc_per_amp, volts, ohms)
    return min(max(current, -most_charge(p, soc, soc_per_amp)), highest)


@jit_inline
def _follow(
    p: Parameters, ocv: np.ndarray, demand_w: np.ndarray, average: tuple, emptiest: float
) -> np.ndarray:
    """The steps of an average cell under equal sharing, cut into stages."""
    count, soc, resistance, soc_per_amp, kelvin_per_watt = average
    steps, ohms = np.empty(len(demand_w), _STEP), resistance + p.converter_ohm
    stage, shift, drift, first_volts = -1, 0.0, np.inf, 0.0
    for k in range(len(steps)):
        volts, slope = open_circuit(ocv, soc + shift)
        if drift > _STAGE_DRIFT or (demand_w[k] >= 0) != (demand_w[k - 1] >= 0):
            stage, drift, first_volts = stage + 1, 0.0, volts
        falling_ohms = ohms + max(slope, 0.0) * soc_per_amp * p.lag / 2
        current = min(max(balance(volts, falling_ohms, demand_w[k] / count), -p.charge_a), p.discharge_a)
        step = steps[k]
        step.stage, step.demand_w, step.sag = stage, demand_w[k], volts / first_volts
        step.shift, step.current_a = shift, current
        per_soc = p.soc_exponent / max(emptiest + shift, SOC_FLOOR) + 10 * abs(slope) / volts
        allowed, heat_w = _allowed(p, current, soc + shift, soc_per_amp, volts, ohms), resistance * current**2
        shift, warming_k = advance_cell(shift, 0.0, allowed, heat_w, soc_per_amp, 0.0, 0.0, kelvin_per_watt)
        drift += per_soc * soc_per_amp * abs(current) + p.temperature_exponent * warming_k / p.ambient_k
    return steps


@jit_inline
def _sources(
    p: Parameters, ocv: np.ndarray, cells: np.ndarray, steps: np.ndarray, soc: float, soc_per_amp: float
) -> np.ndarray:
    """Each cell's circuit in each stage, about where equal currents would take it."""
    n = cells.shape[1]
    sources = np.empty((steps[-1].stage + 1) * n, _SOURCE)
    for k in range(len(steps)):
        step = steps[k]
        if k and step.stage == steps[k - 1].stage:
            continue
        for j in range(n):
            start, per_amp, source = cells[SOC, j], cells[SOC_PER_AMP, j], sources[step.stage * n + j]
            expected = start + step.shift * per_amp / soc_per_amp
            expected = min(max(expected, min(start, p.soc_min)), max(start, p.soc_max))
            volts, slope = open_circuit(ocv, expected)
            inverse, ohms = 1 / volts, cells[RESISTANCE, j] + p.converter_ohm
            source.tilt = -slope * inverse * inverse
            source.level = inverse + slope * inverse * inverse * (expected - soc)
            if p.lag:
                current = _allowed(p, step.current_a, expected, per_amp, volts, ohms)
                span = p.lag * per_amp * current
                chord = 2 * (volts - mean_volts(ocv, expected, span)) / span if abs(span) > 1e-9 else slope
                ohms = max(ohms + chord * per_amp * p.lag / 2, ohms / 4)
            source.ohms = ohms
            source.most_a = cells[MOST_DISCHARGE if step.demand_w >= 0 else MOST_CHARGE, j]
    return sources


@jit_inline
def _coming_rest_s(p: Parameters, soc: float, soc_per_step: float, reversal_s: float) -> float:
    """How long the pack must rest, if at this rate it would be empty or full before the demand reverses.

    Temperatures level out during a rest, but a gap in SoC is paid for throughout, so it weighs more.
    """
    room = max(soc - p.soc_min if soc_per_step > 0 else p.soc_max - soc, 0.0)
    if room * p.step_s >= reversal_s * abs(soc_per_step):
        return 0.0
    return rest_s(room * p.step_s / abs(soc_per_step), reversal_s)


@shared_kernel
def prepare(
    p: Parameters, ocv: np.ndarray, cells: np.ndarray, demand_w: np.ndarray, reversal_s: float
) -> Outlook:
    """The outlook of a pack whose row ACTIVE holds how many cells each column stands for: at least one.

    With a `reversal_s` of 0, the rollouts predict the plant's own costs.
    """
    n = cells.shape[1]
    count = soc = temperature_k = resistance = conductance = soc_per_amp = kelvin_per_watt = 0.0
    most_soc_per_amp = most_ohms = most_volts = 0.0
    emptiest = least_volts = discharge_a = charge_a = np.inf
    for j in range(n):
        each = cells[ACTIVE, j]
        count += each
        soc += each * cells[SOC, j]
        temperature_k += each * cells[TEMPERATURE, j]
        resistance += each * cells[RESISTANCE, j]
        conductance += each / cells[RESISTANCE, j]
        soc_per_amp += each * cells[SOC_PER_AMP, j]
        kelvin_per_watt += each * cells[KELVIN_PER_WATT, j]
        emptiest, most_soc_per_amp = (
            min(emptiest, cells[SOC, j]),
            max(most_soc_per_amp, cells[SOC_PER_AMP, j]),
        )
        discharge_a, charge_a = (
            min(discharge_a, cells[MOST_DISCHARGE, j]),
            min(charge_a, cells[MOST_CHARGE, j]),
        )
    soc, temperature_k, soc_per_amp = soc / count, temperature_k / count, soc_per_amp / count

    table = np.empty(n, _CELL)
    for j in range(n):
        row = table[j]
        row.count = cells[ACTIVE, j]
        row.soc = cells[SOC, j] - soc
        row.temperature = cells[TEMPERATURE, j] - temperature_k
        row.ambient = cells[AMBIENT, j] - temperature_k
        row.resistance = cells[RESISTANCE, j]
        row.ohms = cells[RESISTANCE, j] + p.converter_ohm
        row.conductance = 1 / (cells[RESISTANCE, j] * conductance)
        row.soc_per_amp = cells[SOC_PER_AMP, j]
        row.kelvin_per_watt = cells[KELVIN_PER_WATT, j]
        row.cooling = cells[COOLING, j]

    average = (count, soc, resistance / count, soc_per_amp, kelvin_per_watt / count)
    steps = _follow(p, ocv, demand_w, average, emptiest)
    sources = _sources(p, ocv, cells, steps, soc, soc_per_amp)
    for j in range(len(sources)):
        most_ohms = max(most_ohms, np.float64(sources[j].ohms))
    for k in range(ocv.shape[1]):
        least_volts, most_volts = min(least_volts, ocv[1, k]), max(most_volts, ocv[1, k])
    return Outlook(
        table,
        sources,
        steps,
        p.soc_weight
        * (1 + _coming_rest_s(p, soc, steps[0].current_a * soc_per_amp, reversal_s) / IMBALANCE_LASTS_S),
        count,
        soc,
        temperature_k,
        1 / most_volts,
        most_soc_per_amp,
        least_volts,
        most_ohms,
        discharge_a,
        charge_a,
    )
