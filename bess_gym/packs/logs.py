"""`PackLog`: a BMS log of one string, with one current and a voltage for each cell."""

from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from bess_gym.cells.intervals import intervals, is_gap
from bess_gym.cells.logs import Log
from bess_gym.tables.options import LogOptions

_SHORTEST_GAP_S = 120.0
_PARKED_S = 900.0  # A shorter gap may be a dropout, through which the current goes on.
_FEWEST_STEPS = 20


class PackLogOptions(LogOptions):
    """How to read a BMS log."""

    voltage_columns: str | None = Field(
        default=None,
        description="A pack's cell voltages: a pattern such as 'V_*', positions such as 3-18, or a list.",
    )


@dataclass(frozen=True, eq=False, repr=False)
class PackLog:
    """A log of cells in series. The arrays are read-only copies, and `log[a:b]` is a part of its rows.

    Attributes:
        time_s: Of shape (rows,), shifted to start at 0. A time may repeat, but never falls.
        current_a: The string's current, of shape (rows,). Positive is discharge.
        voltage_v: Of shape (rows, cells). NaN stands for a reading that is missing or was set aside.
        temperature_k: The cells' typical temperature, of shape (rows,), if it is logged.
        name: What reports call it.
        labels: The cells' names. By default, their numbers from 1.
        notes: What the reader assumed, such as the sign.
        median: The log of the median cell.
    """

    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_k: np.ndarray | None = None
    name: str = "log"
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    median: Log = field(init=False)

    def __post_init__(self) -> None:
        volts = np.array(self.voltage_v, dtype=float)
        if volts.ndim != 2 or volts.shape[1] < 2:
            raise ValueError(
                f"voltage_v must be of shape (rows, cells), with two cells or more, not {volts.shape}."
            )
        if np.isinf(volts).any() or np.isnan(volts).all(axis=0).any() or np.isnan(volts).all(axis=1).any():
            raise ValueError(
                "voltage_v must be finite or NaN, with a reading in every row and for every cell."
            )
        labels = tuple(self.labels) or tuple(str(cell + 1) for cell in range(volts.shape[1]))
        if len(labels) != volts.shape[1]:
            raise ValueError(f"there are {len(labels)} labels for {volts.shape[1]} cells.")
        volts.flags.writeable = False
        median = Log(self.time_s, self.current_a, row_medians(volts), self.temperature_k, name=self.name)
        checked = {name: getattr(median, name) for name in ("time_s", "current_a", "temperature_k")}
        for name, value in {**checked, "voltage_v": volts, "labels": labels, "median": median}.items():
            object.__setattr__(self, name, value)

    @property
    def gaps(self) -> np.ndarray:
        """Whether the logger was off before each row, as it is while a vehicle is parked."""
        step_s = np.diff(self.time_s, prepend=0.0)
        return is_gap(step_s) & (step_s > max(_SHORTEST_GAP_S, 10 * np.median(step_s[step_s > 0])))

    @property
    def passed_a(self) -> np.ndarray:
        """The mean current since the row before. None flows through a long gap."""
        between = intervals(self.median)
        return np.where(self.gaps & (between.step_s > _PARKED_S), 0.0, between.current_a)

    @property
    def held_rows(self) -> int:
        """For how many rows a reading stands. Some BMSs report their cells in turn, a few in each row."""
        steps = np.flatnonzero(np.abs(np.diff(self.current_a)) > 0.1 * np.abs(self.current_a).max())[:2000]
        if steps.size < _FEWEST_STEPS:
            return 1
        return round(1 / max(float(np.mean(self.voltage_v[steps + 1] != self.voltage_v[steps])), 0.01))

    def __getitem__(self, rows: slice) -> "PackLog":
        arrays = {name: getattr(self, name) for name in ("time_s", "current_a", "voltage_v", "temperature_k")}
        return replace(self, **{name: array[rows] for name, array in arrays.items() if array is not None})

    def __repr__(self) -> str:
        return f"PackLog({self.name!r}, {len(self.labels)} cells, {self.time_s.size} rows)"


def row_medians(values: np.ndarray) -> np.ndarray:
    """The median of each row's numbers, or NaN. Far quicker and leaner than `np.nanmedian`."""
    ordered, counts = np.sort(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1)
    return np.take_along_axis(ordered, np.column_stack([(counts - 1) // 2, counts // 2]), 1).mean(axis=1)
