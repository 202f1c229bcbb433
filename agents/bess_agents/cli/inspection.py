"""`bess inspect`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bess_agents.cli.packs import inspect_pack, is_pack_log
from bess_agents.cli.shared import app, create, with_demand_options
from bess_agents.reports.text import printable
from bess_gym.demand.options import ReadOptions
from bess_gym.scenarios.scenario import BUILT_IN, Scenario
from bess_gym.settings import validate
from bess_gym.tables.options import TableOptions


@app.command("inspect")
@with_demand_options
def inspect_file(
    read: dict[str, Any],
    file: Annotated[
        Path,
        Argument(
            help="A demand file, a BMS log, a per-cell or OCV table, a scenario file or a built-in scenario."
        ),
    ],
    plot: Annotated[Path | None, Option(help="Draw the demand into this new PNG file.")] = None,
    voltage_columns: Annotated[str | None, Option(help="A BMS log's cell voltages, such as 'V_*'.")] = None,
    current_column: Annotated[str | None, Option(help="A BMS log's current.")] = None,
) -> None:
    """Show what is understood of a file or a scenario."""
    from bess_gym.demand.inspection import describe_pack_table, describe_so_far
    from bess_gym.demand.reader import inspect_demand
    from bess_gym.scenarios.sanity import describe
    from bess_gym.tables.messages import Notes

    if plot and plot.suffix.lower() != ".png":
        raise ValueError(f"--plot writes a PNG, so its name must end in .png, not {plot.name!r}")
    own = {"voltage_columns": voltage_columns, "current_column": current_column}
    as_pack = read | {name: value for name, value in own.items() if value is not None}
    if as_pack != read or (
        not plot and read.keys() <= TableOptions.model_fields.keys() and is_pack_log(file, read)
    ):
        return inspect_pack(file, as_pack)
    options = validate(ReadOptions, read)
    if file.suffix.lower() == ".toml" or (str(file) in BUILT_IN and not file.is_file()):
        if flags := [*read, *(["plot"] if plot else [])]:
            raise ValueError(f"--{flags[0].replace('_', '-')} is for a demand file, but {file} is a scenario")
        print(describe(Scenario.load(str(file))))
        return
    notes = Notes()
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The description lists them.
            inspection = inspect_demand(file, options, notes)
    except ValueError:
        if not plot and (text := describe_pack_table(file, options, notes)):
            print(text)
            return
        if notes.facts:
            print(describe_so_far(notes), flush=True)
        raise
    print(inspection.describe())
    if plot:
        from bess_agents.reports.figures import demand_figure

        create(plot, demand_figure(inspection.demand, printable(file.name)))
