"""What a column measures, judged by its unit and its name. Every reader finds its columns here."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from bess_gym.tables.cells import Kind
from bess_gym.tables.numbers import sample_unit
from bess_gym.tables.table import Column, Table
from bess_gym.tables.units import unit_of, words

# Patterns for the words of a name, which are in lower case and have no accents. The first match counts.
NAMES = {
    "other": r"\b(reactive|apparent|factor|blindleistung|scheinleistung|price|cost|range)\b"
    r"| (state|status|mode|code|flag|alarm|on time)$",
    "heat capacity": r"\b((heat|thermal) ?(capacit\w+|mass)|c ?th)\b",
    "thermal resistance": r"\b((thermal|convective) ?resistance|r ?(th|conv))\b",
    "power": r"\b(\w*power|pwr|p|pbatt?|\w*leistung|puissance|potencia|potenza|vermogen|effekt|moc|teho"
    r"|мощность)\b|功率|電力|전력",
    "state of charge": r"\b([ru]?so ?[ce]|state ?of ?(charge|energy)|ladezustand|(battery|charge) level)\b",
    "energy": r"\b(\w*energ(y|ie|ia)|yield|\w*ertrag)\b|电量",
    "speed": r"\b(\w*speed|velocity|\w*geschwindigkeit|vitesse|velocidad|drehzahl)\b|[车車]速|速度",
    "frequency": r"\b\w*fr[e]?q(uen\w*)?\b(?!.*\b(reg\w*|response|reserve|signal)\b)|频率|周波数",
    "current": r"\b(current(?! (volt|temp|cap))|curr?|i|ibatt?|(batterie|akku|zell|lade|entlade)?strom"
    r"|stromstarke|courant|corriente|corrente|ток)\b|电流|電流",
    "capacity": r"\b(cap|\w*capacity|capacite|capacidad|\w*kapazitat)\b|容量",
    "resistance": r"\b(rint|resistance|impedance|\w*widerstand|(dc|ac)i?r|ir|esr)\b|内阻",
    "temperature": r"\b(temp|\w*temperatur[ea]?)\b|温度",
    "voltage": r"\b([uv]?ocv?|[uv](batt?|cell)?|ecell|ewe|volt\w*|potential|\w*spannung|tension)\b|电压|電圧",
    "health": r"\b(so ?h|health)\b",
}
BATTERY = r"batt|\b(bat|bess|ess|pack|storage|powerwall|bateria)\b|akku|accu(?!m)|speicher|电池"
# Names that hold a quantity's word, but not its measured value.
SETTING = r"\b(limit|max\w*|min|minimum|rated|available|nominal|nom|set|setpoint|target|control|cutoff)\b"
AMBIENT = r"\b(ambient|amb|tamb|ev ?temp|env\w*|chamber|room|oven|air|umgebung\w*|kammer\w*)\b|环境"

_SCALED = r"\b(scaled|normali[sz]ed|norm|pu|c ?rate)\b"
_COUNTER = re.compile(
    r"(.*\b(data ?point|index|idx|id|no|nr|number|row|sample|rec|record|point|step|cyc|cycles?|loop|count"
    r"|counter|flag)( \w)?|unnamed 0|ns|n|i|k|)"
)
_DISCHARGE = re.compile(
    r"discharg|\b(d(is?|s)?ch(r?g)?|dsg|dis)\b|entlad|entnahme|decharge|descarga|scarica|ontla|放[电電]"
)
_CHARGE = re.compile(r"charg|\b(chr?g|cha|(?<=[a-z] )ch$)\b|lad(ung|en|e)|\bcarga|carica|充[电電]")


def says(column: Column, pattern: str) -> bool:
    """Whether a regular expression is found in the words of a column's name."""
    return bool(re.search(pattern, " ".join(column.words)))


def named_quantity(name: str) -> str:
    """The first key of `NAMES` that a name fits, or an empty text."""
    name = " ".join(words(name))
    return next((key for key, pattern in NAMES.items() if re.search(pattern, name)), "")


def quantity(column: Column) -> str:
    """What a column measures: a key of `NAMES`, a unit's quantity, "signal", or empty if nothing says."""
    by_name, unit = named_quantity(column.name), unit_of(stated_unit(column))
    if unit and unit.quantity != "ratio":
        return unit.quantity
    if unit and unit.scale < 1 and (by_name == "capacity" or says(column, rf"^(?=\w+$)({BATTERY})")):
        return "state of charge"  # "Battery [%]"
    if by_name in ("", "power", "current", "energy") and (unit or says(column, _SCALED)):
        return "signal"
    return by_name or ("power" if says(column, r"\b(demand|load|last)\b") else "")


def stated_unit(column: Column) -> str:
    """The column's unit, unless it is a word of the name, as in `power_min`, `Power A` or `Cycle C`."""
    label = sample_unit(column)
    unit = unit_of(label)
    if unit and re.search(rf"[\s_]{re.escape(label)}$", column.label):
        if named_quantity(column.name) in ("power", "energy") and unit.quantity in (
            "time",
            "current",
            "temperature",
        ):
            return ""
        if says(column, r"^(cycle|loop)$") and unit.quantity == "temperature":
            return ""
    return label


def is_counter(column: Column, table: Table) -> bool:
    """Whether a column numbers the rows, steps or cycles. `Cycle P` is no power, nor `I` a current, if so."""
    if not table.layout.labels or stated_unit(column) or not _COUNTER.fullmatch(" ".join(column.words)):
        return False
    cells = [cell.strip().removesuffix(".0") for cell in column.sample]
    if not all(map(str.isdecimal, cells)):
        return False
    steps = np.diff(list(map(float, cells)))
    return says(column, r"^(cyc|cycle|loop|step) \w$") or bool(
        (steps <= 1).all() and (column.words != ("i",) or (steps >= 0).all())
    )


def measuring(table: Table, *wanted: str) -> list[Column]:
    """The columns of numbers that measure one of these quantities."""
    return [
        column
        for column in table.columns
        if (measured := quantity(column)) in wanted
        and not is_counter(column, table)
        # A long file's column may be empty only at first.
        and (
            column.kind is Kind.NUMBER
            or (
                table.is_longer_than_sample
                and (measured == "power" or (measured and column.kind is Kind.EMPTY))
            )
        )
    ]


def prefer(columns: Iterable[Column], *tests: Callable[[Column], object]) -> list[Column]:
    """Apply each test in turn, passing over any that would leave no column."""
    kept = list(columns)
    for test in tests:
        kept = [column for column in kept if test(column)] or kept
    return kept


def direction(text: str) -> int:
    """1 if a name speaks only of discharge, -1 if only of charge, else 0."""
    name = re.sub("state ?of ?charge|ladezustand", "", " ".join(words(text)))
    rest = " ".join(word for word in name.split() if not _DISCHARGE.search(word))
    return bool(_DISCHARGE.search(name)) - bool(_CHARGE.search(rest) and not re.search(r"\bdis ch\w+$", name))
