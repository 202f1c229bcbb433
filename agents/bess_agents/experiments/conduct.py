"""An experiment from start to end, as the command line runs it."""

import shlex
import sys
from pathlib import Path

from bess_agents.experiments.plan import Plan
from bess_agents.experiments.results import gather
from bess_agents.experiments.runner import complete
from bess_agents.experiments.store import Store
from bess_agents.reports.report import publish
from bess_agents.reports.tables import as_text
from bess_agents.reports.text import printable, slug

_MOST_FAILURES_SHOWN = 5


def conduct(
    plan: Plan, out: Path | None, workers: int | None, scheduler: str | None, diagnostics: bool
) -> bool:
    """Finish the plan's jobs, write the reports and print the tables. Return whether every job succeeded."""
    folder = out or Path("runs", f"{slug(plan.name)}-{plan.fingerprint()[:8]}")
    store = Store(folder)
    with store.claim(plan) as record:
        try:
            failures = complete(plan, store, workers, scheduler)
            results = gather(plan, store)
            publish(results, store, record, failures, diagnostics)
        except (KeyboardInterrupt, OSError):
            print(f"Stopped. {folder} keeps what is done, and the same command finishes it.", file=sys.stderr)
            raise

    print(f"\n{as_text(results)}\n")
    for run in plan.runs():
        if (model := store.path("models", run, ".zip")).exists():
            print(f"Model:       {model}")
    print(f"Report:      {folder / 'report.html'}")
    print(f"TensorBoard: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")
    for label, failure in list(failures.items())[:_MOST_FAILURES_SHOWN]:
        print(printable(f"Failed: {label}: {failure.reason}"), file=sys.stderr)
    if failures:
        details = folder / "failures.txt"
        print(
            f"Error: {len(failures)} of the jobs failed; see {details}. Run again to retry.", file=sys.stderr
        )
    return not failures
