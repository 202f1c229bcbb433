"""A cell's test log, from arrays or from a cycler's file."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from bess_gym.tables.messages import checked, reading
from bess_gym.tables.options import LogOptions

_KELVIN = (150.0, 500.0)
_SENSORS_DIFFER_K = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A test of one cell, with a value per row. The arrays are read-only copies."""

    time_s: np.ndarray  # shifted to start at 0; a time may repeat, but never falls
    current_a: np.ndarray  # positive is discharge
    voltage_v: np.ndarray
    temperature_k: np.ndarray | None = None  # the cell's own
    ambient_k: float | None = None
    name: str = "log"
    # Net charge taken out since the first row, by the cycler's counter. Unlike the integral of the current,
    # it includes what moved while nothing was logged.
    charge_ah: np.ndarray | None = None
    notes: tuple[str, ...] = ()  # what the reader assumed, such as the sign

    def __post_init__(self) -> None:
        for name in ("time_s", "current_a", "voltage_v", "temperature_k", "charge_ah"):
            if getattr(self, name) is not None or name in ("time_s", "current_a", "voltage_v"):
                object.__setattr__(self, name, self._vector(name))
        steps_s = np.diff(self.time_s)
        if (steps_s < 0).any():
            raise ValueError(f"time_s must not fall, but does at index {np.argmax(steps_s < 0) + 1}.")
        if not steps_s.any():
            raise ValueError("time_s never advances.")
        for name in ("temperature_k", "ambient_k"):
            if getattr(self, name) is not None:
                kelvin = np.atleast_1d(getattr(self, name))
                if (wrong := kelvin[~((kelvin > _KELVIN[0]) & (kelvin < _KELVIN[1]))]).size:
                    raise ValueError(f"{name} must be in kelvin, but has {wrong[0]:g}; 25 °C is 298.15 K.")

    def _vector(self, name: str) -> np.ndarray:
        try:
            array = np.array(getattr(self, name), dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}.") from None
        if array.ndim != 1 or array.size < 2:
            raise ValueError(
                f"{name} must be a 1-D array of at least two values, not of shape {array.shape}."
            )
        if array.size != np.size(self.time_s):
            raise ValueError(f"{name} has {array.size} values but time_s has {np.size(self.time_s)}.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but is not at index {np.argmin(np.isfinite(array))}.")
        array += -array[0] if name in ("time_s", "charge_ah") else 0.0
        array.flags.writeable = False
        return array

    @property
    def _sensed_ambient_k(self) -> float | None:
        """The ambient as the cell's own sensor reads it, which is seldom quite the chamber's figure."""
        if self.ambient_k is None or self.temperature_k is None:
            return self.ambient_k
        first_k, idle = (
            float(self.temperature_k[0]),
            abs(self.current_a[0]) < 0.05 * np.abs(self.current_a).max(),
        )
        return first_k if idle and abs(first_k - self.ambient_k) < _SENSORS_DIFFER_K else self.ambient_k

    def __repr__(self) -> str:
        return f"Log({self.name!r}, {self.time_s.size} rows, {self.time_s[-1]:g} s)"


def read_log(
    path: str | PathLike[str],
    *,
    ambient_k: float | None = None,
    time_column: str | int | None = None,
    current_column: str | int | None = None,
    voltage_column: str | int | None = None,
    temperature_column: str | int | None = None,
    sheet: str | int | None = None,
    sign: Literal["discharge", "charge"] | None = None,
    current_unit: str | None = None,
    time_unit: str | None = None,
    row_step_s: float | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a cell's test as the cycler saved it. Options left out are worked out from the file.

    Args:
        path: Delimited text, a workbook, or a MATLAB or Parquet file.
        ambient_k: The temperature around the cell. By default, the median of a chamber's column, if any.
        time_column: The column with the time: its name, or its position from 1.
        current_column: The column with the current.
        voltage_column: The column with the cell's voltage.
        temperature_column: The column with the cell's temperature.
        sheet: The sheet or MATLAB struct. By default the longest, with a warning.
        sign: What a positive current means in the file.
        current_unit: The unit of the current: A or mA.
        time_unit: The unit of a time in plain numbers: ns, us, ms, s, min, h or d.
        row_step_s: The seconds between rows, in place of a time column.
        day_first: Whether 01/02/2024 is 1 February.
        decimal: The decimal mark.
        encoding: The text encoding.

    Raises:
        ValueError: The file cannot be read, is ambiguous, or lacks a time, a current or a voltage.

    Warns:
        UserWarning: Rows were skipped, or a likely reading was chosen over another.
    """
    options = {name: value for name, value in locals().items() if name not in ("path", "ambient_k")}
    # Imported on use, so that `import bess_gym` does not load the file libraries.
    from bess_gym.tables.cycler import read_test

    with reading(path) as notes:
        fields = read_test(path, checked(LogOptions, options), notes)
        if ambient_k is not None:
            fields["ambient_k"] = ambient_k
        return Log(**fields, name=Path(path).stem, notes=tuple(notes.assumptions))
