"""The results as the command prints them."""

import textwrap

from bess_agents.reports.answer import answers
from bess_agents.reports.assumptions import assumptions, designs
from bess_agents.reports.results import Results
from bess_agents.reports.tables import overview, owner_tables, tables

_WIDTH = 110


def verdicts(results: Results) -> str:
    blocks = []
    for name, answer in answers(results).items():
        lines = [_wrapped(f"{name}: {answer.verdict}", 0)]
        if answer.differences:
            lines += [f"  Against {answer.against}:", *(_wrapped(each, 4) for each in answer.differences)]
        blocks.append("\n".join(lines))
    if results.points:
        blocks += [_wrapped(f"{name}: {text}", 0) for name, text in results.under_bound.items()]
    return "\n\n".join(blocks)


def as_text(results: Results) -> str:
    blocks = [verdicts(results)]
    blocks += [f"{caption}\n{table.to_string()}" for caption, table in overview(results).items()]
    for scenario in () if results.points else results.scenarios:
        blocks.append(f"== {scenario} ==")
        if results.years:
            assumed = assumptions(results.scenarios[scenario], results.years) | designs(results, scenario)
            blocks.append("\n".join(_wrapped(f"{name}: {text}", 0) for name, text in assumed.items()))
        shown = (owner_tables if results.years else tables)(results, scenario)
        blocks += [f"{caption}\n{table.to_string()}" for caption, table in shown.items()]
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
