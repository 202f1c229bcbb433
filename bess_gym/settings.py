"""The base of every validated settings class, and the reading of TOML files into them."""

import difflib
import functools
import json
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ParamSpec, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
    validate_call,
)

P = ParamSpec("P")
T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

_MAX_TOML_BYTES = 200_000_000


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {value}")
    return value


Real = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest known one, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def explain(error: ValidationError) -> str:
    """Pydantic's findings as one line that names each setting."""
    findings = []
    for item in error.errors():
        place = ".".join(str(part) for part in item["loc"])
        text = item["msg"].removeprefix("Value error, ")
        if item["type"] not in ("value_error", "missing"):
            text += f", not {item['input']!r:.60}"
        findings.append(f"{place}: {text}" if place else text)
    return "; ".join(findings)


def validate(model: type[M], data: Mapping[str, Any], source: object = None) -> M:
    """Build a model, or raise a one-line ValueError that starts with `source`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise ValueError(f"{source}: {explain(error)}" if source else explain(error)) from None


class Settings(BaseModel):
    """Frozen settings that refuse unknown names and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for name in data:
                if name not in cls.model_fields:
                    raise ValueError(f"unknown setting {name!r}; {suggest(name, cls.model_fields)}")
        return data

    @classmethod
    def _checked(cls, data: Mapping[str, Any], source: object = None) -> Self:
        return validate(cls, data, source)


def checked_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Validate a function's arguments against their annotations, as settings are."""
    validated = validate_call(config=ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False))(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return validated(*args, **kwargs)
        except ValidationError as error:
            raise ValueError(explain(error)) from None

    return call


def read_toml(path: Path, newest_version: int) -> dict[str, Any]:
    """Read a settings file, and check and remove its `format_version`."""
    try:
        if path.stat().st_size > _MAX_TOML_BYTES:
            raise ValueError(f"{path} is larger than the limit of {_MAX_TOML_BYTES:,} bytes")
        data = _parse(path)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if not data:
        raise ValueError(f"{path} holds no settings")
    check_version(data.pop("format_version", 1), newest_version, path)
    return data


def check_version(version: object, newest: int, source: object) -> None:
    """Refuse a `format_version` that this release cannot read."""
    if not isinstance(version, int | float) or version < 1:
        raise ValueError(f"{source}: format_version must be a whole number from 1, not {version!r}")
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{source} has format version {version!r}, but this bess-gym reads up to version {newest}; "
            "a newer file needs a newer bess-gym"
        )


def _parse(path: Path) -> dict[str, Any]:
    """TOML is UTF-8, but Windows editors also save it with a mark, as UTF-16 or in a code page."""
    raw = path.read_bytes()
    with suppress(UnicodeDecodeError):
        return tomllib.loads(raw.decode(json.detect_encoding(raw)))
    # Nothing marks which code page it is. That does no harm in a comment.
    unknown = f"{path} is not UTF-8, and its code page cannot be told"
    try:
        data = tomllib.loads(raw.decode("cp1252", errors="replace"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{unknown} ({error}). Save it as UTF-8") from None
    if words := re.findall(r"\w*[^\x00-\x7f][^\s\"]*", json.dumps(data, ensure_ascii=False, default=str)):
        # Other alphabets turn into runs of accents, or into signs within words.
        if any(re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿœŒ°µ€’–]", word) for word in words):
            raise ValueError(f"{unknown}: as Western text, it has {words[0]!r}. Save it as UTF-8")
        warnings.warn(f"{unknown}. If {words[0]!r} is misspelt, save it as UTF-8", stacklevel=2)
    return data
