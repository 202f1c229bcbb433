import re
from dataclasses import replace

import numpy as np
import pytest

from bess_gym import Cell, Log
from bess_gym.cells.fitting.check import check
from bess_gym.cells.fitting.circuit import Problem
from bess_gym.cells.fitting.curve import from_slow
from bess_gym.cells.fitting.diffusion import STARTS
from bess_gym.cells.fitting.fit import first_guess
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.fitting.segments import split
from tests.cells.simulated import TRUE, drive, part, rms, simulate, slow

SOC = np.array([0.2, 0.35, 0.5, 0.7, 0.9])


@pytest.fixture(scope="module")
def warm():
    return drive(0, noise=2)


@pytest.fixture(scope="module")
def sweep():
    return slow(noise=0.5)


@pytest.fixture(scope="module")
def unseen():
    return drive(5, drawn=0.8)


def error_v(cell, log):
    return rms(cell.replay(log).voltage_v - log.voltage_v)


def says(cell, text):
    return any(text in note for note in cell.notes)


def test_known_parameters_are_recovered_from_noisy_logs(warm, sweep, unseen):
    cell = Cell.fit([warm, drive(1, ambient_k=273.15, noise=2)], slow=sweep)
    assert cell.capacity_ah == pytest.approx(2, rel=1e-3)
    assert [branch.time_constant_s for branch in cell.branches] == pytest.approx([12, 150], rel=0.1)
    for kelvin in (278, 298):
        found, true = (each.resistances_ohm(SOC, kelvin) for each in (cell, TRUE))
        assert found[0] == pytest.approx(true[0], rel=0.03)
        assert found[1:] == pytest.approx(true[1:], rel=0.12)
    energies = [each.activation_energy_j_per_mol for each in cell.parts]
    assert energies == pytest.approx([18_000, 35_000, 28_000], rel=0.1)
    assert cell.deepening_per_k == pytest.approx(0.004, rel=0.2)
    assert (cell.heat_capacity_j_per_k, cell.thermal_resistance_k_per_w) == pytest.approx((45, 9), rel=0.03)
    assert np.interp(TRUE.ocv.soc[2:], cell.ocv.soc, cell.ocv.volts) == pytest.approx(
        TRUE.ocv.volts[2:], abs=4e-3
    )
    assert error_v(cell, unseen) < 0.0015
    assert not says(cell, "default")


def test_what_the_logs_cannot_tell_is_said_and_defaulted(sweep):
    log = replace(drive(2, drawn=0.3, rows=600, soc=0.7, noise=1), temperature_k=None, ambient_k=None)
    cell = Cell.fit(log, slow=sweep)
    for text in (
        "cannot identify the activation energy",
        "SoC 0 to 0.3",
        " to 1.",
        "taken as 25 °C",
        "heat capacity",
    ):
        assert says(cell, text), text
    assert {each.activation_energy_j_per_mol for each in cell.parts} == {25_000}
    total_ohm = cell.resistances_ohm([0, 0.55, 1], 298.15).sum(axis=0)
    assert total_ohm == pytest.approx([0.06] * 3, rel=0.3)


def test_a_log_that_starts_under_load_is_placed(warm, sweep):
    cell = Cell.fit(part(warm, slice(500, None)), slow=sweep, activation_energy_j_per_mol=22_000)
    found = check(cell, part(warm, slice(700, None)))
    best = float(re.search(r"soc=([\d.]+)", found.notes[0])[1])
    assert best == pytest.approx(TRUE.replay(warm).soc[700], abs=0.01)
    assert cell.resistances_ohm(0.5, 302)[0] == pytest.approx(TRUE.resistances_ohm(0.5, 302)[0], rel=0.03)


@pytest.mark.parametrize("counted", [True, False])
def test_a_pulse_test_whose_discharges_are_not_logged(sweep, unseen, counted):
    logged_a = np.repeat([0, 4, 0, -2, 0], [10, 15, 60, 15, 60])
    steps_s = np.tile(np.append(np.full(160, 2.0), [2, *[60] * 50]), 6)
    current_a = np.tile(np.append(logged_a, [*[2] * 9, *[0] * 42]), 6)
    whole = simulate(np.cumsum(steps_s), current_a, noise=0.5)
    kept = np.tile(np.arange(211) < 160, 6)
    drawn_ah = np.cumsum(steps_s * (current_a + np.roll(current_a, 1))) / 7200
    log = replace(part(whole, kept), charge_ah=drawn_ah[kept] if counted else None)
    cell = Cell.fit(log, slow=sweep)
    assert cell.resistances_ohm(SOC[1:], 298.15)[0] == pytest.approx(
        TRUE.resistances_ohm(SOC[1:], 298.15)[0], rel=0.05
    )
    found = check(cell, log)
    if counted:
        assert found.voltage_rmse_v < 0.002
        assert found.run.soc[-1] == pytest.approx(1 - drawn_ah[kept][-1] / 2, abs=0.01)
    else:
        assert float(re.search(r"6 segments .* ([\d.]+) mV", found.notes[0])[1]) < 2


