"""Designs over the same years: their hardware, what they serve and cost, sweeps, and resuming."""

import shutil
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from bess_agents import CellMPC, EnKI, compare
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.scenarios import YEAR_S
from bess_agents.experiments.definition.settings import AgentSettings
from bess_agents.experiments.running import evaluation, jobs, loop
from bess_agents.experiments.storage.store import Store
from bess_gym import Scenario
from tests.helpers import play

SAMPLE = Path(__file__).parents[1] / "samples" / "v3" / "experiment"
PRICES = {"energy_per_kwh": 0.1, "unmet_per_kwh": 0.3, "cells_per_kwh": 100, "currency": "EUR"}
PRICES |= {"converter_each": 20, "passive_each": 1, "active_each": 5}
CYCLED = Scenario().replace(
    n_cells=4,
    step_s=600,
    cells={"soc": [0.5, 0.6, 0.55, 0.5]},
    demand={"power_per_cell_w": [-3, 0, 3], "duration_s": [10800, 7200, 10800]},
    ageing={"model": "nmc"},
    # Too small to show. With them, these tests share the built-in scenarios' compiled kernels.
    plant={"self_discharge_per_month": 1e-30, "neighbour_conductance_w_per_k": 1e-30},
    converter={"drop_v": 1e-30},
)
pytestmark = pytest.mark.filterwarnings("ignore:.*served only")


def run(agent, scenario, years, seed=0, **settings):
    spec = resolve(agent, AgentSettings(**settings), Path())
    return evaluation.evaluate(spec, scenario, seed, True, years)


def timeless(metrics):
    return {name: value for name, value in metrics.items() if name != "decision_time_s"}


@pytest.mark.filterwarnings("ignore:.*another chemistry")
def test_the_money_of_a_case_worked_by_hand(here):
    """Two cells of 100 Ah at a flat 4 V, which do not age, and carry their limit of 10 A both ways."""
    cells = {"capacity_ah": 100, "soc": 0.5, "ocv": {"soc": [0, 1], "volts": [4, 4.000001]}}
    cells |= {"resistance_ohm": 0.01, "converter_resistance_ohm": 0.02}
    cells |= {"heat_capacity_j_per_k": 2000, "thermal_resistance_k_per_w": 3}
    scenario = CYCLED.replace(
        n_cells=2,
        step_s=3600,
        cells=cells,
        limits={"discharge_current_a": 10, "charge_current_a": 10},
        demand={"power_per_cell_w": [50, -50], "duration_s": [3600, 3600]},
        ageing={"model": "nmc", "scale": 0},
        prices=PRICES | {"discount_rate": 0.1},
    )
    result = compare(["passive", "equal"], scenario, years=2, seeds=0, jobs=1)
    passive, equal = result.episodes.itertuples()
    hours, discounted_hours = 2 * 8766, 8766 * (1 - 1.1**-2) / np.log(1.1)
    # The string loses 2 W and delivers 78 W of 100. With converters, that is 6 W and 74 W.
    running = [discounted_hours / 1000 * (0.1 * lost + 0.3 * short / 2) for lost, short in ((2, 22), (6, 26))]
    assert (passive.total_cost, equal.total_cost) == pytest.approx((2 + running[0], 40 + running[1]), 1e-4)
    assert equal.horizon_served_wh == pytest.approx(74 * hours / 2, 1e-4)
    assert equal.cost_per_kwh_served == pytest.approx((40 + running[1]) / (0.074 * hours / 2), 1e-4)
    assert equal.break_even_price == pytest.approx((2 + running[0] - running[1]) / 2, 1e-3)
    assert "the string with a passive balancer (passive) costs least" in repr(result)
    assert "even if it is free" in " ".join(repr(result).split())


def test_a_worn_pack_serves_on_and_gets_new_cells_at_half_of_its_energy():
    scenario = CYCLED.replace(ageing={"scale": 15}, prices=PRICES)
    metrics, trace = run("equal", scenario, 0.1)
    first_wh, usable_wh = metrics["first_usable_energy_wh"], trace["horizon_usable_energy_wh"]
    renewed = np.flatnonzero(np.diff(usable_wh) > 0.3 * first_wh)
    assert len(renewed) == metrics["horizon_replacements"] >= 2
    assert usable_wh[renewed] == pytest.approx(0.5 * first_wh, rel=0.03)
    assert usable_wh[renewed + 1] == pytest.approx(first_wh, rel=0.01)
    faded = 1 - trace["horizon_mean_capacity_ah"][-1] / 2.5
    cells_kwh = 4 * 2.5 * scenario.cells.ocv.mean_volts() / 1000
    assert metrics["cells_cost"] == pytest.approx((len(renewed) + faded / 0.5) * 100 * cells_kwh)
    # The columns of the first life do not depend on what follows it.
    shorter = run("equal", scenario, 0.02).metrics
    assert metrics["horizon_served_wh"] > 3 * shorter["horizon_served_wh"] > 3 * shorter["energy_served_wh"]
    for name in ("life_years", "energy_served_wh", "energy_lost_wh"):
        assert metrics[name] == pytest.approx(shorter[name], rel=0.03)


