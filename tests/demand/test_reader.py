import inspect
import subprocess
import sys

import pytest

from bess_gym.demand.options import ReadOptions
from bess_gym.demand.reader import inspect_demand, read_demand


@pytest.mark.parametrize(
    ("header", "rows", "options", "power_w"),
    [
        ("P (mW)", "1000|-2000", {}, [1, -2]),
        ("P (MW)", "1|-2", {}, [1e6, -2e6]),
        ("PowerKW", "1|-2", {}, [1e3, -2e3]),
        ("kW avg", "1|-2", {}, [1e3, -2e3]),
        ("mw", "1|-2", {"unit": "MW"}, [1e6, -2e6]),
        ("value", "1|-2", {"unit": "kw"}, [1e3, -2e3]),
        ("regd", "0.5|-1", {"peak_w": 8}, [4, -8]),
        ("I [A],Temp", "1,20|-2,20", {"peak_w": 8, "sign": "charge"}, [-4, 8]),
        ("Energy [Wh],I [A],P [W]", "1,2,3|4,5,6", {}, [3, 6]),
        ("a [W],b [W]", "1,2|3,4", {"column": "B"}, [2, 4]),
        ("a [W],b [W]", "1,2|3,4", {"column": "2"}, [1, 3]),
        ("Charge [W],Discharge [kW]", "5,0|0,2", {}, [-5, 2000]),
        ("Charge [W],Discharge [W]", "-5,|,2", {}, [-5, 2]),
        ("in [W],out [W]", "5,0|1,3", {"charge_column": "in", "discharge_column": "out"}, [-5, 2]),
    ],
)
def test_watts(table, header, rows, options, power_w):
    assert read_demand(table(header, rows), **options).power_w.tolist() == power_w


@pytest.mark.parametrize(
    ("header", "rows", "options", "power_w", "message"),
    [
        ("power", "1|2", {}, [1, 2], "watts.*--unit"),
        ("power_min", "1|2", {}, [1, 2], "watts.*--unit"),
        ("P [W]", "1|2", {"unit": "kW"}, [1000, 2000], "labelled W"),
        ("PV [W],Battery [W]", "1,2|3,4", {}, [2, 4], "PV.*--column"),
        ("Charging power [W]", "1|2", {}, [-1, -2], "the name.*--sign"),
        ("P [W],Voltage", "0,3.6|5,3.7|0,3.6", {}, [0, -5, 0], "steps of 'Voltage'.*--sign"),
        ("P [W],State", "1,CC_Chg|2,CC_DChg", {}, [-1, 2], "never negative"),
        ("P [W]", "about 5|1|--||inf|2", {}, [0, 1, 0, 0, 0, 2], "4 missing values.*line 2: 'about 5'"),
        ("P [W]", "1|-9999", {}, [1, -9999], "line 3.*code"),
        ("P [W]", "1|2", {"duration_s": 50}, [1, 2], "only 20 s"),
    ],
)
def test_doubts_are_warnings(table, header, rows, options, power_w, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert read_demand(table(header, rows), **options).power_w.tolist() == power_w
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("header", "rows", "options", "message"),
    [
        ("a [W],b [W]", "1,2|3,4", {}, r"'a \[W\]', 'b \[W\]'.*`column` \(`--column`\)"),
        ("P [W],P [W]", "1,2|3,4", {"column": "P"}, "columns 2, 3"),
        ("P [W]", "1|2", {"column": "Q"}, "the columns are"),
        ("current", "1|2", {}, "current.*--peak-w"),
        ("signal", "1|2", {}, "no unit.*--peak-w"),
        ("power [hp]", "1|2", {}, "'hp'"),
        ("power (x1000 W)", "1|2", {}, "'x1000 W'"),
        ("power (Kilowatt hours)", "1|2", {}, "--energy"),
        ("Watt-hr", "1|2", {"peak_w": 5}, "--energy"),
        ("power_mw", "1|2", {}, "mW or MW"),
        ("P [W]", "1|2", {"unit": "kWh"}, "--unit"),
        ("Power (kWh)", "1|2", {"peak_w": 5}, "--energy"),
        ("used_kwh", "1|2", {"column": "used_kwh", "unit": "kW"}, "holds energy"),
        ("power", "1 kWh|2 kWh", {}, "--energy"),
        ("SoC [%]", "1|2", {"peak_w": 5}, "no column"),
        ("P [W],note", "1,a|2,b", {"column": "note"}, "no number"),
        ("P [W]", "0|0", {"peak_w": 5}, "zero throughout"),
        ("P [W]", "1|2", {"peak_w": -5}, "--peak-w"),
        ("P [W]", "1|2", {"start_s": 20}, "lasts only 20 s"),
        ("a,b", "1,2|3,4", {"column": "a", "charge_column": "b"}, "not both"),
    ],
)
def test_refusals_name_the_cause(table, header, rows, options, message):
    with pytest.raises(ValueError, match=message):
        read_demand(table(header, rows), **options)


def test_a_window_cuts_rows_and_is_then_scaled(table):
    demand = read_demand(table("P [W]", "100|1|2|4|n/a"), start_s=15, duration_s=17, peak_w=8)
    assert demand.time_s.tolist() == [0, 5, 15]
    assert demand.resample(1).tolist() == [2] * 5 + [4] * 10 + [8] * 2


def test_a_column_may_be_empty_for_a_long_while(table):
    with pytest.warns(UserWarning, match="600 missing"):
        assert read_demand(table("P [W]", "|" * 600 + "7")).power_w[-1] == 7


def test_the_description_is_plain_text(table):
    path = table("P [kW],\x1b[31mno\x07te", "3.6,a|-7.2,b")
    text = inspect_demand(path, ReadOptions()).describe()
    facts = dict(map(str.strip, line.split(":", 1)) for line in text.splitlines())
    assert facts["Other columns"] == "'no te'"
    assert (facts["Rows"], facts["Peak"]) == ("2", "7.2 kW")
    assert (facts["Discharged"], facts["Charged"]) == ("10 Wh", "20 Wh")


def test_keywords_match_the_options():
    keywords = list(inspect.signature(read_demand).parameters.values())[1:]
    assert {keyword.name: keyword.default for keyword in keywords} == ReadOptions().model_dump()


@pytest.mark.slow
def test_importing_the_reader_loads_no_file_library():
    code = (
        "import sys, bess_gym.demand.reader; sys.exit(bool({'pandas', 'python_calamine'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
