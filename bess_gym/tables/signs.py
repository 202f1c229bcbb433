"""Whether a positive current or power is charge or discharge, from all that the file shows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, option
from bess_gym.tables.numbers import parse_numbers
from bess_gym.tables.quantities import BATTERY, SETTING, direction, measuring, quantity, says
from bess_gym.tables.table import Body, Column, Table
from bess_gym.tables.units import words

_MEANINGS = {1: "discharge", -1: "charge"}
_STATE = r"\b(state|status|mode|md|command|direction|zustand|(step|work) (type|name))\b|^step$|状态|工步类型"
_CODES = {"d": 1, "ccd": 1, "c": -1, "ccc": -1}
_REST = re.compile(r"(?i)\s*(r|rest|pau|pause|idle|standby|ocv|wait)\s*")
# Another device's power says nothing of the battery's state, nor its voltage of the battery's current.
_ELSEWHERE = r"\b(pv|solar|mppt|wind|grid|mains|netz\w*|house|home|consumption|verbrauch|ev|station)\b"
_NOT_TERMINAL = rf"{_ELSEWHERE}|{SETTING}|\b(ac|l [123]|line|phase|supply|aux\w*|anode|ece|diff\w*|delta)\b"
LEVEL = r"\b(remain\w*|residual|soc|dod|do d|depth of)\b"
# Seen from +1 for full agreement to -1 for none, so this asks for nine parts in ten.
_CLEAR = 0.8


class _Evidence(NamedTuple):
    way: int  # 1 if positive is discharge, -1 if charge, 0 if it does not say
    text: str
    is_weak: bool = False  # counts only where there is nothing better


def sign_columns(table: Table, column: Column) -> list[Column]:
    """The columns that may show which way `column` flows."""
    if is_elsewhere(column):
        return []
    found = [other for other in table.columns if other.kind is Kind.TEXT and _is_state(other)]
    voltages = [other for other in measuring(table, "voltage") if not says(other, _NOT_TERMINAL)]
    found += sorted(voltages, key=lambda other: says(other, r"\d"))[:3]  # A BMS may list hundreds.
    found += [c for c in table.columns if c.kind is Kind.NUMBER and (_rises_in(c) or _is_unnamed_ah(c))][:8]
    currents = measuring(table, "current") if quantity(column) == "power" else []
    return [other for other in found + (currents if len(currents) == 1 else []) if other is not column]


def with_sign(
    table: Table,
    body: Body,
    column: Column,
    values: np.ndarray,
    rows: np.ndarray,
    given: str | None,
    notes: Notes,
    *,
    expected: str | None,
) -> np.ndarray:
    """The `values` of `rows`, which are in order of time, with discharge positive.

    Any other outcome than `expected` is a warning; with None, only the lack of evidence is.
    """
    values = values[rows]
    beside = {c: v[rows] for c in sign_columns(table, column) if (v := _read(table, body, c)) is not None}
    for other, series in [] if (_flow(values) < 0).any() else beside.items():
        if other.kind is Kind.TEXT and {-1, 1} <= set(series[values > 0]):
            notes.doubt(f"{column} is never negative, so charge and discharge were taken from {other}.")
            notes.facts["Sign"] = f"each row's direction is in {other}"
            # A row that only marks a step's end still carries that step's current.
            series = np.where(series == 0, np.append(0, series[:-1]), series)
            return np.where(series == 0, -values if given == "charge" else values, np.abs(values) * series)
        if quantity(other) == "current" and _is_own_current(values, series):
            notes.doubt(f"{column} is never negative, so it took the sign of {other}.")
            values = np.where(series < 0, -values, values)
            break
    found = [each for each in _evidence(column, values, beside, given) if each.way]
    found = [each for each in found if not each.is_weak] or found
    shown = {way: " and ".join(each.text for each in found if each.way == way) for way in _MEANINGS}
    claims = {way: f"positive in {column} is {_MEANINGS[way]}, going by {shown[way]}" for way in _MEANINGS}
    if given is None and all(shown.values()):
        raise ValueError(
            f"{claims[1]}, but charge, going by {shown[-1]}. Set {option('sign')} to charge or discharge."
        )
    way = -1 if given == "charge" or (given is None and shown[-1]) else 1
    reason = "as asked" if given else f"going by {shown[way]}" if found else "as nothing in the file says"
    notes.facts["Sign"] = f"positive in {column} is {_MEANINGS[way]}, {reason}"
    if shown[-way]:
        notes.doubt(f"{option('sign')} is {given} and was obeyed, but {claims[-way]}.")
    elif given is None and (_MEANINGS[way] != expected if expected else not found):
        notes.doubt(f"Positive in {column} was read as {_MEANINGS[way]}, {reason}; see {option('sign')}.")
    return values * way


def _evidence(
    column: Column, values: np.ndarray, beside: dict[Column, np.ndarray], given: str | None
) -> Iterator[_Evidence]:
    flow = _flow(values)
    for other, series in beside.items():
        if other.kind is Kind.TEXT:
            yield _Evidence(_verdict(flow * series), f"the states in {other}")
        elif quantity(other) == "voltage":
            yield _Evidence(-_verdict(_jumps(values, series)), f"the steps of {other}")
            drifts = _trends(flow, series)
            if abs(drifts.sum()) > 0.005 * np.nanmax(np.abs(series)):
                yield _Evidence(-_verdict(drifts), f"the trend of {other}", is_weak=True)
        elif rises_in := _rises_in(other):
            is_level = says(other, LEVEL) or quantity(other) == "state of charge"
            # A counter's falls are restarts.
            rises = series if is_level else np.nancumsum(np.diff(series, prepend=series[0]).clip(min=0))
            trends = _trends(flow, rises)
            if is_level and given is None and quantity(column) == "current":
                _refuse_magnitudes(column, flow, other, trends)
            # A counter that goes below zero is signed in a way of its own.
            if is_level or np.nanmin(series) >= 0:
                # "Charge [Ah]" may be any current's integral, unless there is one of discharge too.
                is_weak = not is_level and rises_in < 0 and not any(_rises_in(c) > 0 for c in beside)
                is_weak |= bool(np.count_nonzero(trends) < 2)
                yield _Evidence(rises_in * _verdict(trends), f"the trend of {other}", is_weak)
        # Counting up from zero follows the current under either convention, and says nothing.
        elif _is_unnamed_ah(other) and (
            np.nanmedian(series) < 0 or np.nanmin(series) > 0.2 * np.nanmax(series)
        ):
            yield _Evidence(-_verdict(_trends(flow, series)), f"the trend of {other}", is_weak=True)
    if not is_elsewhere(column):
        yield _by_name(column, flow)


def _by_name(column: Column, flow: np.ndarray) -> _Evidence:
    """What `Charging power`, `Power (discharge negative)` or `I (+ charge, - discharge)` says."""
    text = f"the name {column}"
    marks = re.findall(
        r"\bpos|\bneg|[<>] ?0" + (r"|[-−+]" if "+" in column.label else ""), column.label.lower()
    )
    ways = [way for word in words(column.label) if (way := direction(word))]
    if marks and ways:
        return _Evidence(ways[0] * (1 if marks[0][0] in "p>+" else -1), text)
    # Some loggers write a flow as negative even in its own column.
    is_negative = flow.max() <= 0 and flow.min() < 0
    return _Evidence(direction(column.name) * (-1 if is_negative else 1), text, is_negative)


def _verdict(votes: np.ndarray) -> int:
    """The sign that nearly all of the votes' weight has, or 0."""
    return int(np.sign(votes.sum())) if abs(votes.sum()) >= _CLEAR * np.abs(votes).sum() else 0


