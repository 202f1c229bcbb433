"""Undo daylight saving in timestamps that name no zone."""

import numpy as np
import pandas as pd

from bess_gym.tables.messages import Notes, option

_HOUR_S, _DAY_S = 3600.0, 86400.0
# One zone for each common rule of when the clocks go forward.
_ZONES = "Europe/London Europe/Paris Europe/Athens America/New_York Australia/Sydney Pacific/Auckland"


def across_clock_changes(
    seconds: np.ndarray, start_s: float, lines: np.ndarray, closes_gap: bool, notes: Notes
) -> np.ndarray:
    """The `seconds` with each repeated hour put in sequence and, if `closes_gap`, no skipped one."""
    steps = np.diff(seconds)
    usual_s = np.median(steps[steps > 0])
    if usual_s > _HOUR_S:
        return seconds
    slack_s = max(usual_s / 2, 2)
    rows = np.flatnonzero((steps <= 0) | (np.abs(steps - usual_s - _HOUR_S) <= slack_s)) + 1
    when = pd.to_datetime(start_s + seconds[rows], unit="s")
    rows = rows[(when.day_of_week == 6) & (when.hour <= 4) & when.month.isin([3, 4, 9, 10, 11])]
    days, shifted = (start_s + seconds) // _DAY_S, seconds.copy()
    for row in rows[np.unique(days[rows], return_index=True)[1]]:
        before, after = seconds[row - 1 : row + 1]
        if after > before:
            is_closed = closes_gap and _is_skipped(start_s + (before + after) / 2)
            shifted[seconds >= after] -= _HOUR_S * is_closed
            _report_skip(lines[row], is_closed, closes_gap, notes)
            continue
        again = (days == days[row]) & pd.Index(seconds).duplicated()
        if abs(after - before - usual_s + _HOUR_S) <= slack_s:
            again = (np.arange(seconds.size) >= row) & (seconds >= after) & (seconds <= before)
        elif again.sum() * usual_s != _HOUR_S or np.ptp(seconds[again]) >= _HOUR_S:
            continue
        shifted[again | (seconds > max(before, seconds[again].max()))] += _HOUR_S
        notes.doubt(f"The clock goes back an hour on line {lines[row]}; read as the end of daylight saving.")
    return shifted


def _is_skipped(clock_s: float) -> bool:
    """Whether clocks somewhere never showed this time."""
    times = pd.to_datetime([clock_s - 1, clock_s], unit="s")
    return any(times.tz_localize(zone, np.ones(2, bool), "NaT").hasnans for zone in _ZONES.split())


def _report_skip(line: int, is_closed: bool, closes_gap: bool, notes: Notes) -> None:
    if is_closed:
        notes.doubt(f"The clock skips an hour on line {line}; read as the start of daylight saving.")
    elif not closes_gap:
        # A logger may as well have been off, and the file names no zone to settle it.
        notes.doubt(
            f"The clock skips an hour on line {line}, perhaps for daylight saving. The value before it holds "
            f"through that hour; to close the gap, give {option('row_step_s')}."
        )
