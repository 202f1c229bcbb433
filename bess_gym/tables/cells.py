"""What kind of thing one cell holds, judged by its spelling."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np

from bess_gym.tables.dates import names_month
from bess_gym.tables.units import unit_of


class Kind(Enum):
    EMPTY = "empty"  # or a marker for a missing value
    TEXT = "text"
    NUMBER = "number"
    CLOCK = "clock"  # a time of day or a duration
    DATE = "date"
    STAMP = "timestamp"


VALUES = (Kind.NUMBER, Kind.CLOCK, Kind.DATE, Kind.STAMP)
COMMENT = re.compile(r"\s*(?:#+|%+(?!\w*\s*$)|//+|!|~(?=[^\d\s~]|$))\s*")

_MISSING = re.compile(
    r"(?i)|[-–—?*.]{1,3}|[-+]?(nan|inf|infinity|∞)|n\.?/?a\.?|nat|null|none|missing|unknown|unavailable"
    r"|#(n/a|nv|[\w/]+[!?])|#{3,}"
)
_NUMBER = re.compile(
    r"([-+(]?) ?((?:\d{1,3}(?:[ '’]\d{3})+(?![\d])|\d|[.,]\d)[\d.,]*)([eEdD][-+]?\d+)?([-)]?) ?(\D{0,12})"
)
_GROUPED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}((,\d\d)*(,\d{3})+|([ '’]\d{3})+))(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. '’]\d{3})+)(,\d+)?"),
}
_MINUS = str.maketrans({"−": "-", "–": "-", "‐": "-", "\x00": None, "\u200e": None, "\ufeff": None})

_MONTH = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    rf"(?i)(?:{_MONTH},? )?(?:\d{{4}}(?:[-/.]|\. )\d\d?(?:[-/.]|\. )\d\d?\.?"
    rf"|\d{{4}}[年년] ?\d\d?[月월] ?\d\d?[日일]"
    rf"|\d\d?(?:[-/.]|\. )\d\d?(?:[-/.]|\. )(?:\d{{4}}|\d\d)|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/, ]*\d{{1,4}}"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{2,4}})"
)
_CLOCK = re.compile(
    r"(?i)-?(\d+ ?(d|days?),? ?|\d{1,4}[-. ])?\d+(:\d\d?){1,3}([.,]\d+)?( ?[ap]\.?m\.?)?( ?[-–] ?[\d:]+|Z)?"
)
_STAMP = re.compile(
    rf"\d{{8}}[T _:-]\d\d:?\d\d|({_MONTH},? )?({_MONTH} +\d\d?|\d\d?[/.]\d\d?\.?) +\d\d?:\d\d"
)
_AFTER_DATE = re.compile(r"(?i)[T_ ,:-]+(at |[ap]m |\w\w )?\d\d?[:.h-]\d\d")


class Stored(str):
    """A number that a workbook stores as a number, so that no locale applies to its spelling."""

    __slots__ = ()

    @classmethod
    def of(cls, number: float) -> Stored:
        return cls(repr(float(number)).removesuffix(".0"))


class StoredCells(Sequence[str]):
    """The cells of an array of floats, which are spelt out only on demand."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: Any) -> Any:
        return "" if np.isnan(self.values[row]) else Stored.of(self.values[row])


@lru_cache(maxsize=16384)
def kind_of(cell: str) -> Kind:
    """What a cell is spelt as, whichever decimal mark the file has."""
    cell = cell.strip()
    if _MISSING.fullmatch(cell):
        return Kind.EMPTY
    if len(cell) > 80:
        return Kind.TEXT
    if (date := _DATE.match(cell)) and (not re.search("[A-Za-z]", date[0]) or names_month(date[0])):
        if date.end() == len(cell):
            return Kind.DATE
        if _AFTER_DATE.match(cell, date.end()):
            return Kind.STAMP
    if _CLOCK.fullmatch(cell):
        return Kind.CLOCK
    if _STAMP.match(cell) or ((clock := _CLOCK.match(cell)) and _DATE.search(cell, clock.end())):
        return Kind.STAMP
    number = read_number(cell, ".") or read_number(cell, ",")
    return Kind.NUMBER if number else Kind.TEXT


def read_number(cell: str, decimal: str) -> tuple[float, str] | None:
    """The value of a cell such as `−1.234,5 kW` and the unit beside it, or None if it is not a number."""
    if not cell.isascii() or "\x00" in cell:
        cell = unicodedata.normalize("NFKC", cell.replace("º", "°")).translate(_MINUS)
    match = _NUMBER.fullmatch(cell.strip())
    if not match:
        return None
    before, digits, exponent, after, unit = match.groups()
    if not _GROUPED[decimal].fullmatch(digits) or (before == "(") != (after == ")"):
        return None
    if unit and not _is_unit(unit):
        return None
    for mark in " '’" + ("," if decimal == "." else "."):
        digits = digits.replace(mark, "")
    value = float(digits.replace(",", ".") + ("e" + exponent[1:] if exponent else ""))
    return -value if before == "-" or after else value, unit


@lru_cache(maxsize=256)
def _is_unit(text: str) -> bool:
    return unit_of(text) is not None
