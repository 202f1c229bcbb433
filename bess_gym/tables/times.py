"""A column's cells as seconds: numbers, clock times, durations or timestamps."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, option, quote
from bess_gym.tables.numbers import parse_numbers
from bess_gym.tables.stamps import DAY_S, parse_stamps
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import unit_of, words

# Columns that each hold a part of the time, and the value of a part that has none.
DATE_PARTS = {"year": "", "month": "1", "day": "1", "hour": "0", "minute": "0", "second": "0"}

_DURATION = re.compile(
    r"(?i)(-)?(?:(\d+) ?(?:days?,?|d|[-. ]) ?)?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?"
    r"(?: ?([ap])\.?m\.?)?(?: ?[-–] ?[\d:]+|Z)?"
)
_EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Dates counted in days, and the number that each count gives to 1970-01-01.
_DAY_COUNTS = {"spreadsheet dates": 25_569, "MATLAB dates": 719_529, "Julian dates": 2_440_587.5}


@dataclass(frozen=True)
class Times:
    """The time of each row."""

    seconds: np.ndarray  # from an arbitrary start; NaN where a cell holds no time
    form: str
    start_s: float | None = None  # for dates: the seconds from 1970 at which `seconds` is 0
    is_local: bool = False  # dates with no zone, which daylight saving can move
    first_s: float = 0.0  # for numbers and clocks: what was subtracted so that `seconds` starts at 0


def parse_times(
    table: Table,
    body: Body,
    columns: Sequence[Column],
    notes: Notes,
    *,
    unit: str | None = None,
    day_first: bool | None = None,
) -> Times:
    """Read one column of times, a column of dates and one of clocks or hours, or a column per part."""
    column, cells = columns[0], body.cells[columns[0]]
    if len(columns) > 1 and all(c.label.lower() in DATE_PARTS for c in columns):
        cells, day_first = _joined_parts(body, columns), False
    elif len(columns) == 2 and columns[1].kind is Kind.NUMBER:
        hours = parse_numbers(table, body, columns[1], notes).values
        days = parse_stamps(list(_filled_down(cells)), column, day_first, notes)
        return Times(days.seconds + hours * 3600, "dates and hours", days.start_s, days.is_local)
    elif len(columns) == 2:
        # An interval such as 00:00-00:15 counts from its start.
        clocks = (cell.partition("-")[0] if len(cell) < 14 else cell for cell in body.cells[columns[1]])
        cells = [clock and f"{day} {clock}" for day, clock in zip(_filled_down(cells), clocks, strict=True)]
    elif column.kind is Kind.CLOCK:
        return _clocks(cells, column, unit, notes)
    elif column.kind is Kind.NUMBER and (unit or not is_compact_date(column)):
        return _numbers(table, body, column, unit, notes)
    seconds, start_s, is_local = parse_stamps(cells, column, day_first, notes)
    return Times(seconds, "timestamps", start_s, is_local and not {"utc", "gmt"} & {*words(column.label)})


def is_compact_date(column: Column) -> bool:
    """Whether the column's numbers are dates such as 20240301 or 202403011000."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d(\d\d)?)?"
    return not unit_of(column.unit) and all(re.fullmatch(pattern, cell) for cell in column.sample[:50])