@pytest.mark.parametrize("agent", ["active", "fixed"])
def test_a_compiled_life_has_the_numbers_of_the_env(monkeypatch, agent):
    scenario = Scenario.load("home").replace(
        n_cells=5,
        ageing={"model": "lfp"},
        plant=CYCLED.plant,
        converter=CYCLED.converter,
        cells={"soc": [0.8] * 4 + [0.9]},
    )
    fast = run(agent, scenario, 0.01).metrics
    monkeypatch.setattr(loop.Loop, "_run_compiled", loop.Loop._run)
    assert timeless(fast) == pytest.approx(timeless(run(agent, scenario, 0.01).metrics), rel=1e-12)


def test_a_life_does_not_depend_on_a_step_that_does_not_divide_the_demand():
    demand = {"power_per_cell_w": [4, -4], "duration_s": [3600, 3700]}
    scenario = CYCLED.replace(n_cells=2, cells={"soc": 0.8}, demand=demand, ageing={"scale": 4})
    lives = [run("equal", scenario.replace(step_s=step_s), 0.04).metrics for step_s in (100, 700, 3600)]
    assert lives[0]["worn_out"]
    assert [each["life_years"] for each in lives] == pytest.approx([lives[0]["life_years"]] * 3, rel=0.03)
    assert lives[2]["energy_served_wh"] == pytest.approx(8 * lives[2]["life_years"] * YEAR_S / 7300, rel=0.04)


@pytest.mark.parametrize(("power_w", "word"), [([0.8, -0.6], "sits empty"), ([0.6, -0.8], "sits full")])
def test_an_unbalanced_demand_is_named(power_w, word):
    with pytest.warns(UserWarning, match=word):
        run("equal", CYCLED.replace(demand={"power_per_cell_w": power_w, "duration_s": [7200] * 2}), 0.02)


def test_a_bms_balances_near_the_top_and_never_in_discharge(here):
    cells = {"soc": [0.5, 0.55, 0.9, 0.95], "resistance_ohm": 0.03}
    resting = CYCLED.replace(cells=cells, demand={"power_per_cell_w": [0, 0.1], "duration_s": [600, 600]})
    result = compare(["passive", "active"], resting, seeds=0, jobs=1)
    passive, active = (result.trace(each)["current_a"].to_numpy() for each in result.episodes.agent)
    assert passive[0] == pytest.approx([0, 0, 0.035, 0.035], abs=1e-9)
    assert active[0] - active[0].mean() == pytest.approx([-0.1, -0.1, 0.1, 0.1])
    assert np.ptp(passive[1]) == np.ptp(active[1]) == 0
    assert "0.035 A a cell (not given, so a typical one" in result.report.read_text(encoding="utf-8")


def test_an_agent_gets_its_own_hardware_or_the_scenarios():
    scenario = CYCLED.replace(wiring="series", balancer={"kind": "active", "current_a": 0.7})

    def pack(agent, **own):
        return resolve(agent, AgentSettings(**own), Path()).pack(scenario)

    assert [pack(each).balancer.kind for each in ("series", "passive", "active")] == [
        None,
        "passive",
        "active",
    ]
    assert (pack("active").balancer.current_a, pack("passive").balancer.current_a) == (0.7, 0.035)
    assert pack("passive", balancer={"current_a": 0.2}).balancer.current_a == 0.2
    assert pack("equal").wiring == pack("enki", converter={"standby_w": 0.1}).wiring == "converters"


@pytest.mark.parametrize(
    ("agent", "more", "cause"),
    [
        ({"use": "enki", "balancer": {"kind": "active"}}, {}, "cannot drive a balancer.*`passive`"),
        ({"use": "ppo-cells", "balancer": {"kind": "passive"}}, {}, "cannot drive a balancer"),
        ({"use": "series", "balancer": {"current_a": 1}}, {}, "are fixed"),
        ({"use": "passive", "converter": {"standby_w": 1}}, {}, "would do nothing"),
        ({"use": "cellmpc", "rule": "bands"}, {}, "acts on BESS-PerCell-v0"),
        ("equal", {"years": 1e308}, "years"),
        ("equal", {"sweep": {"cells.capacity_sprad": [0]}}, "did you mean 'capacity_spread'"),
        ("equal", {"sweep": {"step_s": [1, 1]}}, "no value twice"),
        ("equal", {"sweep": {"step_s": [1], "n_cells": [2], "cells.soc": [0.5]}}, "one or two"),
    ],
)
def test_a_mistake_is_refused(here, agent, more, cause):
    with pytest.raises(ValueError, match=cause):
        compare({"a": agent}, "pack.toml", **more)


