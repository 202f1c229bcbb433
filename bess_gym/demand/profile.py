"""A demand profile, and its resampling to a fixed step."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bess_gym.limits import MAX_STEPS

# Times closer than this share of a step are one time, so that 3 × 0.1 s meets 0.3 s.
_SAME_TIME = 1e-6


class Demand:
    """The power asked of a pack over time. Positive is discharge.

    Each value holds until the next row's time, so a row whose time is repeated lasts no time. The last
    value holds for the median positive step, or for 1 s if it is the only row, unless `duration_s` says
    when it ends. Times are shifted to start at 0.

    Args:
        time_s: When each row starts, of shape (rows,). It must not fall.
        power_w: The whole pack's watts in each row, of shape (rows,).
        duration_s: When the last row ends, counted from the first.
    """

    __slots__ = ("_duration_s", "_power_w", "_time_s")

    def __init__(self, time_s: ArrayLike, power_w: ArrayLike, duration_s: float | None = None) -> None:
        times, powers = _vector("time_s", time_s), _vector("power_w", power_w)
        if times.size != powers.size:
            raise ValueError(f"time_s has {times.size} values but power_w has {powers.size}.")
        steps_s = np.diff(times)
        if (steps_s < 0).any():
            row = int(np.argmax(steps_s < 0)) + 1
            raise ValueError(
                f"time_s must not fall, but goes from {times[row - 1]:g} to {times[row]:g} at index {row}."
            )
        if times.size > 1 and times[-1] == times[0] and duration_s is None:
            raise ValueError(f"time_s never advances: every value is {times[0]:g}.")
        self._time_s = _frozen(times - times[0])
        self._power_w = _frozen(powers + 0.0)  # adding zero turns -0.0 into 0.0
        span_s = float(self._time_s[-1])
        if duration_s is not None and not span_s < duration_s < math.inf:
            raise ValueError(f"duration_s must be past the last row, at {span_s:g} s, but is {duration_s}.")
        self._duration_s = span_s + median_step_s(self._time_s) if duration_s is None else float(duration_s)

    @property
    def time_s(self) -> np.ndarray:
        """When each row starts, from 0. Read-only."""
        return self._time_s

    @property
    def power_w(self) -> np.ndarray:
        """Each row's power. Read-only."""
        return self._power_w

    @property
    def duration_s(self) -> float:
        """The time at which the last row ends."""
        return self._duration_s

    def resample(self, step_s: float) -> np.ndarray:
        """Return the mean watts in each step of `step_s`, so that energy is kept.

        Where the profile ends inside the last step, the rest of that step counts as 0 W.

        Args:
            step_s: The seconds in each step.
        """
        if not (math.isfinite(step_s) and step_s > 0):
            raise ValueError(f"step_s must be a positive number of seconds, not {step_s}.")
        length = self._duration_s / step_s - _SAME_TIME
        if length > MAX_STEPS:
            raise ValueError(
                f"The demand lasts {self._duration_s:,.0f} s, which is more than the limit of {MAX_STEPS:,} "
                f"steps of {step_s:g} s. Use a longer step, or read a part of the file with `start_s` "
                "(`--start-s`) and `duration_s` (`--duration-s`)."
            )
        # In units of steps, cut at every row and every step: each piece has one power and one step.
        rows = np.append(self._time_s, self._duration_s) / step_s
        whole = np.rint(rows)
        rows = np.where((np.abs(rows - whole) <= _SAME_TIME) & (whole > 0), whole, rows)
        n_steps = math.ceil(rows[-1])
        cuts = np.concatenate([rows, np.arange(n_steps, dtype=float)])
        cuts.sort(kind="stable")  # merges the two ordered runs in linear time
        widths = np.diff(cuts)
        starts, widths = cuts[:-1][widths > 0], widths[widths > 0]
        power_w = self._power_w[np.searchsorted(rows, starts, side="right") - 1]
        return np.bincount(starts.astype(np.intp), weights=power_w * widths, minlength=n_steps)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Demand):
            return NotImplemented
        return (
            self._duration_s == other._duration_s
            and np.array_equal(self._time_s, other._time_s)
            and np.array_equal(self._power_w, other._power_w)
        )

    def __hash__(self) -> int:
        return hash((self._time_s.size, self._duration_s))

    def __reduce__(self) -> tuple[Any, ...]:
        return Demand, (self._time_s, self._power_w, self._duration_s)

    def __repr__(self) -> str:
        return (
            f"Demand({self._time_s.size} rows, {self._duration_s:g} s, "
            f"{self._power_w.min():g} to {self._power_w.max():g} W)"
        )


def median_step_s(time_s: np.ndarray) -> float:
    """The median positive step between rows, or 1 s where there is none."""
    steps_s = np.diff(time_s)
    steps_s = steps_s[steps_s > 0]
    # Twelve digits drop the rounding error of subtracting two large times.
    return float(f"{np.median(steps_s):.12g}") if steps_s.size else 1.0


def _vector(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"found {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}.") from None
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a 1-D array with at least one value, not of shape {array.shape}.")
    if array.size > MAX_STEPS:
        raise ValueError(f"{name} has {array.size:,} values, more than the limit of {MAX_STEPS:,}.")
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{name} must be finite, but is {array[index]} at index {index}.")
    return array


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
