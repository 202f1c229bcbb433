"""Check the cell model against a measured cell: fit the first half of a drive cycle, predict the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.optimize import least_squares, minimize_scalar

from bess_gym import Demand, Scenario

STEP_S = 1.0
# Below this SoC a cell's resistance climbs, which the model leaves out, so its errors are shown apart.
LOW_SOC = 0.3
_FIELDS = ("Time", "Current", "Voltage", "Battery_Temp_degC")
_BOUNDS = {
    "resistance_ohm": (1e-4, 0.5),
    "rc_resistance_ohm": (1e-5, 0.5),
    "rc_time_constant_s": (1.0, 3000.0),
    "activation_energy_j_per_mol": (0.0, 1e5),
    "heat_capacity_j_per_k": (5.0, 1000.0),
    "thermal_resistance_k_per_w": (0.5, 500.0),
}
_THERMAL = ("heat_capacity_j_per_k", "thermal_resistance_k_per_w")
_BRANCH = ("resistance_ohm", "rc_resistance_ohm", "rc_time_constant_s")


@dataclass(frozen=True)
class Record:
    """A cell's log, measured or simulated."""

    time_s: np.ndarray
    current_a: np.ndarray  # positive is discharge
    voltage_v: np.ndarray
    temperature_k: np.ndarray

    def per_step(self, values: np.ndarray, step_s: float = STEP_S) -> np.ndarray:
        """The mean of `values` over each whole step."""
        series = Demand(self.time_s, values)
        return series.resample(step_s)[: int(series.duration_s / step_s + 1e-6)]


@dataclass(frozen=True)
class Cell:
    """A cell's settings, named as in a scenario. The defaults are where a fit starts."""

    capacity_ah: float
    ocv_v: tuple[float, ...]  # on an even grid of SoC from 0 to 1
    ambient_k: float
    resistance_ohm: float = 0.035
    rc_resistance_ohm: float = 0.0
    rc_time_constant_s: float = 30.0
    activation_energy_j_per_mol: float = 0.0
    heat_capacity_j_per_k: float = 40.0
    thermal_resistance_k_per_w: float = 20.0

    def open_circuit_v(self, soc: np.ndarray) -> np.ndarray:
        return np.interp(soc, np.linspace(0, 1, len(self.ocv_v)), self.ocv_v)


def read_record(path: str | PathLike[str]) -> Record:
    """Read a MATLAB file with a struct `meas`, in which discharge is negative."""
    try:
        with Path(path).open("rb") as file:
            content = loadmat(file, simplify_cells=True)
    except (OSError, ValueError, IndexError, TypeError, NotImplementedError, MatReadError) as error:
        raise ValueError(f"{path} cannot be read as a MATLAB file: {error}") from None
    try:
        columns = np.array([content["meas"][name] for name in _FIELDS], dtype=float)
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(f"{path} needs a struct `meas` with equally long {', '.join(_FIELDS)}.") from None
    if columns.ndim != 2 or columns.shape[1] < 10 or not np.isfinite(columns).all():
        raise ValueError(f"{path} needs at least 10 rows, and a finite number in every field of each.")
    time_s, current_a, voltage_v, celsius = columns
    if (np.diff(time_s) < 0).any() or time_s[-1] == time_s[0]:
        raise ValueError(f"{path}: Time must rise.")
    return Record(time_s - time_s[0], -current_a, voltage_v, celsius + 273.15)


def from_slow_discharge(slow: Record, ambient_k: float) -> Cell:
    """The capacity and open-circuit curve that a slow discharge from full to empty shows."""
    drawing = slow.current_a > 0
    drawn_ah = np.cumsum((slow.current_a * np.diff(slow.time_s, prepend=0.0))[drawing]) / 3600
    if drawing.sum() < 10 or slow.current_a.max() > drawn_ah[-1] / 5:
        raise ValueError("the slow test must hold a discharge at C/5 or less. Are the two files swapped?")
    ocv_v = np.interp(np.linspace(drawn_ah[-1], 0, 201), drawn_ah, slow.voltage_v[drawing])
    return Cell(float(drawn_ah[-1]), tuple(ocv_v.tolist()), ambient_k)


