"""Whole files, laid out as cyclers, portals and numerical tools write them. A bar ends a line."""

import pytest

from bess_gym.demand.reader import read_demand
from bess_gym.tables.pack import read_ocv_table

SENSORS = "entity_id,state,last_changed|pack,1,10:00:00|pack,-2,10:01:00|pv,7,10:00:03|pv,8,10:01:03"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('Time,P (W)|="2024-03-01 10:00",="1"|="2024-03-01 10:01",="-2"', {}),
        ("Time,P (W)|'2024-03-01 10:00','1'|'2024-03-01 10:01','-2'", {}),
        ("time,P (W)|20240301:1000,1|20240301:1001,-2", {}),
        ("Horodate;Puissance (W)|13/03/2024 10h00;1|13/03/2024 10h01;-2", {}),
        ("Date,Time,P (W)|2024-03-01,10:00:00,1|,10:01:00,-2", {}),
        ("t,From battery (W),To battery (W)|0,1,0|60,0,2", {}),
        ("t,Battery in (W),Battery out (W)|0,0,1|60,2,0", {}),
        ("time/s,<I>/mA,I Range|0,1,41|60,-2,41", {"peak_w": 2}),
        ("Unit: kW|Time,Power|0,0.001|60,-0.002", {}),
        ("Time,Usage (kWh/h)|0,0.001|60,-0.002", {}),
        ("   time_s  power_w|0     0.0      1.0|1    60.0     -2.0", {}),
        ("0,1|0.0,1.0|60.0,-2.0", {"unit": "W"}),
        ("0|1.0|-2.0", {"unit": "W", "row_step_s": 60}),
        ("Duration (min),P (W)|0,1|1,-2", {}),
        ("meter,t,P (W)|old,0,1|new,60,-2", {}),
        (SENSORS, {"column": "pack", "unit": "W"}),
    ],
)
def test_layouts(file, text, options):
    demand = read_demand(file(text), **options)
    assert (demand.time_s.tolist(), demand.power_w.tolist()) == ([0, 60], [1, -2])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,Amps,State|0,1,D|60,2,C", {"peak_w": 2}, "taken from 'State'"),
        ("t,Amps,State|0,1,D|60,2,C", {"peak_w": 2, "sign": "charge"}, "taken from 'State'"),
        ("t,I (A),P (W)|0,-0.25,1|60,0.5,2", {"sign": "charge"}, "sign of 'I"),
        ("time,P (W)|739312.5,1|739312.5006944444,-2", {}, "MATLAB dates"),
        ("# name: x|# type: matrix|# rows: 2| 0 1| 60 -2", {}, "column 2 has no unit"),
        ("Duration (s),P (W)|60,1|120,-2", {}, "only rises"),
    ],
)
def test_layouts_that_warn(file, text, options, message):
    with pytest.warns(UserWarning, match=message):
        demand = read_demand(file(text), **options)
    assert (demand.time_s.tolist(), demand.power_w.tolist()) == ([0, 60], [1, -2])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SENSORS, {"unit": "W"}, "several series: 'pack', 'pv'.*--column"),
        (SENSORS, {"column": "wind", "unit": "W"}, "'wind'"),
        ("t,Usage (kWh/15min)|0,1|60,2", {"unit": "kW"}, "energy totals"),
        ("All values in kWh|t,Value|0,1|60,2", {"peak_w": 5}, "energy totals"),
        ("0,1,2,3,4|1.5,2.5,1.5,3.5,2.5", {}, "transpose"),
        ("t,P (W)|0,|60,", {}, "no number in any row"),
        ("Duration (s),P (W)|60,1|-5,2", {}, "line 3"),
    ],
)
def test_layouts_that_are_refused(file, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_demand(file(text), **options)


@pytest.mark.parametrize(
    "text", ["Duration (s),P (W)|3,1|1,-2|2,5", "duration,P (W)|0:00:03,1|0:00:01,-2|0:00:02,5"]
)
def test_a_schedule_says_how_long_each_row_lasts(file, text):
    assert read_demand(file(text)).resample(1).tolist() == [1, 1, 1, -2, 5, 5]


def test_a_change_of_state_may_come_late(file):
    rows = "|".join(f"{second},{'CC_Chg' if second < 900 else 'CC_DChg'},3" for second in range(1000))
    with pytest.warns(UserWarning, match="never negative"):
        assert read_demand(file(f"t,Step Type,P (W)|{rows}")).power_w.tolist() == [-3] * 900 + [3] * 100


def test_a_power_takes_no_sign_from_another_current(file):
    assert read_demand(file("t,I (A),P (W)|0,-1,90|1,2,5|2,1,0")).power_w.tolist() == [90, 5, 0]


def test_soc_spelt_in_two_words(file):
    assert read_ocv_table(file("So C,OCV|0,3|1,4.2"))[1].tolist() == [3, 4.2]
