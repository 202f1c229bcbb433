"""Do what a results folder still lacks, one job at a time."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from tqdm import tqdm

from bess_agents import loading
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.plan import Plan
from bess_agents.experiments.running.evaluation import advance_run
from bess_agents.experiments.running.tuning import tune_on_lives
from bess_agents.experiments.running.workers import Outcome, Pool, open_pool, usable_cores
from bess_agents.experiments.storage.store import Episode, Store
from bess_agents.reports import board
from bess_agents.reports.results import Failure, Run
from bess_agents.rl.training import Checkpoint, advance

_BAR = "{percentage:3.0f}%|{bar:20}| [{elapsed}<{remaining}] {desc}"
# About how many episodes a training segment, and a bound, take as long as.
_SEGMENT_WORK = _BOUND_WORK = 25


class _Job(NamedTuple):
    run: Run
    label: str
    call: tuple[Any, ...]  # a function and its arguments
    # It saves the result and its warnings, and returns the jobs that can now start.
    keep: Callable[[Any, list[str]], list["_Job"]]
    work: int = 1
    later_work: int = 0  # of the jobs that wait for this one


def complete(plan: Plan, store: Store, workers: int | None, scheduler: str | None) -> dict[str, Failure]:
    """Run the missing jobs. Return those that failed, by label; the others are saved all the same."""
    # Long chains go first, so that no core is left with one at the end.
    missing = (job for run in plan.runs() for job in _missing(plan, store, run))
    jobs = sorted(missing, key=lambda job: -job.work - job.later_work)
    if not jobs:
        return {}
    if workers is None:
        threads = max(options.get("threads", 1) for options in plan.resolved_options.values())
        workers = usable_cores() // threads if isinstance(threads, int) else usable_cores()
    sent = [job for job in jobs if plan.agents[job.run.agent].can_travel]
    kept = [job for job in jobs if not plan.agents[job.run.agent].can_travel]
    total, interval_s = sum(job.work + job.later_work for job in jobs), 0.2 if sys.stderr.isatty() else 5.0
    with tqdm(total=total, bar_format=_BAR, mininterval=interval_s, miniters=0, smoothing=0) as bar:
        tally = _Tally(plan, bar)
        most = min(workers, sum(1 + job.later_work for job in sent))
        for group, count, address in ((sent, most, scheduler), (kept, 1, None)):
            if group:
                with open_pool(count, address, tally.show_own) as pool:
                    _drain(deque(group), pool, tally)
        bar.desc = ""
    return tally.failures


class _Tally:
    def __init__(self, plan: Plan, bar: Any) -> None:
        self.bar, self.failures, self._notices, self._done = bar, dict[str, Failure](), plan.notices, 0
        self.last_work = 1  # of the job that was submitted last

    def show_own(self, fraction: float) -> None:
        """The progress of a job that runs in this process."""
        self.show(fraction * self.last_work)

    def show(self, under_way: float) -> None:
        self.bar.update(min(self._done + under_way, self.bar.total) - self.bar.n)

    def settle(self, job: _Job, future: Future[Outcome]) -> list[_Job]:
        """Keep a finished job's result, and return the jobs that can now start."""
        try:
            result, notices = future.result()
        except Exception as error:
            result, notices = Failure(f"its worker was lost ({type(error).__name__})", str(error)), []
        self._done += 0 if isinstance(result, bytes) else job.work  # A paused life is not done.
        following = []
        if isinstance(result, Failure):
            self.failures[job.label] = result
            self._done += job.later_work
        else:
            following = job.keep(result, [notice.text for notice in notices])
        for notice in notices:
            self._notices.warn(notice, job.run.scenario, job.run.agent)
        return following


def _drain(waiting: deque[_Job], pool: Pool, tally: _Tally) -> None:
    running: dict[Future[Outcome], _Job] = {}
    while waiting or running:
        while waiting:
            tally.bar.desc = next(iter(running.values()), waiting[0]).label
            tally.last_work = waiting[0].work
            if (future := pool.submit(*waiting[0].call)) is None:
                break
            running[future] = waiting.popleft()
        for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
            waiting.extendleft(reversed(tally.settle(running.pop(future), future)))
        tally.show(sum(job.work * pool.progress(future) for future, job in running.items()))


def _missing(plan: Plan, store: Store, run: Run) -> list[_Job]:
    spec = plan.spec(run)
    if spec.kind == "learner":
        saved = store.model(plan.trainee(run))
        if saved is None:
            return [_segment(plan, store, run, store.checkpoint(run))] if run == plan.trainee(run) else []
        spec = spec.trained(saved)
    return list(_episodes(plan, store, run, spec))


def _episodes(plan: Plan, store: Store, run: Run, spec: AgentSpec) -> Iterator[_Job]:
    alike = plan.alike(run)
    for seed in plan.eval_seeds:
        lacking = [each for each in alike if store.episode(each, seed) is None]
        if lacking[:1] == [run]:
            yield _episode(plan, store, lacking, spec, seed, *store.paused(run, seed))


def _episode(
    plan: Plan,
    store: Store,
    runs: list[Run],
    spec: AgentSpec,
    seed: int,
    paused: bytes | None,
    said: list[str],
) -> _Job:
    """One episode or life, which is that of all `runs`. `said` are the warnings before it was `paused`."""

    def keep(result: Episode | bytes, warned: list[str]) -> list[_Job]:
        warned = list(dict.fromkeys(said + warned))
        if isinstance(result, bytes):
            store.save_paused(run, seed, result, warned)
            return [_episode(plan, store, runs, spec, seed, result, warned)]
        for each in runs:
            store.save_episode(each, seed, result, warned)
        return []

    run = runs[0]
    call = (
        advance_run,
        spec,
        plan.scenarios[run.scenario],
        seed,
        seed == plan.eval_seeds[0],
        plan.years,
        paused,
    )
    label = f"{run.label} on {run.scenario}, seed {seed}"
    return _Job(run, label, call, keep, _BOUND_WORK if spec.kind == "bound" else 1)


def _segment(plan: Plan, store: Store, run: Run, last: Checkpoint) -> _Job:
    spec, scenario = plan.agents[run.agent], plan.scenarios[run.scenario]
    course = spec.course(scenario, run.train_seed or 0, plan.eval_seeds)
    served = [each for each in plan.runs() if plan.trainee(each) == run]

    def keep(checkpoint: Checkpoint, _: list[str]) -> list[_Job]:
        if checkpoint.state is None:
            history = {
                "scenario": spec.curve_digest(scenario),
                "seeds": plan.eval_seeds,
                "curve": checkpoint.curve,
            }
            store.save_model(run, loading.with_history(checkpoint.model, history))
            return [job for each in served for job in _missing(plan, store, each)]
        store.save_checkpoint(run, checkpoint)
        board.write_curve(store.path("tensorboard", run), checkpoint.curve)
        return [_segment(plan, store, run, checkpoint)]

    segments = spec.training.checkpoints - len(last.curve) if spec.is_rl else 1
    unevaluated = sum(store.episode(each, seed) is None for each in served for seed in plan.eval_seeds)
    later_work = (segments - 1) * _SEGMENT_WORK + unevaluated
    label = f"training {run.label}" + ("" if spec.train_on else f" on {run.scenario}")
    on_lives = plan.years and spec.rule and not spec.is_rl
    call = (tune_on_lives, course, plan.years) if on_lives else (advance, course, last)
    return _Job(run, label, call, keep, _SEGMENT_WORK, later_work)
