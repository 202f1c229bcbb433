"""Logs as the fit sees them: pieces over which the charge is known, and a guess at where each starts."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.intervals import intervals, is_gap
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import GRID

FEWEST_ROWS = 30
SHORTEST_S = 60.0
ROOM_K = 298.15

_MOST_PIECES = 40


@dataclass
class Piece:
    """Rows of one log. Each array has a value for every row, or for the interval that ends at it."""

    log: Log
    rows: slice
    step_s: np.ndarray
    held_a: np.ndarray
    drawn_ah: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_k: np.ndarray  # measured, or else the best guess so far
    ambient_k: float
    soc: float = 1.0  # at the first row

    def sample(self, count: int) -> np.ndarray:
        """At most `count` rows, spread evenly but in step with no cycle."""
        size = self.step_s.size
        if size <= count:
            return np.arange(size)
        return np.unique(
            ((np.arange(count) + np.random.default_rng(0).random(count)) * size / count).astype(int)
        )

    def responses(self, rows: np.ndarray) -> np.ndarray:
        """Columns of the current, and of its lags by 10 and 100 s: a rough cell's drop is a sum of them."""
        decays = (np.exp(-self.step_s / constant_s) for constant_s in (10.0, 100.0))
        return np.column_stack([self.current_a, *(lag(d, (1 - d) * self.held_a) for d in decays)])[rows]

    def shows_its_soc(self, volts: np.ndarray, capacity_ah: float) -> bool:
        """Whether the first voltage tells the SoC: the cell is idle, full or steady, and not on a plateau."""
        idle = np.abs(self.current_a) < capacity_ah / 15
        if not idle[0] or self.voltage_v[0] > volts[-1] - 0.03:
            return bool(idle[0])
        if np.ptp(np.interp(self.voltage_v[0] + np.array([-0.01, 0.01]), volts, GRID)) > 0.08:
            return False
        end = idle.size if idle.all() else int(idle.argmin())
        rest_s, volts = np.cumsum(self.step_s[:end]), self.voltage_v[:end]
        if rest_s[-1] < 5:
            return False
        # A relaxing cell has about as far to go as it would drift in five minutes.
        return bool(abs(np.polyfit(rest_s, volts, 1)[0]) * max(rest_s[-1], 300) < 0.005)


def cut(log: Log) -> list[Piece]:
    """Cut a log wherever its voltage jumps across a gap, unless a counter says what was drawn meanwhile."""
    between, size = intervals(log), log.time_s.size
    starts = np.zeros(0, dtype=int)
    if log.charge_ah is None:
        jump_v = np.abs(np.diff(log.voltage_v, prepend=log.voltage_v[0]))
        longest_s = max(120.0, 3 * np.quantile(between.step_s, 0.99))
        starts = np.flatnonzero(is_gap(between.step_s) & (between.step_s > longest_s) & (jump_v > 0.003))
        starts = np.sort(starts[np.argsort(-jump_v[starts])[: _MOST_PIECES - 1]])
        # A row with a gap on each side is no piece.
        starts = (
            starts[log.time_s[np.append(starts[1:], size) - 1] > log.time_s[starts]]
            if starts.size
            else starts
        )
        starts = starts[log.time_s[starts - 1] > 0]
    ambient_k, drawn_ah = surroundings_k(log), between.drawn_ah
    temperature_k = np.full(size, ambient_k) if log.temperature_k is None else log.temperature_k
    return [
        Piece(
            log,
            rows,
            np.append(0.0, between.step_s[rows][1:]),
            between.current_a[rows],
            drawn_ah[rows] - drawn_ah[rows.start],
            log.current_a[rows],
            log.voltage_v[rows],
            temperature_k[rows],
            ambient_k,
        )
        for rows in (slice(start, end) for start, end in pairwise([0, *starts.tolist(), size]))
    ]


def surroundings_k(log: Log) -> float:
    """The ambient temperature: as given, or else what the cell settles at before its test, or its lowest."""
    if log._around_k is not None:
        return log._around_k
    if log.temperature_k is None:
        return ROOM_K
    start = int(np.argmax(np.abs(log.current_a) > 0.02 * np.abs(log.current_a).max()))
    first_k, settled_k, lowest_k = *log.temperature_k[[0, start]], np.quantile(log.temperature_k, 0.01)
    if settled_k > lowest_k + 1:
        return float(lowest_k)
    return float(first_k if abs(first_k - settled_k) < 0.5 else settled_k)


def check_usable(log: Log) -> None:
    if not isinstance(log, Log):
        raise ValueError(f"a fit needs each log as read_log returns it, not {log!r:.60}")
    duration_s = log.time_s[-1] - log.time_s[0]
    if log.time_s.size < FEWEST_ROWS or duration_s < SHORTEST_S:
        raise ValueError(
            f"{log.name} is too short: it has {log.time_s.size} rows over {duration_s:g} s, and a fit "
            f"needs at least {FEWEST_ROWS} rows and {SHORTEST_S:g} s"
        )
    if not log.current_a.any():
        raise ValueError(f"{log.name}: no current flows, so it says nothing about the cell")
    if np.ptp(log.voltage_v) == 0:
        raise ValueError(f"{log.name}: the voltage never changes; is it the right column?")


def check_sign(log: Log) -> None:
    steps_a, steps_v = np.diff(log.current_a), np.diff(log.voltage_v)
    stepped = np.abs(steps_a) > 0.2 * np.abs(log.current_a).max()
    if stepped.any() and np.mean((steps_a * steps_v)[stepped] > 0) > 0.75:
        raise ValueError(f"{log.name}: the voltage rises with the discharge current, so its sign is wrong")


def locate(piece: Piece, volts: np.ndarray, capacity_ah: float) -> tuple[float, float]:
    """The starting SoC that best explains a piece with constant resistances, and their sum."""
    rows = piece.sample(600)
    responses = piece.responses(rows)
    soc = GRID - piece.drawn_ah[rows, None] / capacity_ah
    drop_v = np.interp(soc, GRID, volts) - piece.voltage_v[rows, None]
    ohm = np.linalg.lstsq(responses, drop_v)[0]
    misfit = np.mean((drop_v - responses @ ohm) ** 2 + (soc - soc.clip(0, 1)) ** 2, axis=0)
    # Under a steady current, a wrong SoC passes for a resistance. The first row settles that.
    best = int(np.argmin(misfit + 0.1 * (drop_v[0] - responses[0] @ ohm.clip(0)) ** 2))
    return float(GRID[best]), float(ohm[:, best].sum())
