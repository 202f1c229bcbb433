"""Cut an episode into blocks of steps: short where things change fast, and broken where the demand jumps."""

import heapq
import itertools
from collections.abc import Callable, Iterable

import numpy as np

# The shares of the blocks that go to the start, where a pack is furthest from balance, to the moments after
# a break, and to where a first solution pays barriers. The rest are spread evenly.
_START_SHARE, _BREAK_SHARE, _BARRIER_SHARE = 0.25, 0.1, 0.3
# How soon the first two fade: a fraction of the episode, but at most so many steps.
_EARLY, _EARLY_STEPS = 0.003, 10


def cut(
    demand_w: np.ndarray, events: Iterable[int], count: int, barrier_w: np.ndarray | None = None
) -> np.ndarray:
    """The edges, in steps, of about `count` blocks. The first step and each of `events` stand alone."""
    steps = len(demand_w)
    if count >= steps:
        return np.arange(steps + 1)
    edges = {0, steps} | {edge for at in (0, *events) for edge in (at, at + 1) if 0 <= edge < steps}
    drawn = np.append(0.0, np.cumsum(demand_w - demand_w.mean()))
    least = 1e-4 * steps * demand_w.var() + 1e-12 * (demand_w @ demand_w)

    def at_jump(start: int, end: int) -> tuple[float, int]:
        """The cut that takes most from the demand's variance within the block."""
        before, length = np.arange(1, end - start), end - start
        bridge = drawn[start + 1 : end] - drawn[start] - (drawn[end] - drawn[start]) * before / length
        gains = bridge**2 * length / (before * (length - before))
        return gains.max() - least, start + 1 + int(gains.argmax())

    breaks = _split(edges, count // 2, at_jump)
    age = np.arange(steps)
    since_break = age - breaks[np.searchsorted(breaks, age, side="right") - 1]
    density = np.full(steps, (1 - _START_SHARE - _BREAK_SHARE - _BARRIER_SHARE) / steps)
    for share, since in ((_START_SHARE, age), (_BREAK_SHARE, since_break)):
        fading = 1 / (since + min(_EARLY * steps, _EARLY_STEPS))
        density += share * fading / fading.sum()
    if barrier_w is not None and barrier_w.any():
        density += _BARRIER_SHARE * np.sqrt(barrier_w) / np.sqrt(barrier_w).sum()
    for _ in range(10):  # No step can take more than a block.
        density = np.minimum(density, density.sum() / count)
    mass = np.append(0.0, np.cumsum(density))

    # Each stretch between breaks gets blocks of equal mass, as many as keep the heaviest block lightest.
    parts, masses, lengths = np.ones(len(breaks) - 1, int), np.diff(mass[breaks]), np.diff(breaks)
    for _ in range(count - len(parts)):
        parts[np.argmax(masses / parts * (parts < lengths))] += 1
    marks = [
        np.linspace(mass[start], mass[end], part + 1)[1:-1]
        for start, end, part in zip(breaks, breaks[1:], parts, strict=False)
    ]
    return np.union1d(breaks, np.searchsorted(mass, np.concatenate(marks)))


def _split(edges: set[int], count: int, best: Callable[[int, int], tuple[float, int]]) -> np.ndarray:
    """Make the cut of most gain again and again, until there are `count` blocks or none gains."""
    queue: list[tuple[float, int, int, int]] = []

    def offer(start: int, end: int) -> None:
        if end - start > 1:
            gain, at = best(start, end)
            if gain > 0:
                heapq.heappush(queue, (-gain, start, at, end))

    ordered = sorted(edges)
    for start, end in itertools.pairwise(ordered):
        offer(start, end)
    while queue and len(ordered) <= count:
        _, start, at, end = heapq.heappop(queue)
        ordered.append(at)
        offer(start, at)
        offer(at, end)
    return np.sort(ordered)
