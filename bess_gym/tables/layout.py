"""Locate the table among a file's first rows: where its data start, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

from bess_gym.tables.cells import COMMENT, VALUES, Kind, kind_of
from bess_gym.tables.units import bare_unit, one_line, unit_of

Row = tuple[int, list[str]]  # the line number, and the cells
_Shape = tuple[Kind, ...]

HEAD_ROWS = 500
NO_TABLE = f"found no rows of numbers in the first {HEAD_ROWS} lines, so no table to read."
_RULER = re.compile(r"[-=_*+:|~`\s]*")
_OTHER_TAG = re.compile(r"(?i)\W?([hctz]|hdr|head|header|begin|bof|ftr|trl|foot|footer|trailer|end|eof)")
_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|mean|average|avg|mittel\w*"
    r"|durchschnitt|moyenne|median|min|max|minimum|maximum|std|stdev|count|合计|合計|итого)\b"
)


@dataclass(frozen=True)
class Layout:
    """Where a table's data start, and what stands above them."""

    above: list[Row]  # titles and headers
    data: list[Row]  # the first rows of data
    shape: _Shape  # the kinds of cell in a typical row
    labels: list[str]  # empty if there is no header
    units: list[str]  # from a row of their own
    tag: str | None = None  # the code that starts every row of data, as in FREQ,…

    def is_other_record(self, cells: list[str]) -> bool:
        """Whether a row is tagged as a header or a footer, and holds no names of columns."""
        return _is_other_record(cells, self.tag, self.shape)

    @property
    def anchor(self) -> int:
        """The column that tells a row of data from any other row."""
        return _anchor(self.shape)

    @property
    def width(self) -> int:
        """The cells in a row of data, with the blank ones that end a typical row."""
        blanks = min((len(c) - len(self.shape) for _, c in self.data if _shape(c) == self.shape), default=0)
        return max(len(self.labels), min(len(self.labels) or len(self.shape), len(self.shape)) + blanks)

    @property
    def header_fits(self) -> bool:
        return len(self.labels) == len(self.shape)

    @property
    def data_rows_above(self) -> int:
        return sum(_shape(cells) == self.shape for _, cells in self.above)


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or only a rule drawn under a header."""
    text = "".join(cells).strip(" \t\x00\x1a\xa0")
    return not text or (bool(_RULER.fullmatch(text)) and max(map(len, cells)) > 2)


def is_comment(cells: list[str]) -> bool:
    return bool(cells and COMMENT.match(cells[0])) and kind_of(cells[0]) is not Kind.EMPTY


def is_summary(cells: list[str]) -> bool:
    """Whether a row starts with a word such as Total."""
    return bool(_SUMMARY.match(next((cell for cell in cells if cell.strip()), "")))


def has_value(cells: list[str]) -> bool:
    return any(kind_of(cell) in VALUES for cell in cells)


def locate(head: list[Row]) -> Layout | None:
    """Find the commonest shape of row, and the header above the rows of that shape."""
    rows = [(line, cells) for line, cells in head if not is_blank(cells)]
    shapes = [() if is_comment(cells) or is_summary(cells) else _shape(cells) for _, cells in rows]
    counts = Counter(shapes)
    shape = max(counts, key=lambda shape: counts[shape] * _weight(shape), default=())
    if not _weight(shape):
        return None
    starts = [cells[0] for (_, cells), seen in zip(rows, shapes, strict=True) if seen == shape]
    # A footer may have the shape of the data.
    tag = (
        starts[0]
        if len(starts) > 1 and len(set(starts[:2] + starts[:-1])) == 1 and shape[0] is Kind.TEXT
        else None
    )
    if len(kept := [row for row in rows if not _is_other_record(row[1], tag, shape)]) < len(rows):
        return locate(kept)
    first = _first_typical(rows, shapes, shape)
    for index in range(first - 1, -1, -1):
        if is_comment(rows[index][1]):
            continue
        if not _is_data(rows[index][1], rows[index - 1][1] if index else [], shape):
            break
        first = index
    if _is_column_numbers(rows[first:]):
        return locate(rows[first + 1 :])
    data = [row for row, seen in zip(rows[first:], shapes[first:], strict=True) if set(seen) & set(VALUES)]
    if rows[first] not in data[:1]:
        data.insert(0, rows[first])
    labels, units = _header([cells for _, cells in rows[:first]], shape, len(rows[first][1]))
    return Layout(rows[:first], data, shape, labels, units, tag)


def _is_other_record(cells: list[str], tag: str | None, shape: _Shape) -> bool:
    if tag is None or cells[0] == tag or not _OTHER_TAG.fullmatch(cells[0]):
        return False
    kinds = _shape(cells)
    names = [seen is Kind.TEXT for seen, usual in zip(kinds, shape, strict=False) if usual in VALUES]
    is_header = len(kinds) >= len(shape) and 2 * sum(names) > len(names)
    return not is_header and (kinds != shape or len(cells[0]) > 1)  # A lone C may be a state.


def _is_column_numbers(rows: list[Row]) -> bool:
    """Whether the first row is pandas's 0, 1, … above data that would have spelt those 0.0, 1.0, …"""
    top, below = rows[0][1], [cell for _, cells in rows[1:] for cell in cells]
    numbered = top == [str(index) for index in range(len(top))]
    return numbered and all("." in cell for cell in below) and any(cell.endswith(".0") for cell in below)


