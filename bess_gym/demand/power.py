"""Turn a file's demand columns into watts, with discharge positive."""

import math
import re
from dataclasses import replace

import numpy as np

from bess_gym.demand.columns import NO_DEMAND, energy_error
from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, option, quote
from bess_gym.tables.numbers import Numbers, parse_numbers
from bess_gym.tables.quantities import named_quantity, quantity, stated_unit
from bess_gym.tables.signs import with_sign
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import one_line, unit_of

_POWER_UNITS = "mW, W, kW or MW"
_UNIT_LINE = re.compile(r"(?i)\W*(?:units?|einheit|(?:all )?values (?:are )?in)\W+(\w+)\W*")
_ERROR_CODES = [999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 2**31, 2**32 - 1, 9.9e37]


def unit_columns(table: Table) -> list[Column]:
    """The column that holds each row's unit, if there is one."""
    names = (("unit",), ("units",), ("uom",), ("einheit",), ("unit", "of", "measurement"))
    return [column for column in table.columns if column.kind is Kind.TEXT and column.words in names][:1]


def read_power(
    table: Table, body: Body, columns: dict[Column, int], rows: np.ndarray, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, str]:
    """The watts of `rows` before `peak_w` is applied, with NaN where there are none, and the file's unit."""
    if len({quantity(column) for column in columns} - {""}) > 1:
        raise ValueError(f"{' and '.join(map(str, columns))} measure different things.")
    numbers = {column: parse_numbers(table, body, column, notes) for column in columns}
    for column, each in numbers.items():
        if each.units:
            notes.facts["Values"] = f"{np.nanmin(each.values):g} to {np.nanmax(each.values):g} in {column}"
        _refuse_other_quantity(table, column, each.values, options)
    signs: np.ndarray | float = 1.0
    if not any(columns.values()):
        # The sign comes before the unit, so that it can be shown even if the unit is in question.
        [(column, each)] = numbers.items()
        signed = with_sign(table, body, column, each.values, rows, options.sign, notes, expected="discharge")
        signs = np.where(signed == each.values[rows], 1.0, -1.0)
    read = {column: _scaled(table, body, column, each, options, notes) for column, each in numbers.items()}
    units = " and ".join(dict.fromkeys(unit for _, unit in read.values()))
    if not any(columns.values()):
        return read[column][0][rows] * signs, units
    notes.facts["Sign"] = "each column has a direction of its own"
    if options.sign == "charge":
        notes.doubt(f"{option('sign')} has no effect, as each column's direction is known.")
    # Some loggers write charge as negative even in its own column.
    flows = np.array(
        [values * columns[c] * (-1 if np.nansum(values) < 0 else 1) for c, (values, _) in read.items()]
    )
    # Others fill only the column that is in use.
    empty = np.array([[not cell.strip() for cell in body.cells[column]] for column in columns])
    return np.where(empty & ~empty.all(axis=0), 0.0, flows).sum(axis=0)[rows], units


def _refuse_other_quantity(table: Table, column: Column, values: np.ndarray, options: ReadOptions) -> None:
    measured, known = quantity(column), values[~np.isnan(values)]
    if not measured and not column.label:
        measured = named_quantity(table.layout.tag or "")
    if not measured and not column.unit and (known % 1).any():
        # Nothing but a grid's frequency stays so close to 50 or 60.
        is_grid = any(np.percentile(np.abs(known - hz), 95) < 0.6 for hz in (50, 60))
        measured = "frequency" if is_grid else ""
    if measured in NO_DEMAND and options.unit is None:
        raise ValueError(
            f"{column} is a {measured}, which no scale turns into a demand. Choose a power or a current with "
            f"{option('column')}, or give {option('unit')} if this is a power after all."
        )


