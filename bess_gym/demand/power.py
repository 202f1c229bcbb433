"""Turn a file's demand columns into watts or watt-hours."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bess_gym.demand.columns import NO_DEMAND, current_and_voltage
from bess_gym.demand.meters import grid_direction
from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.cycler import si_values
from bess_gym.tables.messages import Notes, option, quote
from bess_gym.tables.numbers import Numbers, parse_numbers
from bess_gym.tables.quantities import named_quantity, quantity, stated_unit
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import one_line, unit_of, words

_POWER_UNITS = "mW, W, kW or MW"
_ENERGY_UNITS = "Wh, kWh or MWh"
_UNIT_NAME = re.compile(r"units?( of measure\w*)?|uom|einheit|eenheid|unite|unidad")
_UNIT_LINE = re.compile(r"(?i)\W*(?:units?|uom|einheit|(?:all )?values (?:are )?in)\W+(\w+)\W*")
_ERROR_CODES = [999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 2**31, 2**32 - 1, 9.9e37]


def unit_columns(table: Table) -> list[Column]:
    """The column that holds each row's unit, if there is one."""

    def holds_units(column: Column) -> bool:
        unit = unit_of(column.sample[0][:20])
        is_flow = unit is not None and unit.quantity in ("power", "energy") and len(column.sample[0]) > 1
        return is_flow or bool(_UNIT_NAME.fullmatch(" ".join(column.words)))

    return [column for column in table.columns if column.kind is Kind.TEXT and holds_units(column)][:1]


def cleaned(cells: Sequence[str]) -> np.ndarray:
    """Texts that repeat, each as one line with no stray spaces or marks."""
    code, distinct = pd.factorize(np.array(cells, dtype=object))
    return np.array([one_line(text) for text in distinct], dtype=object)[code]


def holds_energy(table: Table, body: Body, column: Column, options: ReadOptions) -> bool:
    """Whether the demand is given as energy, by the options or else by the column's unit or name."""
    in_rows = (next(filter(str.strip, body.cells[source]), "") for source in unit_columns(table))
    unit = unit_of(options.unit or stated_unit(column) or next(in_rows, "") or _unit_above(table, column))
    if options.energy and unit and unit.quantity != "energy":
        raise ValueError(f"{option('energy')} is for a column of energy, but {column} is a {unit.quantity}.")
    return bool(options.energy) or (unit.quantity if unit else quantity(column)) == "energy"


def read_values(
    table: Table, body: Body, columns: dict[Column, int], options: ReadOptions, notes: Notes
) -> dict[Column, Numbers]:
    """The demand's columns as they are written."""
    if len({quantity(column) for column in columns} - {""}) > 1:
        raise ValueError(f"{' and '.join(map(str, columns))} measure different things.")
    numbers = {column: parse_numbers(table, body, column, notes) for column in columns}
    for column, each in numbers.items():
        if each.units:
            notes.facts["Values"] = f"{np.nanmin(each.values):g} to {np.nanmax(each.values):g} in {column}"
        _refuse_other_quantity(table, column, each.values, options)
    return numbers


