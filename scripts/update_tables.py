"""Regenerate the manual's result tables: python scripts/update_tables.py RESULTS_FOLDER [...]

A table is written between two comments. The first says in TOML what the table shows:

    <!-- table
    run = "all-packs"        # the experiment's name; a table of another run is left as it is
    rows = ["agent"]         # of "agent", "scenario" and "metric"
    columns = ["scenario"]   # of the same; what is in neither list must have one value
    agents = ["enki"]        # by default, all; `scenarios` likewise
    metrics = { "Served, %" = "100 * served_fraction" }
    -->
    <!-- end -->

A metric is an expression of the means in summary.csv. Its other columns are prefixes, as in
`max_hottest_temperature_k`, `difference_life_years` or `over_bound_mean_cost_w`.
"""

import itertools
import json
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from bess_agents.reports.numbers import figure

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- table\n(.*?)-->\n).*?(<!-- end -->)", re.DOTALL | re.MULTILINE)
LABELS = {"enki": "EnKI", "cellmpc": "CellMPC", "cellmpc-gentle": "CellMPC, gentle", "nmpc": "NMPC"}
LABELS |= {"fixed": "Fixed θ", "bound": "Bound"}


def read_summary(folder: Path) -> pd.DataFrame:
    """A row for each scenario and agent, and a column for each statistic of each metric."""
    if (folder / "failures.txt").exists():
        raise SystemExit(f"Jobs failed in {folder}; finish the run first.")
    wide: Any = pd.read_csv(folder / "summary.csv").pivot(index=["scenario", "agent"], columns="metric")
    wide.columns = [metric if kind == "mean" else f"{kind}_{metric}" for kind, metric in wide.columns]
    return wide.reindex(pd.read_csv(folder / "summary.csv").set_index(["scenario", "agent"]).index.unique())


def table(summary: pd.DataFrame, settings: dict[str, Any]) -> str:
    values = {title: summary.eval(expression) for title, expression in settings["metrics"].items()}
    names = {"metric": list(values)}
    for axis in ("agent", "scenario"):
        names[axis] = settings.get(f"{axis}s", list(summary.index.unique(axis)))
        for name in set(names[axis]) - set(summary.index.unique(axis)):
            raise SystemExit(f"The run {settings['run']} has no {axis} {name}.")
    for axis in names.keys() - {*settings["rows"], *settings["columns"]}:
        if len(names[axis]) > 1:
            raise SystemExit(f"A table of {settings['run']} must put {axis!r} in its rows or its columns.")

    def places(axes: list[str]) -> list[dict[str, str]]:
        return [dict(zip(axes, each, strict=True)) for each in itertools.product(*map(names.get, axes))]  # type: ignore[arg-type]

    def label(place: dict[str, str]) -> str:
        return ": ".join(
            name if k == "metric" else LABELS.get(name, f"`{name}`") for k, name in place.items()
        )

    def cell(place: dict[str, str]) -> str:
        at = {axis: each[0] for axis, each in names.items()} | place
        value = values[at["metric"]].get((at["scenario"], at["agent"]))
        return "-" if pd.isna(value) else figure(round(value, 6))

    columns = places(settings["columns"])
    lines = [["", *map(label, columns)], ["---"] * (len(columns) + 1)]
    lines += [[label(row), *(cell(row | column) for column in columns)] for row in places(settings["rows"])]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def update(text: str, runs: dict[str, pd.DataFrame]) -> str:
    def block(match: re.Match[str]) -> str:
        settings = tomllib.loads(match[2])
        if settings["run"] not in runs:
            return match[0]
        return f"{match[1]}\n{table(runs[settings['run']], settings)}\n{match[3]}"

    return BLOCK.sub(block, text)


def main(folders: list[Path]) -> None:
    runs = {json.loads((e / "experiment.json").read_bytes())["name"]: read_summary(e) for e in folders}
    pages = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
    named = {tomllib.loads(match[2])["run"] for text in pages.values() for match in BLOCK.finditer(text)}
    if not runs or runs.keys() - named:
        raise SystemExit(f"Give the results folders of some of these runs: {', '.join(sorted(named))}.")
    for page, text in {page: update(text, runs) for page, text in pages.items()}.items():
        if text != pages[page]:
            page.write_text(text, encoding="utf-8")
            print(f"Updated {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main([Path(each) for each in sys.argv[1:]])
