"""`BESS-Rule-v0` is `BESS-PerCell-v0` with a rule in front, and a faulty rule is named."""

import pickle
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

from bess_gym import Rule, Scenario, read_observation
from bess_gym.envs import driver
from bess_gym.task.rule import SlowRuleWarning
from bess_gym.task.rules import find_rule
from tests.helpers import play, random_scenario, short

ENV = "BESS-Rule-v0"


def every_reading(theta, r):
    pack = r.demand_w / 1e3 + r.preview_w[-1] / 1e3 + r.time_to_reversal_s / 1e3 + r.theta[0]
    pack += r.max_soc_deviation + r.max_temperature_deviation_k / 10
    own = 5 * (r.soc - r.mean_soc) + (r.temperature_k - r.mean_temperature_k) / 10 + r.resistance_ohm
    own += (r.voltage_v + r.capacity_ah + r.health + r.current_a / 10) / 20
    r.soc[:] = 0.0  # The pack must not notice.
    return theta[1] * pack * own * r.active


def faulty(theta, r):
    if theta[0] > 0.9:
        raise ValueError("too bold")
    if theta[0] > 0.7:
        return r.soc * theta[5]
    return r.soc / 0.0 if theta[0] > 0.5 else r.soc[1:] if theta[0] > 0.3 else r.soc * 0


EVERY_READING, FAULTY = Rule(every_reading, 2), Rule(faulty, 1)


def in_python(rule):
    """The same rule, as one that Numba cannot compile."""
    slow = Rule(
        lambda theta, r, functions={0: rule.function}: functions[0](theta, r), rule.size, name=rule.name
    )
    env = gym.make(ENV, scenario=short(), rule=slow)
    env.reset(seed=0)
    with pytest.warns(SlowRuleWarning, match=f"cannot compile rule '{rule.name}'"):
        env.step(slow.start)
    return slow


@pytest.mark.parametrize("rule", ["bands", "owner"])
def test_the_env_checkers_pass(rule):
    env = gym.make(ENV, scenario=short("field"), rule=rule)
    assert env.action_space == gym.spaces.Box(0, 1, (8,))
    check_env(env.unwrapped, skip_render_check=True)
    with pytest.warns(UserWarning, match="symmetric and normalized"):
        env_checker.check_env(env)


@pytest.mark.parametrize("name", ["paper", "field", "faults"])
@pytest.mark.parametrize("compiled", [True, False])
def test_it_is_the_per_cell_env_under_the_rule_on_the_observation(name, compiled):
    rule, scenario = EVERY_READING if compiled else in_python(EVERY_READING), short(name)
    env, per_cell = (
        gym.make(ENV, scenario=scenario, rule=rule),
        gym.make("BESS-PerCell-v0", scenario=scenario),
    )
    observation, _ = env.reset(seed=3)
    per_cell.reset(seed=3)
    for theta in np.random.default_rng(0).random((scenario.episode_steps, 2)):
        seen, expected, *_ = per_cell.step(every_reading(theta, read_observation(env, observation)))
        observation, reward, *_ = env.step(theta)
        assert reward == pytest.approx(expected, rel=1e-4)
        assert observation[-40:] == pytest.approx(seen[-40:], abs=1e-4)
        assert read_observation(env, observation).theta == pytest.approx(theta)
    assert bool(rule.address) == compiled


def test_the_capacity_is_exact_only_with_exact_sensors():
    errors = {}
    for name, sensors in (("exact", {}), ("biased", {"soc_bias": 0.01})):
        env = gym.make(
            ENV, scenario=short(n_cells=400).replace(plant={"capacity_spread": 0.1}, sensors=sensors)
        )
        readings = read_observation(env, env.reset(seed=0)[0])
        errors[name] = (readings.capacity_ah / env.unwrapped.state.capacity_ah).std()
        assert readings.voltage_v == pytest.approx(env.unwrapped.state.voltage_v, rel=1e-6)
    assert errors == pytest.approx({"exact": 0, "biased": 0.01 * 2**0.5 / 0.5}, rel=0.15, abs=1e-6)


