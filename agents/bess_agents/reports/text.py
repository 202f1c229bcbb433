"""Users' names stay plain text in paths, CSV files and the terminal."""

import hashlib
import json
import re
from typing import Any

_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def digest(data: Any) -> str:
    """A short hash of bytes, or of anything that JSON can hold."""
    raw = data if isinstance(data, bytes) else json.dumps(data, sort_keys=True, default=str).encode()
    return hashlib.sha256(raw).hexdigest()[:12]


def slug(name: str) -> str:
    """One path component, safe on any system. Different names differ, even where case is ignored."""
    plain = re.sub(r"[^\w-]+", "_", name).strip("-_")[:48]
    if plain == name == name.lower() and not _WINDOWS_DEVICES.fullmatch(name):
        return name
    return f"{plain or 'name'}-{digest(name)[:6]}"


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def not_a_formula(value: Any) -> Any:
    """Spreadsheets run a CSV cell that starts like a formula, unless an apostrophe leads it."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
    )
