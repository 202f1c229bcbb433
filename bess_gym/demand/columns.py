"""Choose a demand file's columns from their names, their units and their first values."""

from __future__ import annotations

import re

import numpy as np

from bess_gym.demand.options import ReadOptions
from bess_gym.tables.cells import Kind
from bess_gym.tables.messages import Notes, listing, option
from bess_gym.tables.numbers import sample_unit
from bess_gym.tables.table import Column, Table
from bess_gym.tables.times import DATE_PARTS, Times, is_compact_date, parse_times
from bess_gym.tables.units import unit_of, words

# Patterns for the words of a name, which are in lower case and have no accents.
_TIME = re.compile(
    r"\b(t|ts|\w*time|time(stamp|step)?s?|dates?|datum|elapsed|duration|epoch|unix|utc|\w*zeit|zeit(stempel|punkt)"
    r"|temps|tiempo|tempo|tijd|tid|czas|aika|fecha|время)\b|时间|時間|時刻|시간"
)
_PART_TIME = re.compile(r"\b(step|cycle|phase|end|ending|delta|dt|duration|interval|remaining|zone)\b")
_HOUR = re.compile(r"(\w+ )?(hour|hr|he|stunde|hora|heure)( (end|ending|beginning))?")
_COUNTER = re.compile(
    r"(unnamed 0|data ?point|(\w+ )?(index|idx|id|no|nr|number)|n|i|k|row|sample|record|point|step|cycle|)"
)
_NAMES = {
    "signal": r"\b(scaled|normali[sz]ed|norm|pu|c ?rate)\b",
    "other": r"\b(reactive|apparent|factor|blindleistung|scheinleistung|price|cost|range)\b",
    "power": r"\b(\w*power|pwr|p|pbatt?|\w*leistung|puissance|potencia|potenza|vermogen|effekt|moc|teho"
    r"|мощность)\b|功率|電力|전력",
    "energy": r"\b(\w*energ(y|ie|ia)|yield|\w*ertrag)\b|电量",
    "current": r"\b(current|curr|i|ibatt?|strom|stromstarke|courant|corriente|corrente|ток)\b|电流|電流",
    "measure": r"\b(volt\w*|u|v|\w*spannung|temp\w*|soc|soh|capacity|resistance|speed|velocity|freq\w*)\b",
}
_DEMAND = re.compile(r"\b(demand|load|last)\b")
_BATTERY = re.compile(r"batt|\b(bat|bess|ess|pack|storage|powerwall|bateria)\b|akku|accu|speicher|电池")
_DISCHARGE = re.compile(
    r"discharg|\b(dchg|dischg|dis)\b|entlad|entnahme|decharge|descarga|scarica|ontla|放[电電]"
)
_CHARGE = re.compile(r"charg|\bchg\b|lad(ung|en|e)|\bcarga|carica|充[电電]")
_OUT = re.compile(r"\b(from|out|output)\b")
_IN = re.compile(r"\b(to|into|in|input)\b")
_LIMIT = re.compile(r"\b(limit|max|min|rated|available|nominal)\b")


def quantity(column: Column) -> str:
    """What a column measures: a unit's quantity, "signal", "other", or empty if nothing says."""
    name = " ".join(column.words)
    by_name = next((key for key, pattern in _NAMES.items() if re.search(pattern, name)), "")
    unit = unit_of(stated_unit(column))
    if unit is None:
        return {"measure": "other"}.get(by_name, by_name) or ("power" if _DEMAND.search(name) else "")
    if unit.quantity == "ratio":
        return "other" if by_name in ("measure", "other") else "signal"
    return unit.quantity


def stated_unit(column: Column) -> str:
    """The column's unit, unless it is a word of the name, as in `power_min` or `Power A`."""
    label = sample_unit(column)
    unit = unit_of(label)
    is_last_word = re.search(rf"[\s_]{re.escape(label)}$", column.label)
    is_power = re.search(_NAMES["power"], " ".join(column.words))
    if unit and is_last_word and is_power and unit.quantity in ("time", "current", "temperature"):
        return ""
    return label


def is_voltage(column: Column) -> bool:
    return quantity(column) == "voltage" or column.words == ("voltage",)


def direction(text: str) -> int:
    """1 if a name speaks only of discharge, -1 if only of charge, else 0."""
    name = " ".join(words(text))
    rest = " ".join(word for word in name.split() if not _DISCHARGE.search(word))
    return bool(_DISCHARGE.search(name)) - bool(_CHARGE.search(rest) and not re.search(r"\bdis ", name))


