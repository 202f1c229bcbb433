"""A measured discharge, predicted by the env."""

import gymnasium as gym
import numpy as np


def discharge(fit, log):
    """Discharge the fitted string at a log's steady current until a cell reaches 3.0 V.

    Returns the cell that stops it, the Ah, and the RMS error of the cells' differences from their mean.
    """
    current_a = float(np.median(log.current_a))
    # The demand is beyond reach, so the current limit sets the current.
    limits = {"discharge_current_a": current_a, "voltage_min_v": 3.0}
    scenario = fit.scenario.replace(wiring="series", step_s=int(log.time_s[-1] / 700), limits=limits)
    env = gym.make("BESS-v0", scenario=scenario, demand=np.full(900, 30 * current_a)).unwrapped
    env.reset(seed=0)
    volts, amps = [], []
    while not amps or amps[-1] > 0.99 * current_a:
        env.step(np.zeros(2))
        volts.append(env.state.voltage_v)
        amps.append(env.state.current_a[0])
    volts, drawn_ah = np.array(volts), np.cumsum(amps) * scenario.step_s / 3600
    logged_ah = np.cumsum(log.current_a * np.diff(log.time_s, prepend=0)) / 3600
    both = drawn_ah <= logged_ah[-1]
    errors = (volts - np.column_stack([np.interp(drawn_ah, logged_ah, cell) for cell in log.voltage_v.T]))[
        both
    ]
    return (
        int(volts[-1].argmin()),
        drawn_ah[-1],
        np.sqrt(errors.var(axis=1).mean()),
        np.sqrt(volts.var(axis=1).mean()),
    )
