"""A cell test's time, current, voltage, temperatures and charge counter."""

from itertools import product
from os import PathLike
from typing import Any

import numpy as np

from bess_gym.limits import MAX_STEPS
from bess_gym.tables.messages import Notes, count, listing, option, quote
from bess_gym.tables.numbers import dead_columns, parse_numbers
from bess_gym.tables.options import LogOptions
from bess_gym.tables.order import order_rows
from bess_gym.tables.quantities import AMBIENT, SETTING, direction, measuring, named_quantity, prefer, says
from bess_gym.tables.signs import sign_columns, with_sign
from bess_gym.tables.table import Body, Column, Table, open_table
from bess_gym.tables.time_columns import choose_time
from bess_gym.tables.times import parse_times
from bess_gym.tables.units import unit_of

_NOT_THE_CELL = rf"{AMBIENT}|{SETTING}|\b(circuit|board|pcb|mos\w*|\w*fet|coolant|rise|delta)\b"
_SECONDARY = r"\b(aux\w*|ocv|open|ref\w*|anode|cathode|ece|avg|mean|load|charger?|\d+)\b"
_MOST_VOLTS = 6.0


def read_test(path: str | PathLike[str], options: LogOptions, notes: Notes) -> dict[str, Any]:
    """Read a cell's test, and return the fields of a `Log`."""
    form = options.model_dump(include={"sheet", "encoding", "decimal"})
    table = open_table(path, notes, max_rows=MAX_STEPS, take_longest=True, **form)
    currents = choose_columns(table, "current", options.current_column, notes)
    [voltage] = choose_columns(table, "voltage", options.voltage_column, notes)
    temperature = choose_columns(table, "temperature", options.temperature_column, notes)
    chambers = [c for c in measuring(table, "temperature") if says(c, AMBIENT) and c not in temperature]
    counters = [c for c in measuring(table, "capacity") if not says(c, SETTING)][:6]
    body, rows, time_s, current_a = read_timed_current(
        table, options, currents, [voltage, *temperature], [*chambers, *counters], notes
    )
    volts = si_values(table, body, voltage, "voltage", notes)[rows]
    whole = ~np.isnan(current_a + volts)
    if whole.sum() < 2:
        raise ValueError(f"fewer than two rows have a number in both {currents[0]} and {voltage}.")
    if not whole.all():
        notes.doubt(
            f"Skipped {count(int((~whole).sum()), 'row')} with no current or no voltage, first on line "
            f"{body.lines[rows[~whole][0]]}."
        )
    rows, time_s, current_a, volts = rows[whole], time_s[whole], current_a[whole], volts[whole]
    if not 0.5 < (usual_v := np.median(volts)) < _MOST_VOLTS:
        raise ValueError(
            f"{voltage} is about {usual_v:g} V, which is not one cell's voltage. Label it [V] or [mV], or "
            f"choose another with {option('voltage_column')}."
        )
    fields = {"time_s": time_s, "current_a": current_a, "voltage_v": volts}
    for column in [*temperature, *chambers]:
        kelvin = si_values(table, body, column, "temperature", notes)[rows]
        known = (kelvin > 200) & (kelvin < 450)  # A loose sensor writes a code such as -9999.
        if known.any() and column in chambers:
            fields.setdefault("ambient_k", float(np.median(kelvin[known])))
        elif known.any():
            fields["temperature_k"] = np.where(known, kelvin, np.interp(time_s, time_s[known], kelvin[known]))
        if column in temperature and not known.all():
            outcome = "interpolated" if known.any() else "left out"
            notes.doubt(f"{column} has no temperature in {count(int((~known).sum()), 'row')}: {outcome}.")
    counts = {c: si_values(table, body, c, "capacity", Notes())[rows] for c in counters}
    return fields | {"charge_ah": _counted_charge(counts, time_s, current_a, notes)}


def read_timed_current(
    table: Table,
    options: LogOptions,
    currents: list[Column],
    measured: list[Column],
    extra: list[Column],
    notes: Notes,
) -> tuple[Body, np.ndarray, np.ndarray, np.ndarray]:
    """Load a log, put its rows in order of time, and settle its current's sign.

    Args:
        table: The open log.
        options: How to read it.
        currents: The current's column, or those of charge and discharge, from `choose_columns`.
        measured: Other columns to load, which cannot be the time.
        extra: Other columns to load.
        notes: Takes assumptions and doubts.

    Returns:
        The loaded cells; the indices of their rows in order of time; and for those rows the seconds from
        the first and the amperes, with discharge positive and NaN where there are none.
    """
    time = choose_time(table, options, [*currents, *measured], notes)
    body = table.load([*time, *currents, *measured, *extra, *sign_columns(table, currents[0])], notes)
    if options.row_step_s is None:
        times = parse_times(table, body, time, notes, unit=options.time_unit, day_first=options.day_first)
        rows, time_s = order_rows(times, body, time[-1], notes)
    else:
        rows = np.arange(body.lines.size)
        time_s = rows * options.row_step_s
    flows = [si_values(table, body, column, "current", notes, options.current_unit) for column in currents]
    if len(flows) > 1:
        return body, rows, time_s, np.diff(np.abs(np.nan_to_num(flows)), axis=0)[0, rows]
    current_a = with_sign(table, body, currents[0], flows[0], rows, options.sign, notes, expected=None)
    notes.assume(f"Sign: {notes.facts['Sign']}.")
    return body, rows, time_s, current_a


