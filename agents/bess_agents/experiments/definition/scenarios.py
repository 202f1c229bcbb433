"""The scenarios of an experiment: where they come from, what they are called, and what tells them apart."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bess_agents.experiments.notices import Notices
from bess_agents.reports.text import digest, printable
from bess_gym.scenarios.loads import Recorded, count_steps
from bess_gym.scenarios.sanity import fitting_ageing_model
from bess_gym.scenarios.scenario import BUILT_IN, Scenario, configure

YEAR_S = 365.25 * 86400
# A rough time for one step with a planner, and what one life may take.
_STEP_S, _CELL_STEP_S = 60e-6, 1e-6
_LONG_S, _TOO_LONG_S = 1800, 6 * 3600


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


def life_steps(scenario: Scenario, years: float) -> int:
    return count_steps(years * YEAR_S, scenario.step_s)


def check_duration(scenario: Scenario, years: float) -> None:
    steps = life_steps(scenario, years)
    expected_s = steps * (_STEP_S + _CELL_STEP_S * scenario.n_cells)
    if expected_s > _LONG_S:
        longer = "longer steps, as with --step-s 300, " if scenario.step_s < 300 else ""
        message = (
            f"{years:g} years are {steps:,} steps of {scenario.step_s:g} s, which could take a planner "
            f"{expected_s / 3600:,.1f} hours for each seed; take {longer}fewer cells or fewer years"
        )
        if expected_s > _TOO_LONG_S:
            raise ValueError(message)
        warnings.warn(f"{message}.", stacklevel=1)


def with_ageing(scenario: Scenario, title: str, notices: Notices) -> Scenario:
    if scenario.ageing.model:
        return scenario
    model = fitting_ageing_model(scenario)
    notices.tell(
        f"It sets no [ageing] model, so the cells age by the {model!r} law, which fits their voltage.", title
    )
    return scenario.replace(ageing={"model": model})
