"""Exports from real loggers, which are kept outside the project."""

import warnings
from pathlib import Path

import pytest

from bess_gym.demand.reader import read_demand

PROFILES = Path(__file__).resolve().parents[3] / "shared" / "data" / "profiles"
pytestmark = pytest.mark.skipif(not PROFILES.is_dir(), reason=f"no public profiles in {PROFILES}")

# Options, then rows, span in s, and the least, greatest and mean watts.
EXPECTED = {
    "pjm_regd_10h_converted.csv": ({"peak_w": 0.9993}, 18000, 35998, -0.9993, 0.9991, -0.00224856),
    "isone_agc_head.xlsx": ({"sheet": "Energy Neutral Continuous"}, 2700, 10796, -9.56471e6, 1e7, 70298.2),
    "pybamm_US06.csv": ({"peak_w": 8.1}, 601, 600, -4.2071, 8.1, 0.840481),
    "pybamm_WLTC.csv": ({}, 18001, 1800, -26435.4, 43249.5, 5894.43),
    "beep_LA4_power.csv": ({"column": "power", "sign": "charge"}, 1370, 1369, -24500, 31680.4, 1966.65),
    "digatron_hg2_1c.csv": ({"peak_w": 3.00106, "sign": "charge"}, 397, 3921.469, 0, 3.00106, 2.47877),
    "arbin_fastcharge.csv": (
        {"peak_w": 6.60064, "sign": "charge"}, 287, 1022.8913, -6.60064, -1.55449e-4, -1.99688
    ),
    "senec_home_battery.csv": ({}, 21, 6034, -1160.27, 1611.81, -325.66),
    "sungrow_home_battery.csv": ({}, 288, 86100, -4823, 2394, -216.554 * 157 / 288),
    "home_grid_meter_15min.csv": ({}, 9531, 8580600, -7004, 14842, -378.054),
}  # fmt: skip
WARNINGS = {
    "beep_LA4_power.csv": ["no unit"],
    "senec_home_battery.csv": ["battery's demand"],
    "sungrow_home_battery.csv": ["battery's demand", "131 missing"],
    "home_grid_meter_15min.csv": ["no unit", "daylight saving"],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_published_figures(name):
    options, rows, span_s, *watts = EXPECTED[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        demand = read_demand(PROFILES / name, **options)
    assert (demand.time_s.size, demand.time_s[-1]) == (rows, pytest.approx(span_s, abs=1e-4))
    assert [demand.power_w.min(), demand.power_w.max(), demand.power_w.mean()] == pytest.approx(
        watts, rel=1e-5
    )
    for text, warning in zip(WARNINGS.get(name, []), caught, strict=True):
        assert text in str(warning.message)


def test_daily_energy_gives_each_day_s_mean():
    with pytest.warns(UserWarning, match="24 h.*hides the peaks"):
        demand = read_demand(PROFILES / "tesla_powerwall_daily_kwh.csv", column="From Powerwall")
    assert demand.power_w.mean() == pytest.approx(12256.7 / 24, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "step_s", "power_w"),
    [
        ("neware_signed_state.csv", {}, 60, [0, 0, -3.7, -3.8, 0, 7.2, 7, 6.8]),
        ("digatron_discharge_only.csv", {"peak_w": 100}, 10, [100] * 6),
        (
            "pec_late_steps.csv",
            {"peak_w": 100},
            1,
            [0] * 520 + ([-50] * 5 + [0] * 5 + [100] * 5 + [0] * 5) * 2,
        ),
        ("bms_rising_soc.csv", {"peak_w": 100}, 60, [-100] * 8),
        ("maccor_cycle_p.txt", {"peak_w": 100}, 60, [0, -50, -50, 100, 100, -50, -50, 100]),
        ("biologic_dotted_units.txt", {"peak_w": 100}, 10, [0, 0, 50, 50, 50, 100, 100, 100]),
        ("vehicle_zero_power.csv", {"peak_w": 100}, 1, [0, 50, 100, 25, -50, -25]),
        ("novonix_json_preamble.csv", {}, 180, [0, -1.9, -1.9, -1.9, 3.6, 3.6]),
        ("maccor_glued_preamble.txt", {"peak_w": 100, "column": "Amps"}, 30, [0, 100, 100, 0, -50, -50]),
        ("struct_of_columns.mat", {}, 1, [0, 8, 8, 15.6, -4.15, 0]),
    ],
)
def test_files_that_are_easily_misread(name, options, step_s, power_w):
    with warnings.catch_warnings(action="ignore"):
        demand = read_demand(PROFILES.parent / "misread" / name, **options)
    assert demand.power_w == pytest.approx(power_w)
    assert demand.time_s.tolist() == [step_s * row for row in range(len(power_w))]


@pytest.mark.parametrize("name", ["digatron_hg2_1c.csv", "arbin_fastcharge.csv"])
def test_cyclers_show_their_sign(name):
    with pytest.warns(UserWarning, match="read as charge"):
        assert read_demand(PROFILES / name, peak_w=1) == read_demand(PROFILES / name, peak_w=1, sign="charge")