def _run(cell: Cell, power_w: np.ndarray, step_s: float) -> np.ndarray:
    """A one-cell `BESS-v0` from full: rows of SoC, kelvin, branch volts and amperes, at reset and after."""
    plant = {name: getattr(cell, name) for name in (*_BRANCH[1:], "activation_energy_j_per_mol")}
    cells = {name: getattr(cell, name) for name in ("capacity_ah", "ambient_k", "resistance_ohm", *_THERMAL)}
    scenario = Scenario().replace(
        n_cells=1,
        step_s=step_s,
        # The tester measured at the terminals, and set limits of its own.
        cells={**cells, "soc": 1.0, "converter_resistance_ohm": 0.0, "ocv": {"volts": cell.ocv_v}},
        limits={"soc_min": 0.0, "soc_max": 1.0, "discharge_current_a": 1e3, "charge_current_a": 1e3},
        plant=plant,
    )
    env: Any = gym.make("BESS-v0", scenario=scenario, demand=power_w).unwrapped
    env.reset(seed=0)
    states, theta = [env.state], np.zeros(2)
    for _ in power_w:
        env.step(theta)
        states.append(env.state)
    return np.array([(s.soc, s.temperature_k, s.polarisation_v, s.current_a) for s in states])[:, :, 0].T


def simulate(cell: Cell, power_w: np.ndarray) -> Record:
    """Each step's mean current, terminal voltage and temperature, when the cell is asked for `power_w`."""
    soc, temperature_k, branch_v, current_a = _run(cell, power_w, STEP_S)
    current_a = current_a[1:]
    # Power over current is the terminal voltage, except at rest or where a full or empty cell refuses.
    resting_v = cell.open_circuit_v(soc[1:]) - (branch_v[:-1] + branch_v[1:]) / 2
    serving = (np.abs(current_a) > 1e-6) & (soc[1:] > 1e-9) & (soc[1:] < 1 - 1e-9)
    voltage_v = np.divide(power_w, current_a, out=resting_v, where=serving)
    time_s = STEP_S * np.arange(power_w.size)
    return Record(time_s, current_a, voltage_v, (temperature_k[:-1] + temperature_k[1:]) / 2)


def fit(start: Cell, names: tuple[str, ...], power_w: np.ndarray, measured: Record) -> Cell:
    """Fit the named settings to the voltage, then the thermal ones to the temperature, over `power_w`."""
    electrical = _fit_signal(start, names, "voltage_v", power_w, measured)
    return _fit_signal(electrical, _THERMAL, "temperature_k", power_w, measured)


def _fit_signal(
    start: Cell, names: tuple[str, ...], signal: str, power_w: np.ndarray, measured: Record
) -> Cell:
    scale = np.array([getattr(start, name) for name in names])
    target = getattr(measured, signal)[: power_w.size]

    def cell(ratios: np.ndarray) -> Cell:
        return replace(start, **dict(zip(names, (ratios * scale).tolist(), strict=True)))

    found = least_squares(
        lambda ratios: getattr(simulate(cell(ratios), power_w), signal) - target,
        np.ones(len(names)),
        bounds=np.array([_BOUNDS[name] for name in names]).T / scale,
        ftol=1e-6,
    )
    return cell(found.x)


