"""Load the columns of a demand file that matter, and of a table of several series the rows."""

from contextlib import suppress
from dataclasses import dataclass, replace

from bess_gym.demand.columns import choose_demand, named_demand, one_or_pair
from bess_gym.demand.counters import counter_columns
from bess_gym.demand.meters import NOT_ELECTRICITY, grid_direction
from bess_gym.demand.options import ReadOptions
from bess_gym.demand.power import unit_columns
from bess_gym.demand.series import keep_series, register_columns, series_columns, spread
from bess_gym.demand.timeline import end_columns
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing
from bess_gym.tables.quantities import prefer, quantity, says
from bess_gym.tables.signs import sign_columns
from bess_gym.tables.table import Body, Column, Table, UnknownColumnError
from bess_gym.tables.time_columns import choose_time


@dataclass(frozen=True)
class Selection:
    """A demand's columns, and their cells."""

    time: list[Column]
    columns: dict[Column, int]  # 1 for discharge, -1 for charge, 0 for one with both signs
    counters: list[Column]
    body: Body
    source: Column | None = None  # the column whose series of rows became `columns`


def select(table: Table, options: ReadOptions, notes: Notes) -> Selection:
    """Choose and load the columns. An option that names no column may name a series of rows."""
    texts = [column for column in table.columns if column.kind is Kind.TEXT or says(column, "obis")]
    try:
        named = named_demand(table, options)
    except UnknownColumnError:
        with suppress(ValueError):
            if texts and (chosen := _named_series(table, texts, options, notes)):
                return _noted(table, chosen, notes)
        raise
    return _load(table, named, [], options, notes)


def _load(
    table: Table, named: dict[Column, int], texts: list[Column], options: ReadOptions, notes: Notes
) -> Selection:
    voltage = [] if options.voltage_column is None else [table.find(options.voltage_column, "voltage_column")]
    time = choose_time(table, options, [*named, *voltage], notes)
    notes.facts["Time"] = " and ".join(map(str, time))
    columns = named or choose_demand(table, time, options, notes)
    first = next(iter(columns))
    registers = register_columns(table, first) if len(columns) == 1 and not texts else []
    counters = counter_columns(table, first, is_power=bool(voltage))
    beside = [*unit_columns(table), *series_columns(table), *end_columns(table, time), *voltage, *counters]
    beside += [] if any(columns.values()) else sign_columns(table, first)
    chosen = Selection(
        time, columns, counters, table.load([*time, *columns, *beside, *registers, *texts], notes)
    )
    ways = {grid_direction(name[:80]) for source in registers for name in set(chosen.body.cells[source])}
    if ways and (0 not in ways or (1 in ways and quantity(first) != "power")):
        body, series = spread(table, chosen.body, registers[0], first, time)
        flows = prefer(
            series,
            lambda c: quantity(c) in ("power", "energy", "") and not says(c, NOT_ELECTRICITY),
            lambda c: quantity(c) == "energy",
        )
        chosen = Selection(time, one_or_pair(flows, table, notes), [], body, registers[0])
    return _noted(table, chosen, notes)


def _named_series(table: Table, texts: list[Column], options: ReadOptions, notes: Notes) -> Selection | None:
    whole = _load(table, {}, texts, options, notes)
    given = (options.column, options.charge_column, options.discharge_column)
    wanted = [term for name in given if name is not None for term in str(name).split(" + ")]
    for source in texts if len(whole.columns) == 1 else []:
        body = keep_series(whole.body, source, wanted)
        if body.lines.size:
            body, series = spread(table, body, source, next(iter(whole.columns)), whole.time)
            named = named_demand(replace(table, columns=series), options)
            return Selection(whole.time, named, [], body, source)
    return None


def _noted(table: Table, chosen: Selection, notes: Notes) -> Selection:
    roles = {0: "", 1: " as discharge", -1: " as charge"}
    notes.facts["Demand"] = " and ".join(f"{column}{roles[way]}" for column, way in chosen.columns.items())
    used = {column.index for column in [*chosen.columns, *chosen.time]}
    notes.facts["Other columns"] = listing(column for column in table.columns if column.index not in used)
    return chosen
