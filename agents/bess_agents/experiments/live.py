"""Agents that exist only in the calling program: built ones, classes, functions and lambdas."""

import contextlib
import functools
import inspect
import io
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from bess_agents import loading
from bess_agents.controllers.base import Planner
from bess_gym.envs import ENV_IDS
from bess_gym.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Live:
    """A factory that travels as a copy. What cannot be copied is kept, and runs in the calling process."""

    description: str
    pickled: bytes = b""
    original: Callable[..., Any] | None = None

    @classmethod
    def of(cls, given: Any, scenario: Scenario) -> "Live":
        named = given if inspect.isroutine(given) or inspect.isclass(given) else type(given)
        with _by_value(getattr(given, "func", named)):
            if isinstance(given, BaseAlgorithm):
                factory: Callable[..., Any] = _Reloader(given)
            elif not inspect.isclass(given) and (hasattr(given, "predict") or _is_policy(given, scenario)):
                factory = functools.partial(_itself, given)
            elif callable(given):
                factory = given
            else:
                raise ValueError(f"{given!r:.60} is no name, no function and no object with predict()")
            pickled = _pickled(factory)
        return cls(named.__qualname__, pickled, None if pickled else factory)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        yield self.original or pickle.loads(self.pickled)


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
        self._class, self._saved = type(agent), buffer.getvalue()
        self._statistics = pickle.dumps(normaliser) if normaliser else None
        self.env_id = loading.env_id_of(self._saved)

    def __call__(self, env: Any) -> Any:
        if issubclass(self._class, Planner):
            return self._class.load(io.BytesIO(self._saved), env)
        return loading.from_bytes(self._saved, env, "the model", self._statistics, self._class)


def _is_policy(function: Any, scenario: Scenario) -> bool:
    """Whether it takes an observation, where a factory takes the env."""
    if not callable(function):
        return False
    first = next(iter(inspect.signature(function).parameters), "env")
    if first == "env" or first.startswith("obs"):
        return first != "env"
    observation, _ = gym.make(ENV_IDS[0], scenario=scenario).reset(seed=0)
    pickled = _pickled(function)
    try:
        return np.asarray((pickle.loads(pickled) if pickled else function)(observation)).dtype.kind in "iuf"
    except Exception:
        return False


def _pickled(function: Callable[..., Any]) -> bytes:
    try:
        pickled = cloudpickle.dumps(function)
        pickle.loads(pickled)
    except Exception:
        return b""
    return pickled


@contextlib.contextmanager
def _by_value(definition: Any) -> Iterator[None]:
    """Send the user's own code as it stands in memory. A worker may lack its file, or find a later one."""
    name = getattr(definition, "__module__", None) or ""
    module = sys.modules.get(name)
    file = Path(getattr(module, "__file__", None) or "")
    is_installed = any(
        file.is_relative_to(sysconfig.get_path(each)) for each in ("stdlib", "purelib", "platlib")
    )
    is_registered = name in cloudpickle.list_registry_pickle_by_value()
    if (
        file.suffix != ".py"
        or is_installed
        or is_registered
        or name.startswith(("bess_gym.", "bess_agents."))
    ):
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)
