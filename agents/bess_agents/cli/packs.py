"""`bess inspect` and `bess fit` on a pack's BMS log."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

from bess_agents.reports.text import printable
from bess_gym.packs.logs import PackLogOptions
from bess_gym.tables.messages import checked

_FLAGS = ("cell", "capacity_ah", "voltage_min_v", "voltage_max_v")


def is_pack_log(path: Path, read: dict[str, Any]) -> bool:
    """Whether a file, with these flags, is to be read as a BMS log."""
    from bess_gym.packs import reader

    known = {name: value for name, value in read.items() if name in PackLogOptions.model_fields}
    return reader.is_pack_log(path, checked(PackLogOptions, known))


def inspect_pack(path: Path, read: dict[str, Any]) -> None:
    """Print what is understood of a BMS log."""
    from bess_agents.reports.pack import describe
    from bess_gym.packs.reader import read_pack_log

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The description lists them.
        print(describe(read_pack_log(path, **read)))


def fit_string(
    logs: list[Path], reading: dict[Path, dict[str, Any]], out: Path, overwrite: bool, flags: dict[str, Any]
) -> None:
    """Fit a pack, and write its files and its report. `reading` has the fitted logs first, then the rest."""
    from bess_agents.reports.pack import Compared, report, summary
    from bess_gym.packs.fit import fit_pack
    from bess_gym.packs.reader import read_pack_log
    from bess_gym.packs.result import check_logs, output_paths

    options = {name: value for name, value in flags.items() if value is not None}
    for name in sorted(set(options).union(*reading.values()) - {*_FLAGS, *PackLogOptions.model_fields}):
        raise ValueError(f"--{name.replace('_', '-')} is for one cell's tests, but {logs[0]} is a pack's log")
    paths, loaded = output_paths(out, overwrite), []
    for path, read in reading.items():
        print(printable(f"Reading {path}"), file=sys.stderr)
        loaded.append(read_pack_log(path, **read))
    check_logs(loaded)
    print("Fitting", file=sys.stderr)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The summary lists them.
        fit = fit_pack(loaded[: len(logs)], **options)
    print("Replaying the logs", file=sys.stderr)
    compared = [Compared.of(fit, log) for log in loaded]
    print(summary(fit, compared))
    page = report(fit, compared)
    fit.save(out, overwrite=overwrite)
    paths["report.html"].write_bytes(page.encode(errors="replace"))
    print(printable(f"Wrote {', '.join(str(path) for path in paths.values() if path.exists())}"))
    if fit.energy:
        scenario = shlex.quote(str(paths["scenario.toml"]))
        print(
            printable(
                f"Next: bess compare --scenario {scenario} --agent series --agent passive --agent active"
            )
        )
