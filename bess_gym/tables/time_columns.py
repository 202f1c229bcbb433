"""Choose the column that holds a table's time, or the columns that share it."""

import re

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, option
from bess_gym.tables.options import TableOptions
from bess_gym.tables.quantities import is_counter, quantity, stated_unit
from bess_gym.tables.table import Column, Table
from bess_gym.tables.times import DATE_PARTS, Times, is_compact_date, parse_times, strays
from bess_gym.tables.units import unit_of, words

_TIME = re.compile(
    r"\b(t|ts|\w*time|time(stamp|step)?s?|dates?|datum|elapsed|duration|epoch|unix|utc|\w*zeit|zeit(stempel|punkt)"
    r"|temps|tiempo|tempo|tijd|tid|czas|aika|fecha|время)\b|时间|時間|時刻|시간"
)
_PART_TIME = re.compile(r"\b(step|cycle|phase|end|ending|delta|dt|duration|interval|remaining|zone)\b")
_HOUR = re.compile(r"(\w+ )?(hour|hr|he|stunde|hora|heure)( (end|ending|beginning))?")


def choose_time(table: Table, options: TableOptions, taken: list[Column], notes: Notes) -> list[Column]:
    """The time column, or the columns that share the time. Empty if the rows are a given step apart."""
    if options.row_step_s is not None:
        if options.time_column is not None:
            raise ValueError(f"give {option('time_column')} or {option('row_step_s')}, not both.")
        return []
    free = [column for column in table.columns if column not in taken]
    split = _split_time(free)
    if options.time_column is not None:
        column = table.find(options.time_column, "time_column")
        if column in taken:
            raise ValueError(f"{column} cannot be both the time and a measurement.")
        return split if column in split else [column]
    candidates = [[column] for column in free if is_time(column) and column not in split]
    candidates = ([split] if split else []) + candidates
    if not candidates:
        return [_unnamed_time(table, free, notes)]
    return candidates[0] if len(candidates) == 1 else _best_time(table, candidates, options)


def is_time(column: Column) -> bool:
    """Whether a column holds times, by its cells, its unit or its name."""
    if column.kind is not Kind.NUMBER:
        return column.kind in (Kind.STAMP, Kind.DATE, Kind.CLOCK)
    measured = quantity(column)
    unit = unit_of(stated_unit(column))
    if measured == "time":
        # "Cell min" and "Phase d" end in a unit of time by chance.
        return not column.name or column.unit not in ("min", "d") or _says_time(column)
    return _says_time(column) and (measured == "" or (unit is not None and unit.quantity == "ratio"))


def _says_time(column: Column) -> bool:
    return bool(_TIME.search(" ".join(column.words)))


def _split_time(columns: list[Column]) -> list[Column]:
    parts = [c for c in columns if c.kind is Kind.NUMBER and c.label.lower() in DATE_PARTS]
    if len(parts) > 1 and not any(column.kind in (Kind.DATE, Kind.STAMP) for column in columns):
        return parts
    for date in columns:
        if date.kind is Kind.DATE or (is_compact_date(date) and len(date.sample[0]) == 8):
            clocks = [c for c in columns if c.kind is Kind.CLOCK and abs(c.index - date.index) == 1]
            clocks = clocks or [c for c in columns if c.kind is Kind.CLOCK and "start" in c.words]
            hours = [
                c for c in columns if c.kind is Kind.NUMBER and _HOUR.fullmatch(" ".join(words(c.label)))
            ]
            if clocks or hours:
                return [date, clocks[-1] if clocks else hours[0]]
    return []


def _unnamed_time(table: Table, free: list[Column], notes: Notes) -> Column:
    rest = [column for column in free if column.kind is Kind.NUMBER and not is_counter(column, table)]
    if rest and len(table.columns) > 1 and not quantity(rest[0]) and rest[0] is not table.columns[-1]:
        if not rest[0].label:
            notes.assume(f"The time is in {rest[0]}.")
        else:
            notes.doubt(f"Took {rest[0]} as the time. Set {option('time_column')} to confirm or change that.")
        return rest[0]
    raise ValueError(
        f"found no time among {listing(table.columns)}. Name it with {option('time_column')}, or give the "
        f"seconds between rows with {option('row_step_s')}."
    )


def _best_time(table: Table, candidates: list[list[Column]], options: TableOptions) -> list[Column]:
    """Of several times, one that runs through the file: a date, unless a finer clock agrees with it."""
    running: list[tuple[list[Column], Times, np.ndarray]] = []
    for columns in candidates:
        try:
            times = parse_times(table, table.sample(), columns, Notes(), day_first=options.day_first)
        except ValueError:
            if columns[0].kind in (Kind.STAMP, Kind.DATE):
                return columns
            continue
        seconds = times.seconds[~np.isnan(times.seconds)]
        seconds = seconds[~strays(seconds)]
        steps = np.diff(seconds)
        if steps.any() and (times.start_s is not None or (steps >= 0).all() or (steps <= 0).all()):
            running.append((columns, times, np.abs(seconds - seconds[0])))
    whole = [entry for entry in running if not _PART_TIME.search(" ".join(entry[0][-1].words))]
    running = whole or running
    if not running:
        return candidates[0]
    # Dates first, and of those one that daylight saving cannot move.
    running.sort(key=lambda e: (e[1].start_s is None, e[1].is_local))
    _, times, first = running[0]
    agreeing = [entry for entry in running if abs(entry[2][-1] - first[-1]) <= 1 + 0.01 * first[-1]]
    if times.start_s is None and len(agreeing) < len(running):
        raise ValueError(
            f"the time could be in {listing(entry[0][0] for entry in running)}, which disagree. "
            f"Choose with {option('time_column')}."
        )
    return max(agreeing, key=lambda entry: (np.unique(entry[2]).size, bool((entry[2] % 1).any())))[0]
