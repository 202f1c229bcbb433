"""An agent that the calling program gives as an object, turned into a function that builds it for an env."""

import functools
import inspect
import io
import pickle
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv

from bess_agents import loading
from bess_agents.controllers.base import Planner
from bess_agents.experiments.definition.user_code import UserCode
from bess_agents.wrappers import check_wrappers
from bess_gym.envs import THETA_ENV
from bess_gym.scenarios.scenario import Scenario


def as_factory(given: Any, scenario: Scenario, names_wrappers: bool) -> UserCode:
    """`given` is a built agent, a function of the observation, or already a factory."""
    if isinstance(given, BaseAlgorithm):
        if not names_wrappers and given.env and isinstance(given.env.unwrapped, DummyVecEnv):
            check_wrappers(given.env.unwrapped, "a model that does not name its `wrappers`")
        return UserCode.of(_Reloader(given), given)
    if not inspect.isclass(given) and (hasattr(given, "predict") or _is_policy(given, scenario)):
        return UserCode.of(functools.partial(_itself, given), getattr(given, "func", given))
    if not callable(given):
        raise ValueError(f"{given!r:.60} is no name, no function and no object with predict()")
    return UserCode.of(given)


def _itself(agent: Any, env: Any) -> Any:
    return agent


class _Reloader:
    """Through its saved form, a planner takes each scenario as its model and a learner sheds its env."""

    def __init__(self, agent: BaseAlgorithm) -> None:
        buffer, normaliser = io.BytesIO(), agent.get_vec_normalize_env()
        try:
            agent.save(buffer)
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(f"it cannot be saved ({error}); give a function that builds it") from None
        self._class, self.saved = type(agent), buffer.getvalue()
        self._statistics = pickle.dumps(normaliser) if normaliser else None

    def __call__(self, env: Any) -> Any:
        if issubclass(self._class, Planner):
            return self._class.load(io.BytesIO(self.saved), env)
        return loading.from_bytes(self.saved, env, "the model", self._statistics, self._class)


def _is_policy(function: Any, scenario: Scenario) -> bool:
    """Whether it takes an observation, where a factory takes the env."""
    if not callable(function):
        return False
    first = next(iter(inspect.signature(function).parameters), "env")
    if first == "env" or first.startswith("obs"):
        return first != "env"
    observation, _ = gym.make(THETA_ENV, scenario=scenario.replace(wiring="converters")).reset(seed=0)
    try:
        with UserCode.of(function).loaded() as copy:
            return np.asarray(copy(observation)).dtype.kind in "iuf"
    except Exception:
        return False
