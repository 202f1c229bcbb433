"""The sections of a scenario. Every default is the paper's value, or switches a feature off."""

import contextlib
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from bess_gym.cells.cell import Cell
from bess_gym.cells.ocv import Ocv
from bess_gym.limits import MAX_CELLS
from bess_gym.scenarios.values import Drawn, PerCell, Uniform, parse, possible_values
from bess_gym.settings import NonNegative, Positive, Real, Settings, Whole

Spread = Annotated[Real, Field(ge=0, le=0.3)]
Exponent = Annotated[Real, Field(ge=0, le=1e6)]


def _per_cell(value: Any, info: ValidationInfo) -> Drawn:
    return parse(str(info.field_name), value, may_draw=False)


def _drawn(value: Any, info: ValidationInfo) -> Drawn:
    return parse(str(info.field_name), value, may_draw=True)


def _single(value: Drawn) -> Drawn:
    if isinstance(value, tuple):
        raise ValueError("must be one value, not a list")
    return value


def _fraction(value: float) -> float:
    if value > 1:
        raise ValueError(f"must be at most 1, not {value:g} (this looks like per cent; write 5% as 0.05)")
    return value


class Cells(Settings):
    """The cells as the planners know them, and their state at reset."""

    type: Cell | None = None
    capacity_ah: PerCell = 2.5
    resistance_ohm: Drawn = Uniform(low=0.03, high=0.04)
    soc: Drawn = Uniform(low=0.70, high=0.75)
    temperature_k: Drawn | None = None  # None starts each cell at its ambient temperature.
    converter_resistance_ohm: NonNegative = 0.010
    heat_capacity_j_per_k: PerCell = 40.23
    thermal_resistance_k_per_w: PerCell = 41.05
    ambient_k: float = 298.0
    ocv: Ocv = Ocv.model_validate("samsung-25r")
    # Graded cells: relative standard deviations, the same at every reset.
    capacity_spread: Spread = 0.0
    resistance_spread: Annotated[Real, Field(ge=0, le=1)] = 0.0
    spread_correlation: Annotated[Real, Field(ge=-1, le=1)] = 0.0
    # Used cells: `capacity_ah` over their capacity when new.
    health: PerCell = 1.0
    # Each of the pack's "cells" is a module of so many like cells. The settings stay those of one cell.
    in_series: Annotated[Whole, Field(ge=1, le=10_000)] = 1
    in_parallel: Annotated[Whole, Field(ge=1, le=10_000)] = 1

    @field_validator(
        "capacity_ah", "heat_capacity_j_per_k", "thermal_resistance_k_per_w", "health", mode="before"
    )
    @classmethod
    def _fixed(cls, value: Any, info: ValidationInfo) -> Drawn:
        return _per_cell(value, info)

    @field_validator("resistance_ohm", "soc", "temperature_k", mode="before")
    @classmethod
    def _initial(cls, value: Any, info: ValidationInfo) -> Drawn | None:
        return None if value is None and info.field_name == "temperature_k" else _drawn(value, info)

    @field_validator("ambient_k", mode="before")
    @classmethod
    def _ambient(cls, value: Any, info: ValidationInfo) -> Drawn:
        return _single(_per_cell(value, info))


class Limits(Settings):
    """What the protection never lets a cell pass. Both currents are magnitudes. A limit of 0 is off."""

    soc_min: NonNegative = 0.05
    soc_max: NonNegative = 0.95
    discharge_current_a: Positive = 5.0
    charge_current_a: Positive = 5.0
    voltage_min_v: NonNegative | None = None
    voltage_max_v: NonNegative | None = None
    temperature_max_k: NonNegative | None = None

    _fractions = field_validator("soc_min", "soc_max")(_fraction)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min:g}) must be below soc_max ({self.soc_max:g})")
        if self.voltage_min_v and self.voltage_max_v and self.voltage_min_v >= self.voltage_max_v:
            raise ValueError(
                f"voltage_min_v ({self.voltage_min_v:g}) must be below voltage_max_v ({self.voltage_max_v:g})"
            )
        return self

    @field_validator("temperature_max_k")
    @classmethod
    def _kelvin(cls, value: float | None) -> float | None:
        return value and float(possible_values("temperature_k", value))


def type_settings(cell: Cell, health: Any = 1.0) -> dict[str, dict[str, Any]]:
    """The settings that a cell type gives, by section. `health` scales its capacity, a new cell's."""
    given = {name: value for name, value in cell if value is not None}
    with contextlib.suppress(ValueError):  # `Cells` names what is wrong with it.
        left = parse("health", health, may_draw=False)
        given["capacity_ah"] = parse("capacity_ah", np.multiply(left, cell.capacity_ah), may_draw=False)  # type: ignore[arg-type]
    given["resistance_ohm"] = float(cell.resistances_ohm(0.5, cell.reference_k)[0])
    return {
        section: {name: given[name] for name in fields.keys() & given.keys() - {"soc"}}
        for section, fields in (("cells", Cells.model_fields), ("limits", Limits.model_fields))
    }


