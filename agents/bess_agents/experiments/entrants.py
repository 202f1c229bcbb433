"""An agent of an experiment, resolved into something that any worker can build."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import bess_agents
from bess_agents import loading
from bess_agents.experiments.config import AgentSettings
from bess_agents.experiments.factories import Factory, accepted
from bess_agents.reports.text import digest
from bess_agents.rl.recipes import BEST_FIXED, RECIPES, Training
from bess_gym.envs import PER_CELL_ENV, THETA_ENV
from bess_gym.settings import suggest


@dataclass(frozen=True)
class Entrant:
    name: str
    use: str
    kind: Literal["planner", "learner", "saved", "factory"]
    env_id: str
    options: dict[str, Any] = field(default_factory=dict)
    training: Training = field(default_factory=Training)
    saved: bytes = b""
    factory: Factory | None = None

    @property
    def has_train_seeds(self) -> bool:
        return self.kind == "learner" and self.use != BEST_FIXED

    def trained(self, saved: bytes) -> "Entrant":
        return replace(self, kind="saved", saved=saved)

    def build(self, env: Any, seed: int) -> Any:
        if self.factory:
            function = self.factory.function()
            return function(env, **{**dict.fromkeys(accepted(function, "seed"), seed), **self.options})
        if self.kind == "saved":
            return loading.from_bytes(self.saved, env, self.use)
        planner = getattr(bess_agents, loading.PLANNERS[self.use])
        return planner("MpcPolicy", env, **{"seed": seed, **self.options})

    def record(self) -> dict[str, Any]:
        """What decides its results, as plain data. A file counts by its contents, not by its path."""
        record: dict[str, Any] = {"use": self.use, "env": self.env_id, "options": self.options}
        if self.has_train_seeds:
            record["training"] = self.training.model_dump(exclude_defaults=True)
        if self.factory:
            record |= {
                "use": f"{self.factory.module}:{self.factory.name}",
                "digest": digest(self.factory.source),
            }
        if self.kind == "saved":
            record |= {"use": Path(self.use).stem, "digest": digest(self.saved)}
        return record


def resolve(name: str, settings: AgentSettings, folder: Path) -> Entrant:
    use = settings.use or name
    if use in RECIPES:
        training, options = RECIPES[use]
        training = Training._checked({**dict(training), **settings.training}, "training")
        return Entrant(name, use, "learner", settings.env or THETA_ENV, options | settings.options, training)
    if settings.training:
        raise ValueError(f"only {', '.join(RECIPES)} take training settings")
    entrant = _untrained(name, use, settings, folder)
    if settings.options and entrant.kind not in ("planner", "factory"):
        raise ValueError(f"{use} takes no options")
    if settings.env not in (None, entrant.env_id):
        raise ValueError(f"{use} acts on {entrant.env_id}, not on {settings.env}")
    return entrant


def _untrained(name: str, use: str, settings: AgentSettings, folder: Path) -> Entrant:
    if use == BEST_FIXED:
        return Entrant(name, use, "learner", THETA_ENV)
    if use in loading.PLANNERS:
        planner = getattr(bess_agents, loading.PLANNERS[use])
        known = planner._option_names()
        for option in settings.options.keys() - set(known):
            raise ValueError(f"unknown option {option!r}; {suggest(option, known)}")
        return Entrant(name, use, "planner", planner.env_id, settings.options)
    if path := loading.find_model(use, folder):
        saved = path.read_bytes()
        per_cell = "-1" in str(loading.describe(saved, path)["action_space"].get("low"))
        return Entrant(name, use, "saved", PER_CELL_ENV if per_cell else THETA_ENV, saved=saved)
    if ":" in use and use.rpartition(":")[2].isidentifier():
        factory = Factory.find(use, folder)
        env_id = settings.env or str(getattr(factory.function(), "env_id", THETA_ENV))
        return Entrant(name, use, "factory", env_id, settings.options, factory=factory)
    known = [*loading.PLANNERS, BEST_FIXED, *RECIPES, *loading.SHIPPED]
    raise ValueError(f"no agent, saved model or module:factory is called {use!r}; {suggest(use, known)}")
