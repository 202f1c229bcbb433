"""An agent of an experiment, in a form that any worker can build."""

import contextlib
import datetime
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.utils import set_random_seed

import bess_agents
from bess_agents import loading
from bess_agents.controllers import bms
from bess_agents.controllers.base import Planner
from bess_agents.experiments.definition.hardware import DESIGNS, merged, with_hardware
from bess_agents.experiments.definition.scenarios import scenario_digest
from bess_agents.experiments.definition.settings import SERIES
from bess_agents.experiments.definition.user_code import UserCode, importable
from bess_agents.reports.text import digest
from bess_agents.rl.recipes import RECIPES, Training
from bess_agents.rl.training import TrainingRun
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule

_CONTROLS = {
    "series": "",
    "passive": "Near full, a BMS bleeds each cell that is 10 mV above the lowest.",
    "active": "Near full, a BMS moves charge from high cells to low ones once they differ by 10 mV.",
    "equal": "The cells carry equal currents, and the others take over from one that reaches a limit.",
    "fixed": "It follows {rule}, with constant parameters.",
    "best-fixed": "It follows {rule}, with the constant parameters that did best on other seeds.",
    "enki": "At each step, ensemble Kalman inversion finds the parameters of {rule}.",
    "cellmpc": "At each step, CellMPC optimises every cell's action.",
    "nmpc": "At each step, nonlinear MPC optimises every cell's current over a horizon.",
}


class Policy:
    """Calls an agent's `predict`, or the agent itself, with those of SB3's arguments that it takes."""

    def __init__(self, agent: Any) -> None:
        self.agent, self._predict = agent, getattr(agent, "predict", agent)
        if not callable(self._predict):
            raise ValueError(f"the factory returned {agent!r:.60}, which has no predict() and is no function")
        offered = {"state": None, "episode_start": np.ones(1, bool), "deterministic": True}
        self.arguments = _accepted(self._predict, offered)
        self._is_first = "episode_start" in self.arguments

    def __call__(self, observation: np.ndarray) -> Any:
        action = self._predict(observation, **self.arguments)
        if self._is_first:
            self._is_first, self.arguments["episode_start"] = False, np.zeros(1, bool)
        if isinstance(action, tuple) and np.asarray(action[0]).ndim:
            action, state = action
            if "state" in self.arguments:
                self.arguments["state"] = state
        return action


