"""A cell type's parameters. The fit and the replay work on these, and `Cell` adds both to them."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, field_validator, model_validator

from bess_gym.cells.ocv import Ocv
from bess_gym.physics.equations import lookup_soc
from bess_gym.settings import Positive, Real, Settings

GAS_CONSTANT = 8.314462618
MAX_BRANCHES = 3
POOR_FIT = "The fit is poor"  # Cell files hold these words, so they must not change.
# The plant tabulates resistances on an even grid of this pitch, which is exact only for knots that lie on it.
SOC_PITCH = 0.005
GRID = np.linspace(0, 1, round(1 / SOC_PITCH) + 1)


def _not_celsius(value: float) -> float:
    if not 150 <= value <= 500:
        raise ValueError(f"must be in kelvin, from 150 to 500, not {value:g}; 25 °C is 298.15")
    return value


Kelvin = Annotated[Real, AfterValidator(_not_celsius)]
Energy = Annotated[Real, Field(ge=0, le=1e5)]
_Lead = Annotated[Real, Field(ge=0, le=1e4)]
_TimeConstant = Annotated[Real, Field(ge=1e-3, le=1e7)]


class Resistance(Settings):
    """Ohms at the cell's knots and reference temperature, and how fast they rise in the cold."""

    ohm: tuple[Annotated[Real, Field(ge=1e-9, le=1e4)], ...]
    activation_energy_j_per_mol: Energy = 0.0


class Branch(Resistance):
    """A resistance with a capacitance across it."""

    time_constant_s: _TimeConstant


class Diffusion(Settings):
    """The SoC at the surface of the electrodes' particles, at which the open-circuit voltage is read.

    It is ahead of the cell's SoC by the sum of a fast and a slow mode, each with τ·x′ = g·i / capacity − x.

    Attributes:
        lead_s: Each mode's g: under a steady current, it is ahead by the charge of so many seconds.
        time_constant_s: Each mode's τ.
        spread: The particles differ: their leads are spread evenly from 1 − spread to 1 + spread times x.
        activation_energy_j_per_mol: How every g and τ lengthens in the cold.
        reserve_soc: How far below SoC 0 the curve goes on, for a surface that is drawn further.
        reserve_drop_v: How far it falls over that reserve. It is level beyond.
    """

    lead_s: tuple[_Lead, _Lead]
    time_constant_s: tuple[_TimeConstant, _TimeConstant]
    spread: Annotated[Real, Field(ge=0, le=1)] = 0.0
    activation_energy_j_per_mol: Energy = 0.0
    reserve_soc: Annotated[Real, Field(ge=1e-4, le=0.5)] = 0.01
    reserve_drop_v: Annotated[Real, Field(ge=0)] = 0.0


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
    diffusion: Diffusion | None = None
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
        if self.diffusion and self.diffusion.reserve_drop_v >= self.ocv.volts[0]:
            raise ValueError(f"diffusion.reserve_drop_v must be below the {self.ocv.volts[0]:g} V at empty")
        return self

    @property
    def poor_fit(self) -> str | None:
        """The note that says that the cell matches its own logs poorly, and why; or None."""
        return next((note for note in self.notes if note.startswith(POOR_FIT)), None)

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
        at = lookup_soc(at, self.reference_k - kelvin, self.deepening_per_k)
        return np.array(
            [
                np.interp(at, self.soc, part.ohm) * np.exp(part.activation_energy_j_per_mol * coldness)
                for part in self.parts
            ]
        )