def whole_cycle_rmse_v(cell: Cell, cycle: Record) -> tuple[float, float]:
    """The least RMSE without and with an RC branch, on every logged row and from the measured current."""
    step_s, source_v = float(np.median(np.diff(cycle.time_s))), 1e6
    drawn_ah = np.cumsum(cycle.current_a * np.diff(cycle.time_s, prepend=0.0)) / 3600
    drop_v = cell.open_circuit_v(1 - drawn_ah / cell.capacity_ah) - cycle.voltage_v
    power_w = source_v * cycle.per_step(cycle.current_a, step_s)
    # At so high a voltage, a demand for power is a demand for current.
    source = replace(cell, ocv_v=(source_v, source_v), rc_resistance_ohm=1.0, activation_energy_j_per_mol=0.0)

    def rmse_v(*regressors: np.ndarray) -> float:
        matrix = np.column_stack(regressors)
        return _rms(drop_v - matrix @ np.linalg.lstsq(matrix, drop_v)[0])

    def with_branch(log_s: float) -> float:
        branch_v = _run(replace(source, rc_time_constant_s=float(np.exp(log_s))), power_w, step_s)[2]
        return rmse_v(cycle.current_a, np.interp(cycle.time_s, step_s * np.arange(branch_v.size), branch_v))

    best = minimize_scalar(with_branch, bounds=np.log([3, 1000]), method="bounded", options={"xatol": 0.2})
    return rmse_v(cycle.current_a), float(best.fun)


