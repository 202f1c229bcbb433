"""Choose a demand file's columns from their names, their units and their values."""

import re

from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, option
from bess_gym.tables.numbers import dead_columns
from bess_gym.tables.quantities import BATTERY, direction, measuring, quantity, says, stated_unit
from bess_gym.tables.signs import is_elsewhere
from bess_gym.tables.table import Column, Table
from bess_gym.tables.time_columns import is_time
from bess_gym.tables.units import words

# Quantities that no scale turns into a power.
NO_DEMAND = ("frequency", "speed", "state of charge")

_OUT = re.compile(r"\b(from|out|output)\b")
_IN = re.compile(r"\b(to|into|in|input)\b")
_RATING = r"\b(limit|rated|available|nominal)\b"
_LIMIT = re.compile(r"\b(max|min|control)\b|" + _RATING)


def named_demand(table: Table, options: ReadOptions) -> dict[Column, int]:
    """The columns that the options name: 1 for discharge, -1 for charge, 0 for one with both signs."""
    named = {
        name: (table.find(wanted, name), way)
        for name, way in (("column", 0), ("discharge_column", 1), ("charge_column", -1))
        if (wanted := getattr(options, name)) is not None
    }
    if "column" in named and len(named) > 1:
        raise ValueError(
            f"give {option('column')}, or {option('charge_column')} and {option('discharge_column')}, "
            "not both."
        )
    if len(dict(named.values())) < len(named):
        raise ValueError(f"{option('charge_column')} and {option('discharge_column')} name the same column.")
    return dict(named.values())


def choose_demand(table: Table, time: list[Column], options: ReadOptions, notes: Notes) -> dict[Column, int]:
    """The power if there is one, or else the current, or else the only column left."""
    flows = [
        c for c in measuring(table, "power", "current", "signal", "") if c not in time and not is_time(c)
    ]
    if any(quantity(c) in ("power", "current") and not says(c, _RATING) for c in flows):
        flows = [column for column in flows if not says(column, _RATING)]
    dead = _outranked(table, [c for c in flows if quantity(c) in ("power", "current")])
    for wanted in (("power",), ("current",), ("signal", "")):
        found = [column for column in flows if quantity(column) in wanted and column not in dead]
        if wanted == ("power",) and found:
            # A power with no unit has a rival in its scaled copy.
            unsure = not any(map(stated_unit, found))
            found += [column for column in flows if unsure and quantity(column) == "signal"]
        if found:
            if wanted[0] == "signal":
                dead = _outranked(table, found)
            if dead:
                notes.error_hint = f"Passed over {listing(dead)}: zero throughout."
                notes.doubt(notes.error_hint)
            return _one_or_pair([column for column in found if column not in dead], table, notes)
    if options.unit and len(overruled := measuring(table, *NO_DEMAND)) == 1:
        return {overruled[0]: 0}
    if energies := measuring(table, "energy"):
        raise energy_error(energies)
    if empty := [
        c for c in table.columns if c.kind is not Kind.NUMBER and c not in time and quantity(c) == "power"
    ]:
        raise ValueError(f"{listing(empty)} has no number in any row.")
    others = "".join(
        f" {c} is a {quantity(c)}, which is no demand." for c in measuring(table, *NO_DEMAND)[:3]
    )
    raise ValueError(
        f"found no column of numbers with a power, a current or a signal among {listing(table.columns)}."
        f"{others} Name one with {option('column')}."
    )


def _outranked(table: Table, columns: list[Column]) -> list[Column]:
    """The columns that are zero throughout while a rival is not. Half of a pair may well be zero."""
    dead = dead_columns(table, columns) if len(columns) > 1 else []
    live = [column for column in columns if column not in dead]
    halves = {(quantity(column), -direction(column.name)) for column in live if direction(column.name)}
    return [
        column
        for column in dead
        if (quantity(column), direction(column.name)) not in halves
        # An idle battery does not make the house's load its demand.
        and any(not says(column, BATTERY) or not is_elsewhere(other) for other in live)
        and not (says(column, BATTERY) and _way_by_preposition(column))
    ]


def energy_error(columns: list[Column]) -> ValueError:
    return ValueError(
        f"{listing(columns)} hold{'s' if len(columns) == 1 else ''} energy totals, not power. A total does "
        "not say how the power varied within its period. Export the power (W or kW) instead."
    )


def _one_or_pair(found: list[Column], table: Table, notes: Notes) -> dict[Column, int]:
    if len(found) == 1:
        return {found[0]: 0}
    flows = [column for column in found if not _LIMIT.search(" ".join(words(column.label)))]
    battery = [column for column in flows if says(column, BATTERY)]
    ways = {column: way for column in battery or flows if (way := direction(column.name))}
    if not ways and len(battery) == 2:
        ways = {column: _way_by_preposition(column) for column in battery}
    battery = battery or (flows if len(flows) == 1 else [])
    chosen = {battery[0]: 0} if len(battery) == 1 else ways if sorted(ways.values()) == [-1, 1] else {}
    if not chosen:
        hint = "" if table.layout.labels else f" If the commas are decimal marks, set {option('decimal')}."
        hint *= table.separator == ","
        if len(found) > len(table.layout.data):
            hint += " If time runs along the rows, transpose the table."
        raise ValueError(
            f"the demand could be in {listing(found)}. Choose with {option('column')}, or with "
            f"{option('charge_column')} and {option('discharge_column')}.{hint}"
        )
    if others := [column for column in found if column not in chosen]:
        notes.doubt(
            f"Took {' and '.join(map(str, chosen))} as the battery's demand, rather than {listing(others)}. "
            f"Choose another with {option('column')}."
        )
    return chosen


def _way_by_preposition(column: Column) -> int:
    """1 for "From battery" and -1 for "Battery in", but 0 for "Battery to grid", which names two ends."""
    name = " ".join(column.words)
    if re.search(BATTERY, column.words[0]) and re.search(r"\b(to|from|into) \w", name):
        return 0
    return bool(_OUT.search(name)) - bool(_IN.search(name))
