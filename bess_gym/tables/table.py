"""Open any table, and load the columns asked for."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, islice
from os import PathLike
from pathlib import Path

import numpy as np

from bess_gym.limits import MAX_FILE_BYTES
from bess_gym.tables import arrays, decoding, delimited, workbook
from bess_gym.tables.cells import VALUES, Kind, StoredCells, kind_of
from bess_gym.tables.layout import HEAD_ROWS, Layout, Row
from bess_gym.tables.messages import Notes, count, listing, option, quote
from bess_gym.tables.records import data_rows
from bess_gym.tables.units import one_line, split_unit, words

# A function that reads the rows or, from a file of arrays, the columns.
_Rows = Callable[[], Iterator[Row]] | list[Sequence[str]]
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


class UnknownColumnError(ValueError):
    """An option names a column that the table does not have."""


@dataclass(frozen=True, eq=False)
class Column:
    """A column's header, and what its first cells show."""

    index: int
    label: str  # as in the header; empty if there is none
    name: str  # the label without its unit
    unit: str
    kind: Kind
    sample: list[str]  # its first cells

    def __str__(self) -> str:
        return quote(self.label) if self.label else f"column {self.index + 1}"

    @property
    def words(self) -> tuple[str, ...]:
        return words(self.name)


@dataclass(frozen=True)
class Body:
    """The cells of some columns, and the line of the file that each row is on."""

    lines: np.ndarray
    cells: dict[Column, Sequence[str]]

    def part(self, kept: np.ndarray) -> Body:
        return Body(self.lines[kept], {c: list(compress(cells, kept)) for c, cells in self.cells.items()})


@dataclass(frozen=True)
class Table:
    """A file whose form and columns are known, and whose rows are read on demand."""

    source: str  # the encoding and separator, or the sheet
    separator: str | None  # None unless the file is text
    decimal: str | None  # as the user gave it
    columns: list[Column]
    layout: Layout
    rows: _Rows
    max_rows: int

    @property
    def is_longer_than_sample(self) -> bool:
        return self.layout.data[-1][0] > HEAD_ROWS / 2

    def sample(self) -> Body:
        lines = np.array([line for line, _ in self.layout.data])
        return Body(lines, {column: column.sample for column in self.columns})

    def find(self, wanted: str | int, option_name: str) -> Column:
        """The column with this label, with this name in any spelling, or at this position from 1."""
        text = one_line(str(wanted))
        tests: list[Callable[[Column], bool]] = [
            lambda c: c.label == text,
            lambda c: words(c.label) == words(text),
            lambda c: c.words == words(text),
            lambda c: words(c.name + " " + c.unit) == words(text),
        ]
        for test in tests if isinstance(wanted, str) and text else []:
            found = [column for column in self.columns if column.label and test(column)]
            if len(found) > 1:
                raise ValueError(
                    f"{text!r} names columns {listing(c.index + 1 for c in found)}. "
                    f"Give {option(option_name)} the position of one."
                )
            if found:
                return found[0]
        for column in self.columns:
            if text == str(column.index + 1):
                return column
        raise UnknownColumnError(
            f"{option(option_name)} is {wanted!r}, but the columns are {listing(self.columns)}. "
            "Give a name, or a position from 1."
        )

    def load(self, columns: Sequence[Column], notes: Notes) -> Body:
        """Read every row of data, leaving out blank rows, comments, repeated headers and footers."""
        if isinstance(self.rows, list):
            return Body(np.arange(len(self.rows[0])) + 1, {c: self.rows[c.index] for c in columns})
        [body] = self.parts(columns, notes, self.max_rows + 1)
        return body

    def parts(self, columns: Sequence[Column], notes: Notes, size: int = 20_000) -> Iterator[Body]:
        """The rows of `load`, `size` at a time, so that a wide log need not be held as text."""
        if isinstance(self.rows, list):
            yield self.load(columns, notes)
            return
        width = max(column.index for column in [*self.columns, *columns]) + 1
        records = data_rows(self.rows(), self.layout, self.separator, width, notes)
        total = 0
        while True:
            cells: dict[Column, list[str]] = {column: [] for column in columns}
            appends = [(column.index, kept.append) for column, kept in cells.items()]
            lines = array("q")
            for line, row in islice(records, size):
                lines.append(line)
                for index, append in appends:
                    append(row[index])
            if not lines:
                return
            arrays.check_rows(total := total + len(lines), self.max_rows)
            yield Body(np.frombuffer(lines, dtype=np.int64), dict(cells))


