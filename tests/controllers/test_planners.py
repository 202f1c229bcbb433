"""Every planner behaves as a Stable-Baselines3 agent does, on any pack."""

import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bess_agents
from bess_agents import NMPC, CellMPC, EnKI, FixedTheta, Planner
from tests.helpers import BUILT_IN, actor, play, random_scenario, short
from tests.physics.test_hardware import pack

each_planner = pytest.mark.parametrize("planner", [EnKI, FixedTheta, CellMPC, NMPC])


def build(planner, scenario=None, **options):
    env = Monitor(gym.make(planner.env_id, scenario=scenario or short(n_cells=4, seconds=9)))
    return env, planner("MpcPolicy", env, seed=0, **options)


@each_planner
@pytest.mark.parametrize("n_envs", [1, 3])
def test_evaluate_policy(planner, n_envs):
    envs = make_vec_env(planner.env_id, n_envs, seed=0, env_kwargs={"scenario": short(n_cells=4, seconds=9)})
    returns, lengths = evaluate_policy(planner("MpcPolicy", envs), envs, 3, return_episode_rewards=True)
    assert lengths == [9] * 3
    assert len(set(returns)) == 3


@each_planner
def test_one_observation_gives_one_action_alone_in_a_batch_and_after_loading(planner, tmp_path):
    env, agent = build(planner)
    observations = np.array([env.reset(seed=seed)[0] for seed in range(3)])
    batch, state = agent.predict(observations, deterministic=True)
    assert state is None
    agent.save(tmp_path / "agent")
    for twin in (agent, planner.load(tmp_path / "agent"), bess_agents.load(tmp_path / "agent", env)):
        assert type(twin) is planner
        for observation, action in zip(observations[::-1], batch[::-1], strict=True):
            assert action in env.action_space
            found = twin.predict(observation, deterministic=True)[0]
            assert found == pytest.approx(action, abs=1e-3 if planner is NMPC else 0)


@each_planner
def test_a_saved_planner_takes_on_another_pack(planner, tmp_path):
    build(planner)[1].save(tmp_path / "agent")
    env = gym.make(planner.env_id, n_cells=6)
    for load in (bess_agents.load, planner.load):
        assert load(tmp_path / "agent.zip", env).predict(env.reset(seed=0)[0])[0] in env.action_space


def test_a_version_2_planner_keeps_its_sensors():
    agent = bess_agents.load(Path(__file__).parents[1] / "samples" / "v2" / "planner.zip")
    env = gym.make(agent.env_id, scenario="field", n_cells=4)
    action, state = agent.predict(env.reset(seed=0)[0])
    assert (type(agent), agent.margin, agent.scenario.sensors.soc_noise) == (NMPC, 0.2, 0.002)
    assert action in env.action_space
    assert state is not None


def test_a_planner_is_not_told_the_plant_or_what_will_happen():
    known = build(FixedTheta, short("field").replace(faults=short("faults").faults))[1].model_settings
    assert "sensors" in known
    assert not known.keys() & {"demand", "plant", "faults", "ageing", "vary"}


def test_a_seed_repeats_an_evaluation_on_the_same_env():
    def evaluate(env, agent):
        return evaluate_policy(agent, env, 1, deterministic=False)[0]

    env, agent = build(EnKI)
    first = evaluate(env, agent)
    assert evaluate(*build(EnKI)) == first != evaluate(env, agent)
    agent.set_random_seed(0)
    assert evaluate(env, agent) == first


def test_set_random_seed_reseeds_the_planner():
    env, agent = build(EnKI, variant="paper", max_iterations=1)
    observation, actions = env.reset(seed=0)[0], []
    for seed in (1, 2, 1):
        agent.set_random_seed(seed)
        actions.append(agent.predict(observation)[0].tolist())
    assert actions[0] == actions[2] != actions[1]


def test_building_and_loading_leave_other_generators_alone(tmp_path):
    env = gym.make("BESS-v0", n_cells=4)
    env.reset(seed=5)

    def states():
        numpy_state = np.random.get_state()[1].tolist()
        return (
            random.getstate(),
            numpy_state,
            torch.get_rng_state().tolist(),
            env.np_random.bit_generator.state,
        )

    before = states()
    EnKI("MpcPolicy", env, seed=0).save(tmp_path / "agent")
    EnKI.load(tmp_path / "agent", env)
    assert states() == before