def choose_time(table: Table, options: ReadOptions, taken: list[Column], notes: Notes) -> list[Column]:
    """The time column, or the columns that share the time. Empty if the rows are a given step apart."""
    if options.row_step_s is not None:
        if options.time_column is not None:
            raise ValueError(f"give {option('time_column')} or {option('row_step_s')}, not both.")
        return []
    free = [column for column in table.columns if column not in taken]
    split = _split_time(free)
    if options.time_column is not None:
        column = table.find(options.time_column, "time_column")
        if column in taken:
            raise ValueError(f"{column} cannot be both the time and the demand.")
        return split if column in split else [column]
    candidates = [[column] for column in free if _is_time(column) and column not in split]
    candidates = ([split] if split else []) + candidates
    if not candidates:
        return [_unnamed_time(table, free, notes)]
    return candidates[0] if len(candidates) == 1 else _best_time(table, candidates, options)


def named_demand(table: Table, options: ReadOptions) -> dict[Column, int]:
    """The columns that the options name: 1 for discharge, -1 for charge, 0 for one with both signs."""
    named = {
        name: (table.find(wanted, name), way)
        for name, way in (("column", 0), ("discharge_column", 1), ("charge_column", -1))
        if (wanted := getattr(options, name)) is not None
    }
    if "column" in named and len(named) > 1:
        raise ValueError(
            f"give {option('column')}, or {option('charge_column')} and {option('discharge_column')}, "
            "not both."
        )
    if len(dict(named.values())) < len(named):
        raise ValueError(f"{option('charge_column')} and {option('discharge_column')} name the same column.")
    return dict(named.values())


def choose_demand(table: Table, time: list[Column], notes: Notes) -> dict[Column, int]:
    """The power if there is one, or else the current, or else the only column left."""
    numeric = [
        column
        for column in table.columns
        if column not in time
        and not (_is_time(column) or _is_counter(column, table))
        # A long file's column may be empty only at first.
        and (column.kind is Kind.NUMBER or (table.is_longer_than_sample and quantity(column) == "power"))
    ]
    for wanted in (("power",), ("current",), ("signal", "")):
        found = [column for column in numeric if quantity(column) in wanted]
        if wanted == ("power",) and found:
            # A power with no unit has a rival in its scaled copy.
            unsure = not any(map(stated_unit, found))
            found += [column for column in numeric if unsure and quantity(column) == "signal"]
        if found:
            return _one_or_pair(found, table, notes)
    if energies := [column for column in numeric if quantity(column) == "energy"]:
        raise energy_error(energies)
    if empty := [column for column in table.columns if column not in time and quantity(column) == "power"]:
        raise ValueError(f"{listing(empty)} has no number in any row.")
    raise ValueError(
        f"found no column of numbers with a power, a current or a signal among {listing(table.columns)}. "
        f"Name one with {option('column')}."
    )


def energy_error(columns: list[Column]) -> ValueError:
    return ValueError(
        f"{listing(columns)} hold{'s' if len(columns) == 1 else ''} energy totals, not power. A total does "
        "not say how the power varied within its period. Export the power (W or kW) instead."
    )


def _one_or_pair(found: list[Column], table: Table, notes: Notes) -> dict[Column, int]:
    if len(found) == 1:
        return {found[0]: 0}
    flows = [column for column in found if not _LIMIT.search(" ".join(words(column.label)))]
    battery = [column for column in flows if _BATTERY.search(" ".join(column.words))]
    ways = {column: way for column in battery or flows if (way := direction(column.name))}
    if not ways and len(battery) == 2:
        ways = {column: _way_by_preposition(column) for column in battery}
    chosen = {battery[0]: 0} if len(battery) == 1 else ways if sorted(ways.values()) == [-1, 1] else {}
    if not chosen:
        hint = "" if table.layout.labels else f" If the commas are decimal marks, set {option('decimal')}."
        hint *= table.separator == ","
        if len(found) > len(table.layout.data):
            hint += " If time runs along the rows, transpose the table."
        raise ValueError(
            f"the demand could be in {listing(found)}. Choose with {option('column')}, or with "
            f"{option('charge_column')} and {option('discharge_column')}.{hint}"
        )
    if others := [column for column in found if column not in chosen]:
        notes.doubt(
            f"Took {' and '.join(map(str, chosen))} as the battery's demand, rather than {listing(others)}. "
            f"Choose another with {option('column')}."
        )
    return chosen


