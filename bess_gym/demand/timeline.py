"""How long a demand's rows last, and what is odd about their steps."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bess_gym.demand.options import ReadOptions
from bess_gym.demand.profile import median_step_s
from bess_gym.demand.series import refuse_mixture, series_columns
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, count, option, quote
from bess_gym.tables.order import order_rows
from bess_gym.tables.quantities import says, stated_unit
from bess_gym.tables.stamps import DAY_S
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.times import parse_times
from bess_gym.tables.units import unit_of

# A step this many times the usual one, and over a minute, is a gap in the record.
_GAP_STEPS = 20
_STAMPS = {
    "end": r"\b(end|ending|until|bis|ende|fin|eind\w*)\b"
    r"|^(to|tot|he)( ?(date|datum|tijd\w*))?$|(date|time) to$",
    "start": r"\b(start|begin\w*|from|von|van|debut|inicio|interval|period)\b",
}
_LENGTH = re.compile(r"((step|segment|phase) )?(duration|length|dauer|duree|dt|delta t(ime)?)")


@dataclass(frozen=True)
class Timeline:
    """The rows of a demand in order of time."""

    rows: np.ndarray  # indices into the table's body
    time_s: np.ndarray
    last_s: float  # how long the last row lasts
    is_stated: bool = False  # the file or an option says how long each row lasts
    lengths_s: np.ndarray | None = None  # from a column with each interval's end
    is_unit_assumed: bool = False


def read_timeline(
    table: Table, body: Body, columns: list[Column], options: ReadOptions, is_meter: bool, notes: Notes
) -> Timeline:
    """Read the time in `columns`, or space the rows by `row_step_s`."""
    rows = np.arange(body.lines.size)
    if (step_s := options.row_step_s) is not None:
        notes.facts["Time"] = f"a row every {step_s:g} s"
        refuse_mixture(body, series_columns(table), rows * step_s)
        skips = np.flatnonzero(np.diff(body.lines) > 1)
        if 0 < skips.size < rows.size - 1:
            notes.doubt(f"Line {body.lines[skips[0]] + 1} holds no value, and was not counted as a step.")
        return Timeline(rows, rows * step_s, step_s, is_stated=True)
    if (lengths_s := _row_lengths_s(table, body, columns, options.time_unit, notes)) is not None:
        notes.facts["Time"] = f"{columns[0]}, as how long each row lasts"
        return Timeline(rows, np.round(np.cumsum(lengths_s) - lengths_s, 9), lengths_s[-1], is_stated=True)
    times = parse_times(table, body, columns, notes, unit=options.time_unit, day_first=options.day_first)
    refuse_mixture(body, series_columns(table), times.seconds)
    rows, time_s = order_rows(times, body, columns[-1], notes, is_meter=is_meter)
    notes.facts["Time"] = f"{' and '.join(map(str, columns))}, as {times.form}"
    for end in end_columns(table, columns) if is_meter and times.start_s is not None else []:
        with suppress(ValueError):
            ends = parse_times(table, body, [end], Notes(), day_first=options.day_first)
            lengths_s = ends.seconds + (ends.start_s or ends.first_s) - times.seconds - (times.start_s or 0)
            lengths_s = (lengths_s % DAY_S if end.kind is Kind.CLOCK else lengths_s)[rows]
    has_unit = times.start_s is not None or options.time_unit or unit_of(stated_unit(columns[0]))
    is_assumed = columns[0].kind is Kind.NUMBER and not has_unit
    return Timeline(rows, time_s, median_step_s(time_s), lengths_s=lengths_s, is_unit_assumed=is_assumed)


def end_columns(table: Table, time_columns: list[Column]) -> list[Column]:
    """The column, if any, with the end of the interval that starts in `time_columns`."""
    ends = [c for c in table.columns if c.kind in (Kind.STAMP, Kind.CLOCK) and named_stamp([c]) == "end"]
    return [column for column in ends if column not in time_columns][:1]


def named_stamp(time_columns: list[Column]) -> str | None:
    """Whether the time is named as the "start" or the "end" of an interval."""
    return next((stamp for stamp, name in _STAMPS.items() if any(says(c, name) for c in time_columns)), None)


def _row_lengths_s(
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
    """Note the long gaps and the repeated times of a log whose values hold until the next row."""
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
