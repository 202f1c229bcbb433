"""What converters and strings add to the programme. Currents are in units of `amp`."""

from typing import Any

import numpy as np

from bess_agents.bound.cones import Cones
from bess_agents.bound.episode import Blocks
from bess_gym.task.parameters import Parameters


def converter_loss_w(
    cones: Cones, p: Parameters, blocks: Blocks, amp: float, current: Any, square: Any
) -> tuple[Any, Any]:
    """Each block's loss in standby, sleep and voltage drop; and each cell's mean magnitude m of current.

    A converter that switches for the share d of a block has a mean square of at least m²/d. Any d is allowed,
    so this covers the plant's bursts.
    """
    e, magnitude = blocks.effects, cones.variable()
    duty = cones.variable() if e.bursts else np.ones_like(cones.active)
    cones.require(magnitude >= current, magnitude >= -current)
    cones.at_least_squares(square, [magnitude], times=duty)
    if e.bursts:
        cones.require(duty <= 1, duty >= magnitude * amp / max(p.discharge_a, p.charge_a))
    each_w = e.sleep_w + (e.standby_w - e.sleep_w) * duty + e.drop_v * amp * magnitude
    return cones.total(1.0, each_w), magnitude


def string_loss_w(
    cones: Cones, p: Parameters, blocks: Blocks, amp: float, current: Any, square: Any, ramp: Any
) -> Any:
    """Hold each cell to the string's current I plus its balancer's b. Return the balancer's loss."""
    e = blocks.effects
    most_out, most_in = p.action_discharge_a / amp, p.action_charge_a / amp
    out, into = (
        most * cones.fraction() if most else np.zeros_like(cones.active) for most in (most_out, most_in)
    )
    string, string_square = cones.shared_variable(), cones.shared_variable()
    cones.require(cones.scaled(1.0, current) == string + out - into)
    if not most_out:
        cones.require(square == string_square, ramp == 0)
        return np.zeros(len(cones.active))

    # A balancer ramps only as far as its mean leaves room.
    cones.limit_ramp(ramp - cones.shared_variable(), out - into, -most_in, most_out)
    # The squares differ by 2·I·b + b², and 2·|I| ≤ I² + 1.
    apart = most_out * (string_square + 1 + most_out)
    cones.require(square - string_square <= apart, string_square - square <= apart)
    least_v = np.minimum(blocks.volts[:-1], blocks.volts[1:]) - blocks.steady_ohms * p.discharge_a
    return cones.total(least_v.clip(0) * amp, e.lost_out * out + e.lost_in * into)