def _shape(cells: list[str]) -> _Shape:
    kinds = [kind_of(cell) for cell in cells]
    while kinds and not cells[len(kinds) - 1].strip():
        kinds.pop()
    return tuple(kinds)


def _weight(shape: _Shape) -> float:
    values = sum(kind in VALUES for kind in shape)
    # Export details such as "Cells, 1" have one value each, and can outnumber a short table's rows.
    return 0.05 if values == 1 and shape[0] is Kind.TEXT else values


def _anchor(shape: _Shape) -> int:
    return next(index for index, kind in enumerate(shape) if kind in VALUES)


def _first_typical(rows: list[Row], shapes: list[_Shape], shape: _Shape) -> int:
    """The first row of `shape`, passing over a few that have a new header and more rows below them."""
    typical = [index for index, seen in enumerate(shapes) if seen == shape]
    for before, index in enumerate(typical[: (len(typical) + 1) // 2]):
        if before and len(shape) > 1:
            earlier = [cells for _, cells in rows[: typical[0]]]
            between = [cells for _, cells in rows[typical[before - 1] + 1 : index] if not is_comment(cells)]
            if any(_is_all_names(cells, shape) and cells not in earlier for cells in between):
                return index
    return typical[0]


def _is_all_names(cells: list[str], shape: _Shape) -> bool:
    kinds = _shape(cells)
    return len(kinds) >= len(shape) and all(
        seen is Kind.TEXT for seen, usual in zip(kinds, shape, strict=False) if usual in VALUES
    )


def _is_data(cells: list[str], previous: list[str], shape: _Shape) -> bool:
    """Whether a row just above the typical ones is data with a flaw, rather than a header."""
    pairs = [(kind_of(cell), usual) for cell, usual in zip(cells, shape, strict=False) if usual in VALUES]
    if not pairs or (len(cells) > 1 and {cell.strip() for cell in cells} <= {"", "-"}):
        return False  # a row of units may say only that there are none
    (seen, usual), dates = pairs[0], {Kind.DATE, Kind.STAMP}
    if seen is usual or {seen, usual} == dates:
        return len(cells) > 1 or len(shape) == 1 or seen is not Kind.NUMBER
    if all(seen is Kind.EMPTY for seen, _ in pairs):
        return True
    return any(seen is usual for seen, usual in pairs) and _is_all_names(previous, shape)


def _header(above: list[list[str]], shape: _Shape, width: int) -> tuple[list[str], list[str]]:
    """The labels and the units in the rows above the data, whose first row has `width` cells."""
    near = above[:-13:-1]
    # A comment is the header only if no ordinary row is.
    if len(shape) > 1 and any(not is_comment(cells) and _is_all_names(cells, shape) for cells in near):
        near = [cells for cells in near if not is_comment(cells) or cells[0] == "#"]
    rows = [_labels(cells, len(shape)) for cells in near]
    named = [index for index, row in enumerate(rows) if _names_columns(row, shape, width)]
    units: list[str] = []
    for index, row in enumerate(rows[:3]):
        # "Time, kW" is a header, unless there are names above it.
        over = next((rows[other] for other in named if other > index), [])
        if found := _units(row, sure=len(over) >= len(row) and not has_value(over)):
            units = found
            named = [other for other in named if other > index] or [other for other in named if other < index]
            break
    if not named:
        return units, units
    labels = rows[named[0]]
    return _with_groups(labels, rows[named[0] + 1] if named[0] + 1 < len(rows) else []), units


def _labels(cells: list[str], width: int) -> list[str]:
    labels = [one_line(cell) for cell in cells]
    while labels and not labels[-1]:
        labels.pop()
    if labels and is_comment(labels) and not (labels[0] == "#" and len(labels) <= width):
        labels[0] = COMMENT.sub("", labels[0], count=1)
        if not labels[0] and len(labels) > width:
            del labels[0]
        if len(labels) == 1:  # a comment need not use the data's separator
            for gap in (r"\s*[,;]\s*", r"\s+(?![\[(])"):
                parts = re.split(gap, labels[0])
                if len(parts) == width and (gap.startswith(r"\s*") or any(c in labels[0] for c in "[(_")):
                    return parts
    return labels


def _units(row: list[str], *, sure: bool) -> list[str] | None:
    """A row's units, if it is a row of units. Under a row of names (`sure`), some may be unknown."""
    units = [bare_unit(cell) for cell in row]
    known = sum(bool(unit) for unit in units)
    unknown = [cell for cell, unit in zip(row, units, strict=True) if cell and unit is None]
    if len(row) == 1 and not unit_of(units[0] or "") and re.fullmatch(r"\[([\w ]{4,}|[A-Z]\w+)\]", row[0]):
        return None  # a section's tag, such as [Data]
    if not known or (unknown and not (sure and len(unknown) <= known)):
        return None
    return [cell if unit is None else unit for cell, unit in zip(row, units, strict=True)]


def _names_columns(row: list[str], shape: _Shape, width: int) -> bool:
    if len(shape) == 1:
        return len(row) == 1 or (0 < len(row) <= width and not has_value(row))
    if len(row) == 2 and row[0] and kind_of(row[1]) in VALUES and shape[0] is not Kind.CLOCK:
        return False  # "Exported, 2024-03-01"
    if len(row) == 2 and row[0].endswith(":") and not row[1].endswith(":"):
        return False  # "# type: matrix"
    return len(row) > 1 and 2 * sum(map(bool, row)) >= sum(kind is not Kind.EMPTY for kind in shape)


def _with_groups(labels: list[str], groups: list[str]) -> list[str]:
    """Tell repeated labels apart by the row above them, where that names groups of columns."""
    # Export details such as "Procedure:" only happen to stand above the names.
    is_detail = has_value(groups) or any(group.endswith((":", "=")) for group in groups)
    if len(groups) < 2 or is_detail or len(set(labels) - {""}) == sum(map(bool, labels)):
        return labels
    padded = groups + [""] * len(labels)
    filled: Iterator[str] = accumulate(padded, lambda left, group: group or left)
    joined = [f"{group} {label}".strip() for group, label in zip(filled, labels, strict=False)]
    if len(set(joined)) <= len(set(labels)):
        return labels
    # A row with no group over several columns is trusted only where it is needed.
    spans = len(set(groups) - {""}) < len(groups)
    return [j if spans or labels.count(own) > 1 else own for own, j in zip(labels, joined, strict=True)]
