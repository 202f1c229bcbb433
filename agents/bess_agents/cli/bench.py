"""`bess bench`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bess_agents.cli.shared import app, create


@app.command()
def bench(
    quick: Annotated[
        bool, Option("--quick", help="Short episodes, up to 10,000 cells, and no timing of the first use.")
    ] = False,
    out: Annotated[Path | None, Option(help="Also save the tables in this new Markdown file.")] = None,
    nmpc: Annotated[
        bool, Option("--nmpc", help="Run NMPC for the whole episode, which takes far longer than the rest.")
    ] = False,
) -> None:
    """Time the planners and the environments beside their peers."""
    from bess_agents.benchmark.suite import FULL, QUICK, run_suite

    if out and out.exists():
        raise ValueError(f"{out} already exists; choose another --out")
    text = run_suite(QUICK if quick else FULL, nmpc)
    print(text)
    if out:
        create(out, text.encode())
