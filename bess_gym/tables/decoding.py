"""Find a text file's encoding, and check its size without holding it in memory."""

import codecs
import io
import re
import zipfile
from pathlib import Path

from bess_gym.tables.messages import Notes, option

TextFile = Path | zipfile.Path

_CHUNK_BYTES = 1 << 20
# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gb18030", "cp932", "cp949", "cp950"]
# Room for titles and blank lines, so that a table of exactly the limit is not refused for them.
_SPARE_LINES = 1000


def find_encoding(path: TextFile, given: str | None, notes: Notes) -> str:
    """The encoding that is given, marked or likeliest."""
    if given is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=given)
        except LookupError:
            raise ValueError(f"{option('encoding')} is {given!r}, which is not a text encoding.") from None
        return given
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows as a zero beside every digit.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        while chunk := file.read(_CHUNK_BYTES):
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                encoding = _code_page(chunk)
                notes.assume(
                    f"The text is not valid UTF-8 and was read as {encoding}; see {option('encoding')}."
                )
                notes.error_hint = f"It was read as {encoding}; if names look garbled, save it as UTF-8."
                return encoding
    return "utf-8"


def check_text(path: TextFile, encoding: str, max_rows: int, notes: Notes) -> None:
    """Refuse binary data, and a file with too many lines."""
    with path.open(encoding=encoding, errors="replace") as file:
        chunk = file.read(_CHUNK_BYTES)
        head = chunk[:4096].rstrip("\x00")
        if len(re.findall(r"[\x00-\x08\x0e-\x19]", head)) > 4 + len(head) / 25:
            notes.error_hint = ""
            raise ValueError("the file is binary, not a table. Export it as CSV or xlsx.")
        lines = 0
        while chunk:
            lines += chunk.count("\n")
            if lines > max_rows + _SPARE_LINES:
                raise ValueError(f"the file has more than the limit of {max_rows:,} rows.")
            chunk = file.read(_CHUNK_BYTES)


def _code_page(chunk: bytes) -> str:
    sample = b"\n".join([line[:2000] for line in chunk.splitlines() if not line.isascii()][:50])
    as_utf8 = sample.decode("utf-8", errors="replace")
    broken = as_utf8.count("\ufffd")
    if sum(not c.isascii() for c in as_utf8) >= 2 * broken:
        return "utf-8"  # with a stray byte
    # Lone accents and signs such as ° are Western, and too few for statistics to tell.
    if not re.search(rb"[\x80-\xff]{3}|[\x81-\x9f][\x40-\xff][\x81-\x9f]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
