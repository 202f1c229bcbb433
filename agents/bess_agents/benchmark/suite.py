"""The benchmark's order of work, and its tables."""

import importlib.util
import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bess_agents import NMPC, CellMPC, EnKI
from bess_agents.benchmark import environments, lives
from bess_agents.benchmark.peers import NumpyEnKI, ScipyTheta
from bess_agents.benchmark.planners import Entry, Timed, closed_loops, episode_states, on_states
from bess_agents.experiments.definition.plan import versions
from bess_agents.experiments.running.workers import usable_cores
from bess_agents.reports.numbers import duration
from bess_gym.envs import RULE_ENV
from bess_gym.scenarios.scenario import Scenario

_Row = Sequence[str]
_ENKI: Entry = (EnKI, {})
_SEARCHES: dict[str, Entry] = {
    "EnKI": _ENKI,
    "SLSQP, all cells": (ScipyTheta, {"sample_above": None}),
    "SLSQP, the sample": (ScipyTheta, {}),
    "EnKI, all cells": (EnKI, {"sample_above": None}),
}
# In a larger pack, EnKI on all cells would take most of the benchmark's time.
_MOST_RUN_UNSAMPLED, _MOST_TIMED_UNSAMPLED = 2000, 100_000


class _RuleEnKI(EnKI):
    env_id = RULE_ENV


class Extent(NamedTuple):
    """How much is measured."""

    phase_s: int  # each of the three phases of the episode
    run: tuple[int, ...]  # sizes at which the planners run the episode; the first is the paper's
    enlarged: tuple[int, ...]  # sizes that repeat the cells of the last of those
    states: int
    slow_steps: int  # of the episode, for NMPC and NumPy
    first_use: bool


FULL = Extent(1200, (100, 300, 1000, 10_000), (100_000, 200_000, 1_000_000), 12, 30, True)
QUICK = Extent(60, (100, 1000, 10_000), (), 6, 5, False)


def run_suite(extent: Extent = FULL, whole_nmpc: bool = False) -> str:
    """Measure everything, and return it as Markdown."""
    if whole_nmpc and not importlib.util.find_spec("casadi"):
        raise ValueError('--nmpc needs CasADi: pip install ".[nmpc]" in a clone')
    with threadpool_limits(1), tqdm(bar_format="[{elapsed}] {desc}") as bar:
        return _Suite(extent, whole_nmpc, bar).run()


