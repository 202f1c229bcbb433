"""`bess fit`."""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from bess_agents.cli.packs import fit_string, is_pack_log
from bess_agents.cli.shared import app, with_demand_options
from bess_agents.reports.text import printable
from bess_gym.cells.cell import Cell
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.logs import Log, read_log
from bess_gym.packs.logs import PackLogOptions
from bess_gym.settings import validate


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
@partial(with_demand_options, options=PackLogOptions, repeatable=True)
def fit(
    read: dict[str, Any],
    logs: Annotated[
        list[Path], Argument(help="One cell's drive cycles or pulse tests, or a pack's BMS logs.")
    ],
    slow: Annotated[Path | None, Option(help="A discharge from full to empty, at C/5 or less.")] = None,
    check: Annotated[list[Path] | None, Option(help="One or more logs to test the fit on, unseen.")] = None,
    out: Annotated[
        Path | None, Option(help="The cell file (cell.toml) and its .html report, or a pack's folder (pack).")
    ] = None,
    cell_type: Annotated[
        str | None, Option("--cell", help="A pack's type: a shipped cell or a file.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace those files if they exist.")] = False,
    ambient_k: Annotated[list[str] | None, Option(help="The temperature around the cell.")] = None,
    name: Annotated[str | None, Option(help="The cell's name. By default, that of its file.")] = None,
    credit: Annotated[str | None, Option(help="Who measured the cell; kept in its file.")] = None,
    branches: Annotated[int, Option(help="The most RC branches to use, from 0 to 3.")] = 3,
    diffusion: Annotated[
        bool | None, Option(help="Fit a surface SoC. By default, if a log falls off a plateau like LFP's.")
    ] = None,
    capacity_ah: Annotated[float | None, Option(help="Hold this. By default, the slow test's.")] = None,
    activation_energy_j_per_mol: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    heat_capacity_j_per_k: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    thermal_resistance_k_per_w: Annotated[float | None, Option(help="Hold this; do not fit it.")] = None,
    voltage_min_v: Annotated[float | None, Option(help="Limit: the cut-off voltage.")] = None,
    voltage_max_v: Annotated[float | None, Option(help="Limit: the top voltage.")] = None,
    temperature_max_k: Annotated[float | None, Option(help="Limit: the highest temperature.")] = None,
    discharge_current_a: Annotated[float | None, Option(help="Limit: the largest discharge current.")] = None,
    charge_current_a: Annotated[float | None, Option(help="Limit: the largest charge current.")] = None,
) -> None:
    """Fit a cell type to a cycler's logs, or each cell of a pack to its BMS logs, and report on the fit.

    --ambient-k and the options for reading can be repeated, and given as TEXT=VALUE for only the logs with
    TEXT in their path: --temperature-column warm=Ts1.
    """
    given = {key: value for key, value in locals().items() if key in FitOptions.model_fields}
    logs, check = (list({path.resolve(): path for path in paths}.values()) for paths in (logs, check or []))
    seen = [*logs, slow] if slow else logs
    for path in check:
        if path.resolve() in map(Path.resolve, seen):
            raise ValueError(f"{path} is fitted too, so it cannot check the fit; name it only once")
    reading = _for_each_log({**read, "ambient_k": ambient_k or []}, [*seen, *check])
    if is_pack_log(logs[0], reading[logs[0]]):
        given |= {"cell": cell_type, "slow": slow, "branches": None if branches == 3 else branches}
        return fit_string(logs, reading, out or Path("pack"), overwrite, given)
    if cell_type is not None:
        raise ValueError(
            f"--cell is for a pack's log, but {logs[0]} has no numbered columns of cell voltages"
        )
    out = out or Path("cell.toml")
    options, page = validate(FitOptions, given | {"name": name or out.stem}), _report_path(out, overwrite)

    from bess_agents.reports.fit import report, summary
    from bess_gym.cells.fitting.check import check as replayed

    loaded = _read_logs(reading)
    fitted, sweep = [loaded[path] for path in logs], loaded[slow] if slow else None
    _say("Fitting")
    cell = Cell.fit(fitted, slow=sweep, **dict(options))

    _say("Replaying the logs")
    unseen, failures = [], []
    for path in check:
        try:
            unseen.append(replayed(cell, loaded[path]))
        except ValueError as error:  # The fit is kept all the same.
            failures.append(str(error))
    checks = [replayed(cell, log) for log in fitted], unseen
    print(summary(cell, *checks))
    _say("Drawing the report")
    text = report(cell, *checks)
    _report_path(out, overwrite)  # Another fit may have finished meanwhile.
    cell.save(out)
    page.write_bytes(text.encode(errors="replace"))
    print(printable(f"Wrote {out} and {page}"))
    if failures:
        raise ValueError(f"not every log could be checked: {' '.join(failures)}")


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


def _for_each_log(given: dict[str, Any], paths: list[Path]) -> dict[Path, dict[str, Any]]:
    """Each log's arguments for `read_log`. Of the values TEXT=VALUE, the longest TEXT in its path wins."""
    found: dict[Path, dict[str, Any]] = {path: {} for path in paths}
    for name, values in given.items():
        rules = []
        for word in values if isinstance(values, list) else [values]:
            text, equals, value = str(word).partition("=")
            if equals and any(text in str(path) for path in paths):
                rules.append((text, value))
            elif equals and not name.endswith(("_column", "sheet")):  # Their names may hold that sign.
                raise ValueError(f"--{name.replace('_', '-')}: no log has {text!r} in its path")
            else:
                rules.append(("", word))
        for text, value in sorted(rules, key=lambda rule: len(rule[0])):
            for path in (path for path in paths if text in str(path)):
                found[path][name] = _kelvin(value) if name == "ambient_k" else value
    return found


def _kelvin(text: str) -> float:
    with suppress(ValueError):
        if 150 < float(text) < 500:
            return float(text)
    raise ValueError(f"--ambient-k must be in kelvin, not {text!r}; 25 °C is 298.15")


def _read_logs(reading: dict[Path, dict[str, Any]]) -> dict[Path, Log]:
    """Read each log. One may lack the temperature column that is named, if another has it."""
    logs, lacking = {}, []
    for path, options in reading.items():
        _say(f"Reading {path}")
        try:
            logs[path] = read_log(path, **options)
        except ValueError as error:
            if "--temperature-column" not in str(error):
                raise
            logs[path] = read_log(path, **{**options, "temperature_column": None})
            lacking.append((options["temperature_column"], error))
    named = [options.get("temperature_column") for options in reading.values()]
    for column, refusal in lacking:
        if sum(column == other for other, _ in lacking) == named.count(column):
            raise refusal
        _say(f"{refusal} It is read as if that column had not been named.")
    return logs
