"""The steps from a file to a demand: open, choose columns, order, cut, fill and scale."""

from os import PathLike

import numpy as np
import pandas as pd

from bess_gym.demand import intervals
from bess_gym.demand.counters import stamp_by_counter
from bess_gym.demand.days import by_interval
from bess_gym.demand.energy import increments, kind_of_energy
from bess_gym.demand.inspection import span_text
from bess_gym.demand.meters import grid_direction
from bess_gym.demand.options import ReadOptions
from bess_gym.demand.power import holds_energy, net_flow, read_values, scaled
from bess_gym.demand.profile import Demand
from bess_gym.demand.selection import Selection, select
from bess_gym.demand.timeline import Timeline, named_stamp, read_timeline, report_steps
from bess_gym.limits import MAX_STEPS
from bess_gym.tables.messages import Notes, count, listing, option, quote
from bess_gym.tables.numbers import Numbers
from bess_gym.tables.quantities import says
from bess_gym.tables.signs import with_sign
from bess_gym.tables.table import Body, Column, Table, open_table


# An overflow is refused by Demand, as a value that is not finite.
@np.errstate(over="ignore", invalid="ignore")
def assemble(path: str | PathLike[str], options: ReadOptions, notes: Notes) -> Demand:
    """Read a demand, and keep in `notes` the account of how it was read."""
    form = options.model_dump(include={"sheet", "encoding", "decimal"})
    table = by_interval(open_table(path, notes, max_rows=MAX_STEPS, **form), notes)
    facts = notes.facts
    facts["Source"] = f"{table.source}; data from line {table.layout.data[0][0]}"
    facts["Columns"] = listing(table.columns)
    chosen = select(table, options, notes)
    body, columns = chosen.body, chosen.columns

    earlier = len(notes.doubts)
    is_energy = holds_energy(table, body, next(iter(columns)), options)
    is_meter = is_energy or any(grid_direction(column.name) for column in columns)
    timeline = read_timeline(table, body, chosen.time, options, is_meter, notes)
    facts |= {"Rows": f"{timeline.rows.size:,}", "Span": span_text(timeline.time_s[-1])}
    about_time = notes.doubts[earlier:]
    timeline, power_w = (_from_energy if is_energy else _from_power)(table, chosen, timeline, options, notes)
    notes.doubts.sort(key=about_time.__contains__)  # Those about the demand itself come first.

    kept, time_s, duration_s = _window(timeline.time_s, timeline.last_s, options, notes)
    rows, power_w = timeline.rows[kept], power_w[kept]
    if not (timeline.is_stated or is_energy):
        report_steps(time_s, body.lines[rows], notes)
    facts["Missing values"] = _fill_missing(power_w, rows, body, list(columns), notes)
    if options.peak_w is not None:
        peak = np.abs(power_w).max()
        if peak == 0:
            raise ValueError(f"the demand is zero throughout, so {option('peak_w')} cannot scale it.")
        power_w = power_w / peak * options.peak_w
        facts["Demand"] += f", scaled to a peak of {options.peak_w:g} W"
    return Demand(time_s, power_w, duration_s=duration_s)


def _from_power(
    table: Table, chosen: Selection, timeline: Timeline, options: ReadOptions, notes: Notes
) -> tuple[Timeline, np.ndarray]:
    """When each row starts, and its watts, from columns of power, current or any other signal."""
    body, rows = chosen.body, timeline.rows
    numbers = read_values(table, body, chosen.columns, options, notes)
    # The sign comes before the unit, so that it can be shown even if the unit is in question.
    signs = _signs(table, chosen, {c: each.values[rows] for c, each in numbers.items()}, rows, options, notes)
    values = _in_units(table, body, numbers, rows, options, notes)
    if len(values) > 1 and chosen.source and says(chosen.source, "entity|sensor"):
        # Each sensor is logged only when it changes.
        values = {column: pd.Series(each).ffill().to_numpy() for column, each in values.items()}
    power_w = net_flow(body, chosen.columns, values, rows) if signs is None else signs * values.popitem()[1]
    if (
        np.count_nonzero(steps := np.nan_to_num(np.diff(power_w))) >= 24
        and (steps >= 0).all()
        and power_w[0] > 0
    ):
        notes.doubt(f"The demand only rises. If it is a meter's total, set {option('energy')} to total.")
    if timeline.is_stated:
        return timeline, power_w
    given = options.stamp or ("end" if named_stamp(chosen.time) == "end" else None)
    stamp = stamp_by_counter(table, body, chosen.counters, rows, timeline.time_s, power_w, given, notes)
    if stamp == "start":
        return timeline, power_w
    notes.facts["Time"] += ", at the end of each interval"
    return intervals.from_ends(timeline, power_w, skips_first=given is None)


