"""Which way positive is. A bar ends a line."""

import warnings

import numpy as np
import pytest

from bess_gym.demand.options import ReadOptions
from bess_gym.demand.reader import inspect_demand, read_demand


@pytest.mark.parametrize(
    ("header", "rows", "evidence"),
    [
        ("P [W],Step Type", "0,Rest|2,CCCV_Chg|-3,CC_DChg", "states in 'Step Type'"),
        ("P [W],Status", "-1,DCH|-2,DCH", "states in 'Status'"),
        ("P [W],MD", "1,C|2,C", "states in 'MD'"),
        ("P [W],Betriebsart", "1,Laden|-2,Entladen", "states in 'Betriebsart'"),
        ("P [W],工步", "1,恒流充电|-2,恒流放电", "states in '工步'"),
        ("P [W],Phase", "0,Rest|" * 600 + "-2,Discharge", "states in 'Phase'"),
        ("P [W],State", "-1,D_CC|-2,D_CC", "states"),
        ("P [W],U [mV],OCV [V]", "0,3300,0|" * 600 + "5,3350,0|0,3310,0", "steps of 'U"),
        ("P [W],U [V]", "-5,4.1|-5,4|-5,3.9|-5,3.7", "trend of 'U"),
        ("P [W],SoC", "5,40|5,40|5,41|5,41|5,42", "trend of 'SoC'"),
        ("P [W],Battery [%]", "-5,42|-5,41|-5,40", "trend of 'Battery"),
        ("P [W],DoD [%]", "-5,40|-5,41|-5,42", "trend of 'DoD"),
        ("P [W],Remaining capacity [Ah]", "-5,42|-5,41|-5,40", "trend of 'Remaining"),
        ("P [W],Discharge_Capacity(Ah)", "-5,1|-5,2|-5,3|-5,0|-5,1|-5,2", "trend of 'Discharge_Cap"),
        ("P [W],Capacity [Ah]", "5,40|5,41|5,42", "trend of 'Capacity"),
        ("P [W],Ah", "-5,0|-5,-1|-5,-2", "trend of 'Ah"),
        ("P [W],Charge energy [Wh]", "5,0|5,1|5,2", "trend of 'Charge energy"),
        ("Charging power [W]", "1|-2", "the name"),
        ("Discharge power [W]", "-1|-2", "the name"),
        ("Power [W] (discharge negative)", "1|-2", "the name"),
        ("Power [W] +charge/-discharge", "1|-2", "the name"),
    ],
)
def test_evidence_that_positive_is_charge(table, header, rows, evidence):
    path, written = table(header, rows), [float(row.split(",")[0]) for row in rows.split("|")]
    with pytest.warns(UserWarning, match=f"read as charge, going by the .*{evidence.removeprefix('the ')}"):
        inspection = inspect_demand(path)
    assert inspection.demand.power_w.tolist() == [-value for value in written]
    assert evidence in inspection.sign
    assert read_demand(path, sign="charge") == inspection.demand
    with pytest.warns(UserWarning, match="is discharge and was obeyed, but.*is charge"):
        assert read_demand(path, sign="discharge").power_w.tolist() == written


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("P [W],State", "2,Discharging|-1,Charging|1,Not charging"),
        ("P [W],U [V],SoC", "0,3.7,50|5,3.6,50|5,3.59,49|-5,3.8,49|-5,3.81,50"),
        ("P [W],Ah", "5,0|5,1|5,2"),  # the integral, whichever way that runs
        ("P [W],Discharge capacity [A.h]", "-5,0|-5,-1|-5,-2"),
        ("P [W],Energy [kWh]", "5,40|5,41|5,42"),
        ("P [W],Cell", "1,A|2,B|3,C|4,D"),
        ("P [W],Mode", "1,Charge first|-2,Charge first"),
        ("P [W],Grid voltage [V]", "0,230|5,232|0,230"),
        ("House load [W],SoC [%]", "5,40|6,41|5,42"),
        ("PV power [W],State", "5,Charging|6,Charging"),
        ("EV charging power [W]", "1|2"),
        ("Charge/discharge power [W]", "1|-2"),
        ("Power [W] (charge negative)", "1|-2"),
        ("P [W],Charge [Ah],U [V]", "0,0,3.7|5,0,3.6|5,1,3.6|5,2,3.6"),
    ],
)
def test_positive_stays_discharge(table, header, rows):
    assert read_demand(table(header, rows)).power_w.tolist() == [
        float(r.split(",")[0]) for r in rows.split("|")
    ]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("I [A],State,U [V]", "0,Rest,3.7|5,Discharge,3.8|0,Rest,3.7"),
        ("I [A],State,SoC", "5,Charge,50|5,Charge,49|5,Charge,48"),
        ("Charge current [A],SoC", "5,50|5,49|5,48"),
        ("I [A],SoC", "|".join(f"5,{50 + abs(n - 12)}" for n in range(25))),
    ],
)
def test_a_conflict_needs_the_option(table, header, rows):
    with pytest.raises(ValueError, match="`sign`"):
        read_demand(table(header, rows), peak_w=5)
    with warnings.catch_warnings(action="ignore"):
        assert read_demand(table(header, rows), peak_w=5, sign="charge").power_w.min() == -5


def test_trends_follow_the_time_and_not_the_rows(tmp_path):
    (tmp_path / "a.csv").write_text("t,P [W],SoC\n20,5,40\n10,5,41\n0,5,42\n")
    assert inspect_demand(tmp_path / "a.csv", ReadOptions()).demand.power_w.tolist() == [5, 5, 5]


def test_magnitudes_with_an_offset_and_an_end_mark(table):
    with pytest.warns(UserWarning, match="never negative"):
        demand = read_demand(table("P [W],State", "-0.01,R|4,C|4,O|3,D|3,O"))
    assert demand.power_w.tolist() == [-0.01, -4, -4, 3, 3]


@pytest.mark.parametrize("seed", range(24))
def test_a_simulated_battery_is_never_read_backwards(table, seed):
    rng = np.random.default_rng(seed)
    n, hold, way = rng.choice([30, 200, 700]), rng.choice([1, 5, 15]), rng.choice([-1, 1])
    current = np.repeat(rng.normal(rng.choice([-2, 0, 2]), 2, n), hold)[:n]
    current = current if seed % 3 else np.convolve(current, np.ones(9) / 9, "same")
    soc = 50 - 40 * np.cumsum(current) / np.abs(current).sum()
    volts = 3.3 + soc / 120 - 0.03 * current + rng.normal(0, 0.002, n)
    beside = {"U [V]": volts.round(3), "SoC [%]": soc.round(seed % 4 // 2)}
    names = [["U [V]"], ["SoC [%]"], list(beside)][seed // 8]
    rows = "|".join(
        ",".join(map(str, row)) for row in zip(way * current, *map(beside.get, names), strict=True)
    )
    with warnings.catch_warnings(action="ignore"):
        demand = read_demand(table(",".join(["I [A]", *names]), rows), peak_w=np.abs(current).max())
    assert demand.power_w == pytest.approx(current)
