"""Where an effect acts on the detailed step. docs/new-effect.md adds one from start to end.

An effect is a `NamedTuple` of its constants, with a method for each hook that it needs. The step takes a
tuple of the effects that are on. Numba resolves each hook from that tuple's type, so an effect that is off
leaves no code behind. A hook calls the methods in the tuple's order, and returns the sum of their results.

An effect with values for each cell owns rows of the pack array, from its field `row` on. It can fill them at
each reset, in Python, with a method `start(cells, rng)`.
"""

import numpy as np

from bess_gym.jit.dispatch import hook
from bess_gym.physics.parameters import PackConstants


@hook
def bound_string(effects: tuple, cells: np.ndarray, circuit: np.ndarray) -> float:
    """Narrow the cells' own LOWEST and HIGHEST to what their string allows, and return 1."""
    return 0.0


@hook
def conversion_loss(
    effects: tuple,
    p: PackConstants,
    cells: np.ndarray,
    circuit: np.ndarray,
    scale: float,
    current_a: np.ndarray,
) -> float:
    """The watts that these currents lose on their way to the terminals, beyond the circuit's OHMS."""
    return 0.0


@hook
def lower_source(
    effects: tuple, step_s: float, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray
) -> float:
    """Take off circuit[VOLTS] the polarisation that the step would have on average with no current."""
    return 0.0


@hook
def polarise(
    effects: tuple, step_s: float, ocv: np.ndarray, cells: np.ndarray, after: np.ndarray, flows: np.ndarray
) -> float:
    """Add to POLARISATION, HEAT, STORED and DROP as an RC branch does, with the next state in `after`."""
    return 0.0


@hook
def keep_state(effects: tuple, after: np.ndarray, cells: np.ndarray) -> float:
    """Copy the state that `polarise` predicted, now that its currents are applied."""
    return 0.0


@hook
def steady_volts(effects: tuple, soc: float, kelvin: float, held_s: float) -> float:
    """For planners: the polarisation after 1 C has flowed for `held_s`, as the mean of both directions."""
    return 0.0


@hook
def add_heat(effects: tuple, cells: np.ndarray, after: np.ndarray, flows: np.ndarray) -> float:
    """Add to flows[ADDED_HEAT] for the currents after[CURRENT]. The step may try several sets of currents."""
    return 0.0


@hook
def end_step(effects: tuple, p: PackConstants, ocv: np.ndarray, cells: np.ndarray) -> float:
    """Change the cells once the step's currents are applied, and return any watts that this loses."""
    return 0.0
