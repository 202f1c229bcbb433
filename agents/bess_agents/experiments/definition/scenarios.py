"""The scenarios of an experiment: where they come from, what they are called, and what tells them apart."""

import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bess_agents.experiments.notices import Notices
from bess_agents.reports.results import Point
from bess_agents.reports.text import digest, printable
from bess_gym.scenarios.loads import Recorded, count_steps, profile_of
from bess_gym.scenarios.sanity import fitting_ageing_model
from bess_gym.scenarios.scenario import BUILT_IN, Scenario, configure

YEAR_S = 365.25 * 86400
# A rough time for one step with a planner, and what one life may take.
_STEP_S, _CELL_STEP_S = 60e-6, 1e-6
_MOST_CANCELLED = 0.01  # of the energy that a demand moves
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


def swept(
    title: str, scenario: Scenario, sweep: Mapping[str, Sequence[Any]]
) -> Iterator[tuple[str, Scenario, Point]]:
    """Each point of a sweep: its title, its scenario and where it lies. With no sweep, there is one."""
    for values in itertools.product(*sweep.values()):
        point, changes = dict(zip(sweep, values, strict=True)), dict[str, Any]()
        for name, value in point.items():
            section, _, setting = name.partition(".")
            changes[section] = {**changes.get(section, {}), setting: value} if setting else value
        where = printable(", ".join(f"{name}={value}" for name, value in point.items()))
        try:
            at_point = scenario.replace(**changes) if changes else scenario
        except ValueError as error:
            raise ValueError(f"the sweep's {where}: {error}") from None
        yield f"{title} ({where})" if where else title, at_point, Point(title, point)


def scenario_digest(scenario: Scenario) -> str:
    """Defaults are left out, so that a later release's new settings do not change it."""
    settings = scenario.model_dump(mode="json", exclude_defaults=True)
    if isinstance(scenario.demand, Recorded):
        profile = scenario.demand.profile
        contents = digest(profile.time_s.tobytes() + profile.power_w.tobytes())
        settings["demand"] = [contents, profile.duration_s, scenario.demand.episode_s]
    return digest(settings)


def for_life(scenario: Scenario) -> Scenario:
    """With shorter steps where the life would otherwise depend on them.

    A demand that is not a whole number of steps drifts across them as it repeats. Its reversals then fall
    inside steps, where charge and discharge cancel.
    """
    load, step_s = scenario.demand, scenario.step_s
    if scenario.episode_steps * step_s < (1 + 1e-4) * load.total_s:  # A random window has no gap either.
        return scenario
    profile = profile_of(load, scenario.n_cells, np.random.default_rng(0))
    edges_s = np.append(profile.time_s, profile.duration_s)
    energy_j = np.append(0.0, np.cumsum(profile.power_w * np.diff(edges_s)))

    def moved_j(step_s: float, offset: float) -> float:
        ends_s = np.arange(-offset * step_s, profile.duration_s + step_s, step_s)
        passes, within_s = np.divmod(ends_s, profile.duration_s)
        steps_j = np.diff(passes * energy_j[-1] + np.interp(within_s, edges_s, energy_j))
        return np.abs(steps_j) @ np.diff(ends_s.clip(0, profile.duration_s)) / step_s

    def cancels(step_s: float, against_s: float) -> bool:
        """Whether drifting steps move less energy than a first pass in steps of `against_s`."""
        first_j = np.abs(profile.resample(against_s)).sum() * against_s
        return np.mean([moved_j(step_s, k / 8) for k in range(8)]) < (1 - _MOST_CANCELLED) * first_j

    if cancels(step_s, step_s):
        while cancels(step_s, scenario.step_s / 16):
            step_s /= 2
    return scenario if step_s == scenario.step_s else scenario.replace(step_s=step_s)


def life_steps(scenario: Scenario, years: float) -> int:
    return count_steps(years * YEAR_S, scenario.step_s)


def check_duration(scenario: Scenario, years: float, with_planner: bool = True) -> None:
    """Refuse a life of too many steps, and warn of one that is long for a planner."""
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
        if with_planner:
            warnings.warn(f"{message}.", stacklevel=1)


def with_ageing(scenario: Scenario, title: str, notices: Notices) -> Scenario:
    if scenario.ageing.model:
        return scenario
    model = fitting_ageing_model(scenario)
    notices.tell(
        f"It sets no [ageing] model, so the cells age by the {model!r} law, which fits their voltage.", title
    )
    return scenario.replace(ageing={"model": model})
