"""Meter exports with a row for each day, turned into a table with a row for each interval."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from bess_gym.tables.cells import Kind, kind_of
from bess_gym.tables.layout import HEAD_ROWS, Layout, Row
from bess_gym.tables.messages import Notes
from bess_gym.tables.table import Column, Table, columns_of
from bess_gym.tables.times import is_compact_date

_INTERVALS_A_DAY = (24, 48, 96, 144, 288)


def by_interval(table: Table, notes: Notes) -> Table:
    """The table itself, unless it is a NEM12 file or has a column for each time of day."""
    if callable(table.rows) and any(_is_nem12_stream(cells) for _, cells in islice(table.rows(), 3)):
        notes.doubts.clear()  # They are about the table that the records seemed to be.
        return _table(table, ["Start", "Value", "Unit", "Register"], partial(_nem12_rows, table.rows), [])
    dates = [
        c for c in table.columns if c.kind is Kind.DATE or (is_compact_date(c) and len(c.sample[0]) == 8)
    ]
    groups: dict[str, list[Column]] = defaultdict(list)
    for column in table.columns:
        if re.search(r"\d", column.label) and column.kind in (Kind.NUMBER, Kind.EMPTY):
            groups[re.sub(r"(?i)[\d\s:]|[ap]m", "", column.label)].append(column)
    slots = max(groups.values(), key=len, default=[])
    if not dates or len(slots) not in _INTERVALS_A_DAY:
        return table
    numbers = {column: [int(n) for n in re.findall(r"\d+", column.label)] for column in slots}
    # The day's last interval may be named for its end, 00:00.
    in_order = sorted(slots[:-1], key=numbers.__getitem__) == slots[:-1]
    if not in_order and not re.search(r"(?i)\d ?[ap]m", slots[0].label):
        slots.sort(key=numbers.__getitem__)
    texts = [column for column in table.columns if column.kind is Kind.TEXT]

    def rows() -> Iterator[Row]:
        body = table.load([dates[0], *slots, *texts], Notes())
        for row, line in enumerate(body.lines.tolist()):
            values, others = ([body.cells[column][row] for column in part] for part in (slots, texts))
            yield from _day(line, body.cells[dates[0]][row], values, others)

    labels = ["Start", f"Value [{slots[0].unit}]" if slots[0].unit else "Value", *(c.label for c in texts)]
    return _table(table, labels, rows, table.layout.above)


def _table(table: Table, labels: list[str], rows: Callable[[], Iterator[Row]], above: list[Row]) -> Table:
    if not (head := list(islice(rows(), HEAD_ROWS))):
        raise ValueError("the file has no intervals of import or export.")
    layout = Layout(above, head, tuple(map(kind_of, head[0][1])), labels, [])
    source = f"{table.source}, with a row for each day"
    return replace(table, source=source, columns=columns_of(layout), layout=layout, rows=rows)


def _day(line: int, date: str, values: list[str], others: list[str]) -> Iterator[Row]:
    for index, value in enumerate(values):
        hour, minute = divmod(index * 1440 // len(values), 60)
        yield line, [f"{date.strip()} {hour:02}:{minute:02}", value, *others]


def _is_nem12_stream(cells: list[str]) -> bool:
    return (
        len(cells) > 8 and cells[0] == "200" and cells[7].strip().isalpha() and cells[8].strip().isdecimal()
    )


def _nem12_rows(records: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """Australia's format: a record 200 opens a stream, E for import and B for export, and 300 is a day."""
    stream: list[str] = []
    for line, record in records():
        cells = [cell.strip() for cell in record]
        if cells[:1] == ["200"]:
            if not _is_nem12_stream(stream := cells):
                raise ValueError(f"line {line} opens a stream, but lacks its unit or its interval.")
        elif cells[:1] == ["300"] and stream and (name := {"E": "Import", "B": "Export"}.get(stream[4][:1])):
            size = 1440 // max(int(stream[8]), 1)
            if sum(kind_of(cell) is not Kind.TEXT for cell in cells[2 : 2 + size]) < size:
                raise ValueError(f"line {line} should have {size} values, one for each interval of its day.")
            yield from _day(line, cells[1], cells[2 : 2 + size], [stream[7], f"{name} {stream[4]}"])
