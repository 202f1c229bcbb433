"""Rows from a sheet of a workbook."""

import datetime as dt
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bess_gym.limits import MAX_SHEET_CELLS
from bess_gym.tables.arrays import check_bytes
from bess_gym.tables.cells import Stored
from bess_gym.tables.layout import HEAD_ROWS, NO_TABLE, Layout, Row, locate
from bess_gym.tables.messages import listing, option, quote

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and ods; xls
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)

# A filled cell past column Z or row 9,999,999. Without one, a sheet of Excel's height is within the limit.
_FAR_CELL = re.compile(rb' r="([A-Z]{2,}(?=\d)|[A-Z](?=\d{8}))(\d+)"[^>/]*>')
_ROW = re.compile(rb'row r="(\d+)"[^>/]*>\s*(?:<[^>]*/>\s*)*<[^/]')


def only_member(path: Path) -> zipfile.Path | None:
    """The file in a zip archive that holds just one, which a workbook never does."""
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        check_bytes(sum(member.file_size for member in archive.infolist()))
        if len(names) == 1 and archive.testzip() is None:
            return zipfile.Path(io.BytesIO(path.read_bytes()), names[0])
    return None


def open_sheets(path: Path, wanted: str | int | None) -> dict[str, tuple[CalamineSheet, Layout]]:
    """The wanted sheet, or all that hold a table."""
    try:
        if zipfile.is_zipfile(path):
            _check_extents(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [named(book.sheet_names, wanted)] if wanted is not None else _visible(book)
        tables = {}
        for name in names:
            sheet = book.get_sheet_by_name(name)
            if layout := locate(list(islice(sheet_rows(sheet), HEAD_ROWS))):
                tables[name] = sheet, layout
    except _DAMAGE as error:
        raise ValueError(
            f"the file is not a workbook that can be opened ({error}). If it is an archive, unpack it; "
            "if it has a password, save it without one."
        ) from None
    if not tables:
        raise ValueError(NO_TABLE)
    # A cover sheet with a date or a version on it is no rival to a table.
    return {name: t for name, t in tables.items() if len(t[1].data) > 1 and t[1].labels} or tables


def sheet_rows(sheet: CalamineSheet) -> Iterator[Row]:
    if sheet.start is not None:
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            yield line, [_text(cell) for cell in cells]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return Stored.of(cell)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _visible(book: CalamineWorkbook) -> list[str]:
    return [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]


def named(names: list[str], wanted: str | int) -> str:
    """The sheet with this name or position. A struct within another needs only its own name."""
    text = wanted.strip().casefold() if isinstance(wanted, str) else None
    for test in (lambda name: name == text, lambda name: text in name.split(".")[1:]):
        if len(found := [name for name in names if test(name.strip().casefold())]) == 1:
            return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise ValueError(f"{option('sheet')} is {wanted!r}, but the sheets are {listing(map(quote, names))}.")


def _check_extents(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", name):
                with archive.open(name) as xml:
                    rows, columns = _extent(xml)
                if rows * columns > MAX_SHEET_CELLS:
                    raise ValueError(
                        f"a sheet spans {rows:,} rows and {columns:,} columns, more than the limit of "
                        f"{MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table."
                    )


def _extent(xml: IO[bytes]) -> tuple[int, int]:
    """A wide sheet's rows and columns, from its cells: the size that it declares is often wrong."""
    rows, columns, tail = 0, 1, b""
    while chunk := xml.read(1 << 20):
        chunk = tail + chunk
        far = _FAR_CELL.findall(chunk)
        for letters in {letters for letters, _ in far}:
            columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))))
        rows = max(rows, *(int(row) for _, row in far), *map(int, _ROW.findall(chunk)[-1:]), 0)
        tail = chunk[-200:]
    return rows, columns
