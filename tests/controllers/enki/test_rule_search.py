"""EnKI on a sharing rule plans with the plant's own step, and beats the paper's rule."""

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
from bess_agents import EnKI, FixedTheta, Planner
from bess_agents.controllers.enki.inversion import minimise
from bess_gym import Rule, Scenario, read_observation
from bess_gym.envs import driver
from tests.helpers import actor, made_up_cell, play, record, short

ENV = "BESS-Rule-v0"


def proportional(theta, r):
    return 20 * theta[0] * (r.soc - r.mean_soc)


PROPORTIONAL = Rule(proportional, 1, start=[0])
TYPED = Scenario().replace(n_cells=4, step_s=30, cells={"type": made_up_cell(), "ambient_k": 288})
NO_PLANT = dict(Scenario().plant)


def mean_cost_w(env, agent):
    return -np.mean([step[3] for step in play(env, actor(agent))])


def test_minimise_finds_a_minimum_inside_the_box_and_one_on_its_face():
    prior = np.random.default_rng(0).random((30, 3))
    found = minimise(lambda x: (x - [0.3, 0.8, 1.5]) ** 2 + [0, 0, 1], prior, 30)
    assert found.cheapest == pytest.approx([0.3, 0.8, 1, 1.25], abs=0.05)


@pytest.mark.parametrize(
    ("scenario", "rule", "tolerance"),
    [
        (short().replace(plant={"capacity_spread": 0.1}), PROPORTIONAL, 1e-4),
        (short().replace(ageing={"model": "nmc", "weight": 500}), "owner", 0.02),
        (TYPED, "owner", 0.02),  # How the polarisation is split among the branches is not observed.
        *(
            pytest.param(
                Scenario.load(name).replace(wiring=wiring, plant=NO_PLANT, ageing={"spread": 0}),
                "owner",
                2e-3,
                marks=pytest.mark.long,
            )
            for name in ("home-cycled", "car-modules")
            for wiring in ("converters", "series")
        ),
    ],
)
def test_a_rollout_is_what_the_env_then_does(scenario, rule, tolerance):
    env = gym.make(ENV, scenario=scenario, rule=rule).unwrapped
    rollouts = EnKI("MpcPolicy", env, ensemble_size=2)._plan_rule_search._rollouts
    thetas = np.random.default_rng(0).random((2, env.rule.size))
    env.reset(seed=0)
    for _ in range(1 if scenario.ageing.weight else 8):
        observation = env.step(thetas[0])[0]
    rollouts.start_from(read_observation(env, observation))
    planned, again = rollouts(thetas), rollouts(thetas)
    happened = driver.run(env.packs, thetas[1], len(planned.rewards))
    assert np.array_equal(planned.rewards, again.rewards)
    assert planned.rewards[:, 1] == pytest.approx(happened.rewards[:, 0], rel=tolerance)
    assert planned.outputs[:, 1, 0] == pytest.approx(happened.outputs[:, 0, 0], rel=tolerance)
    if scenario.ageing.weight:
        wear = env.packs.keys.index("cost_ageing")
        assert planned.outputs[:, 1, wear].sum() == pytest.approx(happened.outputs[:, 0, wear].sum(), rel=0.1)
        assert planned.outputs[:, 1, wear].min() > 0


@pytest.mark.parametrize(("name", "step_s"), [("paper", 30), ("mismatched", 30), ("field", 15)])
def test_bands_costs_a_fraction_of_the_papers_rule(name, step_s):
    scenario = Scenario.load(name).replace(n_cells=32, step_s=step_s)
    env = gym.make(ENV, scenario=scenario)
    assert mean_cost_w(env, EnKI("MpcPolicy", env, seed=0)) < -0.4 * record(EnKI, scenario)["reward"].mean()


@pytest.mark.parametrize("variant", ["warm", "paper"])
def test_it_finds_the_parameter_of_a_users_rule(variant):
    env = gym.make(ENV, scenario=short(), rule=PROPORTIONAL)
    agent = EnKI("MpcPolicy", env, seed=0, variant=variant, max_iterations=3)
    assert mean_cost_w(env, agent) < 0.97 * mean_cost_w(env, FixedTheta("MpcPolicy", env))


class Mine(Planner):
    env_id = ENV

    def decide(self, readings):
        return [readings.capacity_ah.mean() / 10]


@pytest.mark.parametrize("cls", [EnKI, FixedTheta, Mine])
def test_a_saved_planner_keeps_its_rule(cls, tmp_path):
    env = gym.make(ENV, scenario=short(), rule=PROPORTIONAL)
    agent, observation = cls("MpcPolicy", env, seed=0), env.reset(seed=0)[0]
    agent.save(tmp_path / "agent")
    for loaded in (bess_agents.load(tmp_path / "agent"), bess_agents.load(tmp_path / "agent", env)):
        assert (loaded.env_id, loaded.rule.name) == (ENV, "proportional")
        assert (
            loaded.predict(observation, deterministic=True)[0]
            == agent.predict(observation, deterministic=True)[0]
        )
    for other in (gym.make(ENV), gym.make("BESS-v0")):
        with pytest.raises(
            ValueError, match=r"needs the env BESS-Rule-v0, with its own Rule\(proportional, 1\)"
        ):
            bess_agents.load(tmp_path / "agent", other)


def test_theta_must_fit_the_rule():
    with pytest.raises(ValueError, match="θ of rule 'bands' is 8 numbers"):
        FixedTheta("MpcPolicy", gym.make(ENV), theta=(0.2, 0.4))
    with pytest.raises(ValueError, match="theta must have 2 values"):
        FixedTheta("MpcPolicy", gym.make("BESS-v0"), theta=(0.2, 0.4, 0.1))
