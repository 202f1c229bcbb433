"""A planner's class: its options, and how a saved file names or holds it."""

import inspect
from importlib import import_module
from weakref import WeakValueDictionary

import cloudpickle

# A saved file names one of these classes, each with its module in this package, or holds a user's own.
_BUILT_IN = {
    "Planner": "base",
    "CellMPC": "cell_mpc.agent",
    "EnKI": "enki.agent",
    "FixedTheta": "fixed",
    "NMPC": "nmpc.agent",
}
# Unpickling a class that is still alive would put back its old methods, and cut them off from their globals.
_ALIVE: WeakValueDictionary[bytes, type] = WeakValueDictionary()


def is_built_in(cls: type) -> bool:
    return cls.__module__ == f"{__package__}.{_BUILT_IN.get(cls.__name__)}"


def options_of(cls: type, base: type) -> dict[str, inspect.Parameter]:
    """The keyword arguments that `cls` takes besides those of `base`."""
    shared, options = inspect.signature(vars(base)["__init__"]).parameters, dict[str, inspect.Parameter]()
    for each in cls.__mro__[: cls.__mro__.index(base)]:
        if "__init__" in vars(each):
            parameters = inspect.signature(vars(each)["__init__"]).parameters.values()
            for one in parameters:
                if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD) and one.name not in shared:
                    options.setdefault(one.name, one)
            if all(one.kind is not one.VAR_KEYWORD for one in parameters):
                break
    return options


def pack_class(cls: type) -> bytes:
    """Its import path or, for a class of a script or a notebook, its code."""
    packed = cloudpickle.dumps(cls)
    _ALIVE[packed] = cls
    return packed


def find_class(name: str, packed: bytes | None) -> type:
    if packed is None:
        if name not in _BUILT_IN:
            raise ValueError(f"the saved agent does not hold its class; call {name}.load")
        return getattr(import_module(f"{__package__}.{_BUILT_IN[name]}"), name)
    try:
        return _ALIVE.get(packed) or cloudpickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"the saved agent's class {name} cannot be imported ({error}); put its module on PYTHONPATH, "
            f"or call {name}.load"
        ) from None
