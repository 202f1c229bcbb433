"""A batch of observations in the scenario's own scales: bands, horizons and current limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from bess_agents.controllers.model import check_hardware
from bess_agents.controllers.reversal import rest_s
from bess_gym.physics import parameters as rows
from bess_gym.physics.coefficients import Coefficients, coefficients
from bess_gym.scenarios.nominal import EquivalentCells, nominal_cells
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.encoding import SUMMARY
from bess_gym.task.observation import Layout
from bess_gym.task.parameters import kernel_parameters

# Rates are given per horizon, which is this long, or a step if that is longer.
_HORIZON_S = 30.0
_REVERSAL = SUMMARY.index("hours_to_reversal")


class Batch(NamedTuple):
    """Per-cell values have shape (packs, cells), and per-pack values (packs, 1)."""

    cells: np.ndarray  # the pack arrays, with their rows first
    model: Coefficients
    share: np.ndarray  # 1 over the number of cells in service, or 0 for a bypassed cell
    volts: np.ndarray
    soc: np.ndarray  # from the pack's mean, in bands
    temperature: np.ndarray  # likewise
    demand_w: np.ndarray
    level_a: np.ndarray  # the equal currents that meet the demand
    sign: np.ndarray  # of the demand; 1 at rest
    room: np.ndarray  # the mean SoC that is left before the limit ahead
    reversal: np.ndarray  # horizons until the demand reverses
    rest_s: np.ndarray  # how long the pack must rest before that, because it will be empty or full

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (values * self.share).sum(axis=-1, keepdims=True)


class Scales:
    """Reads observations with the nominal settings alone, as a planner does.

    A subclass turns them into a network's inputs, and its outputs into actions. Saved models were trained on
    both, so neither may change.
    """

    n_inputs: int
    n_outputs: int
    needs_converters = True

    def __init__(self, scenario: Scenario) -> None:
        check_hardware(scenario, "this portable policy", self.needs_converters)
        self.scenario = scenario
        self.p = kernel_parameters(scenario)
        self.layout = Layout(scenario)
        self.horizon = max(_HORIZON_S / scenario.step_s, 1.0)  # in steps
        self._nominal = nominal_cells(scenario)
        self._equivalent = EquivalentCells(scenario)
        self._ocv = scenario.lumped.cells.ocv.table()
        sensors, bands = scenario.sensors, scenario.bands
        self.noise = (
            np.tanh(3 * np.hypot(sensors.soc_noise, sensors.soc_bias) / bands.soc),
            np.tanh(
                3 * np.hypot(sensors.temperature_noise_k, sensors.temperature_bias_k) / bands.temperature_k
            ),
        )

    @classmethod
    def spaces(cls) -> tuple[Box, Box]:
        """Of the network's inputs and outputs."""
        return Box(-np.inf, np.inf, (cls.n_inputs,)), Box(-4, 4, (cls.n_outputs,))

    def inputs(self, batch: Batch) -> np.ndarray:
        raise NotImplementedError

    def actions(self, batch: Batch, outputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def act(self, network: Callable[[np.ndarray], np.ndarray], observations: np.ndarray) -> np.ndarray:
        batch = self.read(observations)
        return self.actions(batch, network(self.inputs(batch)))

    def read(self, observations: np.ndarray) -> Batch:
        packs = np.repeat(self._nominal[None], len(observations), axis=0)
        demand_w = np.empty((len(packs), 1))
        for k, pack in enumerate(packs):
            demand_w[k] = self.layout.decode(observations[k], pack)[0][0]
            self._equivalent.apply(pack)
        cells = packs.swapaxes(0, 1)
        active, model = cells[rows.ACTIVE], coefficients(self.p, cells, ...)
        count = np.maximum(active.sum(axis=1, keepdims=True), 1)
        share = active / count
        volts = np.interp(cells[rows.SOC], self._ocv[0], self._ocv[1])
        values = np.stack([cells[rows.SOC], cells[rows.TEMPERATURE], volts, model.ohms])
        soc, temperature_k, mean_v, ohms = (values * share).sum(axis=2, keepdims=True)
        each_w = demand_w / count
        root = np.sqrt(np.maximum(mean_v * mean_v - 4 * ohms * each_w, 0))
        level_a = 2 * each_w / np.maximum(mean_v + root, 1e-3)
        reversal_s = 3600 * observations[:, _REVERSAL, None]
        room = np.maximum(np.where(demand_w < 0, self.p.soc_max - soc, soc - self.p.soc_min), 0)
        pace = np.abs(level_a) * (model.soc_per_amp * share).sum(axis=1, keepdims=True) / self.p.step_s
        return Batch(
            cells=cells,
            model=model,
            share=share,
            volts=volts,
            soc=active * (cells[rows.SOC] - soc) / self.p.soc_band,
            temperature=active * (cells[rows.TEMPERATURE] - temperature_k) / self.p.temperature_band_k,
            demand_w=demand_w,
            level_a=level_a,
            sign=np.where(demand_w < 0, -1.0, 1.0),
            room=room,
            reversal=reversal_s / (self.horizon * self.p.step_s),
            rest_s=rest_s(room / (pace + 1e-30), reversal_s),
        )

    def soc_drift(self, batch: Batch, current_a: np.ndarray) -> np.ndarray:
        """Bands by which these currents move each cell from the mean SoC, in a horizon."""
        fall = current_a * batch.model.soc_per_amp
        return (batch.mean(fall) - fall) * (self.horizon / self.p.soc_band)

    def temperature_drift(self, batch: Batch, current_a: np.ndarray) -> np.ndarray:
        """The same for temperature."""
        rise_k = batch.model.idle_rise_k + batch.model.kelvin_per_amp2 * current_a**2
        return (rise_k - batch.mean(rise_k)) * (self.horizon / self.p.temperature_band_k)


def as_rows(columns: list[np.ndarray | float], shape: tuple[int, ...]) -> np.ndarray:
    """Values that broadcast to `shape`, as one float32 row for each of its entries."""
    table = np.empty((len(columns), *shape), np.float32)
    for row, column in zip(table, columns, strict=True):
        row[:] = column
    return table.reshape(len(columns), -1).T


def softplus(values: np.ndarray, sharpness: np.ndarray | float) -> np.ndarray:
    return np.maximum(values, 0) + np.log1p(np.exp(-np.minimum(sharpness * np.abs(values), 40))) / sharpness


def sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(values / 2)
