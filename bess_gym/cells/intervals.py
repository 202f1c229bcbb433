"""What the current did between a log's rows."""

from dataclasses import dataclass

import numpy as np

from bess_gym.cells.logs import Log

# Over shorter intervals a tester's counter is too coarse to say more than the currents do.
_COUNTED_S = 5.0


@dataclass(frozen=True)
class Intervals:
    """For each row, the interval that ends at it. The first is empty."""

    step_s: np.ndarray
    current_a: np.ndarray  # held over the interval
    unlogged_ah: np.ndarray  # drawn as well, while nothing was logged

    @property
    def drawn_ah(self) -> np.ndarray:
        """The net charge drawn from the first row to each."""
        return np.cumsum(self.current_a * self.step_s / 3600 + self.unlogged_ah)


def intervals(log: Log) -> Intervals:
    step_s = np.diff(log.time_s, prepend=log.time_s[0])
    after_a, before_a = log.current_a, np.append(log.current_a[0], log.current_a[:-1])
    # Testers log sparsely at rest and densely under load, so a pulse does not reach into a long interval.
    quieter_a = np.where(np.abs(before_a) < np.abs(after_a), before_a, after_a)
    held_a = np.where(is_gap(step_s), quieter_a, (before_a + after_a) / 2)
    unlogged_ah = np.zeros_like(step_s)
    if log.charge_ah is not None:
        counted_ah = np.diff(log.charge_ah, prepend=log.charge_ah[0])
        long = step_s >= _COUNTED_S
        mean_a = counted_ah * 3600 / np.maximum(step_s, _COUNTED_S)
        mean_a = np.clip(mean_a, np.minimum(before_a, after_a), np.maximum(before_a, after_a))
        beyond_ah = counted_ah - mean_a * step_s / 3600
        unlogged = long & (np.abs(beyond_ah) > 0.005 * np.ptp(log.charge_ah))
        # A counter that ticks more coarsely than the current flows would only add noise.
        ticks = np.abs(counted_ah[counted_ah != 0])
        fine = ticks.min(initial=np.inf) < 0.2 * np.abs(after_a - before_a) * step_s / 3600
        held_a = np.where(long & fine & ~unlogged, mean_a, held_a)
        unlogged_ah = np.where(unlogged, counted_ah - held_a * step_s / 3600, 0.0)
    return Intervals(step_s, held_a, unlogged_ah)


def is_gap(step_s: np.ndarray) -> np.ndarray:
    """Whether each interval is far longer than one next to it."""
    gap = np.zeros(step_s.size, dtype=bool)
    moving = np.flatnonzero(step_s > 0)
    padded = np.pad(step_s[moving], 1, constant_values=np.inf)
    gap[moving] = padded[1:-1] > np.maximum(5 * np.minimum(padded[:-2], padded[2:]), 2.0)
    return gap
