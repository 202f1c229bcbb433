"""Choose a demand file's columns from their names, their units and their values."""

import re

from bess_gym.demand.meters import NOT_ELECTRICITY, grid_direction, net_import
from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, option
from bess_gym.tables.numbers import dead_columns
from bess_gym.tables.quantities import (
    BATTERY,
    SETTING,
    direction,
    measuring,
    prefer,
    quantity,
    says,
    stated_unit,
)
from bess_gym.tables.signs import LEVEL, is_elsewhere
from bess_gym.tables.table import Column, Table
from bess_gym.tables.time_columns import is_time
from bess_gym.tables.units import unit_of, words

# Quantities that no scale turns into a power.
NO_DEMAND = ("frequency", "speed", "state of charge")

_OUT = re.compile(r"\b(from|out|output)\b")
_IN = re.compile(r"\b(to|into|in|input)\b")
_RATING = r"\b(limit|rated|available|nominal)\b"
_SERIAL = (
    r"\b(serial|mprn|mpan|ean|nmi|prm|esiid|account|meter (id|no|number))\b|^(id|period|quality|status)$"
)
_ONE_DEVICE = r"\b(motor|aux\w*|traction|heater|hvac)\b"
_LIMIT = re.compile(r"\b(max|min|control)\b|" + _RATING)


def named_demand(table: Table, options: ReadOptions) -> dict[Column, int]:
    """The columns that the options name: 1 for discharge, -1 for charge, 0 for one with both signs."""
    if options.column is not None:
        if options.charge_column is not None or options.discharge_column is not None:
            raise ValueError(
                f"give {option('column')}, or {option('charge_column')} and {option('discharge_column')}, "
                "not both."
            )
        return {table.find(options.column, "column"): 0}
    named = [
        (column, way)
        for name, way in (("discharge_column", 1), ("charge_column", -1))
        if (wanted := getattr(options, name)) is not None
        for column in _terms(table, wanted, name)
    ]
    if len(dict(named)) < len(named):
        raise ValueError(f"{option('charge_column')} and {option('discharge_column')} name the same column.")
    return dict(named)


def _terms(table: Table, wanted: str | int, name: str) -> list[Column]:
    """The column with this name, or the columns in a sum such as "T1 + T2"."""
    if " + " not in str(wanted) or any(column.label == wanted for column in table.columns):
        return [table.find(wanted, name)]
    return [table.find(term, name) for term in str(wanted).split(" + ")]


def choose_demand(table: Table, time: list[Column], options: ReadOptions, notes: Notes) -> dict[Column, int]:
    """The power if there is one, or else the current, the energy, or the only column left."""
    flows = measuring(table, "power", "current", "energy", "signal", "")
    flows = [c for c in flows if c not in time and not is_time(c) and not _is_no_flow(c)]
    if any(quantity(c) in ("power", "current") and not says(c, _RATING) for c in flows):
        flows = [column for column in flows if not says(column, _RATING)]
    dead = _outranked(table, [c for c in flows if quantity(c) in ("power", "current")])
    for wanted in _ranking(flows, options):
        found = [column for column in flows if quantity(column) in wanted and column not in dead]
        if wanted == ("power",) and found and not any(map(stated_unit, found)):
            # A power with no unit has a rival in its scaled copy.
            found += [column for column in flows if quantity(column) == "signal"]
        if found:
            if "signal" in wanted:
                dead = _outranked(table, found)
            if dead:
                notes.error_hint = f"Passed over {listing(dead)}: zero throughout."
                notes.doubt(notes.error_hint)
            return one_or_pair([column for column in found if column not in dead], table, notes)
    if options.unit and len(overruled := measuring(table, *NO_DEMAND)) == 1:
        return {overruled[0]: 0}
    raise _no_demand_error(table, time)


def current_and_voltage(table: Table) -> str:
    """A sentence that offers the battery's current times its voltage, if the table has both."""
    pair = [
        prefer((c for c in measuring(table, name) if not says(c, SETTING)), lambda c: says(c, BATTERY))
        for name in ("current", "voltage")
    ]
    if not all(pair):
        return ""
    return (
        f" For the power of {pair[0][0]} times {pair[1][0]}, give them as {option('column')} and "
        f"{option('voltage_column')}."
    )


def _is_no_flow(column: Column) -> bool:
    """Whether a column of numbers is a meter's serial number, a price, or not a flow of electricity."""
    measured = quantity(column)
    if measured == "energy":
        return says(column, f"{NOT_ELECTRICITY}|{SETTING}|{LEVEL}")
    is_serial = all(re.fullmatch(r"\d{7,}", cell.strip()) for cell in column.sample[:20])
    return not measured and (says(column, _SERIAL) or (is_serial and len(set(column.sample)) == 1))


