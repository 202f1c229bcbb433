"""Users' own agents, named as `module:factory` or `file.py:factory`."""

import importlib
import inspect
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bess_gym.settings import suggest


@dataclass(frozen=True)
class Factory:
    """It carries its module's source, for workers that do not share our disk."""

    module: str
    name: str
    folders: tuple[str, ...]
    source: bytes = b""

    @classmethod
    def find(cls, reference: str, folder: Path) -> "Factory":
        module, _, name = reference.rpartition(":")
        folders, path = [folder, Path()], None
        if module.endswith(".py"):
            path = folder / Path(module).expanduser()
            module, folders = path.stem, [path.parent]
        found = cls(module, name, tuple(str(each.resolve()) for each in folders))
        try:
            imported = found._import()
        except Exception as error:
            raise ValueError(f"cannot import {module!r}: {type(error).__name__}: {error}") from None
        file = getattr(imported, "__file__", None) or ""
        if path and path.resolve() != Path(file).resolve():
            raise ValueError(f"{path} has the name of another module, {file or module}; rename it")
        if not callable(getattr(imported, name, None)):
            names = [key for key, value in vars(imported).items() if callable(value) and key[0] != "_"]
            raise ValueError(f"{module} has no function {name!r}; {suggest(name, names)}")
        return cls(module, name, found.folders, Path(file).read_bytes() if file.endswith(".py") else b"")

    def function(self) -> Callable[..., Any]:
        return getattr(self._import(), self.name)

    def _import(self) -> types.ModuleType:
        sys.path[:0] = [folder for folder in self.folders if folder not in sys.path]
        importlib.invalidate_caches()
        try:
            return importlib.import_module(self.module)
        except ModuleNotFoundError as error:
            if not self.source or not f"{self.module}.".startswith(f"{error.name}."):
                raise
        # Listed only while it runs: a worker outlives this experiment, and the next may bring new source.
        module = sys.modules[self.module] = types.ModuleType(self.module)
        try:
            exec(compile(self.source, f"{self.module}.py", "exec"), vars(module))
        finally:
            del sys.modules[self.module]
        return module


def accepted(function: Callable[..., Any], *names: str) -> list[str]:
    """Those of the keyword arguments `names` that `function` takes."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in names if takes_any or name in parameters]
