"""`compare`: an experiment from start to end. `bess train`, `evaluate` and `compare` all call it."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bess_agents.experiments.comparison import Comparison, JobsFailedError
from bess_agents.experiments.definition.arguments import merge_arguments
from bess_agents.experiments.definition.plan import Plan, make_plan
from bess_agents.experiments.running.jobs import complete
from bess_agents.experiments.running.workers import isolated
from bess_agents.experiments.storage.reading import read_results, tell_of_reuse
from bess_agents.experiments.storage.store import Store
from bess_agents.reports.report import publish
from bess_agents.reports.text import printable, slug

PathLike = str | os.PathLike[str]
Seeds = int | str | Iterable[int]


def compare(
    agents: Any = None,
    scenarios: Any = None,
    *,
    seeds: Seeds | None = None,
    out: PathLike | None = None,
    experiment: PathLike | None = None,
    name: str = "compare",
    reference: str | None = None,
    bound: bool | None = None,
    years: float | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    n_cells: int | None = None,
    step_s: float | None = None,
    demand: Any = None,
    options: Mapping[str, Any] | None = None,
    statistics: PathLike | None = None,
    steps: int | None = None,
    train_seeds: Seeds | None = None,
    train_on: Any = None,
    rerun: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    diagnostics: bool = False,
) -> Comparison:
    """Train the learners among `agents`, run every agent on the same seeds, and write the report.

    What `out` already holds is reused, except for agents that are objects of this program. The arguments
    override the file `experiment`.

    Args:
        agents: A list, or a dict from labels. An agent is a name, a saved or built agent, a list of such
            models, a `Planner` class, a function of the env or of the observation, or a dict of settings.
        scenarios: A built-in name, a file or a `Scenario`; a list of them; or a dict from labels.
        seeds: Of the episodes: a number, a list, or text such as "0-9".
        out: The results folder. By default, one in runs/ that is named after the settings.
        experiment: An experiment file.
        name: Leads the report's title, where no file gives one.
        reference: The agent that paired differences are from.
        bound: Whether to add the lower bound as a row.
        years: Age the cells, and repeat the demand for this long.
        sweep: One or two settings, such as "cells.capacity_spread", each with its values.
        n_cells: Replaces that of every scenario.
        step_s: Likewise.
        demand: Likewise: a file, a `Demand`, an array of watts, or the `[demand]` section as a dict.
        options: The keyword arguments of a single agent.
        statistics: The `VecNormalize` file of a single saved model.
        steps: Simulated steps of training.
        train_seeds: A learner is trained once with each.
        train_on: Scenarios on which a learner trains once, in place of each scenario in turn.
        rerun: Run everything anew, and move the stored results to earlier/.
        jobs: Worker processes. By default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the jobs.
        diagnostics: Also log solvers' and trainers' inner figures to TensorBoard.

    Returns:
        The tables as DataFrames, and the paths of the folder and the report.

    Raises:
        RuntimeError: If a job fails. The others are stored, and are the error's `comparison`.
    """
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise ValueError(f"jobs must be a whole number from 1, not {jobs!r}")
    file = None if experiment is None else Path(experiment).expanduser()
    settings, objects = merge_arguments(
        file,
        agents,
        scenarios,
        _given(options=options, statistics=statistics, steps=steps, train_on=train_on),
        _given(
            eval_seeds=seeds,
            train_seeds=train_seeds,
            reference=reference,
            bound=bound,
            years=years,
            sweep=sweep,
        ),
    )
    if isinstance(demand, str | os.PathLike):
        demand = {"file": demand}
    changes = _given(n_cells=n_cells, step_s=step_s, demand=demand)
    title, folder = (file.stem, file.parent) if file else (name, Path())
    with isolated():
        plan = make_plan(printable(title), settings, folder, changes, objects)
    if train_seeds is not None and not any(each.is_rl or each.members for each in plan.agents.values()):
        warnings.warn("train_seeds is not used: no agent is trained, or has several models.", stacklevel=2)
    store = Store(
        Path(out).expanduser() if out else Path("runs", f"{slug(plan.name)}-{plan.fingerprint()[:8]}")
    )
    with store.claim(plan):
        _set_aside(plan, store, rerun)
        tell_of_reuse(plan, store)
        try:
            results = read_results(plan, store, complete(plan, store, jobs, scheduler))
            comparison = Comparison(plan, store, results, publish(results, store.folder, diagnostics))
        except (KeyboardInterrupt, OSError):
            again = "the same command without --rerun" if rerun else "the same command"
            print(f"Stopped. {store.folder} keeps what is done, and {again} finishes it.", file=sys.stderr)
            raise
    if results.failures:
        raise JobsFailedError(comparison)
    return comparison


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _set_aside(plan: Plan, store: Store, everything: bool) -> None:
    runs = [run for run in plan.runs() if everything or not plan.agents[run.agent].is_identified]
    if earlier := store.set_aside(plan, runs):
        whose = "" if everything else f" of {', '.join(dict.fromkeys(run.agent for run in runs))}"
        print(printable(f"The earlier results{whose} are kept in {earlier}."), file=sys.stderr)
