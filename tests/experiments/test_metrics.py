"""An episode's figures, the fixed designs, the bound's row and lives."""

import tracemalloc
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
from bess_agents import EnKI, compare
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.scenarios import YEAR_S, check_duration
from bess_agents.experiments.definition.settings import AgentSettings
from bess_agents.experiments.running import loop, traces
from bess_agents.experiments.running.evaluation import evaluate
from bess_gym import Scenario
from tests.helpers import play, record, short


def run(agent, scenario, seed=0, **more):
    return evaluate(resolve(agent, AgentSettings(), None), scenario, seed, **more)


def test_what_an_owner_pays_for():
    scenario = short(n_cells=4).replace(
        demand={"power_per_cell_w": [30, -10, 0]}, cells={"resistance_ohm": 0.03}
    )
    env = gym.make("BESS-PerCell-v0", scenario=scenario)
    steps = list(play(env, lambda _: np.zeros(4)))
    delivered_w = steps[0][4]["delivered_w"], steps[9][4]["delivered_w"]
    metrics = run("equal", scenario).metrics
    # Ten seconds at the limit of 5 A, which is short of the demand, then ten of charge that is met.
    assert metrics["served_fraction"] == pytest.approx((np.mean(delivered_w) + 40) / 160, rel=1e-3)
    assert metrics["energy_served_wh"] == pytest.approx(np.mean(delivered_w) / 360, rel=1e-3)
    assert metrics["charge_throughput_ah"] == pytest.approx(4 * (5 + 2.46) / 360, rel=5e-3)
    assert metrics["hottest_temperature_k"] == max(step[5].temperature_k.max() for step in steps)


@pytest.mark.parametrize(("power_w", "efficiency"), [(7.68, 1 - 0.08 / 3.92), (-8.0, 3.92 / 4.0), (0, 1)])
def test_efficiency_needs_no_closed_cycle(power_w, efficiency):
    """2 A through 0.04 Ω from 3.92 V, in either direction."""
    cells = {"resistance_ohm": 0.03, "ocv": {"soc": [0, 1], "volts": [3.92, 3.9201]}}
    scenario = Scenario().replace(
        n_cells=2, cells=cells, demand={"power_per_cell_w": [power_w], "duration_s": [5]}
    )
    metrics = run("equal", scenario).metrics
    assert (metrics["efficiency"], metrics["served_fraction"]) == pytest.approx((efficiency, 1), rel=1e-5)


def test_the_string_has_no_converter_loss_and_stops_at_its_weakest_cell():
    scenario = short(n_cells=3).replace(cells={"resistance_ohm": 0.03})
    series, equal = (run(agent, scenario).metrics for agent in ("series", "equal"))
    assert series["energy_lost_wh"] / equal["energy_lost_wh"] == pytest.approx(0.75, rel=0.02)
    drained = scenario.replace(cells={"soc": [0.05, 0.7, 0.7]}, demand={"power_per_cell_w": [5, 5, 5]})
    assert [run(agent, drained).metrics["served_fraction"] for agent in ("series", "equal")] == pytest.approx(
        [0, 1], abs=1e-6
    )


def test_the_filters_state_is_passed_on():
    scenario = short("field")
    assert run("enki", scenario).metrics["return"] == pytest.approx(record(EnKI, scenario)["reward"].sum())


def test_blocks_change_no_figure_and_samples_miss_no_peak(monkeypatch):
    scenario = short("faults", seconds=90).replace(bands={"soc": 0.018})
    whole = run("enki", scenario, traced=True)
    monkeypatch.setattr(loop, "_MOST_STEPS", 7)
    monkeypatch.setattr(traces, "_MOST_SAMPLES", 9)
    pieces = run("enki", scenario, traced=True)
    assert pieces.metrics | {"decision_time_s": 0} == pytest.approx(whole.metrics | {"decision_time_s": 0})
    for name in ("soc", "theta", "mean_current_a", "reward", "time_s", "planner/iterations"):
        np.testing.assert_array_equal(pieces.trace[name], whole.trace[name][::10])
    peaks = whole.trace["max_soc_deviation"].reshape(9, 10).max(axis=1)
    assert pieces.trace["max_soc_deviation"].tolist() == peaks.tolist()
    assert pieces.trace["mean_reward"].mean() == pytest.approx(-whole.metrics["mean_cost_w"])


@pytest.mark.long
def test_memory_does_not_grow_with_a_life():
    scenario, peaks = Scenario.load("home").replace(ageing={"model": "lfp"}), []
    for years in (0.001, 0.1, 0.5):
        tracemalloc.start()
        run("equal", scenario, traced=True, years=years)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 500_000