class Bands(Settings):
    """How far a cell may be from the pack's mean."""

    soc: Positive = 0.01
    temperature_k: Positive = 0.75

    _fractions = field_validator("soc")(_fraction)


class Policy(Settings):
    """β₁ and β₂ of the sharing rule."""

    soc_exponent: Exponent = 8.0
    temperature_exponent: Exponent = 12.0


class Barrier(Settings):
    """The weights of the barrier's parts, in watts, and the sharpness of its softplus."""

    soc_band: NonNegative = 50.0
    temperature_band: NonNegative = 2500.0
    current: NonNegative = 2500.0
    soc_limit: NonNegative = 2500.0
    unmet: NonNegative = 10.0
    sharpness: Positive = 100.0


class Sensors(Settings):
    """Standard deviations of reading errors. Noise is drawn at each step, bias per cell at each reset."""

    soc_noise: Spread = 0.0
    soc_bias: Spread = 0.0
    temperature_noise_k: NonNegative = 0.0
    temperature_bias_k: NonNegative = 0.0
    resistance_noise: Spread = 0.0  # relative
    resistance_bias: Spread = 0.0  # relative
    forecast_error: Annotated[Real, Field(ge=0, le=10)] = 0.0  # relative, on the steps after the present one


class Plant(Settings):
    """How the real pack differs from `Cells`. Planners are told none of this."""

    capacity_spread: Spread = 0.0  # relative standard deviation
    cooling_spread: Spread = 0.0  # relative standard deviation
    ambient_gradient_k: Annotated[Real, Field(ge=-100, le=100)] = 0.0  # from the first cell to the last
    activation_energy_j_per_mol: Annotated[Real, Field(ge=0, le=1e5)] = 0.0
    rc_resistance_ohm: Annotated[Real, Field(ge=0, le=10)] = 0.0
    rc_time_constant_s: Positive = 30.0
    self_discharge_per_month: NonNegative = 0.0  # the share of its capacity that a cell leaks in 30 days
    self_discharge_spread: Annotated[Real, Field(ge=0, le=2)] = 0.0  # relative standard deviation
    neighbour_conductance_w_per_k: NonNegative = 0.0  # between cells j and j + 1

    _fractions = field_validator("self_discharge_per_month")(_fraction)


class Ageing(Settings):
    """How the cells wear. Only planners on a sharing rule are told of it, and not of its spread."""

    model: Literal["nmc", "lfp"] | None = None
    spread: Annotated[Real, Field(ge=0, le=1)] = 0.0  # relative standard deviation of the loss at one age
    scale: Annotated[Real, Field(ge=0, le=1e6)] = 1.0  # multiplies the law's losses
    end_of_life: Positive = 0.8
    weight: NonNegative = 0.0  # what a cell's life is worth, in Wh lost per Wh that it holds
    knee_health: Positive | None = None  # below it, further wear counts `knee_factor` times
    knee_factor: Annotated[Real, Field(ge=1, le=100)] | None = None

    @field_validator("knee_health")
    @classmethod
    def _a_share(cls, value: float | None) -> float | None:
        return value and _fraction(value)

    @field_validator("end_of_life")
    @classmethod
    def _some_life(cls, value: float) -> float:
        if not 0.1 <= _fraction(value) < 1:
            raise ValueError(f"is the share of capacity that is left, from 0.1 to below 1, not {value:g}")
        return value

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.weight and not self.model:
            raise ValueError('a weight needs a `model`, "nmc" or "lfp", or there is no wear to price')
        if self.knee_health and self.knee_factor is None:
            raise ValueError("knee_health needs a knee_factor: how many times the wear below it counts")
        if self.knee_health is None and self.knee_factor not in (None, 1):
            raise ValueError("knee_factor needs a knee_health: the health below which it applies")
        return self


class Fault(Settings):
    """Something that happens to one named cell, or to `count` random ones, each at its own time."""

    kind: Literal["bypass", "resistance", "cooling"]
    time_s: float | Uniform
    cell: Annotated[Whole, Field(ge=0)] | None = None
    count: Annotated[Whole, Field(ge=1, le=MAX_CELLS)] = 1
    factor: Annotated[Real, Field(ge=0, le=1000)] | None = None

    @field_validator("time_s", mode="before")
    @classmethod
    def _time(cls, value: Any, info: ValidationInfo) -> Drawn:
        return _single(_drawn(value, info))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cell is not None and self.count != 1:
            raise ValueError("give either cell or count")
        if self.kind == "bypass" and self.factor is not None:
            raise ValueError("a bypass takes no factor")
        if self.kind == "resistance" and not self.factor:
            raise ValueError("a resistance fault needs a positive factor, such as 2 to double it")
        if self.kind == "cooling" and (self.factor or 0) > 1:
            raise ValueError("a cooling fault's factor is the share of cooling that is left, from 0 to 1")
        return self