def test_learn_runs_callbacks_and_logs_as_ppo_does(tmp_path):
    env, agent = build(EnKI, tensorboard_log=str(tmp_path))
    callbacks = [
        EvalCallback(build(EnKI)[0], eval_freq=9, n_eval_episodes=1, verbose=0),
        CheckpointCallback(10, tmp_path / "saved"),
        StopTrainingOnMaxEpisodes(3),
    ]
    assert agent.learn(1000, callbacks).num_timesteps == 27
    agent.logger.close()
    tags = set(EventAccumulator(str(tmp_path / "EnKI_1")).Reload().Tags()["scalars"])
    assert {"rollout/ep_rew_mean", "rollout/ep_len_mean", "time/fps", "eval/mean_reward"} <= tags
    assert {"planner/iterations", "planner/ensemble_spread"} <= tags
    assert EnKI.load(tmp_path / "saved" / "rl_model_20_steps", env).num_timesteps == 20


def check_safety(planner, scenario, seed, most):
    """The protection keeps the limits under any action. What shows the planner is the cost of that.

    It may be at most `most` times that of equal currents, or of the best of a few fixed θ.
    """
    env, agent = build(planner, scenario)
    limits, cost = scenario.limits, 0.0
    for before, action, observation, reward, _, after in play(env, actor(agent), seed):
        assert action in env.action_space
        assert np.isfinite([*observation, reward]).all()
        assert -limits.charge_current_a <= after.current_a.min()
        assert after.current_a.max() <= limits.discharge_current_a
        assert (np.minimum(before.soc, limits.soc_min) <= after.soc).all()
        assert (after.soc <= np.maximum(before.soc, limits.soc_max)).all()
        assert (after.voltage_v[after.current_a > 0] >= (limits.voltage_min_v or 0)).all()
        assert not after.current_a[~before.active].any()
        cost -= reward
    thetas = [(0.2, 0.4)] if planner is FixedTheta else [(0.2, 0.4), (0, 0), (1, 0), (0, 1)]
    simple = thetas if planner.env_id == "BESS-v0" else [np.zeros(scenario.n_cells)]
    least = min(-sum(step[3] for step in play(env.unwrapped, lambda _, a=a: a, seed)) for a in simple)
    assert cost <= most * least + 1e-6, "it costs too much"


@each_planner
@pytest.mark.parametrize("name", BUILT_IN)
def test_safe_on_every_scenario(planner, name):
    check_safety(planner, short(name, 5, 15).replace(cells={"soc": {"low": 0.7, "high": 0.75}}), 0, 1.01)
    check_safety(planner, short(name, 5, 15).replace(cells={"soc": {"low": 0.045, "high": 0.06}}), 1, 1.3)


@each_planner
@pytest.mark.parametrize("step_s", [1, 60])
def test_safe_on_typed_cells_at_their_voltage_limit(planner, step_s):
    cells = {"type": "panasonic-18650pf", "soc": {"low": 0.06, "high": 0.12}}
    scenario = short("field", 4, 9 * step_s).replace(step_s=step_s, cells=cells)
    free, limited = (scenario.replace(limits={"voltage_min_v": volts}) for volts in (0, 3.0))
    states = (step[5] for step in play(gym.make("BESS-PerCell-v0", scenario=free), lambda _: np.zeros(4)))
    assert min(state.voltage_v.min() for state in states) < 3.0
    check_safety(planner, limited, 0, 2)


@each_planner
def test_safe_down_to_one_cell_and_to_none(planner):
    faults = [{"kind": "bypass", "cell": cell, "time_s": 20 * cell + 20} for cell in range(3)]
    demand = {"power_per_cell_w": [4], "duration_s": [62]}
    check_safety(planner, short("field", 3).replace(faults=faults, demand=demand), 0, 1.01)


@pytest.mark.parametrize("planner", [EnKI, CellMPC])
@pytest.mark.parametrize("seed", range(12))
def test_safe_where_limits_bite(planner, seed):
    check_safety(planner, random_scenario(np.random.default_rng(seed)), seed, 1.02)


class RandomTheta(Planner):
    def decide(self, readings):
        return self.rng.uniform(self.action_space.low, self.action_space.high)


class RandomCurrents(RandomTheta):
    env_id = "BESS-PerCell-v0"


@pytest.mark.parametrize("planner", [RandomTheta, RandomCurrents])
@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        (test_safe_on_every_scenario, ["paper"]),
        (test_safe_on_typed_cells_at_their_voltage_limit, [1]),
        (test_safe_down_to_one_cell_and_to_none, []),
        (test_safe_where_limits_bite, [1]),
    ],
)
def test_a_random_controller_is_not_safe(planner, test, arguments):
    with pytest.raises(AssertionError, match="costs too much"):
        test(planner, *arguments)


