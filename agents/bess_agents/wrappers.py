"""Refuse an env whose observations or actions no longer mean what an agent takes them to mean."""

import copy
import re
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import MaxAndSkipObservation
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from bess_gym.physics.parameters import ACTIVE, SOC, TEMPERATURE
from bess_gym.task.encoding import READINGS, SUMMARY, SUMMARY_SIZE

_OBSERVATIONS, _ACTIONS, _UNKNOWN = "observations", "actions", "unknown"
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "bess_gym.", "bess_agents.")
_DEMAND, _IN_SERVICE = SUMMARY.index("demand"), SUMMARY.index("active_fraction")
_MEANS = {SOC: SUMMARY.index("mean_soc"), TEMPERATURE: SUMMARY.index("mean_temperature")}


def check_wrappers(env: Any, agent: str) -> list[str]:
    """Raise a ValueError that names each wrapper of `env` that changes the observations or the actions.

    Nothing is reset or stepped. So return the names of those whose own `step` or `reset` might, for
    `check_observation`.
    """
    found: list[tuple[str, str | None]] = []
    while isinstance(env, VecEnvWrapper):
        found.append((type(env).__name__, _effect(env, env.venv)))
        env = env.venv
    if isinstance(env, VecEnv) and not isinstance(env, DummyVecEnv):
        found += _remote_effects(env)
    for each in env.envs if isinstance(env, DummyVecEnv) else [env]:
        while isinstance(each, gym.Wrapper):
            found.append((type(each).__name__, _effect(each, each.env)))
            each = each.env

    def having(effect: str) -> list[str]:
        return list(dict.fromkeys(name for name, its in found if its == effect))

    for effect in (_OBSERVATIONS, _ACTIONS):
        if names := having(effect):
            hint = ", or give VecNormalize norm_obs=False" if "VecNormalize" in names else ""
            raise ValueError(
                f"{agent} needs the env's own {effect}, which are changed by {' and '.join(names)}; "
                f"use the env without {'it' if len(names) == 1 else 'them'}{hint}"
            )
    return having(_UNKNOWN)


def check_observation(observation: np.ndarray, n_cells: int, suspects: Sequence[str] = ()) -> None:
    """Raise a ValueError if the pack's summary contradicts the cells' readings, as it does once rescaled.

    Without `suspects`, a sample of the observation space passes, and a whole pack takes one comparison.
    """
    if not suspects and (observation[_IN_SERVICE] == 1 or observation[_DEMAND] != observation[SUMMARY_SIZE]):
        return
    blocks = observation[-READINGS * n_cells :].reshape(READINGS, n_cells)
    count = np.count_nonzero(blocks[ACTIVE])
    sound = blocks[ACTIVE, 0] in (0, 1) and abs(observation[_IN_SERVICE] - count / n_cells) < 1e-6
    if suspects or not count:
        for row, index in _MEANS.items():
            mean = (blocks[row] * blocks[ACTIVE]).sum(dtype=float) / max(count, 1)
            sound = sound and abs(observation[index] - mean) < 1e-4
    if not sound:
        culprit = (
            " or ".join(suspects)
            or "a wrapper such as VecNormalize, NormalizeObservation or RescaleObservation"
        )
        raise ValueError(
            f"the observation's summary contradicts its cells' readings, so {culprit} has changed it; "
            "this agent needs the env's own observations"
        )


def _effect(wrapper: Any, inner: Any) -> str | None:
    """What one wrapper changes, if anything."""
    if isinstance(wrapper, VecNormalize):
        return _OBSERVATIONS if wrapper.norm_obs else None
    if isinstance(wrapper, gym.ObservationWrapper):
        if not (passes := _passes_through(wrapper)):
            return _UNKNOWN if passes is None else _OBSERVATIONS
    elif isinstance(wrapper, MaxAndSkipObservation) or wrapper.observation_space != inner.observation_space:
        return _OBSERVATIONS
    if wrapper.action_space != inner.action_space:
        return _ACTIONS
    methods = (getattr(type(wrapper), name, gym.Env.step) for name in ("reset", "step", "step_wait"))
    return None if all(str(each.__module__).startswith(_LIBRARIES) for each in methods) else _UNKNOWN


def _passes_through(wrapper: gym.ObservationWrapper) -> bool | None:
    """Whether it returns a made-up observation as it is; None if it cannot be tried."""
    space = wrapper.unwrapped.observation_space
    if not isinstance(space, gym.spaces.Box):
        return True  # This is not one of our envs, which the caller finds out.
    if wrapper.observation_space.shape != wrapper.env.observation_space.shape:
        return False
    probe = (
        np.random.default_rng(0).uniform(-1, 1, space.shape).clip(space.low, space.high).astype(np.float32)
    )
    try:  # A copy keeps the probe out of the wrapper's statistics.
        wrapper = copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env})
        seen = np.asarray(wrapper.observation(probe.copy()), float)
    except Exception:  # It may need a running env, or hold an open file.
        return None
    return seen.shape == probe.shape and np.allclose(seen, probe, rtol=0, atol=1e-5)


class _Having:
    """Stands in for a class in `env_is_wrapped`, the one call that visits each wrapper in a subprocess."""

    def __init__(self, effect: str, name: str | None = None) -> None:
        self.effect, self.name = effect, name

    def __instancecheck__(self, wrapper: Any) -> bool:
        return self.name in (None, type(wrapper).__name__) and _effect(wrapper, wrapper.env) == self.effect


def _remote_effects(env: Any) -> list[tuple[str, str | None]]:
    found: list[tuple[str, str | None]] = []
    for effect in (_OBSERVATIONS, _ACTIONS, _UNKNOWN):
        if any(env.env_is_wrapped(_Having(effect))):
            names = dict.fromkeys(re.findall(r"<(\w+)", "".join(env.env_method("__str__"))))
            named = [name for name in names if any(env.env_is_wrapped(_Having(effect, name)))]
            found += [(name, effect) for name in named or ["a wrapper"]]
    return found
