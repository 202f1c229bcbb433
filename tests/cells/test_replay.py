from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Cell, Log, Scenario
from tests.cells.simulated import TRUE, drive, part, simulate


@pytest.fixture(scope="module")
def log():
    return drive(0, drawn=0.4, rows=600, soc=0.8, ambient_k=278.15)


def test_it_agrees_with_a_plain_simulation(log):
    run = TRUE.replay(log)
    assert run.soc[0] == pytest.approx(0.8)
    assert run.voltage_v == pytest.approx(log.voltage_v, abs=3e-4)
    assert run.temperature_k == pytest.approx(log.temperature_k, abs=0.03)


def test_it_agrees_with_the_environment():
    scenario = Scenario().replace(n_cells=1, cells={"type": TRUE, "soc": 0.6, "ambient_k": 280.0})
    env = gym.make("BESS-v0", scenario=scenario, demand=np.repeat([12.0, -6.0, 3.0], 60)).unwrapped
    env.reset(seed=0)
    states = [(env.step([0.0, 0.0]), env.state)[1] for _ in range(180)]
    # Each step's current is logged at its start and at its end.
    time_s, current_a = (np.arange(360) + 1) // 2, np.repeat([s.current_a[0] for s in states], 2)
    run = TRUE.replay(Log(time_s, current_a, np.full(360, 3.7)), soc=0.6, ambient_k=280.0)
    assert run.temperature_k[1::2] == pytest.approx([s.temperature_k[0] for s in states], abs=1e-9)
    assert run.soc[1::2] == pytest.approx([s.soc[0] for s in states], abs=1e-12)


@pytest.mark.parametrize("ambient_k", [None, 278.15])
def test_it_reads_no_voltage_or_temperature_after_the_first_row(log, ambient_k):
    later, log = np.arange(600) > 0, replace(log, ambient_k=ambient_k)
    blind = replace(log, voltage_v=log.voltage_v - later, temperature_k=log.temperature_k - 9 * later)
    assert np.array_equal(TRUE.replay(blind).voltage_v, TRUE.replay(log).voltage_v)
    assert np.array_equal(TRUE.replay(blind).temperature_k, TRUE.replay(log).temperature_k)


@pytest.mark.parametrize(("chamber_k", "settled_k"), [(299.0, 298.0), (283.0, 283.0)])
def test_a_resting_cell_near_its_chambers_temperature_is_at_it(chamber_k, settled_k):
    rest = Log([0, 1e4, 1e4], [0, 0, 1], [3.7] * 3, [298.0] * 3, chamber_k)
    assert TRUE.replay(rest).temperature_k[1] == pytest.approx(settled_k)
    assert TRUE.replay(rest, ambient_k=chamber_k).temperature_k[1] == pytest.approx(chamber_k)


def test_a_first_row_under_load_still_gives_the_soc():
    assert TRUE.replay(simulate(np.arange(3.0), np.full(3, 4.0), soc=0.4)).soc[0] == pytest.approx(0.4)


def test_a_pulse_does_not_reach_back_into_a_long_rest():
    log = Log([0, 3600, 3601, 3602], [0, 6, 6, 6], [3.8] * 4)
    assert np.ptp(TRUE.replay(log).soc) == pytest.approx(12 / 7200)


def test_the_curve_is_level_past_empty():
    log = Log([0, 3600, 3600, 99_999], [2, 2, 0, 0], [3.5] * 4)
    assert TRUE.replay(log, soc=0.5).voltage_v[-1] == pytest.approx(TRUE.ocv.volts[0])


def test_refusals(log):
    for given, options, message in [
        ("log.csv", {}, "needs a Log"),
        (log, {"soc": 80}, "write 50% as 0.5"),
        (log, {"ambient_k": 25}, "kelvin"),
        (replace(part(log, slice(5)), voltage_v=np.full(5, 12.0)), {}, "another cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            TRUE.replay(given, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "ambient_k"), [("panasonic-18650pf", 273.15), ("lg-hg2", 298.15), ("a123-26650", 283.15)]
)
@pytest.mark.parametrize(
    "change", [{"heat_capacity_j_per_k": 1e9}, {"branches": ()}], ids=["branches", "heat"]
)
def test_pybamm_agrees(name, ambient_k, change, monkeypatch):
    """PyBaMM counts as heat what a branch only stores, so the branches and the heat are compared apart."""
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pybamm = pytest.importorskip("pybamm")
    cell = Cell.load(name).replace(diffusion=None, **change)
    pulses = np.random.default_rng(0).uniform(-2, 6, 150)
    time_s = np.arange(0, 3000, 0.1)
    current_a = np.interp(time_s, (20 * np.arange(150)[:, None] + [0, 19]).ravel(), np.repeat(pulses, 2))

    def ohm(part):
        def function(celsius, current, soc):
            cold = (1 / (celsius + 273.15) - 1 / cell.reference_k) / 8.314462618
            felt = soc - (1 - soc) * cell.deepening_per_k * pybamm.maximum(25 - celsius, 0)
            at_soc = pybamm.Interpolant(np.array(cell.soc), np.array(part.ohm), felt)
            return at_soc * pybamm.exp(part.activation_energy_j_per_mol * cold)

        return function

    values = {
        "Cell capacity [A.h]": cell.capacity_ah,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Initial SoC": 0.9,
        "Current function [A]": pybamm.Interpolant(time_s[::10], current_a[::10], pybamm.t),
        "Open-circuit voltage [V]": lambda q: pybamm.Interpolant(*cell.ocv.table()[:2], q),
        "Entropic change [V/K]": 0,
        "Lower voltage cut-off [V]": 0,
        "Upper voltage cut-off [V]": 9,
        "Initial temperature [K]": ambient_k,
        "Ambient temperature [K]": ambient_k,
        "Cell thermal mass [J/K]": cell.heat_capacity_j_per_k,
        "Cell-jig heat transfer coefficient [W/K]": 1 / cell.thermal_resistance_k_per_w,
        "Jig thermal mass [J/K]": 1e12,  # The jig stands for our ambient.
        "R0 [Ohm]": ohm(cell.resistance),
    }
    for k, branch in enumerate(cell.branches, 1):
        values[f"R{k} [Ohm]"] = ohm(branch)
        values[f"C{k} [F]"] = lambda *state, branch=branch: branch.time_constant_s / ohm(branch)(*state)
        values[f"Element-{k} initial overpotential [V]"] = 0
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": len(cell.branches)})
    parameters = pybamm.ParameterValues({**model.default_parameter_values, **values})
    solver = pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-8)
    solution = pybamm.Simulation(model, parameter_values=parameters, solver=solver).solve(
        time_s[::10], t_interp=time_s[:-9]
    )

    run = cell.replay(Log(time_s, current_a, np.full(time_s.size, 3.3)), soc=0.9, ambient_k=ambient_k)
    error_v = solution["Voltage [V]"](time_s[:-9]) - run.voltage_v[:-9]
    error_k = solution["Cell temperature [K]"](time_s[:-9]) - run.temperature_k[:-9]
    assert np.abs(error_v).max() < 0.002
    assert np.abs(error_k).max() < 0.01
