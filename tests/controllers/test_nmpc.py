import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq

from bess_agents import NMPC
from bess_gym import Scenario
from bess_gym.physics.parameters import ACTIVE
from bess_gym.scenarios.sanity import OversizedDemandWarning
from bess_gym.task.encoding import READINGS
from bess_gym.task.observation import Layout

# In amperes: how far two solves of one problem may differ.
TOLERANCE_A = 0.02
LIMIT_A = 5.0


def make(n_cells=4, demand=None, **changes):
    scenario = Scenario().replace(n_cells=n_cells, **changes)
    return gym.make("BESS-PerCell-v0", scenario=scenario, demand=demand)


def run(agent, env, steps, seed=100, options=None):
    """Each step's `info`, with the action and diagnostics. Every solve must succeed."""
    observation, _ = env.reset(seed=seed, options=options)
    records = []
    for _ in range(steps):
        action, _ = agent.predict(observation, deterministic=True)
        assert env.action_space.contains(action)
        assert set(agent.diagnostics) == {"iterations", "failed_solves"}
        assert agent.diagnostics["failed_solves"] == 0
        observation, *_, info = env.step(action)
        records.append({**info, **agent.diagnostics, "action": action})
    return {key: np.array([record[key] for record in records]) for key in records[0]}


@pytest.mark.parametrize("demand_w", [40.0, -40.0])
@pytest.mark.parametrize(("horizon", "tolerance_a"), [(0, 2e-3), (None, 1e-2)])
def test_wide_bands_give_the_split_of_least_loss(demand_w, horizon, tolerance_a):
    env = make(demand=np.full(20, demand_w), bands={"soc": 0.9, "temperature_k": 100.0})
    soc, ohms = np.array([0.32, 0.47, 0.62, 0.78]), np.array([0.02, 0.03, 0.04, 0.05])
    action = run(
        NMPC("MpcPolicy", env, horizon=horizon), env, 1, options={"soc": soc, "resistance_ohm": ohms}
    )

    # Stationarity of Σ r·i² − λ·Σ(u·i − r·i²) makes i proportional to u/r.
    volts, ohms = np.interp(soc, *env.unwrapped.scenario.cells.ocv.table()[:2]), ohms + 0.01
    scale = brentq(lambda s: (s - s * s) * np.sum(volts**2 / ohms) - demand_w, -0.5, 0.5)
    np.testing.assert_allclose(LIMIT_A * action["action"][0], scale * volts / ohms, atol=tolerance_a)


def test_brings_a_pack_inside_both_bands_and_keeps_it_there():
    env = make(6)
    options = {"temperature_k": 298 + np.linspace(-0.8, 0.8, 6)}
    result = run(NMPC("MpcPolicy", env), env, 150, options=options)
    assert result["max_soc_deviation"][0] > 0.01
    assert result["max_temperature_deviation_k"][0] > 0.75
    assert result["max_soc_deviation"][80:].max() < 0.01
    assert result["max_temperature_deviation_k"][80:].max() < 0.75
    assert result["cost"][80:].max() < 0.05
    assert result["unmet_w"].max() == 0


def test_the_plant_applies_the_planned_currents():
    env = make(limits={"charge_current_a": 2.0}, demand=np.full(5, 2.0))
    action = run(NMPC("MpcPolicy", env), env, 1, options={"soc": [0.6, 0.7, 0.7, 0.8]})["action"][0]
    assert action.min() < 0 < action.max()
    asked_a = action * np.where(action > 0, LIMIT_A, 2.0)
    np.testing.assert_allclose(env.unwrapped.state.current_a, asked_a, atol=1e-3)


@pytest.mark.parametrize("curve", ["samsung-25r", "lithiumwerks-m1b"])
@pytest.mark.parametrize(("step_s", "demand_w"), [(60, 30.0), (300, 12.0), (900, -10.0)])
def test_the_plan_holds_over_long_steps_across_bends_of_the_curve(curve, step_s, demand_w):
    env = make(demand=np.full(2, demand_w), step_s=step_s, cells={"ocv": curve})
    agent = NMPC("MpcPolicy", env, horizon=0)
    action = run(agent, env, 1, options={"soc": [0.12, 0.17, 0.22, 0.3]})["action"][0]
    state, (plan,) = env.unwrapped.state, agent._plan_memory.values()
    np.testing.assert_allclose(state.current_a, LIMIT_A * action, atol=3e-3)
    np.testing.assert_allclose(state.temperature_k, 0.75 * plan.outcome[1], atol=0.01)


def test_it_plans_within_a_voltage_limit():
    env = make(demand=np.full(5, 30.0), limits={"voltage_min_v": 3.4}, bands={"soc": 0.9})
    action = run(NMPC("MpcPolicy", env), env, 1, options={"soc": [0.15, 0.7, 0.7, 0.7]})["action"][0]
    np.testing.assert_allclose(env.unwrapped.state.current_a, LIMIT_A * action, atol=5e-3)
    assert env.unwrapped.state.voltage_v[0] == pytest.approx(3.4, abs=1e-3)


def test_a_failed_solve_gives_equal_currents_and_is_counted():
    env = make()
    agent = NMPC("MpcPolicy", env, max_iterations=1)
    action, _ = agent.predict(env.reset(seed=100)[0])
    assert agent.diagnostics == {"iterations": 1, "failed_solves": 1}
    assert not action.any()
    info = env.step(action)[-1]
    assert info["delivered_w"] == pytest.approx(info["demand_w"])


