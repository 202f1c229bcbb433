"""`read_observation`: an observation by name, in physical units."""

from typing import Any

from numpy.typing import ArrayLike

from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.observation import Layout, Readings
from bess_gym.task.rule import Rule
from bess_gym.task.rule_observation import RuleLayout


def read_observation(env: Any, observation: ArrayLike) -> Readings:
    """Decode an observation of `env`, or a batch of them. `env` may be wrapped, vectorised or a scenario."""
    scenario, rule = _scenario_of(env), rule_of_env(env)
    return (RuleLayout(scenario, rule.size) if rule else Layout(scenario)).read(observation)


def rule_of_env(env: Any) -> Rule | None:
    """The sharing rule of a `BESS-Rule-v0`, which may be wrapped or vectorised. None for any other env."""
    env = getattr(env, "unwrapped", env)
    if hasattr(env, "packs") or not hasattr(env, "get_attr"):
        return getattr(getattr(env, "packs", None), "rule", None)
    if hasattr(env, "has_attr") and not env.has_attr("rule"):
        return None
    first, *others = env.get_attr("rule")
    if any(repr(other) != repr(first) for other in others):
        raise ValueError("the envs have different rules")
    return first


def _scenario_of(env: Any) -> Scenario:
    env = getattr(env, "unwrapped", env)
    if isinstance(found := getattr(env, "scenario", env), Scenario):
        return found
    try:  # Gymnasium's and SB3's vector envs hold a scenario in each member.
        first, *others = env.get_attr("scenario")
    except AttributeError:
        raise ValueError(f"the env must be one of bess-gym's, not {env!r:.60}") from None
    if any(Layout(other).scales != Layout(first).scales for other in others if other is not first):
        raise ValueError("the envs' scenarios have different scales; pass each one with its own observation")
    return first
