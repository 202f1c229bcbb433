"""No impossible cell comes out of a fit, and a poor one says why."""

import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Cell, Log, Scenario, read_log
from bess_gym.cells.fitting.check import check
from bess_gym.scenarios.sanity import PoorFitWarning, concerns
from tests.cells import measured
from tests.cells.simulated import TRUE, drive, part, rms, simulate, slow


def read(name):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_log(Path(__file__).parent / "faults" / f"{name}.csv")


@pytest.fixture(scope="module")
def log():
    return drive(0, noise=1, rows=1000)


@pytest.fixture(scope="module")
def sweep():
    return slow()


def test_one_steady_discharge_cannot_give_a_curve():
    with pytest.raises(ValueError, match="add a slow test"):
        Cell.fit(read("one_discharge"))


def test_an_empty_cell_has_the_voltage_at_which_the_slow_test_rests():
    cell = Cell.fit(read("rest_load"), slow=read("rest_slow"))
    assert cell.ocv.volts[0] == pytest.approx(3.05, abs=0.005)
    assert cell.diffusion is None


def test_an_lfp_cell_nears_its_cut_off_when_the_real_one_does():
    cell, unseen = Cell.fit(read("lfp_drive"), slow=read("lfp_slow")), read("lfp_1c")
    assert sum(cell.diffusion.lead_s) == pytest.approx(400, rel=0.06)
    assert rms(cell.replay(unseen).voltage_v - unseen.voltage_v) < 0.035
    time_s = np.arange(0.0, 3600, 5)
    volts = cell.replay(Log(time_s, 2.0 * (time_s >= 20), np.full(time_s.size, 3.48))).voltage_v
    assert time_s[np.argmax(volts < 2)] == pytest.approx(unseen.time_s[-1], rel=0.012)


@measured.needed
@pytest.mark.long
def test_the_manuals_error_on_a_measured_lfp_cell():
    fitted, sweep, unseen = (measured.read(f"ae_lfp_{name}_25C.csv") for name in ("drive", "c20", "1C"))
    cell = Cell.fit(fitted, slow=sweep)
    assert [1e3 * check(cell, each).voltage_rmse_v for each in (fitted, unseen)] == pytest.approx(
        [15, 29], abs=1
    )


def test_logs_that_cannot_be_of_one_cell_are_refused(log, sweep):
    lfp = TRUE.replace(ocv="lithiumwerks-m1b")
    for given, other, message in [
        (read("lfp_drive"), read("rest_slow"), "not of one cell"),
        (drive(1, cell=lfp, drawn=0.5, rows=600, soc=0.8), sweep, "not of one cell"),
        (log, slow(cell=lfp), "of one cell"),
        (replace(log, time_s=1.5 * log.time_s), sweep, r"would run from SoC .* cell of about [23]\.?\d? Ah"),
        (replace(log, current_a=1000 * log.current_a), sweep, "unit"),
        (simulate(10.0 * np.arange(300), np.full(300, 2.0), cell=lfp, soc=0.9), sweep, "no possible cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            Cell.fit(given, slow=other, branches=2)


def test_a_poor_fit_names_its_cause(log, sweep):
    rng = np.random.default_rng(0)
    cold = replace(drive(1, ambient_k=263.15, rows=1000), temperature_k=None, ambient_k=None)
    fast = simulate(2.0 * np.arange(1000), np.append(0, np.repeat(rng.uniform(-8, 12, 111), 9)))
    for logs, options, cause in [
        ([log, cold], {}, "another temperature"),
        (replace(fast, voltage_v=np.append(fast.voltage_v[:2], fast.voltage_v[:-2])), {}, "same instants"),
        (drive(0, drawn=0.65, cell=TRUE.replace(capacity_ah=1.4)), {}, "cell of about 1.4 Ah"),
        (replace(log, voltage_v=log.voltage_v + rng.normal(0, 0.06, 1000)), {}, "noisy"),
        (drive(0, ambient_k=263.15, rows=1000), {"branches": 0}, "so few RC branches"),
        (replace(fast, voltage_v=fast.voltage_v - 0.3 * np.tanh(fast.current_a)), {}, "size or direction"),
    ]:
        assert cause in str(Cell.fit(logs, slow=sweep, **options).poor_fit)
    assert Cell.fit(log, slow=sweep).poor_fit is None


def test_a_scenario_warns_of_a_poor_fit():
    scenario = Scenario().replace(cells={"type": TRUE.replace(notes=["The fit is poor: 90 mV off."])})
    assert any("90 mV off" in each for each in concerns(scenario))
    with pytest.warns(PoorFitWarning, match="90 mV off"):
        gym.make("BESS-v0", scenario=scenario)


@pytest.mark.parametrize("rows", [slice(None), slice(400, None), slice(400, 403)])
def test_a_checks_error_is_that_of_a_replay(log, rows):
    given = replace(part(log, rows), ambient_k=None)
    assert check(TRUE, given).voltage_rmse_v == rms(TRUE.replay(given).voltage_v - given.voltage_v)
