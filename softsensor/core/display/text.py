"""Numbers and users' text, made fit to show."""

import math
import unicodedata
from collections.abc import Iterable


def printable(text: object) -> str:
    """Spell out control characters, so that a tag name cannot move the cursor or recolour a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in str(text))


def number(value: float | None, digits: int = 3) -> str:
    """Write a number to ``digits`` significant digits, and a missing one as a dash."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    rounded = f"{value:.{digits - 1}e}"
    exponent = int(rounded.split("e")[1])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if -5 < exponent < 7 else rounded


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Write a count with its noun: ``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def with_unit(value: float, unit: str | None) -> str:
    """Write a number with its unit, if it has one."""
    return f"{number(value)} {unit}" if unit else number(value)


def titled(name: str, unit: str | None) -> str:
    """Write a heading with its unit, if it has one: ``Flow (kg/h)``."""
    return f"{name} ({unit})" if unit else name


def joined(items: Iterable[object], most: int = 6) -> str:
    """Join items as in a sentence: ``a, b and c``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
