"""`read_observation`: an observation by name, in physical units."""

from typing import Any

from numpy.typing import ArrayLike

from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.observation import Layout, Readings


def read_observation(env: Any, observation: ArrayLike) -> Readings:
    """Decode an observation of `env`, or a batch of them. `env` may be wrapped, vectorised or a scenario."""
    return Layout(_scenario_of(env)).read(observation)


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
