"""The options that say how to read a table over time."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class TableOptions(BaseModel):
    """What demands and logs share. Whatever is left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    time_column: str | int | None = Field(
        default=None, description="The column with the time: its name, or its position from 1."
    )
    sheet: str | int | None = Field(
        default=None,
        description="The workbook's sheet or the MATLAB struct: its name, or its position from 1.",
    )
    time_unit: str | None = Field(
        default=None, description="The unit of a time given as numbers: ns, us, ms, s, min, h or d."
    )
    sign: Literal["discharge", "charge"] | None = Field(
        default=None, description="What a positive value means in the file: discharge or charge."
    )
    row_step_s: float | None = Field(
        default=None, gt=0, description="The seconds between rows, for a file with no time column."
    )
    day_first: bool | None = Field(
        default=None, description="Whether 01/02/2024 is 1 February (true) or January 2 (false)."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark: a point or a comma."
    )
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1252 or shift_jis.")


class LogOptions(TableOptions):
    """How to read a cell's test."""

    current_column: str | int | None = Field(default=None, description="The column with the current.")
    voltage_column: str | int | None = Field(default=None, description="The column with the cell's voltage.")
    temperature_column: str | int | None = Field(
        default=None, description="The column with the cell's temperature."
    )
    current_unit: Literal["A", "mA"] | None = Field(
        default=None, description="The unit of the current: A or mA."
    )
