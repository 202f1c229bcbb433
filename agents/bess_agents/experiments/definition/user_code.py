"""A user's code on its way to a worker: always as a pickle that holds the code itself."""

import contextlib
import importlib
import importlib.util
import io
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle

from bess_agents.reports.text import digest
from bess_gym.settings import suggest


@dataclass(frozen=True)
class UserCode:
    """A function, class or object, of which each episode gets a copy.

    Attributes:
        name: `module:name`, or the object's own name.
        pickled: For other processes. It is empty if the code can only run in this one.
        digest: Of the source of its module. It is empty for an object, whose changes cannot be seen.
        folders: Where the modules are that it imports while it runs.
        copy: Makes a copy in this process.
    """

    name: str
    pickled: bytes
    digest: str = ""
    folders: tuple[str, ...] = ()
    copy: Callable[[], Any] | None = None

    @classmethod
    def of(cls, value: Any, definition: Any = None, modules: Iterable[str] = ()) -> "UserCode":
        """Pack `value` as it is now, with the code of `modules` and of the module that holds `definition`."""
        definition = definition or getattr(value, "func", value)
        name = getattr(definition, "__qualname__", type(definition).__qualname__)
        with _by_value({getattr(definition, "__module__", ""), *modules}):
            try:
                return cls(name, cloudpickle.dumps(value), copy=_copier(value))
            except Exception:
                return cls(name, b"", copy=lambda: value)

    @classmethod
    def find(cls, reference: str, folder: Path) -> "UserCode":
        """Import `module:name` or `file.py:name` anew, from `folder` or the current one, and pack it."""
        module, _, name = reference.rpartition(":")
        path = folder / Path(module).expanduser() if module.endswith(".py") else None
        module, folders = (path.stem, absolute(path.parent)) if path else (module, absolute(folder, Path()))
        if module == "__main__":
            raise ValueError(f"give compare() {name} itself, not its name")
        with importable(folders) as imported:
            source = _run_module(module, path, imported)
            names = vars(sys.modules[module])
            if name not in names:
                known = [key for key, value in names.items() if callable(value) and key[0] != "_"]
                raise ValueError(f"{module} has no function {name!r}; {suggest(name, known)}")
            code = cls.of(names[name], modules=[module, *_found_in(folders)])
        return replace(code, name=f"{module}:{name}", digest=digest(source), folders=folders)

    def __reduce__(self) -> tuple[Any, ...]:
        return UserCode, (self.name, self.pickled, self.digest, self.folders)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Any]:
        """A copy, to be used inside this block."""
        with importable(self.folders):
            yield self.copy() if self.copy else pickle.loads(self.pickled)


def absolute(*folders: Path) -> tuple[str, ...]:
    return tuple(str(each.resolve()) for each in folders)


@contextlib.contextmanager
def importable(folders: tuple[str, ...]) -> Iterator[set[str]]:
    """Let `folders` be imported from. Then forget their modules, and those whose names the block adds."""
    before, added = sys.modules.copy(), [each for each in folders if each not in sys.path]
    sys.path[:0] = added
    importlib.invalidate_caches()
    replaced: set[str] = set()
    try:
        yield replaced
    finally:
        for name in replaced | (_found_in(folders) - before.keys()):
            sys.modules.pop(name, None)
        sys.modules.update({name: before[name] for name in replaced & before.keys()})
        sys.path[:] = [each for each in sys.path if each not in added]


def _run_module(module: str, path: Path | None, replaced: set[str]) -> bytes:
    """Run a module's source as it is on the disk, whatever is imported or cached. Return the source."""
    try:
        spec = importlib.util.find_spec(module)
        if spec is None or (path and not path.is_file()):
            raise ModuleNotFoundError(f"there is no such {'file' if path else 'module'}")
        file = Path(spec.origin or module)
        if path and path.resolve() != file.resolve():
            raise ImportError(f"{path} has the name of another module, {file}; rename it")
        source = file.read_bytes() if file.suffix == ".py" else b""
        if _is_users(module, str(file)):
            replaced.add(module)
            sys.modules[module] = importlib.util.module_from_spec(spec)
            exec(compile(source, file, "exec", dont_inherit=True), vars(sys.modules[module]))
        importlib.import_module(module)
    except Exception as error:
        raise ValueError(f"cannot import {module!r}: {type(error).__name__}: {error}") from None
    return source


def _file_of(name: str) -> str:
    return str(getattr(sys.modules.get(name), "__dict__", {}).get("__file__"))


def _is_users(name: str, file: str) -> bool:
    installed = tuple(sysconfig.get_path(each) for each in ("stdlib", "purelib", "platlib"))
    is_ours = name.partition(".")[0] in ("bess_gym", "bess_agents")
    return file.endswith(".py") and not file.startswith(installed) and not is_ours


def _found_in(folders: tuple[str, ...]) -> set[str]:
    """The imported modules that were found in `folders`."""
    near = [name for name in list(sys.modules) if folders and _file_of(name).startswith(folders)]
    return {
        name
        for name in near
        if _is_users(name, _file_of(name))
        and _file_of(name).startswith(tuple(str(Path(each, name.partition(".")[0])) for each in folders))
    }


@contextlib.contextmanager
def _by_value(names: set[str]) -> Iterator[None]:
    """Pickle these modules' code as it stands in memory. A worker may lack a file, or find a later one."""
    with contextlib.ExitStack() as stack:
        for name in names - cloudpickle.list_registry_pickle_by_value():
            if name and _is_users(name, _file_of(name)):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def _copier(value: Any) -> Callable[[], Any]:
    """What makes copies of `value` as it is now.

    Classes are shared. Unpickled where it was defined, a class would get methods that no longer see changes
    to the program's globals.
    """
    classes: dict[int, type] = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return id(classes.setdefault(id(part), part)) if isinstance(part, type) else None

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> type:
            return classes[key]

    Pickler(buffer := io.BytesIO()).dump(value)
    Unpickler(io.BytesIO(buffer.getvalue())).load()
    return lambda: Unpickler(io.BytesIO(buffer.getvalue())).load()
