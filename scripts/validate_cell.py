"""Fit a cell to one drive cycle, and save how well it matches. `bess fit` does more; see docs/cells.md."""

import sys
from pathlib import Path

import typer

from bess_agents.cli.shared import create
from bess_agents.reports.fit import log_figure, summary
from bess_gym import Cell, read_log
from bess_gym.cells.fitting.check import check


def main(cycle: Path, slow_discharge: Path, out: Path) -> None:
    """Fit to CYCLE, with the OCV from SLOW_DISCHARGE; save the errors and a plot in OUT."""
    try:
        if any(out.glob("measured_cell.*")):
            raise ValueError(f"{out} already holds a result. Choose another folder.")
        log = read_log(cycle)
        cell = Cell.fit(log, slow=read_log(slow_discharge))
        found = check(cell, log)
        print(text := summary(cell, [found], []))
        create(out / "measured_cell.md", f"```\n{text}\n```\n".encode())
        create(out / "measured_cell.png", log_figure(found))
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
