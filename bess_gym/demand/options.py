"""The options that say how to read a demand file."""

from pydantic import Field

from bess_gym.tables.options import TableOptions


class ReadOptions(TableOptions):
    """How to read a demand file. Whatever is left out is worked out from the file."""

    column: str | int | None = Field(
        default=None, description="The column with the demand: its name, or its position from 1."
    )
    charge_column: str | int | None = Field(
        default=None,
        description="The column with the charging power, where discharge has a column of its own.",
    )
    discharge_column: str | int | None = Field(
        default=None,
        description="The column with the discharging power, where charge has a column of its own.",
    )
    unit: str | None = Field(default=None, description="The unit of the demand: mW, W, kW or MW.")
    peak_w: float | None = Field(
        default=None, gt=0, description="Scale the demand so that its largest magnitude is this many watts."
    )
    start_s: float = Field(
        default=0.0, ge=0, description="Start this many seconds after the file's first row."
    )
    duration_s: float | None = Field(default=None, gt=0, description="Keep only this many seconds.")
