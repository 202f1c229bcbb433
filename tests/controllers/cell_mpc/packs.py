"""Packs drawn widely: any size, curve, step and spread, under rests, reversals and both SoC limits."""

import numpy as np

from bess_gym import Scenario


def draw_pack(seed, most_steps=400):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    n, capacity_ah, step_s = round(between(2, 200)), between(1, 300), round(between(1, 900))
    size, c_rate = capacity_ah / 2.5, between(0.5, 2)
    ohm, soc_spread = between(0.02, 0.08) / size, between(0.01, 0.5)
    lowest = rng.uniform(0.05, 0.95 - soc_spread)
    loads = rng.choice([-1, -1, 0, 1, 1], 6) * rng.uniform(0.1, 0.9, 6)
    steps = rng.integers(3, most_steps // 6 if step_s < 100 else 15, 6, endpoint=True)
    return Scenario().replace(
        n_cells=n,
        step_s=step_s,
        cells={
            "capacity_ah": capacity_ah * (1 + between(0.01, 0.3) * rng.uniform(-1, 1, n)),
            "resistance_ohm": {"low": ohm, "high": ohm * between(1.05, 2)},
            "soc": {"low": lowest, "high": lowest + soc_spread},
            "converter_resistance_ohm": ohm * between(0.1, 2),
            "heat_capacity_j_per_k": 40 * size * between(0.8, 1.5),
            "thermal_resistance_k_per_w": 41 / size ** rng.uniform(0.5, 1),
            "ocv": str(rng.choice(["samsung-25r", "molicel-p42a", "lithiumwerks-m1b"])),
        },
        limits={
            "discharge_current_a": c_rate * capacity_ah,
            "charge_current_a": c_rate * capacity_ah * rng.choice([0.5, 1, 1]),
        },
        bands={
            "soc": rng.choice([0.01, 0.01, 0.02, 0.05]),
            "temperature_k": rng.choice([0.75, 0.75, 1.5, 3]),
        },
        demand={
            "power_per_cell_w": 3.3 * c_rate * capacity_ah * between(0.15, 1) * loads,
            "duration_s": steps * step_s,
        },
    )
