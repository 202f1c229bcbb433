"""The part of a cached kernel's key that follows the source of the modules which it imports."""

import functools
import hashlib
import re
import sys
from pathlib import Path

# Only imports at the top level: a kernel sees nothing but its module's globals.
_IMPORT = re.compile(r"^(?:from (bess_[\w.]+) import (\([^)]*\)|.*)|import (bess_[\w.]+))", re.MULTILINE)


def source_digest(module: str) -> str:
    """A digest of a loaded module's source, and of all the project's modules that it imports in turn."""
    sources = b"".join(_source(name) for name in sorted(imported_modules(module)))
    return hashlib.sha256(sources).hexdigest()[:10]


@functools.cache
def imported_modules(module: str) -> frozenset[str]:
    """The module, and those of the project's that it imports, directly or not."""
    found, waiting = {module}, [module]
    while waiting:
        for package, names, whole in _IMPORT.findall(_source(waiting.pop()).decode()):
            parts = [f"{package}.{name}" for name in re.findall(r"(?<! as )\b(?!as\b)\w+", names)]
            # `from a import b` needs the source of `a` only where `b` is no module.
            new = {whole} if whole else {part if _file(part) else package for part in parts}
            waiting += new - found
            found |= new
    return frozenset(found)


def _file(module: str) -> Path | None:
    """Found from the top package's folder, so that it does not depend on what has been imported so far."""
    top, *rest = module.split(".")
    start = getattr(sys.modules.get(top), "__file__", None)
    if start is None or not rest:
        return Path(start) if start else None
    stem = Path(start).parent.joinpath(*rest)
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


@functools.cache
def _source(module: str) -> bytes:
    path = _file(module)
    return path.read_bytes() if path else b""
