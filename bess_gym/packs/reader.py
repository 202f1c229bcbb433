"""A BMS log's file as a `PackLog`."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bess_gym.limits import MAX_STEPS
from bess_gym.packs.columns import POSSIBLE_V, cell_columns, is_of_a_string, temperature_columns
from bess_gym.packs.logs import PackLog, PackLogOptions, row_medians
from bess_gym.tables.cycler import choose_columns, read_timed_current, si_values
from bess_gym.tables.messages import Notes, checked, count, listing, option, reading
from bess_gym.tables.quantities import says
from bess_gym.tables.table import Column, Table, open_table

_SPIKE_V = 0.6  # away from a cell's readings before and after, and from the other cells
_POSSIBLE_K = (233.5, 353.0)  # −40 °C is what many a BMS writes for a missing sensor.


def read_pack_log(path: str | PathLike[str], **options: Any) -> PackLog:
    """Read a BMS log: a time, the string's current, and a numbered column of voltages for each cell.

    Args:
        path: Delimited text, perhaps zipped; a workbook; or a MATLAB or Parquet file.
        **options: Whatever is left out is worked out from the file. `voltage_columns` names the cells'
            columns: a pattern such as `"V_*"`, positions from 1 such as `"3-18"`, or a list. The others are
            those of `read_log`: `time_column`, `current_column`, `temperature_column`, `sheet`, `sign`,
            `current_unit`, `time_unit`, `row_step_s`, `day_first`, `decimal` and `encoding`.

    Returns:
        The log, with NaN for each impossible voltage. Its `notes` count them.

    Raises:
        ValueError: The file cannot be read, is ambiguous, or lacks a time, a current or the cells' voltages.

    Warns:
        UserWarning: Readings were set aside, or a likely reading was chosen over another.
    """
    if isinstance(options.get("voltage_columns"), list | tuple):
        options["voltage_columns"] = ",".join(map(str, options["voltage_columns"]))
    with reading(path) as notes:
        if "voltage_column" in options:
            raise ValueError(f"a pack has many voltages; name them with {option('voltage_columns')}.")
        return _read(path, checked(PackLogOptions, options), notes)


def _open(path: str | PathLike[str], options: PackLogOptions, notes: Notes) -> Table:
    form = options.model_dump(include={"sheet", "encoding", "decimal"})
    return open_table(path, notes, max_rows=MAX_STEPS, take_longest=True, **form)


def is_pack_log(path: str | PathLike[str], options: PackLogOptions) -> bool:
    """Whether a file is to be read as a pack's log. One that cannot be opened is not."""
    if options.voltage_column is not None or options.voltage_columns is not None:
        return options.voltage_columns is not None
    try:
        table = _open(path, options, Notes())
    except (ValueError, OSError):
        return False
    with reading(path):
        return is_of_a_string(table)


def _read(path: str | PathLike[str], options: PackLogOptions, notes: Notes) -> PackLog:
    table = _open(path, options, notes)
    if not (cells := cell_columns(table, options.voltage_columns)):
        raise ValueError(
            f"found no cells' voltages among {listing(table.columns)}. A pack's log needs a numbered column "
            f"for each cell, of 1 to 5 V; name them with {option('voltage_columns')}."
        )
    taken = {column.index for column in cells}
    others = [column for column in table.columns if column.index not in taken]
    table = replace(table, columns=[*others, *cells])
    rivals = others if options.current_column else [c for c in others if not says(c, r"\b(bal|leak|equali)")]
    currents = choose_columns(replace(table, columns=rivals), "current", options.current_column, notes)
    sensors = temperature_columns(table, options.temperature_column)
    body, rows, time_s, current_a = read_timed_current(
        table, options, currents, [cells[0], *sensors], [], notes
    )
    lines, kelvin = (
        body.lines[rows],
        [si_values(table, body, c, "temperature", Notes())[rows] for c in sensors],
    )
    del body
    with tqdm(
        table.parts(cells, Notes(), 5000), "reading", lines.size // 5000 + 1, leave=False, disable=None
    ) as parts:
        volts = np.vstack(
            [
                np.column_stack([si_values(table, part, c, "voltage", Notes()) for c in cells])
                for part in parts
            ]
        )[rows]

    cells, volts = _possible_voltages(cells, volts, lines, notes)
    median_v = row_medians(volts)
    whole = ~np.isnan(current_a + median_v) & ~_impossible_currents(current_a, median_v)
    if whole.sum() < 2:
        raise ValueError(f"fewer than two rows have both a current in {currents[0]} and a cell's voltage.")
    if not whole.all():
        skipped = count(int((~whole).sum()), "row")
        notes.doubt(
            f"Skipped {skipped} with no possible current or no voltage, first on line {lines[~whole][0]}."
        )
    notes.assume(f"The cells' voltages are {cells[0]} to {cells[-1]}, in {cells[0].unit}.")
    temperature_k = _temperature_k(sensors, kelvin, time_s, notes)
    return PackLog(
        time_s[whole],
        current_a[whole],
        volts if whole.all() else volts[whole],
        None if temperature_k is None else temperature_k[whole],
        Path(path).stem,
        tuple(column.label or str(column) for column in cells),
        (*notes.assumptions, *notes.doubts),
    )


