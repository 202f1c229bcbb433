"""`Planner`: the Stable-Baselines3 plumbing that every model-based controller shares.

Saved agents name `MpcPolicy` by its import path, so it must stay in this module.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from bess_agents.controllers.classes import find_class, is_built_in, options_of, pack_class
from bess_agents.controllers.closed_loop import ClosedLoop
from bess_agents.controllers.filtering import Filter
from bess_agents.controllers.model import EXACT, Belief, Model, check_hardware, nominal_settings
from bess_agents.wrappers import check_observation, check_wrappers
from bess_gym.envs import ENV_IDS, RULE_ENV, THETA_ENV
from bess_gym.envs.readings import rule_of_env
from bess_gym.scenarios.scenario import Scenario
from bess_gym.settings import check_version, suggest
from bess_gym.task.rule import Rule

# Version 2 has the sensors among its settings, and a user's own class.
FORMAT_VERSION = 2

State = tuple[np.ndarray, ...] | None
Decision = tuple[np.ndarray, dict[str, float]]  # the action, and figures about how it was found


class MpcPolicy(BasePolicy):
    """A policy with no weights, which asks its planner."""

    def __init__(self, observation_space: Any, action_space: Any, plan: Callable[..., Any]) -> None:
        super().__init__(observation_space, action_space)
        self._plan = plan

    def predict(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, State]:
        return self._plan(*args, **kwargs)

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return torch.as_tensor(self._plan(observation.cpu().numpy(), deterministic=deterministic)[0])

    forward = _predict


class Planner(ClosedLoop):
    """A controller that decides from the readings and the nominal model. A subclass writes `decide`.

    Set `env_id = "BESS-PerCell-v0"` to set each cell's current, or its balancing current on a string, and
    "BESS-Rule-v0" to set the θ of the env's rule. Options are keyword arguments of `__init__`, kept in
    attributes of the same names; pass `policy`, `env` and the rest on. Attributes are saved with the agent.

    Args:
        policy: Always "MpcPolicy".
        env: An env or a `VecEnv`, whose scenario's nominal settings become the model.
        stats_window_size: Episodes over which `learn` averages what it logs.
        tensorboard_log: The folder that `learn` logs to.
        verbose: 1 prints those logs.
        seed: Seeds `rng`, and the env if that has never been reset.
        device: Unused; planners run on the CPU.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MpcPolicy": MpcPolicy}
    env_id: str = THETA_ENV
    rule: Any  # on RULE_ENV, the env's `Rule`
    _takes_rules: ClassVar[bool] = False  # True if it also acts on RULE_ENV, when that is its env
    _needs_converters: ClassVar[bool] = False  # True if its per-cell action is a cell's whole current
    _filters: ClassVar[bool] = True  # False if the readings make no difference to it

    def __init__(
        self,
        policy: str | type[BasePolicy] = "MpcPolicy",
        env: GymEnv | str | None = None,
        *,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        cls, name = type(self), type(self).__name__
        if cls.decide is Planner.decide and cls._solve is Planner._solve and not hasattr(cls, "_decide"):
            raise TypeError(f"{name} needs a method decide(self, readings) that returns the action")
        if self.env_id not in (known := (*ENV_IDS, RULE_ENV)):
            raise ValueError(f"{name} has the unknown env_id {self.env_id!r}; {suggest(self.env_id, known)}")
        if policy not in ("MpcPolicy", MpcPolicy):
            raise ValueError(f"the policy of {name} is 'MpcPolicy', not {policy!r}")
        if env is None and _init_setup_model:
            raise ValueError(f"{name} needs an env, whose scenario is its model")
        self._plan_suspects = check_wrappers(env, name)
        options = {key: vars(self)[key] for key in options_of(cls, Planner) if key in vars(self)}
        super().__init__(
            policy,
            env,
            learning_rate=0.0,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        # An option may share its name with an attribute of SB3's, as learning_rate does.
        vars(self).update(options)
        self.planner_class = name
        self.format_version = FORMAT_VERSION
        self.diagnostics = {}
        if _init_setup_model:
            self._setup_model()
            self._seed_env(even_if_used=False)

    def decide(self, readings: Any) -> ArrayLike:
        """The action for one pack, in the shape of the env's action space.

        Args:
            readings: That pack's named readings. Under sensor noise, those of the cells arrive filtered.
        """
        raise NotImplementedError(f"{type(self).__name__} decides through predict()")

    @property
    def scenario(self) -> Scenario:
        """The settings that a planner may know. `demand`, `plant` and `faults` are not the env's."""
        return self._model.scenario

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        """What the built-in planners write in place of `decide`, to read only what they need."""
        if hasattr(self, "_decide"):
            return self._decide(observation, deterministic)
        self.diagnostics = {}
        answer = self.decide(self._model.layout.read(observation))
        try:
            action = np.asarray(answer, float)
        except (TypeError, ValueError):
            action = np.empty(0)
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise ValueError(
                f"{type(self).__name__}.decide must return finite numbers of shape "
                f"{self.action_space.shape} for {self.env_id}, not {answer!r:.60}"
            )
        return action, self.diagnostics

    def _prepare(self) -> None:
        """Derive what `_solve` needs from the model and seed. Attributes named `_plan_*` are not saved."""

    @classmethod
    def _option_names(cls) -> list[str]:
        """The keyword arguments that tune this planner."""
        return [*options_of(cls, Planner), "seed"]

    def _setup_model(self) -> None:
        self.rng = np.random.default_rng(self.seed)
        self._read_model()
        self.policy = MpcPolicy(self.observation_space, self.action_space, self.predict)

    def _read_rule(self) -> Rule | None:
        """A planner keeps to the rule of its first env, since its options and its θ are meant for that."""
        name, found = type(self).__name__, rule_of_env(self.env)
        if found and self._takes_rules and not hasattr(self, "model_settings"):
            self.env_id = RULE_ENV
        if self.env_id != RULE_ENV:
            return None
        own = getattr(self, "rule", found)
        if self.env is not None and (found is None or repr(found) != repr(own)):
            raise ValueError(f"{name} needs the env {RULE_ENV}" + (f", with its own {own}" if own else ""))
        self.env_id = RULE_ENV  # So that it is saved, also where the class sets it.
        self.rule = found or own
        return self.rule

    def _read_model(self) -> None:
        name, rule = type(self).__name__, self._read_rule()
        if self.env is not None:
            if not self.env.has_attr("scenario"):
                raise ValueError(f"{name} needs the env {self.env_id}; this one has no scenario")
            settings = [nominal_settings(scenario, bool(rule)) for scenario in self.env.get_attr("scenario")]
            if any(other != settings[0] for other in settings):
                raise ValueError(f"{name} has one model, but the envs have different nominal settings")
            self.model_settings = settings[0]
        self._model = Model(self.model_settings, rule)
        expected = Box(0, 1, (2,)) if self.env_id == THETA_ENV else Box(-1, 1, (self.scenario.n_cells,))
        expected = Box(0, 1, (rule.size,)) if rule else expected
        if self.action_space != expected or self.observation_space.shape != (self._model.layout.size,):
            raise ValueError(f"{name} needs the env {self.env_id}, with its own actions and observations")
        check_hardware(self.scenario, name, self._needs_converters or self.env_id == THETA_ENV)
        self._plan_filter = Filter(self._model) if self._filters and self._model.noisy else None
        self._last_state = None
        self._prepare()

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the planner, its env and, as Stable-Baselines3 does, the global generators."""
        if seed is not None:
            super().set_random_seed(seed)
            self.seed, self.rng = seed, np.random.default_rng(seed)
            self._seed_env(even_if_used=True)
            self._prepare()

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        suspects = check_wrappers(env, type(self).__name__)
        super().set_env(env, force_reset)
        self._plan_suspects = suspects
        self._read_model()

    def _excluded_save_params(self) -> list[str]:
        derived = [name for name in vars(self) if name.startswith("_plan_")]
        return [*super()._excluded_save_params(), "_model", "_last_state", "rng", "diagnostics", *derived]

    def save(self, path: Any, exclude: Any = None, include: Any = None) -> None:
        """Save the attributes, and the class itself if it is the user's."""
        if not is_built_in(type(self)):
            self.planner_type = pack_class(type(self))
        try:
            super().save(path, exclude, include)
        finally:
            vars(self).pop("planner_type", None)

    @classmethod
    def load(
        cls,
        path: Any,
        env: GymEnv | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Load a saved planner; `Planner.load` takes any. With `env`, its scenario becomes the model."""
        data = load_from_zip_file(path, True, custom_objects, "cpu", 0, print_system_info)[0] or {}
        if "planner_class" not in data:
            raise ValueError("the saved agent is not a planner; bess_agents.load opens any agent")
        check_version(data.pop("format_version"), FORMAT_VERSION, "the saved agent")
        name, packed = data["planner_class"], data.pop("planner_type", None)
        found: Any = find_class(name, packed) if cls is Planner else cls
        if name != found.__name__:
            raise ValueError(f"the saved agent is a {name}, not a {found.__name__}")

        # A user's __init__ may need arguments or the model, and what it set was saved.
        agent = found.__new__(found)
        builder: Any = next(filter(is_built_in, found.__mro__))
        builder.__init__(agent, "MpcPolicy", env, verbose=data["verbose"], _init_setup_model=False)
        for option in options_of(found, Planner).values():  # An option may be newer than the file.
            if option.default is not option.empty and not hasattr(found, option.name):
                vars(agent).setdefault(option.name, option.default)
        if isinstance(agent.env, VecEnv):
            if force_reset or data["observation_space"] != agent.observation_space:
                data["_last_obs"] = None
            for key in ("observation_space", "action_space", "n_envs"):
                del data[key]
        vars(agent).update(data | kwargs)
        agent._setup_model()
        return agent

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: State = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, State]:
        """The action for one observation, or for each of a batch. `diagnostics` then holds their means.

        Args:
            observation: The env's own, of shape (size,) or (n_envs, size).
            state: What the last call returned. Under sensor noise, it is the filter's memory.
            episode_start: Of shape (n_envs,), true where that memory is to be cleared.
            deterministic: Whether a planner that draws random numbers repeats its answer.

        Returns:
            The action or actions, and the next `state`.
        """
        if isinstance(observation, tuple):
            raise ValueError("the observation is a tuple; use `obs, info = env.reset()` and pass `obs`")
        array = np.ascontiguousarray(observation, np.float32)
        layout = self._model.layout
        if array.ndim > 2 or array.shape[-1] != layout.size or not array.size:
            raise ValueError(
                f"the observation must have shape ({layout.size},) or (n_envs, {layout.size}), "
                f"not {array.shape}"
            )
        if not math.isfinite(np.vdot(array, array)):  # One pass, and no array of flags.
            raise ValueError("the observation must be finite")
        check_observation(array if array.ndim == 1 else array[0], layout.n_cells, self._plan_suspects)
        if self._plan_filter:
            seen, state = self._plan_filter.update(array.reshape(-1, layout.size), state, episode_start)
        else:
            seen = [(array, EXACT)] if array.ndim == 1 else [(row, EXACT) for row in array]
        if array.ndim == 1:
            action, self.diagnostics = self._solve(*seen[0], deterministic)
            return action.astype(np.float32), state
        actions, reports = zip(*(self._solve(*each, deterministic) for each in seen), strict=True)
        self.diagnostics = {
            key: sum(values := [each[key] for each in reports if key in each]) / len(values)
            for key in reports[0]
        }
        return np.array(actions, np.float32), state
