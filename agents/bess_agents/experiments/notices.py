"""Warnings, wherever they are raised: each is shown once, and kept for the report."""

import contextlib
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from tqdm import tqdm

from bess_agents.reports.text import printable


class Notice(NamedTuple):
    text: str
    category: type[Warning] = UserWarning


def _gist(text: str) -> str:
    """A warning is the same one whatever figures it gives."""
    return re.sub(r"-?\d[\d.,]*", "#", text)


@contextlib.contextmanager
def held_back() -> Iterator[list[Notice]]:
    """Collect the warnings that would be shown."""
    notices: list[Notice] = []
    seen = set()

    def hold(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if (gist := _gist(str(message))) not in seen:
            seen.add(gist)
            # Another process may not have the class.
            known = (each for each in category.__mro__ if each.__module__.startswith(("builtins", "bess_")))
            notices.append(Notice(str(message), next(known)))

    with warnings.catch_warnings():
        warnings.showwarning = hold  # type: ignore[assignment]
        yield notices


class Notices:
    def __init__(self) -> None:
        self.swept_from: dict[str | None, str] = {}  # The points of a sweep share their scenario's warnings.
        self._shown: set[str] = set()
        self._kept: dict[tuple[str | None, str], tuple[str, dict[str | None, None]]] = {}

    def warn(self, notice: Notice, scenario: str | None = None, agent: str | None = None) -> None:
        """`agent` is None for what holds for all of them."""
        scenario = self.swept_from.get(scenario, scenario)
        key = (scenario, _gist(notice.text))
        is_new = key not in self._kept and notice.text not in self._shown
        self._kept.setdefault(key, (notice.text, {}))[1][agent] = None
        if is_new:
            self._shown.add(notice.text)
            place = " on ".join(filter(None, (agent, scenario)))
            warnings.warn(f"{place}: {notice.text}" if place else notice.text, notice.category, stacklevel=2)

    def tell(self, text: str, scenario: str | None = None, *, in_report: bool = True) -> None:
        """Say what is worth knowing, but is no fault."""
        if in_report:
            self._kept[scenario, text] = (text, {None: None})
        if (line := printable(f"{scenario}: {text}" if scenario else text)) not in self._shown:
            self._shown.add(line)
            tqdm.write(line, file=sys.stderr)

    @contextlib.contextmanager
    def about(self, scenario: str | None, agent: str | None = None) -> Iterator[None]:
        with held_back() as notices:
            yield
        for notice in notices:
            self.warn(notice, scenario, agent)

    def by_scenario(self) -> dict[str | None, list[str]]:
        notes = defaultdict(list)
        for (scenario, _), (text, agents) in self._kept.items():
            notes[scenario].append(text if None in agents else f"{', '.join(map(str, agents))}: {text}")
        return dict(notes)
