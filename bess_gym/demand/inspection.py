"""What was understood of a demand file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bess_gym.demand.options import ReadOptions
from bess_gym.demand.profile import Demand, median_step_s
from bess_gym.tables.messages import Notes, count


@dataclass(frozen=True)
class Inspection:
    """A file's demand, and how it was read. Every text is printable and on one line."""

    demand: Demand
    notes: Notes

    @property
    def sign(self) -> str:
        """What positive means in the file, and the evidence for it."""
        return self.notes.facts["Sign"]

    def describe(self) -> str:
        """The report that `bess inspect` prints."""
        time_s, power_w, told = self.demand.time_s, self.demand.power_w, self.notes.facts
        energy_wh = power_w * np.diff(time_s, append=self.demand.duration_s) / 3600
        facts = [
            *((name, told[name] or "none") for name in ("Source", "Time", "Demand", "Sign", "Other columns")),
            ("Rows", f"{time_s.size:,}"),
            ("Span", span_text(time_s[-1])),
            ("Duration", _seconds(self.demand.duration_s)),
            ("Median step", _seconds(median_step_s(time_s))),
            ("Power", f"{_si(power_w.min(), 'W')} to {_si(power_w.max(), 'W')}; positive is discharge"),
            ("Peak", _si(np.abs(power_w).max(), "W")),
            ("Discharged", _si(energy_wh[energy_wh > 0].sum(), "Wh")),
            ("Charged", _si(abs(energy_wh[energy_wh < 0].sum()), "Wh")),
            ("Missing values", told["Missing values"] or "none"),
        ]
        return report(facts, self.notes)


def describe_so_far(notes: Notes) -> str:
    """The report on a file that could not be read to the end."""
    columns = "Other columns" if "Demand" in notes.facts else "Columns"
    headings = ("Source", "Time", "Demand", "Sign", columns, "Rows", "Span", "Values")
    return report([(name, notes.facts[name]) for name in headings if notes.facts.get(name)], notes)


def describe_pack_table(path: Path, options: ReadOptions, notes: Notes) -> str:
    """The report on a per-cell or an OCV table. Empty if the file, having failed as a demand, is neither."""
    from bess_gym.tables import pack  # On use, as it loads the file libraries.

    if "Source" not in notes.facts or options.column or options.time_column:
        return ""
    form = options.model_dump(include={"sheet", "decimal", "encoding"})
    kind = pack.kind_of_table(path, form)
    facts = [("Source", notes.facts["Source"])]
    if kind == "cells":
        columns = pack.read_cell_table(path, **form)
        cells = count(max(map(len, columns.values())), "cell")
        facts += [("Kind", f"a per-cell table of {cells}; give it to a scenario as [cells] table")]
    elif kind == "ocv":
        columns = dict(zip(("soc", "volts"), pack.read_ocv_table(path, **form), strict=True))
        points = count(columns["soc"].size, "point")
        facts += [("Kind", f"an OCV table of {points}; give it to a scenario as [cells] ocv")]
    else:
        return ""
    return report(facts + [(name, f"{v.min():g} to {v.max():g}") for name, v in columns.items()], Notes())


def report(facts: list[tuple[str, str]], notes: Notes) -> str:
    """Lines of headings and texts, followed by the assumptions and the warnings."""
    remarks = [
        *(("Assumed", text) for text in notes.assumptions),
        *(("Warning", text) for text in notes.doubts),
    ]
    return "\n".join(f"{name + ':':<15} {text}" for name, text in facts + remarks)


def span_text(span_s: float) -> str:
    return f"{_seconds(span_s)} from the first row to the last"


def _seconds(value_s: float) -> str:
    for unit, size_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if value_s >= 2 * size_s:
            return f"{value_s:,.10g} s ({value_s / size_s:.3g} {unit})"
    return f"{value_s:.10g} s"


def _si(value: float, unit: str) -> str:
    for prefix, size in (("M", 1e6), ("k", 1e3)):
        if abs(value) >= size:
            return f"{value / size:.6g} {prefix}{unit}"
    return f"{value:.6g} {unit}"
