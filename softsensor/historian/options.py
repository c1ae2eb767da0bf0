"""What a user can say about a file, and how messages name those options.

The command line is built from this module, so it imports no numerical library.
"""

from collections.abc import Callable, Mapping
from datetime import tzinfo
from typing import Annotated, Any, ClassVar, Literal, TypeAlias

from pydantic import Field, PlainValidator, ValidationError, field_validator

from softsensor.core.errors import InputError
from softsensor.core.schema import Schema, input_error
from softsensor.historian.timestamps.zone_names import as_zone

# The options that say where the table lies in a file, and those that say what its columns are for.
SHAPE_OPTIONS = ("encoding", "separator", "header_row", "unit_row", "description_row", "data_row")
ROLE_OPTIONS = (
    "names",
    "layout",
    *(f"{role}_column" for role in ("time", "tag", "value", "quality", "result_time")),
)

DecimalMark: TypeAlias = Literal[".", ","]
DstRule: TypeAlias = Literal["earlier", "later", "drop"]
RepeatRule: TypeAlias = Literal["first", "last", "mean"]
CensorRule: TypeAlias = Literal["drop", "limit", "half"]
TimeZone: TypeAlias = Annotated[str | tzinfo, PlainValidator(lambda given: as_zone(given))]
RowNumber: TypeAlias = Annotated[int, Field(ge=0)]
# A sheet or column by its name, or by its number from 1.
Choice: TypeAlias = str | int
Choices: TypeAlias = Choice | list[Choice]
Spelling: TypeAlias = Callable[..., str]
# These flags are given once for each value.
_SINGULAR = {"states": "state", "keep_columns": "keep-column"}


