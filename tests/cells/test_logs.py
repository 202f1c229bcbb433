"""One small test of a cell, as several cyclers would save it."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from bess_gym import Log, read_demand, read_log

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"

CURRENT_A = np.repeat([0, 2, 0, -1, 0], 4).astype(float)
TIME_S = 36.0 * np.arange(20)
OUT_AH = np.append(0, np.cumsum(CURRENT_A[1:] + CURRENT_A[:-1]) / 200)
VOLTAGE_V = (3.9 - 0.05 * CURRENT_A - OUT_AH).round(4)
CELSIUS = 25 + np.arange(20) / 10

# The text above the rows, and a row. Current and counters are as a cycler writes them: positive is charge.
EXPORTS = {
    "arbin": (
        "Data_Point,Date_Time,Test_Time(s),Step_Time(s),Step_Index,Cycle_Index,Current(A),Voltage(V),Power(W),"
        "Charge_Capacity(Ah),Discharge_Capacity(Ah),dV/dt(V/s),Internal_Resistance(Ohm),Aux_Voltage_1(V),"
        "Aux_Temperature_1(C),Aux_dT/dt_1(C/s)",
        "{n},03/14/2024 {clock}.000,{t},{in_step},{step},1,{i},{v},{p},{chg},{dis},0.001,0,0.01,{c},0",
    ),
    "maccor": (
        "Today's Date 03/14/2024  Date of Test:\t03/14/2024\t Filename:\ta.010 Procedure: b.000\tComment: 1\n"
        "Rec#\tCyc#\tStep\tTest (Sec)\tStep (Sec)\tAmp-hr\tWatt-hr\tAmps\tVolts\tState\tES\tDPt Time\tLoop1\t"
        "ACImp/Ohms\tWF Chg Cap\tEVTemp (C)\tTemp 1\tVAR1",
        "{n}\t0\t{step}\t{t}\t{in_step}\t0\t0\t{size}\t{v}\t{letter}\t1\t"
        "03/14/2024 {clock}\t0\t0\tN/A\t24\t{c}\t0",
    ),
    "neware": (
        "DataPoint,Cycle Index,Step Index,Step Type,Time,Total Time,Current(mA),Voltage(V),Capacity(mAh),"
        "Spec. Cap.(mAh/g),Chg. Cap.(mAh),DChg. Cap.(mAh),Date,Power(W),dQ/dV(mAh/V),Contact resistance(mΩ),"
        "V1(V),T1(℃)",
        "{n},1,{step},{state},00:00:{step:02},{clock},{ma},{v},0,0,{chg}e3,{dis}e3,"
        "2024-03-14 {clock},{p},0,0,"
        "{v},{c}",
    ),
    "biologic": (
        "BT-Lab ASCII FILE\nNb header lines : 9\n\nSafety Limits :\n\tEcell min = 2,45 V\n"
        "Ns                  0                   1\nctrl1_val           2,000               1,000\n\n"
        "mode\tox/red\terror\tNs changes\tNs\tI Range\ttime/s\tcontrol/V/mA\tEcell/V\tI/mA\tdq/mA.h\t"
        "(Q-Qo)/mA.h\t|Energy|/W.h\tstep time/s\tcontrol/V\tcontrol/mA\tTemperature/°C\tP/W\tR/Ohm\t",
        "1\t0\t0\t0\t{step}\t112\t{t:.4E}\t{ma}\t{v:.5E}\t{ma}\t0\t{net}e3\t0\t{in_step}\t0\t{ma}\t{c}\t{p}\t0",
    ),
    "basytec": (
        "~Resultfile from Basytec Battery Test System\n~Start of Test: 14.03.2024 09:00:00\n~\n"
        "~Time[h] DataSet t-Step[h] t-Set[h] Line Command U[V] I[A] Ah[Ah] Ah-Step Wh[Wh] "
        "T1[°C] Cyc-Count State",
        "{h} {n} 0 {h} {step} {command} {v} {i} {net} 0 0 {c} 1 1",
    ),
    "digatron": (
        "Battery Name,demo\nNominal Capacity,3\n\nTime Stamp,Step,Status,Prog Time,Cycle,Voltage,Current,"
        "Temperature,Capacity,\n,,,,,[V],[A],[C],[Ah],",
        "3/14/2024 {clock} AM,{step},{code},{clock}.000,0,{v},{i},{c},{net},",
    ),
    "novonix": (
        '[Summary]\nCell: 7\n[End Summary]\n[Protocol]\n{\n "Steps": [\n  {"Name": "a, b", "Amps": 2},\n'
        + "  [1,\n   2,\n   3],\n" * 20
        + "  0]\n}\n[End Protocol]\n[Data]\nDate and Time,Cycle Number,Step Type,Run Time (h),Step Time (h),"
        "Current (A),Potential (V),Capacity (Ah),Temperature (°C),Circuit Temperature (°C),dVdt (V/h)",
        "2024-03-14 {clock},1,{step},{h},0,{i},{v},{net},{c},39,0",
    ),
    "pec": (
        '<Test id="7">\n<Cell>a,b,c,d,e,f,g</Cell>\n</Test>\n'
        "Test,Step,Total Time (Seconds),Load On Time (Seconds),"
        "Voltage (mV),Current (mA),Open Circuit Voltage 1 (V),"
        "Ambient temperature (°C),Cell surface temperature (°C)",
        "7,{step},{t},{t},{v}e3,{ma},0,24,{c}",
    ),
    "bms": (
        "Zeit;Ladestrom [A];Entladestrom [A];Spannung [V];Temperatur [°C];SoC [%]",
        "14.03.2024 {clock};{into};{out};{v};{c};50",
    ),
    "pybamm": (
        "Time [s],Current [A],Voltage [V],Discharge capacity [A.h],X-averaged cell temperature [K]",
        "{t},{minus},{v},{gone},{k}",
    ),
}
WITHOUT_COUNTER = ("maccor", "pec", "bms")


def export(tmp_path, vendor):
    head, row = EXPORTS[vendor]
    moves = np.diff(OUT_AH, prepend=0)
    rows = []
    for n, (t, a, v, c) in enumerate(zip(TIME_S, CURRENT_A, VOLTAGE_V, CELSIUS, strict=True)):
        way = int(np.sign(a))
        numbers = {
            **{"t": t, "h": t / 3600, "in_step": t % 144, "v": v, "c": c, "k": c + 273.15, "p": -a * v},
            **{"i": -a, "ma": -1000 * a, "minus": a, "size": abs(a), "into": max(-a, 0), "out": max(a, 0)},
            **{"net": -OUT_AH[n], "gone": OUT_AH[n]},
            **{"chg": -moves[: n + 1].clip(max=0).sum(), "dis": moves[: n + 1].clip(min=0).sum()},
        }
        names = {"letter": "RDC", "state": ("Rest", "CC DChg", "CC Chg"), "code": ("PAU", "DCH", "CHA")}
        names["command"] = ("Pause", "Discharge", "Charge")
        cells = {k: round(x, 6) + 0.0 for k, x in numbers.items()} | {k: x[way] for k, x in names.items()}
        rows.append(row.format(n=n + 1, step=n // 4, clock=f"09:{t // 60:02.0f}:{t % 60:02.0f}", **cells))
    text = "\n".join(rows)
    path = tmp_path / f"{vendor}.txt"
    path.write_text(f"{head}\n{text.replace('.', ',') if vendor == 'biologic' else text}\n", encoding="utf-8")
    return path


def write(tmp_path, text):
    (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
    return tmp_path / "a.csv"


@pytest.mark.parametrize("vendor", EXPORTS)
def test_exports_as_logs(tmp_path, vendor):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never negative")
        log = read_log(export(tmp_path, vendor))
    assert log.name == vendor
    assert log.time_s == pytest.approx(TIME_S)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert log.voltage_v == pytest.approx(VOLTAGE_V)
    assert log.temperature_k == pytest.approx(CELSIUS + 273.15)
    assert log.ambient_k == (297.15 if vendor in ("maccor", "pec") else None)
    assert log.charge_ah == (None if vendor in WITHOUT_COUNTER else pytest.approx(OUT_AH))


@pytest.mark.parametrize("vendor", EXPORTS)
def test_exports_as_demands(tmp_path, vendor):
    with warnings.catch_warnings(action="ignore"):
        demand = read_demand(export(tmp_path, vendor), peak_w=2)
    assert demand.time_s == pytest.approx(TIME_S)
    assert demand.power_w == pytest.approx(CURRENT_A, abs=0.05)


def test_a_counter_spans_gaps_and_restarts(tmp_path):
    rows = "0,-1,3.9,0|36,-1,3.9,-0.01|72,-1,3.9,-0.02|108,0,4,-0.025|9000,0,3.8,-0.525|9036,-1,3.7,-0.005"
    log = read_log(write(tmp_path, f"t,I,U,Ah|{rows}"))
    assert log.charge_ah == pytest.approx([0, 0.01, 0.02, 0.025, 0.525, 0.53])


def test_options(tmp_path):
    path = write(tmp_path, "a,b,c,chamber [°C]|500,3700,77,20|0,3600,78,20")
    columns = {"current_column": "a", "voltage_column": 2, "temperature_column": "c"}
    log = read_log(path, **columns, row_step_s=2, current_unit="mA", sign="charge", ambient_k=300)
    assert (log.time_s.tolist(), log.current_a.tolist()) == ([0, 2], [-0.5, 0])
    assert (log.voltage_v.tolist(), log.temperature_k[0], log.ambient_k) == ([3.7, 3.6], 350.15, 300)


def test_flaws_are_reported(tmp_path):
    path = write(tmp_path, "t,I [A],U [V],T [°C]|0,1,3.7,20|1,1,,20|2,1,3.7,-9999|4,1,3.7,24")
    with pytest.warns(
        UserWarning, match="no voltage, first on line 3|interpolated|nothing in the file"
    ) as caught:
        log = read_log(path)
    assert len(caught) == 3
    assert log.temperature_k == pytest.approx([293.15, 295.15, 297.15])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,I [A]|0,1|1,2", {}, "no voltage.*--voltage-column"),
        ("t,P [W],U [V]|0,1,3|1,2,3", {}, "no current"),
        ("t,I [A],U [V]|0,1,|1,2,", {}, "no voltage"),
        ("t,I [A],U [V]|0,1,48|1,2,47", {}, "not one cell's"),
        ("t,I [A],V1,V2|0,1,3,3|1,2,3,3", {}, "could be in 'V1', 'V2'"),
        ("t,I [A],U [V]|0,1,3|1,2,3", {"current_column": "U"}, "not a unit of current"),
        ("t,I [A],U [V]|0,1,3|1,2,3", {"ambient_k": 25}, "kelvin"),
        ("t,I [A],U [V]|0,1,3|1,2,3", {"sign": "up"}, "--sign"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_log(write(tmp_path, text), **options)


def test_a_log_keeps_its_own_arrays():
    time_s = np.array([5.0, 6, 6])
    log = Log(time_s, [1, 2, 3], [4, 4, 4])
    assert (log.time_s.tolist(), time_s[0], log.current_a.flags.writeable) == ([0, 1, 1], 5, False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time_s": [1, 0]}, "must not fall"),
        ({"time_s": [1, 1]}, "never advances"),
        ({"current_a": [1, 2, 3]}, "3 values"),
        ({"voltage_v": None}, "voltage_v"),
        ({"voltage_v": [4, np.nan]}, "finite"),
        ({"temperature_k": [25, 26]}, "kelvin"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(ValueError, match=message):
        Log(**{"time_s": [0, 1], "current_a": [1, 1], "voltage_v": [4, 4], **change})


@pytest.mark.skipif(not SHARED_DATA.is_dir(), reason=f"no public data in {SHARED_DATA}")
@pytest.mark.parametrize(
    ("name", "sheet", "rows", "mean_a", "out_ah", "ambient_k"),
    [
        ("panasonic_18650pf_hppc_25C.mat", None, 102800, 0.46399, 2.773, 298.15),
        ("panasonic_18650pf_us06_0C.mat", None, 36632, 2.28098, 2.320, None),
        ("lg_hg2_us06_0C.csv", None, 3381, 2.51433, 2.350, None),
        ("a123_26650_ocv_25C.mat", "script3", 109801, -0.0835588, -2.583, None),
        ("a123_26650_dyn20_25C.mat", "script1", 37660, 0.208923, 2.193, None),
    ],
)
def test_published_figures(name, sheet, rows, mean_a, out_ah, ambient_k):
    log = read_log(SHARED_DATA / "cells" / name, sheet=sheet)
    assert (log.time_s.size, log.ambient_k) == (rows, ambient_k)
    assert (log.current_a.mean(), log.charge_ah[-1]) == pytest.approx((mean_a, out_ah), rel=3e-4)
