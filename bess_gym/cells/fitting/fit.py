"""From logs to a `Cell`: a first guess, then passes that refine the curve, the circuit and the heat."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from tqdm import tqdm

from bess_gym.cells.fitting import circuit, coverage, diagnosis, diffusion, thermal
from bess_gym.cells.fitting.circuit import KNOTS, Problem, Unknowns, branch_voltages
from bess_gym.cells.fitting.curve import Curve, from_slow, rising, unloaded, with_wider_prior, without_slow
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.fitting.segments import (
    ENERGY_UNIT,
    ROOM_K,
    USUAL_ENERGY,
    Segment,
    check_sign,
    check_usable,
    locate,
    split,
)
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import CellParameters, Diffusion

_PASSES = 3
_STEPS = 15  # at most, in each pass
_THERMAL = ("heat_capacity_j_per_k", "thermal_resistance_k_per_w")


def fit(logs: list[Log], slow: Log | None, options: FitOptions, progress: bool) -> CellParameters:
    """What `Cell.fit` does."""
    if not logs:
        raise ValueError("a fit needs at least one drive cycle or pulse test, beside any slow test")
    if slow is None and options.diffusion:
        raise ValueError("diffusion shifts the open-circuit curve, so fitting it needs a slow test")
    for log in logs if slow is None else [*logs, slow]:
        check_usable(log)
    for log in logs:
        check_sign(log)
    segments = [segment for log in dict.fromkeys(logs) for segment in split(log)]
    if slow is None and not coverage.separates_resistance(segments):
        raise ValueError(
            "the current hardly changes over most of the discharge, so the resistance cannot be told from "
            "the open-circuit voltage; add a slow test, or a log with pulses or rests all along it"
        )
    curve = without_slow(segments, options.capacity_ah) if slow is None else from_slow(slow)
    curve = replace(curve, capacity_ah=options.capacity_ah or curve.capacity_ah)
    diffusive = options.diffusion
    if diffusive is None:
        diffusive = slow is not None and coverage.shows_diffusion(segments, curve.volts)
    starts = diffusion.STARTS if diffusive else [None]
    fits = [_Fit([replace(each) for each in segments], curve, options, start) for start in starts]
    total = len(fits) * _PASSES * _STEPS
    with tqdm(desc="fitting", total=total, leave=False, disable=None if progress else True) as bar:
        for done, (each, number) in enumerate(product(fits, range(_PASSES)), 1):
            each.refine(bar.update, simplify=number > 0)
            bar.update(done * _STEPS - bar.n)
    return min(fits, key=lambda each: each.error_v).cell()


def first_guess(
    segments: list[Segment], curve: Curve, options: FitOptions, start: np.ndarray | None = None
) -> Unknowns:
    """Equal, level resistances and spread time constants. Also gives each segment a starting SoC."""
    ohms = []
    for segment in segments:
        middle_v, (empty_v, full_v) = np.median(segment.voltage_v), curve.volts[[0, -1]]
        if not 0.7 * empty_v < middle_v < 1.1 * full_v:
            raise ValueError(
                f"{segment.log.name} is at about {middle_v:.3g} V, but the open-circuit curve runs from "
                f"{empty_v:.3g} to {full_v:.3g} V; are all logs of one cell?"
            )
        segment.soc, ohm = locate(segment, curve.volts, curve.capacity_ah)
        if ohm > 0:
            ohms.append(ohm)
    count, given = options.branches, options.activation_energy_j_per_mol
    energy = USUAL_ENERGY if given is None else given / ENERGY_UNIT
    low_s, high_s = np.log(circuit.time_constant_range_s(segments))
    total_ohm = np.median(ohms) if ohms else 0.1 / curve.capacity_ah
    return Unknowns(
        log_ohm=np.full((count + 1, KNOTS.size), np.log(total_ohm / (count + 1))),
        energy=np.full(count + 1, energy),
        deepening=np.zeros(1),
        log_s=low_s + (high_s - low_s) * (np.arange(count) + 0.5) / max(count, 1),
        diffusion=np.zeros(0) if start is None else np.append(start, (given or 0.0) / ENERGY_UNIT),
        ocv_offset_v=np.zeros(KNOTS.size),
        soc=np.array([segment.soc for segment in segments]),
        start_v=np.zeros((len(segments), count)),
    )


class _Fit:
    """One model's parameters, as they improve from pass to pass."""

    def __init__(
        self, segments: list[Segment], curve: Curve, options: FitOptions, start: np.ndarray | None = None
    ) -> None:
        self.segments, self.options, self.capacity_ah = segments, options, curve.capacity_ah
        self.x = first_guess(segments, curve, options, start)
        # Without rests, the curve would trade against the slowest branch, and be wrong at other currents.
        self.curve = with_wider_prior(curve) if coverage.shows_curve(segments, self.capacity_ah) else curve
        self.fit_energy = options.activation_energy_j_per_mol is None and coverage.shows_temperature(
            segments, self.capacity_ah
        )
        self.error_v = 0.008 * curve.volts.mean()
        given = np.array([getattr(options, name) or 0.0 for name in _THERMAL])
        self.thermal_free = given == 0
        self.usual = np.where(self.thermal_free, thermal.usual(self.capacity_ah), given)
        self.thermal: np.ndarray | None = None

    def refine(self, tick: Callable[[], object], simplify: bool) -> None:
        if simplify:
            self.x = _without_unused_branches(self.x)
        if slow := self.curve.slow:
            # Even a slow current lowers the voltage. The climb near empty is left out: it comes from
            # diffusion under heavier loads, and would feed back into the resistances.
            slow_ah = abs(slow.drawn_ah[-1])
            drop_v = branch_voltages(self.x, slow, slow.socs(slow_ah))[1].sum(axis=0)
            usual_v = np.median(np.abs(drop_v[slow.held_a != 0]))
            lead = diffusion.surface_lead(self.x.diffusion, slow, slow_ah)
            self.curve = unloaded(self.curve, drop_v.clip(-usual_v, usual_v), lead)
        self.problem = problem = Problem(self.segments, self.curve, self.fit_energy)
        self.x = problem.solve(self.x, self.error_v, _STEPS, tick)
        self.error_v = max(problem.typical_error_v(self.x), 2e-4)
        for segment, soc in zip(self.segments, self.x.soc, strict=True):
            segment.soc = float(soc)

        measured = [segment for segment in self.segments if segment.log.temperature_k is not None]
        if measured and self.thermal_free.any():
            heats_w = [self._heat_w(segment) for segment in measured]
            self.thermal = thermal.fit_thermal(measured, heats_w, self.usual, self.thermal_free)
        for segment in self.segments:
            if segment.log.temperature_k is None:  # A replay of it will warm up, so the fit must too.
                segment.temperature_k = thermal.temperature_k(
                    segment, self._heat_w(segment), self._thermal_values()
                )

    def _heat_w(self, segment: Segment) -> np.ndarray:
        soc = segment.socs(self.capacity_ah)
        ohm, drops = branch_voltages(self.x, segment, soc)
        lead = diffusion.surface_lead(self.x.diffusion, segment, self.capacity_ah)
        points = self.curve.points(self.curve.volts)
        cell_v, surface_v = (
            np.interp(soc, *points),
            diffusion.surface_mean(self.x.diffusion, soc, lead, *points),
        )
        resistive_w = ohm[0] * segment.held_a**2 + (drops[1:] ** 2 / ohm[1:]).sum(axis=0)
        return resistive_w + (cell_v - surface_v) * segment.held_a

    def _thermal_values(self) -> np.ndarray:
        return self.usual if self.thermal is None else self.thermal

    def _notes(self) -> list[str]:
        notes = diagnosis.judge(self.problem, self.x) + ([self.curve.note] if self.curve.note else [])
        if self.x.diffusion.size:
            lead_s, constant_s = np.exp(self.x.diffusion[:4]).reshape(2, 2)
            ahead = -lead_s @ np.expm1(-3600 / constant_s) / 3600
            notes.append(
                f"Diffusion puts the surface SoC {ahead:.2f} ahead at 1 C. Capacity lost since the slow test "
                "looks much the same; if there is any, give the present capacity."
            )
        unmeasured = [p.log for p in self.segments if p.log.temperature_k is None and p.log.ambient_k is None]
        if unmeasured:
            names = ", ".join(log.name for log in dict.fromkeys(unmeasured))
            notes.append(f"No temperature is logged or given for {names}, so the ambient is taken as 25 °C.")
        if not self.fit_energy and self.options.activation_energy_j_per_mol is None:
            notes.append(
                "The logs are at one temperature, so they cannot identify the activation energy. It is the "
                f"default, {USUAL_ENERGY * ENERGY_UNIT:,.0f} J/mol"
                + (", and 0 for diffusion." if self.x.diffusion.size else ".")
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
        return [*notes, *coverage.describe(self.segments, self.capacity_ah)]

    def _diffusion(self) -> dict[str, object] | None:
        if not (found := self.x.diffusion).size:
            return None
        lead_s, constant_s = np.exp(found[:4]).reshape(2, 2)
        others = [found[4], found[5] * ENERGY_UNIT, self.curve.reserve_soc, self.curve.reserve_drop_v]
        values = [_rounded(lead_s), _rounded(constant_s), *_rounded(np.array(others))]
        return dict(zip(Diffusion.model_fields, values, strict=True))

    def cell(self) -> CellParameters:
        x = self.x
        parts = [
            {"ohm": _rounded(np.exp(row)), "activation_energy_j_per_mol": round(energy * ENERGY_UNIT)}
            for row, energy in zip(x.log_ohm, x.energy.tolist(), strict=True)
        ]
        constants_s = _rounded(np.exp(x.log_s))
        volts = rising(self.problem.volts(x))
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
                "diffusion": self._diffusion(),
                "ocv": {"volts": volts.round(5).tolist()},
                **dict(zip(_THERMAL, _rounded(self._thermal_values()), strict=True)),
                **self.options.model_dump(
                    exclude_none=True, exclude={"branches", "diffusion", "activation_energy_j_per_mol"}
                ),
            }
        )


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _without_unused_branches(x: Unknowns) -> Unknowns:
    """Drop each branch that is tiny, and merge two whose time constants are nearly the same."""
    ohm = np.exp(x.log_ohm)
    size = np.median(ohm / ohm.sum(axis=0), axis=1)[1:]
    log_s = x.log_s.copy()
    alike = [(a, b) for a, b in pairwise(np.argsort(log_s)) if log_s[b] - log_s[a] < np.log(2)]
    if alike:
        kept, spare = alike[0]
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
    return _without_unused_branches(fewer)
