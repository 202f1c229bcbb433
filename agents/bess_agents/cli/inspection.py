"""`bess inspect`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bess_agents.cli.shared import app, create, with_demand_options
from bess_agents.reports.text import printable
from bess_gym.demand.options import ReadOptions
from bess_gym.settings import validate


@app.command("inspect")
@with_demand_options
def inspect_file(
    read: dict[str, Any],
    file: Annotated[Path, Argument(help="A demand file: delimited text or xlsx.")],
    plot: Annotated[Path | None, Option(help="Draw the demand into this new PNG file.")] = None,
) -> None:
    """Show what is understood of a demand file."""
    from bess_gym.demand.reader import inspect_demand

    if plot and plot.suffix.lower() != ".png":
        raise ValueError(f"--plot writes a PNG, so its name must end in .png, not {plot.name!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The description lists them.
        inspection = inspect_demand(file, validate(ReadOptions, read))
    print(inspection.describe())
    if plot:
        from bess_agents.reports.figures import demand_figure

        create(plot, demand_figure(inspection.demand, printable(file.name)))
