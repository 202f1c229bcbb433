"""Open any saved agent without knowing its class."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import bess_agents
from bess_gym.settings import check_version, suggest

SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "rl" / "trained").glob("*.zip"))}
PLANNERS = {"enki": "EnKI", "fixed": "FixedTheta", "cellmpc": "CellMPC", "nmpc": "NMPC"}

# A member that training adds to SB3's archive: the learning curve, and what it was measured on.
_HISTORY = "bess_history.json"
_HISTORY_VERSION = 1


def load(name_or_path: str | os.PathLike[str], env: Any = None) -> Any:
    """Load a saved planner, a saved PPO, A2C, SAC or TD3, or a shipped model such as "ppo-paper".

    With `env`, a planner takes that env's scenario as its model, and a model from `bess train` adapts to
    its number of cells. Like any SB3 file, a saved agent can run code when it loads: trust its source.
    """
    return from_bytes(read_model(name_or_path), env, name_or_path)


def find_model(name_or_path: str | os.PathLike[str], folder: Path = Path()) -> Path | None:
    if isinstance(name_or_path, str) and name_or_path in SHIPPED:
        return SHIPPED[name_or_path]
    path = folder / Path(name_or_path).expanduser()
    return next((each for each in (path, Path(f"{path}.zip")) if each.is_file()), None)


def read_model(name_or_path: str | os.PathLike[str]) -> bytes:
    path = find_model(name_or_path)
    if path is None:
        name = str(name_or_path)
        raise ValueError(f"no shipped model or file is called {name!r}; {suggest(name, SHIPPED)}")
    return path.read_bytes()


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


def from_bytes(saved: bytes, env: Any, source: object) -> Any:
    data = describe(saved, source)
    replaced = {}
    if env is not None and ("planner_class" in data or "PackFeatures" in str(data.get("policy_kwargs"))):
        replaced = {"observation_space": env.observation_space}
        if "planner_class" in data:  # It checks the env itself.
            replaced["action_space"] = env.action_space
    try:
        return _class_of(data, source).load(io.BytesIO(saved), env, "cpu", custom_objects=replaced)
    except ValueError as error:
        reason = str(error).partition(": Box")[0]  # SB3 goes on to print both spaces in full.
        raise ValueError(f"cannot load {source}: {reason}") from None


def _class_of(data: dict[str, Any], source: object) -> Any:
    import stable_baselines3 as sb3

    if data.get("planner_class") in PLANNERS.values():
        return getattr(bess_agents, data["planner_class"])
    classes = {
        "stable_baselines3.sac.policies": sb3.SAC,
        "stable_baselines3.td3.policies": sb3.TD3,
        "stable_baselines3.common.policies": sb3.PPO if "clip_range" in data else sb3.A2C,
    }
    module = data["policy_class"].get("__module__")
    if module not in classes:
        raise ValueError(f"its policy is from {module}; use that class's own load(), or a module:factory")
    return classes[module]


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
