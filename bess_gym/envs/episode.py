"""What is drawn when an episode starts: the cells' state, how they differ from nominal, and the faults."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import draw, possible_values
from bess_gym.settings import suggest

# In the order in which they are drawn.
_OPTION_ROWS = {"soc": rows.SOC, "resistance_ohm": rows.NOMINAL_RESISTANCE, "temperature_k": rows.TEMPERATURE}
_FAULT_ROWS = {"bypass": rows.ACTIVE, "resistance": rows.NOMINAL_RESISTANCE, "cooling": rows.COOLING}


CARRY_ON = "carry_on"


def check_options(options: Mapping[str, Any] | None, n_cells: int) -> dict[str, np.ndarray]:
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"reset options must be a dict, not {options!r:.60}")
    checked: dict[str, Any] = {}
    for name, value in (options or {}).items():
        if name == CARRY_ON:
            if not isinstance(value, bool | np.bool_) or (value and len(options or {}) > 1):
                raise ValueError(
                    "reset option 'carry_on' must be True or False, and True takes no other option"
                )
            checked |= {name: np.array(True)} if value else {}
            continue
        if name not in _OPTION_ROWS:
            raise ValueError(f"unknown reset option {name!r}; {suggest(name, [*_OPTION_ROWS, CARRY_ON])}")
        try:
            checked[name] = possible_values(name, value)
        except ValueError as error:
            raise ValueError(f"reset option {name!r} {error}") from None
        if checked[name].shape not in ((), (n_cells,)):
            raise ValueError(f"reset option {name!r} has {checked[name].size} values for {n_cells} cells")
    return checked


def draw_state(
    scenario: Scenario,
    cells: np.ndarray,
    rng: np.random.Generator,
    options: Mapping[str, np.ndarray],
    grades: Any,
) -> None:
    """`grades` multiply the resistances that are drawn."""
    for name, row in _OPTION_ROWS.items():
        setting = getattr(scenario.cells, name)
        # Drawn even when an option replaces it, so that the other draws stay the same.
        drawn = cells[rows.AMBIENT] if setting is None else draw(setting, rng, scenario.n_cells)
        cells[row] = options.get(
            name, np.multiply(drawn, grades) if row == rows.NOMINAL_RESISTANCE else drawn
        )


def draw_mismatch(scenario: Scenario, cells: np.ndarray, rng: np.random.Generator) -> None:
    plant, n = scenario.plant, scenario.n_cells
    capacity, cooling = rng.standard_normal((2, n)).clip(-3, 3)
    cells[rows.SOC_PER_AMP] /= 1 + plant.capacity_spread * capacity
    cells[rows.COOLING] *= 1 + plant.cooling_spread * cooling
    cells[rows.AMBIENT] += plant.ambient_gradient_k * (np.arange(n) - (n - 1) / 2) / max(n - 1, 1)


def start_effects(effects: tuple, cells: np.ndarray, rng: np.random.Generator) -> None:
    """Each effect draws from a stream of its own, named after it, which leaves `rng` and the others alone."""
    seeds: Any = rng.bit_generator.seed_seq
    for effect in effects:
        if hasattr(effect, "start"):
            key = (*seeds.spawn_key, zlib.crc32(type(effect).__name__.encode()))
            effect.start(cells, np.random.default_rng(np.random.SeedSequence(seeds.entropy, spawn_key=key)))


def count_faults(scenario: Scenario) -> int:
    return sum(min(fault.count, scenario.n_cells) for fault in scenario.faults)


def draw_faults(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Rows of (step, row of the pack array, cell, factor)."""
    events = [np.empty((0, 4))]
    for fault in scenario.faults:
        count = min(fault.count, scenario.n_cells)
        block = np.empty((count, 4))
        block[:, 0] = np.ceil(draw(fault.time_s, rng, count) / scenario.step_s - 1e-6)
        block[:, 1] = _FAULT_ROWS[fault.kind]
        block[:, 2] = rng.choice(scenario.n_cells, count, replace=False) if fault.cell is None else fault.cell
        block[:, 3] = fault.factor or 0.0
        events.append(block)
    return np.concatenate(events)


class Streams:
    """Independent generators for an episode's other draws, which follow from the env's own.

    Spawning leaves no mark in a generator's state. So the streams of recent states are remembered, and a
    state that is restored gets them again.
    """

    _COUNT, _REMEMBERED = 4, 1000

    def __init__(self) -> None:
        self._seeds: dict[str, list[Any]] = {}

    def spawn(self, rng: np.random.Generator) -> list[np.random.Generator]:
        state = str(rng.bit_generator.state)
        seeds = self._seeds.pop(state, None) or rng.bit_generator.seed_seq.spawn(self._COUNT)  # type: ignore[attr-defined]
        self._seeds[state] = seeds
        if len(self._seeds) > self._REMEMBERED:
            del self._seeds[next(iter(self._seeds))]
        return [np.random.Generator(type(rng.bit_generator)(seed)) for seed in seeds]

    def move_on(self, rng: np.random.Generator) -> None:
        """Where a reset drew nothing else, make sure that the next one gets other streams."""
        if str(rng.bit_generator.state) == next(reversed(self._seeds)):
            rng.random()
