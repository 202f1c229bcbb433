"""What a reader tells its user: assumptions, warnings and the wording of errors."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

Model = TypeVar("Model", bound=BaseModel)


@dataclass
class Notes:
    """What was assumed while reading (`assumptions`), and what the user should check (`doubts`)."""

    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)  # what is understood so far, by heading
    error_hint: str = ""  # added to any error
    prefix: str = ""  # that of the options' names in a scenario file, such as table_

    def spelt(self, text: str) -> str:
        return re.sub(r"`(\w+)` \(`--[\w-]+`\)", rf"`{self.prefix}\1`", text) if self.prefix else text

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)


@contextmanager
def reading(path: str | PathLike[str], notes: Notes | None = None) -> Iterator[Notes]:
    """Put the file's name on every error, and turn doubts into warnings once the read has worked."""
    notes = notes or Notes()
    try:
        yield notes
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {notes.spelt(f'{error} {notes.error_hint}')}".rstrip()) from None
    for doubt in notes.doubts:
        warnings.warn(f"{path}: {notes.spelt(doubt)}", UserWarning, stacklevel=4)


def checked(model: type[Model], given: dict[str, Any]) -> Model:
    """Build a reader's options, or raise a ValueError that names the wrong one."""
    try:
        return model(**given)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{option(str(first['loc'][0]))} is {first['input']!r}. {first['msg']}.") from None


def option(name: str) -> str:
    """An option as both Python and the command line spell it."""
    return f"`{name}` (`--{name.replace('_', '-')}`)"


def quote(text: str) -> str:
    """Text from a file, short and with its control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 30) -> str:
    """The first items, with commas between them."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
