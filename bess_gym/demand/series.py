"""Tables in long form, where a column says which sensor or device each row belongs to."""

import re

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import listing, option, quote
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import one_line

_SERIES = re.compile(
    r"(entity|device|sensor|channel|meter|asset|variable|field|metric|parameter|series|tag|region|area)"
    r"( (id|name))?"
)


def series_columns(table: Table) -> list[Column]:
    return [c for c in table.columns if c.kind is Kind.TEXT and _SERIES.fullmatch(" ".join(c.words))]


def keep_series(body: Body, sources: list[Column], wanted: str) -> Body | None:
    """The rows of the series with this name, or None if there is none."""
    for source in sources:
        names = {name for name in set(body.cells[source]) if one_line(name).casefold() == wanted.casefold()}
        if names:
            return body.part(np.array([name in names for name in body.cells[source]]))
    return None


def refuse_mixture(body: Body, sources: list[Column], seconds: np.ndarray) -> None:
    """Refuse series that overlap in time. One that follows another may be a replaced meter."""
    for source in sources:
        codes: dict[str, int] = {}
        code = np.array([codes.setdefault(name, len(codes)) for name in body.cells[source]])
        timed = ~np.isnan(seconds) & (code != codes.get("", -1))
        in_order = code[timed][np.argsort(seconds[timed], kind="stable")]
        if np.count_nonzero(np.diff(in_order)) >= len(codes):
            raise ValueError(
                f"{source} shows that the rows mix several series: {listing(map(quote, codes))}. "
                f"Give {option('column')} the name of one."
            )
