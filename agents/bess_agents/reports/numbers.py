"""Figures as a reader would write them."""

import math

# unit: its seconds, and the seconds from which it is used
_UNITS = {
    "years": (31_557_600, 6e7),
    "days": (86400, 3 * 86400),
    "h": (3600, 7200),
    "s": (1, 1),
    "ms": (1e-3, 1e-3),
}


def figure(value: float) -> str:
    """Three significant digits, and never an exponent."""
    size = abs(value)
    return f"{value:,.{min(max(2 - math.floor(math.log10(size)), 0), 9) if 0 < size < math.inf else 0}f}"


def signed(value: float) -> str:
    return f"{'+' if value > 0 else ''}{figure(round(value, 4) + 0.0)}"


def duration(seconds: float) -> str:
    for unit, (size_s, from_s) in _UNITS.items():
        if seconds >= from_s:
            return f"{figure(seconds / size_s)} {unit}"
    return f"{figure(seconds * 1e6)} µs" if seconds else "0"


def money(amount: float, currency: str, exact: bool = False) -> str:
    return f"{f'{amount:,g}' if exact else figure(amount)} {currency}".strip()


def share(value: float, base: float) -> str:
    """How far `value` is from `base`, as a percentage that rounds neither to 0 nor to 100."""
    if base <= 0:
        return "0%" if value == base else "far"
    percent = abs(value / base - 1) * 100
    if value < base and percent > 99:
        return f"{min(percent, 99.9):.1f}%"
    return f"{percent:,.{0 if percent >= 10 else 1 if percent >= 0.1 else 2}f}%"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
