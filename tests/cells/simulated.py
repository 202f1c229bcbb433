"""A known cell, and logs of it from a plain simulation that shares no code with the package."""

import math

import numpy as np

from bess_gym import Cell, Log

KNOTS = (0.0, 0.2, 0.5, 1.0)
TRUE = Cell(
    capacity_ah=2.0,
    ocv="samsung-25r",
    soc=KNOTS,
    resistance={"ohm": (0.05, 0.034, 0.03, 0.032), "activation_energy_j_per_mol": 18_000},
    branches=[
        {"ohm": (0.03, 0.014, 0.01, 0.01), "time_constant_s": 12, "activation_energy_j_per_mol": 35_000},
        {"ohm": (0.04, 0.025, 0.02, 0.02), "time_constant_s": 150, "activation_energy_j_per_mol": 28_000},
    ],
    heat_capacity_j_per_k=45,
    deepening_per_k=0.004,
    thermal_resistance_k_per_w=9,
)


def simulate(time_s, current_a, soc=1.0, ambient_k=298.15, cell=TRUE, noise=0.0, name="simulated"):
    """The current is linear between rows. `noise` is in mV, and in twentieths of a kelvin."""
    volts, kelvin, rows = np.zeros(len(cell.branches)), ambient_k, []
    constants_s = np.array([branch.time_constant_s for branch in cell.branches])

    def ohms():
        cold = (1 / kelvin - 1 / 298.15) / 8.31446
        parts = (cell.resistance, *cell.branches)
        felt = 1 - (1 - soc) * (1 + cell.deepening_per_k * max(298.15 - kelvin, 0))
        return [
            np.interp(felt, cell.soc, p.ohm) * math.exp(p.activation_energy_j_per_mol * cold) for p in parts
        ]

    series, *branches = ohms()
    for row, amps in enumerate(current_a):
        if row:
            step_s, mean_a = time_s[row] - time_s[row - 1], (amps + current_a[row - 1]) / 2
            after = volts + (np.multiply(branches, mean_a) - volts) * -np.expm1(-step_s / constants_s)
            heat_w = series * mean_a**2 + np.sum(((volts + after) / 2) ** 2 / branches)
            settled_k = ambient_k + heat_w * cell.thermal_resistance_k_per_w
            kelvin += (settled_k - kelvin) * -math.expm1(
                -step_s / cell.heat_capacity_j_per_k / cell.thermal_resistance_k_per_w
            )
            soc, volts = soc - mean_a * step_s / 3600 / cell.capacity_ah, after
            series, *branches = ohms()
        rows.append((np.interp(soc, cell.ocv.soc, cell.ocv.volts) - series * amps - volts.sum(), kelvin))
    errors = noise * np.random.default_rng(len(rows)).standard_normal((len(rows), 2)) * (1e-3, 0.05)
    return Log(time_s, current_a, *(rows + errors).T, ambient_k, name)


def drive(seed, drawn=0.95, rows=1500, **options):
    """Pulses of all lengths in both directions, logged every 2 s, that draw a share of the capacity."""
    rng = np.random.default_rng(seed)
    pulses = np.repeat(rng.uniform(-1.0, 3.0, rows), rng.choice([2, 5, 15, 50], rows))[: rows - 10]
    current_a = np.append(np.zeros(10), pulses - pulses.mean() + drawn * 2 * 1800 / (rows - 10))
    current_a[10:60] = np.abs(current_a[10:60])
    return simulate(2.0 * np.arange(rows), current_a, name=f"drive{seed}", **options)


def slow(**options):
    time_s = np.append(0, np.linspace(1, 72_000, 400))
    return simulate(time_s, np.append(0, np.full(400, 0.1)), name="slow", **options)


def part(log, rows):
    return Log(
        *(a[rows] for a in (log.time_s, log.current_a, log.voltage_v, log.temperature_k)), log.ambient_k
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
