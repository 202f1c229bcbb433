"""Which of a meter's registers count import and which export, judged by their names."""

import re
from collections import Counter
from functools import reduce
from operator import and_

from bess_gym.tables.quantities import quantity, says
from bess_gym.tables.table import Column
from bess_gym.tables.units import words

# Patterns for the words of a name, with the OBIS codes of the registers.
_EXPORT = (
    r"export|\bret(urn\w*)?\b|\b(feed|fed) ?in|in[jy]e[ck]t|einspeis|terug|\breceived|\bto grid|surplus"
    r"|\bsold\b|immess|vertid|excedent|\b2 (8|29) \d\b"
)
_IMPORT = (
    r"import|from grid|\bdelivered|purchase|bought|bezug|afname|offtake|\blevering|soutir|prelev"
    r"|\b1 (8|29) \d\b"
)
_USE = r"consum|consomm|\bused?\b|usage|drawn|verbrauch|verbruik|forbru|kulutus|controlled load"
_GENERATION = r"generat|produc|\b(solar|pv)\b|erzeug|opwek"
_NETTED = r"\b(net|self|direct|auto|eigen|direkt)"
# Words that tell apart the tariffs or the phases of one flow.
_PART = (
    r"[abcelt]|tariff?|tarief|rate|phase|day|night|dag|nacht|tag|off|on|mid|(off)?peak|shoulder|low|high"
    r"|normal|normaal|dal|piek|h[pct]|nt|general|controlled|load|usage|consumption"
)
NOT_ELECTRICITY = (
    r"\b(gas|water|heat|reactive?|reactief|blind\w*|inducti\w+|capacitie?[fv]e?|apparent|cost|price|co 2"
    r"|(p|c|ct|pence|cents?|eur|gbp|usd)$)\b"
)


def grid_direction(name: str) -> int:
    """1 if a name speaks of import or use, -1 if of export or generation, else 0."""
    return {_EXPORT: -1, _IMPORT: 1, _USE: 1, _GENERATION: -1, "": 0}[_role(name)]


def net_import(columns: list[Column]) -> dict[Column, int]:
    """The columns that add up to a household's net import, each with its sign. Empty if that is unclear."""
    exports, imports, uses, made, others = (
        [column for column in columns if _role(column.name) == role]
        for role in (_EXPORT, _IMPORT, _USE, _GENERATION, "")
    )
    # Beside generation and export, "consumption" may be the house's own or what it draws from the grid.
    if made and exports and not imports:
        return {}
    # An energy that names no direction is the import if it stands beside an export, or comes in parts.
    unnamed = [column for column in others if quantity(column) == "energy"]
    if not exports and (len(unnamed) < 2 or not all(says(c, rf"\b({_PART})\b") for c in unnamed)):
        unnamed = []
    sides = [imports or uses or unnamed, exports or ([] if imports else made)]
    drawn, fed = map(_parts_of_one_flow, sides)
    if list(map(bool, sides)) != [bool(drawn), bool(fed)] or not (drawn or (exports and not others)):
        return {}
    if any(says(column, _NETTED) for column in drawn) and fed:
        return {}
    return dict.fromkeys(drawn, 1) | dict.fromkeys(fed, -1)


def _role(name: str) -> str:
    text = " ".join(words(re.sub(r"\bA-(?!\w)", "export", re.sub(r"\bA\+", "import", name))))
    return next((role for role in (_EXPORT, _IMPORT, _USE, _GENERATION) if re.search(role, text)), "")


def _parts_of_one_flow(columns: list[Column]) -> list[Column]:
    """The columns if they are one flow's tariffs or phases, or their total if that is among them."""
    stems = {tuple(w for w in c.words if not re.fullmatch(rf"{_PART}|\d+|total|sum", w)) for c in columns}
    if len(stems) > 1 or len({column.words for column in columns}) < len(columns):
        return []
    counts = {
        column: Counter(" ".join(column.words).replace("off peak", "offpeak").split()) for column in columns
    }
    shared = reduce(and_, counts.values()) if counts else Counter()
    totals = [column for column in columns if set(counts[column] - shared) <= {"total", "sum", "0"}]
    return columns if not totals else totals if len(totals) == 1 else []
