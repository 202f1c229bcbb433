"""Timestamps as seconds. pandas reads ISO 8601; other spellings are split into a clock and the rest."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bess_gym.tables.dates import date_seconds, is_order_open, split_surround
from bess_gym.tables.messages import Notes, option, quote
from bess_gym.tables.table import Column

DAY_S = 86400.0

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?(Z|[-+]\d\d:?\d\d)?)?")
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)?")
# A clock written 100000, 10.00.00 or 10-00-00 after its date.
_ODD_CLOCK = re.compile(
    r"^((?:19|20)\d{6}(?=[T _:-]?\d{4})|\S+[-/.]\d+\.?(?=[T _]))"
    r"[T _:-]?(\d\d?)[.h-]?(\d\d)(?:[.-]?(\d\d))?(?![\d:])"
)


class Stamps(NamedTuple):
    seconds: np.ndarray  # NaN where a cell holds no time
    start_s: float  # the seconds from 1970 at which `seconds` is 0
    is_local: bool  # with a year but no zone, so that the days of daylight saving can be told


def parse_stamps(cells: Sequence[str], column: Column, day_first: bool | None, notes: Notes) -> Stamps:
    """Read dates, with or without a clock. Where `day_first` is None, the dates must settle it."""
    probes = [cells[0].strip(), cells[len(cells) // 2].strip()]
    if all(map(_ISO.fullmatch, probes)):
        with suppress(ValueError):
            return _iso_stamps(cells, has_zone=bool(re.search(r":.*[-+Z]", probes[0])))
    if any(map(_ODD_CLOCK.match, probes)):
        cells = [_ODD_CLOCK.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or 0}", c.strip()) for c in cells]
    clock_s, code, texts = _split_clocks(cells)
    surrounds = pd.DataFrame([split_surround(*text) for text in texts])
    meridiem = surrounds.meridiem.map({"a": 0, "p": 1}).to_numpy(float)[code]
    clock_s = np.where(np.isnan(meridiem), clock_s, clock_s % (DAY_S / 2) + meridiem * DAY_S / 2)
    clock_s[clock_s > DAY_S + 3600] = np.nan
    # Many "offsets" are the ends of intervals.
    if has_zone := 0 < surrounds.offset_s.nunique() <= 3:
        clock_s -= surrounds.offset_s.astype(float).ffill().bfill().to_numpy()[code]

    def read(day_first: bool) -> Stamps:
        days_s, has_year = date_seconds(surrounds.date.tolist(), day_first)
        start_s = float(days_s[np.argmin(np.isnan(days_s))])
        return Stamps(np.round(days_s[code] - start_s + clock_s, 9), start_s, has_year and not has_zone)

    example = next(filter(is_order_open, surrounds.date), None)
    if day_first is not None or example is None:
        return read(bool(day_first))
    return _choose_order(read(True), read(False), example, column, notes)


def _iso_stamps(cells: Sequence[str], has_zone: bool) -> Stamps:
    """Raises ValueError unless all cells are ISO 8601, and all or none of them have an offset."""
    stamps = pd.to_datetime(np.array(cells, dtype=object), format="ISO8601", utc=has_zone, cache=False)
    if has_zone and len({cell.strip()[-1:] == "Z" or cell.strip()[-6:] for cell in cells}) > 3:
        raise ValueError
    seconds = (stamps - stamps[0]).total_seconds().to_numpy()
    return Stamps(seconds, stamps[0].timestamp(), not has_zone)


def _split_clocks(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray, list[tuple[str, str]]]:
    """Each cell's clock, and its index among the distinct texts around a clock, which are parsed once."""
    codes: dict[tuple[str, str], int] = {}
    code, clock_s = [], []
    for cell in cells:
        parts = _CLOCK.split(cell, maxsplit=1)
        before, hours, minutes, secs, fraction, after = parts if len(parts) > 1 else (cell, 0, 0, 0, 0, "")
        code.append(codes.setdefault((before, after), len(codes)))
        clock = int(hours) * 3600 + int(minutes) * 60 + int(secs or 0)
        clock_s.append(clock + float(f".{fraction}") if fraction else clock)
    return np.array(clock_s, dtype=float), np.array(code), list(codes)


def _choose_order(by_day: Stamps, by_month: Stamps, example: str, column: Column, notes: Notes) -> Stamps:
    named = [("day first", by_day), ("month first", by_month)]
    failures = [int(np.isnan(times.seconds).sum()) for _, times in named]
    if failures[0] != failures[1] or "." in example:
        order, times = named[failures[1] < failures[0]]
        notes.assume(f"Dates such as {quote(example)} are {order}.")
        return times
    if np.array_equal(by_day.seconds, by_month.seconds, equal_nan=True):
        return by_day
    steps = [np.abs(np.diff(times.seconds[~np.isnan(times.seconds)])) for _, times in named]
    fix = f"Set {option('day_first')} to true or false."
    for (order, times), own, other in zip(named, steps, steps[::-1], strict=True):
        # Rows that run on through midnight do not then skip a month.
        if own.max() < DAY_S / 2 and other.max() > 20 * DAY_S:
            notes.doubt(f"Dates such as {quote(example)} were read {order}, which leaves no gaps. {fix}")
            return times
    raise ValueError(f"dates such as {quote(example)} in {column} may be day first or month first. {fix}")
