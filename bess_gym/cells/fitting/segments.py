"""Logs as the fit sees them: segments over which the charge is known, and a guess at where each starts."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.intervals import intervals, is_gap
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import GAS_CONSTANT, GRID

FEWEST_ROWS = 30
SHORTEST_S = 60.0
ROOM_K = 298.15
ENERGY_UNIT = 1e4  # J/mol
USUAL_ENERGY = 2.5

_MOST_SEGMENTS = 40


@dataclass
class Segment:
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

    @property
    def coldness(self) -> np.ndarray:
        """The logarithm of the Arrhenius factor at each row, for one ENERGY_UNIT."""
        return ENERGY_UNIT / GAS_CONSTANT * (1 / self.temperature_k - 1 / ROOM_K)

    def socs(self, capacity_ah: float) -> np.ndarray:
        """The SoC at each row."""
        return self.soc - self.drawn_ah / capacity_ah

    def responses(self, rows: np.ndarray) -> np.ndarray:
        """Columns of the current, and of its lags by 10 and 100 s: a rough cell's drop is a sum of them."""
        decays = (np.exp(-self.step_s / constant_s) for constant_s in (10.0, 100.0))
        return np.column_stack([self.current_a, *(lag(d, (1 - d) * self.held_a) for d in decays)])[rows]

    def shows_its_soc(self, volts: np.ndarray, capacity_ah: float) -> bool:
        """Whether the first voltage tells the SoC: the cell is idle, full or steady, and not on a plateau."""
        idle = np.abs(self.current_a) < capacity_ah / 15
        near = np.interp(self.voltage_v[0] + np.array([-0.03, -0.01, 0.01, 0.03]), volts, GRID)
        # Where the curve is steep, even a cell that still relaxes is placed well.
        if not idle[0] or near[3] == 1 or near[3] - near[0] < 0.02:
            return bool(idle[0])
        if near[2] - near[1] > 0.08:
            return False
        end = idle.size if idle.all() else int(idle.argmin())
        rest_s, volts = np.cumsum(self.step_s[:end]), self.voltage_v[:end]
        if rest_s[-1] < 5:
            return False
        # A relaxing cell has about as far to go as it would drift in five minutes.
        return bool(abs(np.polyfit(rest_s, volts, 1)[0]) * max(rest_s[-1], 300) < 0.005)


def split(log: Log) -> list[Segment]:
    """Split a log wherever its voltage jumps across a gap, unless a counter says what was drawn meanwhile."""
    between, size = intervals(log), log.time_s.size
    starts = np.zeros(0, dtype=int)
    if log.charge_ah is None:
        jump_v = np.abs(np.diff(log.voltage_v, prepend=log.voltage_v[0]))
        longest_s = max(120.0, 3 * np.quantile(between.step_s, 0.99))
        starts = np.flatnonzero(is_gap(between.step_s) & (between.step_s > longest_s) & (jump_v > 0.003))
        starts = np.sort(starts[np.argsort(-jump_v[starts])[: _MOST_SEGMENTS - 1]])
        # A row with a gap on each side is no segment.
        starts = (
            starts[log.time_s[np.append(starts[1:], size) - 1] > log.time_s[starts]]
            if starts.size
            else starts
        )
        starts = starts[log.time_s[starts - 1] > 0]
    ambient_k, drawn_ah = likely_ambient_k(log), between.drawn_ah
    temperature_k = np.full(size, ambient_k) if log.temperature_k is None else log.temperature_k
    return [
        Segment(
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


def likely_ambient_k(log: Log) -> float:
    """The ambient temperature: as given, or else what the cell settles at before its test, or its lowest."""
    if log._sensed_ambient_k is not None:
        return log._sensed_ambient_k
    if log.temperature_k is None:
        return ROOM_K
    start = int(np.argmax(np.abs(log.current_a) > 0.02 * np.abs(log.current_a).max()))
    first_k, settled_k, lowest_k = *log.temperature_k[[0, start]], np.quantile(log.temperature_k, 0.01)
    if settled_k > lowest_k + 1:
        return float(lowest_k)
    return float(first_k if abs(first_k - settled_k) < 0.5 else settled_k)


def check_usable(log: Log) -> None:
    """Refuse a log that is too short or too flat to fit to."""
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
    """Refuse a log whose voltage steps the wrong way with its current."""
    for rows in (1, 5):  # Over one row, a voltage that is logged late can look the same.
        steps_a, steps_v = (each[rows:] - each[:-rows] for each in (log.current_a, log.voltage_v))
        stepped = np.abs(steps_a) > 0.2 * np.abs(log.current_a).max()
        if not stepped.any() or np.mean((steps_a * steps_v)[stepped] > 0) <= 0.75:
            return
    raise ValueError(f"{log.name}: the voltage rises with the discharge current, so its sign is wrong")


def locate(segment: Segment, volts: np.ndarray, capacity_ah: float) -> tuple[float, float]:
    """The starting SoC that best explains a segment with constant resistances, and their sum."""
    rows = segment.sample(600)
    responses = segment.responses(rows)
    soc = GRID - segment.drawn_ah[rows, None] / capacity_ah
    drop_v = np.interp(soc, GRID, volts) - segment.voltage_v[rows, None]
    ohm = np.linalg.lstsq(responses, drop_v)[0]
    misfit = np.mean((drop_v - responses @ ohm) ** 2 + (soc - soc.clip(0, 1)) ** 2, axis=0)
    # Under a steady current, a wrong SoC passes for a resistance. The first row settles that.
    best = int(np.argmin(misfit + 0.1 * (drop_v[0] - responses[0] @ ohm.clip(0)) ** 2))
    return float(GRID[best]), float(ohm[:, best].sum())
