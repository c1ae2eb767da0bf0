"""Literals, names, comments and statements of IEC 61131-3 Structured Text, in forms that compilers share."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import count

# Stands for "no limit", and any number that is not smaller counts as no number.
HUGE = 1e30
_LONGEST_NAME = 24
_SPECIAL = re.compile(r"""[*{}'"$]|/(?=/)""")


def when(condition: str, body: list[str]) -> list[str]:
    return [f"IF {condition} THEN", *indented(body), "END_IF;"]


def loop(counter: str, values: range, body: Callable[[str], list[str]]) -> list[str]:
    """Write ``body(counter)`` for each value; never as a loop of a single pass, which a compiler may skip."""
    if len(values) < 2:
        return [line for value in values for line in body(str(value))]
    step = "" if values.step == 1 else f" BY {values.step}"
    return [f"FOR {counter} := {values[0]} TO {values[-1]}{step} DO", *indented(body(counter)), "END_FOR;"]


def limited(variable: str, low: str, high: str) -> list[str]:
    return [
        f"IF {variable} < {low} THEN {variable} := {low}; END_IF;",
        f"IF {high} < {variable} THEN {variable} := {high}; END_IF;",
    ]


def section(keyword: str, lines: list[str]) -> list[str]:
    return [keyword, *indented(lines), "END_VAR"] if lines else []


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def real(value: float) -> str:
    """Write the shortest literal that gives the same double. The standard demands a decimal point."""
    digits, _, exponent = repr(float(value)).partition("e")
    return digits + ("" if "." in digits else ".0") + (f"E{exponent}" if exponent else "")


def identifiers(names: Sequence[str]) -> list[str]:
    """Return a legal word for each name. They differ in more than case, which the language ignores."""
    words: list[str] = []
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = "_".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_NAME].rstrip("_") or "tag"
        taken = {word.lower() for word in words}
        candidates = (stem if k == 1 else f"{stem}_{k}" for k in count(1))
        words.append(next(word for word in candidates if word.lower() not in taken))
    return words


def comment(text: str) -> str:
    """Write ASCII in which nothing can end the comment, or open another, a pragma or a string."""
    plain = text.replace("°", "deg").encode("unicode_escape").decode()
    return "(* " + _SPECIAL.sub(lambda found: rf"\x{ord(found[0]):02x}", plain) + " *)"