def net_flow(
    body: Body, ways: dict[Column, int], values: dict[Column, np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """The sum of columns that each have a direction. Their `values` are those of `rows`."""
    flows = []
    for column, way in ways.items():
        # Some loggers write a flow as negative even in its own column, but an import may truly be so.
        is_negated = np.nansum(values[column]) < 0 and not (way > 0 and grid_direction(column.name) > 0)
        flows.append(values[column] * (-way if is_negated else way))
    # Others fill only the column that is in use.
    empty = np.array([[not cell.strip() for cell in body.cells[column]] for column in ways])[:, rows]
    return np.where(empty & np.isnan(flows) & ~empty.all(axis=0), 0.0, flows).sum(axis=0)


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


def scaled(
    table: Table, body: Body, column: Column, numbers: Numbers, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, str]:
    """A column in W or Wh, or at any fixed scale where `peak_w` will set the size; and the file's unit."""
    values, units = numbers.values, numbers.units
    _question_codes(values, body, column, notes)
    if column.unit and not stated_unit(column):
        units = {"" if label == column.unit else label: rows for label, rows in units.items()}
    for source in unit_columns(table) if list(units) == [""] else []:
        labels = cleaned(body.cells[source])
        units = {label: labels == label for label in dict.fromkeys(labels[units[""]])}
    if list(units) == [""] and (stated := _unit_above(table, column)):
        notes.assume(f"{column} is in {stated}, as stated above the table.")
        units = {stated: units[""]}
    if len(units) > 1 and len({unit and unit.quantity for unit in map(unit_of, units)}) > 1:
        raise ValueError(f"{column} mixes the units {', '.join(map(quote, list(units)[:10]))}.")
    if options.voltage_column is not None:
        voltage = table.find(options.voltage_column, "voltage_column")
        amperes = si_values(table, body, column, "current", notes, options.unit)
        return amperes * si_values(table, body, voltage, "voltage", notes), f"A, times {voltage}"
    for label, rows in units.items():
        labelled = replace(column, unit=label)
        if options.unit is None:
            values[rows] *= _stated_scale(table, labelled, values[rows], options, notes)
        else:
            values[rows] *= _given_scale(labelled, options.unit, notes)
    return values, options.unit or " and ".join(units) or "no stated unit"


def _unit_above(table: Table, column: Column) -> str:
    """The unit in a line such as `Unit: kW`, or under a heading `Unit`, if it can be this column's."""
    above = [[one_line(cell) for cell in cells] for _, cells in table.layout.above]
    stated = {match[1] for cells in above if (match := _UNIT_LINE.fullmatch(" ".join(cells)))}
    for headings, cells in pairwise(above):
        pairs = zip(headings, cells, strict=False)
        stated |= {
            cell for head, cell in pairs if _UNIT_NAME.fullmatch(" ".join(words(head))) and unit_of(cell)
        }
    unit = unit_of(next(iter(stated))) if len(stated) == 1 else None
    fits = unit and unit.quantity in ("power", "energy") and quantity(column) in ("", unit.quantity)
    return stated.pop() if fits else ""


def _given_scale(column: Column, label: str, notes: Notes) -> float:
    measured, stated, given = quantity(column), unit_of(column.unit), unit_of(label)
    if given is None or given.quantity not in ("power", "energy") or math.isnan(given.scale):
        raise ValueError(
            f"{option('unit')} must be {_POWER_UNITS}, or {_ENERGY_UNITS}, not {label!r}. A current or a "
            f"signal needs only {option('peak_w')}."
        )
    if stated and measured == "current":
        raise ValueError(f"{column} is a current. Scale it with {option('peak_w')}, not {option('unit')}.")
    if stated and {measured, given.quantity} == {"power", "energy"}:
        raise ValueError(
            f"{column} holds {measured}, but {option('unit')} is {label}, a unit of {given.quantity}."
        )
    if measured in NO_DEMAND and not stated:
        notes.doubt(f"{column} is named as a {measured}, but was read in {label} as asked.")
    if stated and stated != given and not math.isnan(stated.scale):
        notes.doubt(f"{column} is labelled {column.unit}, but was read in {label} as asked.")
    return given.scale


def _stated_scale(
    table: Table, column: Column, values: np.ndarray, options: ReadOptions, notes: Notes
) -> float:
    measured, stated = quantity(column), unit_of(column.unit)
    if measured in NO_DEMAND:  # by a unit in a column of its own
        raise ValueError(f"{column} is in {column.unit}, so it is a {measured} and no demand.")
    scale = stated.scale if stated else math.nan
    if options.peak_w is not None:
        return 1.0 if math.isnan(scale) else scale
    if measured in ("power", "energy") and stated:
        if math.isnan(scale):
            milli, mega = ("mW", "MW") if measured == "power" else ("mWh", "MWh")
            raise ValueError(f"{column} could be in {milli} or {mega}. Say which with {option('unit')}.")
        return scale
    if measured == "energy" or options.energy:
        raise ValueError(f"{column} has no known unit of energy. Set {option('unit')} to {_ENERGY_UNITS}.")
    if not column.unit and (measured == "power" or (not column.label and np.nanmax(np.abs(values)) > 1)):
        notes.doubt(f"{column} has no unit and was read as watts. Set {option('unit')} to {_POWER_UNITS}.")
        return 1.0
    fix = f"Give {option('peak_w')} to scale its largest magnitude to that many watts"
    if measured == "current":
        raise ValueError(f"{column} is a current, not a power. {fix}.{current_and_voltage(table)}")
    what = f"is in {quote(column.unit)}, not in {_POWER_UNITS}" if column.unit else "has no unit"
    raise ValueError(f"{column} {what}. {fix}, or {option('unit')} if it is a power or an energy.")


def _question_codes(values: np.ndarray, body: Body, column: Column, notes: Notes) -> None:
    sizes = np.abs(np.nan_to_num(values))
    coded = np.isin(sizes, _ERROR_CODES)
    if coded.any() and sizes[coded].min() > 3 * sizes[~coded].max(initial=0) > 0:
        row = int(np.argmax(coded))
        notes.doubt(
            f"{quote(body.cells[column][row])} in {column}, first on line {body.lines[row]}, was read as a "
            "value. If it is a logger's code for a missing one, empty those cells."
        )
