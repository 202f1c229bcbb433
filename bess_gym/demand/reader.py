"""Read a demand profile from a user's file."""

from os import PathLike
from typing import Literal

from bess_gym.demand.inspection import Inspection
from bess_gym.demand.options import ReadOptions
from bess_gym.demand.profile import Demand
from bess_gym.tables.messages import Notes, checked, reading

__all__ = ["Inspection", "inspect_demand", "read_demand"]


def read_demand(
    path: str | PathLike[str],
    *,
    column: str | int | None = None,
    time_column: str | int | None = None,
    charge_column: str | int | None = None,
    discharge_column: str | int | None = None,
    sheet: str | int | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    sign: Literal["discharge", "charge"] | None = None,
    peak_w: float | None = None,
    row_step_s: float | None = None,
    start_s: float = 0.0,
    duration_s: float | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    voltage_column: str | int | None = None,
    energy: Literal["interval", "total"] | None = None,
    stamp: Literal["start", "end"] | None = None,
) -> Demand:
    """Read a demand from text, a workbook, a MATLAB file or Parquet. Options left out are worked out.

    Args:
        path: The file. Its extension does not matter.
        column: The column with the demand: its name, or its position from 1.
        time_column: The column with the time.
        charge_column: The column with the charge or the export, where each direction has its own.
        discharge_column: The column with the discharge or the import. Both take sums, as in "T1 + T2".
        sheet: The workbook's sheet or the MATLAB struct: its name, or its position from 1.
        unit: The unit of the demand: mW, W, kW, MW, Wh, kWh or MWh.
        time_unit: The unit of a time given as numbers: ns, us, ms, s, min, h or d.
        sign: What a positive value means in the file. By default what the file shows, or else discharge.
        peak_w: Scale the largest magnitude to this many watts. A current or a unitless signal needs it.
        row_step_s: The seconds between rows, in place of a time column.
        start_s: Start this many seconds after the first row.
        duration_s: Keep only this many seconds.
        day_first: Whether 01/02/2024 is 1 February.
        decimal: The decimal mark.
        encoding: The text encoding.
        voltage_column: The column with the voltage that turns a current into a power.
        energy: Whether a column of energy holds that of each row's interval, or a meter's rising total.
        stamp: Whether a row's time is the start or the end of its interval.

    Returns:
        The watts of each row, with discharge and a household's import positive.

    Raises:
        ValueError: The file cannot be read, or is ambiguous. The message names the option that settles it.

    Warns:
        UserWarning: Values are missing, and count as 0 W; or a likely reading was chosen over another.
    """
    options = checked(ReadOptions, {name: value for name, value in locals().items() if name != "path"})
    # Imported on use, so that `import bess_gym` does not load the file libraries.
    from bess_gym.demand.assembly import assemble

    with reading(path) as notes:
        return assemble(path, options, notes)


def inspect_demand(
    path: str | PathLike[str], options: ReadOptions | None = None, notes: Notes | None = None
) -> Inspection:
    """Read a demand as `read_demand` does, and keep the account of how it was read.

    If that fails, `notes` holds what was understood until then.
    """
    from bess_gym.demand.assembly import assemble

    with reading(path, notes) as notes:
        return Inspection(assemble(path, options or ReadOptions(), notes), notes)
