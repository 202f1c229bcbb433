"""Converters, balancers, leaks, heat flow and modules: cases solved by hand, and properties of every step."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.benchmark import reference
from bess_gym import Scenario
from tests.helpers import ENV_IDS, made_up_cell, play, random_scenario

# Each set of effects is a kernel of its own. These are too small to show, and let all tests share two.
TRACES = {"self_discharge_per_month": 1e-30, "neighbour_conductance_w_per_k": 1e-30}
ACTIVE, PASSIVE = ({"kind": kind, "current_a": 1} for kind in ("active", "passive"))


def pack(n_cells=2, cells=None, plant=None, converter=None, **settings):
    """Cells of a level 4 V and 40 mΩ, with 10 mΩ more in a converter."""
    return Scenario().replace(
        n_cells=n_cells,
        cells={"ocv": {"volts": [4, 4]}, "resistance_ohm": 0.04, "soc": 0.5, **(cells or {})},
        plant=TRACES | (plant or {}),
        converter={"drop_v": 1e-30, **(converter or {})},
        **settings,
    )


def run(scenario, demand_w, action=0.0, steps=1):
    """The last step's `info` and state."""
    env = gym.make("BESS-PerCell-v0", scenario=scenario, demand=[demand_w] * steps)
    *_, info, state = list(play(env, lambda _: np.broadcast_to(action, scenario.n_cells)))[-1]
    return info, state


@pytest.mark.parametrize(
    ("burst", "current_a", "duty"), [(True, 0.5, 0.25), (True, -1, 0.5), (True, 3, 1), (False, 0.5, 1)]
)
def test_a_converter_loses_what_its_formula_says(burst, current_a, duty):
    converter = {"standby_w": 0.2, "drop_v": 0.03, "sleep_w": 0.01, "burst": burst}  # It bursts at 2 A.
    square = current_a**2 / duty
    loss_w = 0.2 * duty + 0.01 * (1 - duty) + 0.03 * abs(current_a) + 0.05 * square
    info, state = run(pack(1, converter=converter), 4 * current_a - loss_w)
    assert (state.current_a[0], info["loss_w"], info["unmet_w"]) == pytest.approx((current_a, loss_w, 0))
    assert state.temperature_k[0] - 298 == pytest.approx(0.04 * square / 40.23)


def test_a_burst_is_no_larger_than_the_current_limit():
    scenario = pack(1, converter={"standby_w": 0.2}, limits={"discharge_current_a": 1})
    assert run(scenario, 4 * 0.5 - 0.125)[0]["loss_w"] == pytest.approx(0.2 * 0.5 + 0.05 * 0.5)


def test_an_idle_pack_runs_down_to_its_floor_and_then_draws_from_its_terminals():
    scenario = pack(step_s=600, cells={"soc": 0.1}, converter={"standby_w": 0.1, "burst": False})
    info, state = run(scenario, 0, steps=6)
    assert state.soc == pytest.approx(0.1 - 0.1 / 4 / 2.5, rel=1e-4)
    assert (info["delivered_w"], info["unmet_w"]) == pytest.approx((0, 0), abs=1e-9)
    info, state = run(scenario, 0, steps=40)
    assert state.soc == pytest.approx(0.05)
    assert (info["delivered_w"], info["loss_w"]) == pytest.approx((-0.2, 0.2))


def test_without_a_standing_loss_it_never_sleeps():
    assert run(pack(converter={"sleep_w": 0.1, "drop_v": 0.02}), 0)[0]["loss_w"] == pytest.approx(0, abs=1e-9)


def test_a_bypassed_cells_converter_is_off():
    faults = [{"kind": "bypass", "cell": 0, "time_s": 0}]
    info, _ = run(pack(converter={"standby_w": 0.1, "burst": False}, faults=faults), 0)
    assert info["loss_w"] == pytest.approx(0.1, rel=1e-3)


def test_a_passive_balancer_burns_what_it_bleeds_and_cannot_charge():
    info, state = run(pack(wiring="series", balancer=PASSIVE), 0, [0.5, -1])
    assert state.current_a == pytest.approx([0.5, 0], abs=1e-9)
    assert info["loss_w"] == pytest.approx(4 * 0.5)


def test_an_active_balancer_loses_its_share_each_way():
    balancer = ACTIVE | {"efficiency": 0.9}
    info, state = run(pack(wiring="series", balancer=balancer, cells={"resistance_ohm": 1e-7}), 8, [1, -0.5])
    string_a = (8 / 4 - 0.9 + 0.5 / 0.9) / 2
    assert state.current_a == pytest.approx([string_a + 1, string_a - 0.5])
    assert info["loss_w"] == pytest.approx(4 * (0.1 + 0.5 / 0.9 - 0.5), rel=1e-5)


