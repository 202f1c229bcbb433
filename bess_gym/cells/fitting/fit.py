"""From logs to a `Cell`: a first guess, then passes that refine the curve, the circuit and the heat."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from tqdm import tqdm

from bess_gym.cells.fitting import circuit, coverage, thermal
from bess_gym.cells.fitting.circuit import ENERGY_UNIT, KNOTS, Problem, Unknowns, branch_voltages
from bess_gym.cells.fitting.curve import Curve, from_slow, loosened, on_grid, rising, without_slow
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.fitting.pieces import ROOM_K, Piece, check_sign, check_usable, cut, locate
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import GRID, CellParameters

_PASSES = 3
_STEPS = 15  # at most, in each pass
_POOR = 0.015  # an error of this share of the voltage means that something is amiss
_THERMAL = ("heat_capacity_j_per_k", "thermal_resistance_k_per_w")


def fit(logs: list[Log], slow: Log | None, options: FitOptions, progress: bool) -> CellParameters:
    if not logs:
        raise ValueError("a fit needs at least one drive cycle or pulse test, beside any slow test")
    if slow is not None and options.capacity_ah:
        raise ValueError("the slow test gives the capacity, so give either that or capacity_ah")
    for log in logs if slow is None else [*logs, slow]:
        check_usable(log)
    for log in logs:
        check_sign(log)
    pieces = [piece for log in dict.fromkeys(logs) for piece in cut(log)]
    if slow is None and not any(coverage.has_steps(piece) for piece in pieces):
        raise ValueError(
            "the current hardly changes, so the resistance cannot be told from the open-circuit voltage; "
            "add a slow test, or a log with pulses or rests"
        )
    curve = without_slow(pieces, options.capacity_ah) if slow is None else from_slow(slow)
    with tqdm(desc="fitting", total=_PASSES * _STEPS, leave=False, disable=None if progress else True) as bar:
        state = _Fit(pieces, curve, options)
        for done in range(1, _PASSES + 1):
            state.refine(bar.update, simplify=done > 1)
            bar.update(done * _STEPS - bar.n)
    return state.cell()


def first_guess(pieces: list[Piece], curve: Curve, options: FitOptions) -> Unknowns:
    """Equal, level resistances and spread time constants. Also gives each piece a starting SoC."""
    ohms = []
    for piece in pieces:
        middle_v, (empty_v, full_v) = np.median(piece.voltage_v), curve.volts[[0, -1]]
        if not 0.7 * empty_v < middle_v < 1.1 * full_v:
            raise ValueError(
                f"{piece.log.name} is at about {middle_v:.3g} V, but the open-circuit curve runs from "
                f"{empty_v:.3g} to {full_v:.3g} V; are all logs of one cell?"
            )
        piece.soc, ohm = locate(piece, curve.volts, curve.capacity_ah)
        if ohm > 0:
            ohms.append(ohm)
    count, energy = options.branches, options.activation_energy_j_per_mol
    low_s, high_s = np.log(circuit.time_constant_range_s(pieces))
    total_ohm = np.median(ohms) if ohms else 0.1 / curve.capacity_ah
    return Unknowns(
        log_ohm=np.full((count + 1, KNOTS.size), np.log(total_ohm / (count + 1))),
        energy=np.full(count + 1, circuit.USUAL_ENERGY if energy is None else energy / ENERGY_UNIT),
        deepening=np.zeros(1),
        log_s=low_s + (high_s - low_s) * (np.arange(count) + 0.5) / max(count, 1),
        bend_v=np.zeros(KNOTS.size),
        soc=np.array([piece.soc for piece in pieces]),
        start_v=np.zeros((len(pieces), count)),
    )


class _Fit:
    def __init__(self, pieces: list[Piece], curve: Curve, options: FitOptions) -> None:
        self.pieces, self.options, self.capacity_ah = pieces, options, curve.capacity_ah
        self.x = first_guess(pieces, curve, options)
        # Without rests, a bend would trade against the slowest branch, and be wrong at other currents.
        self.curve = loosened(curve) if coverage.shows_curve(pieces, self.capacity_ah) else curve
        self.fit_energy = options.activation_energy_j_per_mol is None and coverage.shows_temperature(
            pieces, self.capacity_ah
        )
        self.error_v = 0.008 * curve.volts.mean()
        given = np.array([getattr(options, name) or 0.0 for name in _THERMAL])
        self.thermal_free = given == 0
        self.usual = np.where(self.thermal_free, thermal.usual(self.capacity_ah), given)
        self.thermal: np.ndarray | None = None

    def refine(self, tick: Callable[[], object], simplify: bool) -> None:
        if simplify:
            self.x = _simpler(self.x)
        if slow := self.curve.slow:
            # Even a slow current lowers the voltage. The climb near empty is left out: it comes from
            # diffusion under heavier loads, and would feed back into the resistances.
            drop_v = branch_voltages(self.x, slow, self._soc(slow))[1].sum(axis=0)
            usual_v = np.median(np.abs(drop_v[slow.held_a != 0]))
            volts = on_grid(slow, slow.voltage_v + drop_v.clip(-usual_v, usual_v))
            self.curve = replace(self.curve, volts=rising(volts))
        problem = Problem(self.pieces, self.curve, self.fit_energy)
        self.x = problem.solve(self.x, self.error_v, _STEPS, tick)
        self.error_v = max(problem.typical_error_v(self.x), 2e-4)
        for piece, soc in zip(self.pieces, self.x.soc, strict=True):
            piece.soc = float(soc)

        measured = [piece for piece in self.pieces if piece.log.temperature_k is not None]
        if measured and self.thermal_free.any():
            heats_w = [self._heat_w(piece) for piece in measured]
            self.thermal = thermal.fit_thermal(measured, heats_w, self.usual, self.thermal_free)
        for piece in self.pieces:
            if piece.log.temperature_k is None:  # A replay of it will warm up, so the fit must too.
                piece.temperature_k = thermal.temperature_k(
                    piece, self._heat_w(piece), self._thermal_values()
                )

    def _soc(self, piece: Piece) -> np.ndarray:
        return piece.soc - piece.drawn_ah / self.capacity_ah

    def _heat_w(self, piece: Piece) -> np.ndarray:
        ohm, drops = branch_voltages(self.x, piece, self._soc(piece))
        return ohm[0] * piece.held_a**2 + (drops[1:] ** 2 / ohm[1:]).sum(axis=0)

    def _thermal_values(self) -> np.ndarray:
        return self.usual if self.thermal is None else self.thermal

    def _notes(self) -> list[str]:
        notes = [self.curve.note] if self.curve.note else []
        if self.error_v > _POOR * self.curve.volts.mean():
            notes.append(
                f"The fit is poor: {1e3 * self.error_v:.0f} mV off its own logs. Check their units and "
                "temperatures, and that all are of one cell."
            )
        unmeasured = [p.log for p in self.pieces if p.log.temperature_k is None and p.log.ambient_k is None]
        if unmeasured:
            names = ", ".join(log.name for log in dict.fromkeys(unmeasured))
            notes.append(f"No temperature is logged or given for {names}, so the ambient is taken as 25 °C.")
        if not self.fit_energy and self.options.activation_energy_j_per_mol is None:
            notes.append(
                "The logs are at one temperature, so they cannot identify the activation energy. It is the "
                f"default, {circuit.USUAL_ENERGY * ENERGY_UNIT:,.0f} J/mol."
            )
        if self.thermal is None and self.thermal_free.any():
            defaults = [
                f"heat capacity ({self.usual[0]:.3g} J/K)",
                f"thermal resistance ({self.usual[1]:.3g} K/W)",
            ]
            notes.append(
                "No log shows the cell warming with its load, so a default for this capacity stands "
                f"for the {' and the '.join(np.array(defaults)[self.thermal_free])}."
            )
        return [*notes, *coverage.describe(self.pieces, self.capacity_ah)]

    def cell(self) -> CellParameters:
        x = self.x
        parts = [
            {"ohm": _rounded(np.exp(row)), "activation_energy_j_per_mol": round(energy * ENERGY_UNIT)}
            for row, energy in zip(x.log_ohm, x.energy.tolist(), strict=True)
        ]
        constants_s = _rounded(np.exp(x.log_s))
        volts = rising(self.curve.volts + np.interp(GRID, KNOTS, x.bend_v))
        return CellParameters._checked(
            {
                "notes": self._notes(),
                "capacity_ah": float(f"{self.capacity_ah:.5g}"),
                "reference_k": ROOM_K,
                "deepening_per_k": _rounded(x.deepening * circuit.DEEPENING_UNIT)[0],
                "soc": KNOTS.tolist(),
                "resistance": parts[0],
                "branches": [
                    {**parts[k + 1], "time_constant_s": constants_s[k]} for k in np.argsort(x.log_s)
                ],
                "ocv": {"volts": volts.round(5).tolist()},
                **dict(zip(_THERMAL, _rounded(self._thermal_values()), strict=True)),
                **self.options.model_dump(
                    exclude_none=True, exclude={"branches", "activation_energy_j_per_mol"}
                ),
            }
        )


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _simpler(x: Unknowns) -> Unknowns:
    """Without a branch that the logs have no use for: one that is tiny, or is its neighbour's twin."""
    ohm = np.exp(x.log_ohm)
    size = np.median(ohm / ohm.sum(axis=0), axis=1)[1:]
    log_s = x.log_s.copy()
    twins = [(a, b) for a, b in pairwise(np.argsort(log_s)) if log_s[b] - log_s[a] < np.log(2)]
    if twins:
        kept, spare = twins[0]
        ohm[kept + 1] += ohm[spare + 1]
        log_s[kept] = np.average(log_s[[kept, spare]], weights=size[[kept, spare]])
    elif size.size and size.min() < 0.03:
        spare = size.argmin()
    else:
        return x
    fewer = replace(
        x,
        log_ohm=np.delete(np.log(ohm), spare + 1, axis=0),
        energy=np.delete(x.energy, spare + 1),
        log_s=np.delete(log_s, spare),
        start_v=np.delete(x.start_v, spare, axis=1),
    )
    return _simpler(fewer)
