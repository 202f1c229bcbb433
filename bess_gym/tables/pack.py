"""A pack's per-cell table and its open-circuit voltage table."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np

from bess_gym.limits import MAX_CELLS
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, quote, reading
from bess_gym.tables.numbers import Numbers, UnclearMarkError, parse_numbers, sample_unit
from bess_gym.tables.table import Body, Column, Table, open_table
from bess_gym.tables.units import unit_of


@dataclass(frozen=True)
class _Field:
    key: str
    quantity: str
    names: str  # a pattern for the words of a column's name
    unit: str  # assumed where the file states none
    low: float  # the plausible range, in that unit
    high: float
    hint: str


_SOC = _Field(
    "soc", "ratio", r"\b(so ?c|state ?of ?charge|ladezustand)\b", "fraction", 0, 1,
    "For per cent, label the column 'SoC [%]'; for a fraction, 'SoC'.",
)  # fmt: skip
_VOLTS = _Field(
    "OCV", "voltage", r"\b([uv]?ocv?|e|u|v|volt\w*|potential|\w*spannung|tension)\b", "V", 0.5, 6,
    "Give one cell's voltage, labelled 'OCV [V]' or 'OCV [mV]'.",
)  # fmt: skip
# The thermal fields come first because their names contain those of others.
_CELL_FIELDS = (
    _Field(
        "heat_capacity_j_per_k", "heat capacity", r"\b((heat|thermal) ?(capacit\w+|mass)|c ?th)\b", "J/K",
        0.1, 1e6, "Label the column 'heat capacity [J/K]' or '[kJ/K]'.",
    ),
    _Field(
        "thermal_resistance_k_per_w", "thermal resistance",
        r"\b((thermal|convective) ?resistance|r ?(th|conv))\b", "K/W",
        1e-3, 1e6, "Label the column 'thermal resistance [K/W]'.",
    ),
    _Field(
        "capacity_ah", "capacity", r"\b(cap|capacity|capacite|capacidad|kapazitat|q)\b", "Ah",
        0.01, 1500, "Label the column 'capacity [Ah]' or 'capacity [mAh]', whichever it is.",
    ),
    _Field(
        "resistance_ohm", "resistance", r"\b(r|ri|rint|res|resistance|\w*widerstand|(dc|ac)?i?r|esr)\b", "Ω",
        1e-5, 5, "Label the column 'resistance [ohm]' or 'resistance [mohm]', whichever it is.",
    ),
    _SOC,
    _Field(
        "temperature_k", "temperature", r"\b(t|temp|temperatur[ea]?)\b", "K",
        200, 400, "Label the column 'temperature [°C]' or 'temperature [K]', whichever it is.",
    ),
)  # fmt: skip
# With no unit stated, larger values are more likely to be in mAh or mΩ.
_UNLABELLED_HIGH = {"capacity_ah": 500.0, "resistance_ohm": 0.5}
_ID = re.compile(r"(cell|zelle|unnamed 0|)( ?(id|index|idx|no|nr|n|num|number|name|label|serial|sn)\b)*")
# Names that hold a field's word but mean something else.
_OTHER = re.compile(r"\b(ambient|env|chamber|min|max|converter|std|limit|fade|loss|soh|health)\b")


def read_cell_table(path: str | PathLike[str], *, sheet: str | int | None = None) -> dict[str, np.ndarray]:
    """Read a table with a row per cell.

    Returns whichever of `capacity_ah`, `resistance_ohm`, `soc`, `temperature_k`, `heat_capacity_j_per_k`
    and `thermal_resistance_k_per_w` the file has. Bad input raises `ValueError`.
    """
    with reading(path) as notes:
        table = open_table(path, notes, max_rows=MAX_CELLS, sheet=sheet)
        columns = _match(table, _CELL_FIELDS)
        expected = "capacity, resistance, SoC, temperature, heat capacity or thermal resistance"
        if not columns:
            raise ValueError(f"found {listing(table.columns)}, but no column named {expected}.")
        others = [c for c in table.columns if c not in columns.values() and not _ID.fullmatch(_name(c))]
        if others:
            notes.doubt(f"Ignored {listing(others)}: only a column named {expected} is read.")
        body = table.load(list(columns.values()), notes)
        return {field.key: _values(table, body, column, field) for field, column in columns.items()}


def read_ocv_table(
    path: str | PathLike[str], *, sheet: str | int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read an open-circuit voltage curve: SoC, strictly ascending within 0 to 1, and volts.

    Bad input raises `ValueError`.
    """
    with reading(path) as notes:
        table = open_table(path, notes, max_rows=MAX_CELLS, sheet=sheet)
        columns = _match(table, (_SOC, _VOLTS))
        if not table.layout.labels and len(table.columns) == 2:
            columns = dict(zip((_SOC, _VOLTS), table.columns, strict=True))
        if len(columns) < 2:
            raise ValueError(
                f"an OCV table needs a column named SoC and one named OCV or voltage, but has "
                f"{listing(table.columns)}."
            )
        body = table.load(list(columns.values()), notes)
        soc, volts = (_values(table, body, columns[field], field) for field in (_SOC, _VOLTS))
        order = np.argsort(soc, kind="stable")
        soc, volts, lines = soc[order], volts[order], body.lines[order]
        clashes = np.flatnonzero((np.diff(soc) == 0) & (np.diff(volts) != 0))
        if clashes.size:
            row = clashes[0]
            raise ValueError(
                f"lines {lines[row]} and {lines[row + 1]} give two voltages for SoC {soc[row]:g}. Keep one "
                "curve, or the mean of the charge and discharge curves."
            )
        soc, rows = np.unique(soc, return_index=True)
        if soc.size < 2:
            raise ValueError("an OCV table needs at least two different values of SoC.")
        if volts[-1] < volts[0]:
            raise ValueError(
                f"the voltage falls as {columns[_SOC]} rises. If that column is the depth of discharge, "
                "replace it with SoC = 1 − depth."
            )
        return soc, volts[rows]


