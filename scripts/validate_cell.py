"""Check the cell model against a measured drive cycle. See docs/validation.md."""

import sys
from pathlib import Path

import typer

from bess_agents.experiments.measured_cell import write_validation


def main(cycle: Path, slow_discharge: Path, out: Path) -> None:
    """Fit on half of CYCLE (.mat), with the OCV from SLOW_DISCHARGE (.mat); save errors and a plot in OUT."""
    try:
        print(write_validation(cycle, slow_discharge, out))
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
