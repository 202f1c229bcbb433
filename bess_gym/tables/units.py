"""Units, and the words and unit in a column's label."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A value in this unit is `value * scale + offset` in W, Wh, s, A, V, Ah, Ω, K, J/K, K/W or 1."""

    quantity: str
    scale: float = 1.0
    offset: float = 0.0


_SPELLINGS = {
    Unit("power", 1e-6): "uw μw",
    Unit("power", 1e-3): "mW milliwatt milliwatts мВт",
    Unit("power"): "w watt watts вт",
    Unit("power", 1e3): "kw kilowatt kilowatts квт kwh/h",
    Unit("power", 1e6): "MW Mw megawatt megawatts МВт",
    Unit("power", 1e9): "gw",
    # Milli or mega: a lower-case name does not say which.
    Unit("power", float("nan")): "mw",
    Unit("energy", 1e-3): "mWh",
    Unit("energy"): "wh whr втч",
    Unit("energy", 1e3): "kwh kwhr kilowh квтч",
    Unit("energy", 1e6): "MWh Mwh megawh",
    Unit("energy", 1e9): "gwh",
    Unit("energy", float("nan")): "mwh mj",
    Unit("energy", 1 / 3600): "j ws wsec",
    Unit("energy", 1 / 3.6): "kj kws",
    Unit("energy", 1e3 / 3.6): "MJ",
    Unit("apparent or reactive power"): "va kva mva var kvar mvar vah kvah varh kvarh mvarh",
    Unit("volume"): "m3 ccf therms",
    Unit("current"): "a amp amps ampere amperes",
    Unit("current", 1e-6): "ua μa",
    Unit("current", 1e-3): "ma",
    Unit("current", 1e3): "ka",
    Unit("voltage"): "v volt volts vdc",
    Unit("voltage", 1e-3): "mv millivolt millivolts",
    Unit("capacity"): "ah ahr",
    Unit("capacity", 1e-3): "mah mahr",
    Unit("capacity", 1e-6): "uah μah",
    Unit("resistance"): "ω ohm ohms",
    Unit("resistance", 1e-3): "mω mohm mohms milliohm milliohms",
    Unit("resistance", 1e-6): "μω uω uohm μohm microohm",
    Unit("temperature"): "k °k kelvin degk",
    Unit("temperature", 1.0, 273.15): "c °c degc oc celsius °celsius",
    Unit("temperature", 5 / 9, 273.15 - 160 / 9): "f °f degf fahrenheit",
    Unit("heat capacity"): "j/k j/°c j/c j/degc",
    Unit("heat capacity", 1e3): "kj/k kj/°c",
    Unit("thermal resistance"): "k/w °c/w c/w degc/w",
    Unit("ratio"): "- 1 pu p.u. fraction frac 0-1 0..1",
    Unit("ratio", 0.01): "% pct percent percentage 0-100",
    Unit("time", 1e-9): "ns nanoseconds",
    Unit("time", 1e-6): "us μs usec microseconds micros",
    Unit("time", 1e-3): "ms msec millisec millisek millisecond milliseconds millis",
    Unit("time"): "s sec secs sek second seconds sekunden сек 秒",
    Unit("time", 60.0): "min mins minute minutes minuten мин",
    Unit("time", 3600.0): "h hr hrs hour hours std stunde stunden",
    Unit("time", 86400.0): "d day days",
    Unit("frequency"): "hz mhz khz",
    Unit("speed"): "km/h kmh kph kmph mph mi/h m/s mps ft/s knots rpm rad/s",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_TIMES = [unit for unit in _SPELLINGS if unit.quantity == "time"]

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\ufeff\u200b-\u200f]")
_BRACKETS = re.compile(r"[\[({<]([^\[\](){}<>]*)[\])}>]")
_QUALIFIERS = frozenset({"ac", "dc", "avg", "mean", "net", "max", "sum", "raw", "utc", "gmt", "rms", "ir"})
# Breaks "PowerKW" and "powerW", but neither "kW" nor "SoC".
_CAMEL = re.compile(r"(?<=[a-z]{3})(?=[km][WAV])|(?<=[a-z]{2})(?<![a-z]{3}[km])(?=[A-Z])")


