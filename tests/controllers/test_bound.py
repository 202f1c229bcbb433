"""The bound matches cases solved by hand, and no controller beats it."""

import sys

import numpy as np
import pytest

from bess_agents import NMPC, CellMPC, EnKI, FixedTheta, lower_bound
from bess_agents.bound.blocks import cut
from bess_gym import Scenario
from bess_gym.scenarios.scenario import BUILT_IN
from tests.helpers import random_scenario, record, short

# The error that docs/bound.md states.
ERROR = 0.02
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
    assert best_w > (1 - ERROR) * bound_w
    return best_w / bound_w


@pytest.mark.parametrize("name", ["paper", "field", "faults", "drive"])
def test_no_controller_beats_it_and_one_comes_near(name):
    assert check_unbeaten(short(name, 10, 240), 0, blocks=30) < 2


@pytest.mark.parametrize("step_s", [1, 30])
def test_with_nothing_to_choose_it_is_the_cost_of_a_typed_cell(step_s):
    scenario = short(n_cells=1, seconds=900).replace(step_s=step_s, cells={"type": "panasonic-18650pf"})
    assert check_unbeaten(scenario, 0, [FixedTheta], blocks=60) < 1.03


@pytest.mark.long
@pytest.mark.parametrize("name", BUILT_IN)
def test_no_controller_beats_it_on_a_whole_episode(name):
    check_unbeaten(Scenario.load(name).replace(n_cells=8), 0)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_no_controller_beats_it_where_limits_bite(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    check_unbeaten(scenario, seed, [CellMPC, EnKI, *[NMPC] * (scenario.n_cells < 6 and scenario.step_s > 1)])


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
