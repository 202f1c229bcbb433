"""The steps from a file to a demand: open, choose columns, order, cut, fill and scale."""

from os import PathLike

import numpy as np

from bess_gym.demand.columns import choose_demand, named_demand
from bess_gym.demand.inspection import Inspection, span_text
from bess_gym.demand.options import ReadOptions
from bess_gym.demand.power import read_power, unit_columns
from bess_gym.demand.profile import Demand, median_step_s
from bess_gym.demand.series import keep_series, refuse_mixture, series_columns
from bess_gym.demand.timeline import report_steps, row_lengths_s
from bess_gym.limits import MAX_STEPS
from bess_gym.tables.messages import Notes, count, listing, option, quote
from bess_gym.tables.order import order_rows
from bess_gym.tables.signs import sign_columns
from bess_gym.tables.table import Body, Column, Table, open_table
from bess_gym.tables.time_columns import choose_time
from bess_gym.tables.times import parse_times


# An overflow is refused by Demand, as a value that is not finite.
@np.errstate(over="ignore", invalid="ignore")
def assemble(path: str | PathLike[str], options: ReadOptions, notes: Notes) -> Inspection:
    table = open_table(
        path,
        notes,
        max_rows=MAX_STEPS,
        sheet=options.sheet,
        encoding=options.encoding,
        decimal=options.decimal,
    )
    facts = notes.facts
    facts["Source"] = f"{table.source}; data from line {table.layout.data[0][0]}"
    facts["Columns"] = listing(table.columns)
    time_columns, columns, body = _load(table, options, notes)

    earlier = len(notes.doubts)
    if (lengths_s := row_lengths_s(table, body, time_columns, options.time_unit, notes)) is not None:
        rows, step_s = np.arange(body.lines.size), float(lengths_s[-1])
        time_s = np.round(np.cumsum(lengths_s) - lengths_s, 9)
        time_text = f"{time_columns[0]}, as how long each row lasts"
    elif options.row_step_s is None:
        times = parse_times(
            table, body, time_columns, notes, unit=options.time_unit, day_first=options.day_first
        )
        refuse_mixture(body, series_columns(table), times.seconds)
        rows, time_s = order_rows(times, body, time_columns[-1], notes)
        step_s = median_step_s(time_s)
        time_text = f"{' and '.join(map(str, time_columns))}, as {times.form}"
    else:
        rows, step_s = np.arange(body.lines.size), options.row_step_s
        time_s, time_text = rows * step_s, f"a row every {step_s:g} s"
        refuse_mixture(body, series_columns(table), time_s)
        skips = np.flatnonzero(np.diff(body.lines) > 1)
        if 0 < skips.size < rows.size - 1:
            notes.doubt(f"Line {body.lines[skips[0]] + 1} holds no value, and was not counted as a step.")

    facts |= {"Time": time_text, "Rows": f"{rows.size:,}", "Span": span_text(time_s[-1])}
    about_time = notes.doubts[earlier:]
    power_w, unit = read_power(table, body, columns, rows, options, notes)
    notes.doubts.sort(key=about_time.__contains__)  # Those about the demand itself come first.

    kept, time_s, duration_s = _window(time_s, step_s, options, notes)
    rows, power_w = rows[kept], power_w[kept]
    if lengths_s is None:
        report_steps(time_s, body.lines[rows], notes)
    missing = _fill_missing(power_w, rows, body, list(columns), notes)

    power_text = f"{facts['Demand']}, in {unit}"
    if options.peak_w is not None:
        peak = np.abs(power_w).max()
        if peak == 0:
            raise ValueError(f"the demand is zero throughout, so {option('peak_w')} cannot scale it.")
        power_w = power_w / peak * options.peak_w
        power_text += f", scaled to a peak of {options.peak_w:g} W"

    return Inspection(
        demand=Demand(time_s, power_w, duration_s=duration_s),
        source=facts["Source"],
        time=time_text,
        power=power_text,
        other_columns=facts["Other columns"],
        missing=missing,
        assumptions=tuple(notes.assumptions),
        warnings=tuple(notes.doubts),
        sign=facts["Sign"],
    )


def _load(table: Table, options: ReadOptions, notes: Notes) -> tuple[list[Column], dict[Column, int], Body]:
    """The time's columns, the demand's columns, and their rows. `column` may name a series of rows."""
    sources = series_columns(table)
    unknown: ValueError | None = None
    try:
        columns = named_demand(table, options)
    except ValueError as error:
        if not (sources and options.column) or options.charge_column or options.discharge_column:
            raise
        columns, unknown = {}, error
    time_columns = choose_time(table, options, list(columns), notes)
    notes.facts["Time"] = " and ".join(map(str, time_columns))
    columns = columns or choose_demand(table, time_columns, options, notes)
    roles = {0: "", 1: " as discharge", -1: " as charge"}
    notes.facts["Demand"] = " and ".join(f"{column}{roles[way]}" for column, way in columns.items())
    notes.facts["Other columns"] = listing(c for c in table.columns if c not in [*columns, *time_columns])
    evidence = [] if any(columns.values()) else sign_columns(table, next(iter(columns)))
    beside = [*unit_columns(table), *evidence, *sources]
    body = table.load([*time_columns, *columns, *beside], notes)
    if unknown is None:
        return time_columns, columns, body
    if series := keep_series(body, sources, str(options.column)):
        return time_columns, columns, series
    raise unknown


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
