from pathlib import Path

import numpy as np
import pytest

from bess_gym import Cell
from bess_gym.cells.cell import SHIPPED
from bess_gym.cells.parameters import GRID
from tests.cells import measured
from tests.cells.simulated import TRUE, rms

SAMPLE = Path(__file__).parents[1] / "samples" / "v2" / "cell.toml"


def test_a_version_1_cell_file_opens_whole():
    cell = Cell.load(SAMPLE)
    assert (cell.name, cell.capacity_ah, cell.voltage_min_v, cell.charge_current_a) == (
        "sample",
        2.4,
        3.0,
        2.4,
    )
    assert (cell.ocv.soc, cell.ocv.volts) == ((0, 0.5, 1), (3.0, 3.7, 4.2))
    assert cell.branches[0].time_constant_s == 30
    cold = np.exp(np.array([20_000, 30_000]) / 8.314462618 * (1 / 273.15 - 1 / 298.15))
    # 25 K colder, a depth of 0.9 feels like one of 0.945.
    assert cell.resistances_ohm(0.1, 273.15) == pytest.approx([0.0445, 0.0345] * cold)


def test_a_version_2_cell_file_opens_whole_and_only_diffusion_needs_that_version():
    cell = Cell.load(SAMPLE.parents[1] / "v3" / "cell.toml")
    assert list(dict(cell.diffusion).values()) == [(90, 270), (20, 1500), 0.8, 30_000, 0.005, 0.7]
    assert "61 mV" in cell.poor_fit
    assert cell.to_toml().startswith("format_version = 2")
    assert cell.replace(diffusion=None).to_toml().startswith("format_version = 1")


def test_a_cell_survives_a_file_and_json(tmp_path):
    cell = TRUE.replace(name='a "quoted"\nname ☃', ocv={"soc": (0, 0.1, 1), "volts": (3, 3.4, 4.2)})
    for each in (cell, TRUE, Cell.load("a123-26650")):
        each.save(tmp_path / "new" / "cell.toml")
        assert Cell.load(tmp_path / "new" / "cell.toml") == each
        assert hash(Cell.model_validate_json(each.model_dump_json())) == hash(each)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["cell.toml"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 3", "needs a newer bess-gym"),
        ("capacity_ah", "capacity", "did you mean 'capacity_ah'"),
        ("[0.0, 0.2, 1.0]", "[0, 20, 100]", "write 50% as 0.5"),
        ("[0.0, 0.2, 1.0]", "[0, 0.333, 1]", "multiple of 0.005"),
        ("[0.0, 0.2, 1.0]", "[0, 1]", "resistance.ohm has 3 values, but soc has 2"),
        ("[0.05, 0.03, 0.03]", "[0.05, 0, 0.03]", "resistance.ohm.1"),
        ("333.15", "60", "kelvin"),
        ("voltage_min_v = 3.0", "voltage_min_v = 4.3", "must be below"),
        ("voltage_min_v = 3.0\nvoltage_max_v = 4.2", "voltage_min_v = 12", "no room"),
        ("[ocv]", "[[branches]]\nohm = [1, 1, 1]\ntime_constant_s = 1\n" * 3 + "[ocv]", "at most 3"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"bad.toml.*{message}"):
        Cell.load(tmp_path / "bad.toml")


def test_an_unknown_name():
    with pytest.raises(ValueError, match="did you mean 'lg-hg2'"):
        Cell.load("lg_hg2")


@pytest.mark.parametrize("name", ["panasonic-18650pf", "lg-hg2", "a123-26650"])
def test_shipped_cells_are_sane_from_empty_to_full_and_cold_to_warm(name):
    cell = Cell.load(name)
    assert cell.name == name and "doi" in cell.credit
    assert (np.diff(cell.ocv.volts) > 0).all()
    assert cell.voltage_min_v < cell.ocv.volts[10] < cell.ocv.volts[-1] <= cell.voltage_max_v
    ohm = cell.resistances_ohm(GRID[:, None], np.array([273.15, 298.15, 318.15]))
    assert ohm[0].min() > 0.003 and ohm[0].max() < 0.1 and ohm.sum(axis=0).max() < 2
    assert (np.diff(ohm.sum(axis=0), axis=1) < 0).all()
    assert 40 < cell.heat_capacity_j_per_k < 80
    assert SHIPPED[name].stat().st_size < 10_000


@pytest.mark.long
@measured.needed
@pytest.mark.parametrize(
    ("name", "file", "options", "error_mv", "error_k"),
    [
        ("panasonic-18650pf", "panasonic_18650pf_nn_25C.mat", {"ambient_k": 298.15}, 13.1, 0.33),
        ("panasonic-18650pf", "panasonic_18650pf_hwfet_10C.mat", {"ambient_k": 283.15}, 14.6, 0.38),
        ("panasonic-18650pf", "panasonic_18650pf_nn_0C.mat", {"ambient_k": 273.15}, 20.5, 0.21),
        ("lg-hg2", "lg_hg2_la92_25C.csv", {"ambient_k": 298.15}, 14.2, 0.27),
        ("lg-hg2", "lg_hg2_udds_10C.csv", {}, 17.7, 0.11),
        ("lg-hg2", "lg_hg2_la92_0C.csv", {"ambient_k": 273.15}, 23.4, 0.35),
        ("a123-26650", "a123_26650_dyn20_25C.mat", {"sheet": "script1"}, 6.3, None),
    ],
)
def test_the_manuals_errors_on_unseen_cycles(name, file, options, error_mv, error_k):
    log = measured.read(file, **options)
    run = Cell.load(name).replay(log)
    assert 1e3 * rms(run.voltage_v - log.voltage_v) == pytest.approx(error_mv, abs=0.1)
    if error_k:
        assert rms(run.temperature_k - log.temperature_k) == pytest.approx(error_k, abs=0.01)


@pytest.mark.long
@measured.needed
def test_the_shipped_lfp_cell_is_what_its_logs_give():
    shipped, sweep = Cell.load("a123-26650"), measured.read("a123_26650_ocv_25C.mat", sheet="script1")
    fitted, unseen = (measured.a123_to_cut_off(f"a123_26650_dyn{size}_25C.mat") for size in (50, 20))
    for cell in (shipped, Cell.fit(fitted, slow=sweep, heat_capacity_j_per_k=70)):
        errors_mv = [1e3 * rms(cell.replay(log).voltage_v - log.voltage_v) for log in (fitted, unseen)]
        assert errors_mv == pytest.approx([7.5, 19.6], abs=0.2)
