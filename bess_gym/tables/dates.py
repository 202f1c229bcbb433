"""The text around a timestamp's clock: its date, its AM or PM, and its zone."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from bess_gym.tables.units import words

_ZONE_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_MERIDIEM = re.compile(r"(?i)(?<![a-z])([ap])\.? ?m\b\.?|(上午|午前|오전)|(下午|午後|오후)")
_OFFSET = re.compile(r"\s*(?:UTC|GMT)?\s?([-+])(\d\d?):?(\d\d)?(?![\d./-])")
_ZONE = re.compile(r"\b(?:Z|[A-Z]{1,3}T|UTC|MES?Z|Uhr)\b")
_NUMERIC_DATE = re.compile(
    r"(?:[^\W\d]{2,}\.?,? )??(\d{1,4})([-/.年년]) ?(\d\d?)(?:[-/.月월] ?(\d{1,4})?)?[.日일]?"
)
# How months start in other European languages, where that is not as in English.
_MONTH_STARTS = {
    "jan": "ene gen",
    "feb": "fev",
    "mar": "mrz mrt maa",
    "apr": "avr abr",
    "may": "mai mei mag maj",
    "jun": "juin giu",
    "jul": "juil lug",
    "aug": "aou ago",
    "sep": "set",
    "oct": "okt ott out",
    "nov": "",
    "dec": "dez dic",
}
_MONTHS = {start: month for month, starts in _MONTH_STARTS.items() for start in (month, *starts.split())}
# A date with no year is first put in a leap year, so that 29 February exists.
_NO_YEAR = dt.datetime(1972, 1, 1)


class Surround(NamedTuple):
    date: str
    meridiem: str  # "a", "p" or empty
    offset_s: float | None


def split_surround(before: str, after: str) -> Surround:
    """Sort the text before and after a clock into a date, AM or PM, and an offset from UTC."""
    after = re.sub(r"\s+([-–]|to)\s+.*|\s*\(.*\)|\[.*\]", "", after)  # an interval's end; a zone's long name
    meridiem = ""
    if match := _MERIDIEM.search(before + " " + after):
        meridiem = (match[1] or ("a" if match[2] else "p")).lower()
        before, after = _MERIDIEM.sub("", before), _MERIDIEM.sub("", after)
    offset_s: float | None = None
    if match := _OFFSET.match(after):
        offset_s = (int(match[2]) * 3600 + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)
        after = after[match.end() :]
    if match := _ZONE.search(after):
        if offset_s is None and match[0] in _ZONE_HOURS:
            offset_s = _ZONE_HOURS[match[0]] * 3600
        after = _ZONE.sub("", after)
    before = re.sub(r"(?i)(?<=\d)t$| at$", "", before.strip(" ,_:-"))
    return Surround(f"{before} {after.strip()}".strip(" ,"), meridiem, offset_s)


def is_order_open(date: str) -> bool:
    """Whether the spelling leaves open which comes first, the day or the month."""
    match = _NUMERIC_DATE.fullmatch(date)
    return match is not None and len(match[1]) <= 2


def date_seconds(dates: list[str], day_first: bool) -> tuple[np.ndarray, bool]:
    """Seconds from 1970 to the start of each date, or NaN, and whether the dates state their year."""
    parsed = {date: _parse(date, day_first) for date in set(dates)}
    days = pd.DatetimeIndex(np.array([parsed[date] for date in dates], dtype="datetime64[s]"))
    has_year = bool((days.dropna().year != _NO_YEAR.year).any())
    if not has_year:
        # The year turns where the month falls far. It is a leap year only if it has a 29 February.
        months = pd.Series(days.month).ffill()
        year = -(months.diff() / 20).round().fillna(0).cumsum().to_numpy()
        leap = year[(days.month == 2) & (days.day == 29)]
        year += _NO_YEAR.year + (-leap[0] if leap.size else 2)
        parts = {"year": year, "month": days.month, "day": days.day}
        days = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
    return (days - pd.Timestamp(0).as_unit("s")).total_seconds().to_numpy(), has_year


def _parse(date: str, day_first: bool) -> dt.datetime | None:
    try:
        if match := _NUMERIC_DATE.fullmatch(date):
            # Not left to dateutil or pandas, which swap day and month when they do not fit.
            a, b, c = int(match[1]), int(match[3]), int(match[4] or _NO_YEAR.year)
            year, month, day = (a, b, c) if len(match[1]) > 2 else (c, b, a) if day_first else (c, a, b)
            return dt.datetime(year if year > 99 else year + (2000 if year < 70 else 1900), month, day)
        if re.fullmatch(r"\d{8}", date):
            return dt.datetime.strptime(date, "%Y%m%d")
        return parser.parse(_in_english(date), default=_NO_YEAR, ignoretz=True)
    except (ValueError, OverflowError):
        return None


def names_month(text: str) -> bool:
    return any(map(_month, words(text)))


def _month(word: str) -> str | None:
    return _MONTHS.get(word[:4], _MONTHS.get(word[:3]))


def _in_english(date: str) -> str:
    """The numbers and the month of a date, without the weekday."""
    parts = [word if word.isdigit() else _month(word) for word in words(date)]
    kept = [part for part in parts if part]
    if all(part.isdigit() for part in kept) or not any(part.isdigit() for part in kept):
        raise ValueError(date)
    return " ".join(kept)