def test_the_bound_is_a_row_that_can_be_added_later_and_sinks_nothing(here, monkeypatch):
    def lower_bound(scenario, *, seed, progress):
        if scenario.n_cells > 4:
            raise ValueError("too many cells")
        return types.SimpleNamespace(mean_cost_w=1.0 + seed)

    monkeypatch.setattr(bess_agents, "lower_bound", lower_bound, raising=False)
    arguments = {"agents": ["fixed"], "scenarios": ["pack.toml", short()], "seeds": [0, 2], "jobs": 1}
    kept = here.stamps(compare(**arguments).folder)
    for _ in range(2):  # The second time, all is stored.
        with pytest.warns(UserWarning, match="scenario-2: There is no bound: too many cells"):
            result = compare(**arguments, bound=True)
        monkeypatch.setattr(bess_agents, "lower_bound", None)
    assert kept.items() < here.stamps(result.folder).items()
    costs = result.summary.query("metric == 'mean_cost_w'").set_index(["scenario", "agent"])
    assert list(costs.index) == [("pack", "fixed"), ("pack", "bound"), ("scenario-2", "fixed")]
    assert costs.over_bound.iloc[0] == pytest.approx(costs["mean"].iloc[0] / 2)
    assert f"({costs.over_bound.iloc[0]:,.2f} times the bound)" in str(result)


def test_a_cost_under_the_bound_is_named(here, monkeypatch):
    cost_w = run("equal", Scenario.load("pack.toml")).metrics["mean_cost_w"]

    def with_bound(ratio):
        bound = types.SimpleNamespace(mean_cost_w=cost_w / ratio)
        monkeypatch.setattr(bess_agents, "lower_bound", lambda *_, **__: bound, raising=False)
        return compare("equal", "pack.toml", seeds=0, bound=True, out=str(ratio), jobs=1)

    assert "under the bound" not in str(with_bound(0.999))
    with pytest.warns(UserWarning, match="equal is under the bound, at 0.79 times it on seed 0"):
        result = with_bound(0.79)
    assert "under the bound" in result.report.read_text(encoding="utf-8")
    assert "under the bound" in " ".join(str(result).split())


@pytest.mark.long
def test_the_real_bound_is_below_the_controllers(here):
    here.bess("compare --agent cellmpc --agent equal --scenario pack.toml --seeds 0 --bound --out out")
    cellmpc, equal, bound = here.numbers("out").mean_cost_w
    assert 0 < bound <= 1.01 * cellmpc < equal


AGEING = Scenario.load("home").replace(n_cells=4, step_s=900, ageing={"model": "lfp", "scale": 30})


def test_a_life_ends_where_the_usable_energy_crosses(monkeypatch):
    env = gym.make("BESS-PerCell-v0", scenario=AGEING).unwrapped
    env.reset(seed=0)
    end_wh, steps, served_wh = 0.8 * env.usable_energy_wh, 0, 0.0
    while env.usable_energy_wh > end_wh:
        *_, over, info = env.step(np.zeros(4))
        steps, served_wh = steps + 1, served_wh + max(info["delivered_w"], 0) / 4
        if over:
            env.reset(options={"carry_on": True})
    assert steps > 3 * AGEING.episode_steps
    metrics, trace = run("equal", AGEING, traced=True, years=2)
    assert metrics["life_years"] == pytest.approx(steps * 900 / YEAR_S, rel=0.01)
    assert metrics["energy_served_wh"] == pytest.approx(served_wh, rel=0.01)
    assert (metrics["worn_out"], metrics["usable_energy_left"]) == pytest.approx((1, 0.8))
    assert trace["life_usable_energy_wh"][-1] == pytest.approx(end_wh)
    assert len(trace["soc"]) == AGEING.episode_steps


def test_a_pack_that_outlives_the_run_is_shown_as_such(here, drawn):
    printed = here.bess(
        "compare --years 0.005 --agent equal --n-cells 4 --step-s 900 --seeds 0 --jobs 1 --out out"
    )
    assert "home: It sets no [ageing] model, so the cells age by the 'lfp' law" in printed
    assert "Over 0.005 years, the pack with converters (equal) serves" in printed
    assert ">0.00500" in printed
    assert (here.folder / "out/figures/home.life.png").exists()


def test_a_demand_that_only_drains_the_pack_is_no_life():
    draining = AGEING.replace(demand={"kind": "phases", "power_per_cell_w": [100], "duration_s": [7200]})
    with pytest.warns(UserWarning, match="put back the energy"):
        run("equal", draining, years=0.002)


def test_a_life_of_many_hours_is_refused_or_warned_of(here):
    assert "--step-s 300" in here.bess("compare --years 15 --scenario paper", fails=True)
    assert "cannot go with years" in here.bess("compare --years 1 --bound", fails=True)
    with pytest.warns(UserWarning, match="hours for each seed"):
        check_duration(Scenario(), 1)
    with warnings.catch_warnings(action="error"):
        check_duration(Scenario.load("second-life"), 15)
