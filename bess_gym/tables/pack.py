"""A pack's per-cell table and its open-circuit voltage table."""

import re
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from bess_gym.limits import MAX_CELLS, MAX_STEPS
from bess_gym.settings import suggest
from bess_gym.tables import curves
from bess_gym.tables.cells import Kind, kind_of
from bess_gym.tables.fields import CELL_FIELDS, SOC, VOLTS, Field, candidates, field_values, is_id, numbers_of
from bess_gym.tables.messages import Notes, count, listing, option, reading
from bess_gym.tables.quantities import NAMES, SETTING, direction, measuring, prefer, says
from bess_gym.tables.table import Body, Column, Table, open_table
from bess_gym.tables.time_columns import is_time

# A curve that was measured against a nominal capacity runs a little past the ends.
_CURVE_SOC = replace(SOC, low=-0.25, high=1.25)
_STATISTICS = (np.sum, np.mean, np.median, np.min, np.max, np.ptp, np.std, lambda x: np.std(x, ddof=1))


def read_cell_table(path: str | PathLike[str], **options: Any) -> dict[str, np.ndarray]:
    """Read a table with a row per cell.

    Returns whichever of `capacity_ah`, `resistance_ohm`, `soc`, `health`, `temperature_k`,
    `heat_capacity_j_per_k` and `thermal_resistance_k_per_w` the file has. The options are `sheet`, `decimal`,
    `encoding`, and a column for each quantity, such as `resistance_column`. Bad input raises `ValueError`.
    """
    with reading(path, Notes(prefix="table_")) as notes:
        table, found = _open(path, CELL_FIELDS, options, notes)
        expected = "capacity, resistance, SoC, SoH, temperature, heat capacity or thermal resistance"
        if not found:
            raise ValueError(f"found {listing(table.columns)}, but no column named {expected}.")
        columns = {field: _likeliest(field, rivals, notes) for field, rivals in found.items()}
        known = [*candidates(table, CELL_FIELDS).values(), *found.values()]
        others = [c for c in table.columns if not any(c in rivals for rivals in known)]
        if ignored := [column for column in others if not is_id(column)]:
            notes.doubt(f"Ignored {listing(ignored)}: only a column named {expected} is read.")
        ids = [c for c in others if is_id(c) or c is table.columns[0]][:1]
        body = table.load([*columns.values(), *ids], notes)
        body = body.part(~_summaries(table, body, list(columns.values()), ids, notes))
        return {field.key: field_values(table, body, column, field) for field, column in columns.items()}


