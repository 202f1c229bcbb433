"""`bess bench`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bess_agents.cli.shared import app, create


@app.command()
def bench(
    quick: Annotated[bool, Option("--quick", help="Three-minute episodes, and no 100,000 cells.")] = False,
    out: Annotated[Path | None, Option(help="Also save the tables in this new Markdown file.")] = None,
) -> None:
    """Time the planners and the environments beside their peers."""
    from bess_agents.benchmark.suite import run_suite

    if out and out.exists():
        raise ValueError(f"{out} already exists; choose another --out")
    text = run_suite(quick)
    print(text)
    if out:
        create(out, text.encode())
