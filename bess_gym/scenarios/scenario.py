"""`Scenario`: everything that defines a pack and its task."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bess_gym.demand.profile import Demand
from bess_gym.limits import MAX_CELLS, MAX_STEPS
from bess_gym.scenarios.hardware import BalancerSettings, ConverterSettings
from bess_gym.scenarios.inheritance import cell_type, changed_settings
from bess_gym.scenarios.loads import Load, Phases, Recorded, count_steps, parse_load
from bess_gym.scenarios.modules import lumped_sections
from bess_gym.scenarios.prices import Prices
from bess_gym.scenarios.sections import (
    Ageing,
    Bands,
    Barrier,
    Cells,
    Fault,
    Limits,
    Plant,
    Policy,
    Sensors,
    type_settings,
)
from bess_gym.settings import Positive, Settings, Whole, check_version, read_toml, suggest

FORMAT_VERSION = 1
_HOUR_S = 3600.0
BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.toml"))}


class Scenario(Settings):
    """A pack, its limits and its demand. The defaults are the paper's; docs/scenarios.md lists them."""

    n_cells: Annotated[Whole, Field(ge=1, le=MAX_CELLS)] = 100
    step_s: Positive = 1.0
    preview_steps: Annotated[Whole, Field(ge=0, le=1000)] = 10
    wiring: Literal["converters", "series"] = "converters"
    vary: bool = False
    cells: Cells = Cells()
    converter: ConverterSettings = ConverterSettings()
    balancer: BalancerSettings = BalancerSettings()
    limits: Limits = Limits()
    bands: Bands = Bands()
    policy: Policy = Policy()
    barrier: Barrier = Barrier()
    demand: Load = Phases()
    sensors: Sensors = Sensors()
    plant: Plant = Plant()
    faults: tuple[Fault, ...] = ()
    ageing: Ageing = Ageing()
    prices: Prices | None = None

    _load = field_validator("demand", mode="before")(parse_load)

    @model_validator(mode="before")
    @classmethod
    def _typed(cls, data: Any) -> Any:
        """A cell type gives the settings that are left out."""
        cells = data.get("cells") if isinstance(data, Mapping) else None
        if not isinstance(cells, Mapping) or cells.get("type") is None:
            return data
        cell = cell_type(cells["type"], Path())
        data = {"limits": {}, **data, "cells": {**cells, "type": cell}}
        typed = type_settings(cell, cells.get("health", 1.0)).items()
        return data | {
            name: {**given, **data[name]} for name, given in typed if isinstance(data[name], Mapping)
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, value in self.cells:
            if isinstance(value, tuple) and len(value) != self.n_cells:
                raise ValueError(f"cells.{name} has {len(value)} values, but n_cells is {self.n_cells}")
        for fault in self.faults:
            if fault.cell is not None and fault.cell >= self.n_cells:
                raise ValueError(
                    f"a fault names cell {fault.cell}, but cells go from 0 to {self.n_cells - 1}"
                )
        if self.demand.total_s / self.step_s > MAX_STEPS:
            raise ValueError(
                f"the demand lasts {self.demand.total_s:,.0f} s, more than the limit of {MAX_STEPS:,} steps "
                f"of {self.step_s:g} s; use a longer step_s, or a shorter duration_s"
            )
        return self

    @model_validator(mode="after")
    def _step_is_stable(self) -> Self:
        constant_s = np.min(
            np.multiply(self.cells.heat_capacity_j_per_k, self.cells.thermal_resistance_k_per_w)
        )
        if min(self.step_s, 1) > constant_s or self.step_s > max(constant_s, _HOUR_S):
            raise ValueError(
                f"step_s ({self.step_s:g}) is too long for the cells' thermal time constant "
                f"({constant_s:g} s). Where that is 1 s or more, steps of up to an hour are allowed"
            )
        most_w_per_k = np.min(self.lumped.cells.heat_capacity_j_per_k) / (4 * min(self.step_s, 1))
        if self.plant.neighbour_conductance_w_per_k > most_w_per_k:
            raise ValueError(
                f"plant.neighbour_conductance_w_per_k must be at most {most_w_per_k:.3g} for these cells' "
                "heat capacity; that already keeps neighbours at one temperature"
            )
        return self

    @model_validator(mode="after")
    def _hardware_fits(self) -> Self:
        if self.converter.standby_w or self.converter.drop_v:
            pack, given = self.lumped, self.converter
            limit_a, volts = pack.limits.discharge_current_a, pack.cells.ocv.mean_volts()
            if given.standby_w + given.drop_v * limit_a > volts * limit_a / 2:
                raise ValueError(
                    f"converter.standby_w ({given.standby_w:g}) and drop_v ({given.drop_v:g}) are for one "
                    f"converter, and would lose over half of the {volts * limit_a:.3g} W that its cell gives"
                )
        return self

    @model_validator(mode="after")
    def _limits_leave_room(self) -> Self:
        limits, volts = self.limits, self.cells.ocv.volts
        if (limits.voltage_min_v or 0) >= max(volts) or (limits.voltage_max_v or np.inf) <= min(volts):
            raise ValueError(
                "limits.voltage_min_v and voltage_max_v are for one cell, and leave it no room: its "
                f"open-circuit voltage runs from {min(volts):g} to {max(volts):g} V"
            )
        if (limits.temperature_max_k or np.inf) <= self.cells.ambient_k:
            raise ValueError(
                f"limits.temperature_max_k ({limits.temperature_max_k:g}) must be above cells.ambient_k "
                f"({self.cells.ambient_k:g}), or no current could flow"
            )
        return self

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if self.prices and self.prices.reward:
            vars(self).update(self.prices.reward_sections(self.barrier, self.ageing))
        return self

    @property
    def episode_steps(self) -> int:
        """How many steps an episode lasts."""
        window_s = self.demand.episode_s if isinstance(self.demand, Recorded) else None
        return count_steps(window_s or self.demand.total_s, self.step_s)

    @property
    def lumped(self) -> "Scenario":
        """The same pack, with each module written as one large cell. Without modules, the scenario itself."""
        if self.cells.in_series == self.cells.in_parallel == 1:
            return self
        return self.model_copy(update=lumped_sections(self.cells, self.limits, self.plant))

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Scenario | dict[str, Any]") -> "Scenario":
        """Return the built-in scenario of that name, or read a TOML file.

        Args:
            source: A built-in name such as "paper", the path of a scenario file, a `Scenario`, or what
                `to_dict` returned.
        """
        if isinstance(source, Scenario):
            return source
        if isinstance(source, dict) and "format_version" in source:
            check_version((settings := dict(source)).pop("format_version"), FORMAT_VERSION, "the scenario")
            return Scenario._checked(settings)
        if not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"scenario must be a built-in name, a TOML file or a Scenario, not {source!r:.60}"
            )
        return _load(source, Path(), ())

    def to_dict(self) -> dict[str, Any]:
        """Every setting, with any recorded demand, as data that JSON can hold and that `load` takes."""
        settings = {"format_version": FORMAT_VERSION, **self.model_dump(mode="json")}
        if isinstance(self.demand, Recorded):
            profile = self.demand.profile
            arrays = {"time_s": profile.time_s.tolist(), "power_w": profile.power_w.tolist()}
            settings["demand"]["profile"] = arrays | {"duration_s": profile.duration_s}
        return settings

    def replace(self, **changes: Any) -> "Scenario":
        """A changed copy. A section is given as in a file: `replace(bands={"soc": 0.02})` keeps the rest.

        Args:
            **changes: Top-level settings such as `n_cells`, and sections as dicts of their settings.
        """
        return Scenario._checked(changed_settings(self, changes, Path()))


