"""`bess train`, `bess evaluate` and `bess compare`."""

import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bess_agents.cli.shared import app, with_demand_options
from bess_gym.scenarios.scenario import BUILT_IN

_AGENTS = (
    "enki, cellmpc, nmpc, enki-bands, tuned-owner, fixed or best-fixed; series, passive, active or equal; "
    "ppo, sac or td3 to train one; a shipped model such as ppo-paper; a saved model, or a quoted pattern of "
    "several; or module:factory. Repeat it for several."
)
_SEEDS = "Such as 0, 0-4 or 1,5,9."


def _experiment_command(name: str, summary: str, agents: list[str] | None, seeds: str | None) -> None:
    """`train`, `evaluate` and `compare` are one job with different defaults."""
    main_seeds, train_flags, eval_flags = ["--seeds", "--seed"], ["--train-seeds"], ["--eval-seeds"]
    (train_flags if name == "train" else eval_flags).extend(main_seeds)

    @app.command(name, help=summary)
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
        statistics: Annotated[
            Path | None, Option(help="A saved model's VecNormalize file, if it is not beside the model.")
        ] = None,
        scenario: Annotated[
            list[str] | None,
            Option(help=f"{', '.join(BUILT_IN)}, or a TOML file. Repeatable."),
        ] = None,
        n_cells: Annotated[int | None, Option(help="The number of cells.")] = None,
        step_s: Annotated[float | None, Option(help="The simulation step. Raise it for a long file.")] = None,
        eval_seeds: Annotated[
            str | None, Option(*eval_flags, help=f"Seeds of the episodes. {_SEEDS}")
        ] = None,
        train_seeds: Annotated[str | None, Option(*train_flags, help=f"Seeds for training. {_SEEDS}")] = None,
        steps: Annotated[int | None, Option(min=1, help="Simulated steps of training.")] = None,
        train_on: Annotated[
            list[str] | None, Option(help="Train once on these scenarios, not on each in turn. Repeatable.")
        ] = None,
        reference: Annotated[str | None, Option(help="The agent that paired differences are from.")] = None,
        bound: Annotated[
            bool | None, Option("--bound/--no-bound", help="Add the lower bound, and each cost over it.")
        ] = None,
        years: Annotated[
            float | None, Option(help="Age the cells, and repeat the demand for this long.")
        ] = None,
        sweep: Annotated[
            list[str] | None,
            Option(help="SETTING=VALUES, such as cells.capacity_spread=0,0.05,0.1. Give one or two."),
        ] = None,
        rerun: Annotated[
            bool, Option("--rerun", help="Run everything anew, and move the stored results to earlier/.")
        ] = False,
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
        minari: Annotated[
            str | None, Option(help="Also write the episodes as Minari data sets, in this namespace.")
        ] = None,
        demand: Annotated[
            Path | None, Option(help="A demand file. The flags below say how to read it.")
        ] = None,
        episode_s: Annotated[
            float | None, Option(help="Make each episode a random window of this length.")
        ] = None,
    ) -> None:
        options = dict(map(_parse_option, option or []))
        load = {
            key: value for key, value in (("file", demand), ("episode_s", episode_s)) if value is not None
        }

        from bess_agents.experiments.api import compare
        from bess_agents.experiments.comparison import JobsFailedError
        from bess_agents.experiments.offline import require_minari

        if minari:
            require_minari()
        try:
            comparison = compare(
                agent or (None if experiment else agents),
                scenario or None,
                seeds=seeds if eval_seeds is None and not experiment else eval_seeds,
                out=out,
                experiment=experiment,
                name=name,
                reference=reference,
                bound=bound,
                years=years,
                sweep=_parse_sweep(sweep) if sweep else None,
                n_cells=n_cells,
                step_s=step_s,
                demand=load | read or None,
                options=options,
                statistics=statistics,
                steps=steps,
                train_seeds=train_seeds,
                train_on=train_on,
                rerun=rerun,
                jobs=jobs,
                scheduler=scheduler,
                diagnostics=diagnostics,
            )
        except JobsFailedError as error:
            print(f"\n{error.comparison}")
            sys.exit(f"Error: {error}")
        print(f"\n{comparison}")
        if minari:
            comparison.all_to_minari(minari)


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


def _parse_sweep(texts: list[str]) -> dict[str, list[Any]]:
    sweep = {}
    for text in texts:
        name, _, values = text.partition("=")
        if not values or name.strip() in sweep:
            raise ValueError(f"--sweep takes each SETTING=VALUES once, such as step_s=60,300, not {text!r}")
        sweep[name.strip()] = [_parse_option(f"value={each.strip()}")[1] for each in values.split(",")]
    return sweep


_experiment_command(
    "train",
    "Train an agent, save it and evaluate it.\n\nWith no file, it trains ppo and runs it on seeds 1000-1004.",
    ["ppo"],
    None,
)
_experiment_command(
    "evaluate",
    "Run an agent, and write its metrics and figures.\n\nWith no file, it runs enki on seed 0.",
    ["enki"],
    "0",
)
_experiment_command(
    "compare",
    "Run several agents on the same seeds, and compare them.\n\nWith no file, it runs enki, fixed, "
    "cellmpc, the three -paper models, series and equal on paper, with seeds 1000-1004. With --years, it "
    "runs series, passive, active and equal on home, with seeds 1000-1001.",
    None,
    None,
)
