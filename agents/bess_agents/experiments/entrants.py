"""An agent of an experiment, resolved into something that any worker can build."""

import contextlib
import datetime
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np

import bess_agents
from bess_agents import loading
from bess_agents.controllers.base import Planner
from bess_agents.experiments.config import EQUAL, SERIES, AgentSettings
from bess_agents.experiments.factories import Factory, UserModules, accepted
from bess_agents.experiments.live import Live
from bess_agents.experiments.sources import load_scenario, scenario_digest
from bess_agents.reports.text import digest
from bess_agents.rl.recipes import BEST_FIXED, RECIPES, Training, recipe
from bess_agents.rl.training import Course
from bess_gym.envs import PER_CELL_ENV, THETA_ENV
from bess_gym.scenarios.scenario import Scenario
from bess_gym.settings import suggest

NAMES = (*loading.PLANNERS, SERIES, EQUAL, BEST_FIXED, *RECIPES)


@dataclass(frozen=True)
class Entrant:
    name: str
    use: str
    kind: Literal["planner", "plain", "learner", "saved", "factory", "bound"]
    env_id: str
    options: dict[str, Any] = field(default_factory=dict)
    training: Training = field(default_factory=Training)
    train_on: tuple[Scenario, ...] = ()
    saved: bytes = b""
    statistics: bytes | None = None
    modules: UserModules = field(default_factory=UserModules)  # where a saved agent's own classes may be
    factory: Factory | Live | None = None

    @property
    def has_train_seeds(self) -> bool:
        return self.kind == "learner" and self.use != BEST_FIXED

    @property
    def is_series(self) -> bool:
        return self.kind == "plain" and self.use == SERIES

    @property
    def is_identified(self) -> bool:
        """Whether `record` tells it from every other agent, so that its stored episodes may be reused."""
        return not isinstance(self.factory, Live) and _is_data(self.options)

    @property
    def can_travel(self) -> bool:
        return _is_data(self.options) and not (isinstance(self.factory, Live) and not self.factory.pickled)

    def trained(self, saved: bytes) -> "Entrant":
        return replace(self, kind="saved", saved=saved, train_on=())

    def course(self, scenario: Scenario, seed: int, curve_seeds: tuple[int, ...]) -> Course:
        packs = self.train_on or scenario
        return Course(self.use, self.options, self.training, packs, self.env_id, seed, curve_seeds)

    def curve_digest(self, scenario: Scenario) -> str:
        """Of the packs that its learning curve is measured on."""
        return "+".join(map(scenario_digest, self.train_on or [scenario]))

    def make_env(self, scenario: Scenario) -> Any:
        return gym.make(self.env_id, scenario=scenario.replace(wiring=SERIES) if self.is_series else scenario)

    @contextlib.contextmanager
    def built(self, env: Any, seed: int) -> Iterator[Any]:
        if self.factory:
            with self.factory.loaded() as function:
                yield _call(function, env, seed, self.options)
        elif self.kind == "saved":
            with self.modules.listed():
                yield loading.from_bytes(self.saved, env, self.use, self.statistics)
        elif self.kind == "plain":
            equal_currents = np.zeros(env.action_space.shape)
            yield lambda _: equal_currents
        else:
            yield _call(getattr(bess_agents, loading.PLANNERS[self.use]), env, seed, self.options)

    def record(self) -> dict[str, Any]:
        """What decides its results, as plain data. A file counts by its contents, not by its path."""
        record: dict[str, Any] = {"use": self.use, "env": self.env_id, "options": self.options}
        if self.has_train_seeds:
            record["training"] = self.training.model_dump(exclude_defaults=True)
        if self.train_on:
            record["train_on"] = [scenario_digest(each) for each in self.train_on]
        if isinstance(self.factory, Factory):
            record |= {
                "use": f"{self.factory.module}:{self.factory.name}",
                "digest": digest(self.factory.source),
            }
        if not self.is_identified:  # Its episodes are never reused, so it may change within one folder.
            record = {"use": "an object of the calling program"}
        if self.kind == "saved":
            record |= {"use": Path(self.use).stem, "digest": digest(self.saved)}
        if self.statistics:
            record["statistics"] = digest(self.statistics)
        return record


def _is_data(value: Any) -> bool:
    """Whether a file could hold it. A class, a function or an array can change and keep its description."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | np.generic | datetime.date | datetime.time | Path | None)


def _call(function: Callable[..., Any], env: Any, seed: int, options: dict[str, Any]) -> Any:
    is_planner = inspect.isclass(function) and issubclass(function, Planner)
    arguments = ("MpcPolicy", env) if is_planner else (env,)
    return function(*arguments, **{**dict.fromkeys(accepted(function, "seed"), seed), **options})


def resolve(name: str, settings: AgentSettings, folder: Path, live: Live | None = None) -> Entrant:
    use = live.description if live else settings.use or name
    if use in RECIPES and not live:
        env_id = settings.env or THETA_ENV
        training, options = recipe(use, env_id)
        training = Training._checked({**dict(training), **settings.training}, "training")
        train_on = tuple(load_scenario(source, folder) for source in settings.train_on)
        entrant = Entrant(name, use, "learner", env_id, options | settings.options, training, train_on)
    else:
        if settings.training or settings.train_on:
            raise ValueError(f"only {', '.join(RECIPES)} take training settings")
        entrant = _of_factory(name, use, settings, live) if live else _untrained(name, use, settings, folder)
        if settings.options and entrant.kind not in ("planner", "factory"):
            raise ValueError(f"{use} takes no options")
    if settings.statistics and entrant.kind != "saved":
        raise ValueError("only a saved model takes statistics")
    if settings.env not in (None, entrant.env_id):
        raise ValueError(f"{use} acts on {entrant.env_id}, not on {settings.env}")
    return entrant


def _untrained(name: str, use: str, settings: AgentSettings, folder: Path) -> Entrant:
    if use == BEST_FIXED:
        return Entrant(name, use, "learner", THETA_ENV)
    if use in (SERIES, EQUAL):
        return Entrant(name, use, "plain", PER_CELL_ENV)
    if use in loading.PLANNERS:
        planner = getattr(bess_agents, loading.PLANNERS[use])
        known = planner._option_names()
        for option in settings.options.keys() - set(known):
            raise ValueError(f"unknown option {option!r}; {suggest(option, known)}")
        return Entrant(name, use, "planner", planner.env_id, settings.options)
    if path := loading.find_model(use, folder):
        saved = path.read_bytes()
        given = settings.statistics and folder / Path(settings.statistics).expanduser()
        found = given or loading.find_statistics(path)
        statistics = found.read_bytes() if found else None
        env_id, modules = loading.env_id_of(saved, path), UserModules.of(folder, Path())
        return Entrant(name, use, "saved", env_id, saved=saved, statistics=statistics, modules=modules)
    if ":" in use and use.rpartition(":")[2].isidentifier():
        return _of_factory(name, use, settings, Factory.find(use, folder))
    known = [*NAMES, *loading.SHIPPED]
    raise ValueError(f"no agent, saved model or module:factory is called {use!r}; {suggest(use, known)}")


def _of_factory(name: str, use: str, settings: AgentSettings, factory: Factory | Live) -> Entrant:
    with factory.loaded() as function:
        env_id = settings.env or str(getattr(function, "env_id", THETA_ENV))
    return Entrant(name, use, "factory", env_id, settings.options, factory=factory)
