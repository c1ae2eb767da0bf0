"""How a file is to be read. Detection writes this, parsing only follows it, and a user may edit it."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, write_atomic
from softsensor.core.names import listing, unknown
from softsensor.historian.options import CHOICES, ReadOptions, spell
from softsensor.historian.timestamps.microseconds import Zone
from softsensor.historian.timestamps.zone_names import as_zone, zone_name

FORMAT = 1
_PREAMBLE = """\
# How softsensor reads these files. Edit it, and give it to any command with --description.
# Rows and columns are counted from 1. Leave `headings` as it is: a file is recognised by it.
"""


class Role(StrEnum):
    """What a column is for."""

    TIME = "time"
    RESULT_TIME = "result time"
    TIME_OF_DAY = "time of day"
    HALF_DAY = "am/pm"
    UTC_OFFSET = "utc offset"
    MONTH = "month"
    DAY = "day"
    HOUR = "hour"
    MINUTE = "minute"
    SECOND = "second"
    TAG = "tag"
    VALUE = "value"
    STATE = "state"
    VALUE_AGAIN = "value again"
    QUALITY = "quality"
    QUALIFIER = "qualifier"
    UNIT = "unit"
    DESCRIPTION = "description"
    SAMPLE_ID = "sample id"
    # A label is left out like an ignored column, unless it turns out to tell tags apart.
    LABEL = "label"
    IGNORED = "ignored"
    # Nothing showed what an empty column is for, so once it fills, the layout has changed.
    EMPTY = "empty"


CALENDAR = (Role.MONTH, Role.DAY, Role.HOUR, Role.MINUTE, Role.SECOND)


@dataclass(frozen=True)
class Column:
    """One column. docs/reference/file-descriptions.md explains each field."""

    name: str = ""
    role: Role = Role.IGNORED
    block: int = 1
    of: tuple[int, ...] = ()
    unit: str = ""
    description: str = ""
    decimal: str = ""
    format: str = ""
    zone: str = ""
    period: str = ""
    good: tuple[str, ...] = ()
    order: int = 0
    optional: bool = False
    in_name: bool = False
    fill_down: bool = False


@dataclass(frozen=True)
class Clock:
    """The positions of the columns that make up one time."""

    column: int
    time_of_day: int | None = None
    calendar: tuple[int, ...] = ()
    half_day: int | None = None
    utc_offset: int | None = None

    @property
    def parts(self) -> tuple[int, ...]:
        """The date and the time of day, or the year, month, day and so on."""
        return (self.column, *self.calendar, *([] if self.time_of_day is None else [self.time_of_day]))


@dataclass(frozen=True)
class Block:
    """One list in a table: values with the times and tag names that they share. Positions count from 0."""

    columns: Mapping[int, Column]

    def having(self, *roles: Role, of: int | None = None) -> list[int]:
        """Return the columns in one of ``roles``, and with ``of`` those that speak of that column."""
        return [
            i
            for i, column in self.columns.items()
            if column.role in roles and (of is None or not column.of or of + 1 in column.of)
        ]

    def first(self, role: Role, of: int | None = None) -> int | None:
        """Return the first such column, if there is one."""
        return next(iter(self.having(role, of=of)), None)

    @property
    def values(self) -> list[int]:
        """The columns of numbers and of states."""
        return self.having(Role.VALUE, Role.STATE)

    @property
    def keys(self) -> list[int]:
        """The columns that name the tag on each row, in the order of the name."""
        return sorted(self.having(Role.TAG), key=lambda i: self.columns[i].order)

    @property
    def leading(self) -> list[int]:
        """The columns up to the last that gives the time or the tag."""
        clock = self.clock()
        last = max([*self.keys, *(clock.parts if clock else ())], default=-1)
        return [i for i in self.columns if i <= last]

    def clock(self, role: Role = Role.TIME) -> Clock | None:
        """Return the time of the rows, or that of the results' arrival."""
        if (column := self.first(role)) is None:
            return None

        def part(kind: Role) -> int | None:
            own = (i for i in self.having(kind, of=column) if role is Role.TIME or self.columns[i].of)
            return next(own, None)

        calendar = tuple(i for i in map(part, CALENDAR) if i is not None)
        return Clock(column, part(Role.TIME_OF_DAY), calendar, part(Role.HALF_DAY), part(Role.UTC_OFFSET))


