"""Each part of a decision, against brute force or a case solved by hand. They run as Python, uncompiled."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from bess_agents.controllers.cell_mpc import allocation, costs, dual, roots, warming
from bess_agents.controllers.model import Model, nominal_settings
from bess_gym import Scenario
from bess_gym.physics import parameters as rows


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    shared = ("jit.scalars", "physics.equations", "physics.protection", "task.barrier")
    for module in (
        allocation,
        costs,
        dual,
        roots,
        warming,
        *(sys.modules[f"bess_gym.{name}"] for name in shared),
    ):
        for name, value in vars(module).items():
            if hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, value.py_func)
    with np.errstate(divide="ignore"):  # As in a kernel.
        yield


def decision(soc=(0.5, 0.5, 0.5), kelvin=298.0, ohms=(0.02, 0.03, 0.05), demand_w=20.0, circulation_a=5.0):
    """The arrays of a decision for three of the paper's cells, with the bands placed for equal currents."""
    model = Model(nominal_settings(Scenario().replace(n_cells=3)))
    p, cells = model.parameters, model.nominal.copy()
    cells[rows.SOC], cells[rows.TEMPERATURE], cells[rows.RESISTANCE] = soc, kelvin, ohms
    inputs = costs.DecisionInputs(demand_w, 100.0, 10.0, 10.0, 0.009, 0.675, circulation_a, 0.0)
    circuit, table = np.zeros((rows.CIRCUIT_ROWS, 3)), np.zeros((costs.ROWS, 3))
    scales = allocation.model_cells(p, model.ocv, cells, demand_w, circuit, table)
    costs.set_rate_limits(p, inputs, scales, cells, circuit, table)
    rise_k = costs.follow_means(table, np.full(3, scales.level_a))
    subproblems = np.zeros((dual.SUBPROBLEM_ROWS, 3))
    dual.set_heat_needs(inputs, scales, circuit, table, rise_k, rise_k, 0.0, subproblems)
    dual.list_candidates(inputs, scales, circuit, table, np.zeros(3), 0.0, subproblems)
    return SimpleNamespace(**locals())


def test_a_rate_limit_spreads_the_room_over_the_horizon_and_takes_back_any_excess():
    assert costs.rate_limit(0.4, 0.9, 1.0, 10) == pytest.approx(0.05)
    assert costs.rate_limit(1.3, 0.9, 1.0, 10) == pytest.approx(-0.01 - 0.3)


def test_the_limits_as_currents_use_up_a_tenth_of_each_cells_room():
    d = decision(soc=(0.498, 0.5, 0.502), kelvin=(297.9, 298, 298.1))
    assert d.table[costs.SOC_HIGH] - d.scales.level_a == pytest.approx(
        9000 * np.array([0.007, 0.009, 0.011]) / 10
    )
    heat_w = d.cells[rows.RESISTANCE] * d.table[costs.MOST] - (d.cells[rows.TEMPERATURE] - 298) / 41.05
    assert heat_w / 40.23 - d.rise_k == pytest.approx(np.array([0.775, 0.675, 0.575]) / 10)


def test_the_soc_band_narrows_only_toward_a_limit_that_the_demand_will_reach():
    d = decision()
    far, near, at = (costs.kept_soc_band(d.p, d.inputs, 4.0, soc, d.table) for soc in (0.5, 0.08, 0.05))
    assert far == 0.009 > near > at > 0
    assert costs.kept_soc_band(d.p, d.inputs, -4.0, 0.08, d.table) == 0.009


@pytest.mark.parametrize("price", [-0.1, 0.0, 0.03, 0.2, 3.0])
def test_each_cell_answers_a_price_with_its_cheapest_current(price):
    d, found_a = decision(soc=(0.4915, 0.5, 0.5085), kelvin=(297.7, 297.65, 298.65)), np.zeros(3)
    dual.respond(d.circuit, d.table, d.subproblems, price, found_a)
    d.table[[costs.STEP_LOW, costs.STEP_HIGH]] = d.table[[costs.SOC_LOW, costs.SOC_HIGH]]
    amps = np.linspace(-5, 5, 20_001)
    for j, (volts, ohms) in enumerate(d.circuit[[rows.VOLTS, rows.OHMS]].T):
        cost_w = ohms * amps**2 + costs.band_cost(d.table, j, amps) - price * volts * amps
        assert found_a[j] == pytest.approx(amps[cost_w.argmin()], abs=1e-3)


def test_inside_the_bands_the_price_meets_the_demand_with_the_least_loss():
    d, plans = decision(), np.zeros((3, 3))
    price, marginal_cell = dual.find_price(20.0, d.scales, d.circuit, d.table, d.subproblems, 0.0, plans)
    amps, (volts, ohms) = plans[dual.LATEST], d.circuit[[rows.VOLTS, rows.OHMS]]
    assert (volts - ohms * amps) @ amps == pytest.approx(20, abs=1e-3)
    assert 2 * ohms * amps / volts == pytest.approx([price] * 3)
    assert marginal_cell == -1
    assert np.isnan(dual.find_price(100.0, d.scales, d.circuit, d.table, d.subproblems, 0.0, plans)[0])


def test_one_cell_bridges_a_jump_in_power_and_is_named_if_that_leaves_it_cold():
    d, plans = decision(), np.array([[0.0] * 3, [-2.0] * 3, [2.0] * 3])
    volts, ohms = d.circuit[[rows.VOLTS, rows.OHMS]]
    d.table[costs.LEAST] = 4.0
    assert dual.bridge_jump(d.circuit, d.table, 6 * volts[0], plans) == 1
    amps = plans[dual.LATEST]
    assert (amps[0], amps[2]) == (2, -2)
    assert (volts - ohms * amps) @ amps == pytest.approx(-4 * ohms.sum())


def test_the_pack_warms_only_for_a_hot_cell_that_is_behind_in_soc():
    def extra_k(**state):
        d = decision(**state)
        return warming.choose_warming(d.inputs, d.circuit, d.table, 5.0).wanted_k - d.rise_k

    hot = {"kelvin": (298, 298, 299.05)}
    assert extra_k(**hot, soc=(0.5, 0.5, 0.52)) > 0
    assert extra_k(**hot, soc=(0.5, 0.5, 0.52), circulation_a=0.0) < 0
    assert extra_k(soc=(0.5, 0.5, 0.52)) < 0
    assert extra_k(**hot, soc=(0.5, 0.5, 0.49)) < 0


def test_a_guess_below_the_wanted_rise_raises_the_heating_level_instead():
    wanted = warming.Warming(idle_k=1.0, span_k=10.0, wanted_k=3.0)
    found = [allocation.assume_rise(wanted, guess_k, True) for guess_k in (4.0, 3.0, 1.0, -4.0)]
    assert found == [(4, 0), (3, 0), (3, 1), (2, 3)]
    assert allocation.assume_rise(wanted, 1.0, False) == (1, 0)


@pytest.mark.parametrize(
    "falling", [lambda x: 3 * (7 - x), lambda x: 1e-3 * np.sign(7 - x), lambda x: np.tanh(7 - x)]
)
def test_the_search_finds_a_zero_across_flat_stretches_and_jumps(falling):
    search = roots.begin(0.0)
    for _ in range(40):
        if not (gap := falling(search.guess)):
            break
        search = roots.advance(search, gap)
    assert search.guess == pytest.approx(7, abs=1e-4)
