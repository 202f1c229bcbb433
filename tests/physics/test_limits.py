"""The voltage and temperature limits hold for the current that is applied, at any step."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Scenario
from tests.helpers import ENV_IDS, play

TYPES = ["panasonic-18650pf", "lg-hg2", "a123-26650"]


def extremes(scenario, env_id, act, seed):
    env = gym.make(env_id, scenario=scenario)
    states = [step[5] for step in play(env, lambda _: act(env.action_space.shape), seed)]
    names = ("voltage_v", "temperature_k", "current_a")
    return (np.array([getattr(state, name) for state in states]) for name in names)


@pytest.mark.parametrize(
    ("cell", "ambient_k", "step_s", "highest_v"),
    [("panasonic-18650pf", 263.15, 300, 4.2), ("a123-26650", 273.15, 900, 3.6)],
)
def test_a_cold_charge_in_long_steps_stops_at_the_top_voltage(cell, ambient_k, step_s, highest_v):
    reached_v = 0
    for soc in (0.1, 0.3, 0.5, 0.7):
        for power_w in (2, 4, 6, 10, 15):
            scenario = Scenario().replace(
                n_cells=4,
                step_s=step_s,
                cells={"type": cell, "ambient_k": ambient_k, "capacity_spread": 0.1, "soc": soc},
                demand={"power_per_cell_w": [-power_w], "duration_s": [7200]},
            )
            reached_v = max(reached_v, next(extremes(scenario, ENV_IDS[1], np.zeros, 1)).max())
    assert highest_v - 1e-3 < reached_v <= highest_v


@pytest.mark.parametrize("step_s", [5, 60])
def test_a_cell_at_its_temperature_limit_stays_there_when_its_cooling_fails(step_s):
    scenario = Scenario().replace(
        n_cells=2,
        step_s=step_s,
        cells={"type": "panasonic-18650pf", "ambient_k": 328, "soc": 0.95},
        demand={"power_per_cell_w": [25], "duration_s": [3000]},
        faults=[{"kind": "cooling", "cell": 0, "time_s": 600}],
    )
    _, kelvin, _ = extremes(scenario, ENV_IDS[1], np.zeros, 0)
    assert 332.9 < kelvin[:, 0].max() <= 333.15


def drawn_pack(rng):
    step_s, ambient_k = float(rng.choice([1, 30, 300, 900, 3600])), rng.uniform(255, 325)
    times = {"low": 0, "high": 40 * step_s}
    faults = [{"kind": "cooling"}, {"kind": "resistance", "factor": 3}, {"kind": "bypass"}]
    return Scenario().replace(
        n_cells=4,
        step_s=step_s,
        wiring=str(rng.choice(["converters", "series"])),
        cells={
            "type": str(rng.choice(TYPES)),
            "ambient_k": ambient_k,
            "capacity_spread": 0.1,
            "resistance_spread": 0.2,
            "soc": {"low": 0.15, "high": 0.85},
        },
        limits={"temperature_max_k": ambient_k + rng.choice([3, 8, 60])},
        demand={"power_per_cell_w": rng.uniform(-20, 20, 8), "duration_s": [6 * step_s] * 8},
        faults=[fault | {"time_s": times} for fault in faults if rng.random() < 0.3],
    )


@pytest.mark.parametrize("seeds", [range(150), pytest.param(range(150, 3000), marks=pytest.mark.long)])
def test_no_cell_type_ambient_step_wiring_fault_or_action_passes_a_limit(seeds):
    at_a_limit = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        scenario = drawn_pack(rng)
        volts, kelvin, current_a = extremes(
            scenario, ENV_IDS[seed % 2], lambda shape, rng=rng: rng.uniform(-1, 1, shape), seed
        )
        limits = scenario.limits
        rooms = (
            volts - limits.voltage_min_v,
            limits.voltage_max_v - volts,
            limits.temperature_max_k - kelvin,
        )
        assert np.min(rooms) >= 0, seed
        assert -limits.charge_current_a <= current_a.min() <= current_a.max() <= limits.discharge_current_a
        at_a_limit += np.min(rooms) < 1e-3
    assert at_a_limit > len(seeds) / 3
