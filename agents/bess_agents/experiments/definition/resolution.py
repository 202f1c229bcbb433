"""From what the user wrote about an agent to its `AgentSpec`."""

import glob
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

import bess_agents
from bess_agents import loading
from bess_agents.controllers import bms
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.hardware import DESIGNS
from bess_agents.experiments.definition.objects import as_factory
from bess_agents.experiments.definition.scenarios import load_scenario
from bess_agents.experiments.definition.settings import AgentSettings, WrapperSettings
from bess_agents.experiments.definition.user_code import UserCode, absolute, importable
from bess_agents.rl.recipes import BEST_FIXED, RECIPES, Training, recipe
from bess_gym.envs import PER_CELL_ENV, RULE_ENV, THETA_ENV
from bess_gym.scenarios.scenario import Scenario
from bess_gym.settings import suggest
from bess_gym.task.rule import Rule
from bess_gym.task.rules import DEFAULT_RULE, find_rule

# name: the agent that it is, and the rule that it is on
ON_RULES = {"enki-bands": ("enki", "bands"), "tuned-owner": (BEST_FIXED, "owner")}
NAMES = (*loading.PLANNERS, *DESIGNS, *ON_RULES, BEST_FIXED, *RECIPES)


def resolve(name: str, settings: AgentSettings, folder: Path, scenario: Scenario | None = None) -> AgentSpec:
    """Read the agent's files and check its settings.

    Args:
        name: Its label, which is also what it uses unless `settings` say otherwise.
        settings: What the user wrote.
        folder: What paths are relative to.
        scenario: On which an agent that does not name its env takes a trial step.
    """
    use = name if settings.use is None else settings.use
    use = os.fspath(use) if isinstance(use, os.PathLike) else use
    if isinstance(use := _matches(use, folder), list | tuple):
        return _several(name, use, settings, folder, scenario)
    if isinstance(use, str) and use in ON_RULES:
        if settings.rule is not None:
            raise ValueError(f"{use} has its own rule; for another, use {ON_RULES[use][0]!r}")
        use, rule = ON_RULES[use]
        settings = settings.model_copy(update={"rule": rule})
    if settings.rule is not None:
        if settings.env not in (None, RULE_ENV):
            raise ValueError(f"a rule acts on {RULE_ENV}, not on {settings.env}")
        settings = settings.model_copy(update={"env": RULE_ENV})
    if isinstance(use, str):
        spec = _named(name, use, settings, folder)
    else:
        factory = as_factory(use, scenario or Scenario(), bool(settings.wrappers))
        spec = _of_factory(name, factory, settings)
    _check_settings(spec, settings)
    wrappers = tuple(_wrapper(each, folder) for each in settings.wrappers)
    spec = _with_rule(replace(spec, wrappers=wrappers, hardware=settings.hardware), settings.rule, folder)
    if scenario and (spec.wrappers or not isinstance(use, str)):
        spec = _on_its_env(spec, settings, scenario)
    if settings.env not in (None, spec.env_id):
        raise ValueError(f"{spec.use} acts on {spec.env_id}, not on {settings.env}")
    return spec


def _matches(use: Any, folder: Path) -> Any:
    """The files of a pattern such as "ppo_*.zip". Anything else stays as it is."""
    if not isinstance(use, str) or "*" not in use or loading.find_model(use, folder):
        return use
    found = sorted(glob.glob(os.path.expanduser(use), root_dir=folder))  # noqa: PTH111, PTH207
    if not (models := [each for each in found if each.endswith(".zip")]):
        raise ValueError(f"no saved model matches {use!r}")
    return models


def _several(
    name: str, uses: Any, settings: AgentSettings, folder: Path, scenario: Scenario | None
) -> AgentSpec:
    if settings.statistics and len(uses) > 1:
        raise ValueError("several models cannot share one file of statistics; put each one's beside it")
    members = tuple(resolve(name, settings.model_copy(update={"use": e}), folder, scenario) for e in uses)
    if not members or any(each.kind not in ("saved", "factory") for each in members):
        raise ValueError("a list under one label holds the saved or trained models of one method")
    if len({each.env_id for each in members}) > 1:
        raise ValueError("its models act on different envs, so they are not training seeds of one method")
    if len({each.saved or id(each) for each in members}) < len(members):
        raise ValueError("one of its models is given twice, which would make its intervals too narrow")
    return replace(members[0], use="several models", kind="models", saved=b"", factory=None, members=members)


def _named(name: str, use: str, settings: AgentSettings, folder: Path) -> AgentSpec:
    if use in RECIPES:
        env_id = settings.env or THETA_ENV
        training, options = recipe(use, env_id)
        training = Training._checked({**dict(training), **settings.training}, "training")
        train_on = tuple(load_scenario(source, folder) for source in settings.train_on)
        return AgentSpec(name, use, "learner", env_id, options | settings.options, training, train_on)
    if use == BEST_FIXED:
        return AgentSpec(name, use, "learner", RULE_ENV if settings.env == RULE_ENV else THETA_ENV)
    if use in DESIGNS:
        rule = bms.RULES.get(use)
        return AgentSpec(name, use, "design", RULE_ENV if rule else PER_CELL_ENV, rule=rule)
    if use in loading.PLANNERS:
        planner = getattr(bess_agents, loading.PLANNERS[use])
        known = planner._option_names()
        for option in settings.options.keys() - set(known):
            raise ValueError(f"unknown option {option!r}; {suggest(option, known)}")
        on_rule = settings.env == RULE_ENV and use in ("enki", "fixed")
        return AgentSpec(name, use, "planner", RULE_ENV if on_rule else planner.env_id, settings.options)
    if path := loading.find_model(use, folder):
        saved = path.read_bytes()
        given = settings.statistics and folder / Path(settings.statistics).expanduser()
        found = given or loading.find_statistics(path)
        statistics, folders = found.read_bytes() if found else None, absolute(folder, Path())
        spec = AgentSpec(name, use, "saved", THETA_ENV, saved=saved, statistics=statistics, folders=folders)
        with importable(folders):
            return _as_saved(spec, saved, path, settings)
    if ":" in use and use.rpartition(":")[2].isidentifier():
        return _of_factory(name, UserCode.find(use, folder), settings)
    known = [*NAMES, *loading.SHIPPED]
    raise ValueError(f"no agent, saved model or module:factory is called {use!r}; {suggest(use, known)}")


