"""The resistive cell that acts most like a detailed one under a steady load. Planners plan with it."""

import math

import numpy as np

from bess_gym.jit.compiler import kernel
from bess_gym.physics import parameters as rows
from bess_gym.physics.effects.diffusion import Diffusion
from bess_gym.physics.equations import lookup_soc, open_circuit
from bess_gym.physics.hooks import steady_volts
from bess_gym.physics.parameters import Detail

# A branch counts for as much as it has built up after this long.
_STEADY_S = 300.0


@kernel
def make_equivalent(
    step_s: float,
    most_a: tuple[float, float],
    detail: tuple,
    effects: tuple[Diffusion, ...],
    ocv: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Add branches and diffusion to each series resistance, and lower the currents to what can be held.

    `most_a` is the limit of discharge and that of charge.
    """
    d = Detail(*detail)
    last, built = d.shapes.shape[1] - 1, np.empty(len(d.shapes))
    for k in range(1, len(built)):
        built[k] = -math.expm1(-max(_STEADY_S, step_s) / d.branches[k - 1, rows.TIME_CONSTANT])
    for j in range(cells.shape[1]):
        soc, kelvin = cells[rows.SOC, j], cells[rows.TEMPERATURE, j]
        lookup = lookup_soc(soc, d.reference_k - kelvin, d.deepening_per_k)
        place, coldness = min(lookup, 1 - 1e-12) * last, 1 / max(kelvin, 150.0) - 1 / d.reference_k
        knot, series, branches = int(place), 1.0, 0.0
        for k in range(len(built)):
            shape = d.shapes[k, knot] + (d.shapes[k, knot + 1] - d.shapes[k, knot]) * (place - knot)
            if k:
                branches += built[k] * shape * math.exp((d.activation_k[k] - d.activation_k[0]) * coldness)
            else:
                series = shape
        one_c_a = step_s / (3600 * cells[rows.SOC_PER_AMP, j])
        diffusion_ohm = steady_volts(effects, soc, kelvin, max(_STEADY_S, step_s)) / one_c_a
        ohms = cells[rows.RESISTANCE, j] = cells[rows.RESISTANCE, j] * (1 + branches / series) + diffusion_ohm

        volts, slope = open_circuit(ocv, soc)
        per_volt = 1 / (ohms + max(slope, 0.0) * cells[rows.SOC_PER_AMP, j])
        cooling_w = cells[rows.COOLING, j] * (kelvin - cells[rows.AMBIENT, j])
        heat_w = (d.temperature_max_k - kelvin) / cells[rows.KELVIN_PER_WATT, j] + cooling_w
        coolest_a = math.sqrt(max(heat_w, 0.0) / ohms)
        discharge_a, charge_a = (volts - d.voltage_min_v) * per_volt, (d.voltage_max_v - volts) * per_volt
        cells[rows.MOST_DISCHARGE, j] = max(min(most_a[0], discharge_a, coolest_a), 0.0)
        cells[rows.MOST_CHARGE, j] = max(min(most_a[1], charge_a, coolest_a), 0.0)
