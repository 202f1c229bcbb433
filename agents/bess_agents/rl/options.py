"""A learner's options as a file gives them, turned into what SB3 takes and fitted to the run."""

import copy
import inspect
from typing import Any

import torch

from bess_gym.settings import suggest

# policy argument: where its classes are, and what they derive from
_CLASSES = {
    "activation_fn": (torch.nn.modules.activation, torch.nn.Module),
    "optimizer_class": (torch.optim, torch.optim.Optimizer),
}
_MOST_WARM_UP = 0.25  # of a run


def fitted(
    algorithm: str, given: dict[str, Any], n_envs: int, samples: int
) -> tuple[dict[str, Any], list[str]]:
    """The options for a run of `samples` decisions over `n_envs` rows, and notes on what had to change."""
    options, notes = copy.deepcopy(given), []
    policy = options.get("policy_kwargs", {})
    if not isinstance(policy, dict):
        raise ValueError(
            f'policy_kwargs must be a table such as {{ activation_fn = "ReLU" }}, not {policy!r}'
        )
    for name in policy.keys() & _CLASSES.keys():
        if isinstance(policy[name], str):
            policy[name] = _class_named(name, policy[name])

    if isinstance(frequency := options.get("train_freq"), list | tuple):
        options["train_freq"] = tuple(frequency)
        if "episode" in frequency:
            raise ValueError('train_freq must count steps, as in [4, "step"], since packs train in a batch')

    warm_up, most = options.get("learning_starts", 0), int(_MOST_WARM_UP * samples)
    if isinstance(warm_up, int | float) and warm_up > most:
        options["learning_starts"] = most
        notes.append(
            f"{algorithm} warms up for {most:,} decisions, a quarter of this run, not for {warm_up:,}"
        )

    size, steps = options.get("batch_size"), options.get("n_steps")
    if algorithm == "ppo" and isinstance(size, int) and isinstance(steps, int) and min(size, steps) > 1:
        # A rollout's size follows the pack's, and a last minibatch of a few samples would be noise.
        rollout = steps * n_envs
        sizes = (rollout // count for count in range(1, 2 * rollout // size + 2) if rollout % count == 0)
        nearest = min(sizes, key=lambda each: max(each / size, size / each))
        options["batch_size"] = nearest if nearest <= 2 * size else size
    return options, notes


def _class_named(argument: str, name: str) -> type:
    """ "ReLU", "nn.ReLU" and "torch.nn.ReLU" are the same class."""
    module, base = _CLASSES[argument]
    known = {
        key: each
        for key, each in inspect.getmembers(module, inspect.isclass)
        if issubclass(each, base) and each is not base
    }
    if (short := name.rpartition(".")[2]) not in known:
        raise ValueError(f"unknown {argument} {name!r}; {suggest(short, known)}")
    return known[short]
