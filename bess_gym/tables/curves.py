"""One open-circuit voltage curve from a table's rows, which may hold two branches."""

import numpy as np

Curve = tuple[np.ndarray, np.ndarray]  # SoC, strictly ascending, and volts


def split_branches(soc: np.ndarray) -> list[np.ndarray]:
    """The rows of each branch, where one is listed below the other or they alternate. Or else all rows."""
    rows = np.arange(soc.size)
    order = np.argsort(soc, kind="stable")
    counts = np.unique(soc, return_counts=True)[1]
    if counts.size > 1 and (counts == 2).all():
        return [order[::2], order[1::2]]
    moves = np.flatnonzero(np.diff(soc))
    ways = np.sign(np.diff(soc)[moves])
    turns = np.flatnonzero(ways != ways[:1])
    if turns.size == 0:
        return [rows]
    end = moves[turns[0]]
    if (ways[turns[0] + 1 :] == ways[0]).all():  # The second starts again at the same end.
        parts = [rows[: end + 1], rows[end + 1 :]]
    elif (ways[turns[0] :] != ways[0]).all():  # It turns back.
        last = moves[turns[0] - 1] + 1
        # On one grid, a single row at the turn belongs to both.
        parts = [rows[: last + 1], rows[end if end > last or soc[end + 1] in soc[:end] else end + 1 :]]
    else:
        return [rows]
    is_whole = all(part.size > 2 and np.ptp(soc[part]) > 0.6 * np.ptp(soc) for part in parts)
    return parts if is_whole else [rows]


def ordered(soc: np.ndarray, volts: np.ndarray, lines: np.ndarray) -> Curve:
    """The points in order of SoC. Two voltages for one SoC are refused, with their `lines`."""
    order = np.argsort(soc, kind="stable")
    soc, volts, lines = soc[order], volts[order], lines[order]
    clashes = np.flatnonzero((np.diff(soc) == 0) & (np.diff(volts) != 0))
    if clashes.size:
        row = clashes[0]
        raise ValueError(
            f"lines {lines[row]} and {lines[row + 1]} give two voltages for SoC {soc[row]:g}. Keep one "
            "curve, or one for charge and one for discharge."
        )
    soc, rows = np.unique(soc, return_index=True)
    if soc.size < 2:
        raise ValueError("an OCV table needs at least two different values of SoC.")
    return soc, volts[rows]


def mean_curve(first: Curve, second: Curve) -> Curve:
    """The mean of two branches. Past the end of one, the other goes on at half of their last gap."""
    soc = np.union1d(first[0], second[0])
    shared = np.clip(soc, max(first[0][0], second[0][0]), min(first[0][-1], second[0][-1]))
    beyond = sum(np.interp(soc, *curve) - np.interp(shared, *curve) for curve in (first, second))
    return soc, np.round((np.interp(shared, *first) + np.interp(shared, *second)) / 2 + beyond, 12)


def within_ends(soc: np.ndarray, volts: np.ndarray) -> Curve:
    """The curve cut at SoC 0 and 1."""
    kept = np.unique(np.clip(soc, 0, 1))
    return kept, np.round(np.interp(kept, soc, volts), 12)
