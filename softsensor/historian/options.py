"""What a user can say about a file, and how messages name those options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import tzinfo
from typing import Any

import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown

_CHOICES = {
    "decimal": (".", ","),
    "layout": ("wide", "long", "pairs"),
    "dst": ("earlier", "later", "drop"),
    "repeats": ("first", "last", "mean"),
    "censored": ("drop", "limit", "half"),
}


class Ambiguous(InputError):
    """A file can be read in two ways. ``option`` is the name of the option that settles it."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


@dataclass(frozen=True)
class ReadOptions:
    """The options of :func:`read_historian`, which describes them. None means "detect it"."""

    sheet: str | int | Sequence[str | int] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    unit_row: int | None = None
    description_row: int | None = None
    data_row: int | None = None
    names: str | Sequence[str] | None = None
    layout: str | None = None
    time_column: str | Sequence[str] | None = None
    tag_column: str | Sequence[str] | None = None
    value_column: str | None = None
    quality_column: str | None = None
    result_time_column: str | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | tzinfo | None = None
    dst: str | None = None
    good_quality: str | int | Sequence[str | int] | None = None
    missing: str | float | Sequence[str | float] | None = None
    states: str | Sequence[str] | None = None
    repeats: str | None = None
    censored: str | None = None
    # Not the user's to set: it says which file the options belong to.
    lab: bool = False

    def spell(self, name: str, value: object = ...) -> str:
        """Write an option as both Python and the command line take it."""
        return spell(name, value, prefix="lab-" if self.lab else "")


def spell(name: str, value: object = ..., *, prefix: str = "", flag: str = "") -> str:
    """Write an option for a message: ``decimal=',' (--decimal ',')``."""
    flag = f"--{prefix}{flag or name.replace('_', '-')}"
    if value is ...:
        return f"{name}= ({flag})"
    if isinstance(value, bool):
        opposite = "month-first" if name == "day_first" else f"not-{name}"
        return f"{name}={value} ({flag if value else f'--{prefix}{opposite}'})"
    plain = str(value).replace("-", "").replace("/", "").replace("_", "").isalnum()
    return f"{name}={value!r} ({flag} {value if plain else repr(value)})"


def read_options(given: Mapping[str, Any] | None, *, lab: bool) -> ReadOptions:
    """Check a user's options."""
    known = [field.name for field in fields(ReadOptions) if field.name != "lab"]
    for name in given or {}:
        if name not in known:
            raise InputError(unknown(name, known, "reading option"))
    options = ReadOptions(**(given or {}), lab=lab)
    for name, choices in _CHOICES.items():
        if getattr(options, name) not in (None, *choices):
            raise InputError(
                f"{options.spell(name)} must be one of {listing(choices)}, not {getattr(options, name)!r}."
            )
    for name, least in {"header_row": 0, "unit_row": 0, "description_row": 0, "data_row": 1}.items():
        row = getattr(options, name)
        if row is not None and (not isinstance(row, int) or row < least):
            raise InputError(f"{options.spell(name)} is a row number, counted from 1; got {row!r}.")
    if options.day_first not in (None, True, False):
        raise InputError(f"day_first must be True or False, not {options.day_first!r}.")
    try:
        pd.Timestamp(0, tz=options.timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"{options.timezone!r} is not a time zone. Give a name or an offset, such as "
            f"{options.spell('timezone', 'Europe/Oslo')} or '+01:00'."
        ) from None
    return options


def several(value: Any) -> list[Any]:
    """Return an option that takes none, one or several values as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def is_none(option: object) -> bool:
    """Say whether the user gave "none" for a column."""
    return [str(each).lower() for each in several(option)] == ["none"]
