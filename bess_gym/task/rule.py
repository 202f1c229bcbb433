"""`Rule`: a sharing rule, which sets every cell's action from a few parameters θ."""

import functools
import importlib
import numbers
import sys
import sysconfig
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from bess_gym.jit.address import address_of
from bess_gym.task.rule_readings import PackSettings, RuleReadings

_MOST_PARAMETERS = 1000
_VALUES = np.zeros(1)
# Arguments of the types that every rule is compiled for.
_EXAMPLE = (
    _VALUES,
    RuleReadings._make(
        [
            *[_VALUES] * 9,
            _VALUES > 0,
            0.0,
            _VALUES,
            _VALUES,
            *[0.0] * 5,
            PackSettings._make([0.0] * len(PackSettings._fields)),
        ]
    ),
)
_PYTHON = sys.version_info[:2]


class SlowRuleWarning(UserWarning):
    """Numba cannot compile a rule, so it runs as Python."""


class Rule:
    """A sharing rule for `BESS-Rule-v0`, whose action is then the rule's θ.

    Args:
        function: `function(theta, readings)` gets θ, of shape (size,) and within [0, 1], and one pack's
            `RuleReadings`. It returns the action of `BESS-PerCell-v0`, of shape (n_cells,). Numba compiles
            it on first use, with its globals as they are then. If Numba cannot, it runs as Python.
        size: The number of parameters, k.
        name: What messages and results call it. By default, the function's name.
        start: The θ from which searches start, of shape (size,). By default 0.5 throughout.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray, RuleReadings], ArrayLike],
        size: int,
        *,
        name: str | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(f"a rule needs a function of (theta, readings), not {function!r:.60}")
        self.function = function
        self.name = name or str(getattr(function, "__name__", type(function).__name__))
        if isinstance(size, bool) or not (
            isinstance(size, numbers.Integral) and 1 <= size <= _MOST_PARAMETERS
        ):
            raise ValueError(
                f"the size of rule {self.name!r} must be a whole number from 1 to {_MOST_PARAMETERS}, "
                f"not {size!r:.60}"
            )
        self.size: int = int(size)
        self._unreported: str = ""
        self.start: np.ndarray = np.full(self.size, 0.5) if start is None else self.check_theta(start)

    def __repr__(self) -> str:
        return f"Rule({self.name}, {self.size})"

    def check_theta(self, theta: ArrayLike) -> np.ndarray:
        """θ as a new float64 array, or a ValueError if it does not fit this rule."""
        values = _as_numbers(theta)
        if values is None or values.shape != (self.size,) or not np.all((values >= 0) & (values <= 1)):
            raise ValueError(f"θ of rule {self.name!r} is {self.size} numbers from 0 to 1, not {theta!r:.80}")
        return values

    def __call__(self, theta: ArrayLike, readings: RuleReadings) -> np.ndarray:
        """The checked action, of shape (n_cells,). Any failure is a ValueError that names the rule."""
        theta = np.array(theta, float)
        culprit, shape = f"rule {self.name!r}, at θ = {theta.round(4).tolist()},", readings.soc.shape
        try:
            with np.errstate(all="ignore"):  # As when it is compiled: only the result must be finite.
                answer = self.function(theta, readings)
        except Exception as error:
            raise ValueError(f"{culprit} raised {type(error).__name__}: {error}") from error
        action = _as_numbers(answer)
        if action is None or action.shape != shape:
            got = f"{answer!r:.60}" if action is None else f"shape {action.shape}"
            raise ValueError(f"{culprit} must return a number for each cell, of shape {shape}, not {got}")
        if not np.isfinite(action).all():
            cell = np.flatnonzero(~np.isfinite(action))[0]
            raise ValueError(f"{culprit} must return finite numbers, not {action[cell]} for cell {cell}")
        if self._unreported:  # Only now, since a rule that is faulty deserves the error alone.
            reason, self._unreported = self._unreported, ""
            notice = (
                f"Numba cannot compile rule {self.name!r}, so it runs as Python, far more slowly: {reason}"
            )
            warnings.warn(notice, SlowRuleWarning, stacklevel=2)
        return action

    @functools.cached_property
    def address(self) -> int:
        """Of the compiled rule, or 0 if it runs as Python."""
        try:
            self._compiled = self.function if self._is_shipped else _checked_kernel(self.function)
            return address_of(self._compiled, _EXAMPLE)
        except Exception as error:  # Numba raises many kinds.
            lines = [line for line in str(error).splitlines() if line.strip() and "nopython mode" not in line]
            self._unreported = " ".join(lines[:2])[:200] or type(error).__name__
            return 0

    @property
    def _is_shipped(self) -> bool:
        module = str(getattr(self.function, "__module__", ""))
        return is_jitted(self.function) and module.startswith(("bess_gym.", "bess_agents."))

    def __deepcopy__(self, memo: dict) -> "Rule":
        return self  # Gymnasium copies an env's arguments, and a copy would compile again.

    def __reduce__(self) -> tuple:
        """A user's rule travels with its code, so that a worker or a later run needs no module of theirs."""
        place = (getattr(self.function, "__module__", ""), getattr(self.function, "__name__", ""))
        code = None if self._is_shipped else self._code
        return restore_rule, (place, code, _PYTHON, self.size, self.name, tuple(self.start.tolist()))

    @functools.cached_property
    def _code(self) -> bytes:
        function = getattr(self.function, "py_func", self.function)
        module = sys.modules.get(getattr(getattr(function, "func", function), "__module__", ""))
        libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
        own = module is not None and not str(getattr(module, "__file__", "")).startswith(libraries)
        own = own and module.__name__ not in cloudpickle.list_registry_pickle_by_value()  # type: ignore[union-attr]
        if own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(function)
        except Exception as error:  # Whatever the function refers to may refuse.
            raise ValueError(f"rule {self.name!r} cannot be saved or sent to a worker: {error}") from None
        finally:
            if own:
                cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=64)  # So that a worker compiles a rule once.
def restore_rule(
    place: tuple[str, str], code: bytes | None, python: tuple, size: int, name: str, start: tuple
) -> Rule:
    """Unpickle a rule. Saved agents name this function, so its path and its arguments must stay."""
    try:
        if code is not None and python == _PYTHON:  # Bytecode runs on its own version alone.
            function = cloudpickle.loads(code)
        else:
            function = getattr(importlib.import_module(place[0]), place[1])
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"rule {name!r}, saved under Python {python[0]}.{python[1]}, needs code that cannot be imported "
            f"({error}); put its module on PYTHONPATH"
        ) from None
    rule = Rule(function, size, name=name, start=start)
    if code is not None and python == _PYTHON:
        rule._code = code
    return rule


def _as_numbers(values: Any) -> np.ndarray | None:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def _checked_kernel(function: Any) -> Any:
    """A user's function compiled with checks on its indices, and with the one result type of all rules."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    inner = numba.njit(boundscheck=True, **options)(getattr(function, "py_func", function))
    outer = numba.njit(numba.float64[:](*map(numba.typeof, _EXAMPLE)), **options)
    return outer(lambda theta, readings: np.asarray(inner(theta, readings), np.float64))