class Ambiguous(InputError):
    """A file can be read in two ways. ``option`` is the name of the option that settles it."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def option(metavar: str, text: str, *flags: str, repeatable: bool = False, **limits: Any) -> Any:
    """Return a field with its help text. The ``metavar`` "N" marks a number, and "" a pair of switches."""
    extra: dict[str, Any] = {"metavar": metavar, "flags": list(flags), "repeatable": repeatable}
    return Field(None, description=text + " Repeatable." * repeatable, json_schema_extra=extra, **limits)


class ReadOptions(Schema):
    """How a file is to be read. Each option is None by default, which means that it is detected.

    These are also the keywords of :func:`read_historian` and :func:`read_lab`, and the flags of every command
    that reads data. Rows, columns and sheets are counted from 1. The manual's page on file formats lists the
    values that each option takes.

    See Also
    --------
    prepare : Takes one for the process data and one for the laboratory file.

    Examples
    --------
    >>> ReadOptions(day_first=True, timezone="Europe/Oslo")
    ReadOptions(day_first=True, timezone='Europe/Oslo')
    """

    sheet: Choices | None = option("NAME", "Sheet of a workbook, by name or number.", repeatable=True)
    day_first: bool | None = option("", "How to read 01/02/2024.", "day-first", "month-first")
    timezone: TimeZone | None = option("ZONE", "Zone of the file's clock, such as Europe/Oslo.")
    dst: DstRule | None = option("RULE", "For times in doubt at a clock change: earlier, later or drop.")
    time_format: str | None = option(
        "FORMAT", "Such as '%d.%m.%y %H:%M'; or excel, ticks, filetime, s, ms..."
    )
    decimal: DecimalMark | None = option("MARK", "Decimal mark: '.' or ','.")
    separator: str | None = option("MARK", "One character, or tab or whitespace.")
    encoding: str | None = option("NAME", "Such as cp1252 or shift_jis.")
    layout: Literal["wide", "long", "pairs"] | None = option("KIND", "wide, long or pairs.")
    header_row: RowNumber | None = option("N", "Row of the names, from 1; 0 for none.")
    unit_row: RowNumber | None = option("N", "Row of the units; 0 for none.")
    description_row: RowNumber | None = option("N", "Row of the descriptions; 0 for none.")
    data_row: int | None = option("N", "First row of data.", ge=1)
    names: str | list[Choice] | None = option("A,B,...", "Names for the columns.")
    time_column: Choices | None = option(
        "NAME", "Column of times, or of date and time; or none.", repeatable=True
    )
    tag_column: Choices | None = option("NAME", "Column of tag or analysis names.", repeatable=True)
    value_column: Choice | None = option("NAME", "Column of values in a long table.")
    quality_column: Choice | None = option("NAME", "Column of quality or status, or none.")
    result_time_column: Choice | None = option("NAME", "Column of the times that results arrived, or none.")
    good_quality: Choices | None = option(
        "CODES", "Good codes, such as 0,192; or opc-da, opc-ua, wincc or any."
    )
    missing: Choice | float | list[Choice | float] | None = option(
        "VALUE", "A number or text that means no value.", repeatable=True
    )
    states: Choices | None = option("NAME", "A tag that holds states.", "state", repeatable=True)
    repeats: RepeatRule | None = option("RULE", "For several values at one time: first, last or mean.")
    censored: CensorRule | None = option("RULE", "For results such as <0.01: drop, limit or half.")
    keep_columns: Choices | None = option(
        "NAME", "A column that is a tag, though it only counts rows or time.", "keep-column", repeatable=True
    )

    # Whether these are the options of the laboratory's file.
    lab: ClassVar[bool] = False

    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise input_error(error, options, spell=self.spell_key) from None

    # Within a larger file, pydantic then validates these keys itself, and reports them with all the others.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @field_validator("*", mode="before")
    @classmethod
    def _plain_values(cls, value: Any) -> Any:
        """Take NumPy's numbers as Python's, and any collection as a list."""
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, str | Mapping) or not hasattr(value, "__iter__"):
            return value
        return [each.tolist() if hasattr(each, "tolist") else each for each in value if each is not None]

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        return name and as_encoding(name)

    def __repr__(self) -> str:
        return f"ReadOptions({', '.join(f'{name}={value!r}' for name, value in self.given().items())})"

    def given(self) -> dict[str, Any]:
        """Return the reading options that are set."""
        return {name: value for name in OPTION_NAMES if (value := getattr(self, name)) is not None}

    def texts(self, name: str) -> tuple[str, ...]:
        """Return an option that takes none, one or several values as text."""
        return tuple(map(str, several(getattr(self, name))))

    @classmethod
    def spell(cls, name: str, value: object = ...) -> str:
        """Write an option as both Python and the command line take it."""
        return spell(name, value, prefix="lab-" * cls.lab)

    @classmethod
    def spell_key(cls, key: str) -> str:
        """Write a key in that way if it is one of the options."""
        return cls.spell(key) if key in OPTION_NAMES else key


class _LabOptions(ReadOptions):
    lab: ClassVar[bool] = True


OPTION_NAMES = tuple(ReadOptions.model_fields)
Options: TypeAlias = ReadOptions | Mapping[str, Any]


def read_options(given: Options | None, *, lab: bool) -> ReadOptions:
    """Check a user's options for the process data, or for the laboratory's file."""
    given = given.given() if isinstance(given, ReadOptions) else given or {}
    return (_LabOptions if lab else ReadOptions)(**given)


def as_encoding(name: str) -> str:
    """Return the name of a text encoding, or refuse it."""
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"{name!r} is not a text encoding; try 'cp1252' or 'utf-8'.") from None
    return name


def spell(name: str, value: object = ..., *, prefix: str = "", flag: str = "") -> str:
    """Write an option for a message: ``decimal=',' (--decimal ',')``."""
    flag = f"--{prefix}{flag or _SINGULAR.get(name) or name.replace('_', '-')}"
    if value is ...:
        return f"{name}= ({flag})"
    if isinstance(value, bool):
        opposite = "month-first" if name == "day_first" else f"not-{name}"
        return f"{name}={value} ({flag if value else f'--{prefix}{opposite}'})"
    plain = str(value).replace("-", "").replace("/", "").replace("_", "").isalnum()
    return f"{name}={value!r} ({flag} {value if plain else repr(value)})"


def several(value: Any) -> list[Any]:
    """Return an option that takes none, one or several values as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def is_none(option: object) -> bool:
    """Say whether the user gave "none" for a column."""
    return [str(each).lower() for each in several(option)] == ["none"]
