"""The surface SoC, in the replay and in the environment. All of these share one compiled step."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Cell, Log, Scenario
from bess_gym.physics import parameters as rows
from bess_gym.scenarios.nominal import EquivalentCells, nominal_cells
from tests.helpers import play

CELL = Cell.load(Path(__file__).parents[1] / "samples" / "v3" / "cell.toml").replace(notes=())


def run(step_s, power_w, duration_s, cells=(), **settings):
    scenario = Scenario().replace(
        n_cells=3,
        step_s=step_s,
        cells={"type": CELL, "soc": [0.9, 0.85, 0.8], **dict(cells)},
        limits={"soc_min": 0.0, "soc_max": 1.0},
        demand={"power_per_cell_w": power_w, "duration_s": duration_s},
        **settings,
    )
    return list(play(gym.make("BESS-PerCell-v0", scenario=scenario), lambda _: np.zeros(3)))


@pytest.mark.parametrize("kelvin", [298.15, 278.15])
@pytest.mark.parametrize("step_s", [1, 50])
def test_a_replay_follows_the_closed_form_past_empty(kelvin, step_s):
    time_s = np.arange(0.0, 3700, step_s)
    log = Log(time_s, np.full(time_s.size, 2.0), np.full(time_s.size, 3.3))
    found = CELL.replace(heat_capacity_j_per_k=1e12).replay(log, soc=1.0, ambient_k=kelvin).voltage_v
    slower, soc = np.exp(30_000 / 8.314462618 * (1 / kelvin - 1 / 298.15)), 1 - time_s / 3600
    lead = -sum(g * slower * np.expm1(-time_s / (tau * slower)) for g, tau in [(90, 20), (270, 1500)]) / 3600
    surfaces = soc - lead * (1 + 0.8 * np.linspace(-0.999, 0.999, 1000)[:, None])
    source_v = np.interp(surfaces, [-0.005, *CELL.ocv.soc], [2.0, *CELL.ocv.volts]).mean(axis=0)
    assert found == pytest.approx(source_v - 2 * np.interp(soc, [0, 1], [0.04, 0.03]), abs=1e-4)


@pytest.mark.parametrize("wiring", ["converters", "series"])
@pytest.mark.parametrize("step_s", [5, 60, 900, 3600])
def test_energy_balances_and_the_limits_hold_from_empty_to_full(step_s, wiring):
    steps = run(step_s, [8, -8, 0, 12], [3600, 7200, 3600, 3600], wiring=wiring)
    grid = np.linspace(0, 1, 100_001)
    held_v = np.append(0, np.cumsum(np.interp(grid[1:] - 5e-6, CELL.ocv.soc, CELL.ocv.volts))) / 1e5
    for before, _, _, _, info, after in steps:
        given_wh = 2 * np.sum(np.interp(before.soc, grid, held_v) - np.interp(after.soc, grid, held_v))
        spent_wh = (info["delivered_w"] + info["loss_w"] + info["stored_w"]) * step_s / 3600
        assert spent_wh == pytest.approx(given_wh, rel=3e-3, abs=1e-9)
        assert info["loss_w"] >= 0
    volts = np.array([step[5].voltage_v for step in steps])
    assert 2.1 <= volts.min() < 2.11 and volts.max() <= 3.6


def test_long_steps_end_where_steps_of_a_second_end():
    def end(step_s, **cells):
        return run(step_s, [7, -7, 7], [1800, 600, 1200], cells)[-1][5]

    fine = end(1)
    assert np.abs(end(60, type=CELL.replace(diffusion=None)).voltage_v - fine.voltage_v).max() > 0.2
    # The run ends in the fall to the cut-off, where 0.1% of SoC is 10 mV, and heat comes late in a step.
    for step_s, error_v, error_k in [(10, 0.005, 0.05), (60, 0.02, 0.2), (600, 0.1, 2.5)]:
        coarse = end(step_s)
        assert coarse.soc == pytest.approx(fine.soc, abs=0.002)
        assert coarse.voltage_v == pytest.approx(fine.voltage_v, abs=error_v)
        assert coarse.temperature_k == pytest.approx(fine.temperature_k, abs=error_k)


def test_a_module_acts_as_its_cells_and_a_reset_forgets():
    no_converter = {"converter_resistance_ohm": 0.0}
    single = run(60, [8], [3000], no_converter)[-1][5]
    module = run(60, [48], [3000], {"in_series": 3, "in_parallel": 2, **no_converter})[-1][5]
    assert single.polarisation_v.max() > 0.3
    assert module.soc == pytest.approx(single.soc, abs=1e-4)
    assert module.polarisation_v == pytest.approx(3 * single.polarisation_v, abs=1e-3)

    env = gym.make("BESS-v0", scenario=Scenario().replace(step_s=60, cells={"type": CELL, "soc": 0.2}))
    first, again = ([step[4]["loss_w"] for step in play(env, lambda _: [0, 0], 0)] for _ in range(2))
    assert first == again


def test_planners_see_more_resistance_near_empty_only():
    scenario = Scenario().replace(n_cells=2, cells={"type": CELL})
    cells = nominal_cells(scenario)
    cells[rows.SOC], cells[rows.TEMPERATURE], cells[rows.RESISTANCE] = [0.5, 0.04], 298.15, 0.035
    EquivalentCells(scenario).apply(cells)
    lead = (90 + 270 * -np.expm1(-0.2)) / 3600
    assert cells[rows.RESISTANCE, 0] == pytest.approx(0.035 + lead * 0.14 / 0.93 / 2)
    assert cells[rows.RESISTANCE, 1] > 0.1
