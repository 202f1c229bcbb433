"""`bess fit`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from bess_agents.cli.shared import app, with_demand_options
from bess_agents.reports.text import printable
from bess_gym.cells.cell import Cell
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.logs import Log, read_log
from bess_gym.settings import validate
from bess_gym.tables.options import LogOptions


class _ManyChecks(TyperCommand):
    """Lets one `--check` take every file up to the next option, as a shell's wildcard gives them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt: list[str] = []
        checking = False
        for word in args:
            if word.startswith("-"):
                checking = word.partition("=")[0] == "--check"
            elif checking and spelt[-1] != "--check":
                spelt.append("--check")
            spelt.append(word)
        return super().parse_args(ctx, spelt)


@app.command("fit", cls=_ManyChecks)
@partial(with_demand_options, options=LogOptions)
def fit(
    read: dict[str, Any],
    logs: Annotated[
        list[Path], Argument(help="Drive cycles or pulse tests of one cell, as the cycler saved them.")
    ],
    slow: Annotated[Path | None, Option(help="A discharge from full to empty, at C/5 or less.")] = None,
    check: Annotated[list[Path] | None, Option(help="One or more logs to test the fit on, unseen.")] = None,
    out: Annotated[Path, Option(help="The cell file. The report goes beside it, as .html.")] = Path(
        "cell.toml"
    ),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace those two files if they exist.")] = False,
    ambient_k: Annotated[
        list[str] | None,
        Option(
            metavar="[TEXT=]K",
            help="The ambient of every log, or of those with TEXT in their path. Repeatable.",
        ),
    ] = None,
    name: Annotated[str | None, Option(help="The cell's name. By default, that of its file.")] = None,
    credit: Annotated[str | None, Option(help="Who measured the cell; kept in its file.")] = None,
    branches: Annotated[int, Option(help="The most RC branches to use, from 0 to 3.")] = 3,
    capacity_ah: Annotated[float | None, Option(help="The capacity, if there is no slow test.")] = None,
    activation_energy_j_per_mol: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    heat_capacity_j_per_k: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    thermal_resistance_k_per_w: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    voltage_min_v: Annotated[float | None, Option(help="Limit: the cut-off voltage.")] = None,
    voltage_max_v: Annotated[float | None, Option(help="Limit: the top voltage.")] = None,
    temperature_max_k: Annotated[float | None, Option(help="Limit: the highest temperature.")] = None,
    discharge_current_a: Annotated[float | None, Option(help="Limit: the largest discharge current.")] = None,
    charge_current_a: Annotated[float | None, Option(help="Limit: the largest charge current.")] = None,
) -> None:
    """Fit a cell type to a cycler's logs, for `[cells] type`, and report how well it predicts."""
    given = dict(locals(), name=name or out.stem)
    options = validate(FitOptions, {key: given[key] for key in FitOptions.model_fields})
    page = _report_path(out, overwrite)
    logs, check = (list({path.resolve(): path for path in paths}.values()) for paths in (logs, check or []))
    seen = [*logs, slow] if slow else logs
    for path in check:
        if path.resolve() in map(Path.resolve, seen):
            raise ValueError(f"{path} is fitted too, so it cannot check the fit; name it only once")
    ambients = _ambients(ambient_k or [], [*seen, *check])

    from bess_agents.reports.fit import report, summary
    from bess_gym.cells.fitting.check import check as replayed
    from bess_gym.cells.fitting.pieces import check_usable

    def load(path: Path) -> Log:
        _say(f"Reading {path}")
        log = read_log(path, ambient_k=ambients.get(path), **read)
        check_usable(log)
        return log

    fitted, sweep, unseen = [load(p) for p in logs], load(slow) if slow else None, [load(p) for p in check]
    _say("Fitting")
    cell = Cell.fit(fitted, slow=sweep, **dict(options))

    _say("Replaying the logs")
    checks = [replayed(cell, log) for log in fitted], [replayed(cell, log) for log in unseen]
    print(summary(cell, *checks))
    _say("Drawing the report")
    text = report(cell, *checks)
    _report_path(out, overwrite)  # Another fit may have finished meanwhile.
    cell.save(out)
    page.write_bytes(text.encode(errors="replace"))
    print(printable(f"Wrote {out} and {page}"))


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _report_path(out: Path, overwrite: bool) -> Path:
    if out.suffix.lower() != ".toml":
        raise ValueError(f"--out names the cell file, so it must end in .toml, not {str(out)!r}")
    page = out.with_suffix(".html")
    for path in (out, page):
        if path.is_dir():
            raise ValueError(f"{path} is a folder; choose another --out")
        if path.exists() and not overwrite:
            raise ValueError(f"{path} already exists; choose another --out, or add --overwrite")
    return page


def _ambients(rules: list[str], paths: list[Path]) -> dict[Path, float]:
    """Each log's ambient, by the rule with the longest text that is in its path."""
    found = {}
    for text, _, value in sorted((rule.rpartition("=") for rule in rules), key=lambda parts: len(parts[0])):
        try:
            kelvin = float(value)
        except ValueError:
            kelvin = 0.0
        if not 150 < kelvin < 500:
            raise ValueError(f"--ambient-k must be in kelvin, not {value!r}; 25 °C is 298.15")
        if not (matched := [path for path in paths if text in str(path)]):
            raise ValueError(f"--ambient-k: no log has {text!r} in its path")
        found.update(dict.fromkeys(matched, kelvin))
    return found
