"""A demand against the file's own counter, and a current times its voltage."""

import numpy as np
import pandas as pd
import pytest

from bess_gym.demand.reader import read_demand

# Discharge is logged every 10 s, rest every 60 s and charge every 30 s.
STEPS_S = np.array([0, *[*[10] * 6, *[60] * 3, *[30] * 4, *[60] * 2] * 2])
POWER_W = np.select([STEPS_S == 10, STEPS_S == 30], [36.0, -12.0])
MOVED_WH = POWER_W * STEPS_S / 3600
STEP = np.cumsum(np.diff(STEPS_S, prepend=0) != 0)
COUNTERS = {
    "Energy (Wh)": -MOVED_WH.cumsum(),
    "Throughput (kWh)": 7 + np.abs(MOVED_WH).cumsum() / 1000,
    "Discharge energy (mWh)": MOVED_WH.clip(min=0).cumsum() * 1000,
    "Step energy (Wh)": pd.Series(np.abs(MOVED_WH)).groupby(STEP).cumsum(),
}


@pytest.fixture
def file(tmp_path):
    def write(columns):
        pd.DataFrame({"t": STEPS_S.cumsum(), **columns}).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return write


def discharged(demand):
    return demand.resample(10).clip(min=0).sum() * 10 / 3600


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_shows_which_end_of_its_interval_a_row_is_at(file, name):
    with pytest.warns(UserWarning, match="end of its interval.*--stamp"):
        assert discharged(read_demand(file({"P (W)": POWER_W, name: COUNTERS[name]}))) == pytest.approx(1.2)
    at_start = read_demand(file({"P (W)": np.roll(POWER_W, -1), name: COUNTERS[name]}))
    assert discharged(at_start) == pytest.approx(1.2)


def test_a_current_is_checked_against_its_charge(file):
    with pytest.warns(UserWarning, match="end of its interval"):
        demand = read_demand(file({"I (mA)": POWER_W, "Q (mAh)": MOVED_WH.cumsum()}), peak_w=36)
    assert discharged(demand) == pytest.approx(1.2)


def test_the_option_needs_no_counter(file):
    assert discharged(read_demand(file({"P (W)": POWER_W}), stamp="end")) == pytest.approx(1.2)


def test_a_power_that_its_counter_contradicts(file):
    with pytest.warns(UserWarning, match=r"counter in 'E \(Wh\)' differ by 99%"):
        read_demand(file({"P (kW)": POWER_W, "E (Wh)": MOVED_WH.cumsum()}))


def test_a_pack_s_current_and_voltage_are_offered(file):
    car = {"Pack Volts": 400 - POWER_W, "Pack Amps": POWER_W, "Motor Pwr(w)": POWER_W.clip(min=0) * 360}
    offer = "'Pack Amps' times 'Pack Volts'.*--voltage-column"
    with pytest.warns(UserWarning, match=offer):
        read_demand(file(car))
    path = file(car | {"Aux Pwr(w)": 200})
    with pytest.raises(ValueError, match=offer):
        read_demand(path)
    assert read_demand(path, voltage_column="Pack Volts").power_w == pytest.approx(POWER_W * (400 - POWER_W))
