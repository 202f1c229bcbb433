"""Rebuild a saved learner as its own class, fitted to an env, with every generator left as it was."""

import importlib
import io
import json
import warnings
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.vec_env import VecNormalize, unwrap_vec_normalize

from bess_agents.controllers.model import nominal_settings
from bess_agents.rl import observing
from bess_agents.rl.features import PackFeatures
from bess_agents.rl.portable.policy import Portable
from bess_agents.wrappers import check_wrappers
from bess_gym.envs import PER_CELL_ENV, RULE_ENV, THETA_ENV
from bess_gym.envs.readings import rule_of_env

# SB3 does not save the algorithm's name. It is the first whose attributes the file or its policy has.
_SIGNATURES = {
    "sb3_contrib.RecurrentPPO": {"_process_sequence"},
    "sb3_contrib.TRPO": {"cg_max_steps"},
    "sb3_contrib.TQC": {"top_quantiles_to_drop_per_net"},
    "sb3_contrib.CrossQ": {"target_entropy", "policy_delay"},
    "sb3_contrib.ARS": {"n_delta"},
    "stable_baselines3.SAC": {"target_entropy"},
    "stable_baselines3.TD3": {"policy_delay"},
    "stable_baselines3.PPO": {"clip_range"},
    "stable_baselines3.A2C": {"normalize_advantage", "vf_coef"},
}


def restore(
    saved: bytes,
    data: dict[str, Any],
    env: Any,
    source: str,
    statistics: bytes | None,
    cls: Any,
    strict: bool,
    trained_here: bool,
) -> Any:
    """Load a model of SB3 or sb3-contrib, and make its `predict` take the env's own observations.

    Args:
        saved: The file's contents, and `data` its attributes as JSON.
        env: The env to fit it to, or None.
        source: What messages call it.
        statistics: A pickled `VecNormalize`, or None.
        cls: The algorithm's class, or None to tell it from the file.
        strict: Whether statistics that are needed and missing are an error, and not a warning.
        trained_here: Whether `bess train` made it.
    """
    kept = json_to_data(json.dumps({key: data.get(key) for key in ("policy_class", "policy_kwargs")}))
    cls = cls or _class_of(data, kept.get("policy_class"))
    arguments, normalised = kept.get("policy_kwargs") or {}, observing.was_normalised(data)
    portable = issubclass(kept.get("policy_class", object), Portable)
    summarising = arguments.get("features_extractor_class") is PackFeatures
    normaliser = _normaliser(statistics, data, refused=trained_here or portable or normalised is False)
    takes_raw = not normaliser and (trained_here or portable or (summarising and not normalised))

    replaced, suspects, normalising = _unsaved_attributes(data), [], False
    if env is not None:
        env = BaseAlgorithm._wrap_env(env, data.get("verbose", 0))
        suspects = check_wrappers(env, "it") if takes_raw else []
        normalising = getattr(unwrap_vec_normalize(env), "norm_obs", False)
        if portable or (summarising and not normaliser):
            replaced["observation_space"] = env.observation_space
        if portable:
            replaced |= {"action_space": env.action_space, "policy_kwargs": _adapted(arguments, env)}
        env = env if normalising else _wrapped(env, normaliser)
    if normalised and not (normaliser or normalising):
        _report_missing_statistics(source, strict)

    with torch.random.fork_rng(devices=[]):  # Building the networks draws their first weights.
        model = cls.load(io.BytesIO(saved), env, "cpu", custom_objects=replaced)
    model.seed = data.get("seed")
    if normaliser:
        model.policy.predict = observing.Normalised(model.policy.predict, model.observation_space, normaliser)
        model._vec_normalize_env = model._vec_normalize_env if normalising else normaliser
    elif takes_raw:
        model.policy.predict = observing.Checked(model.policy.predict, model.observation_space, suspects)
    return model


def _normaliser(statistics: bytes | None, data: dict[str, Any], refused: bool) -> VecNormalize | None:
    """The saved `VecNormalize`, if there is one that changes the observations."""
    if not statistics:
        return None
    normaliser = observing.load_statistics(statistics, data["observation_space"].get("_shape", ()))
    if normaliser.norm_obs and refused:
        raise ValueError("it was trained on the env's own observations, so it takes no statistics")
    return normaliser if normaliser.norm_obs else None


def _wrapped(env: Any, normaliser: VecNormalize | None) -> Any:
    if not normaliser or env.observation_space.shape != normaliser.observation_space.shape:
        return env  # Where it does not fit, SB3 says so.
    normaliser.set_venv(env)
    return normaliser


def _unsaved_attributes(data: dict[str, Any]) -> dict[str, Any]:
    """What to load in place of the file's. A seed would reseed the global generators."""
    if data.get("n_steps", 1) > 1 and "NStepReplayBuffer" in str(data.get("replay_buffer_class")):
        return {"seed": None, "replay_buffer_class": None}  # SB3 chose it, and would warn that a user had.
    return {"seed": None}


def _report_missing_statistics(source: str, strict: bool) -> None:
    message = (
        "it was trained on normalised observations, but no VecNormalize statistics are beside it, so its "
        "actions on the unwrapped env are wrong; give their file as `statistics` (--statistics)"
    )
    if strict:
        raise ValueError(message)
    warnings.warn(f"{source}: {message}", stacklevel=5)


def _adapted(arguments: dict[str, Any], env: Any) -> dict[str, Any]:
    """A portable policy's arguments, with the scales of this env."""
    env_id, rule = arguments["env_id"], rule_of_env(env)
    given = RULE_ENV if rule else PER_CELL_ENV if env.action_space.low.min() < 0 else THETA_ENV
    if not env.has_attr("scenario") or env_id != given:
        raise ValueError(f"it needs the env {env_id}")
    first, *others = {id(each): each for each in env.get_attr("scenario")}.values()
    settings = nominal_settings(first)
    if any(nominal_settings(other) != settings for other in others):
        raise ValueError("it takes one scenario's scales, but the envs have different nominal settings")
    return arguments | {"settings": settings}


def _class_of(data: dict[str, Any], policy_class: Any) -> Any:
    attributes = {*data, *dir(policy_class)}
    path = next((path for path, keys in _SIGNATURES.items() if keys <= attributes), None)
    if path is None:
        module = data["policy_class"].get("__module__")
        raise ValueError(f"its policy is from {module}; use that class's own load(), or a module:factory")
    package, name = path.split(".")
    if name == "TD3" and (data["policy_delay"], data.get("target_noise_clip")) == (1, 0):
        name = "DDPG"
    try:
        return getattr(importlib.import_module(package), name)
    except ImportError:
        raise ValueError(f"it is a {name}, which needs sb3-contrib: pip install sb3-contrib") from None
