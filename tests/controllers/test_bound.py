"""The bound matches cases solved by hand, and no controller beats it."""

import sys

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import NMPC, CellMPC, EnKI, FixedTheta, lower_bound
from bess_agents.bound import STATED_ERROR, solve
from bess_agents.bound.blocks import cut
from bess_gym import Scenario
from bess_gym.scenarios.scenario import BUILT_IN
from tests.controllers.cell_mpc.packs import draw_pack
from tests.helpers import play, random_scenario, record, short
from tests.physics.test_hardware import pack

VOLTS, OHMS = 3.6, np.array([0.02, 0.04, 0.07])
LEVEL = Scenario().replace(
    n_cells=3,
    cells={"ocv": {"soc": [0, 1], "volts": [VOLTS, VOLTS + 1e-6]}, "resistance_ohm": OHMS - 0.01, "soc": 0.5},
    bands={"soc": 0.9, "temperature_k": 100},
)


def least_loss_w(demand_w, ohms=OHMS):
    """Currents in proportion to 1/r make the pack one resistor, with u·I − r·I² = P."""
    parallel = 1 / np.sum(1 / ohms)
    return parallel * ((VOLTS - np.sqrt(VOLTS**2 - 4 * parallel * demand_w)) / (2 * parallel)) ** 2


def test_wide_bands_leave_the_least_loss():
    demand_w = np.repeat([20.0, 0.0, -15.0], [70, 50, 80])
    bound = lower_bound(LEVEL, seed=0, demand=demand_w, blocks=12)
    assert bound.mean_cost_w == pytest.approx(least_loss_w(demand_w).mean(), rel=1e-4)
    assert bound.current_a[0] * OHMS == pytest.approx([bound.current_a[0, 0] * OHMS[0]] * 3, rel=1e-2)
    assert (bound.time_s[0], bound.time_s[-1], bound.soc.shape) == (0, 200, (len(bound.time_s), 3))
    np.testing.assert_allclose(np.diff(bound.time_s) @ bound.current_a / 9000, 0.5 - bound.soc[-1], atol=1e-6)


def test_a_demand_that_varies_within_the_blocks_keeps_its_loss():
    demand_w = np.random.default_rng(0).uniform(-20, 20, 2000)
    bound = lower_bound(LEVEL, seed=0, demand=demand_w, blocks=10)
    assert bound.mean_cost_w == pytest.approx(least_loss_w(demand_w).mean(), rel=2e-3)


def test_a_bypass_leaves_the_load_to_the_others():
    scenario = LEVEL.replace(faults=[{"kind": "bypass", "cell": 0, "time_s": 30}])
    expected_w = 0.3 * least_loss_w(15.0) + 0.7 * least_loss_w(15.0, OHMS[1:])
    bound = lower_bound(scenario, seed=0, demand=np.full(100, 15.0), blocks=10)
    assert bound.mean_cost_w == pytest.approx(expected_w, rel=1e-4)


def test_two_resting_cells_level_at_the_current_limit():
    # The full cell gives 5 A, and the SoC barrier outweighs all else, so the other takes what arrives.
    scenario = LEVEL.replace(
        n_cells=2,
        cells={"soc": [0.4, 0.6], "resistance_ohm": 0.03},
        bands={"soc": 0.01},
    )
    taken_a = (np.sqrt(VOLTS**2 + 4 * 0.04 * (5 * VOLTS - 1)) - VOLTS) / (2 * 0.04)
    gaps = 0.1 - (5 + taken_a) / 2 * np.arange(1, 101) / 9000
    expected_w = 0.04 * (25 + taken_a**2) + 2 * 50 * np.mean(gaps / 0.01 - 1)
    bound = lower_bound(scenario, seed=0, demand=np.zeros(100), blocks=10)
    assert bound.mean_cost_w == pytest.approx(expected_w, rel=1e-4)


def test_an_empty_cell_leaves_the_demand_unmet():
    scenario = LEVEL.replace(n_cells=1, cells={"soc": 0.05, "resistance_ohm": 0.03})
    bound = lower_bound(scenario, seed=0, demand=np.full(300, 10.0), blocks=10)
    assert (bound.mean_unmet_w, bound.mean_cost_w) == pytest.approx((10, 100), rel=1e-4)


def check_unbeaten(scenario, seed, planners=(CellMPC, EnKI, FixedTheta), **options):
    bound_w = lower_bound(scenario, seed=seed, **options).mean_cost_w
    best_w = min(-record(planner, scenario, seed)["reward"].mean() for planner in planners)
    assert best_w > (1 - STATED_ERROR) * bound_w
    return best_w / bound_w


@pytest.mark.parametrize("name", ["paper", "field", "faults", "drive"])
def test_no_controller_beats_it_and_one_comes_near(name):
    assert check_unbeaten(short(name, 10, 240), 0, blocks=30) < 2


