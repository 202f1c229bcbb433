"""Which columns of a BMS log hold the cells' voltages and temperatures."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, option
from bess_gym.tables.numbers import parse_numbers
from bess_gym.tables.quantities import AMBIENT, SETTING, measuring, prefer, quantity, says
from bess_gym.tables.table import Column, Table
from bess_gym.tables.units import unit_of, words

POSSIBLE_V = (1.0, 5.0)
_SUMMARY = (
    rf"{SETTING}|\b(avg|average|mean|median|diff\w*|delta|sum|total|high\w*|low\w*|bal\w*|ocv|dev(iation)?)\b"
)
_NOT_A_CELL = (
    rf"{AMBIENT}|\b(circuit|board|pcb|mos\w*|\w*fet|coolant|rise|delta|diff\w*|limit|no|num\w*|id|index)\b"
)
_MOST_SENSORS = 8


def cell_columns(table: Table, wanted: str | None) -> list[Column]:
    """The cells' voltages in their order, each labelled with its unit. Empty if none are found."""
    if wanted is not None:
        found = [column for part in wanted.split(",") for column in _named(table, part.strip())]
        if len(set(found)) < 2 or not _unit(table, found):
            raise ValueError(
                f"{option('voltage_columns')} must name two or more cells' voltages, in V or mV."
            )
        return _with_unit(table, list(dict.fromkeys(found)))
    # Columns whose names differ only in their numbers, such as V_1 and V_2, or "Cell A8" and "Cell B1".
    groups = defaultdict(list)
    for column in table.columns:
        name = " ".join(words(column.label))
        if re.search(r"\d", name) and quantity(column) in ("voltage", "") and not says(column, _SUMMARY):
            groups[re.sub(r"( [a-h](?= \d))? ?\d+", "#", name)].append(column)
    likely = [group for group in groups.values() if len(group) > 1 and _unit(table, group)]
    named = [group for group in likely if quantity(group[0]) or says(group[0], r"cell|zelle|\b[cvu]\b")]
    likely = sorted(named or likely, key=len, reverse=True)
    if len(likely) > 1 and len(likely[1]) == len(likely[0]):
        raise ValueError(
            f"the cells' voltages could be those like {listing(group[0] for group in likely)}. Choose with "
            f"{option('voltage_columns')}, in which * stands for any text."
        )
    return _with_unit(table, sorted(likely[0], key=_place)) if likely else []


def is_of_a_string(table: Table) -> bool:
    """Whether a table is a string's log, and not one cell's with a few auxiliary voltages."""
    cells = {column.index for column in cell_columns(table, None)}
    others = [c for c in measuring(table, "voltage") if c.index not in cells and not says(c, _SUMMARY)]
    return bool(cells) and (len(cells) > 3 or not any(_unit(table, [column]) for column in others))


def temperature_columns(table: Table, wanted: str | int | None) -> list[Column]:
    """The hottest and the coldest, which a BMS has already checked; or else some of the cells' sensors."""
    if wanted is not None:
        return [table.find(wanted, "temperature_column")]
    # The "min" of "TempMin" passes for a unit of time.
    coldest = [
        replace(c, name=c.label, unit="") for c in table.columns if re.search(r"(?i)temp\w*\W*min$", c.label)
    ]
    found = [c for c in (*measuring(table, "temperature"), *coldest) if not says(c, _NOT_A_CELL)]
    found = found or [
        c for c in table.columns if says(c, r"^(t|ntc) \d+$") and c.kind is Kind.NUMBER and not c.unit
    ]
    found = prefer(found, lambda column: says(column, r"\b(max|min)\w*"))
    return found[:: len(found) // _MOST_SENSORS + 1]


def _named(table: Table, text: str) -> list[Column]:
    if "*" in text:
        return [c for c in table.columns if fnmatchcase(c.label.lower(), text.lower().replace("[", "[[]"))]
    if span := re.fullmatch(r"(\d+)-(\d+)", text):
        return [c for c in table.columns if int(span[1]) <= c.index + 1 <= int(span[2])]
    return [table.find(text, "voltage_columns")]


def _place(column: Column) -> list[str]:
    return [word.zfill(9) for word in words(column.label)]


def _unit(table: Table, columns: list[Column]) -> str:
    """V or mV, if most readings in the first rows are a cell's voltage in that unit. Otherwise empty."""
    sample, found = table.sample(), [np.zeros(0)]
    for column in columns[:12]:
        with suppress(ValueError):
            found.append(
                parse_numbers(
                    replace(table, decimal=table.decimal or _mark(column)), sample, column, Notes()
                ).values
            )
    values = np.concatenate(found)
    values = values[(values > 0) & (values != 65535) & (values != 65.535)]  # Unused channels hold these.
    for unit, volts in (("V", values), ("mV", values / 1000)):
        if (
            values.size
            and np.mean((volts > POSSIBLE_V[0]) & (volts < POSSIBLE_V[1])) > 0.5
            and (volts % 1).any()
        ):
            return unit
    return ""


def _mark(column: Column) -> str:
    """No cell has thousands of volts, so a lone mark is a decimal one."""
    return "," if any(re.fullmatch(r"\s*\d,\d+\D*", cell) for cell in column.sample) else "."


def _with_unit(table: Table, columns: list[Column]) -> list[Column]:
    unit = _unit(table, columns)
    return [
        c if getattr(unit_of(c.unit), "quantity", "") == "voltage" else replace(c, unit=unit) for c in columns
    ]
