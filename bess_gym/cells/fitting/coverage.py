"""What the logs cover, and so what they can and cannot tell."""

import numpy as np

from bess_gym.cells.fitting.segments import Segment

_BINS = 50


def _loaded(segments: list[Segment], capacity_ah: float) -> np.ndarray:
    """SoC, kelvin and the charge moved, at every row under load."""
    columns = np.hstack(
        [[p.socs(capacity_ah), p.temperature_k, np.abs(p.held_a) * p.step_s] for p in segments]
    )
    return columns[:, columns[2] > 0]


def shows_temperature(segments: list[Segment], capacity_ah: float) -> bool:
    """Whether one SoC is met at several temperatures. A cell that warms as it empties does not count."""
    soc, kelvin, moved = _loaded(segments, capacity_ah)
    group = (soc.clip(0, 0.999) * 10).astype(int)
    mean_k = np.bincount(group, moved * kelvin)[group] / np.bincount(group, moved)[group]
    return bool(np.average((kelvin - mean_k) ** 2, weights=moved) > 2.5**2)


def shows_curve(segments: list[Segment], capacity_ah: float) -> bool:
    """Whether long rests show the open-circuit voltage at several SoCs, as a pulse test's do."""
    tenths = set()
    for segment in segments:
        time_s = np.cumsum(segment.step_s)
        loaded = (np.abs(segment.held_a) > capacity_ah / 100) | (
            np.abs(segment.current_a) > capacity_ah / 100
        )
        rested = time_s - np.maximum.accumulate(time_s * loaded) > 900
        tenths |= set(np.unique(np.round(segment.socs(capacity_ah)[rested], 1)))
    return len(tenths) >= 5


def shows_diffusion(segments: list[Segment], volts: np.ndarray) -> bool:
    """Whether the curve has a plateau, as LFP's has, and a log falls off its end."""
    low_v, high_v = np.quantile(volts, [0.3, 0.8])
    lowest_v = min(np.quantile(segment.voltage_v, 0.002) for segment in segments)
    return bool(high_v < 1.05 * low_v and lowest_v < 0.87 * low_v)


def describe(segments: list[Segment], capacity_ah: float) -> list[str]:
    """Notes on the SoC, currents and temperatures that no log reaches."""
    soc, kelvin, moved = _loaded(segments, capacity_ah)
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
    if shows_temperature(segments, capacity_ah) and cold.any() and (end := soc[cold].min()) > soc.min() + 0.1:
        notes.append(
            f"The colder logs stop at SoC {end:.2f}. Below that, a cold cell may reach its cut-off sooner "
            "than the model does."
        )
    current_a = np.concatenate([segment.current_a for segment in segments])
    most_a, least_a = max(current_a.max(), 0.0), max(-current_a.min(), 0.0)
    notes.append(
        f"The logs reach {most_a:.3g} A in discharge and {least_a:.3g} A in charge, at "
        f"{kelvin.min() - 273.15:z.0f} to {kelvin.max() - 273.15:z.0f} °C. One set of resistances serves "
        "both directions and all currents."
    )
    if not any(has_steps(segment) for segment in segments):
        notes.append(
            "The current hardly changes, so only the sum of the resistances is known, not their timing."
        )
    return notes


def separates_resistance(segments: list[Segment]) -> bool:
    """Whether most depths of discharge are met at different currents, as a curve needs with no slow test."""
    depth_ah = np.concatenate([segment.drawn_ah - segment.drawn_ah.min() for segment in segments])
    current_a = np.concatenate([segment.current_a for segment in segments])
    fifth = (4.999 * depth_ah / max(depth_ah.max(), 1e-12)).astype(int)
    ranges_a = [np.ptp(current_a[fifth == each]) for each in np.unique(fifth)]
    return bool(np.median(ranges_a) > 0.3 * np.average(np.abs(current_a), weights=np.abs(current_a)))


def has_steps(segment: Segment) -> bool:
    """Whether the current changes enough to tell a resistance from the open-circuit voltage."""
    return bool(np.ptp(segment.current_a) > 0.3 * np.abs(segment.current_a).max())
