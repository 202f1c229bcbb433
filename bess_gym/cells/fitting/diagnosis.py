"""Whether a fitted cell can be the one that was tested, and why a fit is poor."""

from collections.abc import Iterator

import numpy as np

from bess_gym.cells.fitting.circuit import Problem, Unknowns, branch_voltages
from bess_gym.cells.fitting.coverage import separates_resistance
from bess_gym.cells.fitting.curve import Curve, rough_curve, unloaded
from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.fitting.segments import Segment
from bess_gym.cells.parameters import GRID, POOR_FIT

_POOR = 0.01  # A log's RMSE, as a share of the voltage. Good fits of hard cycles reach 0.007.
_SOC_MARGIN = 0.05  # Tests of one cell, with other cut-offs or weeks apart, differ by about this much.
_VOLTAGE_MARGIN = 0.03  # as a share of the voltage
_MOST_START = 0.08  # the branches' voltage at a log's first row, as a share of the cell's
_MOST_SETTLED = 8.0  # A cell's mean resistance under load is at most so many times that at a step.


def judge(problem: Problem, x: Unknowns) -> list[str]:
    """Return a note if the fit is poor, with its likely cause.

    Raises:
        ValueError: The cell's curve, SoC range or resistances contradict the logs.
    """
    curve, segments = problem.curve, problem.segments
    errors_v = [problem.errors_v(x, k, np.arange(each.step_s.size)) for k, each in enumerate(segments)]
    by_log = {}
    for log in dict.fromkeys(each.log for each in segments):
        sizes_v = np.abs(np.concatenate([e for e, s in zip(errors_v, segments, strict=True) if s.log is log]))
        # A few dropped readings do not make the cell poor.
        by_log[log] = np.sqrt(np.mean(np.minimum(sizes_v, np.quantile(sizes_v, 0.995)) ** 2))
    worst = max(by_log, key=by_log.__getitem__)
    fault = next(_contradictions(problem, x), None)
    index = max((k for k, s in enumerate(segments) if s.log is worst), key=lambda k: np.sum(errors_v[k] ** 2))
    is_off = by_log[worst] > _POOR * curve.volts.mean()
    other_capacity = _compare_with_slow(segments[index], curve, is_suspect=bool(fault or is_off))
    if fault:
        way_on = "Are all logs whole, of one cell and in its units?" if curve.slow else "Add a slow test."
        raise ValueError(f"no possible cell fits these logs: {fault}. {other_capacity or way_on}")
    if not (is_off or other_capacity):
        return []
    cause = other_capacity or _cause(problem, x, segments[index], errors_v[index])
    return [f"{POOR_FIT}: {1e3 * by_log[worst]:.0f} mV off {worst.name}, which it was fitted to. {cause}"]


def _contradictions(problem: Problem, x: Unknowns) -> Iterator[str]:
    capacity_ah, volts = problem.curve.capacity_ah, problem.volts(x)
    for segment, start_v in zip(problem.segments, x.start_v.sum(axis=1), strict=True):
        name, soc = segment.log.name, segment.socs(capacity_ah)
        if soc.min() < -_SOC_MARGIN or soc.max() > 1 + _SOC_MARGIN:
            yield f"with {capacity_ah:.3g} Ah, {name} would run from SoC {soc.max():.2f} to {soc.min():.2f}"

        steps_a, steps_v = np.diff(segment.current_a), np.diff(segment.voltage_v)
        stepped = np.abs(steps_a) > 0.5 * np.abs(steps_a).max()
        if np.abs(steps_a).max() > 0.2 * np.abs(segment.current_a).max():
            step_ohm = np.abs(steps_v[stepped] / steps_a[stepped])
            drop_v = branch_voltages(x, segment, soc)[1].sum(axis=0)
            ohm = np.abs(drop_v) @ segment.step_s / max(np.abs(segment.held_a) @ segment.step_s, 1e-12)
            # A voltage that is logged a row late shrinks the steps, but not the ratio of the norms.
            if ohm > _MOST_SETTLED * max(np.linalg.norm(steps_v) / np.linalg.norm(steps_a), step_ohm.max()):
                yield f"it would need {ohm:.3g} Ω, where the steps of {name} show {np.median(step_ohm):.3g} Ω"

        # Under a steady current, a large voltage across the branches at the start can make up for any curve.
        if abs(start_v) > _MOST_START * volts.mean() and not separates_resistance([segment]):
            yield f"{name} would have to start {abs(start_v):.2g} V away from rest"

    if problem.curve.slow is None:
        # Where a log is fullest the cell is no fuller than its voltage and its load say; likewise at empty.
        for side, word, end in ((1, "fullest", np.argmax), (-1, "emptiest", np.argmin)):
            segment = max(problem.segments, key=lambda s: (side * s.socs(capacity_ah)).max())
            soc = segment.socs(capacity_ah)
            supported_v = segment.voltage_v[end(segment.voltage_v)]
            load_v = side * branch_voltages(x, segment, soc)[1].sum(axis=0)[end(soc)]
            curve_v = np.interp(soc[end(soc)], GRID, volts)
            if side * (curve_v - supported_v) > max(load_v, 0.0) + _VOLTAGE_MARGIN * supported_v:
                yield (
                    f"its curve would have {curve_v:.2f} V where {segment.log.name} is {word}, but that log "
                    f"goes no further than {supported_v:.2f} V"
                )


