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


def test_daily_energy_is_refused():
    with pytest.raises(ValueError, match="energy totals, not power"):
        read_demand(PROFILES / "tesla_powerwall_daily_kwh.csv", column="From Powerwall", peak_w=1000)