def test_without_a_slow_test(warm, unseen):
    cell = Cell.fit([warm])
    assert says(cell, "no slow test")
    assert cell.capacity_ah == pytest.approx(2, rel=0.05)
    assert error_v(cell, unseen) < 0.008


def test_a_chemistry_like_no_built_in_curve():
    titanate = TRUE.replace(ocv={"volts": (2.0, 2.2, 2.3, 2.45, 2.7)})
    cell = Cell.fit(drive(0, cell=titanate), branches=2)
    assert says(cell, "counts as SoC 1")
    assert error_v(cell, drive(5, drawn=0.8, cell=titanate)) < 0.008


def test_wild_readings_and_given_values(warm, sweep, unseen):
    voltage_v = np.where(np.arange(1500) % 400 == 399, 0.0, warm.voltage_v)
    given = {"heat_capacity_j_per_k": 45, "voltage_min_v": 3.0, "name": "mine"}
    cell = Cell.fit(replace(warm, voltage_v=voltage_v), slow=sweep, **given)
    assert {name: getattr(cell, name) for name in given} == given
    assert error_v(cell, unseen) < 0.004


@pytest.mark.parametrize("branches", [0, 1])
def test_fewer_branches(warm, sweep, branches):
    assert len(Cell.fit(part(warm, slice(400)), slow=sweep, branches=branches).branches) == branches


def test_a_slow_charge_serves_where_there_is_no_discharge():
    curve = from_slow(simulate(np.linspace(0, 72_000, 300), np.full(300, -0.1), soc=0))
    assert curve.capacity_ah == pytest.approx(2)
    assert curve.volts[100] == pytest.approx(TRUE.ocv.volts[10] + 0.006, abs=1e-3)
    assert "its charge" in curve.note


@pytest.mark.parametrize("diffusion", [None, STARTS[0]])
def test_the_derivatives_match_differences(warm, sweep, diffusion):
    segments, curve = split(part(warm, slice(200, 700))), from_slow(sweep)
    segments[0].temperature_k = segments[0].temperature_k - 20
    problem = Problem(segments, curve, fit_energy=True)
    x = first_guess(segments, curve, FitOptions(), diffusion)
    rng = np.random.default_rng(0)
    flat = x.flat() + 0.02 * rng.standard_normal(x.flat().size)
    derivatives = np.zeros((problem.weights.size, flat.size))
    errors = problem.all_errors_v(x.like(flat), derivatives)
    moved = [problem.all_errors_v(x.like(flat + 1e-7 * unit)) for unit in np.eye(flat.size)]
    assert np.abs((np.array(moved) - errors).T / 1e-7 - derivatives).max() < (
        1e-5 if diffusion is None else 1e-3
    )


def test_refusals(warm, sweep):
    steady = simulate(10.0 * np.arange(200), np.full(200, 2.0))
    narrow = drive(3, drawn=0.0, rows=200, soc=0.5)
    for logs, options, message in [
        ([], {}, "at least one"),
        ("log.csv", {}, "as read_log returns"),
        (part(warm, slice(20)), {}, "too short: it has 20 rows"),
        (replace(warm, current_a=0 * warm.current_a), {}, "no current flows"),
        (replace(warm, current_a=-warm.current_a), {"slow": sweep}, "sign is wrong"),
        (replace(warm, current_a=-warm.current_a), {}, "sign is wrong"),
        (replace(warm, voltage_v=warm.voltage_v / 3), {"slow": sweep}, "of one cell"),
        (sweep, {"slow": warm}, "not a slow test"),
        (warm, {"slow": replace(sweep, current_a=-sweep.current_a)}, "sign right"),
        (warm, {"diffusion": True}, "needs a slow test"),
        (steady, {}, "hardly changes"),
        (narrow, {}, "do not show the capacity"),
        (warm, {"branchs": 2}, "did you mean 'branches'"),
        (warm, {"temperature_max_k": 60}, "kelvin"),
    ]:
        with pytest.raises(ValueError, match=message):
            Cell.fit(logs, **options)


def test_a_given_capacity_outranks_the_slow_tests(warm, sweep):
    aged = Log(0.8 * warm.time_s, warm.current_a, warm.voltage_v, warm.temperature_k)
    cell = Cell.fit(aged, slow=sweep, capacity_ah=1.6)
    assert cell.capacity_ah == 1.6 and error_v(cell, aged) < 0.004
