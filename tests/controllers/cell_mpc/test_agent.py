"""Whole episodes: CellMPC is as good as the manual says, on packs of every kind."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from bess_agents import CellMPC, EnKI, lower_bound
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.settings import AgentSettings
from bess_agents.experiments.running.evaluation import evaluate
from bess_gym import Scenario
from tests.controllers.cell_mpc.packs import draw_pack
from tests.helpers import record

pytestmark = pytest.mark.slow
GRADIENT = {
    "plant": {"ambient_gradient_k": 3},
    "demand": {"power_per_cell_w": [5, 0, -5], "duration_s": [600, 2400, 600]},
}


def metrics(agent, scenario, seed, **options):
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # Some drawn packs make little sense.
        return evaluate(resolve(agent, AgentSettings(options=options), Path()), scenario, seed).metrics


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_halves_enkis_cost_and_keeps_the_bands(seed):
    run = record(CellMPC, "paper", seed)
    assert run["reward"].mean() > record(EnKI, "paper", seed)["reward"].mean() / 2
    assert run["max_temperature_deviation_k"].max() <= 0.75
    assert run["max_soc_deviation"][149:].max() <= 0.01
    assert run["unmet_w"].max() == 0


KNOWN_MISS = pytest.mark.xfail(
    strict=True, reason="cells that lag get hot in the last long steps before a limit"
)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[KNOWN_MISS] * (seed == 10_075)) for seed in range(10_000, 10_100)]
)
def test_on_any_pack_it_is_about_as_good_as_enki_and_equal_currents_or_better(seed):
    pack = draw_pack(seed)
    own, equal, enki = (metrics(agent, pack, seed) for agent in ("cellmpc", "equal", "enki"))
    assert own["mean_cost_w"] <= 1.05 * min(equal["mean_cost_w"], enki["mean_cost_w"])
    # A cell that was held at its limit for good would settle this far above the ambient.
    limit_a = max(pack.limits.discharge_current_a, pack.limits.charge_current_a)
    rise_k = pack.cells.resistance_ohm.low * limit_a**2 * pack.cells.thermal_resistance_k_per_w
    assert own["hottest_temperature_k"] < max(
        equal["hottest_temperature_k"] + 1, pack.cells.ambient_k + rise_k
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "changes", "most"),
    [
        ("paper", {}, 1.1),
        ("mismatched", {}, 1.5),
        ("paper", {"n_cells": 48, "step_s": 60}, 1.5),
        ("paper", {"n_cells": 32, **GRADIENT}, 1.5),
        ("second-life", {}, 1.5),
        ("deep", {}, 2),
    ],
)
def test_it_comes_near_the_bound(name, changes, most):
    scenario = Scenario.load(name).replace(**changes)
    bound_w = lower_bound(scenario, seed=1000, progress=False).mean_cost_w
    assert metrics("cellmpc", scenario, 1000)["mean_cost_w"] < most * bound_w


def test_without_circulation_less_charge_passes_and_soc_gives_way():
    scenario = Scenario().replace(n_cells=12, **GRADIENT)
    usual, gentle = (metrics("cellmpc", scenario, 0, circulation=each) for each in (1, 0))
    assert gentle["charge_throughput_ah"] < 0.7 * usual["charge_throughput_ah"]
    assert gentle["energy_lost_wh"] < usual["energy_lost_wh"]
    assert gentle["mean_cost_w"] > usual["mean_cost_w"]


def test_under_noise_it_is_cheap_and_smooth():
    own, enki = (metrics(agent, Scenario.load("field"), 101) for agent in ("cellmpc", "enki"))
    assert own["mean_cost_w"] < 60
    assert own["energy_lost_wh"] < 1.07 * enki["energy_lost_wh"]
    assert own["mean_current_change_a"] < 0.2


def test_unread_branches_do_not_push_a_typed_cell_past_its_limit():
    scenario = Scenario.load("cold").replace(demand={"power_per_cell_w": [8], "duration_s": [100]})
    assert np.mean(record(CellMPC, scenario, 100)["cost_current"]) < 5