def _compare_with_slow(segment: Segment, curve: Curve, is_suspect: bool) -> str | None:
    """Say so if a log shows another capacity than the slow test. Refuse a suspect one of another curve."""
    if curve.slow is None or not separates_resistance([segment]):
        return None
    # The last tenth is left out, since the load decides where the fall to the cut-off comes.
    own_v = rough_curve(segment, np.linspace(0, 1, 11))[:-1]
    drawn_ah = np.linspace(0, 0.9, 10) * np.ptp(segment.drawn_ah)
    capacities_ah, volts = curve.capacity_ah * np.geomspace(1 / 3, 3, 111), unloaded(curve).volts
    soc = GRID[:, None, None] - drawn_ah / capacities_ah[:, None]
    misfit_v = np.abs(np.interp(soc, GRID, volts) - own_v) - np.minimum(soc, 0)
    misfit_v = misfit_v.mean(axis=2).min(axis=0)  # for each capacity, from its best first SoC
    best, name, slow = misfit_v.argmin(), segment.log.name, curve.slow.log.name
    if is_suspect and (
        misfit_v[best] > _VOLTAGE_MARGIN * own_v.mean() or best in (0, capacities_ah.size - 1)
    ):
        low_v, high_v = np.quantile(volts, [0.1, 0.9])
        raise ValueError(
            f"{name} and the slow test {slow} are not of one cell, or not in one unit of current. Without "
            f"load, it would go from {own_v[1]:.2f} to {own_v[-1]:.2f} V over {drawn_ah[-2]:.3g} Ah; "
            f"{slow} goes from {high_v:.2f} to {low_v:.2f} V over {0.8 * curve.capacity_ah:.3g} Ah"
        )
    is_other = abs(np.log(capacities_ah[best] / curve.capacity_ah)) > 2 * _SOC_MARGIN
    is_clear = misfit_v[best] < min(0.5 * misfit_v[capacities_ah.size // 2], 0.7 * _POOR * own_v.mean())
    if is_other and is_clear and (is_suspect or drawn_ah[-1] > 0.5 * capacities_ah[best]):
        return (
            f"{name} behaves as a cell of about {capacities_ah[best]:.2g} Ah, not {curve.capacity_ah:.3g}. "
            f"If it has aged since {slow}, give its capacity; if not, check the currents' units."
        )
    return None


def _cause(problem: Problem, x: Unknowns, segment: Segment, errors_v: np.ndarray) -> str:
    """The first of the usual causes whose pattern explains half of the squared error, or else the best."""
    capacity_ah, current_a = problem.curve.capacity_ah, segment.current_a
    soc = segment.socs(capacity_ah)
    drop_v = branch_voltages(x, segment, soc)[1].sum(axis=0)
    decay = np.exp(-50 * np.abs(segment.held_a) * segment.step_s / (3600 * capacity_ah))
    knots = np.linspace(soc.min(), soc.max() + 1e-9, 12)
    several = len({each.log for each in problem.segments}) > 1
    patterns = {
        "Its voltage and current are not logged at the same instants.": [
            np.roll(current_a, rows) - current_a for rows in (-3, -2, -1, 1, 2, 3)
        ],
        "Its resistance differs from the other logs'. Is it at another temperature than was logged or given, "
        "or of another cell?": [several * drop_v, several * current_a],
        "The error is in the fall to the cut-off. If the cell has lost capacity since its slow test, give "
        "the present one.": [errors_v * (soc < soc.min() + 0.1 * np.ptp(soc))],
        "The cell relaxes in ways that so few RC branches cannot follow; allow more.": list(
            (x.log_s.size < 2) * segment.responses(np.arange(soc.size)).T
        ),
        "Its voltage depends on the direction of the last current, and the model has no hysteresis.": [
            lag(decay, (1 - decay) * (segment.held_a < 0))
        ],
        "Its resistance depends on the size or direction of the current, and the model's does not.": [
            current_a,
            np.abs(current_a),
            np.sign(current_a),
            current_a * np.abs(current_a),
        ],
        "The open-circuit curve does not match it. "
        + ("Is the slow test of this cell, at this age?" if problem.curve.slow else "Add a slow test."): [
            np.interp(soc, knots, unit) for unit in np.eye(knots.size)
        ],
        "Its voltage is noisy, or has many dropped readings.": [
            errors_v - np.median([np.roll(errors_v, rows) for rows in range(-3, 4)], axis=0)
        ],
    }
    shares = {}
    for cause, columns in patterns.items():
        matrix = np.column_stack(columns)
        shares[cause] = np.sum((matrix @ np.linalg.lstsq(matrix, errors_v)[0]) ** 2) / np.sum(errors_v**2)
    best = max(shares, key=lambda cause: min(shares[cause], 0.5))
    return best if shares[best] > 0.25 else "No usual cause explains it; the report plots where it is off."
