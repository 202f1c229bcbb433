"""Open any table, and load the columns asked for."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from bess_gym.limits import MAX_FILE_BYTES
from bess_gym.tables import arrays, decoding, delimited, workbook
from bess_gym.tables.cells import VALUES, Kind, StoredCells, kind_of
from bess_gym.tables.layout import HEAD_ROWS, Layout, Row, has_value, is_blank, is_comment, is_summary
from bess_gym.tables.messages import Notes, count, listing, option, quote
from bess_gym.tables.units import plain, split_unit, words

_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


@dataclass(frozen=True, eq=False)
class Column:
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
    source: str  # the encoding and separator, or the sheet
    separator: str | None  # None unless the file is text
    decimal: str | None  # as the user gave it
    columns: list[Column]
    layout: Layout
    rows: Callable[[], Iterator[Row]] | list[Sequence[str]]  # or, from a file of arrays, the columns
    max_rows: int

    @property
    def is_longer_than_sample(self) -> bool:
        return self.layout.data[-1][0] > HEAD_ROWS / 2

    def sample(self) -> Body:
        lines = np.array([line for line, _ in self.layout.data])
        return Body(lines, {column: column.sample for column in self.columns})

    def find(self, wanted: str | int, option_name: str) -> Column:
        """The column with this label, with this name in any spelling, or at this position from 1."""
        text = plain(str(wanted))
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
        raise ValueError(
            f"{option(option_name)} is {wanted!r}, but the columns are {listing(self.columns)}. "
            "Give a name, or a position from 1."
        )

    def load(self, columns: Sequence[Column], notes: Notes) -> Body:
        """Read every row of data, leaving out blank rows, comments, repeated headers and footers."""
        if isinstance(self.rows, list):
            return Body(np.arange(len(self.rows[0])) + 1, {c: self.rows[c.index] for c in columns})
        cells: dict[Column, list[str]] = {column: [] for column in columns}
        appends = [(column.index, kept.append) for column, kept in cells.items()]
        lines = array("q")
        layout = self.layout
        first, anchor = layout.data[0][0], layout.anchor
        width = max(column.index for column in self.columns) + 1
        expected = len(layout.labels) or len(layout.shape)
        texts: list[Row] = []  # those after the last row of data are the footer
        for line, row in self.rows():
            if line < first:
                continue
            # Most rows are plainly data, and skip the slower tests.
            starts_as_data = len(row) > anchor and row[anchor].lstrip("-+")[:1].isdigit()
            if not starts_as_data or (anchor and row[0] != layout.tag and self._is_odd(row)):
                if is_blank(row) or is_comment(row):
                    continue
                if self._is_text(row):
                    texts.append((line, row))
                    continue
            if len(row) > expected and any(row[expected:]):
                self._check_long_row(line, row, expected)
            if len(row) < width:
                # With only spaces between them, there is no telling which cell is absent.
                row = (row[:1] if self.separator == " " else row) + [""] * width
            lines.append(line)
            for index, append in appends:
                append(row[index])
        arrays.check_rows(len(lines), self.max_rows)
        if not lines:
            raise ValueError("the table has no rows of data.")
        self._report_texts(texts, lines[-1], notes)
        return Body(np.frombuffer(lines, dtype=np.int64), dict(cells))

    def _is_odd(self, row: list[str]) -> bool:
        return is_comment(row) or is_summary(row) or self.layout.is_other_record(row)

    def _is_text(self, row: list[str]) -> bool:
        if is_summary(row) or self.layout.is_other_record(row):
            return True
        # In a single column, a word stands in the place of a value.
        if len(self.columns) == 1 and len(row[0].split()) == 1 and row[0] not in self.layout.labels:
            return row[0].startswith("```")
        # A row that starts with a short name, as the others do, is data that lacks its values.
        layout = self.layout
        if layout.shape[0] is Kind.TEXT and len(row) >= len(layout.shape) and len(row[0].split()) <= 2:
            return any(row == cells for _, cells in layout.above)
        return not has_value(row) and any(kind_of(cell) is Kind.TEXT for cell in row)

    def _check_long_row(self, line: int, row: list[str], expected: int) -> None:
        split_number = any(
            re.fullmatch(r"[-+]?\d+", a) and re.fullmatch(r"\d+(\.\d+)?", b) for a, b in pairwise(row[1:])
        )
        if (self.separator == "," and split_number) or (self.separator == " " and has_value(row[expected:])):
            raise ValueError(
                f"line {line} has {len(row)} cells where the table has {expected} columns: "
                f"{quote(self.separator.join(row))}. If a number holds the separator, put it in quotes or "
                "save the file with semicolons; otherwise name every column."
            )

    def _report_texts(self, texts: list[Row], last_line: int, notes: Notes) -> None:
        headers = {tuple(cells) for _, cells in self.layout.above}
        inside = [(line, row) for line, row in texts if line < last_line and tuple(row) not in headers]
        if inside:
            notes.doubt(
                f"Skipped {count(len(inside), 'row')} of text inside the table, the first on line "
                f"{inside[0][0]}: {quote(' '.join(inside[0][1]).strip())}. The top header still applies."
            )
        if footer := [line for line, _ in texts if line > last_line]:
            notes.assume(f"The table ends at line {last_line}; the footer from line {footer[0]} was skipped.")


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
    layout: Layout | None = None
    signature = _signature(file)
    rows: Callable[[], Iterator[Row]] | list[Sequence[str]]
    separator = None
    if signature.startswith(workbook.SIGNATURES):
        if pages := workbook.open_sheets(file, sheet):
            name = _only({name: page.height for name, (page, _) in pages.items()}, take_longest, notes)
            page, layout = pages[name]
            source, rows = f"sheet {quote(name)}", partial(workbook.sheet_rows, page)
    elif signature.startswith(b"PAR1"):
        source, (layout, rows) = "Parquet", _from_arrays(arrays.read_parquet(file, max_rows), max_rows)
    # MATLAB's oldest format has no signature.
    elif re.match(rb"MATLAB \d\.\d MAT", signature) or (file.suffix == ".mat" and signature[2:4] == b"\0\0"):
        structs = arrays.read_matlab(file)
        # A lone vector of another length is no rival to a table.
        names = [name for name, columns in structs.items() if len(columns) > 1] or list(structs)
        names = names if sheet is None else [workbook.named(list(structs), sheet)]
        name = _only({name: structs[name][0][1].size for name in names}, take_longest, notes)
        source, (layout, rows) = f"MATLAB {quote(name)}", _from_arrays(structs[name], max_rows)
    else:
        if sheet is not None:
            raise ValueError(f"{option('sheet')} was given, but the file is text and has no sheets.")
        encoding = decoding.find_encoding(file, encoding, notes)
        decoding.check_text(file, encoding, max_rows, notes)
        if sniffed := delimited.sniff(file, encoding, decimal):
            dialect, layout = sniffed
            source, separator = f"{encoding} text, {dialect}", dialect.separator
            rows = partial(delimited.text_rows, file, encoding, dialect)
    if layout is None:
        raise ValueError(f"found no rows of numbers in the first {HEAD_ROWS} lines, so no table to read.")
    if layout.data_rows_above > 1 and layout.shape[0] in VALUES:
        notes.doubt(
            f"Read the table that starts on line {layout.data[0][0]}, and skipped "
            f"{count(layout.data_rows_above, 'row')} of numbers above its header."
        )
    return Table(source, separator, decimal, _columns(layout), layout, rows, max_rows)


def _only(lengths: dict[str, int], take_longest: bool, notes: Notes) -> str:
    name = max(lengths, key=lengths.__getitem__)
    if len(lengths) > 1:
        text = f"sheets or structs hold a table: {listing(map(quote, lengths))}."
        if not take_longest:
            raise ValueError(f"several {text} Choose one with {option('sheet')}.")
        notes.doubt(f"Several {text} Read the longest, {quote(name)}; choose another with {option('sheet')}.")
    return name


def _from_arrays(named: arrays.Arrays, max_rows: int) -> tuple[Layout, list[Sequence[str]]]:
    if not named or not named[0][1].size:
        raise ValueError("the table has no rows of data.")
    arrays.check_rows(named[0][1].size, max_rows)
    columns: list[Sequence[str]] = [StoredCells(a) if a.dtype == float else a.tolist() for _, a in named]
    data = [(row + 1, [cells[row] for cells in columns]) for row in range(min(len(columns[0]), HEAD_ROWS))]
    labels = [plain(label) for label, _ in named]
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


def _columns(layout: Layout) -> list[Column]:
    columns = []
    for index in range(max(len(layout.labels), len(layout.shape))):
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
