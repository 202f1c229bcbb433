"""Users' own agents, named as `module:factory` or `file.py:factory`."""

import contextlib
import importlib
import importlib.util
import inspect
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from bess_gym.settings import suggest

_MOST_KEPT = 64
_MARK = "__bess_token__"  # on a module that was run from a factory's source
# By token: a factory's module, and those that it imported from the user's folders.
_kept: dict[str, dict[str, types.ModuleType]] = {}


@dataclass(frozen=True)
class UserModules:
    """The modules in a user's folders, imported anew for each experiment, since a worker outlives it."""

    folders: tuple[str, ...] = ()
    token: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @classmethod
    def of(cls, *folders: Path) -> "UserModules":
        return cls(tuple(str(each.resolve()) for each in folders))

    @contextlib.contextmanager
    def listed(self) -> Iterator[None]:
        """List this experiment's copies of the user's modules for a while, then leave things as they were."""
        before, added = sys.modules.copy(), [each for each in self.folders if each not in sys.path]
        sys.path[:0] = added
        sys.modules.update(_kept.pop(self.token, {}))
        importlib.invalidate_caches()
        try:
            yield
        finally:
            changed = {key: each for key, each in sys.modules.copy().items() if before.get(key) is not each}
            own = _kept[self.token] = {key: each for key, each in changed.items() if self._owns(key, each)}
            for key in own:
                del sys.modules[key]
            sys.modules.update({key: before[key] for key in own if key in before})
            sys.path[:] = [each for each in sys.path if each not in added]
            if len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]

    def _owns(self, name: str, module: types.ModuleType) -> bool:
        names = getattr(module, "__dict__", {})
        if names.get(_MARK) == self.token:
            return True
        top, file = name.partition(".")[0], str(names.get("__file__"))
        homes = (Path(folder, each) for folder in self.folders for each in (top, f"{top}.py"))
        is_ours = top in ("bess_gym", "bess_agents")
        return not is_ours and file.endswith(".py") and any(map(Path(file).is_relative_to, homes))


@dataclass(frozen=True)
class Factory:
    """It carries its module's source and runs that, whatever is imported already or on the disk."""

    module: str
    name: str
    modules: UserModules
    source: bytes = b""

    @classmethod
    def find(cls, reference: str, folder: Path) -> "Factory":
        module, _, name = reference.rpartition(":")
        folders, path = [folder, Path()], None
        if module.endswith(".py"):
            path = folder / Path(module).expanduser()
            module, folders = path.stem, [path.parent]
        if module == "__main__":
            raise ValueError(f"give compare() the function {name} itself, not its name")
        found = cls(module, name, UserModules.of(*folders))
        with found.modules.listed():
            spec = found._spec()
        if spec is None or (path and not path.is_file()):
            raise ValueError(f"cannot import {module!r}: there is no such {'file' if path else 'module'}")
        file = spec.origin or ""
        if path and path.resolve() != Path(file).resolve():
            raise ValueError(f"{path} has the name of another module, {file or module}; rename it")
        found = replace(found, source=Path(file).read_bytes() if file.endswith(".py") else b"")
        try:
            with found.modules.listed():
                imported = found._import()
        except Exception as error:
            raise ValueError(f"cannot import {module!r}: {type(error).__name__}: {error}") from None
        if not callable(getattr(imported, name, None)):
            names = [key for key, value in vars(imported).items() if callable(value) and key[0] != "_"]
            raise ValueError(f"{module} has no function {name!r}; {suggest(name, names)}")
        return found

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """The function. Use what it makes inside this block, where its modules can be imported by name."""
        with self.modules.listed():
            yield getattr(self._import(), self.name)

    def _spec(self) -> ModuleSpec | None:
        try:
            return importlib.util.find_spec(self.module)
        except ModuleNotFoundError as error:
            if f"{self.module}.".startswith(f"{error.name}."):
                return None
            raise

    def _import(self) -> types.ModuleType:
        if not self.source:
            return importlib.import_module(self.module)
        module = sys.modules.get(self.module)
        if getattr(module, _MARK, None) != self.modules.token:
            spec = self._spec() or ModuleSpec(self.module, None, origin=f"{self.module}.py")
            module = sys.modules[self.module] = importlib.util.module_from_spec(spec)
            vars(module)[_MARK] = self.modules.token
            try:
                exec(compile(self.source, str(spec.origin), "exec", dont_inherit=True), vars(module))
            except BaseException:
                sys.modules.pop(self.module, None)
                raise
        assert module is not None
        return module


def accepted(function: Callable[..., Any], *names: str) -> list[str]:
    """Those of the keyword arguments `names` that `function` takes."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in names if takes_any or name in parameters]
