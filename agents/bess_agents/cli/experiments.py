"""`bess train`, `bess evaluate` and `bess compare`."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from bess_agents.cli.shared import app, with_demand_options
from bess_agents.reports.text import printable

_AGENTS = (
    "enki, fixed, best-fixed, cellmpc or nmpc; ppo, sac or td3 to train one; ppo-paper, sac-paper or "
    "td3-paper; a saved model; or module:factory. Repeat it for several."
)
_SEEDS = "Such as 0, 0-4 or 1,5,9."


def _experiment_command(name: str, summary: str, agents: list[str], eval_seeds: str) -> None:
    """`train`, `evaluate` and `compare` are one job with different defaults."""
    main_seeds, train_flags, eval_flags = ["--seeds", "--seed"], ["--train-seeds"], ["--eval-seeds"]
    (train_flags if name == "train" else eval_flags).extend(main_seeds)
    defaults = {"agents": {agent: {} for agent in agents}, "eval_seeds": eval_seeds}

    @app.command(
        name, help=f"{summary}\n\nWith no file, it runs {', '.join(agents)} on evaluation seeds {eval_seeds}."
    )
    @with_demand_options
    def command(
        read: dict[str, Any],
        experiment: Annotated[
            Path | None, Argument(help="An experiment file. The flags override it.")
        ] = None,
        agent: Annotated[list[str] | None, Option(help=_AGENTS)] = None,
        option: Annotated[
            list[str] | None, Option(help="NAME=VALUE, for a single agent. Repeatable.")
        ] = None,
        scenario: Annotated[
            list[str] | None,
            Option(help="paper, field, faults, regulation, drive, or a TOML file. Repeatable."),
        ] = None,
        n_cells: Annotated[int | None, Option(help="The number of cells.")] = None,
        step_s: Annotated[float | None, Option(help="The simulation step. Raise it for a long file.")] = None,
        eval_seeds: Annotated[
            str | None, Option(*eval_flags, help=f"Seeds of the episodes. {_SEEDS}")
        ] = None,
        train_seeds: Annotated[str | None, Option(*train_flags, help=f"Seeds for training. {_SEEDS}")] = None,
        steps: Annotated[int | None, Option(min=1, help="Simulated steps of training.")] = None,
        out: Annotated[
            Path | None, Option(help="The results folder. By default, a new one in runs/.")
        ] = None,
        jobs: Annotated[int | None, Option(min=1, help="Worker processes. By default, one per core.")] = None,
        scheduler: Annotated[
            str | None, Option(help="Run the jobs on the Dask cluster at this address.")
        ] = None,
        diagnostics: Annotated[
            bool,
            Option("--diagnostics", help="Also log solver iterations, ensemble spread and training losses."),
        ] = False,
        demand: Annotated[
            Path | None, Option(help="A demand file. The flags below say how to read it.")
        ] = None,
        episode_s: Annotated[
            float | None, Option(help="Make each episode a random window of this length.")
        ] = None,
    ) -> None:
        from bess_agents.experiments.overrides import with_flags

        options = dict(map(_parse_option, option or []))
        settings = with_flags(experiment, defaults, agent, options, steps, scenario, eval_seeds, train_seeds)
        load = _given(file=demand and str(demand), episode_s=episode_s) | read
        changes = _given(n_cells=n_cells, step_s=step_s, demand=load or None)

        from bess_agents.experiments.conduct import conduct
        from bess_agents.experiments.plan import make_plan

        title, folder = (printable(experiment.stem), experiment.parent) if experiment else (name, Path())
        if not conduct(make_plan(title, settings, folder, changes), out, jobs, scheduler, diagnostics):
            raise typer.Exit(1)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--option takes NAME=VALUE, such as ensemble_size=100, not {text!r}")
    for form in (value, f"[{value}]"):
        try:
            return name.strip(), tomllib.loads(f"value = {form}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return name.strip(), value


_experiment_command("train", "Train an agent, save it and evaluate it.", ["ppo"], "1000-1004")
_experiment_command("evaluate", "Run an agent, and write its metrics and figures.", ["enki"], "0")
_experiment_command(
    "compare",
    "Run several agents on the same seeds, and compare them.",
    ["enki", "fixed", "cellmpc", "ppo-paper", "sac-paper", "td3-paper"],
    "1000-1004",
)
