"""Merge the arguments of `compare`, which are the command's flags, into an experiment file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bess_agents import loading
from bess_agents.experiments.definition.hardware import DESIGNS
from bess_agents.experiments.definition.resolution import NAMES
from bess_agents.experiments.definition.settings import (
    EQUAL,
    FORMAT_VERSION,
    SERIES,
    AgentSettings,
    Experiment,
    as_list,
)
from bess_agents.reports.text import printable
from bess_agents.rl.recipes import RECIPES
from bess_gym.scenarios.scenario import BUILT_IN, Scenario
from bess_gym.settings import read_toml

_AGENTS = ("enki", "fixed", "cellmpc", "ppo-paper", "sac-paper", "td3-paper", SERIES, EQUAL)
# A life needs a demand in long steps that can be repeated.
_OF_LIVES = {"agents": tuple(DESIGNS), "scenarios": "home", "eval_seeds": "1000-1001"}


def merge_arguments(
    file: Path | None, agents: Any, scenarios: Any, of_agents: dict[str, Any], of_all: dict[str, Any]
) -> tuple[Experiment, dict[str, Scenario]]:
    """The experiment, and its scenarios that are objects. `of_agents` and `of_all` are other arguments."""
    written = read_toml(file, FORMAT_VERSION) if file else {}
    defaults: dict[str, Any] = _OF_LIVES if (written | of_all).get("years") else {"agents": _AGENTS}
    defaults = defaults | {"agents": {} if file else {agent: {} for agent in defaults["agents"]}}
    data, objects = dict(Experiment._checked(defaults | written, file)), dict[str, Scenario]()
    if agents is not None:
        data["agents"] = _agents(agents, data["agents"])
        data["reference"] = data["reference"] if data["reference"] in data["agents"] else None
    if scenarios is not None:
        data["scenarios"] = _scenarios(scenarios, objects)
    data["agents"] = _adjusted(data["agents"], **of_agents)
    return Experiment._checked(data | of_all), objects


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _located(source: Any) -> str:
    """An argument's path is relative to where the program runs, not to the experiment file."""
    is_name = isinstance(source, str) and source in BUILT_IN
    return source if is_name else str(Path(source).expanduser().absolute())


def _scenarios(given: Any, objects: dict[str, Scenario]) -> list[str]:
    if isinstance(given, Mapping):
        objects.update({label: Scenario.load(each) for label, each in given.items()})
        return list(given)
    sources, listed = [], as_list(given)
    for number, each in enumerate(listed, 1):
        if _is_path(each):
            if each not in BUILT_IN and not Path(each).expanduser().is_file():
                Scenario.load(each)  # For its error, which suggests a name.
            sources.append(_located(each))
        else:
            sources.append(f"scenario-{number}" if len(listed) > 1 else "scenario")
            objects[sources[-1]] = Scenario.load(each)
    return sources


def _agents(given: Any, known: dict[str, AgentSettings]) -> dict[str, AgentSettings]:
    chosen = {}
    for label, agent in given.items() if isinstance(given, Mapping) else [(None, e) for e in as_list(given)]:
        settings = dict(agent) if isinstance(agent, Mapping) else {"use": agent}
        agent = settings.pop("use", label)
        if _is_path(agent):
            agent = os.fspath(agent)
            name, use = (agent, known[agent].use or agent) if agent in known else _named(agent)
            settings = {**dict(known.get(agent, {})), **settings, "use": use}
            name = agent if name in chosen else name
        elif isinstance(agent, list | tuple):
            name, settings["use"] = "models", [_named(os.fspath(e))[1] if _is_path(e) else e for e in agent]
        else:
            name, settings["use"] = getattr(agent, "__name__", type(agent).__name__), agent
        name = printable(name) if label is None else label
        if name in chosen:
            raise ValueError(f"the agent {name} is given twice")
        chosen[name] = AgentSettings._checked(settings, f"agent {name!r}")
    return chosen


def _named(agent: str) -> tuple[str, str]:
    """What an agent is called in the results, and what it uses."""
    module, _, function = agent.rpartition(":")
    if agent not in (*NAMES, *loading.SHIPPED) and (path := loading.find_model(agent)):
        return path.stem, str(path.absolute())
    if "*" in agent:
        return Path(agent).stem.strip("*_-. ") or "models", _located(Path(agent))
    if module.endswith(".py"):
        return f"{Path(module).stem}:{function}", f"{_located(Path(module))}:{function}"
    return agent, agent


def _adjusted(
    agents: dict[str, AgentSettings],
    options: Mapping[str, Any] | None = None,
    statistics: Any = None,
    steps: int | None = None,
    train_on: Any = None,
) -> dict[str, dict[str, Any]]:
    chosen = {name: dict(settings) for name, settings in agents.items()}
    for flag, value in (("--option", options), ("--statistics", statistics)):
        if value and len(chosen) > 1:
            raise ValueError(f"{flag} needs a single --agent; give several agents their settings in a file")
    learners = [n for n, each in chosen.items() if (n if each["use"] is None else each["use"]) in [*RECIPES]]
    if steps is not None and not learners:
        raise ValueError(f"--steps is for training {', '.join(RECIPES)}; --duration-s shortens a demand file")
    if train_on and not learners:
        raise ValueError(f"--train-on is for training {', '.join(RECIPES)}")
    for name, settings in chosen.items():
        settings["options"] = settings["options"] | dict(options or {})
        if statistics:
            settings["statistics"] = _located(Path(statistics))
        if steps is not None and name in learners:
            settings["training"] = settings["training"] | {"steps": steps}
        if train_on and name in learners:
            settings["train_on"] = [Scenario.load(each) for each in as_list(train_on)]
    return chosen
