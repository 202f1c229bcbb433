"""Tables in long form, where a column says which sensor or device each row belongs to."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bess_gym.demand.meters import grid_direction
from bess_gym.demand.power import cleaned, unit_columns
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import listing, option, quote
from bess_gym.tables.quantities import BATTERY, quantity, says
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import split_unit, unit_of, words

_SERIES = re.compile(
    r"(entity|device|sensor|channel|meter|asset|variable|field|metric|parameter|series|tag|region|area)"
    r"( (id|name))?"
)
_REGISTER = (
    r"\b(register|type|direction|richting|flow|obis|entity|sensor|channel|series|variable|statistic)\b"
)
_MOST_SERIES = 200


def series_columns(table: Table) -> list[Column]:
    """The columns that are named as holding each row's sensor or device."""
    return [c for c in table.columns if c.kind is Kind.TEXT and _SERIES.fullmatch(" ".join(c.words))]


def register_columns(table: Table, column: Column) -> list[Column]:
    """The column, if any, that says whether each row of `column` is an import or an export."""
    shares = {
        c: np.mean([bool(grid_direction(cell[:80])) for cell in c.sample])
        for c in table.columns
        if c.kind is Kind.TEXT or says(c, "obis")
    }
    # Beside a power, such words are more often an inverter's mode.
    is_power = quantity(column) in ("power", "current")
    found = [
        c for c, share in shares.items() if share and (says(c, _REGISTER) or (share > 0.5 and not is_power))
    ]
    return [] if says(column, BATTERY) else sorted(found, key=shares.__getitem__, reverse=True)[:1]


def spread(
    table: Table, body: Body, source: Column, column: Column, time: list[Column]
) -> tuple[Body, list[Column]]:
    """A body with one row for each time, and a new column for the values of each series in `source`."""
    names = pd.Series(cleaned(body.cells[source]), dtype=object)
    if names.nunique() > _MOST_SERIES:
        raise ValueError(f"{source} names more than {_MOST_SERIES} series. Export those that you need.")
    keys = [pd.Series(body.cells[c], dtype=object) for c in time]
    # A time that a series repeats, as at the end of daylight saving, gets a second row.
    keys.append(names.groupby([names, *keys]).cumcount())
    slot = names.groupby(keys, sort=False).ngroup().to_numpy()
    wide = body.part(~pd.Index(slot).duplicated())
    values, columns = np.array(body.cells[column], dtype=object), []
    units = [cleaned(body.cells[each]) for each in unit_columns(table)]
    for label, rows in names.groupby(names, sort=False).indices.items():
        columns.append(
            _series_column(column, label, [*values[rows[:500]]], {*units[0][rows]} if units else set())
        )
        cells = np.full(wide.lines.size, "", dtype=object)
        cells[slot[rows]] = values[rows]
        wide.cells[columns[-1]] = cells.tolist()
    del wide.cells[source]
    return wide, columns


def _series_column(column: Column, label: str, sample: list[str], row_units: set[str]) -> Column:
    stated = sorted(row_units - {""})
    if len({unit_of(unit) or unit for unit in stated}) > 1:
        raise ValueError(f"{quote(label)} mixes the units {listing(map(quote, stated))}.")
    name, unit = split_unit(label)
    # A series' name may end by chance in a short unit, as in "Phase A".
    if not (known := unit_of(unit)) or (known.quantity != "power" and len(unit) < 2):
        name, unit = label, column.unit
    return replace(column, label=label, name=name, unit=stated[0] if stated else unit, sample=sample)


def keep_series(body: Body, source: Column, wanted: list[str]) -> Body:
    """The rows of the series with these names, in any letter case, with or without their unit."""
    keys = set(map(words, wanted))
    names = {n for n in set(body.cells[source]) if {words(n), words(split_unit(n[:200])[0])} & keys}
    return body.part(np.array([name in names for name in body.cells[source]]))


def refuse_mixture(body: Body, sources: list[Column], seconds: np.ndarray) -> None:
    """Refuse series that overlap in time. One that follows another may be a replaced meter."""
    for source in (source for source in sources if source in body.cells):
        code, codes = pd.factorize(np.array(body.cells[source], dtype=object))
        timed = ~np.isnan(seconds) & (codes != "")[code]
        in_order = code[timed][np.argsort(seconds[timed], kind="stable")]
        if np.count_nonzero(np.diff(in_order)) >= len(codes):
            raise ValueError(
                f"{source} shows that the rows mix several series: {listing(map(quote, codes))}. "
                f"Give {option('column')} the name of one."
            )