def _from_energy(
    table: Table, chosen: Selection, timeline: Timeline, options: ReadOptions, notes: Notes
) -> tuple[Timeline, np.ndarray]:
    """When each interval starts, and its mean watts, from columns of energy."""
    body, rows, lines = chosen.body, timeline.rows, chosen.body.lines[timeline.rows]
    values = _in_units(
        table, body, read_values(table, body, chosen.columns, options, notes), rows, options, notes
    )
    if timeline.is_unit_assumed and not options.peak_w:
        raise ValueError(
            f"the time in {chosen.time[0]} has no unit, and the power of an energy depends on it. Give "
            f"{option('time_unit')} or {option('row_step_s')}."
        )
    stamp = options.stamp or named_stamp(chosen.time)
    kind = options.energy or kind_of_energy(values, stamp is not None, notes)
    if kind == "total":
        values = {c: increments(total_wh, timeline.time_s, lines, c, notes) for c, total_wh in values.items()}
    signs = _signs(table, chosen, values, rows, options, notes)
    energy_wh = net_flow(body, chosen.columns, values, rows) if signs is None else signs * values.popitem()[1]
    if kind == "total":
        notes.facts["Demand"] += ", as a meter's total"
        return intervals.from_totals(timeline, energy_wh, notes)
    notes.facts["Demand"] += " for each interval"
    return intervals.from_energies(timeline, energy_wh, stamp, lines, notes)


def _signs(
    table: Table,
    chosen: Selection,
    values: dict[Column, np.ndarray],
    rows: np.ndarray,
    options: ReadOptions,
    notes: Notes,
) -> np.ndarray | None:
    """What makes discharge positive in each of `rows`, or None if each column has its own direction."""
    if any(chosen.columns.values()):
        notes.facts["Sign"] = "each column has a direction of its own"
        if options.sign == "charge":
            notes.doubt(f"{option('sign')} has no effect, as each column's direction is known.")
        return None
    [(column, flow)] = values.items()
    in_file_order = np.full(chosen.body.lines.size, np.nan)
    in_file_order[rows] = flow
    signed = with_sign(
        table, chosen.body, column, in_file_order, rows, options.sign, notes, expected="discharge"
    )
    return np.where(signed == flow, 1.0, -1.0)


def _in_units(
    table: Table,
    body: Body,
    numbers: dict[Column, Numbers],
    rows: np.ndarray,
    options: ReadOptions,
    notes: Notes,
) -> dict[Column, np.ndarray]:
    read = {column: scaled(table, body, column, each, options, notes) for column, each in numbers.items()}
    notes.facts["Demand"] += ", in " + " and ".join(dict.fromkeys(unit for _, unit in read.values()))
    return {column: values[rows] for column, (values, _) in read.items()}


def _window(
    time_s: np.ndarray, step_s: float, options: ReadOptions, notes: Notes
) -> tuple[slice, np.ndarray, float]:
    """The rows in force during the window, their times within it, and its length."""
    start_s, total_s = options.start_s, float(time_s[-1]) + step_s
    if start_s >= total_s:
        raise ValueError(f"{option('start_s')} is {start_s:g}, but the file lasts only {total_s:,.10g} s.")
    duration_s = total_s - start_s
    if options.duration_s is not None:
        if options.duration_s > duration_s + 1e-6:
            notes.doubt(
                f"{option('duration_s')} is {options.duration_s:g}, but only {duration_s:,.10g} s are left."
            )
        duration_s = min(duration_s, options.duration_s)
    if start_s == 0 and options.duration_s is None:
        return slice(None), time_s, duration_s
    time_s = np.round(time_s - start_s, 9)
    first = int(np.searchsorted(time_s, 0, side="right")) - 1
    kept = slice(first, max(int(np.searchsorted(time_s, duration_s)), first + 1))
    return kept, np.maximum(time_s[kept], 0), duration_s


def _fill_missing(
    power_w: np.ndarray, rows: np.ndarray, body: Body, columns: list[Column], notes: Notes
) -> str:
    """Set missing values to 0 W in place, and say how many there were."""
    missing = np.isnan(power_w)
    if not missing.any():
        return ""
    names, row = " or ".join(map(str, columns)), rows[missing].min()
    first = (
        f"first on line {body.lines[row]}: {listing(quote(body.cells[column][row]) for column in columns)}"
    )
    if missing.all():
        raise ValueError(
            f"{names} has no number in any row, {first}. Choose another with {option('column')}."
        )
    power_w[missing] = 0.0
    total = count(int(missing.sum()), "missing value")
    notes.doubt(f"{total} in {names} ({first}) counted as 0 W.")
    return f"{total}, counted as 0 W, {first}"
