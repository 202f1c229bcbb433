"""How well a cell's replay matches a log."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from bess_gym.cells.fitting.segments import Segment, likely_ambient_k, locate, split
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import GRID, CellParameters
from bess_gym.cells.replay import Replay, replay


@dataclass(frozen=True)
class Check:
    """A log, its replay, the ambient that the replay took, and notes on what it had to assume."""

    log: Log
    run: Replay
    ambient_k: float
    notes: tuple[str, ...]

    @property
    def voltage_rmse_v(self) -> float:
        return _rms(self.run.voltage_v - self.log.voltage_v)

    @property
    def worst_voltage_v(self) -> float:
        return float(np.abs(self.run.voltage_v - self.log.voltage_v).max())

    @property
    def temperature_rmse_k(self) -> float | None:
        return (
            None if self.log.temperature_k is None else _rms(self.run.temperature_k - self.log.temperature_k)
        )


def check(cell: CellParameters, log: Log) -> Check:
    """Replay a log as `Cell.replay` does. The notes say where its first row misleads, and at what cost."""
    run, ambient_k, notes = replay(cell, log), likely_ambient_k(log), []
    taken_k = log._sensed_ambient_k or float(run.temperature_k[0])
    if log.ambient_k is None and log.temperature_k is None:
        notes.append(
            f"It runs at {taken_k - 273.15:g} °C, since no temperature was found in it. Give its ambient, or "
            "name its temperature column."
        )
    elif abs(ambient_k - taken_k) > 0.5:
        notes.append(f"No ambient is logged or given; its temperatures suggest {ambient_k:.1f} K.")
    segments = split(log)
    socs, voltages_v = zip(*(_best_start(cell, segment, taken_k) for segment in segments), strict=True)
    best_v = _rms(np.concatenate(voltages_v) - log.voltage_v)
    if best_v < 0.8 * _rms(run.voltage_v - log.voltage_v) - 5e-4:
        cause = (
            f"It has gaps and no charge counter. With each of its {len(segments)} segments at its best SoC"
            if len(segments) > 1
            else f"Its first row does not show its SoC. From the best match, `soc={socs[0]:.3f}`"
        )
        notes.append(f"{cause}, the error is {1e3 * best_v:.1f} mV.")
    return Check(log, run, taken_k, tuple(notes))


def _part(segment: Segment) -> Log:
    log, rows = segment.log, segment.rows
    temperature_k, charge_ah = (None if a is None else a[rows] for a in (log.temperature_k, log.charge_ah))
    return Log(
        log.time_s[rows], segment.current_a, segment.voltage_v, temperature_k, None, log.name, charge_ah
    )


def _best_start(cell: CellParameters, segment: Segment, ambient_k: float) -> tuple[float, np.ndarray]:
    """A segment's first SoC, from all of its rows unless the first shows it, and its voltages from there."""
    log, volts, soc = _part(segment), np.interp(GRID, cell.ocv.soc, cell.ocv.volts), None
    if not segment.shows_its_soc(volts, cell.capacity_ah):
        near = locate(segment, volts, cell.capacity_ah)[0]
        soc = minimize_scalar(
            lambda soc: _rms(replay(cell, log, soc, ambient_k).voltage_v - log.voltage_v),
            bounds=(max(near - 0.15, 0), min(near + 0.15, 1)),
            method="bounded",
            options={"xatol": 3e-4},
        ).x
    run = replay(cell, log, soc, ambient_k)
    return float(run.soc[0]), run.voltage_v


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
