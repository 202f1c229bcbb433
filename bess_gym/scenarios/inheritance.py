"""What a changed scenario keeps of its base. What the user measured or named outranks what is inherited."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bess_gym.cells.cell import Cell
from bess_gym.cells.ocv import CURVES
from bess_gym.scenarios.loads import Load, kind_of
from bess_gym.scenarios.sections import Cells, Limits, type_settings
from bess_gym.settings import Settings

# A value for each cell replaces the spreads that stood in for it. That of cooling comes from a cell's place.
_SPREADS = {
    "capacity_ah": (("cells", "capacity_spread"), ("plant", "capacity_spread")),
    "resistance_ohm": (("cells", "resistance_spread"),),
}


class InheritedValueWarning(UserWarning):
    """A setting was left at a value that belongs to another cell."""


def changed_settings(
    base: Any, changes: Mapping[str, Any], folder: Path, inherited_by: Path | None = None
) -> dict[str, Any]:
    """The unchecked settings of the scenario `base` with `changes`, whose files are in `folder`.

    `inherited_by` is the file that holds the changes, if one does.
    """
    data = {name: dict(value) if name in ("cells", "limits", "plant") else value for name, value in base}
    changes = dict(changes)
    if isinstance(changes.get("cells"), Mapping):
        cells, rows = _with_tables(dict(changes["cells"]), folder)
        changes["cells"], data["n_cells"] = cells, rows or base.n_cells
        for name in _SPREADS.keys() & cells.keys():
            if isinstance(cells[name], list | tuple | np.ndarray):
                for section, spread in _SPREADS[name]:
                    data[section][spread] = 0.0
        if "type" in cells:
            data |= _without_type(base, data)
            if cells["type"] is not None:
                cells["type"] = cell_type(cells["type"], folder)
                _give_way_to_type(data, changes, inherited_by)
        elif (
            "health" in cells and base.cells.type and "capacity_ah" not in _without_type(base, data)["cells"]
        ):
            del data["cells"]["capacity_ah"]  # The type gives it again, for that health.
    balancer = changes.get("balancer")
    if (
        isinstance(balancer, Mapping)
        and balancer.get("current_a")
        and not ("kind" in balancer or base.balancer.kind)
    ):
        raise ValueError('balancer.current_a needs a `kind`, "passive" or "active"')
    for name, change in changes.items():
        if name == "demand" and isinstance(change, Mapping):
            change = _changed_demand(base.demand, dict(change), folder)
        elif isinstance(data.get(name), Settings | dict) and isinstance(change, Mapping):
            change = {**dict(data[name]), **change}
        data[name] = change
    return data


def cell_type(source: Any, folder: Path) -> Cell:
    try:
        return Cell._checked(source) if isinstance(source, Mapping) else Cell.load(source, folder)
    except ValueError as error:
        raise ValueError(f"cells.type: {error}") from None


def _without_type(base: Any, data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The cells and limits, less what the base's cell type or the defaults gave: a new type gives those."""
    cell = base.cells.type
    typed = type_settings(cell, base.cells.health) if cell else {"cells": {}, "limits": {}}
    defaults = {"cells": dict(Cells()) | typed["cells"], "limits": dict(Limits()) | typed["limits"]}
    return {
        section: {
            name: value for name, value in data[section].items() if value != given[name] and name != "ocv"
        }
        for section, given in defaults.items()
    }


def _give_way_to_type(data: dict[str, Any], changes: Mapping[str, Any], inherited_by: Path | None) -> None:
    """Drop the base's values for another cell. Those for each cell were measured, and stay."""
    rivals = [
        (section, name)
        for section, given in type_settings(changes["cells"]["type"]).items()
        for name in sorted(given.keys() & data[section].keys())
        if not isinstance(data[section][name], tuple)
    ]
    if {("cells", "capacity_ah"), ("cells", "resistance_ohm")} & set(rivals):
        for section, name in rivals:
            del data[section][name]
        return
    # The base names no cell of its own, so its values may well be meant for this one.
    own = {section: change for section, change in changes.items() if isinstance(change, Mapping)}
    kept = [f"{section}.{name}" for section, name in rivals if name not in own.get(section, ())]
    if kept and inherited_by:
        warnings.warn(
            f"{inherited_by} keeps its base's {', '.join(kept)} in place of the cell type's. To choose, set "
            "them in this file.",
            InheritedValueWarning,
            stacklevel=2,
        )


def _changed_demand(base: Load, change: dict[str, Any], folder: Path) -> dict[str, Any]:
    if "file" in change:  # The options for one file say nothing about another.
        return {**change, "file": str(folder / Path(str(change["file"])).expanduser())}
    if kind_of(change, base.kind) != base.kind:
        return change
    kept = dict(base)
    if set(change) - {"episode_s", "kind"}:
        kept.pop("profile", None)
    return {**kept, **change}


def _with_tables(cells: dict[str, Any], folder: Path) -> tuple[dict[str, Any], int | None]:
    """Replace the names of table files by their contents. Also return the per-cell table's length."""
    rows = None
    if "table" in cells:
        from bess_gym.tables.pack import read_cell_table  # pandas is slow to import.

        path = folder / Path(str(cells.pop("table"))).expanduser()
        columns = read_cell_table(path, **_take_options(cells, "table_"))
        for name in columns.keys() & cells.keys():
            raise ValueError(f"cells.{name} is set both here and in {path}; keep one")
        cells.update(columns)
        rows = max(map(len, columns.values()))
    ocv = cells.get("ocv")
    if isinstance(ocv, str | os.PathLike) and ocv not in CURVES:
        path = folder / Path(ocv).expanduser()
        if path.suffix or path.is_file():
            from bess_gym.tables.pack import read_ocv_table

            soc, volts = read_ocv_table(path, **_take_options(cells, "ocv_"))
            cells["ocv"] = {"soc": soc, "volts": volts}
    return cells, rows


def _take_options(cells: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): cells.pop(name) for name in list(cells) if name.startswith(prefix)}
