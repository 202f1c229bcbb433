"""A search for the zero of a falling function that may jump. The caller evaluates the function."""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller

# On a flat stretch, each move is this many times as long as the last.
_STRIDE = 8.0


class Search(NamedTuple):
    guess: float
    below: float  # the greatest guess whose gap was positive
    above: float  # the least whose gap was negative
    last_gap: float
    last_move: float


@jit_inline
def begin(guess: float) -> Search:
    return Search(guess, -np.inf, np.inf, 0.0, 0.0)


@jit_inline
def advance(search: Search, gap: float) -> Search:
    """Take in the gap at the guess, scaled to a slope of about −1. Follow the secant, or else bisect."""
    guess, below, above, last_gap, last_move = search
    below, above = (guess, above) if gap > 0 else (below, guess)
    move = gap
    if last_gap:
        closed = 1 - gap / last_gap
        move = last_move * (1 / closed - 1)
        if above - below == np.inf:
            if closed * (_STRIDE + 1) < 1:
                move = math.copysign(larger(_STRIDE * abs(last_move), abs(gap)), gap)
        elif closed > 1:
            move = -last_move * smaller(larger(1 - 1 / closed, 0.05), 0.95)
        elif closed < 0.5 or not below < guess + move < above:
            move = (below + above) / 2 - guess
    return Search(guess + move, below, above, gap, move)
