"""Do what a results folder still lacks, one job at a time."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from tqdm import tqdm

from bess_agents import loading
from bess_agents.experiments.entrants import Entrant
from bess_agents.experiments.evaluation import Episode, evaluate
from bess_agents.experiments.plan import Plan, Run, scenario_digest
from bess_agents.experiments.store import Store
from bess_agents.experiments.workers import Failure, open_pool, usable_cores
from bess_agents.reports import board
from bess_agents.rl.training import Checkpoint, Course, advance

_BAR = "{percentage:3.0f}%|{bar:20}| [{elapsed}<{remaining}] {desc}"
_SEGMENT_WORK = 25  # A training segment takes about as long as this many episodes.


class _Job(NamedTuple):
    label: str
    call: tuple[Any, ...]  # a function and its arguments
    keep: Callable[[Any], list["_Job"]]  # saves the result, and returns the jobs that can now start
    work: int = 1
    later_work: int = 0  # of the jobs that wait for this one


def complete(plan: Plan, store: Store, workers: int | None, scheduler: str | None) -> dict[str, Failure]:
    """Run the missing jobs. Return those that failed, by label; the others are saved all the same."""
    # Long chains go first, so that no core is left with one at the end.
    jobs = (job for run in plan.runs() for job in _missing(plan, store, run))
    waiting = deque(sorted(jobs, key=lambda job: -job.later_work))
    failures: dict[str, Failure] = {}
    if not waiting:
        return failures
    total, done = sum(job.work + job.later_work for job in waiting), 0
    if workers is None:
        threads = max(options.get("threads", 1) for options in plan.resolved_options.values())
        workers = usable_cores() // threads if isinstance(threads, int) else usable_cores()
    running: dict[Future[Any], _Job] = {}
    interval_s = 0.2 if sys.stderr.isatty() else 5.0
    with (
        tqdm(total=total, bar_format=_BAR, mininterval=interval_s, miniters=0, smoothing=0) as bar,
        open_pool(min(workers, total), scheduler, lambda part: bar.update(done + part - bar.n)) as pool,
    ):
        while waiting or running:
            while waiting:
                bar.desc = next(iter(running.values()), waiting[0]).label
                if (future := pool.submit(*waiting[0].call)) is None:
                    break
                running[future] = waiting.popleft()
            for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                job, result = running.pop(future), _outcome(future)
                if isinstance(result, Failure):
                    failures[job.label] = result
                    done += job.work + job.later_work
                else:
                    waiting.extendleft(reversed(job.keep(result)))
                    done += job.work
            bar.update(min(done + sum(map(pool.progress, running)), total) - bar.n)
        bar.desc = ""
    return failures


def _outcome(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:
        return Failure(f"its worker was lost ({type(error).__name__})", str(error))


def _missing(plan: Plan, store: Store, run: Run) -> list[_Job]:
    entrant = plan.entrants[run.agent]
    if entrant.kind == "learner":
        saved = store.model(run)
        if saved is None:
            return [_segment(plan, store, run, store.checkpoint(run))]
        entrant = entrant.trained(saved)
    return list(_episodes(plan, store, run, entrant))


def _episodes(plan: Plan, store: Store, run: Run, entrant: Entrant) -> Iterator[_Job]:
    def keep(seed: int, episode: Episode) -> list[_Job]:
        store.save_episode(run, seed, episode)
        return []

    for seed in plan.eval_seeds:
        if store.metrics(run, seed) is None:
            call = (evaluate, entrant, plan.scenarios[run.scenario], seed, seed == plan.eval_seeds[0])
            yield _Job(f"{run.label} on {run.scenario}, seed {seed}", call, functools.partial(keep, seed))


def _segment(plan: Plan, store: Store, run: Run, last: Checkpoint) -> _Job:
    entrant, scenario = plan.entrants[run.agent], plan.scenarios[run.scenario]
    course = Course(
        entrant.use,
        entrant.options,
        entrant.training,
        scenario,
        entrant.env_id,
        run.train_seed or 0,
        plan.eval_seeds,
    )

    def keep(checkpoint: Checkpoint) -> list[_Job]:
        if checkpoint.state is None:
            history = {
                "scenario": scenario_digest(scenario),
                "seeds": plan.eval_seeds,
                "curve": checkpoint.curve,
            }
            store.save_model(run, loading.with_history(checkpoint.model, history))
            return _missing(plan, store, run)
        store.save_checkpoint(run, checkpoint)
        board.write_curve(store.path("tensorboard", run), checkpoint.curve)
        return [_segment(plan, store, run, checkpoint)]

    segments = entrant.training.checkpoints - len(last.curve) if entrant.has_train_seeds else 1
    unevaluated = sum(store.metrics(run, seed) is None for seed in plan.eval_seeds)
    later_work = (segments - 1) * _SEGMENT_WORK + unevaluated
    label = f"training {run.label} on {run.scenario}"
    return _Job(label, (advance, course, last), keep, _SEGMENT_WORK, later_work)
