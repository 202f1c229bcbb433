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
from stable_baselines3.common.vec_env import DummyVecEnv

from bess_agents import loading
from bess_agents.controllers.base import Planner
from bess_agents.wrappers import check_wrappers
from bess_gym.envs import ENV_IDS
from bess_gym.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Live:
    """A factory, of which each episode gets a copy. One that cannot be copied runs in the calling process."""

    description: str
    pickled: bytes  # for other processes, or empty
    copy: Callable[[], Any] | None = None  # for this one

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
            if (copy := _copier(factory)) is None:
                return cls(named.__qualname__, b"", lambda: factory)
            return cls(named.__qualname__, cloudpickle.dumps(factory), copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return Live, (self.description, self.pickled)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        yield self.copy() if self.copy else pickle.loads(self.pickled)


def _itself(agent: Any, env: Any) -> Any:
    return agent


class _Reloader:
    """Through its saved form, a planner takes each scenario as its model and a learner sheds its env."""

    def __init__(self, agent: BaseAlgorithm) -> None:
        buffer, normaliser = io.BytesIO(), agent.get_vec_normalize_env()
        if agent.env and isinstance(agent.env.unwrapped, DummyVecEnv):
            check_wrappers(agent.env.unwrapped, "a model that is given as an object")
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
    copy = _copier(function)
    try:
        return np.asarray((copy() if copy else function)(observation)).dtype.kind in "iuf"
    except Exception:
        return False


def _copier(value: Any) -> Callable[[], Any] | None:
    """What makes copies of `value` as it is now, or None if it cannot be pickled.

    Classes are shared. Unpickled where it was defined, a class would get methods that no longer see changes
    to the program's globals.
    """
    classes: list[type] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, type):
                return None
            classes.append(part)
            return len(classes) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    def copy() -> Any:
        return Unpickler(io.BytesIO(buffer.getvalue())).load()

    try:
        cloudpickle.dumps(value)  # With its classes, as workers need it.
        Pickler(buffer := io.BytesIO()).dump(value)
        copy()
    except Exception:
        return None
    return copy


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