def test_the_protection_cuts_the_balancing_current_before_the_strings():
    scenario = pack(wiring="series", balancer=PASSIVE, cells={"resistance_ohm": 1e-7})
    info, state = run(scenario, 8 * 4.5, [1, 0])
    assert (*state.current_a, info["unmet_w"]) == pytest.approx((5, 4.5, 0))
    info, state = run(scenario, 8 * 6, [1, 0])
    assert (*state.current_a, info["unmet_w"]) == pytest.approx((5, 5, 8))


def test_a_balancer_lets_the_string_pass_a_cell_at_its_limit():
    cells = {"resistance_ohm": 1e-7, "soc": [0.95, 0.5]}
    info, state = run(pack(wiring="series", balancer=PASSIVE, cells=cells), -20, [1, 0])
    assert (*state.current_a, info["delivered_w"]) == pytest.approx((0, -1, -8), abs=1e-5)
    info, state = run(pack(wiring="series", balancer=ACTIVE, cells=cells | {"soc": [0.05, 0.5]}), 20, [-1, 0])
    assert (*state.current_a, info["delivered_w"]) == pytest.approx((0, 1, 8 - 4 / 0.92), abs=1e-5)


@pytest.mark.parametrize(("soc", "action"), [(0.05, [0, -1]), (0.95, [0, 1])])
def test_a_balancer_never_drives_the_terminals(soc, action):
    info, state = run(pack(wiring="series", balancer=ACTIVE, cells={"soc": [soc, 0.5]}), 0, action)
    assert (*state.current_a, info["delivered_w"]) == pytest.approx((0, 0, 0), abs=1e-9)


def test_an_idle_balancer_is_the_string_without_one():
    string = Scenario.load("second-life").replace(n_cells=5, wiring="series")
    rewards = [
        [step[3] for step in play(gym.make("BESS-PerCell-v0", scenario=each), lambda _: np.zeros(5))]
        for each in (string, string.replace(balancer=ACTIVE, plant=TRACES))
    ]
    assert rewards[1] == pytest.approx(rewards[0], rel=1e-8)


def test_theta_on_a_balancer_is_named():
    with pytest.warns(UserWarning, match="θ does not drive a balancer"):
        gym.make("BESS-v0", scenario=pack(wiring="series", balancer=ACTIVE)).reset()


def test_a_leak_is_lost_energy_and_no_cycling():
    scenario = pack(
        step_s=3600, plant={"self_discharge_per_month": 0.03}, cells={"ocv": {"volts": [3.9, 3.9]}}
    )
    info, state = run(scenario, 0, steps=720)
    assert state.soc == pytest.approx(0.47)
    assert info["loss_w"] == pytest.approx(2 * 3.9 * 2.5 * 0.03 / 720)
    leaking, sound = (
        run(
            scenario.replace(ageing={"model": "nmc"}, plant={"self_discharge_per_month": share}), 0, steps=720
        )[0]
        for share in (0.3, 1e-30)
    )
    assert 1 - leaking["mean_state_of_health"] == pytest.approx(1 - sound["mean_state_of_health"], rel=1e-9)


def test_leaks_have_their_spread_pass_the_floor_and_stop_at_empty():
    plant = {"self_discharge_per_month": 0.72, "self_discharge_spread": 0.25}
    leaked = 0.5 - run(pack(3000, step_s=3600, plant=plant), 0)[1].soc
    assert (leaked.mean(), leaked.std()) == pytest.approx((1e-3, 2.5e-4), rel=0.05)
    assert run(pack(step_s=3600, plant=plant, cells={"soc": 0.06}), 0, steps=200)[1].soc.tolist() == [0, 0]