@dataclass(frozen=True)
class TableDescription:
    """One table of one file. A field that is None or empty was not settled by that file."""

    file: str = ""
    kind: str = "text"
    sheet: str = ""
    encoding: str = ""
    separator: str = ""
    header_row: int = 0
    other_name_rows: tuple[int, ...] = ()
    unit_row: int = 0
    description_row: int = 0
    data_row: int = 1
    headings: tuple[str, ...] = ()
    partitions: tuple[str, ...] = ()
    decimal: str | None = None
    day_first: bool | None = None
    timezone: Zone = None
    dst: str | None = None
    missing: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    repeats: str | None = None
    censored: str | None = None
    laboratory: bool = False
    fixed_names: bool = False
    columns: tuple[Column, ...] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    # Not saved: whether it stands under [[lab]].
    lab: bool = False

    def spell(self, name: str, value: object = ...) -> str:
        """Write a reading option for a message."""
        return spell(name, value, prefix="lab-" if self.lab else "")

    def marks(self, column: int) -> str:
        """Return a column's decimal mark, or both if it mixes them."""
        return self.columns[column].decimal or self.decimal or "."

    def blocks(self) -> list[Block]:
        """Return the lists that hold values. A column of block 0 belongs to each."""
        shared = {i: column for i, column in enumerate(self.columns) if column.block == 0}
        own: dict[int, dict[int, Column]] = {}
        for i, column in enumerate(self.columns):
            if column.block:
                own.setdefault(column.block, dict(shared))[i] = column
        blocks = [Block(dict(sorted(columns.items()))) for columns in own.values()]
        return [block for block in blocks if block.values]

    def changed(self, changes: Mapping[int, Mapping[str, Any]]) -> "TableDescription":
        """Return the description with some fields of some columns replaced."""
        columns = (
            replace(each, **changes[i]) if i in changes else each for i, each in enumerate(self.columns)
        )
        return replace(self, columns=tuple(columns))

    def with_options(self, options: ReadOptions) -> "TableDescription":
        """Return the description with the conventions that the user gave."""
        names = ("decimal", "day_first", "timezone", "dst", "repeats", "censored")
        given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
        given |= {name: options.texts(name) for name in ("missing", "states") if options.texts(name)}
        changes: dict[int, dict[str, Any]] = {}
        for i, column in enumerate(self.columns):
            if options.decimal and column.decimal:
                changes[i] = {"decimal": ""}
            if options.time_format not in (None, column.format) and column.role in (
                Role.TIME,
                Role.RESULT_TIME,
            ):
                changes[i] = {"format": options.time_format, "zone": ""}
        return replace(self.changed(changes), **given, lab=options.lab)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields that are set, as plain values."""
        plain = _without_defaults(replace(self, lab=False), keep=("kind", "header_row", "data_row"))
        if self.timezone is not None:
            plain["timezone"] = zone_name(self.timezone)
        plain["columns"] = [
            {"column": i + 1} | _without_defaults(column, keep=("role",))
            for i, column in enumerate(self.columns)
        ]
        return plain

    @classmethod
    def from_dict(cls, plain: object, *, lab: bool) -> "TableDescription":
        """Return the description that :meth:`to_dict` gave, checking what a user may have edited."""
        values = _checked(cls, plain)
        values["columns"] = tuple(_column(i + 1, each) for i, each in enumerate(values.get("columns", ())))
        if "timezone" in values:
            values["timezone"] = as_zone(values["timezone"])
        description = cls(**values, lab=lab)
        _check_roles(description)
        return description


@dataclass(frozen=True)
class Description:
    """How a historian export and a laboratory file are read: dialect, header rows and each column's role.

    Attributes
    ----------
    data, lab : tuple of TableDescription
        One for each layout among the files.

    See Also
    --------
    prepare : Gives one as ``description``, and takes one.
    read_historian : Takes one, and gives its text as ``attrs["file_description"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> from softsensor.historian import prepare
    >>> table = pd.DataFrame({"Time": ["13/03/2024 08:00", "13/03/2024 09:00"], "TI101": [80.5, 81.5]})
    >>> description = prepare(table).description
    >>> Description.from_toml(str(description)).data[0].day_first
    True
    """

    data: tuple[TableDescription, ...] = ()
    lab: tuple[TableDescription, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Description(data: {listing(t.file for t in self.data)}; lab: "
            f"{listing(t.file for t in self.lab)})"
        )

    def __str__(self) -> str:
        return "\n".join([f"{_PREAMBLE}format = {FORMAT}", *self._sections()]) + "\n"

    def _sections(self) -> Iterator[str]:
        for section in ("data", "lab"):
            for table in getattr(self, section):
                plain = table.to_dict()
                columns, names = plain.pop("columns"), plain.pop("names", {})
                yield f"\n[[{section}]]\n{tomli_w.dumps(plain)}columns = ["
                # One line for each column keeps the file short, and a column easy to find.
                yield from (f"    {{ {', '.join(map(_inline, each.items()))} }}," for each in columns)
                yield "]" + (f"\n\n[{section}.names]\n{tomli_w.dumps(names).rstrip()}" if names else "")

    def save(self, path: PathLike) -> None:
        """Write the description as TOML."""
        write_atomic(path, str(self))

    @classmethod
    def load(cls, path: PathLike) -> "Description":
        """Read a description that :meth:`save` wrote, and that may have been edited since."""
        content = Path(path).read_bytes()
        try:
            return cls.from_toml(content.decode("utf-16" if content[:2] == b"\xff\xfe" else "utf-8-sig"))
        except UnicodeError:
            raise InputError(f"{Path(path).name} is not UTF-8 text. Save it as UTF-8.") from None
        except InputError as error:
            raise InputError(f"{Path(path).name}: {error}") from None

    @classmethod
    def from_toml(cls, text: str) -> "Description":
        """Read a description from its text."""
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"The description is not valid TOML: {error}. Mend that line.") from None
        if (number := document.pop("format", None)) not in (FORMAT, str(FORMAT)):
            raise InputError(
                "The description has "
                f"{'no format number' if number is None else f'format {number!r}'}, and this "
                f"version reads format {FORMAT}. Save one with 'softsensor inspect --save-description'."
            )
        return cls.from_dict(document)

    @classmethod
    def from_dict(cls, sections: Mapping[str, Any]) -> "Description":
        """Read a description from lists of plain values under "data" and "lab"."""
        found = {}
        for section, tables in sections.items():
            if section not in ("data", "lab"):
                raise InputError(unknown(section, ["data", "lab"], "section"))
            if not isinstance(tables, list):
                raise InputError(f"Write the heading of each table as [[{section}]].")
            found[section] = tuple(TableDescription.from_dict(each, lab=section == "lab") for each in tables)
        return cls(**found)


DescriptionLike: TypeAlias = Description | PathLike


def as_description(given: DescriptionLike | None) -> Description:
    """Return the description that was given as an object, as a path or as its text."""
    if given is None or isinstance(given, Description):
        return given or Description()
    return (
        Description.from_toml(given) if isinstance(given, str) and "\n" in given else Description.load(given)
    )


def distinct(tables: Iterable[TableDescription]) -> tuple[TableDescription, ...]:
    """Return one description for each layout, with all that any file of that layout settled."""
    found: dict[object, TableDescription] = {}
    for table in tables:
        layout = (
            table.kind,
            table.sheet,
            table.separator,
            table.headings,
            table.partitions,
            len(table.columns),
        )
        first = found.setdefault(layout, table)
        # A day of nothing but error text looks like states, and a short file may not show its tags.
        first, table = sorted([first, table], key=lambda each: -sum(c.role is Role.TAG for c in each.columns))
        columns = [
            other
            if (own.role, other.role) == (Role.STATE, Role.VALUE)
            else replace(own, good=own.good or other.good, decimal=own.decimal or other.decimal)
            for own, other in zip(first.columns, table.columns, strict=True)
        ]
        found[layout] = replace(
            first,
            columns=tuple(columns),
            decimal=first.decimal or table.decimal,
            day_first=table.day_first if first.day_first is None else first.day_first,
            names={**table.names, **first.names},
        )
    return tuple(found.values())


def _defaults(kind: Any) -> dict[str, Any]:
    return {each.name: {} if each.default is MISSING else each.default for each in fields(kind)}


def _without_defaults(record: Any, keep: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(record, name) for name, default in _defaults(record).items()}
    defaults = _defaults(record)
    return {
        name: list(value) if isinstance(value, tuple) else value.value if isinstance(value, Role) else value
        for name, value in values.items()
        if name in keep or value != defaults[name]
    }


def _inline(item: tuple[str, Any]) -> str:
    name, value = item
    if isinstance(value, list):
        return f"{name} = [{', '.join(_inline(('x', each)).removeprefix('x = ') for each in value)}]"
    return tomli_w.dumps({name: value}).rstrip("\n")


_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
_CHOICES = CHOICES | {
    "kind": ("text", "workbook", "parquet", "json", "frame"),
    "role": tuple(Role),
    "period": ("start", "end"),
}


def _checked(kind: Any, plain: object) -> dict[str, Any]:
    """Return the fields of a table or a column, refusing unknown names and values of the wrong kind."""
    if not isinstance(plain, dict):
        raise InputError(f"{plain!r} stands where a table of settings should. Save the description again.")
    defaults = {name: default for name, default in _defaults(kind).items() if name != "lab"}
    values: dict[str, Any] = {}
    value: Any
    for name, value in plain.items():
        if name not in defaults:
            raise InputError(unknown(name, defaults, "setting"))
        default = False if name == "day_first" else defaults[name]
        wanted = (
            list
            if isinstance(default, tuple)
            else str
            if default is None or name == "role"
            else type(default)
        )
        if name in ("good", "missing", "states", "of") and not isinstance(value, list):
            value = [value]
        if type(value) is not wanted or (wanted is int and value < (name == "data_row")):
            raise InputError(
                f"{name} must be {_KINDS[wanted]}{', counted from 1' * (wanted is int)}, not {value!r}."
            )
        value = str(value).strip().lower() if name in _CHOICES else value
        if name in _CHOICES and value not in (
            *_CHOICES[name],
            *[".,"] * (kind is Column and name == "decimal"),
        ):
            raise InputError(f"{name} must be one of {listing(_CHOICES[name], 30)}, not {value!r}.")
        values[name] = _frozen(name, value)
    return values


def _frozen(name: str, value: Any) -> Any:
    """Return a list as a tuple, with text for the numbers that users may write among codes and names."""
    if isinstance(value, list):
        return tuple(value if name in ("columns", "of", "other_name_rows") else map(str, value))
    return {key: str(each) for key, each in value.items()} if isinstance(value, dict) else value


def _column(number: int, plain: object) -> Column:
    if isinstance(plain, dict):
        plain = dict(plain)
        if plain.pop("column", number) != number:
            raise InputError(
                f'Column {number} is missing or out of order. To leave it out, give it role = "ignored".'
            )
    try:
        values = _checked(Column, plain)
        if values.get("zone"):
            values["zone"] = as_zone(values["zone"])
    except InputError as error:
        raise InputError(f"Column {number}: {error}") from None
    values["role"] = Role(values.get("role", Role.IGNORED))
    return Column(**values)


def _check_roles(description: TableDescription) -> None:
    numbers = range(1, len(description.columns) + 1)
    if not all(type(each) is int for each in description.other_name_rows):
        raise InputError(f"other_name_rows must list row numbers, not {description.other_name_rows}.")
    for number, column in enumerate(description.columns, start=1):
        if not all(type(each) is int and each in numbers for each in column.of):
            raise InputError(
                f"Column {number}: of must list columns from 1 to {len(numbers)}, not {column.of}."
            )
    if description.columns and not description.blocks():
        raise InputError('No column has role = "value". Give that to the columns of numbers.')
    for block in description.blocks():
        if len(times := block.having(Role.TIME)) > 1:
            raise InputError(
                f'Columns {times[0] + 1} and {times[1] + 1} both have role = "time". Make one of them '
                '"time of day" or "ignored", or give each list its own block number.'
            )
    if len({block.clock() is None for block in description.blocks()}) > 1:
        raise InputError('One block has a column with role = "time" and another has none. Give each its own.')
