"""An agent's episodes as a Minari data set, for offline RL."""

import importlib.util
import shutil
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from tqdm import tqdm

import bess_gym
from bess_agents.controllers import bms
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.settings import Seeds
from bess_agents.experiments.notices import held_back
from bess_gym.envs.rule_env import RuleEnv
from bess_gym.scenarios.scenario import Scenario
from bess_gym.settings import checked_arguments
from bess_gym.task.rules import SHIPPED_RULES


class _Recorder(gym.Wrapper):
    """Records the pack's own steps, beneath any wrappers of the agent."""

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        self.observations, self.infos = [observation.copy()], [dict(info)]
        self.steps: list[tuple[Any, ...]] = []
        return observation, info

    def step(self, action: Any) -> Any:
        # The env gets exactly what is stored, so that the stored actions replay the episode.
        space: Any = self.action_space
        action = np.clip(action, space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.observations.append(observation.copy())
        self.infos.append(dict(info))
        self.steps.append((action, reward, terminated, truncated))
        return observation, reward, terminated, truncated, info


def require_minari() -> None:
    """Raise a ValueError unless Minari can write its files."""
    if not all(map(importlib.util.find_spec, ("minari", "h5py"))):
        raise ValueError("writing a data set needs Minari: pip install 'bess-gym[minari]'")


@checked_arguments
def checked_seeds(seeds: Seeds) -> tuple[int, ...]:
    """The seeds in any form that an experiment takes."""
    return seeds


def write_dataset(dataset_id: str, agent: AgentSpec, scenario: Scenario, seeds: Sequence[int]) -> Any:
    """Play an episode for each seed, and return the `minari.MinariDataset` that holds them."""
    require_minari()
    import minari
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise ValueError(f"{dataset_id!r} is not a Minari id, such as 'bess/paper/enki-v0'") from None
    if (folder := get_dataset_path(dataset_id)).exists():
        raise ValueError(f"the data set {dataset_id} is already in {folder}; give another name or version")
    with held_back():
        env = agent.make_env(scenario)
    env.unwrapped.spec = _storable_spec(env)
    try:
        with held_back():  # The experiment has shown the warnings of its episodes.
            warnings.filterwarnings("ignore", r"`\w+` is set to None")  # an author, a link and the like
            return minari.create_dataset_from_buffers(
                dataset_id,
                _episodes(agent, scenario, seeds),
                env=env.unwrapped,
                algorithm_name=agent.name,
                description=f"{agent.name} on {agent.env_id}, written by bess-gym {bess_gym.__version__}.",
                requirements=[f"bess-gym>={bess_gym.__version__}"],
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # Minari would take half a data set for a whole one.
        raise


def _storable_spec(env: Any) -> EnvSpec:
    """The env's spec with its arguments as JSON, so that recovering it needs none of the user's files."""
    arguments = {"scenario": env.unwrapped.scenario.to_dict()}
    if not (rule := getattr(env.unwrapped, "rule", None)):
        return replace(env.spec, kwargs=arguments)
    for rules, entry_point in ((SHIPPED_RULES, env.spec.entry_point), (bms.RULES, f"{__name__}:bms_env")):
        if rule.name in rules and rules[rule.name].function is rule.function:
            return replace(env.spec, entry_point=entry_point, kwargs=arguments | {"rule": rule.name})
    warnings.warn(
        f"A data set holds no code: call recover_environment(rule=...) with the rule {rule.name!r}.",
        stacklevel=4,
    )
    return replace(env.spec, kwargs=arguments | {"rule": f"{rule.name} (pass it as rule=)"})


def bms_env(rule: str, **arguments: Any) -> RuleEnv:
    """The env of the agent "passive" or "active". Data sets name this function, so its path must stay."""
    return RuleEnv(rule=bms.RULES[rule], **arguments)


def _episodes(agent: AgentSpec, scenario: Scenario, seeds: Sequence[int]) -> Iterator[Any]:
    from minari.data_collector import EpisodeBuffer

    for seed in tqdm(seeds, desc="Data set", unit="episode", delay=2, leave=False):
        with agent.started(scenario, seed, _Recorder) as (env, policy):
            observation, _ = env.reset(seed=seed)
            is_over = False
            while not is_over:
                observation, _, terminated, truncated, _ = env.step(policy(observation))
                is_over = terminated or truncated
            observations, infos, steps = map(env.get_wrapper_attr, ("observations", "infos", "steps"))
        actions, rewards, terminations, truncations = map(np.array, zip(*steps, strict=True))
        truncations[-1] = not terminations[-1]  # A wrapper may have ended it early.
        yield EpisodeBuffer(
            seed=seed,
            observations=np.array(observations),
            actions=actions,
            rewards=rewards,
            terminations=terminations,
            truncations=truncations,
            infos={key: np.array([info[key] for info in infos]) for key in infos[0]},
        )