def make(agent, scenario):
    """The env and the agent, for a planner's class or the name of a shipped model."""
    env_id = getattr(agent, "env_id", "BESS-PerCell-v0" if agent == "ppo-cells" else "BESS-v0")
    env = gym.make(env_id, scenario=scenario)
    return env, bess_agents.load(agent, env) if isinstance(agent, str) else agent("MpcPolicy", env, seed=0)


@pytest.mark.parametrize("agent", [EnKI, CellMPC, NMPC, "ppo-varied", "ppo-cells"])
def test_a_module_acts_as_its_cells_do(agent):
    cell = short(n_cells=4, seconds=9).replace(cells={"converter_resistance_ohm": 0})
    module = cell.replace(
        cells={"in_series": 2, "in_parallel": 3},
        barrier={
            name: 6 * getattr(cell.barrier, name)
            for name in ("soc_band", "temperature_band", "current", "soc_limit")
        },
        demand={"power_per_cell_w": [60, -60, 60]},
    )
    runs = (make(agent, scenario) for scenario in (cell, module))
    one, six = (np.array([[step[3], *step[5].current_a] for step in play(env, actor(a))]) for env, a in runs)
    assert six[:, 0] == pytest.approx(6 * one[:, 0], rel=1e-3)
    assert six[:, 1:] == pytest.approx(3 * one[:, 1:], abs=0.2 if agent is EnKI else 0.05)  # EnKI samples.


@pytest.mark.parametrize("agent", [EnKI, FixedTheta, CellMPC, NMPC, RandomTheta, "ppo-varied", "ppo-cells"])
def test_no_action_is_ignored_on_a_string_without_a_word(agent):
    string = short(n_cells=3).replace(wiring="series")
    with pytest.raises(ValueError, match=r"cannot drive a balancer.*`passive`"):
        make(agent, string.replace(balancer={"kind": "active", "current_a": 1}))
    with pytest.warns(UserWarning, match="action does nothing"):
        env, started = make(agent, string)
    assert started.predict(env.reset(seed=0)[0])[0] in env.action_space


def test_a_users_per_cell_planner_drives_a_balancer():
    scenario = pack(3, wiring="series", balancer={"kind": "active", "current_a": 1})
    env, agent = build(RandomCurrents, scenario)
    _, action, *_, after = next(play(env, actor(agent)))
    assert np.diff(after.current_a) == pytest.approx(np.diff(action), abs=1e-6)


@pytest.mark.parametrize("variant", ["warm", "paper"])
@pytest.mark.parametrize("prior_std", [0, 0.2])
def test_enki_at_zero_demand_and_with_a_collapsed_prior(variant, prior_std):
    env, agent = build(
        EnKI, short().replace(demand={"power_per_cell_w": [0, 0, 5]}), variant=variant, prior_std=prior_std
    )
    for _, action, *_ in play(env, lambda observation: agent.predict(observation)[0]):
        assert action.min() >= 0
        assert action.sum() <= 1 + 1e-6


def test_threads_do_not_change_enkis_result():
    scenario = short(n_cells=2100, seconds=6)
    actions = []
    for threads in (1, 2, 3):
        env, agent = build(EnKI, scenario, threads=threads)
        actions.append([step[1] for step in play(env, lambda o, agent=agent: agent.predict(o)[0])])
    np.testing.assert_array_equal(actions[1], actions[0])
    np.testing.assert_array_equal(actions[2], actions[0])


def test_mistakes_are_named():
    env, agent = build(EnKI)
    for call, cause in [
        (lambda: EnKI("MlpPolicy", env), "MpcPolicy"),
        (lambda: EnKI("MpcPolicy", env, ensemble_size=1), "ensemble_size"),
        (lambda: FixedTheta("MpcPolicy", env, theta=(2, 0)), "theta"),
        (lambda: CellMPC("MpcPolicy", env), "BESS-PerCell-v0"),
        (lambda: EnKI("MpcPolicy", gym.make("Pendulum-v1")), "BESS-v0"),
        (lambda: agent.predict(env.reset()), "tuple"),
        (lambda: agent.predict(np.zeros(3)), "shape"),
        (lambda: agent.predict(env.reset()[0] * np.nan), "finite"),
        (lambda: bess_agents.load("ppo-papr"), "did you mean 'ppo-paper'"),
        (lambda: bess_agents.load(__file__), "not a saved"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