@pytest.mark.parametrize("step_s", [1, 30])
def test_with_nothing_to_choose_it_is_the_cost_of_a_typed_cell(step_s):
    scenario = short(n_cells=1, seconds=900).replace(step_s=step_s, cells={"type": "panasonic-18650pf"})
    assert check_unbeaten(scenario, 0, [FixedTheta], blocks=60) < 1.03


@pytest.mark.long
@pytest.mark.parametrize("cell", ["panasonic-18650pf", "a123-26650"])
@pytest.mark.parametrize("ambient_k", [273, 298])
def test_no_controller_beats_it_on_typed_cells_that_warm_and_cool_within_a_block(cell, ambient_k):
    demand = {"power_per_cell_w": [6, 0, -3, 0] * 12, "duration_s": [1200, 6000, 2700, 4500] * 12}
    cells = {"type": cell, "ambient_k": ambient_k, "soc": 0.6}
    check_unbeaten(
        Scenario().replace(n_cells=3, step_s=60, cells=cells, demand=demand), 0, [CellMPC], blocks=20
    )


@pytest.mark.long
@pytest.mark.parametrize("name", BUILT_IN)
def test_no_controller_beats_it_on_a_whole_episode(name):
    check_unbeaten(Scenario.load(name).replace(n_cells=8), 0)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_no_controller_beats_it_where_limits_bite(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    check_unbeaten(scenario, seed, [CellMPC, EnKI, *[NMPC] * (scenario.n_cells < 6 and scenario.step_s > 1)])


def month(n_cells, step_s):
    """Two short cycles a day, on cells that are level within minutes of the start."""
    demand = {"power_per_cell_w": [4, 0, -4.1, 0] * 30, "duration_s": [3600, 39600] * 60}
    cells = {"soc": {"low": 0.6, "high": 0.8}}
    return Scenario().replace(n_cells=n_cells, step_s=step_s, cells=cells, demand=demand)


@pytest.mark.parametrize(
    ("n_cells", "step_s", "blocks"), [(4, 300, 20), pytest.param(100, 60, None, marks=pytest.mark.long)]
)
def test_no_controller_beats_it_over_a_month(n_cells, step_s, blocks):
    assert check_unbeaten(month(n_cells, step_s), 1000, [CellMPC], blocks=blocks) < 2


def draw_episode(seed, hardware=False):
    """A small drawn pack under up to 120 phases that last from five minutes to a month in all."""
    rng, drawn = np.random.default_rng(seed), draw_pack(seed)
    total_s = 300 * 8640 ** (seed % 8 / 7)
    step_s, phases, size = (
        max(round(total_s / 3000), 1),
        rng.choice([4, 24, 120]),
        np.mean(drawn.cells.capacity_ah),
    )
    steps = np.ceil(rng.dirichlet(np.ones(phases)) * total_s / step_s)
    # Each phase heads for another SoC, at no more than the current limits allow.
    moves = np.diff(rng.uniform(0.3, 0.7, phases + 1)) * (rng.random(phases) < 0.7)
    current_a = (moves * size * 3600 / (steps * step_s)).clip(-0.2 * size, 0.4 * size)
    n, low = int(rng.integers(2, 7)), rng.uniform(0.35, 0.5)
    scenario = drawn.replace(
        n_cells=n,
        step_s=step_s,
        cells={
            "capacity_ah": size * rng.uniform(0.9, 1.1, n),
            "soc": {"low": low, "high": low + rng.uniform(0, 0.2)},
        },
        demand={"power_per_cell_w": 3.4 * current_a, "duration_s": steps * step_s},
    )
    if not hardware:
        return scenario
    kind, cooling = rng.choice(["none", "passive", "active"]), 1 / scenario.cells.thermal_resistance_k_per_w
    return scenario.replace(
        wiring="converters" if kind == "none" else "series",
        converter={
            "standby_w": 0.005 * size,
            "drop_v": 0.02,
            "sleep_w": 1e-4 * size,
            "burst": bool(seed % 3),
        },
        balancer={} if kind == "none" else {"kind": str(kind), "current_a": size * rng.uniform(0.01, 0.2)},
        plant={
            "self_discharge_per_month": 0.03,
            "self_discharge_spread": 0.3,
            "neighbour_conductance_w_per_k": cooling * rng.uniform(0.5, 10),
            "ambient_gradient_k": rng.uniform(0, 3),
        },
    )


def levelling_w(scenario, seed, gain):
    """The mean cost of asking more of the cells that are over half a band fuller than the mean."""
    env = gym.make("BESS-PerCell-v0", scenario=scenario)

    def act(_):
        bands = (env.unwrapped.state.soc - env.unwrapped.state.soc.mean()) / scenario.bands.soc
        return np.clip(gain * (bands - bands.clip(-0.5, 0.5)), -1, 1)

    return -np.mean([step[3] for step in play(env, act, seed)])


@pytest.mark.filterwarnings("ignore::UserWarning:bess_gym")  # Some drawn packs make little sense.
@pytest.mark.parametrize("hardware", [False, True])
@pytest.mark.parametrize("seed", [pytest.param(k, marks=[pytest.mark.long] * (k != 7)) for k in range(16)])
def test_no_controller_beats_it_from_minutes_to_a_month(seed, hardware):
    scenario = draw_episode(seed, hardware)
    costs_w = [levelling_w(scenario, seed, gain) for gain in (0, 3)]
    if scenario.wiring == "converters":
        costs_w.append(-record(CellMPC, scenario, seed)["reward"].mean())
    coarse_w, fine_w = (lower_bound(scenario, seed=seed, blocks=count).mean_cost_w for count in (12, 48))
    assert (1 - STATED_ERROR) * max(coarse_w, fine_w) < min(costs_w)
    assert (1 - STATED_ERROR) * coarse_w < fine_w


@pytest.mark.parametrize(("burst", "demand_w"), [(True, 2), (True, -4), (True, 12), (False, 2), (False, 0)])
def test_with_one_cell_it_is_the_loss_of_its_converter_and_leak(burst, demand_w):
    converter = {"standby_w": 0.2, "drop_v": 0.03, "sleep_w": 0.01, "burst": burst}
    scenario = pack(
        1,
        converter=converter,
        plant={"self_discharge_per_month": 0.5},
        demand={"power_per_cell_w": [demand_w], "duration_s": [60]},
    )
    assert lower_bound(scenario, seed=0, blocks=4).mean_cost_w == pytest.approx(
        levelling_w(scenario, 0, 0), rel=1e-3
    )


@pytest.mark.parametrize(("kind", "closing_a"), [(None, 0), ("passive", 1), ("active", 2)])
def test_a_string_levels_only_as_fast_as_its_balancer_can(kind, closing_a):
    scenario = pack(cells={"soc": [0.4, 0.6]}, wiring="series", balancer={"kind": kind, "current_a": 1})
    bound = lower_bound(scenario, seed=0, demand=np.full(100, 8.0), blocks=10)
    gaps = 0.1 - closing_a / 2 * np.arange(1, 101) / 9000
    assert bound.mean_cost_w - bound.mean_loss_w == pytest.approx(2 * 50 * np.mean(gaps / 0.01 - 1), rel=1e-3)
    lost_a = {None: 0, "passive": 1, "active": 1 / 0.92 - 0.92}[kind]
    heat_w = 0.04 * np.sum(bound.rms_current_a**2, axis=1)
    assert (bound.loss_w - heat_w)[:5] == pytest.approx([4 * lost_a] * 5, rel=0.06, abs=1e-6)


def test_heat_flow_brings_two_cells_together_as_in_the_plant():
    plant = {"neighbour_conductance_w_per_k": 0.2}
    scenario = pack(cells={"temperature_k": [296, 304]}, plant=plant, barrier={"temperature_band": 0})
    bound = lower_bound(scenario, seed=0, demand=np.zeros(100), blocks=100)
    kept = (1 - (1 / 41.05 + 2 * 0.2) / 40.23) ** 100
    assert np.diff(bound.temperature_k[-1]) == pytest.approx(8 * kept, rel=1e-3)


def test_a_module_costs_what_its_cells_do():
    cell = short(n_cells=3, seconds=60).replace(cells={"converter_resistance_ohm": 0}, bands={"soc": 0.9})
    module = cell.replace(cells={"in_series": 2, "in_parallel": 3})
    one, six = (
        lower_bound(each, seed=0, demand=[w] * 60, blocks=6) for each, w in ((cell, 20), (module, 120))
    )
    assert six.mean_cost_w == pytest.approx(6 * one.mean_cost_w, rel=1e-3)


def test_it_warns_where_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(solve, "_EXACT", 0)
    monkeypatch.setattr(solve, "_NEAR", 0)
    with pytest.warns(UserWarning, match="did not converge") as caught:
        lower_bound(LEVEL, seed=0, demand=[1.0, 2.0], blocks=2)
    assert caught[0].filename == __file__


def test_blocks_break_at_jumps_and_faults():
    edges = cut(np.repeat([1.0, -1.0, 0.5], [1234, 777, 1589]), [3000], 30)
    assert {0, 1, 1234, 2011, 3000, 3001, 3600} <= set(edges.tolist())
    assert len(edges) == 31
    assert cut(np.zeros(3), [], 30).tolist() == [0, 1, 2, 3]


def test_refuses_what_it_cannot_do(monkeypatch):
    with pytest.raises(ValueError, match="limit of 500"):
        lower_bound("paper", seed=0, n_cells=501)
    with pytest.raises(ValueError, match="cell-blocks"):
        lower_bound("paper", seed=0, blocks=3600)
    with pytest.raises(ValueError, match="seed"):
        lower_bound("paper", seed=-1)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[bound\]"'):
        lower_bound("paper", seed=0)
