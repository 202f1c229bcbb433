"""Open any saved agent without knowing its class."""

import base64
import io
import json
import os
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

from bess_gym.envs import PER_CELL_ENV, RULE_ENV, THETA_ENV
from bess_gym.envs.readings import rule_of_env
from bess_gym.settings import check_version, suggest
from bess_gym.task.rule import Rule

SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "rl" / "trained").glob("*.zip"))}
PLANNERS = {"enki": "EnKI", "fixed": "FixedTheta", "cellmpc": "CellMPC", "nmpc": "NMPC"}

# A member that training adds to SB3's archive: the learning curve, and what it was measured on.
_HISTORY = "bess_history.json"
_HISTORY_VERSION = 1


def load(
    name_or_path: str | os.PathLike[str], env: Any = None, *, statistics: str | os.PathLike[str] | None = None
) -> Any:
    """Load a saved planner, a model of SB3 or sb3-contrib, or a shipped model such as "ppo-cells".

    Like any SB3 file, a saved agent can run code when it loads: trust its source.

    Args:
        name_or_path: A shipped model's name, or a file, with or without ".zip".
        env: A planner takes this env's scenario as its model, and a model from `bess train` adapts to it.
        statistics: The file of a model's `VecNormalize`, where that is not beside it.

    Returns:
        The agent, as an instance of its own class. One for `BESS-Rule-v0` has its `rule`, unless it is a
        stock SB3 model.
    """
    path = find_model(name_or_path)
    if path is None:
        name = str(name_or_path)
        raise ValueError(f"no shipped model or file is called {name!r}; {suggest(name, SHIPPED)}")
    found = find_statistics(path) if statistics is None else Path(statistics).expanduser()
    if found and not found.is_file():
        raise ValueError(f"there is no statistics file {found}")
    return from_bytes(
        path.read_bytes(), env, name_or_path, found.read_bytes() if found else None, strict=False
    )


def find_model(name_or_path: str | os.PathLike[str], folder: Path = Path()) -> Path | None:
    if isinstance(name_or_path, str) and name_or_path in SHIPPED:
        return SHIPPED[name_or_path]
    path = folder / Path(name_or_path).expanduser()
    return next((each for each in (path, Path(f"{path}.zip")) if each.is_file()), None)


def find_statistics(model: Path) -> Path | None:
    """The `VecNormalize` file beside a model, unless the model shows that it was trained without one."""
    from bess_agents.rl import observing

    found = observing.statistics_beside(model)
    if found is None:
        return None
    saved = model.read_bytes()
    data = describe(saved, model)
    if "planner_class" in data or read_history(saved) or observing.was_normalised(data) is False:
        return None
    return found


def describe(saved: bytes, source: object) -> dict[str, Any]:
    """The attributes that SB3 lists in plain JSON. Reading them runs no code."""
    try:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            damaged, data = archive.testzip(), json.loads(archive.read("data"))
        if not damaged and {"policy_class", "action_space"} <= set(data):
            return data
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"{source} is not a saved Stable-Baselines3 agent, or it is damaged")


def env_id_of(saved: bytes, source: object = "the model") -> str:
    """The env whose action space a saved agent has. No code is run."""
    data = describe(saved, source)
    space = data["action_space"]
    lows = {float(each) for each in re.findall(r"-?(?:\d[\d.e+-]*|inf)", str(space.get("low")))}
    if lows == {-1}:
        return PER_CELL_ENV
    if lows == {0} and len(space.get("_shape", ())) == 1:
        return THETA_ENV if space["_shape"] == [2] and not _has_rule(data) else RULE_ENV
    raise ValueError(f"{source} has the actions of neither {THETA_ENV} nor {PER_CELL_ENV} nor {RULE_ENV}")


def rule_of(saved: bytes, source: object = "the model") -> Rule | None:
    """The sharing rule that a saved agent holds, which runs its code. A stock SB3 model holds none."""
    data = describe(saved, source)
    return pickle.loads(base64.b64decode(data["rule"][":serialized:"])) if _has_rule(data) else None


def _has_rule(data: dict[str, Any]) -> bool:
    """A user's planner may have an attribute of that name for another purpose."""
    return isinstance(data.get("rule"), dict) and data["rule"].get(":type:") == str(Rule)


def from_bytes(
    saved: bytes,
    env: Any,
    source: object,
    statistics: bytes | None = None,
    cls: Any = None,
    *,
    strict: bool = True,
) -> Any:
    """`statistics` is a pickled `VecNormalize`. Lacking one that is needed is an error, or a warning."""
    data = describe(saved, source)
    try:
        if "planner_class" in data:
            if statistics:
                raise ValueError("a planner takes no statistics")
            from bess_agents.controllers.base import Planner

            return Planner.load(io.BytesIO(saved), env, "cpu")
        from bess_agents.rl.restoring import restore

        if env is not None and (rule := rule_of(saved)) and repr(rule) != repr(rule_of_env(env)):
            raise ValueError(f"it needs the env {RULE_ENV}, with its own {rule}")
        return restore(saved, data, env, str(source), statistics, cls, strict, bool(read_history(saved)))
    except ImportError as error:
        raise ValueError(f"cannot load {source}, which needs a package or module: {error}") from None
    except ValueError as error:
        reason = str(error).partition(": Box")[0]  # SB3 goes on to print both spaces in full.
        raise ValueError(f"cannot load {source}: {reason}") from None


def with_history(saved: bytes, history: dict[str, Any]) -> bytes:
    buffer = io.BytesIO(saved)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr(_HISTORY, json.dumps({"format_version": _HISTORY_VERSION, **history}))
    return buffer.getvalue()


def read_history(saved: bytes) -> dict[str, Any]:
    """What `with_history` added, or nothing."""
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        if _HISTORY not in archive.namelist():
            return {}
        history = json.loads(archive.read(_HISTORY))
    check_version(history["format_version"], _HISTORY_VERSION, "the model's training history")
    return history