def _as_saved(spec: AgentSpec, saved: bytes, source: object, settings: AgentSettings) -> AgentSpec:
    """With the env and the rule of a saved agent. Under wrappers or a rule, its actions do not tell."""
    if (rule := loading.rule_of(saved, source)) or settings.env == RULE_ENV:
        return replace(spec, env_id=RULE_ENV, rule=rule)
    env_id = settings.env or THETA_ENV if settings.wrappers else loading.env_id_of(saved, source)
    return replace(spec, env_id=env_id)


def _of_factory(name: str, factory: UserCode, settings: AgentSettings) -> AgentSpec:
    with factory.loaded() as function:
        if not callable(function):
            raise ValueError(f"{factory.name} is no function; a sharing rule goes under `rule`")
        env_id = settings.env or str(getattr(function, "env_id", THETA_ENV))
        spec = AgentSpec(name, factory.name, "factory", env_id, settings.options, factory=factory)
        saved = getattr(function, "saved", None)
        return _as_saved(spec, saved, "the model", settings) if isinstance(saved, bytes) else spec


def _with_rule(spec: AgentSpec, given: Any, folder: Path) -> AgentSpec:
    if given is not None and spec.kind == "design":
        raise ValueError(f"{spec.use} takes no rule")
    if spec.env_id != RULE_ENV or (given is None and spec.rule):
        return spec
    if isinstance(given, str) and ":" in given:
        code = UserCode.find(given, folder)
        with code.loaded() as rule:
            if not isinstance(rule, Rule):
                raise ValueError(f"{given} must be a bess_gym.Rule(function, size), not {rule!r:.60}")
            rule_id = f"{code.name} {code.digest}"
    else:
        rule = find_rule(DEFAULT_RULE if given is None else given)
        rule_id = "" if isinstance(given, Rule) else rule.name
    if spec.rule and (spec.rule.name, spec.rule.size) != (rule.name, rule.size):
        raise ValueError(f"it was saved with the rule {spec.rule.name!r}, not {rule.name!r}")
    return replace(spec, rule=rule, rule_id=rule_id)


def _check_settings(spec: AgentSpec, settings: AgentSettings) -> None:
    if (settings.training or settings.train_on) and not spec.is_rl:
        raise ValueError(f"only {', '.join(RECIPES)} take training settings")
    if settings.options and not (spec.is_rl or spec.kind in ("planner", "factory")):
        raise ValueError(f"{spec.use} takes no options")
    if settings.statistics and spec.kind != "saved":
        raise ValueError("only a saved model takes statistics")
    if settings.wrappers and spec.kind not in ("saved", "factory"):
        raise ValueError("only a saved model or an agent of your own takes wrappers; train it with SB3 first")


def _wrapper(settings: WrapperSettings, folder: Path) -> tuple[UserCode, dict[str, Any]]:
    use = settings.use
    if isinstance(use, str) and ":" not in use:
        if use not in gym.wrappers.__all__:
            raise ValueError(f"Gymnasium has no wrapper {use!r}; {suggest(use, gym.wrappers.__all__)}")
        return replace(UserCode.of(getattr(gym.wrappers, use)), digest="gymnasium"), settings.options
    if not isinstance(use, str) and not callable(use):
        raise ValueError(f"a wrapper is a name, a class or a function of the env, not {use!r:.60}")
    return UserCode.find(use, folder) if isinstance(use, str) else UserCode.of(use), settings.options


def _on_its_env(spec: AgentSpec, settings: AgentSettings, scenario: Scenario) -> AgentSpec:
    """A lambda or a wrapped model cannot say which env it is for, so it takes a step on each in turn."""
    errors: dict[str, Exception] = {}
    for env_id in dict.fromkeys([spec.env_id, *(() if settings.env else (THETA_ENV, PER_CELL_ENV))]):
        try:
            with replace(spec, env_id=env_id).started(scenario, 0) as (env, policy):
                if env.has_wrapper_attr("obs_rms") and env.get_wrapper_attr("obs_rms").count < 1:
                    warnings.warn(
                        "Its wrapper normalises observations, but starts without the statistics of its "
                        "training, so the agent acts on other values. Give a function that restores them.",
                        stacklevel=1,
                    )
                env.step(policy(env.reset(seed=0)[0]))
            return replace(spec, env_id=env_id)
        except Exception as error:
            errors.setdefault(f"{type(error).__name__}: {error}", error)
    raise ValueError("; and on the other env, ".join(errors)) from next(iter(errors.values()))
