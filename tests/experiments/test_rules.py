"""Agents of an experiment on a sharing rule: a shipped one, a file's or a program's."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import FixedTheta, compare
from bess_agents.experiments.running import tuning
from bess_agents.rl.batched import VALIDATION_SEEDS
from bess_gym import Rule
from tests.experiments.test_owner import CYCLED, PRICES
from tests.helpers import play

MINE = """
from bess_gym import Rule

def level(theta, r):
    return {} * theta[0] * (r.soc - r.mean_soc)

RULE = Rule(level, 1)
"""
HELD = {"use": "fixed", "options": {"theta": [0.5]}}


def expected(rule):
    env = gym.make("BESS-Rule-v0", scenario="pack.toml", rule=rule)
    return pytest.approx(sum(step[3] for step in play(env, lambda _: [0.5])))


def test_a_rule_from_a_file_an_object_or_a_saved_agent(here):
    here.write("mine.py", MINE.format(20))
    rule = Rule(lambda theta, r: 20 * theta[0] * (r.soc - r.mean_soc), 1)
    FixedTheta("MpcPolicy", gym.make("BESS-Rule-v0", rule=rule), theta=[0.5]).save("saved")
    agents = {"file": HELD | {"rule": "mine:RULE"}, "object": HELD | {"rule": rule}, "saved": "saved.zip"}
    result = compare(agents, "pack.toml", seeds=0, jobs=1, out="out")
    assert result.episodes["return"].tolist() == [expected(rule)] * 3
    assert result.trace("file")["theta_1"].tolist() == [0.5] * 24
    here.write("mine.py", MINE.format(10))
    with pytest.raises(ValueError, match="different experiment"):
        compare(agents, "pack.toml", seeds=0, jobs=1, out="out")


@pytest.mark.long
def test_the_shipped_names_are_agents_on_rules(here):
    agents = {"enki-bands": "enki-bands", "same": {"use": "enki", "rule": "bands"}, "equal": "equal"}
    named, same, equal = compare(agents, "pack.toml", seeds=0, jobs=1).episodes.mean_cost_w
    assert named == same < equal


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*served only")
def test_tuning_over_lives_minimises_the_total_cost_on_validation_seeds(here, monkeypatch):
    seeds, evaluate = set(), tuning.evaluate
    monkeypatch.setattr(tuning, "evaluate", lambda *a, **k: seeds.add(a[2]) or evaluate(*a, **k))
    uneven = CYCLED.replace(cells={"capacity_spread": 0.2, "resistance_ohm": 0.03}, prices=PRICES)
    balancer = {"balancer": {"kind": "active", "current_a": 0.1}}
    agents = {"tuned-owner": balancer, "start": balancer | {"use": "fixed", "rule": "owner"}}
    result = compare(agents, uneven, years=0.002, seeds=1000, jobs=1)
    tuned, start = result.episodes.total_cost
    assert tuned < start
    assert seeds <= set(VALIDATION_SEEDS)
    assert np.shape(result.model("tuned-owner").theta) == (8,)


@pytest.mark.long
def test_a_cluster_takes_a_rule_without_its_file(here):
    from distributed import LocalCluster

    (here.folder / "own").mkdir()
    here.write("own/mine.py", MINE.format(20))
    agents = {"file": HELD | {"rule": "own/mine.py:RULE"}}
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster:
        result = compare(agents, "pack.toml", seeds=0, scheduler=cluster.scheduler_address)
    rule = Rule(lambda theta, r: 20 * theta[0] * (r.soc - r.mean_soc), 1)
    assert result.episodes["return"].item() == expected(rule)
