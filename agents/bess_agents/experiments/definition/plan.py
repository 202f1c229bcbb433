"""An experiment with every file read and every setting checked, before any work starts."""

import contextlib
import functools
import platform
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym

from bess_agents.controllers.model import check_hardware
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.hardware import DESIGNS, in_force
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.scenarios import (
    changed,
    check_duration,
    for_life,
    load_scenario,
    scenario_digest,
    swept,
    title_of,
    with_ageing,
)
from bess_agents.experiments.definition.settings import BOUND, PASSIVE, AgentSettings, Experiment
from bess_agents.experiments.notices import Notice, Notices
from bess_agents.reports.assumptions import unpriced
from bess_agents.reports.results import Point, Run
from bess_agents.reports.text import digest
from bess_agents.rl.training import check_run
from bess_gym.envs import PER_CELL_ENV, THETA_ENV
from bess_gym.scenarios.sanity import concerns
from bess_gym.scenarios.scenario import Scenario

_PACKAGES = ("bess-gym", "gymnasium", "stable-baselines3", "torch", "numba", "numpy", "casadi", "cvxpy")
_REFINED = (
    "The demand is not a whole number of steps of {:g} s, so its charge and discharge would partly cancel "
    "as it repeats. Its lives take steps of {:g} s instead."
)


@dataclass(frozen=True)
class Plan:
    """The scenarios and agents by their labels, and the seeds on which they meet."""

    name: str
    scenarios: dict[str, Scenario]
    agents: dict[str, AgentSpec]
    eval_seeds: tuple[int, ...]
    train_seeds: tuple[int, ...]
    reference: str
    years: float | None
    resolved_options: dict[str, dict[str, Any]]  # with the planners' defaults filled in
    notices: Notices
    points: dict[str, Point]  # where each scenario lies in a sweep
    former_agents: dict[str, AgentSpec]  # what release 0.1 made of the same settings

    def runs(self) -> Iterator[Run]:
        for scenario in self.scenarios:
            for spec in self.agents.values():
                for seed in self.seeds_of(spec):
                    yield Run(scenario, spec.name, seed)

    def seeds_of(self, spec: AgentSpec) -> Sequence[int | None]:
        """An agent's training seeds. Saved models take the experiment's if there are as many."""
        if spec.members and len(spec.members) != len(self.train_seeds):
            return range(len(spec.members))
        return self.train_seeds if spec.is_rl or spec.members else (None,)

    def spec(self, run: Run) -> AgentSpec:
        """The agent of a run: of several models, the one of its training seed."""
        spec = self.agents[run.agent]
        return spec.members[self.seeds_of(spec).index(run.train_seed)] if spec.members else spec

    def alike(self, run: Run) -> list[Run]:
        """The runs that give this one's numbers, as where a sweep changes hardware that its agent lacks."""
        if not self.points or self.agents[run.agent].kind == "learner":
            return [run]
        packs = self.packs[run.agent]
        return [run._replace(scenario=title) for title in packs if packs[title] == packs[run.scenario]]

    @functools.cached_property
    def packs(self) -> dict[str, dict[str, Scenario]]:
        """By agent and scenario, the pack that it runs."""
        return {
            name: {title: in_force(spec.pack(each)) for title, each in self.scenarios.items()}
            for name, spec in self.agents.items()
        }

    def trainee(self, run: Run) -> Run:
        """The run that holds this one's model. With `train_on`, the first scenario's serves them all."""
        return run._replace(scenario=next(iter(self.scenarios))) if self.agents[run.agent].train_on else run

    def fingerprint(self, former: bool = False) -> str:
        """Equal for two plans only if they give the same results. The bound can be added later."""
        scenarios = {name: scenario_digest(each) for name, each in self.scenarios.items()}
        specs = self.former_agents if former else self.agents
        agents = {name: each.record() for name, each in specs.items() if each.kind != "bound"}
        parts = [scenarios, agents, self.eval_seeds, self.train_seeds, self.reference]
        return digest([*parts, self.years] if self.years else parts)

    def record(self) -> dict[str, Any]:
        agents = {}
        for name, spec in self.agents.items():
            if spec.kind != "bound":
                agents[name] = spec.record() | {"options": self.resolved_options[name]}
            if spec.is_rl:
                agents[name]["training"] = spec.training.model_dump()
        return {
            "name": self.name,
            "fingerprint": self.fingerprint(),
            "eval_seeds": self.eval_seeds,
            "train_seeds": self.train_seeds,
            "reference": self.reference,
            "years": self.years,
            "sweep": {title: point.values for title, point in self.points.items()},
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
    objects: Mapping[str, Scenario] | None = None,
) -> Plan:
    """`folder` is what the experiment's paths are relative to. `changes` apply to every scenario."""
    notices = Notices()
    scenarios, points = _scenarios(experiment, folder, changes, objects or {}, notices)
    specs, options, former, first = {}, {}, {}, next(iter(scenarios))
    for agent, settings in experiment.agents.items():
        try:
            with notices.about(first, agent):
                spec = resolve(agent, settings, folder, scenarios[first])
            for title, scenario in scenarios.items():
                with notices.about(title, agent):
                    _check_hardware(spec, scenario, bool(experiment.years))
                    options[agent] = _try_out(spec, scenario, notices)
        except (ValueError, ImportError) as error:
            raise ValueError(f"agent {agent!r}: {error}") from error
        specs[agent] = spec
        if spec.kind != "design":
            former[agent] = _as_formerly(spec, settings, folder)
    usual = [PASSIVE, "enki"] if experiment.years else ["enki"]
    reference = experiment.reference or next(name for name in (*usual, *specs) if name in specs)
    if experiment.bound:
        if not (find_spec("cvxpy") and find_spec("clarabel")):
            raise ValueError('the bound needs its extra: pip install ".[bound]" in a clone')
        specs[BOUND], options[BOUND] = AgentSpec(BOUND, BOUND, "bound", PER_CELL_ENV), {}
    seeds = (experiment.eval_seeds, experiment.train_seeds or (0,))
    plan = Plan(name, scenarios, specs, *seeds, reference, experiment.years, options, notices, points, former)
    if experiment.train_seeds:
        _tell_of_unused_seeds(plan)
    return plan


