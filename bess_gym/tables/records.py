"""Tell a table's rows of data from the comments, repeated headers and footers among them."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from bess_gym.tables.cells import Kind, kind_of
from bess_gym.tables.layout import Layout, Row, has_value, is_blank, is_comment, is_summary
from bess_gym.tables.messages import Notes, count, quote


def data_rows(
    rows: Iterable[Row], layout: Layout, separator: str | None, width: int, notes: Notes
) -> Iterator[Row]:
    """The rows that hold data, each with at least `width` cells."""
    first, anchor, expected = layout.data[0][0], layout.anchor, layout.width
    whole = expected if expected >= width and not anchor else -1
    texts: list[Row] = []
    last = 0
    for line, row in rows:
        if line < first:
            continue
        # Most rows are whole and start with a digit, and skip the slower tests.
        if len(row) == whole and "0" <= row[0] < ":":
            yield (last := line), row
            continue
        starts_as_data = len(row) > anchor and row[anchor].lstrip("-+")[:1].isdigit()
        if not starts_as_data or (anchor and row[0] != layout.tag and _is_marked(row, layout)):
            if is_blank(row) or is_comment(row):
                continue
            if _is_text(row, layout, width):
                texts.append((line, row))
                continue
        if len(row) > expected and any(row[expected:]):
            _check_long_row(line, row, separator, expected)
        if len(row) < width:
            # With only spaces between them, there is no telling which cell is absent.
            row = (row[:1] if separator == " " else row) + [""] * width
        last = line
        yield line, row
    if not last:
        raise ValueError("the table has no rows of data.")
    _report_texts(texts, last, layout, notes)


def _is_marked(row: list[str], layout: Layout) -> bool:
    return is_comment(row) or is_summary(row) or layout.is_other_record(row)


def _is_text(row: list[str], layout: Layout, width: int) -> bool:
    if _is_marked(row, layout):
        return True
    # In a single column, a word stands in the place of a value.
    if width == 1 and len(row[0].split()) == 1 and row[0] not in layout.labels:
        return row[0].startswith("```")
    # A row that starts with a short name, as the others do, is data that lacks its values.
    if layout.shape[0] is Kind.TEXT and len(row) >= len(layout.shape) and len(row[0].split()) <= 2:
        return any(row == cells for _, cells in layout.above)
    return not has_value(row) and any(kind_of(cell) is Kind.TEXT for cell in row)


def _check_long_row(line: int, row: list[str], separator: str | None, expected: int) -> None:
    split_number = any(
        re.fullmatch(r"[-+]?\d+", a) and re.fullmatch(r"\d+(\.\d+)?", b) for a, b in pairwise(row[1:])
    )
    if (separator == "," and split_number) or (separator == " " and has_value(row[expected:])):
        raise ValueError(
            f"line {line} has {len(row)} cells where the table has {expected} columns: "
            f"{quote(separator.join(row))}. If a number holds the separator, put it in quotes or "
            "save the file with semicolons; otherwise name every column."
        )


def _report_texts(texts: list[Row], last_line: int, layout: Layout, notes: Notes) -> None:
    headers = {tuple(cells) for _, cells in layout.above}
    inside = [(line, row) for line, row in texts if line < last_line and tuple(row) not in headers]
    if inside:
        notes.doubt(
            f"Skipped {count(len(inside), 'row')} of text inside the table, the first on line "
            f"{inside[0][0]}: {quote(' '.join(inside[0][1]).strip())}. The top header still applies."
        )
    if footer := [line for line, _ in texts if line > last_line]:
        notes.assume(f"The table ends at line {last_line}; the footer from line {footer[0]} was skipped.")
