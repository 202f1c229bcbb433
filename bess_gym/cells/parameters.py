"""A cell type's parameters. The fit and the replay work on these, and `Cell` adds both to them."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, field_validator, model_validator

from bess_gym.cells.ocv import Ocv
from bess_gym.settings import Positive, Real, Settings

GAS_CONSTANT = 8.314462618
MAX_BRANCHES = 3
# The plant tabulates resistances on an even grid of this pitch, which is exact only for knots that lie on it.
SOC_PITCH = 0.005
GRID = np.linspace(0, 1, round(1 / SOC_PITCH) + 1)


def _not_celsius(value: float) -> float:
    if not 150 <= value <= 500:
        raise ValueError(f"must be in kelvin, from 150 to 500, not {value:g}; 25 °C is 298.15")
    return value


Kelvin = Annotated[Real, AfterValidator(_not_celsius)]
Energy = Annotated[Real, Field(ge=0, le=1e5)]


class Resistance(Settings):
    """Ohms at the cell's knots and reference temperature, and how fast they rise in the cold."""

    ohm: tuple[Annotated[Real, Field(ge=1e-9, le=1e4)], ...]
    activation_energy_j_per_mol: Energy = 0.0


class Branch(Resistance):
    """A resistance with a capacitance across it."""

    time_constant_s: Annotated[Real, Field(ge=1e-3, le=1e7)]


class CellParameters(Settings):
    """The fields of a `Cell`, which describes them."""

    name: str = "cell"
    credit: str = ""
    notes: tuple[str, ...] = ()
    capacity_ah: Annotated[Real, Field(ge=1e-6, le=1e6)]
    heat_capacity_j_per_k: Positive
    thermal_resistance_k_per_w: Positive
    voltage_min_v: Positive | None = None
    voltage_max_v: Positive | None = None
    temperature_max_k: Kelvin | None = None
    discharge_current_a: Positive | None = None
    charge_current_a: Positive | None = None
    reference_k: Kelvin = 298.15
    deepening_per_k: Annotated[Real, Field(ge=0, le=0.05)] = 0.0
    soc: tuple[Real, ...]
    resistance: Resistance
    branches: tuple[Branch, ...] = ()
    ocv: Ocv

    @field_validator("soc")
    @classmethod
    def _knots(cls, soc: tuple[float, ...]) -> tuple[float, ...]:
        if not soc or soc[0] < 0 or soc[-1] > 1 or (np.diff(soc) < SOC_PITCH / 2).any():
            raise ValueError("needs at least one knot, and must rise within 0 to 1; write 50% as 0.5")
        for knot in soc:
            if abs(knot / SOC_PITCH - round(knot / SOC_PITCH)) > 1e-6:
                raise ValueError(f"each knot must be a multiple of {SOC_PITCH}, and {knot:g} is not")
        return soc

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.branches) > MAX_BRANCHES:
            raise ValueError(f"a cell has at most {MAX_BRANCHES} branches, not {len(self.branches)}")
        for index, part in enumerate(self.parts):
            if len(part.ohm) != len(self.soc):
                place = f"branches.{index - 1}" if index else "resistance"
                raise ValueError(f"{place}.ohm has {len(part.ohm)} values, but soc has {len(self.soc)} knots")
        low, high = self.voltage_min_v or 0.0, self.voltage_max_v or np.inf
        if low >= high:
            raise ValueError(f"voltage_min_v ({low:g}) must be below voltage_max_v ({high:g})")
        if low >= max(self.ocv.volts) or high <= min(self.ocv.volts):
            raise ValueError(
                "the voltage limits leave the cell no room: its open-circuit voltage runs from "
                f"{min(self.ocv.volts):g} to {max(self.ocv.volts):g} V"
            )
        return self

    @property
    def parts(self) -> tuple[Resistance, ...]:
        """The series resistance, then the branches."""
        return (self.resistance, *self.branches)

    def resistances_ohm(self, soc: ArrayLike, temperature_k: ArrayLike) -> np.ndarray:
        """Look up the series resistance and each branch's.

        Args:
            soc: From 0 to 1, of any shape.
            temperature_k: Of a shape that broadcasts with that of `soc`.

        Returns:
            Ohms, of shape (1 + branches, *shape). The series resistance comes first.
        """
        at, kelvin = np.asarray(soc, dtype=float), np.asarray(temperature_k, dtype=float)
        coldness = (1 / kelvin - 1 / self.reference_k) / GAS_CONSTANT
        at = at - (1 - at) * self.deepening_per_k * np.maximum(self.reference_k - kelvin, 0)
        return np.array(
            [
                np.interp(at, self.soc, part.ohm) * np.exp(part.activation_energy_j_per_mol * coldness)
                for part in self.parts
            ]
        )