def _flow(values: np.ndarray) -> np.ndarray:
    """Each row's sign, or 0 for what may be a sensor's offset."""
    values = np.nan_to_num(values)
    return np.sign(values) * (np.abs(values) > 0.02 * np.percentile(np.abs(values), 99.9))


def _jumps(values: np.ndarray, volts: np.ndarray) -> np.ndarray:
    """A vote from each large step: a battery's voltage jumps up as it is charged harder."""
    steps, jumps = np.nan_to_num(np.diff(values)), np.nan_to_num(np.diff(volts))
    # In a smooth profile the largest steps are small, and in one with a glitch they are too few.
    sizes = np.abs(steps)
    large = sizes > 0.25 * min(np.percentile(np.abs(np.nan_to_num(values)), 99), 2 * sizes.max(initial=0))
    noise = np.median(np.abs(jumps[~large])) if not large.all() else 0.0
    votes = np.sign(steps[large] * jumps[large])
    # A few steps agree by chance, unless they stand out from the voltage's other moves.
    stands_out = votes.size and np.median(np.abs(jumps[large])) > 2 * noise
    is_step = sizes.max(initial=0) > 0.25 * np.abs(np.nan_to_num(values)).max()
    return votes if np.count_nonzero(votes) >= 12 or (stands_out and is_step) else votes[:0]


