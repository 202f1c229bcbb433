"""Rows from delimited text, and the choice of its separator."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from bess_gym.tables.cells import Kind, kind_of
from bess_gym.tables.decoding import TextFile
from bess_gym.tables.layout import HEAD_ROWS, NO_TABLE, Layout, Row, has_value, is_comment, locate
from bess_gym.tables.units import unit_of

_HEAD_CHARS = 500_000
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FIELD = re.compile(r'"([^"]*)"|(\S+(?:\s[\[(][^\])]*[\])])?)')
_WRAPPED = re.compile(r"""^(?:=(?=")|(?='))(["'])(.*)\1$""")
_JOINS_PREVIOUS = re.compile(r"(?i)[ap]m|[-+]\d\d:\d\d|utc|gmt")
# Cells left by splitting at the wrong mark: "0," and, from "0 1,5", "0 1".
_STRAY_MARK = re.compile(r"[,;].*|.*\d[,;]")
_JSON_START = re.compile(r'(?m)^(?!\s*[-+]?\d)[^\n{\[]{0,40}?(?=\{\s*"|\[\s*[{\[])')
_DOCUMENT = re.compile(r'\s*(\{\s|\{"|\[[\s{\[]|<[?!ht])')
_TAG_LINE = re.compile(r"\s*(\{.*|<[^<>]*>|<.*(</[^<>]*|/)>)\s*")
_TWO_VALUES = re.compile(r"(\d+|.*:[\d.]+( [AP]M)?) +-?\d{1,3}")


@dataclass(frozen=True)
class Dialect:
    """How a line of text splits into cells."""

    separator: str  # empty for a single column
    # Two choices that only spaces leave open:
    whole_stamps: bool = False  # a date and the time after it are one cell
    spaced_names: bool = False  # a name may hold single spaces
    wrapped: bool = False  # cells may be written ="…" or '…', which keeps a spreadsheet from changing them
    markup: frozenset[int] = frozenset()  # the lines of JSON or tags above the table, from 0

    def __str__(self) -> str:
        if not self.separator:
            return "one column"
        return f"separated by {_SEPARATOR_NAMES.get(self.separator, repr(self.separator))}"

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        if self.markup:
            lines = ("\n" if index in self.markup else line for index, line in enumerate(lines))
        if self.separator == " ":
            return enumerate(map(self._split_at_spaces, lines), start=1)
        if not self.separator:
            return enumerate(([line.strip().strip('"')] for line in lines), start=1)
        return self._csv_rows(lines)

    def _csv_rows(self, lines: Iterable[str]) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        swallowed_row = re.compile(rf"\n[-+]?\d[^\n]*{re.escape(self.separator)} ?[-+]?\d")
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line and any(swallowed_row.search(cell) for cell in cells):
                    raise csv.Error
                yield line, [_WRAPPED.sub(r"\2", cell) for cell in cells] if self.wrapped else cells
                line = reader.line_num + 1
        except csv.Error:
            raise ValueError(f"line {line} opens a quote that is not closed, or is far too long.") from None

    def _split_at_spaces(self, line: str) -> list[str]:
        tokens = line.split()
        if (
            not any(mark in line for mark in ':"[(')
            and line.rstrip()[-1:].isdigit()
            and not self.spaced_names
        ):
            return tokens
        is_data = not is_comment(tokens) and any(token.lstrip('"-+')[:1].isdigit() for token in tokens[:2])
        if self.spaced_names and not is_data:
            return re.split(r"\s{2,}|\t", line.strip())
        if not is_data and all(token[0] in "[(#" for token in tokens):
            return tokens  # a row of units
        if '"' in line or not is_data:
            tokens = [quoted or bare for quoted, bare in _FIELD.findall(line)]
        cells = tokens[:1]
        for token in tokens[1:]:
            if is_data and self._continues(cells[-1], token):
                cells[-1] += " " + token
            else:
                cells.append(token)
        return cells

    def _continues(self, cell: str, token: str) -> bool:
        if token[-1:].isdigit() and ":" not in token:
            return False
        if _JOINS_PREVIOUS.fullmatch(token):
            return ":" in cell
        if ":" in token:
            return self.whole_stamps and kind_of(cell) is Kind.DATE
        return token != "-" and unit_of(token) is not None and cell[-1:].isdigit()


_DIALECTS = [
    *(Dialect(separator) for separator in "\t;|,"),
    *(Dialect(" ", stamps, names) for names in (False, True) for stamps in (True, False)),
]


def text_rows(path: TextFile, encoding: str, dialect: Dialect) -> Iterator[Row]:
    with path.open(encoding=encoding, errors="replace") as file:
        yield from dialect.rows(file)


def sniff(path: TextFile, encoding: str, decimal: str | None) -> tuple[Dialect, Layout]:
    """The separator that makes a table of the file's first lines, and that table's layout."""
    with path.open(encoding=encoding, errors="replace") as file:
        text = file.read(_HEAD_CHARS)
    lines = [line + "\n" for line in text.lstrip("\ufeff").split("\n")]
    lines = (lines[:-1] if len(text) == _HEAD_CHARS else lines)[:HEAD_ROWS]
    whole_lines = Dialect("", markup=_markup("".join(lines)))
    _refuse_document(text, "".join(line for n, line in enumerate(lines) if n not in whole_lines.markup))
    base = replace(whole_lines, wrapped=bool(re.search(r"""(?m)(^|[,;\t|]) ?("?="|')""", text)))
    if declared := re.match(r'(?i)"?sep=([^\n"])', text):
        dialect = replace(base, separator=declared[1])
        layout = locate(list(dialect.rows(lines))[1:])
        best = (dialect, layout) if layout else None
    else:
        dialects = [replace(d, wrapped=base.wrapped, markup=base.markup) for d in _DIALECTS]
        found = [(d, locate(list(d.rows(lines)))) for d in dialects if d.separator in text]
        best = _best([(d, t) for d, t in found if t and (len(t.shape) > 1 or d.separator != " ")])
        single = locate(list(whole_lines.rows(lines)))
        if single and (best is None or _is_one_column(single, *best, decimal)):
            return whole_lines, single
    if best is None:
        raise ValueError(NO_TABLE)
    return best[0], _align_header(*best)


def _refuse_document(text: str, unparsed: str) -> None:
    # What is left of a document that was too long to parse still has keys or brackets, or else no numbers.
    rest = unparsed.lstrip()
    is_leftover = re.match(r'[^\n]*":|[\[{]\W|\[-?\d', rest) or not re.search(r"(?m)^[^<\n]*\d", rest)
    if _DOCUMENT.match(text) and is_leftover:
        raise ValueError("the file is JSON, XML or HTML, not a table. Export it as CSV or xlsx.")


def _markup(text: str) -> frozenset[int]:
    """The lines that hold only JSON or tags, whose commas and quotes would pass for a table's."""
    found = {index for index, line in enumerate(text.split("\n")) if _TAG_LINE.fullmatch(line)}
    end = 0
    while start := _JSON_START.search(text, end):
        end = start.end() + 1
        with suppress(ValueError, RecursionError):
            end = json.JSONDecoder().raw_decode(text, start.end())[1]
            # JSON in a cell of a row is that row's own.
            if not re.search(r"[,;\t|]", start[0]) and not text[end:].partition("\n")[0].strip(" ,;\t"):
                found.update(range(text.count("\n", 0, start.end()), text.count("\n", 0, end) + 1))
    return frozenset(found)


def _best(tables: list[tuple[Dialect, Layout]]) -> tuple[Dialect, Layout] | None:
    """Of the separators that split most rows cleanly, the first that also splits the header."""
    scores = [_clean_rows(*table) for table in tables]
    good = [table for table, score in zip(tables, scores, strict=True) if score >= 0.6 * max(scores)]
    # Spaces split any title into words, so they need a better reason than a header that fits.
    for dialect, layout in good[:1]:
        is_sure = (
            dialect.separator != "," or layout.labels or _clean_rows(dialect, layout) == len(layout.data)
        )
        if dialect.separator != " " and is_sure:
            return dialect, layout
    return next((table for table in good if table[1].header_fits), good[0] if good else None)


def _clean_rows(dialect: Dialect, layout: Layout) -> int:
    def is_fragment(cell: str) -> bool:
        return bool(_STRAY_MARK.fullmatch(cell) or (dialect.separator == "," and _TWO_VALUES.fullmatch(cell)))

    return sum(
        len(cells) > 1 and has_value(cells) and not any(map(is_fragment, cells)) for _, cells in layout.data
    )


def _is_one_column(single: Layout, dialect: Dialect, split: Layout, decimal: str | None) -> bool:
    """Whether lines such as `1,5` are each one number, rather than two."""
    if single.shape != (Kind.NUMBER,) or len(single.data) < 0.9 * len(split.data):
        return False
    if len(split.shape) == 1 and len(split.labels) <= 1:
        return True
    if len(split.labels) > 1 and dialect.separator != " ":
        return False
    if decimal == ",":
        return True
    firsts = [cells[0] for _, cells in split.data]
    counts_up = all(a.isdigit() and b.isdigit() and int(a) < int(b) for a, b in pairwise(firsts))
    return not counts_up and bool(single.labels)


def _align_header(dialect: Dialect, layout: Layout) -> Layout:
    """Put each name over its column, or drop names that cannot be matched to columns."""
    # R and pandas print row numbers, from 1 and from 0, with no name above them.
    start = int(layout.data[0][1][0] != "0")
    numbered = all(cells[0] == str(row) for row, (_, cells) in enumerate(layout.data, start=start))
    if (
        layout.labels
        and len(layout.labels) == len(layout.shape) - 1
        and numbered
        and dialect.separator != ","
    ):
        return replace(layout, labels=["", *layout.labels], units=["", *layout.units])
    if dialect.separator == " " and layout.labels and not layout.header_fits:
        return replace(layout, labels=[], units=[])
    if dialect.separator == " " and len(layout.units) not in (0, len(layout.labels)):
        return replace(layout, units=[])
    return layout
