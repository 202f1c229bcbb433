"""How long a demand's rows last, and what is odd about their steps."""

import re

import numpy as np

from bess_gym.demand.profile import median_step_s
from bess_gym.tables.messages import Notes, count, option, quote
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.times import parse_times

# A step this many times the usual one, and over a minute, is a gap in the record.
_GAP_STEPS = 20
_LENGTH = re.compile(r"((step|segment|phase) )?(duration|length|dauer|duree|dt|delta t(ime)?)")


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
