"""Typed cells in a pack, the limits of a BMS, and the plain string."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Scenario
from tests.helpers import ENV_IDS, made_up_cell, play


def test_a_typed_cell_follows_its_equations():
    cell = made_up_cell()
    cells = {
        "type": cell,
        "ambient_k": 280,
        "resistance_ohm": [0.02, 0.03],
        "capacity_ah": [3, 2],
        "soc": 0.2,
    }
    env = gym.make(
        "BESS-v0", scenario=Scenario().replace(n_cells=2, cells=cells), demand=[20] * 150 + [-9] * 50
    )
    branch_v, left = np.zeros((3, 2)), np.exp(-1 / np.array([[2], [40], [600]]))
    for before, *_, after in play(env, lambda _: [0.3, 0.3]):
        ohms = cell.resistances_ohm(before.soc, before.temperature_k) * [1, 1.5]
        branch_v = left * branch_v + (1 - left) * ohms[1:] * after.current_a
        assert before.resistance_ohm == pytest.approx(ohms[0], rel=1e-9)
        assert after.polarisation_v == pytest.approx(branch_v.sum(axis=0), rel=1e-8)
        assert (before.soc - after.soc) * [3, 2] * 3600 == pytest.approx(after.current_a)


def limited_pack(rng):
    limits = {
        "soc_min": 0,
        "soc_max": 1,
        "discharge_current_a": 12,
        "voltage_min_v": rng.uniform(2.6, 3.3),
        "voltage_max_v": rng.uniform(3.95, 4.15),
        "temperature_max_k": (ambient_k := rng.uniform(270, 305)) + rng.uniform(3, 12),
    }
    cells = {
        "ambient_k": ambient_k,
        "soc": {"low": 0.3, "high": 0.7},
        "resistance_ohm": {"low": 0.015, "high": 0.04},
    }
    cells |= {"type": made_up_cell()} if rng.random() < 0.7 else {"ocv": "molicel-p42a"}
    demand = {"power_per_cell_w": [30, -15, 0, 12], "duration_s": [900, 2400, 100, 900]}
    step_s, wiring = float(rng.choice([1, 20, 300])), str(rng.choice(["converters"] * 2 + ["series"]))
    return Scenario().replace(
        n_cells=4, step_s=step_s, wiring=wiring, cells=cells, limits=limits, demand=demand
    )


@pytest.mark.parametrize("seed", range(16))
def test_no_limit_is_passed_and_power_goes_unmet_only_at_one(seed):
    rng = np.random.default_rng(seed)
    scenario = limited_pack(rng)
    env, limits = gym.make(ENV_IDS[seed % 2], scenario=scenario), scenario.limits
    steps = list(play(env, lambda _: rng.uniform(-1, 1, env.action_space.shape), seed))
    names = ("voltage_v", "temperature_k", "current_a")
    volts, kelvin, current_a = (np.array([getattr(step[5], name) for step in steps]) for name in names)
    assert limits.voltage_min_v <= volts.min() <= volts.max() <= limits.voltage_max_v
    assert kelvin.max() <= limits.temperature_max_k
    assert np.abs(current_a).max() > 1
    assert min(volts.min() - limits.voltage_min_v, limits.temperature_max_k - kelvin.max()) < 0.2
    for info in (step[4] for step in steps):
        assert abs(info["demand_w"] - info["delivered_w"]) == pytest.approx(info["unmet_w"], abs=1e-6)


@pytest.mark.parametrize("step_s", [1, 60])
def test_a_charge_tapers_at_the_top_voltage(step_s):
    cell = made_up_cell(voltage_max_v=4.1)
    scenario = Scenario().replace(n_cells=2, step_s=step_s, cells={"type": cell, "soc": 0.55})
    env = gym.make("BESS-v0", scenario=scenario, demand=[-24] * (3000 // step_s))
    states = [step[5] for step in play(env, lambda _: [0, 0])]
    held = [state for state in states if state.voltage_v[0] > 4.1 - 1e-4]
    assert all(a is b for a, b in zip(states[-len(held) :], held, strict=True))
    assert (np.diff([-state.current_a[0] for state in held[:: 60 // step_s]]) < 0).all()
    assert -held[0].current_a[0] > 2 > 1 > -held[-1].current_a[0] > 0


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("step_s", [1, 100])
def test_a_string_has_one_current_and_stops_at_its_weakest_cell(env_id, step_s):
    cells = {"capacity_ah": [2.5, 1.5, 2.5], "soc": 0.25, "resistance_ohm": 0.03}
    scenario = Scenario().replace(n_cells=3, step_s=step_s, wiring="series", cells=cells)
    env = gym.make(env_id, scenario=scenario, demand=[30] * (600 // step_s))
    steps = list(play(env, lambda _: env.action_space.sample()))
    assert all(np.ptp(step[5].current_a) == 0 for step in steps)
    assert steps[0][4]["loss_w"] == pytest.approx(3 * 0.03 * steps[0][5].current_a[0] ** 2)
    assert steps[-1][5].soc == pytest.approx([0.13, 0.05, 0.13])
    assert steps[-1][4]["unmet_w"] == pytest.approx(30)
    shared = gym.make(env_id, scenario=scenario.replace(wiring="converters"))
    shared.reset()
    volts = scenario.cells.ocv.mean_volts  # The larger cells of the string swing from SoC 0.13 to 0.67.
    assert env.unwrapped.usable_energy_wh == pytest.approx(1.35 * (volts(0.05, 0.95) + 2 * volts(0.13, 0.67)))
    assert shared.unwrapped.usable_energy_wh == pytest.approx(0.9 * 6.5 * volts(0.05, 0.95))


def test_a_string_stops_at_the_voltage_of_its_weakest_cell_and_at_a_failed_one():
    cells = {"type": made_up_cell(voltage_min_v=3.2), "soc": [0.5, 0.2, 0.5]}
    scenario = Scenario().replace(n_cells=3, step_s=10, wiring="series", cells=cells)
    *_, info, state = list(play(gym.make("BESS-v0", scenario=scenario, demand=[30] * 300), lambda _: [0, 0]))[
        -1
    ]
    assert state.voltage_v[1] == pytest.approx(3.2, abs=1e-4)
    assert state.voltage_v[0] > 3.55
    assert info["unmet_w"] > 28
    failing = scenario.replace(faults=[{"kind": "bypass", "cell": 0, "time_s": 10}])
    steps = play(gym.make("BESS-v0", scenario=failing, demand=[5] * 3), lambda _: [0, 0])
    assert [step[4]["delivered_w"] for step in steps] == pytest.approx([5, 0, 0])


def test_the_cold_scenario_ends_at_the_cut_off():
    env = gym.make("BESS-v0", scenario="cold", n_cells=4)
    steps = list(play(env, lambda _: [0.5, 0.2]))
    assert steps[-1][5].voltage_v == pytest.approx(2.5, abs=1e-3)
    assert steps[2700][4]["unmet_w"] == 0 < steps[-1][4]["unmet_w"]