def _scenarios(
    experiment: Experiment,
    folder: Path,
    changes: Mapping[str, Any],
    objects: Mapping[str, Scenario],
    notices: Notices,
) -> tuple[dict[str, Scenario], dict[str, Point]]:
    scenarios, points = {}, {}
    uses = [name if each.use is None else each.use for name, each in experiment.agents.items()]
    with_planner = any(use not in [*DESIGNS, "fixed"] for use in uses)
    for source in experiment.scenarios:
        given = objects.get(source)
        name = title_of(source if given else Path(source).stem, changes)
        with notices.about(name):
            whole = changed(given or load_scenario(source, folder), changes)
        if experiment.years and "ageing.model" not in experiment.sweep:
            whole = with_ageing(whole, name, notices)
        for title, scenario, point in swept(name, whole, experiment.sweep):
            if title in scenarios:
                raise ValueError(f"two scenarios are called {title!r}; rename one")
            with notices.about(name):
                if experiment.years:
                    check_duration(refined := for_life(scenario), experiment.years, with_planner)
                    if refined is not scenario:
                        notices.tell(_REFINED.format(scenario.step_s, refined.step_s), name)
                gym.make(PER_CELL_ENV, scenario=scenario)  # For its warnings.
            for concern in concerns(scenario):
                notices.warn(Notice(concern), name)
            scenarios[title], points[title], notices.swept_from[title] = scenario, point, name
    return scenarios, points if experiment.sweep else {}


def _check_hardware(spec: AgentSpec, scenario: Scenario, is_life: bool) -> None:
    """No agent runs with its action ignored, and no price is assumed, without a word."""
    pack = spec.pack(scenario)
    if spec.kind != "design":
        check_hardware(pack, "it", needs_converters=spec.env_id == THETA_ENV)
    if is_life and (missing := unpriced(pack)):
        warnings.warn(f"[prices] leaves out {', '.join(missing)}, which counts as nothing.", stacklevel=1)


def _tell_of_unused_seeds(plan: Plan) -> None:
    unused = {name: each for name, each in plan.agents.items() if plan.seeds_of(each) != plan.train_seeds}
    models = [name for name, each in unused.items() if each.kind in ("saved", "factory", "models")]
    advice = "To count saved models as training seeds, list them under one label, one for each seed."
    if names := list(unused) if len(unused) == len(plan.agents) else models:
        plan.notices.tell(f"train_seeds has no effect on {', '.join(names)}. {advice}")


def _try_out(spec: AgentSpec, scenario: Scenario, notices: Notices) -> dict[str, Any]:
    """Build the agent once, so that a mistake shows now and not in every job. Return its options in full."""
    if spec.is_rl:
        for note in check_run(spec.course(scenario, 0, ())):
            notices.tell(f"{spec.name}: {note}")
    for each in spec.members or [spec] * (spec.kind in ("saved", "planner")):
        with each.started(scenario, 0) as (_, policy):
            if spec.kind == "planner":
                names = [name for name in policy.agent._option_names() if name != "seed"]
                return {name: getattr(policy.agent, name) for name in names} | spec.options
    return spec.options


def _as_formerly(spec: AgentSpec, settings: AgentSettings, folder: Path) -> AgentSpec:
    """Release 0.1 had one recipe for both envs, and ignored a model's statistics."""
    if spec.is_rl and spec.env_id == PER_CELL_ENV:
        on_theta = resolve(spec.name, settings.model_copy(update={"env": THETA_ENV}), folder)
        return replace(on_theta, env_id=spec.env_id)
    return replace(spec, statistics=None)