@dataclass(frozen=True)
class Validation:
    """Each model's fitted settings and its run over the whole cycle, beside the measurements."""

    measured: Record
    soc: np.ndarray
    fitted_steps: int
    cells: dict[str, Cell]
    runs: dict[str, Record]
    whole_cycle_rmse_v: tuple[float, float]

    def errors(self, model: str, signal: str) -> dict[str, float]:
        """The RMSE of `voltage_v`, `temperature_k` or `current_a` in each part, and the worst held out."""
        error = getattr(self.runs[model], signal) - getattr(self.measured, signal)
        held_out = np.arange(error.size) >= self.fitted_steps
        return {
            "fitted": _rms(error[~held_out]),
            "held out": _rms(error[held_out]),
            f"held out, SoC from {LOW_SOC}": _rms(error[held_out & (self.soc >= LOW_SOC)]),
            f"held out, SoC below {LOW_SOC}": _rms(error[held_out & (self.soc < LOW_SOC)]),
            "worst held out": float(np.abs(error[held_out]).max()),
        }

    def report(self) -> str:
        """The settings and errors, as Markdown."""
        rows = [["", *self.cells], ["---"] * (1 + len(self.cells))]
        rows += [[name, *(_setting(c, name) for c in self.cells.values())] for name in _BOUNDS]
        for signal, title, scale in (
            ("voltage_v", "Voltage, mV", 1e3),
            ("temperature_k", "Temperature, K", 1),
        ):
            errors = [self.errors(model, signal) for model in self.cells]
            rows += [[f"{title}: {part}", *(f"{scale * e[part]:.3g}" for e in errors)] for part in errors[0]]
        drawn_ah = [run.current_a.sum() * STEP_S / 3600 for run in (self.measured, *self.runs.values())]
        rows.append([f"Charge drawn, Ah (measured {drawn_ah[0]:.3f})", *(f"{q:.3f}" for q in drawn_ah[1:])])
        plain_v, branch_v = self.whole_cycle_rmse_v
        return "\n".join(
            [
                f"Fitted on the first {self.fitted_steps * STEP_S:g} s of {self.soc.size * STEP_S:g} s, down "
                f"to SoC {self.soc[self.fitted_steps]:.2f}; the cycle ends at {self.soc[-1]:.2f}. Errors are "
                "RMSE, except the worst.\n",
                *(f"| {' | '.join(row)} |" for row in rows),
                f"\nLeast squares over the whole cycle, from the measured current: {1e3 * plain_v:.1f} mV "
                f"with resistance only, {1e3 * branch_v:.1f} mV with one RC branch.\n",
            ]
        )

    def figure(self) -> Figure:
        figure = Figure(figsize=(10, 8.5), layout="constrained")
        axes = figure.subplot_mosaic([["volts", "volts", "zoom"], ["error"] * 3, ["heat"] * 3])
        measured, time_s = self.measured, self.measured.time_s
        zoom = slice(self.fitted_steps + time_s.size // 8, self.fitted_steps + time_s.size // 8 + 120)
        shown = {"measured": measured, **dict(list(self.runs.items())[:2])}
        for (name, run), colour in zip(shown.items(), ("black", "tab:orange", "tab:blue"), strict=True):
            axes["volts"].plot(time_s, run.voltage_v, color=colour, lw=0.4, alpha=0.8)
            axes["zoom"].plot(time_s[zoom], run.voltage_v[zoom], color=colour, lw=1)
            axes["heat"].plot(time_s, run.temperature_k - 273.15, color=colour, lw=1.2, label=name)
            if run is not measured:
                axes["error"].plot(time_s, 1e3 * (run.voltage_v - measured.voltage_v), color=colour, lw=0.5)
        labels = {"volts": "Terminal voltage, V", "error": "Model − measured, mV", "heat": "Temperature, °C"}
        for name, label in labels.items():
            axes[name].axvspan(0, time_s[self.fitted_steps], color="0.92", label="fitted part")
            axes[name].set(xlabel="Time, s", ylabel=label, xlim=(0, time_s[-1]))
        axes["error"].axhline(0, color="black", lw=0.6)
        axes["zoom"].set(xlabel="Time, s", title="Two held-out minutes")
        figure.legend(
            *axes["heat"].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
        )
        return figure


def validate(cycle: Record, slow: Record) -> Validation:
    """Fit each model on the first half of `cycle`, and run it from the start to the end uncorrected."""
    # The rested cell's own sensor gives the ambient, which cancels that sensor's offset.
    start = from_slow_discharge(slow, ambient_k=float(cycle.temperature_k[0]))
    power_w = cycle.per_step(cycle.current_a * cycle.voltage_v) if cycle.time_s[-1] >= 60 else np.zeros(0)
    half = power_w.size // 2
    if not power_w[:half].any() or cycle.voltage_v[0] < start.open_circuit_v(np.array(0.95)):
        raise ValueError("the cycle must start with a full cell, and load it for at least a minute.")
    signals = (cycle.current_a, cycle.voltage_v, cycle.temperature_k)
    measured = Record(STEP_S * np.arange(power_w.size), *map(cycle.per_step, signals))
    plain = fit(start, _BRANCH[:1], power_w[:half], measured)
    branch = fit(replace(plain, rc_resistance_ohm=0.01), _BRANCH, power_w[:half], measured)
    warm_start = replace(branch, activation_energy_j_per_mol=2e4)
    warm = fit(warm_start, (*_BRANCH, "activation_energy_j_per_mol"), power_w[:half], measured)
    cells = {"resistance only": plain, "one RC branch": branch, "RC branch and R(T)": warm}
    return Validation(
        measured=measured,
        soc=1 - np.cumsum(measured.current_a) * STEP_S / 3600 / start.capacity_ah,
        fitted_steps=half,
        cells=cells,
        runs={name: simulate(cell, power_w) for name, cell in cells.items()},
        whole_cycle_rmse_v=whole_cycle_rmse_v(start, cycle),
    )


def write_validation(cycle: str | PathLike[str], slow: str | PathLike[str], out: str | PathLike[str]) -> str:
    """Validate on two MATLAB files, save `measured_cell.md` and `.png` in `out`, and return the report."""
    text, image = Path(out, "measured_cell.md"), Path(out, "measured_cell.png")
    if text.exists() or image.exists():
        raise ValueError(f"{out} already holds a result. Choose another folder.")
    validation = validate(read_record(cycle), read_record(slow))
    text.parent.mkdir(parents=True, exist_ok=True)
    text.write_text(validation.report(), encoding="utf-8")
    validation.figure().savefig(image, dpi=110)
    return validation.report()


def _setting(cell: Cell, name: str) -> str:
    is_used = cell.rc_resistance_ohm if name in _BRANCH[1:] else getattr(cell, name)
    return f"{getattr(cell, name):.5g}" if is_used else "off"


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else float("nan")
