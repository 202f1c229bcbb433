"""`vary = true`: the scenario is a family, and each reset draws one member."""

from typing import Any, TypeVar

import numpy as np

from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import Uniform
from bess_gym.settings import Settings

S = TypeVar("S", bound=Settings)
_PLANT_SPREADS = ("capacity_spread", "cooling_spread", "ambient_gradient_k")
_NARROWEST = 0.04
_CHANCE_OF_FEATURE = 0.4
_CHANCE_OF_FAULT = 0.2


def draw_member(family: Scenario, rng: np.random.Generator) -> Scenario:
    """A pack with a part of each of the family's ranges, spreads, noise and faults."""

    def share() -> float:
        return rng.random() if rng.random() < _CHANCE_OF_FEATURE else 0.0

    cells = {name: _part(value, rng) for name, value in family.cells if isinstance(value, Uniform)}
    plant = {name: share() * getattr(family.plant, name) for name in _PLANT_SPREADS}
    noise = share()
    return _with(
        family,
        cells=_with(family.cells, **cells),
        plant=_with(family.plant, **plant),
        sensors=_with(family.sensors, **{name: noise * value for name, value in family.sensors}),
        faults=tuple(fault for fault in family.faults if rng.random() < _CHANCE_OF_FAULT),
    )


def _part(whole: Uniform, rng: np.random.Generator) -> Uniform:
    width = (whole.high - whole.low) * _NARROWEST ** rng.random()
    low = whole.low + rng.random() * (whole.high - whole.low - width)
    return _with(whole, low=low, high=low + width)


def _with(settings: S, **changes: Any) -> S:
    """Unchecked, since a part of a valid range is valid."""
    return settings.model_copy(update=changes)
