"""The public logs of strings, and a measured discharge as the env predicts it."""

import os
import warnings
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import read_pack_log

FOLDER = Path(os.environ.get("BESS_PACK_LOGS", Path(__file__).parents[3] / "shared" / "data" / "strings"))


@cache
def measured(name):
    if not (FOLDER / name).is_file():
        pytest.skip("set BESS_PACK_LOGS to a folder with the public logs that docs/pack-logs.md credits")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_pack_log(FOLDER / name)


def spread_mv(volts):
    return 1e3 * np.sqrt(np.nanvar(volts, axis=1).mean())


def discharge(fit, log, rested=False):
    """Discharge the fitted string at a log's steady current until a cell reaches 3.0 V.

    It starts as the fitted log did, or with `rested` at the SoCs that this log's first voltages show. Returns
    the cell that stops it, the Ah, the cells' spread, and the error of their differences at equal charge.
    """
    current_a, curve = float(np.median(log.current_a)), fit.cell.ocv
    # The demand is beyond reach, so the current limit sets the current.
    limits = {"discharge_current_a": current_a, "voltage_min_v": 3.0}
    scenario = fit.scenario.replace(wiring="series", step_s=int(log.time_s[-1] / 700), limits=limits)
    env = gym.make("BESS-v0", scenario=scenario, demand=np.full(900, 30 * current_a)).unwrapped
    env.reset(seed=0, options={"soc": np.interp(log.voltage_v[0], curve.volts, curve.soc)} if rested else {})
    volts, amps = [], []
    while not amps or amps[-1] > 0.99 * current_a:
        env.step(np.zeros(2))
        volts.append(env.state.voltage_v)
        amps.append(env.state.current_a[0])
    volts, drawn_ah = np.array(volts), np.cumsum(amps) * scenario.step_s / 3600
    logged_ah = np.cumsum(log.current_a * np.diff(log.time_s, prepend=0)) / 3600
    logged_v = np.column_stack([np.interp(drawn_ah, logged_ah, cell) for cell in log.voltage_v.T])
    errors = (volts - logged_v)[drawn_ah <= logged_ah[-1]]
    return int(volts[-1].argmin()), drawn_ah[-1], spread_mv(volts), spread_mv(errors)
