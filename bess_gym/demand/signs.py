"""Which way a demand column's power flows: what its name and the columns beside it say."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from bess_gym.demand.columns import direction, is_voltage, quantity
from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, option
from bess_gym.tables.numbers import parse_numbers
from bess_gym.tables.table import Body, Column, Table

_STATE = re.compile(r"\b(state|status|mode|md|command|direction|(step|work) (type|name))\b")
_LETTERS = {"d": 1, "dch": 1, "c": -1, "cha": -1}


def sign_columns(table: Table, columns: dict[Column, int]) -> list[Column]:
    """The columns that may hold the direction of a demand that is written as a magnitude."""
    column, way = next(iter(columns.items()))
    if way or any(cell.lstrip().startswith("-") for cell in column.sample):
        return []
    others = [other for other in table.columns if other is not column]
    states = [
        other
        for other in others
        if other.kind is Kind.TEXT
        and (_STATE.search(" ".join(other.words)) or {-1, 1} <= set(map(_way, set(other.sample))))
    ]
    currents = [other for other in others if other.kind is Kind.NUMBER and quantity(other) == "current"]
    return states + (currents if len(currents) == 1 and quantity(column) == "power" else [])


def with_sign(
    table: Table, body: Body, column: Column, values: np.ndarray, options: ReadOptions, notes: Notes
) -> np.ndarray:
    """The values with discharge positive."""
    flip = 1 if options.sign == "discharge" else -1
    for other in [] if (values < 0).any() else sign_columns(table, {column: 0}):
        if other.kind is Kind.TEXT:
            way_by_text = {text: _way(text) for text in set(body.cells[other])}
            if {-1, 1} <= set(way_by_text.values()):
                notes.doubt(f"{column} is never negative, so charge and discharge were taken from {other}.")
                return values * np.array([way_by_text[text] or flip for text in body.cells[other]])
        elif (signs := _signs_of_current(table, body, other, values)) is not None:
            notes.doubt(
                f"{column} is never negative, so it took the sign of {other}, with positive as "
                f"{options.sign}; see {option('sign')}."
            )
            return values * signs * flip
    _question_sign(table, column, options, notes)
    return values * flip


def _way(state: str) -> int:
    return _LETTERS.get(state.strip().lower()) or direction(state)


def _signs_of_current(table: Table, body: Body, column: Column, power: np.ndarray) -> np.ndarray | None:
    """The signs of a current that flows both ways, if the power is that current's own."""
    with suppress(ValueError):
        current = np.nan_to_num(parse_numbers(table, body, column, Notes()).values)
        flowing = np.abs(current) > 0.02 * np.abs(current).max()
        if (current[flowing] < 0).any() and (current[flowing] > 0).any():
            # Their ratio is then a battery's voltage, which varies little.
            low, high = np.percentile(np.nan_to_num(power[flowing]) / np.abs(current[flowing]), [5, 95])
            if high < 2 * low:
                return np.where(current < 0, -1, 1)
    return None


def _question_sign(table: Table, column: Column, options: ReadOptions, notes: Notes) -> None:
    if options.sign == "discharge" and direction(column.name) < 0:
        notes.doubt(
            f"The name {column} suggests that positive is charge, but it was read as discharge. "
            f"If so, set {option('sign')} to charge."
        )
    elif (voltage_says := _sign_from_voltage(table, column)) not in (None, options.sign):
        notes.doubt(
            f"The voltage suggests that positive in {column} is {voltage_says}, but it was read as "
            f"{options.sign}. If so, set {option('sign')} to {voltage_says}."
        )


def _sign_from_voltage(table: Table, column: Column) -> str | None:
    """What positive means, if the first rows show it: a cell's voltage jumps up as it is charged harder."""
    voltages = [c for c in table.columns if c.kind is Kind.NUMBER and c is not column and is_voltage(c)]
    if len(voltages) != 1:
        return None
    try:
        values = [parse_numbers(table, table.sample(), c, Notes()).values for c in (column, voltages[0])]
    except ValueError:
        return None
    steps, jumps = (np.nan_to_num(np.diff(series)) for series in values)
    large = np.abs(steps) > 0.25 * np.abs(np.nan_to_num(values[0])).max()
    agreement = np.sign(steps[large]) * np.sign(jumps[large])
    if agreement.size == 0 or abs(agreement.mean()) < 0.8:
        return None
    return "charge" if agreement.mean() > 0 else "discharge"
