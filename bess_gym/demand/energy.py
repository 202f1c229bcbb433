"""Columns of energy: whether they hold each interval's own or a meter's total, and each row's share."""

import numpy as np

from bess_gym.tables.messages import Notes, count, listing, option
from bess_gym.tables.quantities import says
from bess_gym.tables.table import Column

_TOTAL = r"cumul|kumul|accum|counter|\b(meter read\w*|\w*stand|index|lifetime|today|so far)\b|\b[12] 8 \d\b"
_PERHAPS_TOTAL = r"\b(total|sum|reading|register|meter|daily|state)\b"
_INTERVAL = r"\b(interval|delta|per|us(ed|age)|consum\w*|volume|verbrauch|verbruik)\b"


def kind_of_energy(energy_wh: dict[Column, np.ndarray], has_intervals: bool, notes: Notes) -> str:
    """Whether columns hold the energy of each "interval" or a rising "total".

    Args:
        energy_wh: Each column's values, in order of time.
        has_intervals: Whether the time is named as the start or the end of an interval.
        notes: Takes the assumption.
    """
    known = {column: values[~np.isnan(values)] for column, values in energy_wh.items()}
    moving = {column: values for column, values in known.items() if np.diff(values).any()} or known
    kinds = {_kind_by_values(column, values) for column, values in moving.items()} - {""}
    is_hinted = has_intervals or all(says(column, _INTERVAL) for column in moving)
    may_be_net = kinds == {"interval"} and not is_hinted and any(map(_is_smooth, moving.values()))
    tell = notes.doubt if may_be_net else notes.assume
    if not kinds:
        kinds = {_kind_by_name(column, values, has_intervals) for column, values in moving.items()} - {""}
        tell = notes.doubt if any(np.diff(values).any() for values in moving.values()) else tell
    if len(kinds) != 1:
        raise ValueError(
            f"{listing(energy_wh)} could hold the energy of each interval, or a meter's rising total. Set "
            f"{option('energy')} to interval or total."
        )
    what = "a meter's total" if "total" in kinds else "the energy of each interval"
    tell(f"Read {listing(energy_wh)} as {what}; see {option('energy')}.")
    return kinds.pop()


def _kind_by_values(column: Column, values: np.ndarray) -> str:
    steps = np.diff(values)
    fewer, more = sorted([np.sum(steps < 0), np.sum(steps > 0)])
    if not more:
        return ""
    # A total hardly ever turns, and is large beside its steps.
    size = _size_in_steps(values)
    if (not fewer and more >= 24) or (20 * fewer <= more and size > 500):
        return "total"
    # So does a total that restarts each day, but it then falls to almost nothing, all at once.
    falls = steps < 0
    restarts = np.abs(values[1:][falls]) < 0.25 * np.abs(values[:-1][falls])
    is_sawtooth = falls.sum() > 1 and restarts.mean() > 0.9 and 2 * fewer < more
    return "interval" if 5 * fewer > more and size < 50 and not (is_sawtooth or says(column, _TOTAL)) else ""


def _kind_by_name(column: Column, values: np.ndarray, has_intervals: bool) -> str:
    is_interval, is_large = says(column, _INTERVAL), _size_in_steps(values) > 50
    rises = not (np.diff(values) < 0).any()
    if says(column, _TOTAL) or (says(column, _PERHAPS_TOTAL) and rises and not is_interval):
        return "total" if np.diff(values).any() else ""
    if is_interval or has_intervals:
        return "" if says(column, _PERHAPS_TOTAL) or (is_large and rises) else "interval"
    return "total" if is_large and rises else ""


def _is_smooth(values: np.ndarray) -> bool:
    """Whether each step tends to follow the last, and zero is rare, as in a net total."""
    ways = np.sign(np.diff(values))
    return ways.size > 5 and bool(np.mean(values == 0) < 0.2 and np.mean(ways[1:] * ways[:-1] >= 0) > 0.6)


def _size_in_steps(values: np.ndarray) -> float:
    steps = np.abs(np.diff(values))
    return float(np.median(np.abs(values)) / np.median(steps[steps > 0])) if steps.any() else 0.0


def increments(
    total_wh: np.ndarray, time_s: np.ndarray, lines: np.ndarray, column: Column, notes: Notes
) -> np.ndarray:
    """What a total gained up to each row from the one before. It is interpolated where it has no value."""
    known = np.flatnonzero(np.nan_to_num(total_wh))
    if not known.size:
        return total_wh * 0
    # A zero is a failed reading if the total then carries on from where it was.
    rows = np.arange(total_wh.size)
    before = total_wh[known[(np.searchsorted(known, rows) - 1).clip(0)]]
    after = total_wh[known[np.searchsorted(known, rows).clip(max=known.size - 1)]]
    failed = (total_wh == 0) & (rows > known[0]) & (rows < known[-1]) & (after >= before) & (before > 0)
    known = np.flatnonzero(~np.isnan(total_wh) & ~failed)
    if known.size < rows.size:
        # Beyond its first and its last reading, energy is lost.
        tell = notes.doubt if known[0] or known[-1] < rows[-1] else notes.assume
        tell(f"{column} has no total in {count(rows.size - known.size, 'row')}: the others were used.")
    values, steps = total_wh[known], np.diff(total_wh[known])
    restarts = _restarts(values, np.diff(time_s[known]))
    if restarts.any():
        notes.doubt(
            f"The total in {column} restarts or jumps {count(int(restarts.sum()), 'time')}, first on line "
            f"{lines[known[1:][restarts][0]]}. The jumps are not counted as energy."
        )
        # What it shows after a restart from zero was counted since then.
        is_from_zero = np.abs(values[1:]) <= 2 * np.abs(steps[~restarts]).max(initial=0)
        steps = np.where(restarts, values[1:] * is_from_zero, steps)
    counted_wh = np.interp(time_s, time_s[known], np.append(0, np.cumsum(steps)))
    return np.diff(counted_wh, prepend=counted_wh[0]).round(6)


def _restarts(values: np.ndarray, steps_s: np.ndarray) -> np.ndarray:
    """Which steps of a total are a reset, or a change of meter."""
    steps = np.diff(values)
    rates = np.abs(steps) / np.maximum(steps_s, 1e-9)
    is_large = np.abs(steps) > 0.1 * np.abs(values[:-1])
    jumps = is_large & (rates > 1000 * np.median(rates[rates > 0])) if rates.any() else is_large
    # A net total falls too, but little by little.
    falls = np.abs(values[1:]) < np.abs(values[:-1])
    drops = np.abs(values[1:]) < 0.5 * np.abs(values[:-1])
    return jumps | (drops & (2 * drops.sum() >= falls.sum()))
