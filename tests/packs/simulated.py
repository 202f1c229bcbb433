"""BMS logs made by the env, with the truth behind them."""

import gymnasium as gym
import numpy as np

from bess_gym import Cell, PackLog, Scenario


def pack(cell="lg-hg2", n=8, seed=0, soc=0.88, **changes):
    """A string with capacities that differ by 4%, resistances by 12% and SoCs by 2 points."""
    rng, kind = np.random.default_rng(seed), Cell.load(cell)
    cells = {
        "type": kind,
        "capacity_ah": (kind.capacity_ah * rng.normal(0.95, 0.04, n)).tolist(),
        "resistance_ohm": (kind.resistances_ohm(0.5, 298.15)[0] * rng.lognormal(0.1, 0.12, n)).tolist(),
        "soc": rng.normal(soc, 0.02, n).clip(0, 0.995).tolist(),
    }
    limits = {"soc_min": 0.0, "soc_max": 1.0}
    return Scenario().replace(n_cells=n, wiring="series", cells=cells, limits=limits, **changes)


def pulses(steps, mean_w, swing_w, seed=0, held=10):
    """Watts for each cell, which change every few steps."""
    rng = np.random.default_rng(seed)
    return np.repeat(mean_w + swing_w * rng.uniform(-1, 1, -(-steps // held)), held)[:steps]


def record(scenario, power_per_cell_w, seed=0, noise_v=0.001, temperature=False):
    """The log of a BMS with noise and 1 mV steps."""
    env = gym.make("BESS-v0", scenario=scenario, demand=power_per_cell_w * scenario.n_cells).unwrapped
    env.reset(seed=0)
    states = [env.state]
    for _ in power_per_cell_w:
        env.step(np.zeros(2))
        states.append(env.state)
    volts = np.array([state.voltage_v for state in states])
    volts = (volts + np.random.default_rng(seed).normal(0, noise_v, volts.shape)).round(3)
    current_a = [state.current_a[0] for state in states]
    kelvin = [state.temperature_k.mean().round(1) for state in states] if temperature else None
    return PackLog(np.arange(len(states)) * scenario.step_s, current_a, volts, kelvin, name="simulated")


def misses(fit, scenario):
    """Fitted less true capacity, resistance and SoC, and their stated errors: each of shape (3, cells)."""
    truth = np.array([scenario.cells.capacity_ah, scenario.cells.resistance_ohm, scenario.cells.soc])
    table, scale = fit.cells.to_numpy().T, np.array([*truth[:2], np.ones(scenario.n_cells)])
    return (table[::2] - truth) / scale, table[1::2] / scale