def configure(scenario: Any, n_cells: int | None = None, demand: Any = None) -> Scenario:
    """The scenario that an environment's `scenario`, `n_cells` and `demand` arguments describe."""
    scenario = Scenario.load(scenario)
    if n_cells is not None:
        scenario = scenario.replace(n_cells=n_cells)
    if demand is None:
        return scenario
    if not isinstance(demand, Demand):
        try:
            demand = Demand(np.arange(np.size(demand)) * scenario.step_s, demand)
        except ValueError as error:
            raise ValueError(
                f"demand must be a Demand or a 1-D array of watts, one per step: {error}"
            ) from None
        if len(demand.power_w) == 1:  # A single row does not say how long it lasts.
            demand = Demand([0.0, scenario.step_s / 2], np.repeat(demand.power_w, 2))
    return scenario.replace(demand=demand)


def _load(source: "str | os.PathLike[str]", folder: Path, inheritors: tuple[Path, ...]) -> Scenario:
    path = BUILT_IN.get(source) if isinstance(source, str) else None
    path = path or folder / Path(source).expanduser()
    if not path.is_file():
        name = str(source) and str(path)
        raise ValueError(f"no built-in scenario or file is called {name!r}; {suggest(source, BUILT_IN)}")
    if path.resolve() in inheritors:
        raise ValueError(f"{path} is its own base")
    data = read_toml(path, FORMAT_VERSION)
    try:
        base = data.pop("base", None)
        start = Scenario() if base is None else _load(str(base), path.parent, (*inheritors, path.resolve()))
        return Scenario._checked(changed_settings(start, data, path.parent, inherited_by=path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
