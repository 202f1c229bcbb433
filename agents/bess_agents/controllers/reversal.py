"""What the time until the demand reverses tells a controller."""

from bess_gym.jit.compiler import jit_or_python
from bess_gym.jit.scalars import larger
from bess_gym.physics.equations import Number

# The observation tells no longer time to a reversal than this.
_MOST_REVERSAL_S = 3600.0


@jit_or_python
def rest_s(lasts_s: Number, reversal_s: Number) -> Number:
    """How long a pack that is empty or full after `lasts_s` must then rest, until the demand reverses.

    A reversal that is out of sight is taken to be twice as far as the observation sees.
    """
    return larger(reversal_s + _MOST_REVERSAL_S * (reversal_s >= _MOST_REVERSAL_S) - lasts_s, 0.0)
