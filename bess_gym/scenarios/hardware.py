"""The `[converter]` and `[balancer]` sections. A scenario may hold both, and its `wiring` picks one."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bess_gym.settings import NonNegative, Positive, Real, Settings


class ConverterSettings(Settings):
    """What each cell's converter loses besides `cells.converter_resistance_ohm`."""

    standby_w: NonNegative = 0.0  # while it switches
    drop_v: NonNegative = 0.0  # for each ampere
    sleep_w: NonNegative = 0.0  # while it does not switch
    burst: bool = True  # Without bursts, it always switches.

    @model_validator(mode="after")
    def _sleep_saves(self) -> Self:
        if (
            self.sleep_w > self.standby_w > 0
        ):  # With no standing loss it never sleeps, and a sweep may start at 0.
            raise ValueError(
                f"sleep_w ({self.sleep_w:g}) must not be above standby_w ({self.standby_w:g}), the loss "
                "while it switches"
            )
        return self


class BalancerSettings(Settings):
    """A string's balancer. A passive one bleeds cells; an active one moves energy through the terminals."""

    kind: Literal["passive", "active"] | None = None
    current_a: Positive | None = None  # the most, for each cell
    efficiency: Annotated[Real, Field(gt=0, le=1)] = 0.92  # one way; a passive balancer has none

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if self.kind and not self.current_a:
            raise ValueError(f"a {self.kind} balancer needs `current_a`, its most current for each cell")
        return self
