"""The experiment file: which agents meet which scenarios, on which seeds."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bess_agents.rl.recipes import FIRST_RESERVED_SEED
from bess_gym.settings import Positive, Settings, Whole, suggest

FORMAT_VERSION = 1
# The designs: a string with no, a passive and an active balancer, and converters with equal currents.
SERIES, PASSIVE, ACTIVE, EQUAL = "series", "passive", "active", "equal"
BOUND = "bound"
_MOST_YEARS = _MOST_POINTS = 1000


def _expand(seeds: Any) -> Any:
    """Read 7, "0-4" and "0,2,5-9" as lists."""
    if isinstance(seeds, np.ndarray | np.integer):
        seeds = seeds.tolist()
    if isinstance(seeds, int):
        return [seeds]
    if not isinstance(seeds, str):
        return seeds
    expanded: list[int] = []
    for part in seeds.split(","):
        match = re.fullmatch(r"\s*(\d{1,6})\s*(?:-\s*(\d{1,6})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ValueError(f"must be seeds below {FIRST_RESERVED_SEED:,} like 0-4 or 1,2,3, not {seeds!r}")
        expanded += range(int(match[1]), int(match[2] or match[1]) + 1)
    return expanded


def _usable(seeds: tuple[int, ...]) -> tuple[int, ...]:
    if not seeds or len(set(seeds)) < len(seeds):
        raise ValueError("needs at least one seed, and no seed twice")
    if not 0 <= min(seeds) <= max(seeds) < FIRST_RESERVED_SEED:
        raise ValueError(f"must be from 0 to {FIRST_RESERVED_SEED - 1:,}; training uses the higher seeds")
    return seeds


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"the name {name!r} must be printable text")
    return name


def _swept(given: Any) -> dict[str, list[Any]]:
    """One or two settings by their dotted names, each with its values. In TOML, such a name is nested."""
    if not isinstance(given, Mapping):
        raise ValueError('must give settings and their values, as in {"cells.capacity_spread": [0, 0.05]}')
    sweep: dict[str, list[Any]] = {}
    for name, values in given.items():
        if isinstance(values, Mapping):
            sweep |= {f"{name}.{key}": each for key, each in _swept(values).items()}
            continue
        listed = list(values) if isinstance(values, np.ndarray | range) else as_list(values)
        sweep[name] = listed = [each.item() if isinstance(each, np.generic) else each for each in listed]
        if not listed or any(listed.count(each) > 1 for each in listed):
            raise ValueError(f"{name} needs at least one value, and no value twice")
    if len(sweep) > 2 or math.prod(map(len, sweep.values())) > _MOST_POINTS:
        raise ValueError(f"takes one or two settings, with at most {_MOST_POINTS:,} points in all")
    return sweep


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


Seeds = Annotated[tuple[Whole, ...], BeforeValidator(_expand), AfterValidator(_usable)]
Name = Annotated[str, AfterValidator(_printable)]


class WrapperSettings(Settings):
    """A wrapper of Gymnasium by its name, `module:name`, or a class or function that takes the env."""

    use: Any
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return data if isinstance(data, dict) else {"use": data}


class AgentSettings(Settings):
    """One `[agents.name]` section. docs/experiments.md explains each setting."""

    use: Any = None  # By default, the agent's name. A list holds the models of several training seeds.
    env: Literal["BESS-v0", "BESS-PerCell-v0", "BESS-Rule-v0"] | None = None
    rule: Any = None  # A shipped rule's name, `module:name` or a `Rule`.
    options: dict[str, Any] = Field(default_factory=dict)
    training: dict[str, Any] = Field(default_factory=dict)
    # By default, a learner trains anew on each of the experiment's scenarios.
    train_on: Annotated[tuple[Any, ...], BeforeValidator(as_list)] = ()
    statistics: str | None = None  # A saved model's VecNormalize file, if it is not beside the model.
    wrappers: Annotated[tuple[WrapperSettings, ...], BeforeValidator(as_list)] = ()
    # Its own hardware, in place of the scenario's.
    wiring: Literal["converters", "series"] | None = None
    converter: dict[str, Any] | None = None
    balancer: dict[str, Any] | None = None

    @property
    def hardware(self) -> dict[str, Any]:
        return self.model_dump(include={"wiring", "converter", "balancer"}, exclude_none=True)


class Experiment(Settings):
    """The whole file."""

    agents: dict[Name, AgentSettings] = Field(min_length=1)
    scenarios: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] = ("paper",)
    eval_seeds: Seeds = (1000, 1001, 1002, 1003, 1004)
    train_seeds: Seeds | None = None  # By default 0, or for several saved models 0, 1, 2 and so on.
    reference: str | None = None  # By default "enki", or with `years` "passive", or else the first agent.
    bound: bool = False
    years: Annotated[Positive, Field(le=_MOST_YEARS)] | None = None
    sweep: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(_swept)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _reference_takes_part(self) -> Self:
        if self.reference is not None and self.reference not in self.agents:
            raise ValueError(
                f"reference {self.reference!r} is no agent; {suggest(self.reference, self.agents)}"
            )
        if self.bound and self.years:
            raise ValueError("the bound is for one episode, so it cannot go with years")
        if self.bound and BOUND in self.agents:
            raise ValueError(f"the row of the bound is called {BOUND!r}; rename the agent of that name")
        return self
