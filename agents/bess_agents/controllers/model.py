"""What a planner knows: the scenario's nominal settings, and what it reads in an observation."""

from typing import Any, NamedTuple

import numpy as np

from bess_gym.envs.observation import Layout
from bess_gym.physics.parameters import ACTIVE
from bess_gym.scenarios.nominal import kernel_parameters, nominal_cells
from bess_gym.scenarios.scenario import Scenario


def nominal_settings(scenario: Scenario) -> dict[str, Any]:
    """The settings that a planner may know, as plain data."""
    return scenario.model_dump(mode="json", exclude={"demand", "sensors", "plant", "faults"})


class Reading(NamedTuple):
    cells: np.ndarray  # a pack array of the cells in service only, which may be none
    active: np.ndarray  # which of the pack's cells those are, as booleans
    demand_w: np.ndarray  # this step's demand, then the preview
    last_theta: np.ndarray


class Model:
    def __init__(self, settings: dict[str, Any]) -> None:
        self.scenario = Scenario._checked(settings)
        self.parameters = kernel_parameters(self.scenario)
        self.ocv = self.scenario.cells.ocv.table()
        self.layout = Layout(self.scenario)
        self._cells = nominal_cells(self.scenario)

    def read(self, observation: np.ndarray, horizon: int | None = None) -> Reading:
        """Decode one observation, with `horizon` + 1 demands. The last previewed demand holds."""
        cells = self._cells.copy()
        demand_w, last_theta, in_service = self.layout.decode(observation, cells)
        if horizon is not None:
            demand_w = demand_w.take(np.arange(horizon + 1), mode="clip")
        active = cells[ACTIVE] > 0
        return Reading(
            cells if in_service == len(active) else cells.compress(active, axis=1),
            active,
            demand_w,
            last_theta,
        )

    def per_cell_action(self, current_a: np.ndarray) -> np.ndarray:
        """Currents as fractions of the limit in their direction."""
        return current_a / np.where(current_a > 0, self.parameters.discharge_a, self.parameters.charge_a)
