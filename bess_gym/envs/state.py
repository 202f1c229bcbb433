"""What a user can read of a pack's true state."""

from dataclasses import dataclass

import numpy as np

from bess_gym.physics import parameters as rows


@dataclass(frozen=True)
class State:
    """A copy of the true state, with one value per cell, and a leading axis of packs in a vector env.

    In a pack of modules, the values are each module's.
    """

    soc: np.ndarray
    temperature_k: np.ndarray
    current_a: np.ndarray  # during the last step; positive is discharge
    resistance_ohm: np.ndarray
    polarisation_v: np.ndarray
    active: np.ndarray  # False once bypassed
    capacity_ah: np.ndarray
    voltage_v: np.ndarray  # at the cell's terminals, as the last step ends


def first_outputs(cells: np.ndarray, health: np.ndarray | None) -> dict[str, float]:
    """The entries of `info` that are not zero before an episode's first step."""
    active = cells[rows.ACTIVE] > 0
    if not active.any():
        return {}
    both = cells[rows.SOC : rows.TEMPERATURE + 1, active]
    deviations = np.abs(both - both.mean(axis=1, keepdims=True)).max(axis=1)
    found = {"max_soc_deviation": deviations[0], "max_temperature_deviation_k": deviations[1]}
    if health is not None:
        found |= {"mean_state_of_health": health[active].mean(), "min_state_of_health": health[active].min()}
    return found