@pytest.mark.parametrize("step_s", [1, 60, 1200])
def test_heat_flow_levels_two_cells_at_the_rate_worked_by_hand(step_s):
    cells, plant = {"temperature_k": [303, 297]}, {"neighbour_conductance_w_per_k": 0.035}
    kelvin = run(pack(step_s=step_s, cells=cells, plant=plant), 0, steps=1200 // step_s)[1].temperature_k
    assert kelvin[0] - kelvin[1] == pytest.approx(6 * (1 - (1 / 41.05 + 0.07) / 40.23) ** 1200)
    assert kelvin.mean() - 298 == pytest.approx(2 * (1 - 1 / 41.05 / 40.23) ** 1200)


@pytest.mark.parametrize("conductance", [0.035, 5])
def test_heat_flow_in_long_steps_settles_where_short_ones_do(conductance):
    cells = {"resistance_ohm": [0.2, 0.02, 0.02, 0.02, 0.1], "capacity_ah": 9, "soc": 0.95}
    long, short = (
        run(pack(5, cells, {"neighbour_conductance_w_per_k": conductance}, step_s=step_s), 20, steps=steps)[1]
        for step_s, steps in ((3600, 5), (30, 600))
    )
    assert long.temperature_k == pytest.approx(short.temperature_k, abs=0.01)


@pytest.mark.parametrize("cell", [{"capacity_ah": 2.0}, {"type": made_up_cell(voltage_min_v=3.4)}])
def test_a_module_lives_as_each_of_its_cells_does(cell):
    cells = cell | {"converter_resistance_ohm": 0, "resistance_ohm": [0.03, 0.04], "soc": 0.6}
    single = Scenario().replace(n_cells=2, step_s=120, cells=cells, ageing={"model": "nmc"})
    modules = single.replace(cells={"in_series": 3, "in_parallel": 2})
    (*_, one, cell_state), (*_, six, state) = (
        list(play(gym.make("BESS-v0", scenario=each, demand=[size * 12] * 15), lambda _: [0.5, 0.2]))[-1]
        for each, size in ((single, 1), (modules, 6))
    )
    factors = {"soc": 1, "temperature_k": 1, "voltage_v": 3, "current_a": 2, "capacity_ah": 2}
    for name, factor in factors.items():
        assert getattr(state, name) == pytest.approx(factor * getattr(cell_state, name), rel=1e-3), name
    assert six["loss_w"] == pytest.approx(6 * one["loss_w"], rel=1e-3)
    assert 1 - six["min_state_of_health"] == pytest.approx(1 - one["min_state_of_health"], rel=1e-3)


def drawn_hardware(rng):
    return random_scenario(rng).replace(
        wiring=str(rng.choice(["converters", "series"])),
        cells={"in_series": int(rng.choice([1, 2])), "in_parallel": int(rng.choice([1, 1, 3]))},
        converter={
            "standby_w": (standby_w := rng.uniform(0, 0.5)),
            "sleep_w": standby_w * rng.uniform(0, 0.1),
            "drop_v": rng.uniform(0, 0.05),
            "burst": bool(rng.random() < 0.7),
        },
        balancer={
            "kind": str(rng.choice(["passive", "active"])),
            "current_a": rng.uniform(0.05, 2),
            "efficiency": rng.uniform(0.8, 1),
        },
        plant={
            "self_discharge_per_month": rng.uniform(0, 1),
            "neighbour_conductance_w_per_k": rng.uniform(0, 0.1),
        },
    )


def at_random(env, rng):
    return lambda _: rng.uniform(-1.2, 1.2, env.action_space.shape)


@pytest.mark.parametrize("seed", range(16))
def test_the_numpy_model_agrees(seed):
    rng = np.random.default_rng(seed)
    scenario = drawn_hardware(rng).replace(demand={"duration_s": [10] * 6})
    per_cell = scenario.wiring == "series" or seed % 2
    env = gym.make(ENV_IDS[per_cell], scenario=scenario)
    for before, action, _, reward, info, after in play(env, at_random(env, rng), seed):
        state = (before.soc, before.temperature_k, before.resistance_ohm)
        expected = reference.step(scenario, *state, action, info["demand_w"], per_cell)
        found = vars(after) | info | {"reward": reward}
        for key, value in expected.items():
            # Heat flow within a long step is approximate, and so is the barrier on it.
            loose = scenario.step_s > 1 and key in ("temperature_k", "reward")
            rtol = {"temperature_k": 3e-6, "reward": 1e-3}[key] if loose else 1e-7
            np.testing.assert_allclose(found[key], value, rtol=rtol, atol=1e-7, err_msg=key)


def chemical_wh(scenario, state, capacity_ah):
    ocv = scenario.lumped.cells.ocv
    return sum(
        each_ah * soc * ocv.mean_volts(0, soc)
        for soc, each_ah in zip(state.soc, capacity_ah, strict=True)
        if soc
    )


@pytest.mark.parametrize("seed", range(40))
def test_energy_balances_at_every_step_and_the_limits_hold(seed):
    rng = np.random.default_rng(1000 + seed)
    step_s = float(rng.choice([30, 300, 3600]))
    scenario = drawn_hardware(rng).replace(
        n_cells=3,
        step_s=step_s,
        cells={"type": made_up_cell(voltage_min_v=2.9, voltage_max_v=4.15) if seed % 2 else None}
        | {"capacity_ah": [2, 3, 2.5], "heat_capacity_j_per_k": 40, "thermal_resistance_k_per_w": 20}
        | {"soc": {"low": 0.1, "high": 0.8}, "resistance_ohm": 0.03},
        limits={"temperature_max_k": 305},
        plant={"self_discharge_spread": 0.5, "self_discharge_per_month": 0.05},
        demand={"power_per_cell_w": rng.choice([-8, -1, 0, 0.3, 10], 6), "duration_s": [4 * step_s] * 6},
        faults=[{"kind": "bypass", "time_s": 20 * step_s}],
        ageing={"model": "nmc" if seed % 4 == 1 else None, "scale": 1e-3},
    )
    env, limits = gym.make("BESS-PerCell-v0", scenario=scenario), scenario.lumped.limits
    for before, _, observation, _, info, after in play(env, at_random(env, rng), seed):
        drawn_wh = chemical_wh(scenario, before, before.capacity_ah) - chemical_wh(
            scenario, after, before.capacity_ah
        )
        flows_w = info["delivered_w"] + info["loss_w"] + info["stored_w"]
        # A step holds the voltage of its start for a second, as steps of 1 s do.
        slack_w = 1e-6 + 1 / step_s * np.abs(after.current_a) @ np.abs(after.soc - before.soc) * 30
        assert drawn_wh * 3600 / step_s == pytest.approx(flows_w, abs=slack_w)
        assert abs(info["demand_w"] - info["delivered_w"]) == pytest.approx(info["unmet_w"], abs=1e-7)
        assert (
            -limits.charge_current_a
            <= after.current_a.min()
            <= after.current_a.max()
            <= limits.discharge_current_a
        )
        assert after.temperature_k.max() <= 305
        assert (after.voltage_v <= (limits.voltage_max_v or 99)).all()
        assert observation in env.observation_space


@pytest.mark.parametrize(("name", "wiring"), [("home-cycled", "converters"), ("car-modules", "series")])
def test_a_batch_a_copy_and_a_pickle_give_what_one_env_does(name, wiring):
    scenario = Scenario.load(name).replace(wiring=wiring)
    env, batch = (
        gym.make("BESS-PerCell-v0", scenario=scenario),
        gym.make_vec("BESS-PerCell-v0", 2, scenario=scenario),
    )
    env.reset(seed=4)
    batch.reset(seed=3)
    envs = [env]
    for k, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (20, scenario.n_cells))):
        if k == 10:
            envs += [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
        assert {each.step(action)[1] for each in envs} == {batch.step([action, action])[1][1]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"converter": {"sleep_w": 1, "standby_w": 0.5}}, "must not be above standby_w"),
        ({"converter": {"standby_w": 50}}, "would lose over half"),
        ({"balancer": {"kind": "active"}}, "needs `current_a`"),
        ({"balancer": {"kind": "active", "current_a": 1, "efficiency": 92}}, "balancer.efficiency"),
        ({"wiring": "series", "balancer": {"current_a": 1}}, "needs a `kind`"),
        ({"plant": {"self_discharge_per_month": 2}}, "per cent"),
        ({"plant": {"neighbour_conductance_w_per_k": 100}}, "at most 10.1"),
        ({"cells": {"health": 80}}, "per cent"),
        ({"cells": {"in_series": 0}}, "cells.in_series"),
        ({"ageing": {"model": "nmc", "knee_health": 0.8}}, "needs a knee_factor"),
        ({"ageing": {"model": "nmc", "knee_factor": 3}}, "needs a knee_health"),
    ],
)
def test_impossible_hardware_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario().replace(**changes)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40))
def test_hardware_keeps_the_limits_and_the_energy_of_cells_with_diffusion(seed):
    rng = np.random.default_rng(seed)
    scenario = Scenario.load("car-modules").replace(
        n_cells=4,
        step_s=float(rng.choice([10, 120, 900])),
        wiring=("converters", "series")[seed % 2],
        cells={"type": "a123-26650", "soc": 0.5, "converter_resistance_ohm": 0.01},
        limits={"soc_min": 0, "soc_max": 1},
        ageing={"model": None},
        demand={"power_per_cell_w": [-30, 0, 25], "duration_s": [3600, 900, 4500]},
    )
    env = gym.make("BESS-PerCell-v0", scenario=scenario)
    steps = list(play(env, lambda _: rng.uniform(-0.2, 0.2, 4), seed))
    volts = np.array([step[5].voltage_v for step in steps])
    assert 4.0 <= volts.min() < volts.max() <= 7.2
    assert volts.max() > 7.1
    first, last = steps[0][0], steps[-1][5]
    drawn_wh = chemical_wh(scenario, first, first.capacity_ah) - chemical_wh(
        scenario, last, first.capacity_ah
    )
    flows_w = [step[4]["delivered_w"] + step[4]["loss_w"] + step[4]["stored_w"] for step in steps]
    assert sum(flows_w) * scenario.step_s / 3600 == pytest.approx(drawn_wh, abs=0.2)
