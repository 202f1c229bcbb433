"""The options that say how to read a demand file."""

from typing import Literal

from pydantic import Field

from bess_gym.tables.options import TableOptions


class ReadOptions(TableOptions):
    """How to read a demand file. Whatever is left out is worked out from the file."""

    column: str | int | None = Field(
        default=None, description="The column with the demand: its name, or its position from 1."
    )
    charge_column: str | int | None = Field(
        default=None,
        description="The column with the charge or the export, where each direction has its own.",
    )
    discharge_column: str | int | None = Field(
        default=None,
        description="The column with the discharge or the import, where each direction has its own.",
    )
    voltage_column: str | int | None = Field(
        default=None, description="The column with the voltage that turns a current into a power."
    )
    unit: str | None = Field(default=None, description="The demand's unit: mW, W, kW, MW, Wh, kWh or MWh.")
    energy: Literal["interval", "total"] | None = Field(
        default=None,
        description="What a column of energy holds: interval for each row's own, total for a meter's total.",
    )
    stamp: Literal["start", "end"] | None = Field(
        default=None, description="Whether a row's time is the start or the end of its interval."
    )
    peak_w: float | None = Field(
        default=None, gt=0, description="Scale the demand so that its largest magnitude is this many watts."
    )
    start_s: float = Field(
        default=0.0, ge=0, description="Start this many seconds after the file's first row."
    )
    duration_s: float | None = Field(default=None, gt=0, description="Keep only this many seconds.")
