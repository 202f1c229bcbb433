"""What the user measured or named outranks what a base sets."""

import gymnasium as gym
import pytest

from bess_gym import Cell, Scenario
from bess_gym.scenarios.inheritance import InheritedValueWarning


def load(folder, text, name="pack.toml"):
    (folder / name).write_text(text)
    return Scenario.load(folder / name)


def first_state(scenario):
    env = gym.make("BESS-v0", scenario=scenario)
    env.reset(seed=0)
    return env.unwrapped.state


@pytest.mark.parametrize("base", ["second-life", "field", "varied"])
def test_measured_cells_are_not_spread_again(tmp_path, base):
    (tmp_path / "cells.csv").write_text("capacity_ah,resistance_ohm\n" + "2.0,0.04\n" * 4)
    state = first_state(load(tmp_path, f'base = "{base}"\n[cells]\ntable = "cells.csv"'))
    assert state.capacity_ah == pytest.approx([2.0] * 4)
    assert state.resistance_ohm == pytest.approx([0.04] * 4, rel=0.05 if base == "field" else 1e-9)


def test_a_spread_stays_where_it_is_set_beside_the_values_or_nothing_was_measured():
    base = Scenario.load("second-life")
    listed = base.replace(n_cells=2, cells={"capacity_ah": [2, 2], "capacity_spread": 0.1})
    assert (listed.cells.capacity_spread, listed.cells.resistance_spread) == (0.1, 0.28)
    assert base.replace(cells={"capacity_ah": 2}).cells.capacity_spread == 0.15


@pytest.mark.parametrize("base", ["home", "second-life", "cold"])
def test_a_type_replaces_the_cell_of_its_base(tmp_path, base):
    scenario, alone = load(tmp_path, f'base = "{base}"\n[cells]\ntype = "lg-hg2"'), Cell.load("lg-hg2")
    assert scenario.cells.capacity_ah == alone.capacity_ah
    assert scenario.cells.heat_capacity_j_per_k == alone.heat_capacity_j_per_k
    assert scenario.cells.resistance_ohm == alone.resistances_ohm(0.5, alone.reference_k)[0]
    assert scenario.limits.charge_current_a == alone.charge_current_a
    assert scenario == Scenario.load(base).replace(cells={"type": "lg-hg2"})


def test_a_type_leaves_measured_cells_and_names_the_rest_that_it_leaves(tmp_path):
    load(
        tmp_path,
        "n_cells = 2\n[cells]\ncapacity_ah = [2.1, 2.2]\n[limits]\ncharge_current_a = 1",
        "base.toml",
    )
    with pytest.warns(InheritedValueWarning, match="keeps its base's limits.charge_current_a in place"):
        scenario = load(tmp_path, 'base = "base.toml"\n[cells]\ntype = "lg-hg2"')
    assert (scenario.cells.capacity_ah, scenario.limits.charge_current_a) == ((2.1, 2.2), 1)
