"""What `compare` returns."""

import html
import math
import os
import shlex
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bess_agents import loading
from bess_agents.experiments import offline
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.plan import Plan
from bess_agents.experiments.notices import held_back
from bess_agents.experiments.running.loop import start_loop
from bess_agents.experiments.running.traces import whole_trace
from bess_agents.experiments.running.workers import isolated
from bess_agents.experiments.storage.store import Store
from bess_agents.reports import terminal
from bess_agents.reports.results import Results, Run
from bess_agents.reports.text import printable, slug
from bess_gym.settings import suggest

_MOST_FAILURES_SHOWN = 5


class Comparison:
    """A finished experiment. It prints as the command's output, and shows as the report in a notebook."""

    def __init__(self, plan: Plan, store: Store, results: Results, page: str) -> None:
        self.episodes: pd.DataFrame = results.episodes  # a row per episode
        self.summary: pd.DataFrame = results.summary  # a row per scenario, agent and metric
        self.curves: pd.DataFrame = results.curve_table()  # a row per training checkpoint
        self.life: pd.DataFrame = results.life_table()  # with `years`, the samples of each first life
        self.horizon: pd.DataFrame = results.life_table("horizon")  # the same, over all the years
        self.folder: Path = store.folder
        self.report: Path = store.folder / "report.html"
        self._plan, self._results, self._page = plan, results, page
        self._models = {
            run: path for run in plan.runs() if (path := store.path("models", run, ".zip")).exists()
        }
        self._saved = {run: path.read_bytes() for run, path in self._models.items()}

    def trace(
        self,
        agent: str | None = None,
        scenario: str | None = None,
        *,
        seed: int | None = None,
        train_seed: int | None = None,
        cells: Sequence[int] | None = None,
        every: int = 1,
    ) -> pd.DataFrame:
        """Play one episode again, by default the first, and return a row for each step, indexed by its end.

        `trace["loss_w"]` is a Series, and `trace["soc"]` has a column for each cell. `cells` and `every`
        take only those cells, and only every so many steps.
        """
        run = self._run(agent, scenario, train_seed)
        seed = self._plan.eval_seeds[0] if seed is None else seed
        with (
            isolated(),
            held_back(),
            start_loop(self._spec(run), self._plan.scenarios[run.scenario], seed) as loop,
        ):
            trace, total = whole_trace(loop, cells, every)
        table = self.episodes
        same = (table.scenario == run.scenario) & (table.agent == run.agent) & (table.eval_seed == seed)
        same &= table.train_seed.fillna(-1) == (-1 if run.train_seed is None else run.train_seed)
        for stored in () if self._plan.years or not same.any() else table.loc[same, "return"]:
            if not math.isclose(total, stored, rel_tol=1e-4):
                warnings.warn(
                    f"This is not the stored episode: its return is {total:,.1f}, not {stored:,.1f}. "
                    "The agent is random, or it or bess-gym has changed since; rerun=True runs it anew.",
                    stacklevel=2,
                )
        return trace

    def model(
        self, agent: str | None = None, scenario: str | None = None, *, train_seed: int | None = None
    ) -> Any:
        """Load an agent that this experiment trained."""
        run = self._run(agent, scenario, train_seed)
        if self._plan.agents[run.agent].kind != "learner":
            raise ValueError(f"{run.agent} was not trained by this experiment")
        spec = self._spec(run)
        with held_back():  # The scenario's warnings have been shown.
            env = spec.make_env(self._plan.scenarios[run.scenario])
        return loading.from_bytes(spec.saved, env, run.label)

    def to_minari(
        self,
        dataset_id: str,
        agent: str | None = None,
        scenario: str | None = None,
        *,
        seeds: int | str | Iterable[int] | None = None,
        train_seed: int | None = None,
    ) -> Any:
        """Play an agent's episodes again, and write them into Minari's folder of local data sets.

        Args:
            dataset_id: Minari's name for it, such as "bess/paper/enki-v0". It must be new.
            agent: Its label, if the experiment has several.
            scenario: Its label, if the experiment has several.
            seeds: A seed for each episode, such as "0-99". By default, those of the experiment.
            train_seed: Which of a learner's models acts. By default, the first.

        Returns:
            The `minari.MinariDataset`. Its `infos` hold `cost` and every other entry of `info`.
        """
        run = self._run(agent, scenario, train_seed)
        chosen = self._plan.eval_seeds if seeds is None else offline.checked_seeds(seeds=seeds)  # type: ignore[arg-type]
        with isolated():
            return offline.write_dataset(
                dataset_id, self._spec(run), self._plan.scenarios[run.scenario], chosen
            )

    def all_to_minari(self, namespace: str) -> None:
        """Write a data set `namespace/scenario/agent-v0` for each agent on each scenario, and name it."""
        for run in self._plan.runs():
            if self._plan.agents[run.agent].kind != "bound":
                name = slug(run.agent) + ("" if run.train_seed is None else f"-seed{run.train_seed}")
                dataset_id = f"{namespace}/{slug(run.scenario)}/{name}-v0"
                self.to_minari(dataset_id, run.agent, run.scenario, train_seed=run.train_seed)
                print(f"Data set:    {dataset_id}")

    def _run(self, agent: str | None, scenario: str | None, train_seed: int | None) -> Run:
        plan = self._plan
        agents = [name for name, each in plan.agents.items() if each.kind != "bound"]
        agent, scenario = _one_of(agent, agents, "agent"), _one_of(scenario, list(plan.scenarios), "scenario")
        seeds = [run.train_seed for run in plan.runs() if run[:2] == (scenario, agent)]
        if train_seed is not None and train_seed not in seeds:
            raise ValueError(f"{agent} was not trained with the seed {train_seed!r}")
        return Run(scenario, agent, seeds[0] if train_seed is None else train_seed)

    def _spec(self, run: Run) -> AgentSpec:
        spec, trainee = self._plan.spec(run), self._plan.trainee(run)
        if spec.kind != "learner":
            return spec
        if trainee not in self._saved:
            raise ValueError(f"the training of {run.label} failed")
        return spec.trained(self._saved[trainee])

    def __str__(self) -> str:
        lines = [
            terminal.as_text(self._results),
            "",
            *(f"Model:       {path}" for path in self._models.values()),
        ]
        board = f"TensorBoard: tensorboard --logdir {quoted(str(self.folder / 'tensorboard'))}"
        return "\n".join([*lines, f"Report:      {self.report}", board])

    def __repr__(self) -> str:
        return f"{terminal.verdicts(self._results)}\n\nReport: {self.report}"

    def _repr_html_(self) -> str:
        """In a frame, so that the report's styles and the notebook's leave each other alone."""
        style = "width: 100%; height: 50rem; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self._page)}"></iframe>'


class JobsFailedError(RuntimeError):
    """Some jobs failed. `comparison` holds the others, which are stored."""

    def __init__(self, comparison: Comparison) -> None:
        failures, details = comparison._results.failures, comparison.folder / "failures.txt"
        shown = list(failures.items())[:_MOST_FAILURES_SHOWN]
        lines = [printable(f"Failed: {label}: {failure.reason}") for label, failure in shown]
        super().__init__(
            "\n".join([f"{len(failures)} of the jobs failed; see {details}. Run again to retry.", *lines])
        )
        self.comparison = comparison


def quoted(path: str, windows: bool = os.name == "nt") -> str:
    """For the user's shell. cmd.exe strips only double quotes, which no Windows path can hold."""
    if not windows:
        return shlex.quote(path)
    return path if shlex.quote(plain := path.replace("\\", "/")) == plain else f'"{path}"'


def _one_of(name: str | None, names: list[str], noun: str) -> str:
    if name is None and len(names) > 1:
        raise ValueError(f"say which {noun}: {', '.join(names)}")
    if name is not None and name not in names:
        raise ValueError(f"no {noun} is called {name!r}; {suggest(name, names)}")
    return name or names[0]
