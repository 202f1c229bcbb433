"""The ageing laws against their published values, and the counting of cycles."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import rainflow

from bess_agents import BessVecEnv
from bess_gym import Scenario
from bess_gym.envs.wear import AgeingRangeWarning, Wear
from bess_gym.jit.compiler import BoundKernel
from bess_gym.physics import parameters as rows
from bess_gym.scenarios.nominal import nominal_cells
from bess_gym.task.parameters import OUTPUTS
from bess_gym.task.wear import age_packs
from tests.helpers import play

NAUMANN = Path(__file__).parents[3] / "shared" / "data" / "ageing" / "naumann_lfp_calendar.csv"
DAY_S, MODELS = 86400, ["nmc", "lfp"]


def pack(model, step_s=3600, n_cells=1, ageing=None, **cells):
    cells = {"ocv": "lithiumwerks-m1b" if model == "lfp" else "samsung-25r", "ambient_k": 298.15, **cells}
    ageing = {"model": model, **(ageing or {})}
    return Scenario().replace(n_cells=n_cells, step_s=step_s, cells=cells, ageing=ageing)


def rest(scenario, days):
    env = gym.make("BESS-v0", scenario=scenario, demand=np.zeros(round(days * DAY_S / scenario.step_s)))
    env.reset(seed=0)
    first = env.unwrapped.state
    while not env.step([0, 0])[3]:
        pass
    last = env.unwrapped.state
    return 1 - last.capacity_ah / first.capacity_ah, last.resistance_ohm / first.resistance_ohm - 1


def follow(model, socs, step_s=1.0, kelvin=10.0):
    """The capacity lost along a path of SoC. At 10 K, time alone does nothing."""
    # A tiny scale, so that the cell keeps its size meanwhile.
    scenario = pack(model, step_s, ageing={"scale": 1e-6}, heat_capacity_j_per_k=1e9)
    wear, cells = Wear(scenario, 1), nominal_cells(scenario)[None]
    cells[0, rows.SOC], cells[0, rows.TEMPERATURE] = socs[0], kelvin
    wear.reset(0, cells[0], np.random.default_rng(0))
    outputs = np.zeros((1, len(OUTPUTS) + 3))
    age = BoundKernel(age_packs, wear.arguments(cells, np.ones(1, bool), outputs, np.zeros(1)))
    for soc in socs[1:]:
        cells[0, rows.CURRENT] = (cells[0, rows.SOC] - soc) / cells[0, rows.SOC_PER_AMP]
        cells[0, rows.SOC] = soc
        age()
    return (1 - outputs[0, -1]) * 1e6


def test_a_year_of_rest_gives_the_published_values():
    ocv = Scenario().cells.ocv
    lost, gained = rest(pack("nmc", soc=np.interp(3.7, ocv.volts, ocv.soc)), 365)
    assert (lost[0], gained[0]) == pytest.approx((0.02395, 0.05065), rel=0.005)
    assert rest(pack("lfp", soc=0.5), 365)[0] == pytest.approx(0.0425, rel=0.005)


def test_a_thousand_full_cycles_of_lfp_give_the_published_value():
    assert follow("lfp", [0.9, 0.1] * 1250 + [0.9], step_s=0.8 * 3600) == pytest.approx(0.0569, rel=0.005)


@pytest.mark.skipif(not NAUMANN.exists(), reason="needs the measured table")
def test_the_lfp_calendar_law_follows_the_measured_table():
    errors = []
    for (celsius, soc), rows_ in pd.read_csv(NAUMANN).groupby(["temperature_c", "storage_soc_fraction"]):
        if celsius <= 40:
            for seconds, measured in rows_[["elapsed_time_s", "capacity_loss_pct"]].to_numpy()[1:]:
                errors.append(100 * follow("lfp", [soc, soc], seconds, celsius + 273.15) - measured)
    assert len(errors) > 300
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_cycles_are_those_of_the_rainflow_package(seed):
    socs = 0.5 + 0.4 * np.sin(np.cumsum(np.random.default_rng(seed).normal(0, 0.3, 400)))
    ocv, dose = Scenario().cells.ocv, 0.0
    for depth, middle, count, *_ in rainflow.extract_cycles(socs):
        volts = ocv.mean_volts(middle - depth / 2, middle + depth / 2)
        dose += (7.348e-3 * (volts - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * depth) ** 2 * 2 * count * depth * 2.15
    assert follow("nmc", socs) == pytest.approx(np.sqrt(dose), rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_splitting_a_history_changes_nothing(model):
    socs = np.random.default_rng(0).uniform(0.1, 0.9, 60)
    split = np.interp(np.arange(59 * 7 + 1) / 7, np.arange(60), socs)
    assert follow(model, split, 500) == pytest.approx(follow(model, socs, 3500), rel=1e-6)
    assert rest(pack(model, 600, soc=0.8), 5)[0] == pytest.approx(rest(pack(model, soc=0.8), 5)[0], rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("dither", [0.002, 0.02, "shrinking"])
def test_dithering_never_lowers_the_wear(model, dither):
    steps = np.arange(2401)
    smooth = 0.15 + 0.7 * np.abs(steps / 600 % 2 - 1)
    size = 0.05 * (1 - steps / 2400) if dither == "shrinking" else dither
    dithered = smooth + size * (steps % 2)
    assert follow(model, dithered, 10) >= follow(model, smooth, 10) > 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_dithering_does_not_hide_deep_cycles_that_never_close(model):
    peaks = 0.5 + np.linspace(0.4, 0.399, 121) * (-1) ** np.arange(121)
    smooth = np.interp(np.arange(1201) / 10, np.arange(121), peaks)
    dithered = smooth.repeat(2)
    dithered[1:-1:2] -= 1e-4 * np.sign(np.diff(smooth))
    assert follow(model, dithered, 100) == pytest.approx(follow(model, smooth.repeat(2), 100), rel=0.01)


def test_more_nested_reversals_than_are_kept_never_lower_the_wear():
    nested = 0.5 + np.linspace(0.4, 0.01, 200) * (-1) ** np.arange(200)
    doses = sum(follow("nmc", nested[k : k + 2]) ** 2 for k in range(199))
    assert follow("nmc", nested) == pytest.approx(np.sqrt(doses), rel=1e-7)
    # A last swing across them all closes each cycle, also the forgotten ones.
    inner = sum(follow("nmc", nested[k : k + 2]) ** 2 for k in range(2, 199, 2))
    assert follow("nmc", [*nested, 0.9]) ** 2 >= 2 * (inner + follow("nmc", nested[:2]) ** 2)


@pytest.mark.parametrize("model", MODELS)
def test_the_price_of_wear_is_as_high_on_the_first_day_as_later(model):
    scenario = pack(model, n_cells=2, soc=0.6, ageing={"weight": 500})
    steps = list(play(gym.make("BESS-v0", scenario=scenario, demand=np.zeros(2000)), lambda _: [0, 0]))
    (*_, reward, first, _), (*_, last, state) = steps[0], steps[-1]
    assert first["cost_ageing"] == pytest.approx(last["cost_ageing"])
    assert reward == pytest.approx(-first["cost"]) == -first["cost_ageing"]
    assert last["min_state_of_health"] == pytest.approx(state.capacity_ah.min() / 2.5)
    life_used = ((1 - last["mean_state_of_health"]) / 0.2) ** (2 if model == "lfp" else 4 / 3)
    pack_wh = 2 * 2.5 * scenario.cells.ocv.mean_volts()
    assert 2000 * first["cost_ageing"] == pytest.approx(500 * pack_wh * life_used)


def test_spread_and_scale():
    plain = rest(pack("nmc", soc=0.5), 1)[0]
    lost = rest(pack("nmc", n_cells=3000, soc=0.5, ageing={"spread": 0.2, "scale": 2}), 1)[0] / plain
    assert (lost.mean(), lost.std()) == pytest.approx((2, 0.4), rel=0.04)


def test_batches_age_as_single_packs_do_and_a_reset_renews_them():
    scenario = pack("nmc", 300, 3, {"spread": 0.1, "weight": 100})
    single, batch, sb3 = (
        gym.make("BESS-v0", scenario=scenario),
        gym.make_vec("BESS-v0", 2, scenario=scenario),
        BessVecEnv(2, scenario=scenario),
    )
    batch.reset(seed=4)
    sb3.seed(4)
    sb3.reset()
    for *_, info, _ in play(single, lambda _: [0.5, 0.5], seed=5):
        assert {
            key: values[1] for key, values in batch.step(np.full((2, 2), 0.5))[4].items()
        }.items() >= info.items()
        assert sb3.step(np.full((2, 2), 0.5))[3][1]["cost_ageing"] == info["cost_ageing"] > 0
    batch.step(np.zeros((2, 2)))
    assert batch.unwrapped.state.capacity_ah == pytest.approx(2.5)


def test_a_law_far_from_its_measurements_warns():
    with pytest.warns(AgeingRangeWarning, match="another chemistry"):
        gym.make("BESS-v0", scenario=pack("lfp", ocv="samsung-25r"))
    with pytest.warns(AgeingRangeWarning, match="far outside"):
        list(play(gym.make("BESS-v0", scenario=pack("nmc", 300, ambient_k=255)), lambda _: [0, 0]))


def cycled_twice_a_day(c_rate, hours, ambient_k, days=1):
    """A demand of 60 s steps for two cells, and the scenario that runs it."""
    swing = np.repeat([3.7 * 2 * 2.5 * c_rate, -3.7 * 2 * 2.5 * c_rate], round(15 * hours))
    limits = {"discharge_current_a": 30, "charge_current_a": 30}
    cells = {"ambient_k": ambient_k, "thermal_resistance_k_per_w": 1, "resistance_ohm": 0.01, "soc": 0.9}
    half_day = np.append(swing, np.zeros(720 - len(swing)))
    return {
        "scenario": pack("nmc", 60, 2, **cells).replace(limits=limits),
        "demand": np.tile(half_day, 2 * days),
    }


@pytest.mark.parametrize(("c_rate", "hours", "ambient_k"), [(6, 28 / 60, 298), (0.5, 2, 248)])
def test_the_range_is_judged_by_charge_and_not_by_time(c_rate, hours, ambient_k):
    with pytest.warns(AgeingRangeWarning, match="(9.|100)% of the charge"):
        list(play(gym.make("BESS-v0", **cycled_twice_a_day(c_rate, hours, ambient_k)), lambda _: [0, 0]))


@pytest.mark.parametrize("end", ["close", "reset"])
def test_a_run_that_ends_before_its_demand_warns_too(end):
    env = gym.make("BESS-v0", **cycled_twice_a_day(0.5, 2, 248, days=365))
    env.reset(seed=0)
    for _ in range(100):
        env.step([0, 0])
    with pytest.warns(AgeingRangeWarning, match="far outside"):
        getattr(env, end)()


def test_a_hot_rest_warns_by_its_share_of_the_wear():
    with pytest.warns(AgeingRangeWarning, match="0% of the charge and 100% of the wear"):
        rest(pack("lfp", ambient_k=345, soc=0.5), 1)


def test_a_voltage_that_fits_no_law_is_refused_or_named():
    with pytest.raises(ValueError, match="in_series"):
        gym.make("BESS-v0", scenario=pack("nmc", ocv={"volts": [6.0, 7.4, 8.3]}))
    with pytest.warns(AgeingRangeWarning, match="neither law"):
        gym.make("BESS-v0", scenario=pack("lfp", ocv={"volts": [1.9, 2.3, 2.7]}))