def _name(column: Column) -> str:
    return " ".join(column.words)


def _match(table: Table, fields: tuple[_Field, ...]) -> dict[_Field, Column]:
    """Each field's column: by its name, or else by a unit that only this field has."""
    named: dict[_Field, list[Column]] = {}
    by_unit: dict[_Field, list[Column]] = {}
    for column in table.columns:
        if _OTHER.search(_name(column)) or (column.label and column.name and _is_id(column)):
            continue
        unit = unit_of(sample_unit(column))
        if field := next((f for f in fields if re.search(f.names, _name(column))), None):
            # "Capacity [J/K]" and "R [K/W]" are told apart by their units.
            thermal = (f for f in fields if unit and f.quantity == unit.quantity and "_per_" in f.key)
            named.setdefault(next(thermal, field), []).append(column)
        elif unit and column.kind is Kind.NUMBER and unit.quantity != "ratio":
            for field in fields:
                if field.quantity == unit.quantity and (len(sample_unit(column)) > 1 or not column.name):
                    by_unit.setdefault(field, []).append(column)
    matches = by_unit | named
    for field, columns in matches.items():
        if len(columns) > 1:
            raise ValueError(f"{listing(columns)} could each be {field.key}. Keep one, or rename the others.")
    return {field: matches[field][0] for field in fields if field in matches}


def _is_id(column: Column) -> bool:
    return not column.unit and bool(_ID.fullmatch(_name(column)))


def _values(table: Table, body: Body, column: Column, field: _Field) -> np.ndarray:
    """The column in the field's unit. Where 2,500 could be read two ways, the plausible one is taken."""
    notes = Notes()
    with suppress(UnclearMarkError):
        numbers = parse_numbers(table, body, column, notes)
        if not notes.doubts:
            return _converted(numbers, body, column, field)
    with suppress(ValueError):
        return _converted(
            parse_numbers(replace(table, decimal="."), body, column, notes), body, column, field
        )
    return _converted(parse_numbers(replace(table, decimal=","), body, column, notes), body, column, field)


def _converted(numbers: Numbers, body: Body, column: Column, field: _Field) -> np.ndarray:
    values, cells = numbers.values, body.cells[column]
    if np.isnan(values).any():
        row = int(np.argmax(np.isnan(values)))
        found = quote(cells[row]) if cells[row].strip() else "nothing"
        raise ValueError(f"{column} needs a number in every row, but line {body.lines[row]} has {found}.")
    for label, rows in numbers.units.items():
        stated = label not in ("", "-")
        unit = unit_of(label if stated else field.unit)
        if unit is None or unit.quantity != field.quantity:
            raise ValueError(
                f"{column} is in {quote(label)}, which is not a unit of {field.key}. {field.hint}"
            )
        if field is _SOC and unit.scale < 1 and 0 < values[rows].max() <= 1 and label == column.unit:
            raise ValueError(f"{column} is labelled per cent, but no value is above 1. {field.hint}")
        # Dividing keeps 35 mΩ at exactly 0.035.
        values[rows] = values[rows] / (1 / unit.scale) + unit.offset
        high = field.high if stated else _UNLABELLED_HIGH.get(field.key, field.high)
        wrong = rows & ((values < field.low) | (values > high))
        if wrong.any():
            row = int(np.argmax(wrong))
            raise ValueError(
                f"{column} has {quote(cells[row])} on line {body.lines[row]}, which read as "
                f"{label if stated else field.unit} is outside {field.low:g} to {high:g}"
                f"{'' if field is _SOC else ' ' + field.unit}. {field.hint}"
            )
    return values
