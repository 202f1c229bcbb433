"""Seeded properties of one step, over packs whose limits bite."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.benchmark import reference
from bess_gym import Scenario
from tests.helpers import ENV_IDS, play, random_scenario

pytestmark = pytest.mark.parametrize("env_id", ENV_IDS)


def mean_volts(scenario, start, end):
    """The first second keeps the starting voltage, as a step of 1 s does."""
    ocv, way = scenario.cells.ocv, (np.arange(4000)[:, None] + 0.5) / 4000 * max(1 - 1 / scenario.step_s, 0)
    return np.interp(start + way * (end - start), ocv.soc, ocv.volts).mean(axis=0)


def wild(env, rng):
    return lambda _: rng.uniform(-1.2, 1.2, env.action_space.shape)


@pytest.mark.parametrize("seed", range(12))
def test_matches_the_numpy_reference(env_id, seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    env = gym.make(env_id, scenario=scenario)
    for before, action, _, reward, info, after in play(env, wild(env, rng), seed):
        state = (before.soc, before.temperature_k, before.resistance_ohm)
        expected = reference.step(scenario, *state, action, info["demand_w"], env_id != "BESS-v0")
        found = vars(after) | info | {"reward": reward}
        for key, value in expected.items():
            np.testing.assert_allclose(found[key], value, rtol=1e-7, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("rc_ohm", [0, 0.02])
@pytest.mark.parametrize("seed", range(12))
def test_energy_balances_and_limits_hold(env_id, seed, rc_ohm):
    rng = np.random.default_rng(100 + seed)
    scenario = random_scenario(rng).replace(plant={"rc_resistance_ohm": rc_ohm, "rc_time_constant_s": 8})
    env, limits = gym.make(env_id, scenario=scenario), scenario.limits
    for before, _, observation, reward, info, after in play(env, wild(env, rng), seed):
        chemical_w = mean_volts(scenario, before.soc, after.soc) @ after.current_a
        assert chemical_w == pytest.approx(info["delivered_w"] + info["loss_w"] + info["stored_w"], abs=1e-5)
        squares = (after.polarisation_v**2 - before.polarisation_v**2).sum()
        stored_w = 8 / rc_ohm / 2 * squares / scenario.step_s if rc_ohm else 0
        assert info["stored_w"] == pytest.approx(stored_w, abs=1e-9)
        assert abs(info["demand_w"] - info["delivered_w"]) == pytest.approx(info["unmet_w"], abs=1e-7)

        assert -limits.charge_current_a <= after.current_a.min()
        assert after.current_a.max() <= limits.discharge_current_a
        assert (after.soc >= np.minimum(before.soc, limits.soc_min)).all()
        assert (after.soc <= np.maximum(before.soc, limits.soc_max)).all()
        assert observation in env.observation_space
        assert info["loss_w"] >= 0
        assert reward == pytest.approx(
            -info["loss_w"] - sum(v for k, v in info.items() if k.startswith("cost_"))
        )


@pytest.mark.parametrize("seed", range(4))
def test_reordering_the_cells_changes_nothing(env_id, seed):
    rng = np.random.default_rng(seed)
    start = {
        "soc": rng.uniform(0.05, 0.12, 9),
        "temperature_k": rng.uniform(297, 300, 9),
        "resistance_ohm": rng.uniform(0.02, 0.05, 9),
    }
    env, order = gym.make(env_id, n_cells=9, demand=rng.uniform(-160, 160, 40)), rng.permutation(9)
    action = rng.uniform(0, 0.6, env.action_space.shape)
    moved_action = action if env_id == "BESS-v0" else action[order]
    plain = list(play(env, lambda _: action, options=start))
    moved = list(play(env, lambda _: moved_action, options={key: each[order] for key, each in start.items()}))
    assert [step[3] for step in moved] == pytest.approx([step[3] for step in plain], rel=1e-9)
    assert moved[-1][5].soc == pytest.approx(plain[-1][5].soc[order], rel=1e-9)


@pytest.mark.parametrize("demand_w", [-20, 0, 20])
def test_huge_exponents_and_an_empty_cell_stay_finite(env_id, demand_w):
    scenario = Scenario().replace(n_cells=4, policy={"soc_exponent": 1e5, "temperature_exponent": 1e5})
    env = gym.make(env_id, scenario=scenario, demand=[demand_w] * 3)
    options = {"soc": [0, 0.3, 0.6, 1], "temperature_k": [280, 298, 310, 330]}
    for _, _, observation, reward, info, _ in play(
        env, lambda _: np.full(env.action_space.shape, 0.5), 0, options
    ):
        assert np.isfinite([*observation, reward]).all()
        assert info["delivered_w"] == pytest.approx(demand_w, abs=1e-8)
