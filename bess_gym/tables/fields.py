"""The quantities in a per-cell or OCV table: which column holds each, and its values in SI units."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, quote
from bess_gym.tables.numbers import Numbers, UnclearMarkError, parse_numbers, sample_unit
from bess_gym.tables.quantities import AMBIENT, NAMES, prefer, says
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import unit_of


@dataclass(frozen=True)
class Field:
    """A quantity that a table may hold, and the setting that it becomes."""

    key: str
    quantity: str
    symbols: str  # names that mean the quantity only in such a table
    unit: str  # assumed where the file states none
    low: float  # the plausible range, in that unit
    high: float
    hint: str

    @property
    def option(self) -> str:
        return "soc_column" if self.key == "soc" else f"{self.quantity.replace(' ', '_')}_column"

    def is_unit_of(self, column: Column) -> bool:
        unit = unit_of(sample_unit(column))
        return unit is not None and unit.quantity == self.unit_quantity

    @property
    def unit_quantity(self) -> str:
        return "ratio" if self.unit == "fraction" else self.quantity


SOC = Field(
    "soc", "state of charge", "", "fraction", 0, 1,
    "For per cent, label the column 'SoC [%]'; for a fraction, 'SoC'.",
)  # fmt: skip
HEALTH = Field(
    "health", "health", "retention", "fraction", 0.1, 1.2,
    "For per cent, label the column 'SoH [%]'; for a fraction, 'SoH'.",
)  # fmt: skip
VOLTS = Field(
    "OCV", "voltage", "e|emf|eoc|^(dis)?charg(e|ing)$", "V", 0.5, 6,
    "Give one cell's voltage, labelled 'OCV [V]' or 'OCV [mV]'.",
)  # fmt: skip
# Health and the thermal fields come first because their names may contain those of others.
CELL_FIELDS = (
    HEALTH,
    Field(
        "heat_capacity_j_per_k", "heat capacity", "", "J/K", 0.1, 1e6,
        "Label the column 'heat capacity [J/K]' or '[kJ/K]'.",
    ),
    Field(
        "thermal_resistance_k_per_w", "thermal resistance", "", "K/W", 1e-3, 1e6,
        "Label the column 'thermal resistance [K/W]'.",
    ),
    Field(
        "capacity_ah", "capacity", "q", "Ah", 0.01, 1500,
        "Label the column 'capacity [Ah]' or 'capacity [mAh]', whichever it is.",
    ),
    Field(
        "resistance_ohm", "resistance", "r|ri|res|r[ad]c", "Ω", 1e-5, 5,
        "Label the column 'resistance [ohm]' or 'resistance [mohm]', whichever it is.",
    ),
    SOC,
    Field(
        "temperature_k", "temperature", "t", "K", 200, 400,
        "Label the column 'temperature [°C]' or 'temperature [K]', whichever it is.",
    ),
)  # fmt: skip
# With no unit stated, larger values are more likely to be in mAh or mΩ.
_UNLABELLED_HIGH = {"capacity_ah": 500.0, "resistance_ohm": 0.5}
_ID = re.compile(r"(cell|zelle|unnamed 0|)( ?(id|index|idx|no|nr|n|num|number|name|label|serial|sn)\b)*")
# Names that hold a field's word but mean something else.
_OTHER = rf"{AMBIENT}|\b(min|max|converter|std|limit|fade|loss|error|diff\w*|delta)\b"


def candidates(table: Table, fields: tuple[Field, ...]) -> dict[Field, list[Column]]:
    """The columns that may hold each field: by their names, or else by a unit that only this field has."""
    named: dict[Field, list[Column]] = {}
    by_unit: dict[Field, list[Column]] = {}
    for column in table.columns:
        if _is_no_field(column):
            continue
        fitting = [field for field in fields if field.is_unit_of(column)]
        names = (
            f for f in fields if says(column, NAMES[f.quantity] + rf"|\b({f.symbols})\b" * bool(f.symbols))
        )
        if field := next(names, None):
            # "Capacity [J/K]", "R [K/W]" and "OCV at SoC [V]" are told apart by their units.
            told = [f for f in fitting if "_per_" in f.key or says(column, NAMES[f.quantity])]
            named.setdefault([*told, field][0], []).append(column)
        elif column.kind is Kind.NUMBER and (
            len(sample_unit(column)) > 1 or not column.name or VOLTS in fitting
        ):
            for field in fitting:
                if field.unit_quantity != "ratio":
                    by_unit.setdefault(field, []).append(column)
    found = {field: named.get(field, []) for field in fields}
    return {
        field: prefer(
            columns if any(c.kind is Kind.NUMBER for c in columns) else by_unit.get(field, columns),
            lambda c: c.kind is Kind.NUMBER,
            lambda c: not sample_unit(c) or field.is_unit_of(c),  # noqa: B023  It is called at once.
        )
        for field, columns in found.items()
        if columns or field in by_unit
    }


def _is_no_field(column: Column) -> bool:
    if says(column, r"\b(so ?h|health|retention)\b"):
        # Only a share of the capacity is the cell's health, and not a grade or a share of the resistance.
        is_share = column.kind is Kind.NUMBER and (not sample_unit(column) or HEALTH.is_unit_of(column))
        if not is_share or says(column, rf"{NAMES['resistance']}|\b(r|power)\b"):
            return True
    return says(column, _OTHER) or bool(column.name and is_id(column))


def is_id(column: Column) -> bool:
    """Whether a column names or numbers the cells."""
    return not column.unit and bool(_ID.fullmatch(" ".join(column.words)))


def numbers_of(table: Table, body: Body, column: Column) -> Numbers:
    """The column's values as they are written, with any doubt about the decimal mark left aside."""
    with suppress(UnclearMarkError):
        return parse_numbers(table, body, column, Notes())
    return parse_numbers(replace(table, decimal=","), body, column, Notes())


