"""The `[prices]` section: what an owner pays, and the reward that stands for it."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from bess_gym.scenarios.sections import Ageing, Barrier
from bess_gym.settings import Real, Settings

# Cells are used up, and a pack gets new ones, at this share of the energy that it started with.
REPLACED_AT = 0.5

Price = Annotated[Real, Field(ge=0, le=1e12)] | None


class Prices(Settings):
    """Prices in one currency. One that is left out counts as nothing, and reports say so.

    Attributes:
        energy_per_kwh: Of energy that is lost in the pack.
        unmet_per_kwh: Of energy that the pack is asked to deliver, and does not.
        cells_per_kwh: Of a set of cells like those that the pack starts with, for each kWh that they hold.
        converter_each: Of one cell's converter. `passive_each` and `active_each` are those of its balancer.
        discount_rate: For each year, as a fraction.
        currency: Only a label.
        reward: Whether these prices set the reward, in place of `[barrier]` and `ageing.weight`.
    """

    energy_per_kwh: Price = None
    unmet_per_kwh: Price = None
    cells_per_kwh: Price = None
    converter_each: Price = None
    passive_each: Price = None
    active_each: Price = None
    discount_rate: Annotated[Real, Field(ge=0)] = 0.0
    currency: Annotated[str, Field(max_length=12)] = ""
    reward: bool = False

    @field_validator("discount_rate")
    @classmethod
    def _fraction(cls, rate: float) -> float:
        if rate >= 1:
            raise ValueError(f"must be below 1, not {rate:g} (this looks like per cent; write 5% as 0.05)")
        return rate

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.currency.isprintable():
            raise ValueError("currency must be printable text")
        if self.reward and not self.reward_per_kwh:
            raise ValueError("the reward is in watts of loss, so it needs energy_per_kwh or unmet_per_kwh")
        return self

    @property
    def reward_per_kwh(self) -> float:
        """The price of one kWh of the reward's cost, where these prices set it."""
        return (self.energy_per_kwh or 0.0) + (self.unmet_per_kwh or 0.0) / 2

    def reward_sections(self, barrier: Barrier, ageing: Ageing) -> dict[str, Settings]:
        """The weights under which the reward is minus the running cost, up to a constant and a factor.

        The barrier counts unmet charge as well as unmet discharge, and an owner pays only for the second.
        Over a closed cycle, the second less the first is the loss plus a constant. So half of the price of
        unmet energy goes on both of them, and half on the loss.
        """
        weights = dict.fromkeys(("soc_band", "temperature_band", "current", "soc_limit"), 0.0)
        weights["unmet"] = (self.unmet_per_kwh or 0.0) / 2 / self.reward_per_kwh
        used_by_end_of_life = (1 - ageing.end_of_life) / (1 - REPLACED_AT)
        wear = (self.cells_per_kwh or 0.0) * used_by_end_of_life / self.reward_per_kwh
        return {
            "barrier": barrier.model_copy(update=weights),
            "ageing": ageing.model_copy(update={"weight": wear if ageing.model else 0.0}),
        }
