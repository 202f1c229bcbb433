"""What the subcommands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel
from typer import Option

from bess_gym.demand.options import ReadOptions

app = typer.Typer(
    help="Train, evaluate and compare controllers that share power among the cells of a battery pack.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def with_demand_options(
    command: Callable[..., None], options: type[BaseModel] = ReadOptions, repeatable: bool = False
) -> Callable[..., None]:
    """Give a command a flag for each option of a reader, and pass those that are set as `read`."""
    flags = []
    for name, field in options.model_fields.items():
        kind = float if name.endswith(("_s", "_w", "_k")) else bool if name == "day_first" else str
        names = ["--day-first/--month-first"] if kind is bool else []
        taken = list[str] if repeatable and kind is not bool else kind
        annotation = Annotated[taken | None, Option(*names, help=field.description)]  # type: ignore[valid-type]
        flags.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        read = {name: value for name in options.model_fields if (value := arguments.pop(name)) is not None}
        command(read=read, **arguments)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "read"]
    call.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in [*own, *flags]}
    return call


def create(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.write(data)
    print(f"Wrote {path}")
