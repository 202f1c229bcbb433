"""What the logs cover, and so what they can and cannot tell."""

import numpy as np

from bess_gym.cells.fitting.pieces import Piece

_BINS = 50


def _loaded(pieces: list[Piece], capacity_ah: float) -> np.ndarray:
    """SoC, kelvin and the charge moved, at every row under load."""
    columns = np.hstack(
        [[p.soc - p.drawn_ah / capacity_ah, p.temperature_k, np.abs(p.held_a) * p.step_s] for p in pieces]
    )
    return columns[:, columns[2] > 0]


def shows_temperature(pieces: list[Piece], capacity_ah: float) -> bool:
    """Whether one SoC is met at several temperatures. A cell that warms as it empties does not count."""
    soc, kelvin, moved = _loaded(pieces, capacity_ah)
    group = (soc.clip(0, 0.999) * 10).astype(int)
    mean_k = np.bincount(group, moved * kelvin)[group] / np.bincount(group, moved)[group]
    return bool(np.average((kelvin - mean_k) ** 2, weights=moved) > 2.5**2)


def shows_curve(pieces: list[Piece], capacity_ah: float) -> bool:
    """Whether long rests show the open-circuit voltage at several SoCs, as a pulse test's do."""
    tenths = set()
    for piece in pieces:
        time_s = np.cumsum(piece.step_s)
        loaded = (np.abs(piece.held_a) > capacity_ah / 100) | (np.abs(piece.current_a) > capacity_ah / 100)
        rested = time_s - np.maximum.accumulate(time_s * loaded) > 900
        tenths |= set(np.unique(np.round(piece.soc - piece.drawn_ah[rested] / capacity_ah, 1)))
    return len(tenths) >= 5


def describe(pieces: list[Piece], capacity_ah: float) -> list[str]:
    """Notes on the SoC, currents and temperatures that no log reaches."""
    soc, kelvin, moved = _loaded(pieces, capacity_ah)
    notes = []
    counts = np.histogram(soc.clip(0, 1), _BINS, (0, 1), weights=moved)[0]
    edges = np.flatnonzero(np.diff(counts < 1e-3 * counts.max(), prepend=False, append=False)).reshape(-1, 2)
    # A short stretch between two pulses is as good as covered.
    gaps = [f"{a / _BINS:g} to {b / _BINS:g}" for a, b in edges if a == 0 or b == _BINS or b - a > _BINS / 8]
    if gaps:
        notes.append(
            f"No log covers SoC {' or '.join(gaps)}. Resistances there follow the nearest SoC that one does."
        )
    cold = kelvin < np.average(kelvin, weights=moved) - 3
    if shows_temperature(pieces, capacity_ah) and cold.any() and (end := soc[cold].min()) > soc.min() + 0.1:
        notes.append(
            f"The colder logs stop at SoC {end:.2f}. Below that, a cold cell may reach its cut-off sooner "
            "than the model does."
        )
    for piece in pieces:
        reached = piece.soc - piece.drawn_ah / capacity_ah
        if reached.min() < -0.03 or reached.max() > 1.03:
            notes.append(
                f"{piece.log.name} runs from SoC {reached.max():.2f} to {reached.min():.2f}, so "
                f"{capacity_ah:.3g} Ah is too small for it. Is the slow test whole, and of its cell?"
            )
    current_a = np.concatenate([piece.current_a for piece in pieces])
    most_a, least_a = max(current_a.max(), 0.0), max(-current_a.min(), 0.0)
    notes.append(
        f"The logs reach {most_a:.3g} A in discharge and {least_a:.3g} A in charge, at "
        f"{kelvin.min() - 273.15:z.0f} to {kelvin.max() - 273.15:z.0f} °C. One set of resistances serves "
        "both directions and all currents."
    )
    if not any(has_steps(piece) for piece in pieces):
        notes.append(
            "The current hardly changes, so only the sum of the resistances is known, not their timing."
        )
    return notes


def has_steps(piece: Piece) -> bool:
    """Whether the current changes enough to tell a resistance from the open-circuit voltage."""
    return bool(np.ptp(piece.current_a) > 0.3 * np.abs(piece.current_a).max())
