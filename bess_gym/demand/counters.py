"""Check a power against the file's own counter of energy, or a current against its counter of charge."""

import numpy as np

from bess_gym.tables.messages import Notes, option
from bess_gym.tables.numbers import parse_numbers
from bess_gym.tables.quantities import SETTING, measuring, quantity, says, stated_unit
from bess_gym.tables.signs import LEVEL, is_elsewhere
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import unit_of

_FEWEST_ROWS = 5
# Shares of the throughput.
_CLOSE, _FAR = 0.01, 0.1


def counter_columns(table: Table, column: Column, is_power: bool) -> list[Column]:
    """The columns that may count what flows in `column`."""
    counted = "energy" if is_power else {"power": "energy", "current": "capacity"}.get(quantity(column))
    found = [c for c in measuring(table, counted or "none") if not says(c, f"{SETTING}|{LEVEL}")]
    return [c for c in found if c is not column and is_elsewhere(column) >= is_elsewhere(c)][:6]


def stamp_by_counter(
    table: Table,
    body: Body,
    counters: list[Column],
    rows: np.ndarray,
    time_s: np.ndarray,
    flow: np.ndarray,
    given: str | None,
    notes: Notes,
) -> str:
    """Whether the rows' times "start" or "end" their intervals. Warns if no counter agrees with `flow`.

    `flow` is in W or A, for each of `rows`. A `given` answer is only checked.
    """
    flow, hours = np.nan_to_num(flow), np.diff(time_s) / 3600
    expected = {"start": flow[:-1] * hours, "end": flow[1:] * hours}
    counts = {column: _counts(table, body, column)[rows] for column in counters}
    counts = {c: v for c, v in counts.items() if v.size >= _FEWEST_ROWS and np.nan_to_num(np.diff(v)).any()}
    if not counts:
        return given or "start"
    best = {
        stamp: min(((_misfit(values, moves), c) for c, values in counts.items()), key=lambda fit: fit[0])
        for stamp, moves in expected.items()
    }
    # With even steps, the two readings differ only by a shift.
    matters = np.abs(flow[1:-1]) @ np.abs(np.diff(hours)) > _CLOSE * np.abs(expected["start"]).sum()
    is_end = matters and best["start"][0] > max(_CLOSE, 3 * best["end"][0])
    stamp = given or ("end" if is_end else "start")
    misfit, counter = best[stamp] if matters else min(best.values(), key=lambda fit: fit[0])
    if is_end and not given:
        notes.doubt(
            f"Each row's time was read as the end of its interval, as {counter} shows; see {option('stamp')}."
        )
    if misfit > _FAR and stated_unit(counter):
        notes.doubt(
            f"The demand and the counter in {counter} differ by {misfit:.0%}. If they measure the same flow, "
            f"check {option('unit')}, {option('time_unit')} and {option('stamp')}, and look for gaps."
        )
    return stamp


def _counts(table: Table, body: Body, column: Column) -> np.ndarray:
    """The counter in Wh or Ah, or NaN if it cannot be read."""
    unit = unit_of(stated_unit(column))
    try:
        return parse_numbers(table, body, column, Notes()).values * (unit.scale if unit else 1)
    except ValueError:
        return np.full(body.lines.size, np.nan)


def _misfit(counts: np.ndarray, expected: np.ndarray) -> float:
    """How far a counter drifts from what is expected in each step, as a share of the throughput.

    It may have either sign, count one direction or both, restart at any row, or hold each interval's own.
    """
    steps, new, old = np.abs(np.diff(counts)), np.abs(counts[1:]), np.abs(counts[:-1])
    resolution = np.nanmin(steps[steps > 0])
    misfits = []
    for part in (np.abs(expected), expected.clip(min=0), -expected.clip(max=0)):
        restarts = (new < old) & (np.abs(new - part) < np.abs(steps - part))
        for moves in (np.where(restarts, new, steps), new, old):
            drift = np.abs(np.nancumsum(moves - part)).max() - resolution
            misfits.append(max(drift, 0) / max(np.nansum(moves), part.sum(), resolution))
    return min(misfits)