def strays(seconds: np.ndarray, *, is_dated: bool = False) -> np.ndarray:
    """Which times are lone glitches in a sequence that rises without them. A restart is no glitch."""
    stray = np.zeros(seconds.size, dtype=bool)
    if seconds.size < 4:
        return stray
    padded = np.concatenate([[-np.inf], seconds, [np.inf]])
    before, after = padded[:-2], padded[2:]
    falls = np.flatnonzero(np.diff(seconds) < 0)
    early, late = before[falls] < after[falls], before[falls + 1] < after[falls + 1]
    # Where leaving out either row would mend a fall, the earlier is blamed only if it leapt ahead.
    late &= ~early | (seconds[falls] - seconds[np.maximum(falls - 1, 0)] <= 2 * np.median(np.diff(seconds)))
    stray[np.where(late, falls + 1, falls)[early | late]] = True
    low, high = np.sort(seconds)[[1, -2]]
    beyond = np.abs(seconds - np.clip(seconds, low, high))
    if is_dated:  # Dates that are only out of order can be sorted, but a clock that was not yet set cannot.
        stray = (stray & (beyond > high - low)) | (beyond > max(100 * (high - low), 365 * DAY_S))
    elif (np.diff(seconds[~stray]) < 0).any():
        stray[:] = False
    return stray & (stray.sum() <= max(1, seconds.size // 10))


def _filled_down(dates: Sequence[str]) -> Iterator[str]:
    """A sheet may give the date only on each day's first row."""
    return accumulate(dates, lambda above, date: date if date.strip() else above)


def _joined_parts(body: Body, columns: Sequence[Column]) -> list[str]:
    given = {column.label.lower(): body.cells[column] for column in columns}
    parts = [given.get(name, [default] * body.lines.size) for name, default in DATE_PARTS.items()]
    return ["{}-{}-{} {}:{}:{}".format(*map(str.strip, row)).lstrip("-") for row in zip(*parts, strict=True)]


def _numbers(table: Table, body: Body, column: Column, given: str | None, notes: Notes) -> Times:
    numbers = parse_numbers(table, body, column, notes)
    values = numbers.values
    valid = values[~np.isnan(values)]
    if valid.size == 0:
        return Times(values, "numbers")
    labels = dict.fromkeys([given], np.isfinite(values)) if given else numbers.units
    if not any(label and label != "-" for label in labels):
        return _unlabelled(values, valid, column, notes)
    seconds = values.copy()
    for label, rows in labels.items():
        unit = unit_of(label)
        if unit is None or unit.quantity != "time":
            where = f"{option('time_unit')} is" if given else f"the time in {column} has the unit"
            raise ValueError(
                f"{where} {quote(label)}. Set {option('time_unit')} to ns, us, ms, s, min, h or d."
            )
        seconds[rows] *= unit.scale
    return _from_first(seconds, "numbers in " + " and ".join(labels))


def _unlabelled(values: np.ndarray, valid: np.ndarray, column: Column, notes: Notes) -> Times:
    for name, scale in _EPOCH_UNITS.items():
        # The years 1995 to 2096.
        if 8e8 < np.median(valid) * scale < 4e9:
            notes.assume(f"{column} is Unix time in {name}; see {option('time_unit')}.")
            return Times(np.round((values - valid[0]) * scale, 6), f"Unix time in {name}", valid[0] * scale)
    valid = valid[~strays(valid)]
    steps = np.abs(np.diff(valid))
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    says_date = any(word.startswith(("date", "datum")) for word in column.words)
    for form, day_1970 in _DAY_COUNTS.items() if step < 1 or says_date else ():
        # The years 1982 to 2064.
        if valid.min() < day_1970 + 4400 or valid.max() > day_1970 + 34_400:
            continue
        # Seconds come in round steps; a round number of seconds is an odd fraction of a day.
        if says_date or abs(step * 1000 - round(step * 1000)) > 1e-4 or step < 5e-4:
            notes.doubt(
                f"{column} was read as {form}, in days. Set {option('time_unit')} to confirm or change that."
            )
            start_s = (valid[0] - day_1970) * DAY_S
            return Times(np.round((values - valid[0]) * DAY_S, 3), form, start_s, True)
        notes.doubt(f"{column} was read as seconds. For dates in days, set {option('time_unit')} to d.")
    # Brackets probably hold a unit, though not a known one.
    tell = notes.doubt if re.search(r"[\[(]", column.label) else notes.assume
    tell(f"{column} has no known unit and was read as seconds; see {option('time_unit')}.")
    return _from_first(values, "numbers in s")


def _from_first(seconds: np.ndarray, form: str) -> Times:
    """Count from the first time, rounding away the digits that the subtraction makes up."""
    first = seconds[np.argmin(np.isnan(seconds))]
    if not abs(first) > 0:
        return Times(seconds, form)
    return Times(np.round(seconds - first, 6 if abs(first) > 1e6 else 9), form, first_s=float(first))


def _clocks(cells: Sequence[str], column: Column, given: str | None, notes: Notes) -> Times:
    matches = [m for cell in column.sample if (m := _DURATION.fullmatch(cell.strip()))]
    in_minutes = all(m[5] is None for m in matches) and _starts_with_minutes(matches, column, given, notes)
    code, distinct = pd.factorize(np.array(cells, dtype=object))
    seconds = np.array([_duration_s(cell, in_minutes) for cell in distinct])[code]
    rows = np.flatnonzero(~np.isnan(seconds))
    period_s = 3600.0 if in_minutes else DAY_S
    # A stray time is not a midnight, but the first and the last rows may well be beyond one.
    rows = np.delete(rows, 1 + np.flatnonzero(strays(seconds[rows])[1:-1]))
    if rows.size > 1 and seconds[rows].max() <= period_s:
        steps = np.diff(seconds[rows])
        # The clock runs the way that makes the steps shortest, and a big step against that is midnight.
        shortest = (steps + period_s / 2) % period_s - period_s / 2
        way = -1 if np.sum(shortest < 0) > np.sum(shortest > 0) else 1
        wraps = np.cumsum(steps * way < -period_s / 2)
        if wraps[-1]:
            seconds[rows[1:]] += way * period_s * wraps
            notes.assume(
                f"The clock in {column} starts again at {'each hour' if in_minutes else 'midnight'}."
            )
    return _from_first(seconds, "m:s" if in_minutes else "h:m:s")


def _duration_s(cell: str, in_minutes: bool) -> float:
    if not (match := _DURATION.fullmatch(cell.strip())):
        return np.nan
    minus, days, first, second, third, fraction, meridiem = match.groups()
    if third is None and in_minutes:
        first, second, third = 0, first, second
    hours = int(first) % 12 + 12 * (meridiem in "pP") if meridiem else int(first)
    whole = int(days or 0) * DAY_S + hours * 3600 + int(second) * 60 + int(third or 0)
    return (whole + float(f".{fraction or 0}")) * (-1 if minus else 1)


def _starts_with_minutes(
    matches: list[re.Match[str]], column: Column, given: str | None, notes: Notes
) -> bool:
    """Whether 12:30 is minutes and seconds, rather than hours and minutes."""
    label = (given or column.unit or column.label).lower()
    if re.search(r"h:m|^h(rs?|ours?)?$|uhrzeit", label) or any(m[7] for m in matches):
        return False
    if re.search(r"m(in)?:s|^min", label) or any(m[6] for m in matches):
        return True
    in_minutes = any(int(m[3]) > 24 for m in matches)
    notes.doubt(
        f"Times such as {quote(column.sample[-1])} in {column} were read as "
        f"{'minutes:seconds' if in_minutes else 'hours:minutes'}. Set {option('time_unit')} to h for "
        "hours:minutes, or to min for minutes:seconds."
    )
    return in_minutes
