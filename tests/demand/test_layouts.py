"""Whole files, laid out as cyclers, portals and numerical tools write them. A bar ends a line."""

import warnings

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
        ("t,Usage (kWh/15min)|0,1|60,2", {"unit": "kW"}, "holds energy"),
        ("All values in kWh|t,Value|0,1|60,2", {"peak_w": 5}, "--energy"),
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


@pytest.mark.parametrize(
    "text",
    [
        "Cycle P,Cycle C,t,Current|1,1,0,1|2,2,60,-2",
        "Power cycles,Current step,t,I [A]|7,1,0,1|8,2,60,-2",
        "Ns\ttime/s\tI/mA\tQ/mA.h\tE/W.h\trate/mV/s|0\t0\t1\t0\t0\t1|1\t60\t-2\t5\t7\t3",
        "t [s],I [A],Q [A h],Q2 (A-hr),E [kW·h],dT/dt [K/min]|0,1,0,0,0,0|60,-2,1,1,1,1",
        "t,Current speed,Current SoC,Current|0,5,50,1|60,6,50,-2",
        "t,Frequency regulation signal|0,1|60,-2",
        '{"rig": "a,b", "rate": [1, 2]}|t,P [W]|0,1|60,-2',
        'Protocol: {"a": "x\\"", "b": [{"c": 1}, {"c": 2}]}|[Data]|t,P [W]|0,1|60,-2',
        '<?xml version="1.0"?>|<rig a="1,2"/>|<Data>|t,P [W]|0,1|60,-2|</Data>',
        "a,b|[Results]|t,P [W]|0,1|60,-2",
        "***End_of_Header***|t,P [W]|0,1|60,-2",
        "t,Power state,Power on time,Power limit [W],Amps|0,1,7,90,1|60,1,67,90,-2",
        '{"cut": "sho|t,P [W]|0,1|60,-2',
        "t,P [W]|[Raw]|0,1|60,-2",
        "ID,TIME,POWER_W,NOTE|A1,0,1,a|A1,60,-2,b",
        "Rig,North,Owner,Lab|t,P [W],Aux,Unit,Aux,Unit|0,1,5,,5,|60,-2,5,,5,",
        "Channel,Started,Samples|3,2024-03-01 10:00,2||t,P [W],note|0,1,a|60,-2,b",
        'C,REPORT|I,UNIT,TIME,POWER_W|D,A1,0,1|D,A1,60,-2|C,"END OF REPORT",4',
        "HDR,t,P [W]|DAT,0,1|DAT,60,-2|TRL,2,0",
    ],
)
def test_the_right_column_under_the_right_header(file, text):
    demand = read_demand(file(text), peak_w=2)
    assert (demand.time_s.tolist(), demand.power_w.tolist()) == ([0, 60], [1, -2])


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("HDR,DEMAND", "FTR,2"),
        ("HDR,DEMAND,", "FTR,2,"),
        ("H,20240305", "T,2"),
        ("Header,DEMAND,20240305", "End,2,7"),
        ("", "END,2"),
    ],
)
def test_record_tags(file, first, last):
    demand = read_demand(file(f"{first}|VD,20240305120000,1|VD,20240305120100,-2|{last}"), unit="W")
    assert (demand.time_s.tolist(), demand.power_w.tolist()) == ([0, 60], [1, -2])


@pytest.mark.parametrize(
    "text",
    [
        "t,Battery power [W],Battery current [A]|0,0,1|60,0.0,-2",
        "t,P1 [W],P2 [W]|0,0,1|60,0.0E+01,-2",
        "t,a,b|0,0,1|60,0,-2",
    ],
)
def test_an_all_zero_column_loses_to_a_live_one(file, text):
    with pytest.warns(UserWarning, match="zero throughout"):
        assert read_demand(file(text), peak_w=2).power_w.tolist() == [1, -2]


def test_zero_is_judged_on_the_whole_file_and_allowed_in_a_pair(file):
    rows = "|".join(f"{n},{n // 900},1" for n in range(1000))
    assert read_demand(file(f"t,P [W],I [A]|{rows}")).power_w.sum() == 100
    assert read_demand(file("t,Charge [W],Discharge [W]|0,1,0|1,2,0")).power_w.tolist() == [-1, -2]
    with pytest.raises(ValueError, match=r"current.*--peak-w.*'P \[W\]': zero"):
        read_demand(file("t,P [W],I [A]|0,0,1|1,0,2"))


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("t,f [Hz]|0,49|1,51", "frequency"),
        ("t,Netzfrequenz|0,49|1,51", "frequency"),
        ("t,deviation (mHz)|0,-12|1,30", "frequency"),
        ("t,value|0,59.98|1,60.01", "frequency"),
        ("t,value,unit|0,49,Hz|1,51,Hz", "frequency"),
        ("t,v [km/h]|0,0|1,30", "speed"),
        ("t,cycMps|0,0|1,30", "speed"),
        ("t,Vehicle speed|0,0|1,30", "speed"),
        ("t,SOC|0,0.4|1,0.5", "state of charge"),
        ("t,Battery level (%)|0,40|1,50", "state of charge"),
    ],
)
def test_what_is_no_demand_at_any_scale(file, text, what):
    for options in ({}, {"peak_w": 5}, {"peak_w": 5, "column": 2}):
        with pytest.raises(ValueError, match=f"is a {what}"):
            read_demand(file(text), **options)
    with warnings.catch_warnings(action="ignore"):
        assert read_demand(file(text), unit="kW").power_w[1] == 1000 * float(text.split("|")[2].split(",")[1])
