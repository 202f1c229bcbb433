"""Put a file's rows in order of time."""

import numpy as np

from bess_gym.tables.daylight import across_clock_changes
from bess_gym.tables.messages import Notes, count, option, quote
from bess_gym.tables.table import Body, Column
from bess_gym.tables.times import Times, strays


def order_rows(
    times: Times, body: Body, column: Column, notes: Notes, *, is_meter: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, in order, and their seconds from the first.

    A meter is never switched off, so the hour that its clock skips for daylight saving is no gap.
    """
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
    stray = strays(times.seconds[rows], is_dated=times.start_s is not None)
    if stray.any():
        row = rows[stray][0]
        notes.doubt(
            f"Skipped {count(int(stray.sum()), 'row')} with a stray time in {column}, first on line "
            f"{body.lines[row]}: {quote(body.cells[column][row])}."
        )
    rows = rows[~stray]
    seconds = times.seconds[rows]
    if times.is_local and times.start_s is not None:
        was_sorted = (np.diff(seconds) >= 0).all()
        seconds = across_clock_changes(seconds, times.start_s, body.lines[rows], is_meter, notes)
        if was_sorted:  # by the clock, which mixes the two passes of a repeated hour
            rows, seconds = rows[np.argsort(seconds, kind="stable")], np.sort(seconds)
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