def read_ocv_table(path: str | PathLike[str], **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read an open-circuit voltage curve: SoC, strictly ascending within 0 to 1, and volts.

    The options are `sheet`, `decimal`, `encoding`, `soc_column` and `voltage_column`. Bad input raises
    `ValueError`.
    """
    with reading(path, Notes(prefix="ocv_")) as notes:
        table, found = _open(path, (SOC, VOLTS), options, notes)
        if not table.layout.labels and len(table.columns) == 2 and not found:
            found = {SOC: table.columns[:1], VOLTS: table.columns[1:]}
        if len(found) < 2:
            raise ValueError(
                f"an OCV table needs a column named SoC and one named OCV or voltage, but has "
                f"{listing(table.columns)}. Name them with {option('soc_column')} and "
                f"{option('voltage_column')}."
            )
        pairs = _branch_columns(found, notes)
        labels = [c for c in table.columns if c.kind is Kind.TEXT]
        body = table.load([*(column for pair in pairs for column in pair), *labels], notes)
        branches = [
            curve for pair in pairs for curve in _branches(table, body, pair, labels, len(pairs) == 1)
        ]
        soc, volts = curves.mean_curve(*branches) if len(branches) == 2 else branches[0]
        if volts[-1] < volts[0]:
            raise ValueError(
                f"the voltage falls as {pairs[0][0]} rises. If that column is the depth of discharge, "
                "replace it with SoC = 1 − depth."
            )
        return curves.within_ends(soc, volts)


def kind_of_table(path: str | PathLike[str], form: dict[str, Any]) -> str:
    """Whether a table is one of "cells", an "ocv" curve, or neither."""
    table = open_table(path, Notes(), max_rows=MAX_STEPS, **form)
    cells = {field.quantity for field in candidates(table, CELL_FIELDS)}
    # A cell table may give the date of each test, but a log has a flow.
    if any(map(is_time, table.columns)):
        is_log = measuring(table, "power", "current") or not {"capacity", "resistance"} <= cells
        return "" if is_log else "cells"
    if measuring(table, "power", "current") and not {"capacity", "resistance"} <= cells:
        return ""
    is_numbered = any(column.label and is_id(column) and "cell" in column.words for column in table.columns)
    is_curve = len(candidates(table, (SOC, VOLTS))) == 2 and not is_numbered
    return "ocv" if is_curve else "cells" if cells - {"temperature"} else ""


def _open(
    path: str | PathLike[str], fields: tuple[Field, ...], options: dict[str, Any], notes: Notes
) -> tuple[Table, dict[Field, list[Column]]]:
    """The table, and the columns that each field may be in."""
    form: dict[str, Any] = {name: options.get(name) for name in ("sheet", "decimal", "encoding")}
    known = [notes.prefix + name for name in (*form, *(field.option for field in fields))]
    for name in (notes.prefix + name for name in options):
        if name not in known:
            raise ValueError(f"unknown setting {name!r}; {suggest(name, known)}")
    if form["decimal"] not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ',', not {form['decimal']!r}.")
    table = open_table(path, notes, max_rows=MAX_CELLS, **form)
    given = {
        f: [table.find(options[f.option], f.option)] for f in fields if options.get(f.option) is not None
    }
    free = replace(table, columns=[c for c in table.columns if [c] not in given.values()])
    found = candidates(free, fields) | given
    return table, {field: found[field] for field in fields if field in found}


def _likeliest(field: Field, rivals: list[Column], notes: Notes) -> Column:
    """Of several columns, the one that a simulation needs: as measured, in DC and in discharge."""
    best = prefer(
        rivals,
        lambda c: not says(c, rf"{SETTING}|\b(label\w*|spec|claimed|datasheet|design|advertised)\b"),
        lambda c: not re.search(r"(?i)(?<![a-z])(r?ac(i?r)?|impedance|k?hz)(?![a-z])", c.label),
        lambda c: re.search(r"(?i)(?<![a-z])r?dc(i?r)?(?![a-z])", c.label),
        lambda c: direction(c.name) >= 0 or field.quantity == SOC.quantity,
        lambda c: direction(c.name) > 0,
        lambda c: field is not VOLTS or says(c, r"\b(mean|avg|average)\b"),
        lambda c: field is not VOLTS or says(c, r"\b([uv]?ocv?|open)\b"),
    )
    if len(best) > 1:
        raise ValueError(f"{listing(best)} could each be {field.key}. Choose with {option(field.option)}.")
    if others := [column for column in rivals if column not in best]:
        notes.doubt(
            f"Took {best[0]} as {field.key}, rather than {listing(others)}; see {option(field.option)}."
        )
    return best[0]


def _summaries(
    table: Table, body: Body, columns: list[Column], ids: list[Column], notes: Notes
) -> np.ndarray:
    """Which rows hold the others' sums or means, with no word such as Total to say so."""
    values = np.array([numbers_of(table, body, column).values for column in columns]).T
    names = [cell.strip() for column in ids for cell in body.cells[column]] or ["1"] * len(values)
    # Such a row has no id, or one unlike the others. Or else it is last, and a mean has more digits.
    unlike = [np.array([not name for name in names]), np.array([not re.search(r"\d", n) for n in names])]
    odd = next((rows for rows in unlike[::-1] if rows.any() and (~rows).sum() >= 2), None)
    digits = np.array([[len(re.sub(r"^[^.,]*[.,]?|\D.*", "", x)) for x in body.cells[c]] for c in columns]).T
    found = np.zeros(len(values), dtype=bool)
    for suspects in [odd] if odd is not None else [np.arange(len(values)) >= len(values) - n for n in (2, 1)]:
        rest = values[~suspects]
        if found.any() or len(rest) < (3 if odd is None else 2) or np.isnan(rest).any():
            continue
        figures = np.array([[statistic(column) for column in rest.T] for statistic in _STATISTICS])
        for row in np.flatnonzero(suspects)[-10:]:
            fits = np.abs(figures - values[row]) <= 0.51 * 10.0 ** -digits[row] + 1e-4 * np.abs(figures)
            is_sum = (fits[0] & (values[row] > 1.5 * rest.max(axis=0))).any()
            is_mean = (fits[1] & (np.ptp(rest, axis=0) > 0)).any()
            stands_out = odd is not None or found.any() or (digits[row] > digits[~suspects].max(axis=0)).any()
            each_fits = (fits.any(axis=0) | np.isnan(values[row])).all()
            found[row] = is_sum or (stands_out and each_fits and (is_mean or found.any()))
    if found.any():
        notes.doubt(
            f"Skipped {count(int(found.sum()), 'row')} with the sum or the mean of the others, first on line "
            f"{body.lines[found][0]}."
        )
    return found


def _branch_columns(found: dict[Field, list[Column]], notes: Notes) -> list[tuple[Column, Column]]:
    """The SoC and the voltage of one curve, or of a charge and a discharge branch side by side."""
    sides = [[c for c in found[VOLTS] if direction(c.name) == way] for way in (-1, 1)]
    undirected = [c for c in found[VOLTS] if not direction(c.name) and says(c, NAMES["voltage"])]
    if list(map(len, sides)) != [1, 1]:
        voltages = [_likeliest(VOLTS, found[VOLTS], notes)]
    else:
        voltages = (
            [_likeliest(VOLTS, undirected, Notes())] if len(undirected) == 1 else [side[0] for side in sides]
        )
    pairs = []
    for volts in voltages:
        socs = prefer(found[SOC], lambda c: direction(c.name) == direction(volts.name))  # noqa: B023
        if len(socs) == 2 and direction(volts.name) and socs[0].words == socs[1].words:
            socs = [min(socs, key=lambda c: abs(c.index + 0.5 - volts.index))]
        pairs.append((_likeliest(SOC, socs, notes), volts))
    return pairs


def _branches(
    table: Table, body: Body, pair: tuple[Column, Column], labels: list[Column], may_split: bool
) -> list[curves.Curve]:
    if not may_split or direction(pair[1].name):  # The shorter of two branches leaves cells empty.
        body = body.part(np.array([kind_of(cell) is not Kind.EMPTY for cell in body.cells[pair[1]]]))
    soc, volts = field_values(table, body, pair[0], _CURVE_SOC), field_values(table, body, pair[1], VOLTS)
    parts = [np.arange(soc.size)]
    # Curves at two temperatures are not each other's branches.
    if may_split and not any(len(set(c.sample)) == 2 for c in measuring(table, "temperature")):
        parts = curves.split_branches(soc)
    for label in labels if may_split else []:
        ways = np.array([direction(cell) for cell in body.cells[label]])
        if set(ways) == {-1, 1}:
            parts = [np.flatnonzero(ways == way) for way in (-1, 1)]
    return [curves.ordered(soc[rows], volts[rows], body.lines[rows]) for rows in parts]
