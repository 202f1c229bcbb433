"""The benchmark's order of work, and its tables."""

import importlib.util
import platform
from collections.abc import Sequence
from typing import Any

import llvmlite.binding
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bess_agents import NMPC, CellMPC, EnKI
from bess_agents.benchmark import environments
from bess_agents.benchmark.peers import NumpyEnKI, ScipyTheta
from bess_agents.benchmark.planners import (
    Timed,
    closed_loop,
    on_states,
    peak_bytes,
    rollout_seconds,
    sample_states,
    two_thread_ceiling,
)
from bess_agents.experiments.plan import versions
from bess_agents.experiments.workers import usable_cores
from bess_agents.reports.tables import duration
from bess_gym.scenarios.scenario import Scenario

_MEMBERS = (50, 100, 200)
_RUN_WHOLE = (20, 50, 100, 1000)
# cells: how many states of the episode are timed
_SAMPLED = {10_000: 200, 100_000: 20}
_Row = Sequence[str]


def run_suite(quick: bool) -> str:
    """Measure everything, and return it as Markdown."""
    with threadpool_limits(1), tqdm(bar_format="[{elapsed}] {desc}") as bar:
        return _Suite(quick, bar).run()


class _Suite:
    def __init__(self, quick: bool, bar: Any) -> None:
        self._quick, self._bar = quick, bar
        self._base = Scenario().replace(demand={"duration_s": [60] * 3}) if quick else Scenario()
        self._sampled = {10_000: 30} if quick else _SAMPLED
        self._enki: dict[tuple[int, int], Timed] = {}
        self._states: dict[int, list[np.ndarray]] = {}
        self._checks: list[_Row] = []

    def run(self) -> str:
        cpu = f"{llvmlite.binding.get_host_cpu_name()} ({platform.machine()}), {usable_cores()} cores"
        software = ", ".join(f"{name} {version}" for name, version in versions().items())
        episode = f"`paper`, seed 0, {self._base.episode_steps:,} steps"
        episode += " (quick: each phase is cut to a minute, so the pack is seldom balanced)" * self._quick
        tables = [self._grid(), self._peers(), self._threads_and_rollouts(), self._environments()]
        checks = _table("Targets", ("Measure", "Measured", "Target", "Met"), self._checks)
        return "\n\n".join([f"{cpu}; {software}.\nEpisode: {episode}.", checks, *tables]) + "\n"

    def _pack(self, n_cells: int, work: str) -> Scenario:
        self._bar.set_description_str(f"{work}, {n_cells:,} cells")
        return self._base.replace(n_cells=n_cells)

    def _check(
        self, measure: str, value: float, unit: str, least: float = -np.inf, most: float = np.inf
    ) -> None:
        target = f"≥ {least:g}{unit}" if least > -np.inf else f"≤ {most:g}{unit}"
        shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        self._checks.append((measure, shown + unit, target, "yes" if least <= value <= most else "**no**"))

    def _grid(self) -> str:
        rows, memory_mb = [], {}
        for n in (*_RUN_WHOLE, *self._sampled):
            for members in _MEMBERS:
                pack = self._pack(n, f"EnKI with {members} members")
                if n in _RUN_WHOLE:
                    timed = closed_loop(EnKI, pack, ensemble_size=members)
                else:
                    if n not in self._states:
                        self._states[n] = sample_states(pack, self._enki[1000, 50].actions, self._sampled[n])
                    (timed,) = on_states(pack, self._states[n], (EnKI, {"ensemble_size": members}))
                self._enki[n, members] = timed
                memory_mb[n, members] = peak_bytes(EnKI, pack, ensemble_size=members) / 1e6
                rows.append((f"{n:,}", str(members), *_figures(timed), f"{memory_mb[n, members]:.1f} MB"))
        large = self._enki[10_000, 50]
        self._check(
            "EnKI, time at 10,000 cells over 100",
            large.median_s / self._enki[100, 50].median_s,
            "×",
            most=120,
        )
        self._check(
            "EnKI at 10,000 cells, 99th percentile", np.quantile(large.seconds, 0.99) * 1e3, " ms", most=1000
        )
        self._check("EnKI at 10,000 cells, peak memory", memory_mb[10_000, 50], " MB", most=100)
        return _table("EnKI on one thread", ("Cells", "Members", *_FIGURES, "Peak memory"), rows)

    def _peers(self) -> str:
        peers = {"EnKI on NumPy rollouts": NumpyEnKI, "SciPy SLSQP on θ": ScipyTheta, "CellMPC": CellMPC}
        if importlib.util.find_spec("casadi"):
            peers["NMPC"] = NMPC
        else:
            self._checks.append(("EnKI faster than NMPC", "needs the nmpc extra", "≥ 300×", "-"))
        rows, at_100 = [], {}
        for n in (20, 100, 1000, 10_000):
            enki = self._enki[n, 50]
            rows.append((f"{n:,}", "EnKI", *_figures(enki), "1×", ""))
            for name, planner in peers.items():
                if n <= (1000 if planner in (ScipyTheta, CellMPC) else 100):
                    timed = closed_loop(planner, self._pack(n, name))
                elif planner is ScipyTheta:
                    (timed,) = on_states(self._pack(n, name), self._states[n], (planner, {}))
                else:
                    continue
                if n == 100:
                    at_100[name] = timed.median_s
                wins = {
                    "time": timed.median_s < enki.median_s,
                    "cost": timed.mean_cost_w < 0.99 * enki.mean_cost_w,
                }
                ratio = f"{float(f'{timed.median_s / enki.median_s:.3g}'):g}×"
                rows.append((f"{n:,}", name, *_figures(timed), ratio, ", ".join(k for k in wins if wins[k])))
        if "NMPC" in at_100:
            self._check(
                "EnKI faster than NMPC, 100 cells", at_100["NMPC"] / self._enki[100, 50].median_s, "×", 300
            )
            self._check("CellMPC faster than NMPC, 100 cells", at_100["NMPC"] / at_100["CellMPC"], "×", 100)
        columns = ("Cells", "Controller", *_FIGURES, "Time over EnKI's", "Beats EnKI on")
        return _table("Peers, beside EnKI with 50 members", columns, rows)

    def _threads_and_rollouts(self) -> str:
        pack = self._pack(10_000, "Two threads")
        one, two = on_states(pack, self._states[10_000], (EnKI, {}), (EnKI, {"threads": 2}))
        self._check("Two threads faster than one, 10,000 cells", one.median_s / two.median_s, "×", 1.7)
        self._check("Actions that differ with two threads", (one.actions != two.actions).sum(), "", most=0)
        ceiling = two_thread_ceiling(pack, self._states[10_000])
        pack = self._pack(100, "Rollouts")
        compiled_s, numpy_s = rollout_seconds(pack, sample_states(pack, self._enki[100, 50].actions, 200), 50)
        self._check("Rollouts faster than NumPy", numpy_s / compiled_s, "×", 25)
        rows = [
            ("Rollout per cell-step, compiled", f"{compiled_s * 1e9:.2f} ns"),
            ("Rollout per cell-step, NumPy", f"{numpy_s * 1e9:.1f} ns"),
            ("Decision at 10,000 cells, one thread", duration(one.median_s)),
            ("Decision at 10,000 cells, two threads", duration(two.median_s)),
            ("Gain of two threads on one long batch of rollouts", f"{ceiling:.2f}×"),
        ]
        return _table("Rollouts and threads, 50 members", ("Measure", "Median"), rows)

    def _environments(self) -> str:
        times_s = environments.step_seconds(self._pack(100, "Env steps"), self._enki[100, 50].actions)
        self._check("`env.step` over a Pendulum step", times_s[1] / times_s[0], "×", most=1.5)
        self._check("Batched step per pack over a Pendulum step", times_s[2] / times_s[0], "×", most=0.2)
        self._check("New process to first step, cache warm", environments.start_seconds(), " s", most=2)
        names = ("`Pendulum-v1`", "`BESS-v0`", f"`BESS-v0`, each of {environments.PACKS} packs")
        rows = [(name, duration(each), f"{1 / each:,.0f}") for name, each in zip(names, times_s, strict=True)]
        return _table("Environments, 100 cells", ("Env", "Step", "Steps per second"), rows)


_FIGURES = ("Median", "99th percentile", "Mean cost")


def _figures(timed: Timed) -> _Row:
    cost = "-" if np.isnan(timed.mean_cost_w) else f"{timed.mean_cost_w:,.1f} W"
    return duration(timed.median_s), duration(float(np.quantile(timed.seconds, 0.99))), cost


def _table(title: str, columns: _Row, rows: Sequence[_Row]) -> str:
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    lines = [columns, ["-" * width for width in widths], *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
