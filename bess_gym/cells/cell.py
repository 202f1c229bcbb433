"""`Cell`: a cell type's equivalent circuit, and its file."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import tomli_w
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, field_validator, model_validator

from bess_gym.cells.logs import Log
from bess_gym.cells.ocv import Ocv
from bess_gym.settings import Positive, Real, Settings, read_toml, suggest

if TYPE_CHECKING:
    from bess_gym.cells.replay import Replay

FORMAT_VERSION = 1
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "shipped").glob("*.toml"))}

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


class Cell(Settings):
    """A cell type: V = u(q) − R₀(q, T)·i − Σ v_k, with τ_k·v_k′ = R_k(q, T)·i − v_k, and one temperature.

    Resistances are linear between the knots `soc` and level beyond them. A cold cell's climb toward empty
    comes early: it has the resistances of a discharge that is deeper by `deepening_per_k` for each kelvin
    below the reference. Both current limits are magnitudes.
    """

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
        """R₀ and then each branch's resistance, along a new first axis."""
        at, kelvin = np.asarray(soc, dtype=float), np.asarray(temperature_k, dtype=float)
        coldness = (1 / kelvin - 1 / self.reference_k) / GAS_CONSTANT
        at = at - (1 - at) * self.deepening_per_k * np.maximum(self.reference_k - kelvin, 0)
        return np.array(
            [
                np.interp(at, self.soc, part.ohm) * np.exp(part.activation_energy_j_per_mol * coldness)
                for part in self.parts
            ]
        )

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Cell", folder: Path = Path()) -> "Cell":
        """Return the shipped cell of that name, or read a cell file. A relative path starts at `folder`."""
        if isinstance(source, Cell):
            return source
        if not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"a cell must be a shipped cell's name, a TOML file or a Cell, not {source!r:.60}"
            )
        path = SHIPPED.get(source) if isinstance(source, str) else None
        path = path or folder / Path(source).expanduser()
        if not path.is_file():
            name = str(source) and str(path)
            raise ValueError(f"no shipped cell or file is called {name!r}; {suggest(source, SHIPPED)}")
        return cls._checked({"name": path.stem, **read_toml(path, FORMAT_VERSION)}, path)

    @classmethod
    def fit(
        cls, logs: Log | Iterable[Log], *, slow: Log | None = None, progress: bool = True, **options: Any
    ) -> "Cell":
        """Fit a cell to its tests. Its `notes` say what they could not tell, and what was assumed instead.

        Args:
            logs: Drive cycles or pulse tests, from `read_log`.
            slow: A discharge from full to empty at C/5 or less, for the capacity and the open-circuit curve.
            progress: Whether to show a progress bar on a terminal.
            options: `name`, `credit`, `branches` (the most to use), any of the cell's limits, and values to
                hold: `capacity_ah`, `activation_energy_j_per_mol`, `heat_capacity_j_per_k` and
                `thermal_resistance_k_per_w`.

        Raises:
            ValueError: A log is too short, or the logs contradict each other.
        """
        from bess_gym.cells.fitting.fit import fit  # SciPy is slow to import.
        from bess_gym.cells.fitting.options import FitOptions

        logs = list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs]
        return fit(logs, slow, FitOptions._checked(options), progress)

    def replay(self, log: Log, *, soc: float | None = None, ambient_k: float | None = None) -> "Replay":
        """Simulate `voltage_v`, `temperature_k` and `soc` at a log's rows, from its currents and first row.

        Args:
            log: From `read_log`. No limit is enforced on its currents.
            soc: The SoC at the first row. By default, that at which a rested cell gives its voltage.
            ambient_k: By default the log's own. The first row's temperature stands in for that if there is
                none, or if the cell rests within 1.5 K of it, since two sensors seldom agree.
        """
        from bess_gym.cells.replay import replay

        return replay(self, log, soc, ambient_k)

    def to_toml(self) -> str:
        """The text of the cell's file."""
        data = self.model_dump(exclude_none=True)
        if self.ocv == Ocv.model_validate({"volts": self.ocv.volts}):
            del data["ocv"]["soc"]
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **data})

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write a cell file. One that is already there is replaced only once the new one is whole."""
        path = Path(path).expanduser()
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(self.to_toml().encode(errors="replace"))
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None

    def replace(self, **changes: Any) -> "Cell":
        """A changed copy, checked as a file is."""
        return self._checked({**dict(self), **changes})
