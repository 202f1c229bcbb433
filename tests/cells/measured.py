"""The measured logs that the manual's figures come from. They are not part of the project."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from bess_gym import Log, read_log
from bess_gym.cells.intervals import intervals

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "cells"
needed = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"no measurements in {FOLDER}")


def read(file, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The reader tells the signs.
        return read_log(FOLDER / file, **options)


def a123_to_cut_off(file):
    """A dynamic test and the discharge after it. Charging is scaled so that the whole cycle nets to zero."""
    scripts = [read(file, sheet=f"script{number}") for number in (1, 2, 3)]
    moved = np.concatenate([each.current_a * each.step_s for each in map(intervals, scripts)])
    first, second = scripts[:2]
    rows = slice(np.argmax(second.voltage_v < 2.005) + 1)
    current_a = np.append(first.current_a, second.current_a[rows])
    current_a[current_a < 0] *= moved[moved > 0].sum() / -moved[moved < 0].sum()
    time_s = np.append(first.time_s, first.time_s[-1] + 1 + second.time_s[rows])
    return Log(time_s, current_a, np.append(first.voltage_v, second.voltage_v[rows]), ambient_k=298.15)
