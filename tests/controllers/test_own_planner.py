"""A user's subclass of `Planner` behaves as the built-in ones do."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
from bess_agents import EnKI, Planner
from tests.helpers import short


class Leveller(Planner):
    env_id = "BESS-PerCell-v0"

    def __init__(self, policy, env, gain, learning_rate=0.5, **kwargs):
        self.gain, self.learning_rate = gain, learning_rate
        super().__init__(policy, env, **kwargs)
        self.band = self.scenario.bands.soc

    def decide(self, readings):
        self.diagnostics["worst"] = readings.max_soc_deviation
        return self.gain * (readings.soc - readings.mean_soc) / self.band


def test_it_reads_in_physical_units_alone_and_in_a_batch():
    env = gym.make(Leveller.env_id, n_cells=2)
    agent = Leveller("MpcPolicy", env, 0.1)
    observations = [env.reset(options={"soc": soc})[0] for soc in ([0.5, 0.54], [0.6, 0.52])]
    assert agent.predict(observations[0])[0] == pytest.approx([-0.2, 0.2], abs=1e-5)
    np.testing.assert_allclose(agent.predict(observations)[0], [[-0.2, 0.2], [0.4, -0.4]], atol=1e-5)
    assert agent.diagnostics == pytest.approx({"worst": 0.03}, abs=1e-6)
    assert Leveller._option_names() == ["gain", "learning_rate", "seed"]


def test_it_learns_saves_and_loads_on_another_pack(tmp_path):
    env = gym.make(Leveller.env_id, scenario=short("field", 3, 9))
    Leveller("MpcPolicy", env, 0.1, learning_rate=0.25).learn(12).save(tmp_path / "agent")
    env = gym.make(Leveller.env_id, n_cells=2)
    observation, _ = env.reset(options={"soc": [0.5, 0.54]})
    for load in (Leveller.load, Planner.load, bess_agents.load):
        agent = load(tmp_path / "agent", env)
        assert (type(agent).__name__, agent.learning_rate) == ("Leveller", 0.25)
        assert agent.predict(observation)[0] == pytest.approx([-0.2, 0.2], abs=1e-5)
        assert agent.learn(2, reset_num_timesteps=False).num_timesteps == 14
    with pytest.raises(ValueError, match="is a Leveller, not a EnKI"):
        EnKI.load(tmp_path / "agent")


@pytest.mark.long
def test_a_class_from_a_script_opens_in_another_process(tmp_path):
    script = """
import sys, gymnasium as gym, numpy as np, bess_agents
SHARE = 0.25
class EnKI(bess_agents.Planner):
    def decide(self, readings):
        return np.array([SHARE, readings.mean_soc])
EnKI("MpcPolicy", gym.make("bess_gym:BESS-v0", n_cells=2)).save(sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "agent"], check=True)
    env = gym.make("BESS-v0", n_cells=3)
    agent = bess_agents.load(tmp_path / "agent", env)
    assert agent.predict(env.reset(options={"soc": 0.5})[0])[0].tolist() == [0.25, 0.5]


@pytest.mark.parametrize("answer", [None, 0.5, [0.1, 0.2, 0.3], [np.nan, 0], "ab", ([0.1, 0.2], {})])
def test_a_wrong_action_is_named(answer):
    class Careless(Planner):
        def decide(self, readings):
            return answer

    env = gym.make("BESS-v0", n_cells=3)
    with pytest.raises(ValueError, match=r"Careless.decide must return finite numbers of shape \(2,\)"):
        Careless("MpcPolicy", env).predict(env.reset()[0])


def test_a_missing_method_is_named():
    with pytest.raises(TypeError, match=r"Idle needs a method decide\(self, readings\)"):
        type("Idle", (Planner,), {})("MpcPolicy", gym.make("BESS-v0", n_cells=3))
