"""The results as the command prints them."""

import textwrap

from bess_agents.reports.answer import answer
from bess_agents.reports.results import Results
from bess_agents.reports.tables import overview, tables

_WIDTH = 110


def answers(results: Results) -> str:
    blocks = []
    for scenario in results.scenarios:
        _, verdict, against_series = answer(results, scenario)
        lines = [_wrapped(f"{scenario}: {verdict}", 0)]
        if against_series:
            lines += [
                f"  Against {results.series}, the plain string:",
                *(_wrapped(e, 4) for e in against_series),
            ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_text(results: Results) -> str:
    blocks = [answers(results)]
    blocks += [f"{caption}\n{table.to_string()}" for caption, table in overview(results).items()]
    for scenario in results.scenarios:
        blocks.append(f"== {scenario} ==")
        blocks += [f"{caption}\n{table.to_string()}" for caption, table in tables(results, scenario).items()]
    return "\n\n".join(blocks)


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 2),
        break_long_words=False,
        break_on_hyphens=False,
    )
