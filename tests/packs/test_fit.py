import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from bess_gym import PackLog, Scenario, fit_pack
from bess_gym.packs.result import FORMAT_VERSION
from tests.packs.simulated import misses, pack, pulses, record

SAMPLE = Path(__file__).parents[1] / "samples" / "v3" / "pack"
POWER_W = np.r_[pulses(600, 7, 9), np.zeros(100), pulses(300, 4, 6)]


@cache
def simulated():
    scenario = pack(step_s=5)
    log = record(scenario, POWER_W)
    return scenario, log, fit_pack([log], "lg-hg2")


def lfp(soc, power_w):
    rng = np.random.default_rng(0)
    cells = {
        "capacity_ah": rng.normal(280, 8, 16).tolist(),
        "resistance_ohm": rng.uniform(4e-4, 6e-4, 16).tolist(),
        "soc": rng.normal(soc, 0.02, 16).tolist(),
    }
    changes = {"limits": {"soc_min": 0.01, "soc_max": 1}, "plant": {"capacity_spread": 0}}
    scenario = Scenario.load("home").replace(wiring="series", step_s=120, cells=cells, **changes)
    return scenario, record(scenario, power_w)


def test_it_recovers_a_simulated_pack():
    scenario, log, fit = simulated()
    assert (np.abs(misses(fit, scenario)[0]).max(axis=1) < [0.002, 0.01, 0.001]).all()
    replayed = fit.replay(log)
    assert replayed.voltage_v.shape == replayed.soc.shape == log.voltage_v.shape
    assert np.std(replayed.voltage_v - log.voltage_v) < 0.0011