def open_table(
    path: str | PathLike[str],
    notes: Notes,
    *,
    max_rows: int,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    take_longest: bool = False,
) -> Table:
    """Work out a file's form from its content, whatever its extension. Only its first rows are parsed.

    Where several sheets hold a table, `sheet` is needed, unless `take_longest` is set.
    """
    file = Path(path).expanduser()
    signature = _signature(file)
    separator = None
    text_file: decoding.TextFile | None = file
    if signature.startswith(workbook.SIGNATURES):
        text_file = workbook.only_member(file)
    if text_file is None:
        source, layout, rows = _open_workbook(file, sheet, take_longest, notes)
    elif signature.startswith(b"PAR1"):
        source, layout, rows = "Parquet", *_from_arrays(arrays.read_parquet(file, max_rows), max_rows)
    # MATLAB's oldest format has no signature.
    elif re.match(rb"MATLAB \d\.\d MAT", signature) or (file.suffix == ".mat" and signature[2:4] == b"\0\0"):
        source, layout, rows = _open_matlab(file, sheet, take_longest, max_rows, notes)
    elif sheet is not None:
        raise ValueError(f"{option('sheet')} was given, but the file is text and has no sheets.")
    else:
        encoding = decoding.find_encoding(text_file, encoding, notes)
        decoding.check_text(text_file, encoding, max_rows, notes)
        dialect, layout = delimited.sniff(text_file, encoding, decimal)
        source, separator = f"{encoding} text, {dialect}", dialect.separator
        rows = partial(delimited.text_rows, text_file, encoding, dialect)
    if layout.data_rows_above > 1 and layout.shape[0] in VALUES:
        notes.doubt(
            f"Read the table that starts on line {layout.data[0][0]}, and skipped "
            f"{count(layout.data_rows_above, 'row')} of numbers above its header."
        )
    return Table(source, separator, decimal, columns_of(layout), layout, rows, max_rows)


def _open_workbook(
    file: Path, sheet: str | int | None, take_longest: bool, notes: Notes
) -> tuple[str, Layout, _Rows]:
    pages = workbook.open_sheets(file, sheet)
    name = _only({name: page.height for name, (page, _) in pages.items()}, take_longest, notes)
    page, layout = pages[name]
    return f"sheet {quote(name)}", layout, partial(workbook.sheet_rows, page)


def _open_matlab(
    file: Path, sheet: str | int | None, take_longest: bool, max_rows: int, notes: Notes
) -> tuple[str, Layout, _Rows]:
    structs = arrays.read_matlab(file)
    # A lone vector of another length is no rival to a table.
    names = [name for name, columns in structs.items() if len(columns) > 1] or list(structs)
    names = names if sheet is None else [workbook.named(list(structs), sheet)]
    name = _only({name: structs[name][0][1].size for name in names}, take_longest, notes)
    return f"MATLAB {quote(name)}", *_from_arrays(structs[name], max_rows)


def _only(lengths: dict[str, int], take_longest: bool, notes: Notes) -> str:
    name = max(lengths, key=lengths.__getitem__)
    if len(lengths) > 1:
        text = f"sheets or structs hold a table: {listing(map(quote, lengths))}."
        if not take_longest:
            raise ValueError(f"several {text} Choose one with {option('sheet')}.")
        notes.doubt(f"Several {text} Read the longest, {quote(name)}; choose another with {option('sheet')}.")
    return name


def _from_arrays(named: arrays.Arrays, max_rows: int) -> tuple[Layout, _Rows]:
    if not named or not named[0][1].size:
        raise ValueError("the table has no rows of data.")
    arrays.check_rows(named[0][1].size, max_rows)
    arrays.check_bytes(8 * named[0][1].size * len(named))
    columns: list[Sequence[str]] = [
        a.tolist() if a.dtype == object else StoredCells(a.astype(float)) for _, a in named
    ]
    data = [(row + 1, [cells[row] for cells in columns]) for row in range(min(len(columns[0]), HEAD_ROWS))]
    labels = [one_line(label) for label, _ in named]
    return Layout([], data, tuple(map(kind_of, data[0][1])), labels if any(labels) else [], []), columns


def _signature(file: Path) -> bytes:
    """The first bytes of a file that exists and is within the limit."""
    if not file.is_file():
        what = "this is a folder, not a file." if file.is_dir() else "this is not a regular file."
        raise ValueError(what if file.exists() else "there is no such file.")
    size = file.stat().st_size
    if size == 0:
        raise ValueError("the file is empty.")
    if size > MAX_FILE_BYTES:
        raise ValueError(f"the file has {size:,} bytes, more than the limit of {MAX_FILE_BYTES:,}.")
    with file.open("rb") as stream:
        signature = stream.read(16)
    if signature.startswith(_PACKED):
        raise ValueError("the file is compressed. Unpack it first.")
    return signature


def columns_of(layout: Layout) -> list[Column]:
    """Each column's name, unit and kind of cell."""
    columns = []
    # A column with no name may be blank in most rows.
    for index in range(max(len(layout.labels), len(layout.shape), 0 if layout.labels else layout.width)):
        label, own_unit = (row[index] if index < len(row) else "" for row in (layout.labels, layout.units))
        sample = [cells[index] if index < len(cells) else "" for _, cells in layout.data]
        kinds = Counter(map(kind_of, sample))
        if not label and set(kinds) == {Kind.EMPTY}:
            continue
        # Midnight may be written as a bare date, and a flaw in a column of values as a word.
        kind = Kind.STAMP if kinds[Kind.STAMP] and kinds[Kind.DATE] else max(VALUES, key=kinds.__getitem__)
        if 4 * kinds[kind] < kinds[Kind.TEXT] or not kinds[kind]:
            kind = Kind.TEXT if kinds[Kind.TEXT] else Kind.EMPTY
        name, unit = split_unit(label)
        if own_unit and not (own_unit == "-" and unit):
            unit = own_unit
        columns.append(Column(index, label, name, unit, kind, sample))
    return columns
