"""Lay the command line's flags over an experiment file, or over a command's defaults."""

from pathlib import Path
from typing import Any

from bess_agents import loading
from bess_agents.experiments.config import FORMAT_VERSION, AgentSettings, Experiment
from bess_agents.reports.text import printable
from bess_agents.rl.recipes import RECIPES
from bess_gym.scenarios.scenario import BUILT_IN
from bess_gym.settings import read_toml


def with_flags(
    file: Path | None,
    defaults: dict[str, Any],
    agents: list[str] | None,
    options: dict[str, Any],
    steps: int | None,
    scenarios: list[str] | None,
    eval_seeds: str | None,
    train_seeds: str | None,
) -> Experiment:
    data = dict(Experiment._checked(read_toml(file, FORMAT_VERSION) if file else defaults, file))
    if agents:
        data["agents"] = _chosen(agents, data["agents"])
        data["reference"] = data["reference"] if data["reference"] in data["agents"] else None
    chosen = {name: dict(settings) for name, settings in data["agents"].items()}
    if options and len(chosen) > 1:
        raise ValueError("--option needs a single --agent; give several agents their options in a file")
    learners = [name for name, settings in chosen.items() if (settings["use"] or name) in RECIPES]
    if steps and not learners:
        raise ValueError(f"--steps is for training {', '.join(RECIPES)}; --duration-s shortens a demand file")
    for name, settings in chosen.items():
        settings["options"] = settings["options"] | options
        if steps and name in learners:
            settings["training"] = settings["training"] | {"steps": steps}
    if scenarios:  # A flag's path is relative to where the command runs, not to the file.
        data["scenarios"] = [str(Path(s).absolute()) if file and s not in BUILT_IN else s for s in scenarios]
    seeds = {"eval_seeds": eval_seeds, "train_seeds": train_seeds}
    given = {name: value for name, value in seeds.items() if value is not None}
    return Experiment._checked(data | given | {"agents": chosen})


def _chosen(agents: list[str], known: dict[str, AgentSettings]) -> dict[str, AgentSettings]:
    chosen = {}
    for agent in agents:
        name, use = agent, agent
        module, _, function = agent.rpartition(":")
        if agent not in loading.SHIPPED and (path := loading.find_model(agent)):
            name, use = path.stem, str(path.absolute())
        elif module.endswith(".py"):
            name, use = f"{Path(module).stem}:{function}", f"{Path(module).absolute()}:{function}"
        if agent in known or agent in (*loading.PLANNERS, *RECIPES):
            name, use = agent, agent
        name = printable(agent if name in chosen else name)
        if name in chosen:
            raise ValueError(f"--agent {agent} is given twice")
        chosen[name] = known.get(agent, AgentSettings(use=use))
    return chosen
