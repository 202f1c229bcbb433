"""Many steps of a batch of packs in one compiled call, each pack holding its own action or θ.

The loop calls the rule, the step and the ageing by their addresses. So a new rule compiles only itself.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bess_gym.envs.core import Packs
from bess_gym.envs.rule_packs import RulePacks, apply_rule
from bess_gym.jit.address import address_of, call
from bess_gym.jit.compiler import kernel
from bess_gym.task.step import step_packs
from bess_gym.task.wear import age_packs

_CALLS: WeakKeyDictionary[Packs, tuple] = WeakKeyDictionary()


class Trajectory(NamedTuple):
    """What T steps of B packs gave. A pack whose episode is over gives zeros."""

    rewards: np.ndarray  # (T, B)
    outputs: np.ndarray  # (T, B, len(packs.keys))
    cells: np.ndarray  # (T, B, cell_rows, n): the first rows of the pack arrays, after each step


def run(packs: Packs, actions: np.ndarray, steps: int, cell_rows: int = 0) -> Trajectory:
    """Give the numbers of `steps` calls of `packs.step(actions)`, or fewer if every episode ends sooner.

    Args:
        packs: A batch that has been reset.
        actions: Of shape (B, size) or (size,), held throughout. For `RulePacks`, these are the rule's θ.
        steps: The most steps to take.
        cell_rows: So many rows of the pack arrays are recorded.
    """
    cells, actions = packs.cells(slice(None)), np.asarray(actions, float)
    steps = min(steps, packs.episode_steps - int(packs.steps.min()))
    record = Trajectory(
        np.empty((steps, len(cells))),
        np.empty((steps, *packs.outputs.shape)),
        np.empty((steps, len(cells), cell_rows, cells.shape[2])),
    )
    live, ruled = (packs.rewards, packs.outputs, cells), packs if isinstance(packs, RulePacks) else None
    done = 0
    # Sensor noise is drawn in Python at each step.
    if not packs._sensors and (not ruled or ruled.rule.address) and np.isfinite(actions).all():
        if ruled:
            ruled.hold(actions)
        else:
            packs.actions[:] = actions
        first = packs.steps.min()
        try:
            _loop(*_calls(packs), steps, live, record[:])
        except Exception:  # The rule failed. The step is tried again below, which explains why.
            if not ruled:
                raise
        done = int(packs.steps.min() - first)
        if packs.finished().any():
            packs.check_ageing_range()
    for k in range(done, steps):
        packs.step(actions)
        record.rewards[k], record.outputs[k], record.cells[k] = (
            packs.rewards,
            packs.outputs,
            cells[:, :cell_rows],
        )
    return record


def _calls(packs: Packs) -> tuple:
    """The address and the arguments of the rule, the step and the ageing, or None for one that is off."""
    if packs not in _CALLS:
        kernels = (apply_rule, step_packs, age_packs)
        arguments = (getattr(packs, "rule_arguments", None), packs.step_arguments, packs.wear_arguments)
        _CALLS[packs] = tuple(
            given and (address_of(each, given), given) for each, given in zip(kernels, arguments, strict=True)
        )
    return _CALLS[packs]


@kernel
def _loop(rule: tuple | None, step: tuple, age: tuple | None, steps: int, live: tuple, record: tuple) -> None:
    for k in range(steps):
        if rule is not None:
            call(rule[0], rule[1])
        call(step[0], step[1])
        if age is not None:
            call(age[0], age[1])
        for b in range(len(live[0])):
            record[0][k, b] = live[0][b]
            for column in range(live[1].shape[1]):
                record[1][k, b, column] = live[1][b, column]
            for row in range(record[2].shape[2]):
                for j in range(record[2].shape[3]):
                    record[2][k, b, row, j] = live[2][b, row, j]
