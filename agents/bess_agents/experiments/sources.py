"""The scenarios of an experiment: where they come from, what they are called, and what tells them apart."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bess_agents.reports.text import digest, printable
from bess_gym.scenarios.loads import Recorded
from bess_gym.scenarios.scenario import BUILT_IN, Scenario, configure


def load_scenario(source: Any, folder: Path) -> Scenario:
    is_file = isinstance(source, str | os.PathLike) and source not in BUILT_IN
    return Scenario.load(str(folder / Path(source).expanduser()) if is_file else source)


def title_of(name: str, changes: Mapping[str, Any]) -> str:
    """A demand file adds its name."""
    demand = changes.get("demand")
    is_file = isinstance(demand, Mapping) and "file" in demand
    return printable(f"{name}-{Path(changes['demand']['file']).stem}" if is_file else name)


def changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`changes` are settings as in a scenario file, but the demand may also be what an env takes."""
    changes, demand = dict(changes), changes.get("demand", {})
    profile = None if isinstance(demand, Mapping) else changes.pop("demand")
    if profile is None and demand and not {"file", "kind"} & set(demand) and scenario.demand.kind != "file":
        raise ValueError(f"--{next(iter(demand)).replace('_', '-')} needs a file: give --demand")
    return configure(scenario.replace(**changes) if changes else scenario, demand=profile)


def scenario_digest(scenario: Scenario) -> str:
    """Defaults are left out, so that a later release's new settings do not change it."""
    settings = scenario.model_dump(mode="json", exclude_defaults=True)
    if isinstance(scenario.demand, Recorded):
        profile = scenario.demand.profile
        contents = digest(profile.time_s.tobytes() + profile.power_w.tobytes())
        settings["demand"] = [contents, profile.duration_s, scenario.demand.episode_s]
    return digest(settings)