@dataclass(frozen=True)
class AgentSpec:
    """Everything that is needed to build one agent and its env.

    Attributes:
        name: Its label in the results.
        use: The name, path or factory that the user gave.
        kind: How it is built. A "design" is hardware under a fixed rule, and "models" holds `members`.
        hardware: Its own `wiring`, `converter` and `balancer`.
        rule: That of `BESS-Rule-v0`. `rule_id` tells it from others, and is empty for a program's object.
        wrappers: Each makes a wrapper of the env, with those options; the innermost comes first.
        members: Several models of one method, which count as its training seeds.
        folders: Where a saved agent's own classes may be.
    """

    name: str
    use: str
    kind: Literal["planner", "design", "learner", "saved", "factory", "models", "bound"]
    env_id: str
    options: dict[str, Any] = field(default_factory=dict)
    training: Training = field(default_factory=Training)
    train_on: tuple[Scenario, ...] = ()
    saved: bytes = b""
    statistics: bytes | None = None
    folders: tuple[str, ...] = ()
    factory: UserCode | None = None
    wrappers: tuple[tuple[UserCode, dict[str, Any]], ...] = ()
    members: tuple["AgentSpec", ...] = ()
    hardware: dict[str, Any] = field(default_factory=dict)
    rule: Rule | None = None
    rule_id: str | None = None

    @property
    def is_rl(self) -> bool:
        """Whether the experiment trains it with SB3, once for each training seed."""
        return self.kind == "learner" and self.use in RECIPES

    @property
    def is_series(self) -> bool:
        return self.kind == "design" and self.use == SERIES

    @property
    def is_identified(self) -> bool:
        """Whether `record` tells it from every other agent, so that its stored episodes may be reused."""
        return self.rule_id != "" and self._all_code(lambda code: bool(code.digest))

    @property
    def can_travel(self) -> bool:
        """Whether another process can build it."""
        return self._all_code(lambda code: bool(code.pickled))

    def _all_code(self, test: Callable[[UserCode], bool]) -> bool:
        parts = [(self.factory, self.options), *self.wrappers]
        own = all((code is None or test(code)) and _is_data(options) for code, options in parts)
        return own and all(each._all_code(test) for each in self.members)

    def trained(self, saved: bytes) -> "AgentSpec":
        return replace(self, kind="saved", saved=saved, train_on=())

    def pack(self, scenario: Scenario) -> Scenario:
        """The scenario with this agent's hardware."""
        design = DESIGNS[self.use] if self.kind == "design" else {}
        return with_hardware(scenario, merged(design, self.hardware))

    def course(self, scenario: Scenario, seed: int, curve_seeds: tuple[int, ...]) -> TrainingRun:
        packs = tuple(map(self.pack, self.train_on)) or self.pack(scenario)
        settings = (self.use, self.options, self.training, packs, self.env_id, seed, curve_seeds)
        return TrainingRun(*settings, rule=self.rule)

    def curve_digest(self, scenario: Scenario) -> str:
        """Of the packs that its learning curve is measured on."""
        return "+".join(scenario_digest(self.pack(each)) for each in self.train_on or [scenario])

    def make_env(self, scenario: Scenario) -> Any:
        """The env of its pack, without its wrappers."""
        rule: dict[str, Any] = {"rule": self.rule} if self.rule else {}
        return gym.make(self.env_id, scenario=self.pack(scenario), **rule)

    @contextlib.contextmanager
    def started(
        self, scenario: Scenario, seed: int, inner: Callable[[gym.Env], gym.Env] | None = None
    ) -> Iterator[tuple[Any, Policy]]:
        """Its env, not yet reset, and its policy. `inner` wraps the env beneath the agent's own wrappers."""
        set_random_seed(seed)  # For users' agents that draw from the global generators.
        env = self.make_env(scenario)
        env = inner(env) if inner else env
        with contextlib.ExitStack() as stack:
            for code, options in self.wrappers:
                env = stack.enter_context(code.loaded())(env, **options)
            env.action_space.seed(seed)
            stack.enter_context(importable(self.folders))
            yield env, Policy(self._build(env, seed, stack))

    def _build(self, env: Any, seed: int, stack: contextlib.ExitStack) -> Any:
        if self.kind == "saved":
            return loading.from_bytes(self.saved, env, self.use, self.statistics)
        if self.kind == "design":
            action = bms.thresholds(env.unwrapped.scenario) if self.rule else np.zeros(env.action_space.shape)
            return lambda _: action
        if self.factory:
            function = stack.enter_context(self.factory.loaded())
        else:
            function = getattr(bess_agents, loading.PLANNERS[self.use])
        is_planner = inspect.isclass(function) and issubclass(function, Planner)
        arguments = ("MpcPolicy", env) if is_planner else (env,)
        return function(*arguments, **_accepted(function, {"seed": seed}) | self.options)

    def control(self) -> str:
        """What sets its action, in words."""
        rule = f"the rule {self.rule.name!r}" if self.rule else "the paper's sharing rule"
        if self.is_rl:
            return f"A {self.use.upper()} policy, trained for this run, controls it."
        if self.kind in ("design", "planner", "learner"):
            return _CONTROLS.get(self.use, f"{self.use} controls it.").format(rule=rule)
        return f"It is controlled by {Path(self.use).name}."

    def record(self) -> dict[str, Any]:
        """What decides its results, as data. A file counts by its contents, not by its path."""
        if not self.is_identified:  # Its episodes are never reused, so it may change within one folder.
            return {"use": "an object of the calling program"}
        record: dict[str, Any] = {"use": self.use, "env": self.env_id, "options": self.options}
        if self.is_rl:
            record["training"] = self.training.model_dump(exclude_defaults=True)
        if self.factory:
            record |= {"use": self.factory.name, "digest": self.factory.digest}
        if self.kind == "saved":
            record |= {"use": Path(self.use).stem, "digest": digest(self.saved)}
        optional = {
            "train_on": [scenario_digest(each) for each in self.train_on],
            "statistics": self.statistics and digest(self.statistics),
            "wrappers": [[code.name, code.digest, options] for code, options in self.wrappers],
            "hardware": self.hardware,
            "rule": self.rule_id,
            "models": [each.record() for each in self.members],
        }
        return record | {name: value for name, value in optional.items() if value}


def _is_data(value: Any) -> bool:
    """Whether a file could hold it. A class, a function or an array can change and keep its description."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | np.generic | datetime.date | datetime.time | Path | None)


def _accepted(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    """Those of the keyword arguments `offered` that `function` takes."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in offered.items() if takes_any or name in parameters}
