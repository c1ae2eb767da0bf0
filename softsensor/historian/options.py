"""What a user can say about a file, and how messages name those options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import tzinfo
from typing import Any, Literal, TypeAlias

from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.historian.timestamps.zone_names import as_zone

CHOICES: dict[str, tuple[str, ...]] = {
    "decimal": (".", ","),
    "layout": ("wide", "long", "pairs"),
    "dst": ("earlier", "later", "drop"),
    "repeats": ("first", "last", "mean"),
    "censored": ("drop", "limit", "half"),
}
# The options that say where the table lies in a file, and those that say what its columns are for.
SHAPE_OPTIONS = ("encoding", "separator", "header_row", "unit_row", "description_row", "data_row")
ROLE_OPTIONS = (
    "names",
    "layout",
    *(f"{role}_column" for role in ("time", "tag", "value", "quality", "result_time")),
)

Layout: TypeAlias = Literal["wide", "long", "pairs"]
Decimal: TypeAlias = Literal[".", ","]
DstRule: TypeAlias = Literal["earlier", "later", "drop"]
RepeatRule: TypeAlias = Literal["first", "last", "mean"]
CensorRule: TypeAlias = Literal["drop", "limit", "half"]
# A sheet or column by its name, or by its number from 1.
Choice: TypeAlias = str | int
Spelling: TypeAlias = Callable[..., str]


class Ambiguous(InputError):
    """A file can be read in two ways. ``option`` is the name of the option that settles it."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


@dataclass(frozen=True, repr=False)
class ReadOptions:
    """The options of :func:`read_historian`, which explains them, as one value for :func:`prepare`.

    Each is None by default, which means that it is detected.

    See Also
    --------
    prepare : Takes one for the process data and one for the laboratory file.

    Examples
    --------
    >>> ReadOptions(day_first=True, timezone="Europe/Oslo")
    ReadOptions(day_first=True, timezone='Europe/Oslo')
    """

    sheet: Choice | Sequence[Choice] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Decimal | None = None
    header_row: int | None = None
    unit_row: int | None = None
    description_row: int | None = None
    data_row: int | None = None
    names: str | Sequence[str] | None = None
    layout: Layout | None = None
    time_column: Choice | Sequence[Choice] | None = None
    tag_column: Choice | Sequence[Choice] | None = None
    value_column: Choice | None = None
    quality_column: Choice | None = None
    result_time_column: Choice | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | tzinfo | None = None
    dst: DstRule | None = None
    good_quality: str | int | Sequence[str | int] | None = None
    missing: str | float | Sequence[str | float] | None = None
    states: str | Sequence[str] | None = None
    repeats: RepeatRule | None = None
    censored: CensorRule | None = None
    # Not the user's to set: it says which file the options belong to.
    lab: bool = False

    def __repr__(self) -> str:
        return f"ReadOptions({', '.join(f'{name}={value!r}' for name, value in self.given().items())})"

    def given(self) -> dict[str, Any]:
        """Return the options that are set."""
        return {name: getattr(self, name) for name in OPTION_NAMES if getattr(self, name) is not None}

    def texts(self, name: str) -> tuple[str, ...]:
        """Return an option that takes none, one or several values as text."""
        return tuple(map(str, several(getattr(self, name))))

    def spell(self, name: str, value: object = ...) -> str:
        """Write an option as both Python and the command line take it."""
        return spell(name, value, prefix="lab-" if self.lab else "")


OPTION_NAMES = tuple(field.name for field in fields(ReadOptions) if field.name != "lab")
Options: TypeAlias = ReadOptions | Mapping[str, Any]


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


def read_options(given: Options | None, *, lab: bool) -> ReadOptions:
    """Check a user's options."""
    given = given.given() if isinstance(given, ReadOptions) else given or {}
    for name in given:
        if name not in OPTION_NAMES:
            raise InputError(unknown(name, OPTION_NAMES, "reading option"))
    options = ReadOptions(**given, lab=lab)
    for name, choices in CHOICES.items():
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
        "".encode(options.encoding or "ascii")
    except LookupError:
        raise InputError(
            f"{options.encoding!r} is not a text encoding; try {options.spell('encoding', 'cp1252')}."
        ) from None
    if options.timezone is None:
        return options
    example = f"{options.spell('timezone', 'Europe/Oslo')} or '+01:00'"
    return replace(options, timezone=as_zone(options.timezone, example))


def several(value: Any) -> list[Any]:
    """Return an option that takes none, one or several values as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def is_none(option: object) -> bool:
    """Say whether the user gave "none" for a column."""
    return [str(each).lower() for each in several(option)] == ["none"]
