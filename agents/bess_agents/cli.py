"""The `bess` command. Each subcommand imports what it needs, so that `--help` is quick."""

import functools
import inspect
import os
import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from tqdm import tqdm
from typer import Argument, Option

import bess_gym
from bess_agents.experiments.text import printable
from bess_gym.demand.options import ReadOptions
from bess_gym.settings import validate

app = typer.Typer(
    help="Train, evaluate and compare controllers that share power among the cells of a battery pack.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_AGENTS = (
    "enki, fixed, best-fixed, cellmpc or nmpc; ppo, sac or td3 to train one; ppo-paper, sac-paper or "
    "td3-paper; a saved model; or module:factory. Repeat it for several."
)
_SEEDS = "Such as 0, 0-4 or 1,5,9."


def _with_demand_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each option of the demand reader, and pass those that are set as `read`."""
    flags = []
    for name, field in ReadOptions.model_fields.items():
        kind = float if name.endswith(("_s", "_w")) else bool if name == "day_first" else str
        names = ["--day-first/--month-first"] if kind is bool else []
        annotation = Annotated[kind | None, Option(*names, help=field.description)]  # type: ignore[valid-type]
        flags.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        read = {
            name: value for name in ReadOptions.model_fields if (value := arguments.pop(name)) is not None
        }
        command(read=read, **arguments)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "read"]
    call.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in [*own, *flags]}
    return call


def _experiment_command(name: str, summary: str, agents: list[str], eval_seeds: str) -> None:
    """`train`, `evaluate` and `compare` are one job with different defaults."""
    main_seeds, train_flags, eval_flags = ["--seeds", "--seed"], ["--train-seeds"], ["--eval-seeds"]
    (train_flags if name == "train" else eval_flags).extend(main_seeds)
    defaults = {"agents": {agent: {} for agent in agents}, "eval_seeds": eval_seeds}

    @app.command(
        name, help=f"{summary}\n\nWith no file, it runs {', '.join(agents)} on evaluation seeds {eval_seeds}."
    )
    @_with_demand_options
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


@app.command("inspect")
@_with_demand_options
def inspect_file(
    read: dict[str, Any],
    file: Annotated[Path, Argument(help="A demand file: delimited text or xlsx.")],
    plot: Annotated[Path | None, Option(help="Draw the demand into this new PNG file.")] = None,
) -> None:
    """Show what is understood of a demand file."""
    from bess_gym.demand.reader import inspect_demand

    if plot and plot.suffix.lower() != ".png":
        raise ValueError(f"--plot writes a PNG, so its name must end in .png, not {plot.name!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The description lists them.
        inspection = inspect_demand(file, validate(ReadOptions, read))
    print(inspection.describe())
    if plot:
        from bess_agents.experiments.figures import demand_figure

        _create(plot, demand_figure(inspection.demand, printable(file.name)))


@app.command()
def bench(
    quick: Annotated[bool, Option("--quick", help="Three-minute episodes, and no 100,000 cells.")] = False,
    out: Annotated[Path | None, Option(help="Also save the tables in this new Markdown file.")] = None,
) -> None:
    """Time the planners and the environments beside their peers."""
    from bess_agents.experiments.timing.suite import run_suite

    if out and out.exists():
        raise ValueError(f"{out} already exists; choose another --out")
    text = run_suite(quick)
    print(text)
    if out:
        _create(out, text.encode())


def _create(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.write(data)
    print(f"Wrote {path}")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bess-gym {bess_gym.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _warn(message: Warning | str, *details: Any) -> None:
    tqdm.write(f"Warning: {printable(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. With BESS_DEBUG=1 in the environment, an error shows its traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # A legacy console has no θ or µ.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _warn  # type: ignore[assignment]
        try:
            app(arguments, prog_name="bess")
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("BESS_DEBUG"):
                raise
            named = isinstance(error, OSError) and error.filename
            reason = f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory"  # type: ignore[union-attr]
            sys.exit(f"Error: {printable(reason)}")