def _ranking(flows: list[Column], options: ReadOptions) -> list[tuple[str, ...]]:
    """The quantities that may be the demand, likeliest first."""
    power, current, energy, other = ("power",), ("current",), ("energy",), ("signal", "")
    unit = unit_of(options.unit or "")
    if options.voltage_column is not None:
        return [current, other]
    if options.energy or (unit and unit.quantity == "energy"):
        return [energy, other, power]
    # A meter's peak powers and currents say less than its registers.
    means = {quantity(c) for c in flows if not says(c, r"\b(max\w*|min|peak|l [123])\b")}
    is_meter = any(quantity(c) == "energy" and grid_direction(c.name) for c in flows)
    if is_meter and "power" not in means and not (options.peak_w and "current" in means):
        return [energy]
    is_signal = (unit or options.peak_w) and any(
        quantity(c) in other and "-" in "".join(c.sample) for c in flows
    )
    return [power, current, *([other, energy] if is_signal else [energy, other])]


def _no_demand_error(table: Table, time: list[Column]) -> ValueError:
    empty = [
        c for c in table.columns if c.kind is not Kind.NUMBER and c not in time and quantity(c) == "power"
    ]
    if empty:
        return ValueError(f"{listing(empty)} has no number in any row.")
    others = "".join(
        f" {c} is a {quantity(c)}, which is no demand." for c in measuring(table, *NO_DEMAND)[:3]
    )
    return ValueError(
        f"found no column of numbers with a power, an energy, a current or a signal among "
        f"{listing(table.columns)}.{others} Name one with {option('column')}."
    )


def _outranked(table: Table, columns: list[Column]) -> list[Column]:
    """The columns that are zero throughout while a rival is not. Half of a pair may well be zero."""

    def way(column: Column) -> int:
        return direction(column.name) or grid_direction(column.name)

    dead = dead_columns(table, columns) if len(columns) > 1 else []
    live = [column for column in columns if column not in dead]
    halves = {(quantity(column), -way(column)) for column in live if way(column)}
    return [
        column
        for column in dead
        if (quantity(column), way(column)) not in halves
        # An idle battery does not make the house's load its demand.
        and any(not says(column, BATTERY) or not is_elsewhere(other) for other in live)
        and not (says(column, BATTERY) and _way_by_preposition(column))
    ]


def one_or_pair(found: list[Column], table: Table, notes: Notes) -> dict[Column, int]:
    """Of columns of one quantity, those of the battery, or else a meter's import and export."""
    flows = [column for column in found if not _LIMIT.search(" ".join(words(column.label)))]
    if len(found) == 1:
        is_export = quantity(found[0]) == "energy" and grid_direction(found[0].name) < 0
        chosen = {found[0]: -1 if is_export and not says(found[0], BATTERY) else 0}
    else:
        chosen = _of_battery(flows) or ({} if any(says(c, BATTERY) for c in flows) else net_import(flows))
    if not chosen:
        hint = current_and_voltage(table)
        if not table.layout.labels and table.separator == ",":
            hint += f" If the commas are decimal marks, set {option('decimal')}."
        if len(found) > len(table.layout.data):
            hint += " If time runs along the rows, transpose the table."
        raise ValueError(
            f"the demand could be in {listing(found)}. Choose with {option('column')}, or with "
            f"{option('charge_column')} and {option('discharge_column')}.{hint}"
        )
    names = " and ".join(map(str, chosen))
    if others := [column for column in found if column not in chosen]:
        notes.doubt(
            f"Took {names} as the battery's demand, rather than {listing(others)}. "
            f"Choose another with {option('column')}."
        )
    if all(quantity(c) == "power" and says(c, _ONE_DEVICE) for c in chosen) and current_and_voltage(table):
        notes.doubt(f"{names} may be only a part of the battery's power.{current_and_voltage(table)}")
    return chosen


def _of_battery(flows: list[Column]) -> dict[Column, int]:
    battery = [column for column in flows if says(column, BATTERY)]
    if len(battery or flows) == 1:
        return {(battery or flows)[0]: 0}
    ways = {column: way for column in battery or flows if (way := direction(column.name))}
    if not ways and len(battery) == 2:
        ways = {column: _way_by_preposition(column) for column in battery}
    return ways if sorted(ways.values()) == [-1, 1] else {}


def _way_by_preposition(column: Column) -> int:
    """1 for "From battery" and -1 for "Battery in", but 0 for "Battery to grid", which names two ends."""
    name = " ".join(column.words)
    if re.search(BATTERY, column.words[0]) and re.search(r"\b(to|from|into) \w", name):
        return 0
    return bool(_OUT.search(name)) - bool(_IN.search(name))
