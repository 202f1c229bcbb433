"""The `[demand]` section of a scenario: where an episode's power comes from."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from bess_gym.demand import generated
from bess_gym.demand.options import ReadOptions
from bess_gym.demand.profile import Demand
from bess_gym.demand.reader import read_demand
from bess_gym.limits import MAX_STEPS
from bess_gym.settings import Positive, Real, Settings, suggest


def count_steps(duration_s: float, step_s: float) -> int:
    """How many steps cover a duration. The last may be partly empty."""
    return max(math.ceil(duration_s / step_s - 1e-6), 1)


class Phases(Settings):
    """Constant powers, one after another."""

    kind: Literal["phases"] = "phases"
    power_per_cell_w: tuple[Real, ...] = (10.0, -10.0, 10.0)
    duration_s: tuple[Positive, ...] = (1200.0, 1200.0, 1200.0)

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if not self.duration_s or len(self.duration_s) != len(self.power_per_cell_w):
            raise ValueError("power_per_cell_w and duration_s need the same number of values, at least one")
        return self

    @property
    def total_s(self) -> float:
        return sum(self.duration_s)

    def power_w(self, n_cells: int, step_s: float, rng: np.random.Generator) -> np.ndarray:
        edges = np.cumsum((0.0, *self.duration_s)) / step_s
        steps = np.arange(count_steps(self.total_s, step_s))
        power_w = np.zeros(len(steps))
        for start, end, per_cell_w in zip(edges[:-1], edges[1:], self.power_per_cell_w, strict=True):
            touched = steps[int(start) : math.ceil(end)]
            overlap = np.minimum(touched + 1, end) - np.maximum(touched, start)
            power_w[touched] += n_cells * per_cell_w * overlap.round(9)
        return power_w

    def throughput_j(self, n_cells: int, rng: np.random.Generator) -> float:
        """The energy that the demand moves in both directions, before steps average it."""
        return n_cells * float(np.abs(self.power_per_cell_w) @ self.duration_s)


class Generated(Settings):
    """A synthetic profile, drawn anew at each reset unless `seed` fixes it."""

    kind: Literal["regulation", "drive", "home", "mixed"]
    peak_per_cell_w: Positive = 15.0
    duration_s: Real = Field(3600.0, gt=0, le=MAX_STEPS)
    seed: int | None = Field(None, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _a_day(cls, data: Any) -> Any:
        is_home = isinstance(data, dict) and data.get("kind") == "home"
        return {"duration_s": generated.DAY_S, **data} if is_home else data

    @property
    def total_s(self) -> float:
        return float(math.ceil(self.duration_s))

    def power_w(self, n_cells: int, step_s: float, rng: np.random.Generator) -> np.ndarray:
        return self._profile(n_cells, rng).resample(step_s)

    def throughput_j(self, n_cells: int, rng: np.random.Generator) -> float:
        return _throughput_j(self._profile(n_cells, rng))

    def _profile(self, n_cells: int, rng: np.random.Generator) -> Demand:
        rng = rng if self.seed is None else np.random.default_rng(self.seed)
        generate, period_s = generated.KINDS[self.kind]
        shape = generate(math.ceil(self.total_s / period_s), rng)
        return Demand(np.arange(len(shape)) * period_s, n_cells * self.peak_per_cell_w * shape, self.total_s)


def _throughput_j(profile: Demand) -> float:
    return float(np.abs(profile.power_w) @ np.diff(profile.time_s, append=profile.duration_s))


class Recorded(Settings, ReadOptions):
    """A user's profile, in pack watts. With `episode_s`, each episode is a random window of it."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    kind: Literal["file"] = "file"
    file: str | None = None
    episode_s: Positive | None = None
    # Held in memory, so that a scenario needs no file once it is loaded.
    profile: Demand = Field(exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any) -> Any:
        if isinstance(data, dict) and "profile" not in data and set(data) <= set(cls.model_fields):
            if not data.get("file"):
                raise ValueError("a demand of kind 'file' needs the setting `file`")
            options = {name: value for name, value in data.items() if name in ReadOptions.model_fields}
            data = {**data, "file": str(data["file"]), "profile": read_demand(data["file"], **options)}
        elif isinstance(data, dict) and isinstance(stored := data.get("profile"), dict):
            data = {**data, "profile": Demand(*map(stored.get, ("time_s", "power_w", "duration_s")))}  # type: ignore[arg-type]
        return data

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if self.episode_s is not None and self.episode_s > self.total_s:
            raise ValueError(f"episode_s ({self.episode_s:g}) is longer than the demand ({self.total_s:g} s)")
        return self

    @property
    def total_s(self) -> float:
        return self.profile.duration_s

    def power_w(self, n_cells: int, step_s: float, rng: np.random.Generator) -> np.ndarray:
        return self.profile.resample(step_s)

    def throughput_j(self, n_cells: int, rng: np.random.Generator) -> float:
        return _throughput_j(self.profile)


Load = Phases | Generated | Recorded
_KINDS: dict[str, type[Load]] = {
    "phases": Phases,
    **dict.fromkeys(generated.KINDS, Generated),
    "file": Recorded,
}


def profile_of(load: Load, n_cells: int, rng: np.random.Generator) -> Demand:
    """The pack's power over time, before steps average it."""
    if isinstance(load, Phases):
        starts_s = np.cumsum((0.0, *load.duration_s[:-1]))
        return Demand(starts_s, n_cells * np.array(load.power_per_cell_w), load.total_s)
    return load.profile if isinstance(load, Recorded) else load._profile(n_cells, rng)


def kind_of(table: dict[str, Any], default: str) -> Any:
    """The kind of demand that a `[demand]` table describes."""
    return table.get("kind", "file" if "file" in table else default)


def parse_load(value: Any) -> Load:
    """Check a `[demand]` table, or wrap a `Demand`."""
    if isinstance(value, Demand):
        return Recorded(profile=value)
    if isinstance(value, Load):
        return value
    if not isinstance(value, dict):
        raise ValueError('must be a table of settings, such as { file = "demand.csv" }, or a Demand')
    kind = kind_of(value, "phases")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"unknown kind {kind!r}; {suggest(kind, _KINDS)}")
    return _KINDS[kind]._checked(value)