class _Suite:
    def __init__(self, extent: Extent, whole_nmpc: bool, bar: Any) -> None:
        self._extent, self._whole_nmpc, self._bar = extent, whole_nmpc, bar
        self._base = Scenario().replace(demand={"duration_s": [extent.phase_s] * 3})

    def run(self) -> str:
        cpu = f"{llvmlite.binding.get_host_cpu_name()} ({platform.machine()}), {usable_cores()} cores"
        software = ", ".join(f"{name} {version}" for name, version in versions().items())
        episode = f"`paper`, seed 0, {self._base.episode_steps:,} steps"
        if self._extent.phase_s < FULL.phase_s:
            episode += " (each phase is cut short, so the pack is seldom balanced)"
        tables = [self._sizes(), self._searches(), self._controllers(), self._environments()]
        tables += [self._hardware(), self._runner(), self._lives()]
        tables += [self._first_use()] if self._extent.first_use else []
        return "\n\n".join([f"{cpu}; {software}.\nEpisode: {episode}.", *tables]) + "\n"

    def _pack(self, n_cells: int, work: str) -> Scenario:
        self._bar.set_description_str(f"{work}, {n_cells:,} cells")
        return self._base.replace(n_cells=n_cells)

    def _sizes(self) -> str:
        extent, rows, first_s = self._extent, [], 0.0
        for n in (*extent.run, *extent.enlarged):
            pack = self._pack(n, "Timing decisions")
            if n in extent.run:  # Many states cost little in a small pack.
                count = extent.states * (10 if n <= _MOST_RUN_UNSAMPLED else 1)
                states, source = episode_states(pack, _ENKI, count)[0], n
            entries = [*_SEARCHES.values()][: None if n <= _MOST_TIMED_UNSAMPLED else -1]
            (enki, *others), step_s, copies = on_states(pack, entries, states, source)
            first_s = first_s or enki.median_s
            ratios = [_times(enki.median_s / each) for each in (first_s, step_s)]
            peers = [_times(other.median_s / enki.median_s) for other in others]
            rows.append([f"{n:,}", duration(enki.median_s), *ratios, f"{copies[0]:.1f}", *peers, "-"][:8])
        own = ("Cells", "Decision", f"Over {extent.run[0]} cells", "Over an env step", "Memory, observations")
        return _table("EnKI's time by size, and the others' over it", (*own, *[*_SEARCHES][1:]), rows)

    def _searches(self) -> str:
        rows = []
        for n in self._extent.run:
            entries = [*_SEARCHES.values()][: None if n <= _MOST_RUN_UNSAMPLED else -1]
            enki, *others = closed_loops(self._pack(n, "Running episodes"), entries)
            costs = [f"{other.mean_cost_w / enki.mean_cost_w - 1:+.2%}" for other in others]
            rows.append([f"{n:,}", f"{enki.mean_cost_w:,.1f} W", *costs, "-"][:5])
        return _table("EnKI's mean cost by size, and the others' against it", ("Cells", *_SEARCHES), rows)

    def _controllers(self) -> str:
        n, steps = self._extent.run[0], self._extent.slow_steps
        whole: dict[str, Entry] = {
            "EnKI": _ENKI,
            'EnKI on "bands"': (_RuleEnKI, {}),
            "CellMPC": (CellMPC, {}),
        }
        whole |= {f"EnKI, {members} members": (EnKI, {"ensemble_size": members}) for members in (100, 200)}
        begun: dict[str, Entry] = {"EnKI on NumPy rollouts": (NumpyEnKI, {})}
        if importlib.util.find_spec("casadi"):
            (whole if self._whole_nmpc else begun)["NMPC"] = (NMPC, {})
        pack = self._pack(n, "Other controllers")
        timed = closed_loops(pack, [*whole.values()])
        rows = [_controller(name, each, timed[0]) for name, each in zip(whole, timed, strict=True)]
        enki, *timed = closed_loops(pack, [_ENKI, *begun.values()], steps)
        for name, each in zip(begun, timed, strict=True):
            rows.append(_controller(f"{name}, first {steps} steps", each, enki))
        (home,) = closed_loops(Scenario.load("home"), [_ENKI])
        rows.append(_controller("EnKI on `home`, 16 cells", home, None))
        columns = ("Controller", "Median", "99th percentile", "Over EnKI", "Mean cost")
        return _table(f"Controllers at {n} cells", columns, rows)

    def _environments(self) -> str:
        pack = self._pack(self._extent.run[0], "Env steps")
        times_s = environments.step_seconds(pack, episode_states(pack, _ENKI, 1)[1])
        names = (
            "`Pendulum-v1`",
            "`BESS-v0`",
            f"`BESS-v0`, each of {environments.PACKS} packs",
            f"`BESS-v0` of `{environments.CELL_TYPE}` cells",
        )
        rows = [
            (name, duration(each), _times(each / times_s[0]), _times(each / times_s[1]))
            for name, each in zip(names, times_s, strict=True)
        ]
        columns = ("Env", "Step", "Over Pendulum", "Over `BESS-v0`")
        return _table(f"Environments at {pack.n_cells} cells", columns, rows)

    def _hardware(self) -> str:
        self._bar.set_description_str("Steps with hardware")
        everything = Scenario.load("home-cycled")
        packs = {
            "`home`: no effect": Scenario.load("home"),
            "`home-cycled`: converters, leaks, heat flow, ageing": everything,
            "The same as a string with an active balancer": everything.replace(wiring="series"),
        }
        times_s = environments.hardware_seconds([*packs.values()])
        rows = [
            (name, duration(s[0]), _times(s[0] / times_s[0, 0]), duration(s[1]), _times(s[1] / times_s[0, 1]))
            for name, s in zip(packs, times_s, strict=True)
        ]
        columns = ("Pack", "Step", "Over `home`", f"Each of {environments.PACKS} packs", "Over `home`")
        return _table("Steps with hardware, at 16 cells", columns, rows)

    def _runner(self) -> str:
        phases = {"power_per_cell_w": [10, -10] * 12, "duration_s": [self._extent.phase_s] * 24}
        pack = self._pack(self._extent.run[0], "The runner").replace(demand=phases)
        times_s = environments.runner_seconds(pack)
        names = ("`predict` and `step` alone", "The runner", "The runner, keeping a trace")
        rows = [(name, duration(s), _times(s / times_s[0])) for name, s in zip(names, times_s, strict=True)]
        return _table(f"A fixed θ for {pack.episode_steps:,} steps", ("Loop", "Step", "Over the first"), rows)

    def _lives(self) -> str:
        self._bar.set_description_str("Lives")
        years = 10 if self._extent.first_use else 0.1
        rows = [
            (f"`{name}`", duration(life_s), duration(batch_s), _times(life_s / batch_s))
            for name, (life_s, batch_s) in lives.life_seconds(years).items()
        ]
        columns = ("Design", "Step of a life", "Step of a pack in a batch", "Over that")
        return _table(f"Lives of `home` over {years:g} years", columns, rows)

    def _first_use(self) -> str:
        self._bar.set_description_str("Compiling in a new process")
        rows = [
            (name, *map(duration, (*times_s, times_s[1:].sum())))
            for name, times_s in zip(("Empty", "Filled"), environments.start_seconds(), strict=True)
        ]
        columns = ("Kernel cache", "Imports", "First env step", "First EnKI decision", "Step and decision")
        return _table("A new process", columns, rows)


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _controller(name: str, timed: Timed, enki: Timed | None) -> _Row:
    return (
        name,
        duration(timed.median_s),
        duration(float(np.quantile(timed.seconds, 0.99))),
        _times(timed.median_s / enki.median_s) if enki else "-",
        "-" if np.isnan(timed.mean_cost_w) else f"{timed.mean_cost_w:,.1f} W",
    )


def _table(title: str, columns: _Row, rows: Sequence[_Row]) -> str:
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    lines = [columns, ["-" * width for width in widths], *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