def _possible_voltages(
    cells: list[Column], volts: np.ndarray, lines: np.ndarray, notes: Notes
) -> tuple[list[Column], np.ndarray]:
    """The channels that measure a cell, and their readings with NaN for the impossible ones."""
    wrong = ~((volts > POSSIBLE_V[0]) & (volts < POSSIBLE_V[1]))
    volts[wrong] = np.nan
    median_v = row_medians(volts)
    for index, readings in enumerate(volts.T):
        apart = np.abs(readings - median_v)
        wrong[1:-1, index] |= apart[1:-1] - np.fmax(apart[:-2], apart[2:]) > _SPIKE_V
    volts[wrong] = np.nan
    ranges = np.fmax.reduce(volts) - np.fmin.reduce(volts)
    live = (wrong.mean(axis=0) < 0.95) & ((ranges > 0) | (np.fmax.reduce(ranges) < 0.02))
    if live.sum() < 2:
        raise ValueError(
            f"fewer than two of {listing(cells)} hold a cell's voltage. Are they in V or mV, as labelled?"
        )
    if not live.all():
        dead = [column for column, is_live in zip(cells, live, strict=True) if not is_live]
        notes.doubt(
            f"Left out {listing(dead)}: stuck, or with no possible voltage. Unused channels, or failed ones?"
        )
        cells, volts, wrong = [c for c in cells if c not in dead], volts[:, live], wrong[:, live]
    if wrong.any():
        notes.doubt(
            f"Set aside {count(int(wrong.sum()), 'impossible or missing voltage')} in "
            f"{count(int(wrong.any(axis=1).sum()), 'row')}, first on line {lines[wrong.any(axis=1)][0]}."
        )
    return cells, volts


def _impossible_currents(current_a: np.ndarray, median_v: np.ndarray) -> np.ndarray:
    """Currents far beyond the rest, such as 6553.5, that leave the voltage as it was."""
    sizes_a = np.abs(np.nan_to_num(current_a))
    beyond = sizes_a > 8 * np.quantile(sizes_a[sizes_a > 0] if sizes_a.any() else 0.0, 0.99, method="lower")
    before = np.maximum.accumulate(np.where(beyond, 0, np.arange(beyond.size)))
    return beyond & ~(np.abs(median_v - median_v[before]) > 0.01)


def _temperature_k(
    sensors: list[Column], kelvin: list[np.ndarray], time_s: np.ndarray, notes: Notes
) -> np.ndarray | None:
    if not sensors:
        return None
    readings = np.column_stack(kelvin)
    readings[(readings < _POSSIBLE_K[0]) | (readings > _POSSIBLE_K[1])] = np.nan
    typical_k = row_medians(readings)
    if (known := ~np.isnan(typical_k)).mean() < 0.5:
        notes.doubt(f"Left out the temperature, which is mostly impossible in {listing(sensors)}.")
        return None
    notes.assume(f"The temperature is the median of {listing(sensors)}.")
    return np.where(known, typical_k, np.interp(time_s, time_s[known], typical_k[known]))