def _trends(flow: np.ndarray, level: np.ndarray) -> np.ndarray:
    """How far `level` rises with a positive flow, in each of up to 12 parts of the file."""
    known = ~np.isnan(level)
    flow, moves = flow[known], np.diff(level[known])
    # Between unlike rows, there is no telling which of the two moved it.
    steady = (flow[1:] == flow[:-1]) & (flow[1:] != 0)
    moves = moves[steady] * flow[1:][steady]
    if not moves.any():
        return moves[:0]
    most = 3 * np.median(np.abs(moves[moves != 0]))  # so that a gauge's correction counts for little
    return np.array([part.sum() for part in np.array_split(moves.clip(-most, most), 12)])


def _refuse_magnitudes(column: Column, flow: np.ndarray, level: Column, trends: np.ndarray) -> None:
    moving = np.sign(trends[trends != 0])
    if flow.min() >= 0 and min((moving > 0).sum(), (moving < 0).sum()) >= 3 >= np.count_nonzero(
        np.diff(moving)
    ):
        raise ValueError(
            f"{column} is never negative, yet {level} both rises and falls as it flows. Export a signed "
            f"current or a column of states, or set {option('sign')} to read every row the same way."
        )


def _rises_in(column: Column) -> int:
    """1 for a level or a counter that rises in discharge, -1 for one that rises in charge, else 0."""
    measured = quantity(column)
    if says(column, SETTING) or is_elsewhere(column):
        return 0
    if says(column, r"\b(dod|do d|depth of discharge)\b"):
        return 1
    if measured in ("capacity", "energy"):
        return -1 if says(column, LEVEL) else direction(column.name)
    return -(measured == "state of charge")


def _is_unnamed_ah(column: Column) -> bool:
    return quantity(column) == "capacity" and set(column.words) <= {"capacity", "cap", "q", "net", "battery"}


def is_elsewhere(column: Column) -> bool:
    """Whether a column is named for the grid, PV or a load, and so is not the battery's own flow."""
    is_load = quantity(column) != "current" and says(column, r"\b(load|last)\b")
    return (is_load or says(column, _ELSEWHERE)) and not says(column, BATTERY)


def _is_state(column: Column) -> bool:
    texts = set(column.sample)
    if says(column, _STATE):
        return not says(column, r"\b(mos\w*|\w*fet|relay|switch|charger)\b")
    others = [text for text in texts if not _way(text) and not _REST.fullmatch(text)]
    return len(others) < len(texts) / 2 and (len(texts) > 1 or bool(_REST.fullmatch(column.sample[0])))


def _way(state: str) -> int:
    parts = words(state)
    if {"not", "no", "nicht"} & set(parts):
        return 0
    is_code = len(parts) == 1 or (len(parts) == 2 and len(parts[1]) > 1 and parts[1][0] == "c")  # D, D_CC
    return (_CODES.get(parts[0], 0) if is_code else 0) or direction(state)


def _read(table: Table, body: Body, column: Column) -> np.ndarray | None:
    cells = body.cells[column]
    if column.kind is Kind.TEXT:
        way_by_text = {text: _way(text) for text in set(cells)}
        return np.array([way_by_text[text] for text in cells])
    with suppress(ValueError):
        values = parse_numbers(table, body, column, Notes()).values
        return None if np.isnan(values).all() else values
    return None


def _is_own_current(power: np.ndarray, current: np.ndarray) -> bool:
    """Whether a current flows both ways, and the power is its magnitude times a battery's voltage."""
    flow = _flow(current)
    if not flow.min() < 0 < flow.max():
        return False
    low, high = np.percentile(np.nan_to_num(power[flow != 0]) / np.abs(current[flow != 0]), [5, 95])
    return bool(high < 2 * low)
