"""What a planner knows: the scenario's nominal settings, and what it reads in an observation."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from bess_gym.physics.parameters import ACTIVE, AMBIENT, COOLING, SOC_PER_AMP
from bess_gym.scenarios.nominal import EquivalentCells, nominal_cells
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.encoding import READINGS, TEMPERATURE_UNIT_K
from bess_gym.task.observation import Layout
from bess_gym.task.parameters import kernel_parameters
from bess_gym.task.rule import Rule
from bess_gym.task.rule_observation import RuleLayout


def nominal_settings(scenario: Scenario, with_ageing: bool = False) -> dict[str, Any]:
    """The settings that a planner may know, as JSON values. Of ageing, that is the law and its price."""
    settings = scenario.model_dump(mode="json", exclude={"demand", "plant", "faults", "ageing", "vary"})
    return settings | (
        {"ageing": scenario.ageing.model_dump(mode="json", exclude={"spread"})} if with_ageing else {}
    )


def check_hardware(scenario: Scenario, name: str, needs_converters: bool) -> None:
    """Refuse a balancer that the agent called `name` cannot drive, and warn where no action has effect."""
    if scenario.wiring != "series":
        return
    if not scenario.balancer.kind:
        warnings.warn(
            "A string with no balancer has one current, so this agent's action does nothing.", stacklevel=1
        )
    elif needs_converters:
        raise ValueError(
            f"{name} shares power among converters, and cannot drive a balancer. The agents `passive`, "
            "`active`, `enki-bands` and `tuned-owner` can, as can EnKI on BESS-Rule-v0. Or set "
            'wiring = "converters"'
        )


def open_circuit(ocv: np.ndarray, soc: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For arrays of SoC: the open-circuit volts, their slope, and their integral from empty."""
    knot, volts, slope, integral = ocv[
        :, (np.searchsorted(ocv[0], soc, "right") - 1).clip(0, ocv.shape[1] - 2)
    ]
    past = soc - knot
    return volts + slope * past, slope, integral + (volts + slope * past / 2) * past


class Belief(NamedTuple):
    """What the filter knows besides its estimates. The defaults describe exact readings."""

    soc_sd: float = 0.0  # the error left in a cell's estimate, with the sensor's bias
    temperature_sd_k: float = 0.0
    soc_drift: np.ndarray | None = None  # per cell: by what fraction its SoC moves faster than modelled
    heat_drift_w: np.ndarray | None = None  # per cell: heat that the model lacks


EXACT = Belief()


class Reading(NamedTuple):
    cells: np.ndarray  # a pack array of the cells in service only, which may be none
    active: np.ndarray  # which of the pack's cells those are, as booleans
    demand_w: np.ndarray  # this step's demand, then the preview
    last_theta: np.ndarray


class Model:
    """The nominal pack in the form that kernels take, with each module as one large cell."""

    def __init__(self, settings: dict[str, Any], rule: Rule | None = None) -> None:
        self.scenario = Scenario._checked(settings)
        self.parameters = kernel_parameters(self.scenario)
        self.ocv = self.scenario.lumped.cells.ocv.table()
        self.layout = RuleLayout(self.scenario, rule.size) if rule else Layout(self.scenario)
        self.nominal = nominal_cells(self.scenario)
        self.equivalent = EquivalentCells(self.scenario)
        self.kelvin_per_unit = TEMPERATURE_UNIT_K
        self.noisy = any(value for name, value in self.scenario.sensors if name != "forecast_error")

    def blocks(self, observation: np.ndarray) -> np.ndarray:
        """A view of the per-cell readings in the observation's units, with the rows of a pack array."""
        return observation[-READINGS * self.layout.n_cells :].reshape(READINGS, -1)

    def read(
        self,
        observation: np.ndarray,
        horizon: int | None = None,
        belief: Belief = EXACT,
        nominal: np.ndarray | None = None,
    ) -> Reading:
        """Decode one observation, with `horizon` + 1 demands. The last previewed demand holds.

        `nominal` is a pack array to fill in, for an observation and a belief of other cells than the pack's.
        """
        cells = self.nominal.copy() if nominal is None else nominal
        demand_w, last_theta, in_service = self.layout.decode(observation, cells)
        if belief.soc_drift is not None and belief.heat_drift_w is not None:
            cells[SOC_PER_AMP] *= 1 + np.maximum(belief.soc_drift, -0.5)
            cells[AMBIENT] += belief.heat_drift_w / cells[COOLING]
        self.equivalent.apply(cells)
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
