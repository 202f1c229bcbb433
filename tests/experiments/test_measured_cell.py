from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from bess_agents.experiments.measured_cell import Cell, read_record, simulate, validate, write_validation

CELLS = Path(__file__).resolve().parents[3] / "shared" / "data" / "cells"
TRUE = Cell(
    capacity_ah=2.0,
    ocv_v=(3.2, 4.2),
    ambient_k=298.15,
    resistance_ohm=0.025,
    rc_resistance_ohm=0.015,
    rc_time_constant_s=12.0,
    heat_capacity_j_per_k=30.0,
    thermal_resistance_k_per_w=5.0,
)


def save(path, time_s, current_a, voltage_v, temperature_k):
    fields = {"Time": time_s, "Current": -current_a, "Voltage": voltage_v}
    savemat(path, {"meas": {**fields, "Battery_Temp_degC": temperature_k - 273.15}})
    return path


@pytest.fixture
def slow(tmp_path):
    time_s = np.linspace(0, 72000, 101)
    return save(tmp_path / "slow.mat", time_s, np.full(101, 0.1), 4.2 - time_s / 72000, np.full(101, 298.15))


@pytest.fixture
def cycle(tmp_path):
    power_w = np.repeat([0, 30, *np.random.default_rng(0).uniform(-10, 30, 37), 0], 10)
    run = simulate(TRUE, power_w)
    return save(tmp_path / "cycle.mat", run.time_s, run.current_a, run.voltage_v, run.temperature_k)


def test_voltage_follows_the_circuit_under_load_and_at_rest():
    run = simulate(replace(TRUE, ocv_v=(4.0, 4.0)), np.repeat([7.84, 0.0], 300))
    assert (run.current_a[299], run.voltage_v[299]) == pytest.approx((2.0, 4 - 2 * 0.04))
    assert 4 - run.voltage_v[312] == pytest.approx(2 * 0.015 * np.exp(-12.5 / 12), rel=1e-3)


def test_known_settings_are_recovered(cycle, slow):
    result = validate(read_record(cycle), read_record(slow))
    found = result.cells["one RC branch"]
    for name in vars(TRUE).keys() - {"ocv_v"}:
        assert getattr(found, name) == pytest.approx(getattr(TRUE, name), rel=1e-3), name
    assert result.errors("one RC branch", "voltage_v")["held out"] < 1e-4
    assert result.errors("resistance only", "voltage_v")["held out"] > 1e-2
    assert result.cells["RC branch and R(T)"].activation_energy_j_per_mol < 200


def test_the_held_out_half_does_not_reach_the_fit(cycle, slow):
    log = read_record(cycle)
    shift = (log.time_s >= 200) * 0.1
    shifted = replace(log, voltage_v=log.voltage_v + shift, temperature_k=log.temperature_k + shift)
    assert validate(shifted, read_record(slow)).cells == validate(log, read_record(slow)).cells


def test_results_are_saved_and_never_overwritten(cycle, slow, tmp_path):
    report = write_validation(cycle, slow, tmp_path / "out")
    assert (tmp_path / "out" / "measured_cell.md").read_text(encoding="utf-8") == report
    assert (tmp_path / "out" / "measured_cell.png").stat().st_size
    with pytest.raises(ValueError, match="already holds"):
        write_validation(cycle, slow, tmp_path / "out")


@pytest.mark.parametrize("content", [None, b"", b"time,current\n0,1\n", b"time,current\n" * 50])
def test_a_file_that_is_not_matlab(tmp_path, content):
    if content is not None:
        (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.mat cannot be read"):
        read_record(tmp_path / "a.mat")


def test_bad_contents(cycle, slow, tmp_path):
    path, ones = tmp_path / "a.mat", np.ones(20)
    savemat(path, {"meas": {"Time": ones}})
    with pytest.raises(ValueError, match="Battery_Temp_degC"):
        read_record(path)
    with pytest.raises(ValueError, match="finite"):
        read_record(save(path, ones.cumsum(), ones * np.nan, ones, ones))
    with pytest.raises(ValueError, match="must rise"):
        read_record(save(path, -ones.cumsum(), ones, ones, ones))
    log = read_record(cycle)
    with pytest.raises(ValueError, match="swapped"):
        validate(read_record(slow), log)
    with pytest.raises(ValueError, match="full cell"):
        validate(replace(log, voltage_v=log.voltage_v - 0.5), read_record(slow))


@pytest.mark.slow
@pytest.mark.skipif(not CELLS.is_dir(), reason=f"no Panasonic 18650PF measurements in {CELLS}")
def test_the_documented_errors_on_a_real_cell():
    result = validate(*(read_record(CELLS / f"panasonic_18650pf_{name}_25C.mat") for name in ("us06", "c20")))
    for model, voltage_v, temperature_k in (("resistance only", 0.095, 1.27), ("one RC branch", 0.060, 1.32)):
        assert result.errors(model, "voltage_v")["held out"] == pytest.approx(voltage_v, abs=1e-3)
        assert result.errors(model, "temperature_k")["held out"] == pytest.approx(temperature_k, abs=0.02)
    assert result.whole_cycle_rmse_v == pytest.approx((0.079, 0.039), abs=1e-3)
