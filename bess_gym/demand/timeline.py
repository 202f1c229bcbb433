"""Put a file's rows in order of time, and report what is odd about their times."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np

from bess_gym.demand.profile import median_step_s
from bess_gym.tables.messages import Notes, count, option, quote
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.times import Times, parse_times

_HOUR_S = 3600.0
# A step this many times the usual one, and over a minute, is a gap in the record.
_GAP_STEPS = 20
_LENGTH = re.compile(r"((step|segment|phase) )?(duration|length|dauer|duree|dt|delta t(ime)?)")


def order_rows(times: Times, body: Body, column: Column, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, in order, and their seconds from the first."""
    rows = _timed_rows(times.seconds, body, column, notes)
    steps = np.diff(times.seconds[rows])
    if not steps.any():
        cause = "there is only one row with a time" if rows.size == 1 else f"{column} never advances"
        raise ValueError(
            f"{cause}. Give {option('row_step_s')}, or name the time with {option('time_column')}."
        )
    if np.sum(steps < 0) > np.sum(steps > 0):
        rows = rows[::-1]
        notes.assume("The rows are newest first, and were reversed.")
    seconds = times.seconds[rows]
    if times.is_local and times.start_s is not None:
        seconds = _across_clock_changes(seconds, times.start_s, body.lines[rows], notes)
    back = np.flatnonzero(np.diff(seconds) < 0) + 1
    if back.size:
        row, cells = rows[back[0]], body.cells[column]
        where = f"on line {body.lines[row]}, from {quote(cells[rows[back[0] - 1]])} to {quote(cells[row])}"
        if times.start_s is None:
            raise ValueError(
                f"the time in {column} goes back {where}. Name a time that never restarts with "
                f"{option('time_column')}, or give the step between rows with {option('row_step_s')}."
            )
        notes.doubt(f"Sorted the rows by time, which goes back {count(back.size, 'time')}, first {where}.")
        order = np.argsort(seconds, kind="stable")
        rows, seconds = rows[order], seconds[order]
    return rows, np.round(seconds - seconds[0], 9)


def row_lengths_s(
    table: Table, body: Body, columns: list[Column], unit: str | None, notes: Notes
) -> np.ndarray | None:
    """How long each row lasts, if the table is a schedule of steps rather than a log."""
    if len(columns) != 1 or not _LENGTH.fullmatch(" ".join(columns[0].words)):
        return None
    times = parse_times(table, body, columns, notes, unit=unit)
    if times.start_s is not None:
        return None
    lengths_s = times.seconds + times.first_s
    steps = np.diff(lengths_s[~np.isnan(lengths_s)])
    if steps.any() and (steps >= 0).all():
        if lengths_s[0] > 0:
            notes.doubt(
                f"{columns[0]} only rises, and was read as the time since the start. If it is how long each "
                "row lasts, replace it with each row's starting time."
            )
        return None
    if not (lengths_s > 0).all():
        row = int(np.argmin(lengths_s > 0))
        raise ValueError(
            f"{columns[0]} must say how long each row lasts, but line {body.lines[row]} has "
            f"{quote(body.cells[columns[0]][row])}."
        )
    return lengths_s


def report_steps(time_s: np.ndarray, lines: np.ndarray, notes: Notes) -> None:
    steps = np.diff(time_s)
    gaps = np.flatnonzero(steps > max(_GAP_STEPS * median_step_s(time_s), 60))
    if gaps.size:
        longest = gaps[np.argmax(steps[gaps])]
        notes.doubt(
            f"The time has {count(gaps.size, 'long gap')}, the longest {steps[longest]:,.0f} s, after line "
            f"{lines[longest]}. The value before a gap holds through it."
        )
    repeats = np.flatnonzero(steps == 0)
    if repeats.size:
        text = (
            f"{count(repeats.size, 'row')} had the same time as the next, first on line {lines[repeats[0]]}. "
            "Only the last value at each time counts."
        )
        if repeats.size > max(2, steps.size / 4):
            notes.doubt(f"{text} If the times are rounded, give {option('row_step_s')}.")
        else:
            notes.assume(text)


def _timed_rows(seconds: np.ndarray, body: Body, column: Column, notes: Notes) -> np.ndarray:
    rows, untimed = np.flatnonzero(~np.isnan(seconds)), np.flatnonzero(np.isnan(seconds))
    if untimed.size:
        first = f"line {body.lines[untimed[0]]}: {quote(body.cells[column][untimed[0]])}"
        if untimed.size > max(rows.size / 4, 3) or rows.size == 0:
            raise ValueError(
                f"{column} has no time that can be read in {count(untimed.size, 'row')}, first on {first}. "
                f"See {option('time_column')}, {option('day_first')} and {option('row_step_s')}."
            )
        notes.doubt(f"Skipped {count(untimed.size, 'row')} with no time in {column}, first on {first}.")
    return rows


def _across_clock_changes(seconds: np.ndarray, start_s: float, lines: np.ndarray, notes: Notes) -> np.ndarray:
    """Undo the repeated hour at the end of daylight saving, which cannot be anything else."""
    usual_s = median_step_s(seconds)
    if usual_s > _HOUR_S:
        return seconds
    steps = np.diff(seconds)
    shifts = np.zeros(seconds.size)
    for row in np.flatnonzero(np.abs(np.abs(steps - usual_s) - _HOUR_S) <= max(usual_s / 2, 2)) + 1:
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=start_s + seconds[row])
        if moment.weekday() != 6 or moment.hour > 4 or moment.month not in (3, 4, 9, 10, 11):
            continue
        if steps[row - 1] <= 0:
            shifts[row] = _HOUR_S
            notes.doubt(
                f"The clock goes back an hour on line {lines[row]}; read as the end of daylight saving."
            )
        else:
            # The logger may as well have been off, and the file names no zone to settle it.
            notes.doubt(
                f"The clock skips an hour on line {lines[row]}, perhaps for daylight saving. The value "
                f"before it holds through that hour; to close the gap, give {option('row_step_s')}."
            )
    return seconds + np.cumsum(shifts)
