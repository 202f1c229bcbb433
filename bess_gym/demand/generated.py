"""Seeded synthetic demand. No profile's magnitude passes 1."""

import math

import numpy as np

DAY_S = 86400
_DAY_MINUTES = DAY_S // 60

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


def _day(rng: np.random.Generator) -> np.ndarray:
    hours = (np.arange(_DAY_MINUTES) + 0.5) / 60

    def hump(centre_h: float, width_h: float) -> np.ndarray:
        return np.exp(-(((hours - centre_h - rng.normal(0, 0.4)) / width_h) ** 2) / 2)

    load = 0.07 + 0.15 * hump(7, 0.7) + 0.28 * hump(19.5, 1.5)
    for start in rng.integers(6 * 60, 22 * 60, 6):  # kettles, ovens and washing machines
        load[start : start + rng.integers(5, 25)] += rng.uniform(0.3, 0.7)
    clouds = np.interp(hours, np.linspace(0, 24, 73), 1 - 0.6 * rng.random(73) ** 3)
    sun = 0.75 * np.sin(np.pi * np.clip((hours - 6) / 13, 0, 1)) ** 2 * clouds
    net = np.minimum(load * rng.uniform(0.8, 1.1) - sun, 1.0)
    # The sun puts back what the day takes and a little for the losses, so that days can follow each other.
    share = 1.03 * net.clip(0).sum() / -net.clip(None, 0).sum()
    return np.maximum(np.where(net < 0, share * net, net), -1.0)


def home(minutes: int, rng: np.random.Generator) -> np.ndarray:
    """A household's load less its solar power, from midnight: no two days are alike."""
    return np.concatenate([_day(rng) for _ in range(math.ceil(minutes / _DAY_MINUTES))])[:minutes]


def _steady(seconds: int, rng: np.random.Generator) -> np.ndarray:
    """Constant powers and rests of 3 to 25 minutes, which tend to put back what they took."""
    power: list[float] = []
    while len(power) < seconds:
        sign = 1 if rng.normal(-sum(power), 300) > 0 else -1
        power += [sign * rng.uniform(0.15, 0.8) * (rng.random() > 0.2)] * int(rng.integers(180, 1500))
    return np.array(power[:seconds])


def mixed(seconds: int, rng: np.random.Generator) -> np.ndarray:
    """Steady phases in three draws of five, or else regulation or driving at a random size."""
    choice = rng.integers(5)
    return (
        _steady(seconds, rng)
        if choice > 1
        else (regulation, drive)[choice](seconds, rng) * rng.uniform(0.5, 1)
    )


# kind: its function of a count of values, and the seconds that each value lasts
KINDS = {"regulation": (regulation, 1), "drive": (drive, 1), "home": (home, 60), "mixed": (mixed, 1)}
