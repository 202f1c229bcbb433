"""A pack's logs as one run of currents, and the voltages that the plant's own kernels give under it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from bess_gym.cells.cell import Cell
from bess_gym.cells.replay import run_cells
from bess_gym.packs.logs import PackLog

_BETWEEN_LOGS_S = 86400.0
_MOST_GAPS, _MOST_CYCLES = 150, 100
_MOST_ROWS, _MOST_READINGS = 4000, 200_000  # compared with the model; every row drives it
_SENSOR_ERROR = 0.01  # of the charge that passes


@dataclass(frozen=True)
class String:
    """Cells of one type in series. Each array but the last has a value for each cell."""

    cell: Cell
    capacity_ah: np.ndarray
    resistance: np.ndarray  # as a multiple of the type's
    soc: np.ndarray  # at the first row
    # How the log was sampled: how far the current between two rows is from the earlier's to the later's, and
    # by what share of a row the voltages lag the current.
    timing: tuple[float, ...] = (0.5, 0.0)

    @property
    def resistance_ohm(self) -> np.ndarray:
        return self.resistance * self.cell.resistances_ohm(0.5, self.cell.reference_k)[0]


def _averaged(values: np.ndarray, rows: int) -> np.ndarray:
    """The mean over each row and those just before it."""
    return uniform_filter1d(values, rows, mode="nearest", origin=(rows - 1) // 2)


class Timeline:
    """Logs, end to end.

    Counting the current misses what flows in a gap, and drifts over many cycles. That uncounted charge is
    unknown at the rows `knots`, and linear in time between them.
    """

    def __init__(self, logs: list[PackLog]) -> None:
        step_s = np.concatenate([np.diff(log.time_s, prepend=-_BETWEEN_LOGS_S) for log in logs])
        step_s[0] = 0.0
        self.time_s, self.step_s = np.cumsum(step_s), step_s
        # A reading that stands for many rows answers, on average, to the current over those rows.
        self.medians = [
            replace(log.median, current_a=_averaged(log.current_a, log.held_rows)) for log in logs
        ]
        self.current_a = np.concatenate([median.current_a for median in self.medians])
        self.median_v = np.concatenate([log.median.voltage_v for log in logs])
        self.gaps = np.concatenate([np.append(log is not logs[0], log.gaps[1:]) for log in logs])
        self.passed_a = np.concatenate(
            [np.append(0, _averaged(log.passed_a, log.held_rows)[1:]) for log in logs]
        )
        self.passed_a[self.gaps] = np.concatenate([np.append(0, log.passed_a[1:]) for log in logs])[self.gaps]
        self.change_a = np.where(self.gaps, 0.0, np.diff(self.current_a, prepend=self.current_a[0]))
        self.drawn_ah = np.cumsum(self.passed_a * step_s) / 3600
        self.moved_ah = np.cumsum(np.abs(self.passed_a) * step_s) / 3600
        temperatures = [log.temperature_k for log in logs if log.temperature_k is not None]
        self.temperature_k = np.concatenate(temperatures) if len(temperatures) == len(logs) else None

        self.reading_s = (
            float(np.median(step_s[step_s > 0])) * logs[0].held_rows
        )  # between readings of a cell
        self.rows, self.block = self._sample(len(logs[0].labels))
        starts = np.cumsum([0, *(log.time_s.size for log in logs)])
        parts = np.split(self.rows, np.searchsorted(self.rows, starts[1:-1]))
        self.voltage_v = np.vstack(
            [log.voltage_v[r - s] for log, r, s in zip(logs, parts, starts, strict=False)]
        )
        self.knots, self.drift_ah = self._knots()

    def _sample(self, cells: int) -> tuple[np.ndarray, int]:
        """Rows that fill whole blocks, and a block's length. A quarter go to the steps of current."""
        size = self.time_s.size
        count = min(size, _MOST_ROWS, max(_MOST_READINGS // cells, 600))
        unsteady = np.abs(self.current_a - uniform_filter1d(self.current_a, 41))
        weights = 3 + unsteady / (unsteady.mean() or 1.0)
        rows = np.sort(np.random.default_rng(0).choice(size, count, False, weights / weights.sum()))
        # A step tells most from within a block, which matters in a log that has only one.
        jumps, longest = np.diff(self.current_a[rows]) ** 2, min(20, count // 10)
        block = min((longest, longest - 1), key=lambda block: jumps[block - 1 :: block].sum())
        return rows[: count - count % block], block

    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots, and how much charge the count is likely to miss between each and the next."""
        gaps = np.flatnonzero(self.gaps)
        gaps = gaps[np.argsort(-np.abs(self.median_v[gaps] - self.median_v[gaps - 1]))[:_MOST_GAPS]]
        span_ah = max(np.ptp(part) for part in np.split(self.drawn_ah, np.sort(gaps))) or 1.0
        # Within one cycle, a drift could not be told from a capacity.
        drifts = self.moved_ah[-1] > 4 * span_ah
        cycle_ah = max(2 * span_ah, self.moved_ah[-1] / _MOST_CYCLES)
        cycles = np.searchsorted(self.moved_ah, np.arange(0, self.moved_ah[-1] * drifts, cycle_ah))
        knots = np.unique(np.concatenate([[0, self.time_s.size - 1], gaps - 1, gaps, cycles]))
        knots = knots[np.diff(self.time_s[knots], append=np.inf) > 0]
        drift_ah = drifts * _SENSOR_ERROR * np.diff(self.moved_ah[knots])
        return knots, drift_ah + span_ah * np.where(self.gaps[knots[1:]], 2e-3, 1e-6)

    @property
    def is_steady(self) -> bool:
        """Whether the current changes too seldom to tell how the resistances vary with SoC."""
        current_a = self.current_a[self.rows[:: self.rows.size // 200 + 1]]
        return bool(np.abs(np.diff(current_a)).sum() <= 6 * np.abs(current_a).max())

    def step_ohm(self) -> float | None:
        """The median cell's resistance over three rows, if steps of current show it."""
        steps_a = (self.current_a[3:] - self.current_a[:-3]) * (
            np.convolve(self.gaps, [1, 1, 1], "valid")[1:] == 0
        )
        steps_a *= np.abs(steps_a) > 0.05 * np.abs(self.current_a).max()
        ohm = steps_a @ (self.median_v[:-3] - self.median_v[3:]) / (steps_a @ steps_a or 1.0)
        return float(ohm) if ohm > 0 else None

    def drop_v(self, cell: Cell) -> np.ndarray:
        """At the sampled rows, the drop across the resistances of a cell that stays half full."""
        faint = 1e-6  # so that it does not warm
        endless = String(cell, np.array([1e15]), np.array([faint]), np.array([0.5]))
        volts = self.run(endless, np.zeros(self.knots.size))[0, :, 0]
        return (np.interp(0.5, cell.ocv.soc, cell.ocv.volts) - volts) / faint

    def run(
        self, string: String, uncounted_ah: np.ndarray, rows: np.ndarray | None = None, warmer_k: float = 0.0
    ) -> np.ndarray:
        """Volts, kelvin and SoC, of shape (3, rows, cells). By default, at the sampled rows."""
        extra_ah = np.diff(
            np.interp(self.time_s, self.time_s[self.knots], uncounted_ah), prepend=uncounted_ah[0]
        )
        passed_a = self.passed_a + (string.timing[0] - 0.5) * self.change_a
        passed_a += 3600 * extra_ah / np.maximum(self.step_s, 1e-9)
        cell, ambient_k = string.cell, self.temperature_k
        if ambient_k is None:
            ambient_k = np.full(self.time_s.size, cell.reference_k)
        else:  # The cells follow the measured temperature within seconds, whatever their own heat.
            cell = cell.model_copy(update={"heat_capacity_j_per_k": 2e9, "thermal_resistance_k_per_w": 1e-9})
        start = (string.soc - uncounted_ah[0] / string.capacity_ah, string.capacity_ah, string.resistance_ohm)
        drive = (
            self.time_s,
            passed_a,
            self.current_a - string.timing[1] * self.change_a,
            ambient_k + warmer_k,
        )
        return run_cells(cell, *start, ambient_k[0] + warmer_k, *drive, self.rows if rows is None else rows)
