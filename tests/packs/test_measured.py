import pytest

from bess_gym import fit_pack
from tests.packs.measured import discharge, measured, spread_mv

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("fitted", "unseen", "charge_ah"), [("0.3C", "2C", 55.4), ("2C", "0.3C", 54.9)])
def test_the_leaf_string_at_one_rate_predicts_the_other(fitted, unseen, charge_ah):
    fit, log = fit_pack([measured(f"leaf_6s_{fitted}.csv")]), measured(f"leaf_6s_{unseen}.csv")
    stopper, drawn_ah, spread, _ = discharge(fit, log)
    assert stopper == 0
    assert drawn_ah == pytest.approx(charge_ah, rel=0.03)
    assert spread == pytest.approx(36, abs=10)


@pytest.mark.parametrize(("name", "cells", "left_mv"), [("car_96s.zip", 96, 7.2), ("car_87s.zip", 87, 10.3)])
def test_half_of_a_cars_log_explains_the_other_half(name, cells, left_mv):
    log = measured(name)
    half = log.time_s.size // 2
    assert log.voltage_v.shape[1] == cells
    replayed = fit_pack([log[:half]]).replay(log[half:])
    assert spread_mv(replayed.voltage_v - log.voltage_v[half:]) < left_mv