def _way_by_preposition(column: Column) -> int:
    """1 for "From battery" and -1 for "Battery in", but 0 for "Battery to grid", which names two ends."""
    name = " ".join(column.words)
    if _BATTERY.search(column.words[0]) and re.search(r"\b(to|from|into) \w", name):
        return 0
    return bool(_OUT.search(name)) - bool(_IN.search(name))


def _is_time(column: Column) -> bool:
    if column.kind is not Kind.NUMBER:
        return column.kind in (Kind.STAMP, Kind.DATE, Kind.CLOCK)
    measured = quantity(column)
    unit = unit_of(stated_unit(column))
    if measured == "time":
        # "Cell min" and "Phase d" end in a unit of time by chance.
        return not column.name or column.unit not in ("min", "d") or _says_time(column)
    return _says_time(column) and (measured == "" or (unit is not None and unit.quantity == "ratio"))


def _says_time(column: Column) -> bool:
    return bool(_TIME.search(" ".join(column.words)))


def _is_counter(column: Column, table: Table) -> bool:
    if not table.layout.labels or column.unit or not _COUNTER.fullmatch(" ".join(column.words)):
        return False
    # "I" is a current, unless it counts.
    cells = [cell.strip() for cell in column.sample]
    return all(map(str.isdecimal, cells)) and all(0 <= step <= 1 for step in np.diff(list(map(float, cells))))


def _split_time(columns: list[Column]) -> list[Column]:
    parts = [c for c in columns if c.kind is Kind.NUMBER and c.label.lower() in DATE_PARTS]
    if len(parts) > 1 and not any(column.kind in (Kind.DATE, Kind.STAMP) for column in columns):
        return parts
    for date in columns:
        if date.kind is Kind.DATE or (is_compact_date(date) and len(date.sample[0]) == 8):
            clocks = [c for c in columns if c.kind is Kind.CLOCK and abs(c.index - date.index) == 1]
            hours = [
                c for c in columns if c.kind is Kind.NUMBER and _HOUR.fullmatch(" ".join(words(c.label)))
            ]
            if clocks or hours:
                return [date, clocks[-1] if clocks else hours[0]]
    return []


def _unnamed_time(table: Table, free: list[Column], notes: Notes) -> Column:
    rest = [column for column in free if column.kind is Kind.NUMBER and not _is_counter(column, table)]
    if rest and len(table.columns) > 1 and not quantity(rest[0]) and rest[0] is not table.columns[-1]:
        if not rest[0].label:
            notes.assume(f"The time is in {rest[0]}.")
        else:
            notes.doubt(f"Took {rest[0]} as the time. Set {option('time_column')} to confirm or change that.")
        return rest[0]
    raise ValueError(
        f"found no time among {listing(table.columns)}. Name it with {option('time_column')}, or give the "
        f"seconds between rows with {option('row_step_s')}."
    )


def _best_time(table: Table, candidates: list[list[Column]], options: ReadOptions) -> list[Column]:
    """Of several times, one that runs through the file: a date, unless a finer clock agrees with it."""
    running: list[tuple[list[Column], Times, np.ndarray]] = []
    for columns in candidates:
        try:
            times = parse_times(table, table.sample(), columns, Notes(), day_first=options.day_first)
        except ValueError:
            if columns[0].kind in (Kind.STAMP, Kind.DATE):
                return columns
            continue
        seconds = times.seconds[~np.isnan(times.seconds)]
        steps = np.diff(seconds)
        if steps.any() and (times.start_s is not None or (steps >= 0).all() or (steps <= 0).all()):
            running.append((columns, times, np.abs(seconds - seconds[0])))
    whole = [entry for entry in running if not _PART_TIME.search(" ".join(entry[0][-1].words))]
    running = whole or running
    if not running:
        return candidates[0]
    # Dates first, and of those one that daylight saving cannot move.
    running.sort(key=lambda e: (e[1].start_s is None, e[1].is_local and "utc" not in e[0][0].label.lower()))
    _, times, first = running[0]
    agreeing = [entry for entry in running if abs(entry[2][-1] - first[-1]) <= 1 + 0.01 * first[-1]]
    if times.start_s is None and len(agreeing) < len(running):
        raise ValueError(
            f"the time could be in {listing(entry[0][0] for entry in running)}, which disagree. "
            f"Choose with {option('time_column')}."
        )
    return max(agreeing, key=lambda entry: (np.unique(entry[2]).size, bool((entry[2] % 1).any())))[0]
