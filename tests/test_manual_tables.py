"""scripts/update_tables.py, which writes the manual's result tables."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "update_tables.py"))
HEAD = """<!-- table
run = "trial"
rows = ["agent"]
columns = ["scenario", "metric"]
metrics = { "Cost" = "cost", "Worst, %" = "100 * max_cost" }
-->
"""


def test_a_marked_table_is_written_from_its_run_and_nothing_else_changes(tmp_path):
    rows = [("b", "series", "cost", 1234.4, 20.0), ("b", "enki", "cost", 0.12345, 0.5)]
    pd.DataFrame(rows, columns=["scenario", "agent", "metric", "mean", "max"]).to_csv(
        tmp_path / "summary.csv", index=False
    )
    runs = {"trial": SCRIPT["read_summary"](tmp_path)}
    other = HEAD.replace("trial", "other") + "kept\n<!-- end -->\n"
    table = "|  | `b`: Cost | `b`: Worst, % |\n| --- | --- | --- |\n| `series` | 1,234 | 2,000 |\n"
    assert SCRIPT["update"](f"Text\n{HEAD}old\n<!-- end -->\n{other}", runs) == (
        f"Text\n{HEAD}\n{table}| EnKI | 0.123 | 50.0 |\n\n<!-- end -->\n{other}"
    )
    with pytest.raises(SystemExit, match="no agent absent"):
        SCRIPT["update"](HEAD.replace("rows", 'agents = ["absent"]\nrows') + "<!-- end -->", runs)