def unit_of(text: str) -> Unit | None:
    """The unit that `text` spells, in any letter case where case cannot change the meaning."""
    text = re.sub(r"[\s·⋅*]", "", unicodedata.normalize("NFKC", text.replace("º", "°")))
    text = re.sub(r"(?i)(?<=[aw])[-._](?=(h|hr|s)$)", "", text)  # mA.h
    if text == "Ns":
        return None  # BioLogic's number of the step
    if unit := _UNITS.get(text) or _UNITS.get(text.lower()):
        return unit
    # kWh/15min is the energy in each interval, unlike kWh/km.
    if per := re.fullmatch(r"(?i)([kmg]?wh)(?:/|per)\d*(.*)", text):
        is_interval = re.match(r"(?i)min|m$|h|d|int|per|quart|month", per[2])
        return unit_of(per[1]) if is_interval else Unit("specific energy")
    return None


def one_line(text: str) -> str:
    """`text` as one line of printable characters."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text).replace("º", "°"))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words of a label, in lower case and without accents."""
    text = unicodedata.normalize("NFKD", _CAMEL.sub(" ", text))
    text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


def split_unit(label: str) -> tuple[str, str]:
    """Split `Power [kW]`, `P/kW`, `power_kw` or `kW total` into a name and a unit, which may be unknown."""
    label = re.sub(r"(?i)(watt|amp)(?:ere)?[ _-]?h(?:ou)?rs?\b", lambda m: m[1][0].upper() + "h", label)
    label = re.sub(r"(?i)\bso[ _-]c\b", "SoC", label)  # or its C would pass for a unit
    # In `Energy Wh (A)`, the letter is a phase.
    if phase := re.fullmatch(r"(.+?)[\s_(\[]+([ABCabc])[)\]]?", label):
        name, unit = split_unit(phase[1])
        if (known := unit_of(unit)) and known.quantity in ("power", "energy"):
            return f"{name} {phase[2]}", unit
    spaced = re.sub(r"(?i)[_ ]per[_ ]", "/", _CAMEL.sub(" ", label))
    return _in_brackets(label) or _at_end(spaced) or _among_words(spaced) or _unknown(label) or (label, "")


def _in_brackets(label: str) -> tuple[str, str] | None:
    for match in reversed(list(_BRACKETS.finditer(label))):
        inside = match[1].strip()
        if re.search(r"(?i)(^|[x×* ])(10+|0[.,]0*1)\b", inside) and re.search("[a-zA-Z]", inside):
            return _without(label, match), inside  # "1000 W" is not watts
        known = [part for part in (inside, *re.split(r"[\s,;]+", inside)) if unit_of(part)]
        if inside.startswith("per ") or (inside == "1" and _among_words(label)):
            continue  # an interval, or the number of a channel
        if known and (known[0] == inside or ("/" not in inside and known[0] not in "-1")):
            return _without(label, match), known[0]
    return None


def _at_end(label: str) -> tuple[str, str] | None:
    for gap in re.finditer(r"^|[\s_/.,:-]+|(?=[%°])", label):
        tail = label[gap.end() :]
        tail = tail.replace("_", "/") if unit_of(tail.replace("_", "/")) else tail
        # An unknown unit made of known ones, such as mV/s, is not its last part.
        parts = [unit_of(part) for part in re.split("[/.]", tail)]
        is_compound = gap.end() and len(parts) > 1 and all(parts) and not unit_of(tail)
        if is_compound and (gap[0] == "/" or parts[-1] in _TIMES):
            return label[: gap.start()], tail
        if unit_of(tail) and not tail.isdigit() and (gap.end() or len(tail) > 1 or tail in "WVAs%"):
            return re.sub(r"(?i)[\s_]in$", "", label[: gap.start()]), tail
    return None


def _among_words(label: str) -> tuple[str, str] | None:
    for match in re.finditer(r"[^\W_]{2,}", label):
        unit = unit_of(match[0])
        if unit and unit.quantity in ("power", "energy") and "/" not in label:
            return _without(label, match), match[0]
    return None


def _unknown(label: str) -> tuple[str, str] | None:
    for match in reversed(list(_BRACKETS.finditer(label))):
        inside = match[1].strip()
        looks_like_unit = len(inside) <= 4 or "/" in inside or ":" in inside
        if looks_like_unit and not inside.isdigit() and inside.lower() not in _QUALIFIERS:
            return _without(label, match), inside
    return None


def bare_unit(cell: str) -> str | None:
    """The unit in a cell of a units row, or None if the cell is something else."""
    if match := _BRACKETS.fullmatch(cell):
        return match[1].strip()
    is_time_format = re.search(r"(?i)hh?:mm|mm:ss|yyyy|dd[./-]mm", cell) and not _BRACKETS.search(cell)
    return cell if is_time_format or (unit_of(cell) and not cell.isdigit()) else None


def _without(label: str, match: re.Match[str]) -> str:
    return " ".join((label[: match.start()] + " " + label[match.end() :]).split())
