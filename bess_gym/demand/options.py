"""The options that say how to read a demand file."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ReadOptions(BaseModel):
    """How to read a demand file. Whatever is left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    column: str | int | None = Field(
        default=None, description="The column with the demand: its name, or its position from 1."
    )
    time_column: str | int | None = Field(
        default=None, description="The column with the time: its name, or its position from 1."
    )
    charge_column: str | int | None = Field(
        default=None,
        description="The column with the charging power, where discharge has a column of its own.",
    )
    discharge_column: str | int | None = Field(
        default=None,
        description="The column with the discharging power, where charge has a column of its own.",
    )
    sheet: str | int | None = Field(
        default=None,
        description="The workbook's sheet or the MATLAB struct: its name, or its position from 1.",
    )
    unit: str | None = Field(default=None, description="The unit of the demand: mW, W, kW or MW.")
    time_unit: str | None = Field(
        default=None, description="The unit of a time in plain numbers: ns, us, ms, s, min, h or d."
    )
    sign: Literal["discharge", "charge"] | None = Field(
        default=None, description="What a positive value means in the file: discharge or charge."
    )
    peak_w: float | None = Field(
        default=None, gt=0, description="Scale the demand so that its largest magnitude is this many watts."
    )
    row_step_s: float | None = Field(
        default=None, gt=0, description="The seconds between rows, for a file with no time column."
    )
    start_s: float = Field(
        default=0.0, ge=0, description="Start this many seconds after the file's first row."
    )
    duration_s: float | None = Field(default=None, gt=0, description="Keep only this many seconds.")
    day_first: bool | None = Field(
        default=None, description="Whether 01/02/2024 is 1 February (true) or January 2 (false)."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark: a point or a comma."
    )
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1252 or shift_jis.")
