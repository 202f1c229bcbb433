"""Give a loaded model the observations that it was trained on: normalised ones, or the env's own."""

import json
import pickle
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.vec_env import VecNormalize

from bess_agents.wrappers import check_observation
from bess_gym.task.encoding import READINGS

_STATISTICS = "vecnormalize.pkl"


def count_cells(observation_space: Any) -> int:
    """Only the cells' currents have a lower bound of −1. A space that is not the env's gives 0."""
    low = np.ravel(getattr(observation_space, "low", []))
    count = int(np.count_nonzero(low == -1))
    return count if READINGS * count < len(low) else 0


def is_unchanged(observation: Any, n_cells: int) -> bool:
    """Whether an observation, or the first of a batch, is as the env gave it."""
    try:
        check_observation(np.atleast_2d(observation)[0], n_cells)
    except ValueError:
        return False
    return True


def was_normalised(data: dict[str, Any]) -> bool | None:
    """What the last observation of its training shows, if SB3 saved one."""
    kept = json_to_data(json.dumps({key: data.get(key) for key in ("_last_obs", "observation_space")}))
    last, n_cells = kept.get("_last_obs"), count_cells(kept.get("observation_space"))
    return not is_unchanged(last, n_cells) if n_cells and isinstance(last, np.ndarray) else None


def statistics_beside(model: Path) -> Path | None:
    """Where `CheckpointCallback`, RL Zoo and SB3's manual put a model's statistics, the most exact first."""
    folder, stem = model.parent, model.stem
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem)
    places = [folder / f"{checkpoint}.pkl"] if checkpoint != stem else []
    places += [folder / f"{stem}_{_STATISTICS}", folder / stem / _STATISTICS]
    # RL Zoo names a folder after the env, beside best_model.zip and its checkpoints.
    places += sorted(folder.glob(f"*BESS*/{_STATISTICS}"))
    places += [folder / name for name in (_STATISTICS, "vec_normalize.pkl")]
    return next((place for place in places if place.is_file()), None)


def load_statistics(pickled: bytes, shape: Sequence[int]) -> VecNormalize:
    """Saved statistics, set for evaluation."""
    try:
        statistics = pickle.loads(pickled)
    except Exception:  # Unpickling other bytes can raise anything.
        statistics = None
    if not isinstance(statistics, VecNormalize):
        raise ValueError("its statistics are not a file from VecNormalize.save, or they are damaged")
    if statistics.observation_space.shape != tuple(shape):
        raise ValueError(
            f"its statistics are for observations of shape {statistics.observation_space.shape}, "
            f"not {tuple(shape)}"
        )
    statistics.training = statistics.norm_reward = False
    statistics.class_attributes, statistics.returns = {}, np.zeros(0)  # Saving them again needs both.
    return statistics


class Checked:
    """Stands in for a policy's `predict`, and refuses observations that a wrapper has changed."""

    def __init__(self, predict: Callable[..., Any], space: Any, suspects: Sequence[str] = ()) -> None:
        self._predict, self._suspects = predict, suspects
        self._n_cells, self._shape = count_cells(space), space.shape

    def __call__(self, observation: Any, *args: Any, **kwargs: Any) -> Any:
        # The policy itself explains a wrong shape or type.
        if self._n_cells and not isinstance(observation, tuple) and np.shape(observation)[-1:] == self._shape:
            observation = self._seen(np.asarray(observation))
        return self._predict(observation, *args, **kwargs)

    def _seen(self, observation: np.ndarray) -> Any:
        check_observation(np.atleast_2d(observation)[0], self._n_cells, self._suspects)
        return observation


class Normalised(Checked):
    """Normalises the env's own observations. Those that the caller's `VecNormalize` gave pass as they are."""

    def __init__(self, predict: Callable[..., Any], space: Any, statistics: VecNormalize) -> None:
        super().__init__(predict, space)
        self._statistics = statistics

    def _seen(self, observation: np.ndarray) -> Any:
        return (
            self._statistics.normalize_obs(observation)
            if is_unchanged(observation, self._n_cells)
            else observation
        )