def field_values(table: Table, body: Body, column: Column, field: Field) -> np.ndarray:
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


def _is_per_cent(shares: np.ndarray) -> bool:
    """Whether unlabelled values cannot be fractions, nor the numbers of a few rows."""
    return bool(np.median(shares) > 1.5 and (shares.min() > 1.5 or shares.max() >= 50))


def _converted(numbers: Numbers, body: Body, column: Column, field: Field) -> np.ndarray:
    values, cells = numbers.values, body.cells[column]
    is_share = field.unit_quantity == "ratio"
    if np.isnan(values).any():
        row = int(np.argmax(np.isnan(values)))
        found = quote(cells[row]) if cells[row].strip() else "nothing"
        raise ValueError(f"{column} needs a number in every row, but line {body.lines[row]} has {found}.")
    for label, rows in numbers.units.items():
        stated = label not in ("", "-")
        if is_share and not stated and _is_per_cent(values[rows]):
            label, stated = "%", True
        unit = unit_of(label if stated else field.unit)
        if unit is None or unit.quantity != field.unit_quantity:
            raise ValueError(
                f"{column} is in {quote(label)}, which is not a unit of {field.key}. {field.hint}"
            )
        if is_share and unit.scale < 1 and 0 < values[rows].max() <= 1 and label == column.unit:
            raise ValueError(f"{column} is labelled per cent, but no value is above 1. {field.hint}")
        # Dividing keeps 35 mΩ at exactly 0.035.
        values[rows] = values[rows] / (1 / unit.scale) + unit.offset
        high = field.high if stated else _UNLABELLED_HIGH.get(field.key, field.high)
        wrong = rows & ((values < field.low) | (values > high))
        if wrong.any():
            row = int(np.argmax(wrong))
            span = f"{field.low:g} to {high:g} {field.unit}. {field.hint}"
            if is_share:
                span = (
                    f"{field.low:.0%} to {high:.0%}. {field.hint if not stated and values[row] > 1 else ''}"
                )
            raise ValueError(
                f"{column} has {quote(cells[row])} on line {body.lines[row]}, which read as "
                f"{label if stated else field.unit} is outside {span}"
            )
    return values
