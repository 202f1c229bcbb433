"""Lay rows that each describe an interval end to end, as watts that hold until the next row."""

import numpy as np
import pandas as pd

from bess_gym.demand.timeline import Timeline
from bess_gym.tables.messages import Notes, count, option

# Months and the days of daylight saving are even steps, within this share.
_EVEN = 0.12


def from_ends(timeline: Timeline, power_w: np.ndarray, skips_first: bool) -> tuple[Timeline, np.ndarray]:
    """Give each power the time since the row before. The first gets a usual step, unless it is skipped."""
    lengths_s = np.diff(timeline.time_s, prepend=0.0 if skips_first else -timeline.last_s)
    kept = lengths_s > 0
    starts_s = (timeline.time_s - lengths_s)[kept]
    return Timeline(timeline.rows[kept], (starts_s - starts_s[0]).round(9), lengths_s[kept][-1]), power_w[
        kept
    ]


def from_totals(timeline: Timeline, gained_wh: np.ndarray, notes: Notes) -> tuple[Timeline, np.ndarray]:
    """The mean power between each reading of a total and the next."""
    steps_s = np.diff(timeline.time_s, prepend=0.0)
    if not steps_s.any():
        raise ValueError("a meter's total needs at least two readings.")
    _question_length(steps_s, notes)
    return from_ends(timeline, gained_wh * 3600 / np.where(steps_s > 0, steps_s, np.inf), skips_first=True)


def from_energies(
    timeline: Timeline, energy_wh: np.ndarray, stamp: str | None, lines: np.ndarray, notes: Notes
) -> tuple[Timeline, np.ndarray]:
    """The mean power in each row's interval, with 0 W for intervals that have no row."""
    if timeline.is_stated:
        return timeline, energy_wh * 3600 / np.diff(
            timeline.time_s, append=timeline.time_s[-1] + timeline.last_s
        )
    first, energy_wh = _merge_repeats(timeline.time_s, energy_wh, lines, notes)
    rows, time_s, lines = timeline.rows[first], timeline.time_s[first], lines[first]
    stated_s = None if timeline.lengths_s is None else timeline.lengths_s[first]
    lengths_s = _lengths_s(np.diff(time_s), stated_s, stamp, notes)
    _question_length(lengths_s, notes)
    starts_s = time_s - lengths_s + lengths_s[0] if stamp == "end" else time_s
    ends_s = starts_s + lengths_s
    gaps = np.flatnonzero(starts_s[1:] - ends_s[:-1] > 1e-6)
    if gaps.size:
        notes.doubt(
            f"No row covers {(starts_s[gaps + 1] - ends_s[gaps]).sum():,.0f} s, "
            f"in {count(gaps.size, 'gap')}, first after line {lines[gaps[0]]}. That time counts as 0 W."
        )
    starts_s = np.insert(starts_s, gaps + 1, ends_s[gaps]).round(9)
    filled = Timeline(np.insert(rows, gaps + 1, rows[gaps]), starts_s, lengths_s[-1])
    return filled, np.insert(energy_wh * 3600 / lengths_s, gaps + 1, 0.0)


def _lengths_s(
    steps_s: np.ndarray, stated_s: np.ndarray | None, stamp: str | None, notes: Notes
) -> np.ndarray:
    """How long each interval lasts: until the next, unless the steps around it show that rows are missing."""
    near_s = pd.Series(steps_s).rolling(5, center=True, min_periods=1).quantile(0.5, "lower").to_numpy()
    room_s = np.append(steps_s, np.inf)
    if stated_s is not None and (stated_s > 0).mean() > 0.9:
        # An end such as 00:14 or 00:14:59 is the last minute or second of its interval.
        short_s = np.nanmedian((room_s - stated_s)[:-1])
        stated_s = stated_s + (short_s if short_s in (1, 60) else 0)
        return np.minimum(np.where(stated_s > 0, stated_s, np.append(near_s, near_s[-1])), room_s)
    if np.mean(np.abs(steps_s / near_s - 1) < _EVEN) >= 0.6:
        steps_s = np.where(steps_s > 1.5 * near_s, near_s, steps_s)
    elif stamp is None:
        notes.doubt(
            f"The steps are uneven, and each time was read as its interval's start; see {option('stamp')}."
        )
    return np.append(near_s[0], steps_s) if stamp == "end" else np.append(steps_s, near_s[-1])


def _merge_repeats(
    time_s: np.ndarray, energy_wh: np.ndarray, lines: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are the first at their time, and each time's energy. An exact copy of a row counts once."""
    frame = pd.DataFrame({"time_s": time_s, "energy_wh": energy_wh})
    repeats, copies = frame.duplicated("time_s").to_numpy(), frame.duplicated().to_numpy()
    if not repeats.any():
        return ~repeats, energy_wh
    text = f"{count(int(repeats.sum()), 'row')} with the time of another, first on line {lines[repeats][0]}"
    if (repeats & ~copies).sum() > max(2, (~repeats).sum() / 20) or repeats.mean() > 0.5:
        raise ValueError(
            f"there are {text}. If they mix several registers, name yours with {option('column')}, "
            f"or {option('discharge_column')} and {option('charge_column')}. If the times are rounded, give "
            f"{option('row_step_s')}."
        )
    notes.doubt(f"There are {text}. Exact copies count once, and other energies were added.")
    return ~repeats, frame[~copies].groupby("time_s").energy_wh.sum(min_count=1).to_numpy()


def _question_length(lengths_s: np.ndarray, notes: Notes) -> None:
    if (hours := np.median(lengths_s) / 3600) > 2:
        notes.doubt(f"Each row covers about {hours:.3g} h, so its mean power hides the peaks within it.")
