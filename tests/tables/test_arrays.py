"""MATLAB and Parquet files."""

import struct
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from bess_gym import read_demand, read_log
from bess_gym.tables.pack import read_cell_table, read_ocv_table

TIME, POWER = np.array([0.0, 10, 20]), np.array([1234.5, -2.25, 0.5])
COLUMNS = {"time_s": TIME, "power_w": POWER}
STAMPS = pd.Timestamp("2024-03-01 23:59:50") + pd.to_timedelta(TIME, unit="s")


@pytest.fixture
def mat(tmp_path):
    def save(variables, **how):
        savemat(tmp_path / "a.mat", variables, **how)
        return tmp_path / "a.mat"

    return save


def check(demand):
    assert (demand.time_s.tolist(), demand.power_w.tolist()) == (TIME.tolist(), POWER.tolist())


@pytest.mark.parametrize(
    ("variables", "how"),
    [
        (COLUMNS, {}),
        (COLUMNS, {"oned_as": "column", "do_compression": True}),
        (COLUMNS, {"format": "4"}),
        ({**COLUMNS, "title": "a test", "gain": 2, "limits": [1, 2]}, {}),
        ({"meas": {**COLUMNS, "limits": [1, 2]}}, {}),
        ({"a": {"b": {"c": COLUMNS}, "note": "x"}}, {}),
        ({"log": {"time_s": TIME.astype(np.uint8), "pack": {"power_w": POWER, "soh": [1, 1, 1]}}}, {}),
        ({"log": {"stamp": np.array(STAMPS.astype(str), dtype=object), "power_w": POWER}}, {}),
        ({"rows": np.rec.fromarrays([TIME, POWER], names=list(COLUMNS))}, {}),
        ({"cells": np.array([list(COLUMNS), *zip(TIME, POWER, strict=True)], dtype=object)}, {}),
        ({"profile": np.c_[TIME, POWER]}, {}),
        ({"profile": np.c_[TIME, POWER].T}, {}),
    ],
)
def test_matlab_forms(mat, variables, how):
    check(read_demand(mat(variables, **how), unit="W"))


def test_choosing_a_struct(mat):
    path = mat({"test": {"first": {**COLUMNS, "power_w": -POWER}, "second": COLUMNS}})
    with pytest.raises(ValueError, match=r"'test.first', 'test.second'.*--sheet"):
        read_demand(path)
    for sheet in ("second", "test.second", 2):
        check(read_demand(path, sheet=sheet))


def test_a_log_is_the_longest_of_an_array_of_structs(mat):
    def cycle(rows):
        data = {"Time": np.arange(rows), "Current_load": np.ones(rows), "Voltage_load": np.ones(rows)}
        return {
            "data": data | {"Current_measured": -np.ones(rows), "Voltage_measured": np.linspace(4, 3, rows)}
        }

    path = mat({"B5": {"cycle": [cycle(4), cycle(9), cycle(4)]}})
    with pytest.warns(UserWarning, match=r"longest, 'B5.cycle\(2\).data'"):
        assert read_log(path).current_a.tolist() == [1] * 9
    assert read_log(path, sheet="cycle(3)").voltage_v.size == 4


def test_pack_tables(mat):
    assert read_cell_table(mat({"Q": [2.5, 2.4], "R0": [0.03, 0.04]}))["capacity_ah"].tolist() == [2.5, 2.4]
    assert read_ocv_table(mat({"model": {"SOC": [0, 1], "OCV": [3, 4.2]}}))[1].tolist() == [3, 4.2]


def test_what_cannot_be_read(mat):
    with pytest.raises(ValueError, match="no vectors"):
        read_demand(mat({"gain": 2}))
    path = mat(COLUMNS, do_compression=True)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-20], "not a MATLAB file"),
        (whole.replace(b"5.0", b"7.3", 1), "-v7"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read_demand(path)


@pytest.fixture
def parquet(tmp_path):
    pytest.importorskip("pyarrow")

    def save(frame):
        frame.to_parquet(tmp_path / "a.dat")
        return tmp_path / "a.dat"

    return save


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).astype({"time_s": "Int32", "power_w": "float32"}),
        pd.DataFrame(COLUMNS).astype(str),
        pd.DataFrame({"P [W]": POWER}, index=STAMPS),
        pd.DataFrame({"P [W]": POWER}, index=STAMPS.to_period("10s")),
        pd.DataFrame({"P [W]": POWER, "when": STAMPS.to_period("s")}),
        pd.DataFrame({"P [W]": POWER}, index=pd.RangeIndex(0, 30, 10, name="time_s")),
        pd.DataFrame({"P [W]": POWER}, index=pd.to_timedelta(TIME, unit="s")),
        pd.DataFrame(COLUMNS, index=[7, 3, 9]),
        pd.DataFrame({"when": STAMPS.tz_localize("Europe/Berlin"), "P [kW]": POWER / 1000, "ok": True}),
        pd.DataFrame({"elapsed": STAMPS - STAMPS[0], "P [W]": POWER, "site": pd.Categorical(["a"] * 3)}),
        pd.DataFrame({"t": TIME, "battery": [{"power_w": w} for w in POWER], "list": [[1]] * 3}),
    ],
)
def test_parquet_forms(parquet, frame):
    check(read_demand(parquet(frame)))


def test_parquet_that_cannot_be_read(parquet, monkeypatch):
    path = parquet(pd.DataFrame(COLUMNS))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="not Parquet"):
        read_demand(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"bess-gym\[parquet\]"):
        read_demand(path)


def test_size_limits(mat, parquet, monkeypatch):
    zeros = {"t": np.zeros(5000), "p": np.zeros(5000)}
    paths = [mat({"s": zeros}, do_compression=True), parquet(pd.DataFrame(zeros))]
    for limit, message in [
        ("demand.assembly.MAX_STEPS", "5,000 rows"),
        ("tables.arrays.MAX_FILE_BYTES", "unpacks"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(f"bess_gym.{limit}", 4999)
            for path in paths:
                with pytest.raises(ValueError, match=message):
                    read_demand(path)


def test_matlab_objects_beside_the_numbers_are_passed_over(mat):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    ids = element(
        14, flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    path = mat(COLUMNS)
    with path.open("ab") as file:
        for name, kind in ((b"title", b"string"), (b"started", b"datetime")):
            file.write(
                element(14, flags(17) + element(1, name) + element(1, b"MCOS") + element(1, kind) + ids)
            )
    check(read_demand(path))


def test_small_numbers_that_would_expand_past_the_limit_are_not_loaded(mat, monkeypatch):
    path = mat({**COLUMNS, "s": {"image": np.zeros((900, 1000), np.uint8)}}, do_compression=True)
    monkeypatch.setattr("bess_gym.tables.arrays.MAX_FILE_BYTES", 1_000_000)
    monkeypatch.setattr("scipy.io.loadmat", None)
    with pytest.raises(ValueError, match="unpacks to 7,2"):
        read_demand(path)


def test_copies_of_a_long_text_are_not_expanded(parquet):
    import pyarrow as pa
    from pyarrow.parquet import write_table

    rows = 20_000
    note = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["lorem " * 10_000])
    path = parquet(pd.DataFrame())
    write_table(
        pa.table({"t": np.arange(rows), "P [W]": np.ones(rows), "note": note}), path, store_schema=False
    )
    tracemalloc.start()
    demand = read_demand(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert demand.power_w.sum() == rows
    assert peak + pa.default_memory_pool().max_memory() < 100e6
