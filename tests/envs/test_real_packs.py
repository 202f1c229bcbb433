"""Sensor errors, a plant that differs from the model, and faults."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.benchmark import reference
from bess_gym import Scenario
from tests.helpers import play, short

THETA = np.array([0.2, 0.4])


def episode(scenario, seed=0, options=None, **arguments):
    return list(play(gym.make("BESS-v0", scenario=scenario, **arguments), lambda _: THETA, seed, options))


def test_sensor_errors_have_their_size_and_leave_the_reward_true():
    clean = short(n_cells=300, seconds=90)
    sensors = {"soc_noise": 0.002, "soc_bias": 0.004, "temperature_noise_k": 0.1, "forecast_error": 0.05}
    true, noisy = episode(clean), episode(clean.replace(sensors=sensors))
    assert [step[3] for step in noisy] == [step[3] for step in true]
    seen, exact = (np.array([step[2] for step in steps]) for steps in (noisy, true))
    soc_error, temperature_error = (seen - exact)[:, 27:627].reshape(90, 2, 300).swapaxes(0, 1)
    assert soc_error.std(axis=0).mean() == pytest.approx(0.002, rel=0.05)
    assert soc_error.mean(axis=0).std() == pytest.approx(0.004, rel=0.15)
    assert 10 * temperature_error.std() == pytest.approx(0.1, rel=0.05)
    assert (seen[:, 15:25] / exact[:, 15:25]).std() == pytest.approx(0.05, rel=0.1)
    assert (seen[:, 14] == exact[:, 14]).all()


def test_capacity_spread():
    before, *_, after = episode(short(n_cells=2000, seconds=3).replace(plant={"capacity_spread": 0.02}))[0]
    capacity_ah = after.current_a / (before.soc - after.soc) / 3600
    assert (capacity_ah.mean(), capacity_ah.std()) == pytest.approx((2.5, 0.05), rel=0.06)


def test_a_resting_pack_settles_on_the_ambient_gradient():
    scenario = Scenario().replace(
        n_cells=3, step_s=500, plant={"ambient_gradient_k": 4, "cooling_spread": 0.1}
    )
    state = episode(scenario, options={"temperature_k": 310}, demand=np.zeros(100))[-1][5]
    assert state.temperature_k == pytest.approx([296, 298, 300])


def test_resistance_follows_arrhenius():
    scenario = short(n_cells=2).replace(plant={"activation_energy_j_per_mol": 20_000})
    state = episode(scenario, options={"temperature_k": [298, 308], "resistance_ohm": 0.03})[0][0]
    assert state.resistance_ohm == pytest.approx(
        [0.03, 0.03 * np.exp(20_000 / 8.31446 * (1 / 308 - 1 / 298))]
    )


def test_the_rc_branch_charges_and_relaxes_exponentially():
    scenario = Scenario().replace(n_cells=1, plant={"rc_resistance_ohm": 0.02, "rc_time_constant_s": 10})
    steps = episode(scenario, demand=[25.0] * 10 + [0.0] * 10)
    charged_v = 0.02 * 5 * (1 - np.exp(-1))
    assert steps[9][5].polarisation_v == pytest.approx(charged_v)
    assert steps[19][5].polarisation_v == pytest.approx(charged_v * np.exp(-1))


def test_a_bypassed_cell_leaves_the_pack():
    scenario = short(n_cells=5).replace(faults=[{"kind": "bypass", "cell": 2, "time_s": 4}])
    steps = episode(scenario)
    assert [step[2][27 + 3 * 5 + 2] for step in steps[:6]] == [1, 1, 1, 0, 0, 0]
    before, _, _, reward, info, after = steps[4]
    kept = before.active
    state = (before.soc[kept], before.temperature_k[kept], before.resistance_ohm[kept])
    assert reward == pytest.approx(reference.step(scenario, *state, THETA, info["demand_w"])["reward"])
    assert (after.current_a[2], after.soc[2]) == (0, before.soc[2])


def test_with_no_cell_left_the_whole_demand_is_unmet():
    scenario = short(n_cells=2).replace(faults=[{"kind": "bypass", "count": 2, "time_s": 0}])
    _, _, observation, reward, info, _ = episode(scenario)[0]
    assert (reward, info["unmet_w"]) == (-200, 20)
    assert np.isfinite(observation).all()


def test_resistance_and_cooling_faults():
    faults = [
        {"kind": "resistance", "cell": 0, "time_s": 2, "factor": 3},
        {"kind": "cooling", "cell": 1, "time_s": 2},
    ]
    scenario = Scenario().replace(n_cells=2, faults=faults)
    steps = episode(scenario, options={"temperature_k": 310, "resistance_ohm": 0.03}, demand=np.zeros(5))
    assert [step[0].resistance_ohm[0] for step in steps] == pytest.approx([0.03, 0.03, 0.09, 0.09, 0.09])
    assert [step[5].temperature_k[1] < step[0].temperature_k[1] for step in steps] == [1, 1, 0, 0, 0]


def test_random_faults_follow_the_seed():
    first, again, other = (episode(short("faults", 30), seed)[-1][5].active for seed in (1, 1, 2))
    assert first.sum() == 27
    assert (first == again).all()
    assert (first != other).any()