def choose_columns(table: Table, measured: str, wanted: str | int | None, notes: Notes) -> list[Column]:
    """A quantity's column; or none, for a temperature; or those of charge and discharge, for a current."""
    name, needed = f"{measured}_column", measured != "temperature"
    if wanted is not None:
        return [table.find(wanted, name)]
    found = [c for c in measuring(table, measured) if needed or not says(c, _NOT_THE_CELL)]
    found = prefer(found, lambda c: not says(c, SETTING))
    if measured == "current" and sorted(direction(c.name) for c in found) == [-1, 1]:
        return sorted(found, key=lambda c: direction(c.name))
    dead = dead_columns(table, found) if len(found) > 1 or not needed else []
    found = prefer(
        (c for c in found if needed or c not in dead),
        lambda c: c not in dead,
        lambda c: not says(c, _SECONDARY),
        lambda c: not c.name or named_quantity(c.name) == measured,
        lambda c: says(c, r"\b(cell|ecell|batt\w*|surface|terminal)\b"),
        lambda c: len(c.words) <= 1 or says(c, r"\bmeasured\b"),
    )
    if needed and not found:
        raise ValueError(
            f"found no {measured} among {listing(table.columns)}. A cell's log needs a time, a current and a "
            f"voltage. If one of these is the {measured}, name it with {option(name)}."
        )
    if len(found) > 1 and needed:
        raise ValueError(f"the {measured} could be in {listing(found)}. Choose with {option(name)}.")
    if len(found) > 1:
        notes.doubt(f"Took {found[0]} as the cell's, rather than {listing(found[1:])}; see {option(name)}.")
    return found[:1]


def si_values(
    table: Table, body: Body, column: Column, measured: str, notes: Notes, given: str | None = None
) -> np.ndarray:
    """The column in A, V, K or Ah."""
    numbers = parse_numbers(table, body, column, notes)
    values = numbers.values
    for label, rows in numbers.units.items():
        if not (given or label.strip("-")):
            label = _likely_unit(column, measured, float(np.median(np.abs(values[rows]))), notes)
        unit = unit_of(given or label)
        if unit is None or unit.quantity != measured:
            if measured == "capacity":
                return values * np.nan
            raise ValueError(f"{column} is in {quote(label)}, which is not a unit of {measured}.")
        values[rows] = values[rows] / (1 / unit.scale) + unit.offset
    return values


def _likely_unit(column: Column, measured: str, usual: float, notes: Notes) -> str:
    units = {"voltage": "mV" if usual > 1000 else "V", "temperature": "K" if usual > 200 else "°C"}
    unit = {"current": "A", "capacity": "Ah", **units}[measured]
    if measured == "current" and usual > 200:
        notes.doubt(f"{column} has no unit and was read as A. If it is in mA, set {option('current_unit')}.")
    else:
        notes.assume(f"{column} has no unit and was read as {unit}.")
    return unit


def _counted_charge(
    counts: dict[Column, np.ndarray], time_s: np.ndarray, current_a: np.ndarray, notes: Notes
) -> np.ndarray | None:
    """The net Ah taken out, by the counter that best follows the current where that is logged.

    A counter may have either sign, count magnitudes, come as a pair, and restart at any step.
    """
    steps_s = np.diff(time_s)
    expected = (current_a[1:] + current_a[:-1]) / 2 * steps_s / 3600
    most = np.maximum(np.abs(current_a[1:]), np.abs(current_a[:-1])) * steps_s / 3600
    if not expected.any():
        return None
    logged = (most > 0) & (steps_s <= 20 * np.median(steps_s[most > 0]))
    moves = {}
    for column, ah in counts.items():
        if not np.isnan(ah).any():
            restarts = (np.abs(ah[1:]) <= 1.5 * most + 1e-4) & (np.abs(np.diff(ah)) > 2 * most + 1e-4)
            moves[column] = np.where(restarts, np.nan, np.diff(ah))
    readings = [
        (f"{a} and {b}", moves[a] - moves[b])
        for a, b in product(moves, moves)
        if direction(a.name) > 0 > direction(b.name)
    ]
    readings += [(str(c), move * way) for c, move in moves.items() for way in (1, -1, np.sign(expected))]
    for name, move in readings:
        move = np.where(np.isnan(move), expected, move)
        drift = np.abs(np.cumsum((move - expected)[logged])).max()
        if drift <= 0.03 * np.abs(expected[logged]).sum():
            notes.assume(f"The charge is counted by {name}.")
            return np.append(0.0, np.cumsum(move))
    return None