def _scaled(
    table: Table, body: Body, column: Column, numbers: Numbers, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, str]:
    values, units = numbers.values, numbers.units
    _question_codes(values, body, column, notes)
    if column.unit and not stated_unit(column):
        units = {"" if label == column.unit else label: rows for label, rows in units.items()}
    for source in unit_columns(table) if list(units) == [""] else []:
        labels = np.array(body.cells[source], dtype=object)
        units = {one_line(label): labels == label for label in dict.fromkeys(labels[units[""]])}
    if list(units) == [""] and (stated := _unit_above(table, column)):
        notes.assume(f"{column} is in {stated}, as stated above the table.")
        units = {stated: units[""]}
    if len(units) > 1 and len({unit and unit.quantity for unit in map(unit_of, units)}) > 1:
        raise ValueError(f"{column} mixes the units {', '.join(map(quote, list(units)[:10]))}.")
    for label, rows in units.items():
        values[rows] *= _scale(replace(column, unit=label), values[rows], options, notes)
    return values, options.unit or " and ".join(units) or "no stated unit"


def _unit_above(table: Table, column: Column) -> str:
    """The unit in a line such as `Unit: kW` or `All values in kW`, if it can be this column's."""
    lines = (one_line(" ".join(cells)) for _, cells in table.layout.above)
    stated = {match[1] for line in lines if (match := _UNIT_LINE.fullmatch(line))}
    unit = unit_of(next(iter(stated))) if len(stated) == 1 else None
    fits = unit and unit.quantity in ("power", "energy") and quantity(column) in ("", unit.quantity)
    return stated.pop() if fits else ""


def _scale(column: Column, values: np.ndarray, options: ReadOptions, notes: Notes) -> float:
    """Watts per unit of the column, or any fixed scale where `peak_w` will set the size."""
    measured, stated = quantity(column), unit_of(column.unit)
    if measured == "energy" and (stated or options.unit is None):
        raise energy_error([column])
    if measured in NO_DEMAND and options.unit is None:  # by a unit in a column of its own
        raise ValueError(f"{column} is in {column.unit}, so it is a {measured} and no demand.")
    scale = stated.scale if stated else math.nan
    if options.unit is not None:
        given = unit_of(options.unit)
        if given is None or given.quantity != "power" or math.isnan(given.scale):
            raise ValueError(
                f"{option('unit')} must be {_POWER_UNITS}, not {options.unit!r}. A current or a signal needs "
                f"only {option('peak_w')}."
            )
        if stated and measured == "current":
            raise ValueError(
                f"{column} is a current. Scale it with {option('peak_w')}, not {option('unit')}."
            )
        if measured in NO_DEMAND and not stated:
            notes.doubt(f"{column} is named as a {measured}, but was read in {options.unit} as asked.")
        if stated and stated != given and not math.isnan(scale):
            notes.doubt(f"{column} is labelled {column.unit}, but was read in {options.unit} as asked.")
        return given.scale
    if options.peak_w is not None:
        return 1.0 if math.isnan(scale) else scale
    if measured == "power" and stated:
        if math.isnan(scale):
            raise ValueError(f"{column} could be in mW or MW. Say which with {option('unit')}.")
        return scale
    unnamed = not column.label and np.nanmax(np.abs(values)) > 1
    if not column.unit and (measured == "power" or unnamed):
        notes.doubt(f"{column} has no unit and was read as watts. Set {option('unit')} to {_POWER_UNITS}.")
        return 1.0
    fix = f"Give {option('peak_w')} to scale its largest magnitude to that many watts"
    if measured == "current":
        raise ValueError(f"{column} is a current, not a power. {fix}.")
    what = f"is in {quote(column.unit)}, not in {_POWER_UNITS}" if column.unit else "has no unit"
    raise ValueError(f"{column} {what}. {fix}, or {option('unit')} if it is a power.")


def _question_codes(values: np.ndarray, body: Body, column: Column, notes: Notes) -> None:
    sizes = np.abs(np.nan_to_num(values))
    coded = np.isin(sizes, _ERROR_CODES)
    if coded.any() and sizes[coded].min() > 3 * sizes[~coded].max(initial=0) > 0:
        row = int(np.argmax(coded))
        notes.doubt(
            f"{quote(body.cells[column][row])} in {column}, first on line {body.lines[row]}, was read as a "
            "value. If it is a logger's code for a missing one, empty those cells."
        )