@pytest.mark.long
def test_its_errors_cover_the_truth_as_often_as_they_claim():
    scores = []
    for seed in range(1000, 1030):
        cell, step_s = ("lg-hg2", "panasonic-18650pf")[seed % 2], (1, 5, 30)[seed % 3]
        scenario = pack(cell, 12, seed, step_s=step_s)
        log = record(scenario, pulses(4000 // step_s, 6, 8, seed, held=3), seed, noise_v=0.002)
        wrong, stated = misses(fit_pack([log], cell), scenario)
        assert (np.abs(wrong[:2]).max(axis=1) < [0.01, 0.05]).all()
        scores.append(np.abs(wrong / stated))
    within = (np.hstack(scores) < 2).mean(axis=1)
    assert (within > 0.9).all()
    assert (np.median(np.hstack(scores), axis=1) > 0.25).all()


def test_without_a_type_it_fits_one_and_recovers_resistive_cells():
    scenario, log = lfp(0.5, np.r_[pulses(160, -100, 80, held=3), pulses(280, 100, 80, held=3), [-99] * 99])
    fit = fit_pack([log])
    assert (np.abs(misses(fit, scenario)[0]).max(axis=1) < [0.01, 0.05, 0.01]).all()
    assert fit.scenario.limits.voltage_min_v == pytest.approx(np.min(log.voltage_v), abs=0.05)


def test_the_flat_middle_of_lfp_gives_resistance_alone(tmp_path):
    scenario, log = lfp(0.6, pulses(300, 15, 200, held=2))
    with pytest.warns(UserWarning, match="cannot tell|size is unknown"):
        fit, sized = fit_pack([log]), fit_pack([log], capacity_ah=280)
    assert fit.cells[["capacity_ah", "capacity_error_ah", "soc", "soc_error"]].isna().all(axis=None)
    assert fit.cells.resistance_ohm.to_numpy() == pytest.approx(scenario.cells.resistance_ohm, rel=0.05)
    assert fit.scenario is fit.energy is sized.energy is None
    assert set(sized.scenario.cells.capacity_ah) == {280}
    assert len(set(sized.scenario.cells.soc)) == 1
    sized.save(tmp_path)
    fit.save(tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"cells.csv", "fit.json"}


def test_a_current_with_no_step_tells_no_resistance():
    log = record(pack(n=4, step_s=20), np.full(200, 6.0))[5:]
    with pytest.warns(UserWarning, match="cannot tell the resistance of any cell"):
        assert fit_pack([log]).cells.resistance_ohm.isna().all()


def test_a_journey_hidden_in_a_gap_and_missing_readings_do_no_harm():
    scenario, log, _ = simulated()
    kept, volts = np.r_[:200, 400:1001], log.voltage_v.copy()
    volts[np.random.default_rng(0).random(volts.shape) < 0.05] = volts[500:700, 2] = np.nan
    fit = fit_pack([PackLog(log.time_s[kept], log.current_a[kept], volts[kept])], "lg-hg2")
    assert (np.abs(misses(fit, scenario)[0]).max(axis=1) < [0.01, 0.02, 0.005]).all()


def test_an_offset_of_the_current_over_many_cycles_does_no_harm():
    scenario = pack(n=4, step_s=120)
    log = record(scenario, np.tile(np.r_[pulses(100, 2, 2, held=2), pulses(100, -2.05, 2, held=2)], 4))
    fit = fit_pack([replace(log, current_a=log.current_a + 0.01)], "lg-hg2")
    assert np.abs(misses(fit, scenario)[0][0]).max() < 0.003


def test_a_type_is_scaled_to_cells_in_parallel():
    scenario, log, _ = simulated()
    fit = fit_pack([replace(log, current_a=20 * log.current_a)], "lg-hg2")
    assert fit.cells.capacity_ah.to_numpy() / 20 == pytest.approx(scenario.cells.capacity_ah, rel=0.005)
    assert "scaled" in fit.notes[0]


def test_readings_that_are_renewed_in_turn_are_noticed():
    _, log, _ = simulated()
    rows = np.arange(log.time_s.size)[:, None]
    held = np.take_along_axis(log.voltage_v, (rows - (rows + np.arange(8)) % 4).clip(0), 0)
    assert (log.held_rows, replace(log, voltage_v=held).held_rows) == (1, 4)


def test_the_stranded_energy_is_what_a_slow_cycle_of_the_env_leaves():
    fit = simulated()[2]
    scenario = fit.scenario.replace(wiring="series", step_s=600)
    env = gym.make("BESS-v0", scenario=scenario, demand=np.repeat([-1.0, 1.0], [150, 650]))
    env.reset(seed=0)
    served_w = np.array([env.step(np.zeros(2))[4]["delivered_w"] for _ in range(800)])
    assert served_w.clip(min=0).sum() / 6 == pytest.approx(fit.energy.string_wh, rel=0.005)
    assert fit.energy.string_wh < fit.energy.balanced_wh < fit.energy.cells_wh


def test_saved_files_give_the_same_scenario_and_are_not_replaced_unasked(tmp_path):
    fit = simulated()[2]
    fit.save(tmp_path / "a")
    fit.save(tmp_path / "b.toml")
    assert (
        Scenario.load(tmp_path / "a" / "scenario.toml") == Scenario.load(tmp_path / "b.toml") == fit.scenario
    )
    with pytest.raises(ValueError, match="already exists"):
        fit.save(tmp_path / "a")


def test_a_stored_fit_opens_whole(tmp_path):
    scenario, cells = Scenario.load(SAMPLE / "scenario.toml"), pd.read_csv(SAMPLE / "cells.csv", index_col=0)
    assert scenario.cells.capacity_ah == pytest.approx(cells.capacity_ah.tolist())
    assert scenario.cells.soc == pytest.approx(cells.soc.tolist())
    simulated()[2].save(tmp_path)
    stored, written = (json.loads((folder / "fit.json").read_text()) for folder in (SAMPLE, tmp_path))
    assert (stored["format_version"], stored.keys()) == (FORMAT_VERSION, written.keys())
    assert list(cells) == list(simulated()[2].cells)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: [replace(log, current_a=-log.current_a)], "sign is wrong"),
        (lambda log: [replace(log, current_a=0 * log.current_a)], "no current flows"),
        (lambda log: [replace(log, voltage_v=log.voltage_v / 2)], "is it their type"),
        (lambda log: [log, PackLog(log.time_s, log.current_a, log.voltage_v[:, :3])], "has 3 cells"),
        (lambda log: [log[:10]], "at least 30 rows"),
        (lambda log: [log.median], "as read_pack_log returns"),
        (lambda log: [], "as read_pack_log returns"),
    ],
)
def test_logs_that_cannot_be_fitted_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fit_pack(change(simulated()[1]), "lg-hg2")