@pytest.mark.parametrize("bypassed", [[0], [1, 3], [0, 1, 2], [0, 1, 2, 3]])
def test_bypassed_cells_are_asked_for_nothing(bypassed):
    env = make(faults=[{"kind": "bypass", "time_s": 2.0, "cell": cell} for cell in bypassed])
    result = run(NMPC("MpcPolicy", env), env, 5)
    assert not result["action"][-1, bypassed].any()


def test_a_bypassed_cell_leaves_the_plan_of_the_others():
    soc, ohms = np.array([0.2, 0.70, 0.71, 0.73]), np.array([0.03, 0.032, 0.036, 0.04])
    whole, rest = make(4, np.full(20, 30.0)), make(3, np.full(20, 30.0))
    observation, _ = whole.reset(options={"soc": soc, "resistance_ohm": ohms})
    observation[Layout(whole.unwrapped.scenario).theta.stop :].reshape(READINGS, -1)[ACTIVE, 0] = 0
    action, _ = NMPC("MpcPolicy", whole).predict(observation)
    expected = run(NMPC("MpcPolicy", rest), rest, 1, options={"soc": soc[1:], "resistance_ohm": ohms[1:]})
    np.testing.assert_allclose(action[1:], expected["action"][0], atol=TOLERANCE_A / LIMIT_A)


@pytest.mark.parametrize(
    ("settings", "soc"),
    [
        ({"n_cells": 1}, None),
        ({"preview_steps": 0}, None),
        ({"step_s": 60.0}, None),
        ({"demand": np.zeros(9)}, None),
        ({}, [0.0, 0.03, 0.5, 1.0]),
        ({}, [0.02] * 4),
        ({"demand": np.full(9, -40.0)}, [0.99] * 4),
        ({"barrier": {"soc_band": 0.0, "temperature_band": 0.0}}, None),
        ({"sensors": Scenario.load("field").sensors}, None),
    ],
)
def test_awkward_packs_are_solved(settings, soc):
    env = make(**settings)
    run(NMPC("MpcPolicy", env), env, 4, options=soc and {"soc": soc})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_demand_beyond_the_pack_takes_every_cell_to_its_limit(sign):
    with pytest.warns(OversizedDemandWarning):
        env = make(demand=np.full(9, sign * 1e5))
    run(NMPC("MpcPolicy", env), env, 4)
    np.testing.assert_allclose(env.unwrapped.state.current_a, sign * LIMIT_A)


def test_the_remembered_plan_only_saves_iterations():
    env = make()
    warm = run(NMPC("MpcPolicy", env), env, 20)
    cold = run(NMPC("MpcPolicy", env, warm_start=False), env, 20)
    np.testing.assert_allclose(warm["action"], cold["action"], atol=TOLERANCE_A / LIMIT_A)
    assert warm["iterations"].sum() < 0.7 * cold["iterations"].sum()


def test_an_episode_repeats_after_a_reset_and_so_does_an_answer():
    env = make()
    agent = NMPC("MpcPolicy", env, seed=0)
    np.testing.assert_array_equal(run(agent, env, 6)["action"], run(agent, env, 6)["action"])
    observation = env.step(agent.predict(env.reset(seed=101)[0])[0])[0]
    first, *others = (agent.predict(observation, deterministic=True)[0] for _ in range(4))
    assert all(np.array_equal(first, other) for other in others)


def test_each_pack_of_a_batch_finds_its_own_plan():
    envs = [make() for _ in range(3)]
    agent = NMPC("MpcPolicy", envs[0])
    observations = [env.reset(seed=100 + k)[0] for k, env in enumerate(envs)]
    for _ in range(4):
        actions, _ = agent.predict(np.array(observations))
        observations = [env.step(action)[0] for env, action in zip(envs, actions, strict=True)]
    for k, env in enumerate(envs):
        np.testing.assert_array_equal(actions[k], run(NMPC("MpcPolicy", env), env, 4, 100 + k)["action"][-1])


@pytest.mark.parametrize("with_env", [True, False])
def test_save_and_load(tmp_path, with_env):
    env = make()
    agent = NMPC("MpcPolicy", env, horizon=3, margin=0.2, seed=0).learn(3)
    agent.save(tmp_path / "agent")
    loaded = NMPC.load(tmp_path / "agent", env=env if with_env else None)
    assert (loaded.horizon, loaded.margin) == (3, 0.2)
    assert not loaded._plan_memory
    np.testing.assert_array_equal(run(loaded, env, 3)["action"], run(agent, env, 3)["action"])


def test_solving_prints_nothing(capfd):
    env = make()
    run(NMPC("MpcPolicy", env), env, 2)
    assert capfd.readouterr() == ("", "")


def test_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match=r"10,000 cells .* CellMPC"):
        NMPC("MpcPolicy", make(10_000))
    with pytest.raises(ValueError, match="margin"):
        NMPC("MpcPolicy", make(), margin=1.0)
    with pytest.raises(ValueError, match="BESS-PerCell-v0"):
        NMPC("MpcPolicy", gym.make("BESS-v0", n_cells=4))


def test_without_casadi_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r'^[^\n]*pip install "\.\[nmpc\]"[^\n]*$'):
        NMPC("MpcPolicy", make())


@pytest.mark.slow
def test_imports_without_casadi():
    code = "import sys; sys.modules['casadi'] = None; from bess_agents import NMPC"
    subprocess.run([sys.executable, "-c", code], check=True)
