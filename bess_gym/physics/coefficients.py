"""One step of each cell as the optimisers model it: linear in its state, its current i and its heat.

    SoC after         = SoC − soc_per_amp·i
    temperature after = temperature + idle_rise_k + kelvin_per_watt·heat,   where heat = cell_ohms·i²
    watts lost        = ohms·i²

NMPC, CellMPC, the bound and the portable policies all take these numbers from here. The bound also takes
those of the effects. An effect that is not listed here is left out, and the bound then warns of it.
"""

from typing import Any, NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_or_python
from bess_gym.physics.effects import Effects
from bess_gym.physics.effects.balancer import Balancer
from bess_gym.physics.effects.converter import Converter
from bess_gym.physics.effects.diffusion import Diffusion
from bess_gym.physics.effects.heat_flow import HeatFlow
from bess_gym.physics.effects.self_discharge import SelfDischarge
from bess_gym.physics.equations import Number, advance_cell
from bess_gym.physics.parameters import (
    AMBIENT,
    COOLING,
    KELVIN_PER_WATT,
    RESISTANCE,
    SOC_PER_AMP,
    TEMPERATURE,
    PackConstants,
)


class Coefficients(NamedTuple):
    """Each is a number for one cell, or an array with the shape of a row of the pack array."""

    soc_per_amp: Number  # SoC that 1 A of discharge takes in a step
    cell_ohms: Number  # the resistance that heats the cell
    ohms: Number  # that of the cell and its converter together
    kelvin_per_watt: Number  # what 1 W of heat adds in a step
    kelvin_per_amp2: Number  # what 1 A² adds
    idle_rise_k: Number  # what a step with no current adds, at the present temperature
    cooled: Number  # the share of any further kelvin that a step takes away


@jit_or_python
def coefficients(p: PackConstants, cells: np.ndarray, j: Any) -> Coefficients:
    """The coefficients at the cells' present state.

    Args:
        p: The pack's constants.
        cells: A pack array of shape (rows, n). From Python, also a stack of shape (rows, ..., n).
        j: A cell's index. From Python, `...` gives all cells at once.
    """
    per_amp, cell_ohms = cells[SOC_PER_AMP, j], cells[RESISTANCE, j]
    cooling, per_watt = cells[COOLING, j], cells[KELVIN_PER_WATT, j]
    # The update is linear, so each coefficient is its response to one input.
    soc, kelvin_per_watt = advance_cell(0.0, 0.0, 1.0, 1.0, per_amp, 0.0, cooling, per_watt)
    colder_k = cells[AMBIENT, j] - cells[TEMPERATURE, j]
    _, cooled = advance_cell(0.0, 0.0, 0.0, 0.0, per_amp, 1.0, cooling, per_watt)
    return Coefficients(
        soc_per_amp=-soc,
        cell_ohms=cell_ohms,
        ohms=cell_ohms + p.converter_ohm,
        kelvin_per_watt=kelvin_per_watt,
        kelvin_per_amp2=cell_ohms * kelvin_per_watt,
        idle_rise_k=cooled * colder_k,
        cooled=cooled,
    )


class EffectCoefficients(NamedTuple):
    """What the effects add to that, under the names that their modules explain. The defaults add nothing."""

    standby_w: float = 0.0
    sleep_w: float = 0.0
    drop_v: float = 0.0
    bursts: float = 0.0
    lost_out: float = 0.0
    lost_in: float = 0.0
    conductance: float = 0.0
    implicit: float = 0.0
    leak: Number = 0.0  # SoC that each cell loses in a step
    left_out: tuple[str, ...] = ()  # the names of the effects that these numbers do not cover


def effect_coefficients(effects: Effects, cells: np.ndarray) -> EffectCoefficients:
    """The coefficients of the effects that are on, for a pack array of shape (rows, n)."""
    found: dict[str, Any] = {"left_out": ()}
    for effect in effects:
        if isinstance(effect, Converter | Balancer | HeatFlow):
            found |= {
                name: getattr(effect, name) for name in effect._fields if name in EffectCoefficients._fields
            }
        elif isinstance(effect, SelfDischarge):
            found["leak"] = cells[effect.row].copy()
        elif not isinstance(effect, Diffusion):  # That only adds loss, so a bound holds without it.
            found["left_out"] += (type(effect).__name__,)
    return EffectCoefficients(**found)