def test_the_vector_env_is_a_batch_of_single_ones():
    arguments = {"scenario": short("varied", seconds=6), "rule": "owner"}
    native, each = (gym.make_vec(ENV, 3, mode, **arguments) for mode in ("vector_entry_point", "sync"))
    assert np.array_equal(native.reset(seed=1)[0], each.reset(seed=1)[0])
    for thetas in np.random.default_rng(0).random((15, 3, 8)):
        for ours, theirs in zip(native.step(thetas)[:4], each.step(thetas)[:4], strict=True):
            assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (1.0, "raised ValueError: too bold"),
        (0.8, "raised IndexError"),
        (0.6, "must return finite numbers, not inf for cell 0"),
        (0.4, r"must return a number for each cell, of shape \(8,\), not shape \(7,\)"),
    ],
)
def test_a_failure_names_the_rule_and_changes_nothing(theta, message):
    env = gym.make(ENV, scenario=short(), rule=FAULTY).unwrapped
    env.reset(seed=0)
    for attempt in (env.step, lambda action: driver.run(env.packs, action, 5)):
        with pytest.raises(ValueError, match=rf"rule 'faulty', at θ = \[{theta}\], {message}"):
            attempt(np.array([theta]))
    assert FAULTY.address
    assert env.packs.steps[0] == 0
    assert env.step(np.zeros(1))[1] < 0


@pytest.mark.parametrize("answer", [0.5, None, "text"])
def test_a_rule_that_returns_no_array_gets_the_error_and_no_warning(answer):
    env = gym.make(ENV, scenario=short(), rule=Rule(lambda theta, r: answer, 1, name="mine"))
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"rule 'mine'.* must return a number for each cell"):
        env.step([0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Rule("bands", 2), "needs a function"),
        (lambda: Rule(faulty, 0), "size of rule 'faulty'"),
        (lambda: Rule(faulty, 1.5), "size of rule 'faulty'"),
        (lambda: Rule(faulty, 2, start=[0, 2]), "2 numbers from 0 to 1"),
        (lambda: gym.make(ENV, rule="band"), "unknown rule 'band'.*'bands'"),
        (lambda: gym.make(ENV, rule=faulty), r"bess_gym.Rule\(function, size\)"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("env_id", "name"), [(ENV, "faults"), (ENV, "field"), ("BESS-v0", "paper")])
def test_the_driver_gives_the_numbers_of_single_steps(env_id, name):
    env = gym.make(env_id, scenario=short(name)).unwrapped
    theta = np.full(env.action_space.shape, 0.4)
    steps = list(play(env, lambda _: theta))
    env.reset(seed=0)
    first = driver.run(env.packs, theta, 10, 1)
    rest = driver.run(pickle.loads(pickle.dumps(env)).packs, theta, 1000, 1)
    rewards, outputs, cells = (np.concatenate(pair)[:, 0] for pair in zip(first, rest, strict=True))
    assert rewards.tolist() == [step[3] for step in steps]
    assert outputs.tolist() == [list(step[4].values()) for step in steps]
    assert np.array_equal(cells[:, 0], [step[5].soc for step in steps])


def test_a_pickled_rule_needs_no_module_of_its_author(tmp_path, monkeypatch):
    (tmp_path / "authors_rules.py").write_text(
        "GAIN = 3\ndef rule(theta, r):\n    return GAIN * theta[0] * r\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    pickled = pickle.dumps(Rule(__import__("authors_rules").rule, 1))
    del sys.modules["authors_rules"]
    (tmp_path / "authors_rules.py").unlink()
    assert pickle.loads(pickled).function([2], 5) == 30
    assert pickle.loads(pickled) is pickle.loads(pickled)


def test_owner_starts_as_equal_currents():
    env = gym.make(ENV, scenario=short("second-life"), rule="owner")
    for *_, after in play(env, lambda _: find_rule("owner").start):
        assert np.ptp(after.current_a) < 1e-9


@pytest.mark.parametrize("kind", ["active", "passive"])
def test_owner_starts_as_levelling_soc_on_a_balancer(kind):
    string = Scenario().replace(
        n_cells=3, step_s=60, wiring="series", balancer={"kind": kind, "current_a": 1}
    )
    env, rule = gym.make(ENV, scenario=string, rule="owner"), find_rule("owner")
    observation, _ = env.reset(seed=0, options={"soc": [0.5, 0.502, 0.504]})
    # 0.002 of 2.5 Ah in a minute is 0.3 A.
    expected = {"active": [-0.3, 0, 0.3], "passive": [0, 0.3, 0.6]}[kind]
    assert rule(rule.start, read_observation(env, observation)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("rule", ["bands", "owner"])
def test_a_shipped_rule_is_finite_on_any_pack_at_any_theta(rule):
    rng = np.random.default_rng(0)
    dead = short().replace(faults=[{"kind": "bypass", "count": 8, "time_s": 5}])
    for scenario in [dead, *(random_scenario(rng) for _ in range(12))]:
        with warnings.catch_warnings(action="ignore"):
            env = gym.make_vec(ENV, 16, scenario=scenario, rule=rule)
        env.reset(seed=0)
        thetas = rng.uniform(-0.5, 1.5, (16, 8)).clip(0, 1)
        assert np.isfinite(driver.run(env.packs, thetas, 120).rewards).all()
