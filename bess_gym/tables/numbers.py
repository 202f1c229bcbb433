"""A column's cells as numbers, in whichever locale they were written."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bess_gym.tables.cells import Kind, Stored, StoredCells, read_number
from bess_gym.tables.messages import Notes, option, quote
from bess_gym.tables.table import Body, Column, Table

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# Cells with a mark that are tried before concluding that none settles what the mark means.
_EVIDENCE_CELLS = 20_000


class UnclearMarkError(ValueError):
    """The file does not show whether 1,234 is about one or about a thousand."""


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN where a cell holds no finite number
    units: dict[str, np.ndarray]  # the rows in each unit: the one beside the value, or else the column's


def parse_numbers(table: Table, body: Body, column: Column, notes: Notes) -> Numbers:
    """A column's values as they are written, and the unit of each."""
    cells = body.cells[column]
    if isinstance(cells, StoredCells):
        known = np.isfinite(cells.values)
        return Numbers(np.where(known, cells.values, np.nan), {column.unit: known} if known.any() else {})
    decimal = table.decimal or _find_decimal(table, cells, column, notes)
    values = _ordinary_numbers(cells, decimal)
    beside: dict[str, list[int]] = {}
    for row in np.flatnonzero(np.isnan(values)).tolist():
        if number := read_number(cells[row], decimal):
            values[row] = number[0]
            if number[1]:
                beside.setdefault(number[1], []).append(row)
        elif read_number(cells[row], _OTHER_MARK[decimal]):
            raise ValueError(
                f"{column} was read with a decimal {_MARK_NAMES[decimal]}, but line {body.lines[row]} has "
                f"{quote(cells[row])}. Use one decimal mark throughout."
            )
    values[np.isinf(values)] = np.nan
    unlabelled = ~np.isnan(values)
    units = {}
    for unit, rows in beside.items():
        units[unit] = np.bincount(rows, minlength=len(cells)) > 0
        unlabelled[rows] = False
    if unlabelled.any():
        unit = column.unit or (next(iter(units)) if len(units) == 1 else "")
        units[unit] = unlabelled | units.get(unit, False)
    return Numbers(values, units)


def dead_columns(table: Table, columns: list[Column]) -> list[Column]:
    """Those of the columns that are zero or empty in every row."""

    def is_dead(cells: Iterable[str]) -> bool:
        return not any(re.search("[1-9]", re.split("[eE]", cell)[0]) for cell in set(cells))

    dead = [column for column in columns if is_dead(column.sample)]
    if dead and table.is_longer_than_sample:
        return [column for column, cells in table.load(dead, Notes()).cells.items() if is_dead(cells)]
    return dead


def sample_unit(column: Column) -> str:
    """The column's unit, or else the first one written beside its values."""
    numbers = (read_number(cell, ".") or read_number(cell, ",") for cell in column.sample[:20])
    return column.unit or next((number[1] for number in numbers if number and number[1]), "")


def _ordinary_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """The cells that hold a number with no unit and no thousands separator, and NaN for the others."""
    text = "\n".join(cells)
    if decimal == "," and "." not in text and text.count("\n") < len(cells):
        cells = text.replace(",", ".").split("\n")
    elif decimal == ",":
        cells = [c if isinstance(c, Stored) else "" if "." in c else c.replace(",", ".") for c in cells]
    texts = np.array(cells, dtype=object)
    # Python's own conversion is faster, and exact in the last of 17 digits, but it takes 1_2 for 12.
    with suppress(ValueError):
        if "_" not in text:
            return texts.astype(float)
    return pd.to_numeric(texts, errors="coerce").astype(float)


def _find_decimal(table: Table, cells: Sequence[str], column: Column, notes: Notes) -> str:
    """The decimal mark that the column shows, or else the rest of the table. 1,234 shows neither."""
    mark, unclear = _evidence(cells)
    if mark or unclear is None:
        return mark or "."
    if "." in unclear and table.separator == ",":
        return "."
    marks = {_evidence(other.sample)[0] for other in table.columns if other.kind is Kind.NUMBER} - {None}
    if len(marks) == 1:
        return marks.pop() or "."
    question = (
        f"In {column}, {quote(unclear)} may have a decimal mark or a thousands separator, and nothing in "
        "the file says which."
    )
    # 950 beside 1.234, or semicolons between them, is how a German spreadsheet writes thousands.
    signs = [table.separator == ";", any(re.fullmatch(r"-?\d{2,3}", cell) for cell in column.sample)]
    if "," in unclear or all(signs):
        raise UnclearMarkError(f"{question} Set {option('decimal')} to ',' or '.'.")
    if any(signs):
        notes.doubt(f"{question} It was read as a decimal point; set {option('decimal')} to ',' or '.'.")
    return "."


def _evidence(cells: Sequence[str]) -> tuple[str | None, str | None]:
    """The mark of the first cell that reads only one way, and the first cell that reads both ways."""
    unclear = None
    text = "".join(cells)
    if "." not in text and "," not in text:
        return None, None
    marked = (cell for cell in cells if ("." in cell or "," in cell) and not isinstance(cell, Stored))
    for cell, _ in zip(marked, range(_EVIDENCE_CELLS), strict=False):
        marks = [mark for mark in ".," if read_number(cell, mark)]
        if len(marks) == 1:
            return marks[0], unclear
        if marks and unclear is None:
            unclear = cell
    return None, unclear
