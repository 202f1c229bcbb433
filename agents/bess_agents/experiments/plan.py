"""An experiment with every file read and every setting checked, before any work starts."""

import contextlib
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym

from bess_agents.experiments.config import BOUND, AgentSettings, Experiment
from bess_agents.experiments.entrants import Entrant, resolve
from bess_agents.experiments.life import check_duration, with_ageing
from bess_agents.experiments.live import Live
from bess_agents.experiments.notices import Notice, Notices
from bess_agents.experiments.playing import playing
from bess_agents.experiments.sources import changed, load_scenario, scenario_digest, title_of
from bess_agents.reports.results import Run
from bess_agents.reports.text import digest
from bess_agents.rl.training import try_out
from bess_gym.envs import ENV_IDS, PER_CELL_ENV, THETA_ENV
from bess_gym.scenarios.sanity import concerns
from bess_gym.scenarios.scenario import Scenario

_PACKAGES = ("bess-gym", "gymnasium", "stable-baselines3", "torch", "numba", "numpy", "casadi", "cvxpy")


@dataclass(frozen=True)
class Objects:
    """What a calling program gives in place of names and files, under the names that the experiment uses."""

    agents: dict[str, Any] = field(default_factory=dict)
    scenarios: dict[str, Scenario] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    name: str
    scenarios: dict[str, Scenario]
    entrants: dict[str, Entrant]
    eval_seeds: tuple[int, ...]
    train_seeds: tuple[int, ...]
    reference: str
    years: float | None
    resolved_options: dict[str, dict[str, Any]]  # with the planners' defaults filled in
    notices: Notices
    former_entrants: dict[str, Entrant]  # what release 0.1 made of the same settings

    def runs(self) -> Iterator[Run]:
        for scenario in self.scenarios:
            for entrant in self.entrants.values():
                for seed in self.train_seeds if entrant.has_train_seeds else (None,):
                    yield Run(scenario, entrant.name, seed)

    def trainee(self, run: Run) -> Run:
        """The run that holds this one's model. With `train_on`, the first scenario's serves them all."""
        return run._replace(scenario=next(iter(self.scenarios))) if self.entrants[run.agent].train_on else run

    def fingerprint(self, former: bool = False) -> str:
        """Equal for two plans only if they give the same results. The bound can be added later."""
        scenarios = {name: scenario_digest(each) for name, each in self.scenarios.items()}
        entrants = self.former_entrants if former else self.entrants
        agents = {name: each.record() for name, each in entrants.items() if each.kind != "bound"}
        parts = [scenarios, agents, self.eval_seeds, self.train_seeds, self.reference]
        return digest([*parts, self.years] if self.years else parts)

    def record(self) -> dict[str, Any]:
        agents = {}
        for name, entrant in self.entrants.items():
            if entrant.kind != "bound":
                agents[name] = entrant.record() | {"options": self.resolved_options[name]}
            if entrant.has_train_seeds:
                agents[name]["training"] = entrant.training.model_dump()
        return {
            "name": self.name,
            "fingerprint": self.fingerprint(),
            "eval_seeds": self.eval_seeds,
            "train_seeds": self.train_seeds,
            "reference": self.reference,
            "years": self.years,
            "agents": agents,
            "scenarios": {name: each.model_dump(mode="json") for name, each in self.scenarios.items()},
            "versions": versions(),
        }


def versions() -> dict[str, str]:
    installed = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed


def make_plan(
    name: str,
    experiment: Experiment,
    folder: Path,
    changes: Mapping[str, Any],
    objects: Objects | None = None,
) -> Plan:
    """`folder` is what the experiment's paths are relative to. `changes` apply to every scenario."""
    objects, notices, scenarios = objects or Objects(), Notices(), {}
    for source in experiment.scenarios:
        given = objects.scenarios.get(source)
        title = title_of(source if given else Path(source).stem, changes)
        if title in scenarios:
            raise ValueError(f"two scenarios are called {title!r}; rename one")
        with notices.about(title):
            scenario = changed(given or load_scenario(source, folder), changes)
            if experiment.years:
                check_duration(scenario, experiment.years)
            gym.make(THETA_ENV, scenario=scenario)  # For its warnings.
        for concern in concerns(scenario):
            notices.warn(Notice(concern), title)
        scenarios[title] = with_ageing(scenario, title, notices) if experiment.years else scenario

    entrants, options, former, first = {}, {}, {}, next(iter(scenarios))
    for agent, settings in experiment.agents.items():
        try:
            with notices.about(first, agent):
                entrant = _entrant(agent, settings, folder, objects, scenarios[first])
            for title, scenario in scenarios.items():
                with notices.about(title, agent):
                    options[agent] = _try_out(entrant, scenario, notices)
        except (ValueError, ImportError) as error:
            raise ValueError(f"agent {agent!r}: {error}") from error
        entrants[agent] = entrant
        if entrant.kind != "plain":
            former[agent] = _as_formerly(entrant, settings, folder)
    reference = experiment.reference or ("enki" if "enki" in entrants else next(iter(entrants)))
    if experiment.bound:
        if not (find_spec("cvxpy") and find_spec("clarabel")):
            raise ValueError('the bound needs its extra: pip install ".[bound]" in a clone')
        entrants[BOUND], options[BOUND] = Entrant(BOUND, BOUND, "bound", PER_CELL_ENV), {}
    seeds = (experiment.eval_seeds, experiment.train_seeds)
    return Plan(name, scenarios, entrants, *seeds, reference, experiment.years, options, notices, former)


def _entrant(
    name: str, settings: AgentSettings, folder: Path, objects: Objects, scenario: Scenario
) -> Entrant:
    if name not in objects.agents:
        return resolve(name, settings, folder)
    entrant = resolve(name, settings, folder, Live.of(objects.agents[name], scenario))
    # A lambda cannot say which env it is for, so it takes a step on each until one suits it.
    errors: dict[str, Exception] = {}
    for env_id in dict.fromkeys([entrant.env_id, *(() if settings.env else ENV_IDS)]):
        try:
            with playing(replace(entrant, env_id=env_id), scenario, 0) as player:
                next(player.blocks(1))
            return replace(entrant, env_id=env_id)
        except Exception as error:
            errors.setdefault(f"{type(error).__name__}: {error}", error)
    raise ValueError("; and on the other env, ".join(errors)) from next(iter(errors.values()))


def _try_out(entrant: Entrant, scenario: Scenario, notices: Notices) -> dict[str, Any]:
    """Build the agent once, so that a mistake shows now and not in every job. Return its options in full."""
    if entrant.has_train_seeds:
        for note in try_out(entrant.course(scenario, 0, ())):
            notices.tell(f"{entrant.name}: {note}")
    elif entrant.kind in ("saved", "planner"):
        with entrant.built(entrant.make_env(scenario), 0) as agent:
            if entrant.kind == "planner":
                names = [name for name in agent._option_names() if name != "seed"]
                return {name: getattr(agent, name) for name in names} | entrant.options
    return entrant.options


def _as_formerly(entrant: Entrant, settings: AgentSettings, folder: Path) -> Entrant:
    """Release 0.1 had one recipe for both envs, and ignored a model's statistics."""
    if entrant.has_train_seeds and entrant.env_id != THETA_ENV:
        on_theta = resolve(entrant.name, settings.model_copy(update={"env": THETA_ENV}), folder)
        return replace(on_theta, env_id=entrant.env_id)
    return replace(entrant, statistics=None)
