"""How well a cell's replay matches a log."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from bess_gym.cells.fitting.pieces import Piece, cut, locate, surroundings_k
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import GRID, CellParameters
from bess_gym.cells.replay import Replay, replay


@dataclass(frozen=True)
class Check:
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
    """Replay a log. What its first row cannot tell is taken from the rest of it, and the notes say so."""
    ambient_k, pieces = surroundings_k(log), cut(log)
    volts = np.interp(GRID, cell.ocv.soc, cell.ocv.volts)
    runs, notes = [], []
    for piece in pieces:
        part, soc = _part(piece), None
        if not piece.shows_its_soc(volts, cell.capacity_ah):
            soc = _best_soc(cell, part, ambient_k, locate(piece, volts, cell.capacity_ah)[0])
            if piece is pieces[0]:
                notes.append(
                    f"Its first row does not show its SoC, so it starts at the best match, {soc:.2f}."
                )
        runs.append(replay(cell, part, soc, ambient_k))
    if len(pieces) > 1:
        notes.append(f"It has gaps and no charge counter, so each of its {len(pieces)} pieces starts afresh.")
    if (
        log.ambient_k is None
        and log.temperature_k is not None
        and abs(ambient_k - log.temperature_k[0]) > 0.5
    ):
        notes.append(f"No ambient is logged or given; its temperatures suggest {ambient_k - 273.15:.1f} °C.")
    joined = (
        np.concatenate([getattr(run, name) for run in runs]) for name in ("voltage_v", "temperature_k", "soc")
    )
    return Check(log, Replay(log.time_s, *joined), ambient_k, tuple(notes))


def _part(piece: Piece) -> Log:
    log, rows = piece.log, piece.rows
    temperature_k, charge_ah = (None if a is None else a[rows] for a in (log.temperature_k, log.charge_ah))
    return Log(log.time_s[rows], piece.current_a, piece.voltage_v, temperature_k, None, log.name, charge_ah)


def _best_soc(cell: CellParameters, log: Log, ambient_k: float, near: float) -> float:
    found = minimize_scalar(
        lambda soc: _rms(replay(cell, log, soc, ambient_k).voltage_v - log.voltage_v),
        bounds=(max(near - 0.15, 0), min(near + 0.15, 1)),
        method="bounded",
        options={"xatol": 3e-4},
    )
    return float(found.x)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
