"""The `bess` command. Each subcommand imports what it needs, so that `--help` is quick."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer
from tqdm import tqdm
from typer import Option

import bess_gym
from bess_agents.cli import bench, experiments, fit, inspection  # noqa: F401  Each adds its commands.
from bess_agents.cli.shared import app
from bess_agents.reports.text import printable


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bess-gym {bess_gym.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _warn(message: Warning | str, *details: Any) -> None:
    tqdm.write(f"Warning: {printable(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. With BESS_DEBUG=1 in the environment, an error shows its traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # A legacy console has no θ or µ.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _warn  # type: ignore[assignment]
        try:
            app(arguments, prog_name="bess")
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("BESS_DEBUG"):
                raise
            named = isinstance(error, OSError) and error.filename
            reason = f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory"  # type: ignore[union-attr]
            sys.exit(f"Error: {printable(reason)}")