def test_a_sweep_gives_each_points_own_numbers_and_a_map(here):
    sweep = {"cells.capacity_spread": np.array([0, 0.2]), "converter.standby_w": [0, 0.1]}
    alike = CYCLED.replace(cells={"soc": 0.5, "resistance_ohm": 0.03})
    with mock.patch.object(jobs, "advance_run", wraps=jobs.advance_run) as started:
        result = compare(["passive", "equal"], alike, years=0.005, sweep=sweep, seeds=0, jobs=1)
    assert started.call_count == 2 + 4  # The string has no converters.
    served_wh = result.episodes.set_index([*sweep, "agent"]).horizon_served_wh
    point = alike.replace(cells={"capacity_spread": 0.2}, converter={"standby_w": 0.1})
    for agent in ("passive", "equal"):
        assert served_wh[0.2, 0.1, agent] == run(agent, point, 0.005).metrics["horizon_served_wh"]
    assert "equal wins at 2" in repr(result)
    assert (result.folder / "figures" / "scenario.sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("agent", ["enki", "counting:make", "passive"])
def test_a_stopped_life_resumes_to_the_numbers_of_an_unbroken_one(here, monkeypatch, agent):
    here.write(
        "counting.py",
        "import numpy\ndef make(env):\n  seen = []\n"
        "  return lambda _: seen.append(0) or (len(seen) % 7 / 7, numpy.random.rand())\n",
    )
    noisy = CYCLED.replace(sensors={"soc_noise": 0.002})
    arguments = {"agents": agent, "scenarios": noisy, "years": 0.002, "seeds": 0, "jobs": 1}
    whole = compare(**arguments, out="whole").episodes.iloc[0]
    monkeypatch.setattr(evaluation, "_SAVED_EVERY", 40)
    monkeypatch.setattr(evaluation, "_CELL_STEPS_SAVED_EVERY", 160)
    save = Store.save_paused

    def save_and_stop(*given):
        save(*given)
        raise KeyboardInterrupt

    with mock.patch.object(Store, "save_paused", save_and_stop), pytest.raises(KeyboardInterrupt):
        compare(**arguments, out="out")
    with mock.patch.object(jobs, "advance_run", wraps=jobs.advance_run) as parts:
        resumed = compare(**arguments, out="out").episodes.iloc[0]
    assert parts.call_count == 2  # of the three that 106 steps take
    assert timeless(resumed["return":"horizon_replacements"]) == pytest.approx(
        timeless(whole["return":"horizon_replacements"]), rel=1e-12
    )
    assert not list(Path("out").rglob("*.pickle"))


def test_prices_as_the_reward_rank_packs_as_the_money_does():
    scenario = CYCLED.replace(ageing={"scale": 0}, prices=PRICES | {"reward": True, "cells_per_kwh": 0})
    packs = (scenario, scenario.replace(converter={"standby_w": 0.2}, cells={"capacity_spread": 0.2}))
    found = [run("equal", pack, 0.1).metrics for pack in (*packs, scenario.replace(cells={"capacity_ah": 2}))]
    by_reward = np.diff([-each["return"] * 600 / 3.6e6 * scenario.prices.reward_per_kwh for each in found])
    assert by_reward == pytest.approx(
        np.diff([each["loss_cost"] + each["unmet_cost"] for each in found]), 0.02
    )
    assert scenario.replace(prices={"cells_per_kwh": 100}).ageing.weight == pytest.approx(100 * 0.4 / 0.25)
    for planner in (EnKI, CellMPC):
        env = gym.make(planner.env_id, scenario=scenario)
        agent = planner("MpcPolicy", env, seed=0)
        total = sum(step[3] for step in play(env, lambda o, agent=agent: agent.predict(o)[0]))
        assert total == pytest.approx(run("equal", scenario, None).metrics["return"], rel=0.05)


def test_version_3_results_reopen_whole(here):
    shutil.copytree(SAMPLE / "results", "out")
    with mock.patch.object(jobs, "open_pool") as pool:
        here.bess("compare --out out", str(SAMPLE / "experiment.toml"))
    assert not pool.called
    for name in ("episodes.csv", "horizon.csv"):
        stored = pd.read_csv(SAMPLE / name)
        pd.testing.assert_frame_equal(pd.read_csv(Path("out", name))[stored.columns], stored)
