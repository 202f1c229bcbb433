"""Seeded synthetic demand. Each profile has one value per second and a largest magnitude of 1."""

import numpy as np

# A mid-sized car.
_MASS_KG = 1700.0
_ROLLING_N = 170.0
_DRAG_N_S2_PER_M2 = 0.38
_REGENERATION = 0.6


def _unit_peak(signal: np.ndarray) -> np.ndarray:
    return signal / (np.abs(signal).max() or 1.0)


def regulation(seconds: int, rng: np.random.Generator) -> np.ndarray:
    """A frequency-regulation signal: noise with periods of about 1 to 15 minutes, updated every 2 s."""
    samples = max(seconds // 2 + 1, 1024)  # Short episodes are cut from a signal long enough to filter.
    hertz = np.fft.rfftfreq(samples, d=2.0)
    slow, fast = hertz * 900.0, hertz * 60.0
    band = slow / np.hypot(1, slow) / (1 + fast**2)
    signal = np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * band, samples)
    # Real signals rest on their rails now and then.
    return _unit_peak(np.repeat(np.clip(signal / (2 * signal.std()), -1, 1), 2)[:seconds])


def drive(seconds: int, rng: np.random.Generator) -> np.ndarray:
    """Traction power over random trips: speed up, cruise, brake with regeneration, and wait."""
    times_s, speeds = [0.0], [0.0]
    while times_s[-1] < seconds:
        for target in (*rng.uniform(8, 30, rng.integers(1, 4)), 0.0):
            times_s.append(times_s[-1] + 1 + abs(target - speeds[-1]) / rng.uniform(0.5, 1.3))
            times_s.append(times_s[-1] + (rng.uniform(10, 60) if target else rng.uniform(5, 25)))
            speeds += [target, target]
    edges = np.interp(np.arange(seconds + 1), times_s, speeds)
    speed = (edges[1:] + edges[:-1]) / 2
    power = speed * (_MASS_KG * np.diff(edges) + _ROLLING_N + _DRAG_N_S2_PER_M2 * speed**2)
    return _unit_peak(np.where(power < 0, _REGENERATION * power, power))
