"""An experiment with every file read and every setting checked, before any work starts."""

import contextlib
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from bess_agents.experiments.config import Experiment
from bess_agents.experiments.entrants import Entrant, resolve
from bess_agents.reports.text import digest, printable
from bess_agents.rl import learners
from bess_agents.rl.training_env import TrainingEnv
from bess_gym.scenarios.loads import Recorded
from bess_gym.scenarios.scenario import BUILT_IN, Scenario

_PACKAGES = ("bess-gym", "gymnasium", "stable-baselines3", "torch", "numba", "numpy", "casadi")


class Run(NamedTuple):
    """One agent on one scenario: one line in TensorBoard. Only a learner has a training seed."""

    scenario: str
    agent: str
    train_seed: int | None

    @property
    def label(self) -> str:
        return self.agent if self.train_seed is None else f"{self.agent} (training seed {self.train_seed})"


@dataclass(frozen=True)
class Plan:
    name: str
    scenarios: dict[str, Scenario]
    entrants: dict[str, Entrant]
    eval_seeds: tuple[int, ...]
    train_seeds: tuple[int, ...]
    reference: str
    resolved_options: dict[str, dict[str, Any]]  # with the planners' defaults filled in

    def runs(self) -> Iterator[Run]:
        for scenario in self.scenarios:
            for entrant in self.entrants.values():
                for seed in self.train_seeds if entrant.has_train_seeds else (None,):
                    yield Run(scenario, entrant.name, seed)

    def fingerprint(self) -> str:
        """Equal for two plans only if they give the same results."""
        scenarios = {name: scenario_digest(each) for name, each in self.scenarios.items()}
        agents = {name: each.record() for name, each in self.entrants.items()}
        return digest([scenarios, agents, self.eval_seeds, self.train_seeds, self.reference])

    def record(self) -> dict[str, Any]:
        agents = {}
        for name, entrant in self.entrants.items():
            agents[name] = entrant.record() | {"options": self.resolved_options[name]}
            if entrant.has_train_seeds:
                agents[name]["training"] = entrant.training.model_dump()
        return {
            "name": self.name,
            "fingerprint": self.fingerprint(),
            "eval_seeds": self.eval_seeds,
            "train_seeds": self.train_seeds,
            "reference": self.reference,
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


def scenario_digest(scenario: Scenario) -> str:
    """Defaults are left out, so that a later release's new settings do not change it."""
    settings = scenario.model_dump(mode="json", exclude_defaults=True)
    if isinstance(scenario.demand, Recorded):
        profile = scenario.demand.profile
        contents = digest(profile.time_s.tobytes() + profile.power_w.tobytes())
        settings["demand"] = [contents, profile.duration_s, scenario.demand.episode_s]
    return digest(settings)


def make_plan(name: str, experiment: Experiment, folder: Path, changes: Mapping[str, Any]) -> Plan:
    """`folder` is what the experiment's paths are relative to. `changes` apply to every scenario."""
    scenarios = {}
    for source in experiment.scenarios:
        scenario = Scenario.load(source if source in BUILT_IN else str(folder / Path(source).expanduser()))
        if (
            "demand" in changes
            and "file" not in changes["demand"]
            and not isinstance(scenario.demand, Recorded)
        ):
            raise ValueError(
                f"--{next(iter(changes['demand'])).replace('_', '-')} needs a file: give --demand"
            )
        title = printable(Path(source).stem)
        if "file" in changes.get("demand", {}):
            title += f"-{printable(Path(changes['demand']['file']).stem)}"
        if title in scenarios:
            raise ValueError(f"two scenarios are called {title!r}; rename one")
        scenarios[title] = scenario.replace(**changes) if changes else scenario

    entrants, options = {}, {}
    for agent, settings in experiment.agents.items():
        try:
            entrants[agent] = resolve(agent, settings, folder)
            for scenario in scenarios.values():
                options[agent] = _try_out(entrants[agent], scenario)
        except (ValueError, ImportError) as error:
            raise ValueError(f"agent {agent!r}: {error}") from None
    reference = experiment.reference or ("enki" if "enki" in entrants else next(iter(entrants)))
    return Plan(name, scenarios, entrants, experiment.eval_seeds, experiment.train_seeds, reference, options)


def _try_out(entrant: Entrant, scenario: Scenario) -> dict[str, Any]:
    """Build the agent once, so that a mistake shows now and not in every job. Return its options in full."""
    env = gym.make(entrant.env_id, scenario=scenario)
    if entrant.has_train_seeds:
        training_env = TrainingEnv(scenario, entrant.env_id, entrant.training)
        learners.build(entrant.use, training_env, entrant.env_id, entrant.options, 0)
    elif entrant.kind == "saved":
        entrant.build(env, 0)
    elif entrant.kind == "planner":
        agent = entrant.build(env, 0)
        return {
            name: getattr(agent, name) for name in agent._option_names() if name != "seed"
        } | entrant.options
    return entrant.options
