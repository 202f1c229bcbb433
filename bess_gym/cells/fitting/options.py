"""What a user may tell a fit."""

from typing import Annotated

from pydantic import Field

from bess_gym.cells.parameters import MAX_BRANCHES, Energy, Kelvin
from bess_gym.settings import Positive, Settings, Whole


class FitOptions(Settings):
    """The keywords of `Cell.fit`. Most go into the cell as they are."""

    name: str | None = None
    credit: str | None = None
    branches: Annotated[Whole, Field(ge=0, le=MAX_BRANCHES)] = MAX_BRANCHES
    diffusion: bool | None = None
    capacity_ah: Positive | None = None
    activation_energy_j_per_mol: Energy | None = None
    heat_capacity_j_per_k: Positive | None = None
    thermal_resistance_k_per_w: Positive | None = None
    voltage_min_v: Positive | None = None
    voltage_max_v: Positive | None = None
    temperature_max_k: Kelvin | None = None
    discharge_current_a: Positive | None = None
    charge_current_a: Positive | None = None
