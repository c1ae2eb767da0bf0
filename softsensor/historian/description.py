"""How a file is to be read. Detection writes this, parsing only follows it, and a user may edit it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal, Self, TypeAlias

import tomli_w
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, write_atomic
from softsensor.core.names import listing
from softsensor.core.schema import Schema, check_format, parse_toml, read_toml, validated
from softsensor.historian.options import (
    CensorRule,
    DecimalMark,
    DstRule,
    ReadOptions,
    RepeatRule,
    RowNumber,
    TimeZone,
    as_encoding,
    several,
    spell,
)
from softsensor.historian.timestamps.zone_names import as_zone, zone_name
from softsensor.historian.vocabulary import key

FORMAT = 1
_PREAMBLE = """\
# How softsensor reads these files. Edit it, and give it to any command with --description.
# Rows and columns are counted from 1. Leave `headings` as it is: a file is recognised by it.
"""
FileKind: TypeAlias = Literal["text", "workbook", "parquet", "json", "frame"]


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
    # It only counts rows or time. It is no tag, but can be asked for by name.
    COUNTER = "counter"
    # A label is left out like an ignored column, unless it turns out to tell tags apart.
    LABEL = "label"
    IGNORED = "ignored"
    # Nothing showed what an empty column is for, so once it fills, the layout has changed.
    EMPTY = "empty"


CALENDAR = (Role.MONTH, Role.DAY, Role.HOUR, Role.MINUTE, Role.SECOND)


# People write one value without its brackets, numbers among codes and names, and words in any case.
_LISTED = BeforeValidator(lambda given: tuple(several(given)))
_ANY_CASE = BeforeValidator(lambda given: given.strip().lower() if isinstance(given, str) else given)
_Text: TypeAlias = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, int | float) else x)]
_Texts: TypeAlias = Annotated[tuple[_Text, ...], _LISTED]
_Numbers: TypeAlias = Annotated[tuple[int, ...], _LISTED]


def _stated_encoding(name: str) -> str:
    # Release 0.2 wrote this for Western text that was not UTF-8, which is now recognised in every file.
    return "" if name in ("", "utf-8 or cp1252") else as_encoding(name)


class Column(Schema):
    """One column. docs/reference/file-descriptions.md explains each field."""

    name: str = ""
    role: Annotated[Role, Field(strict=False), _ANY_CASE] = Role.IGNORED
    block: RowNumber = 1
    of: _Numbers = ()
    unit: str = ""
    description: str = ""
    decimal: Literal["", ".", ",", ".,"] = ""
    format: str = ""
    zone: Annotated[str, AfterValidator(lambda zone: zone and as_zone(zone))] = ""
    period: Annotated[Literal["", "start", "end"], _ANY_CASE] = ""
    good: _Texts = ()
    order: RowNumber = 0
    optional: bool = False
    in_name: bool = False
    fill_down: bool = False


def _in_order(columns: Any) -> Any:
    """Check the numbers by which people find a column in the file, and drop them."""
    for number, column in enumerate(columns := several(columns), start=1):
        if isinstance(column, dict):
            columns[number - 1] = column = dict(column)
            if column.pop("column", number) != number:
                raise InputError(
                    f'Column {number} is missing or out of order. To leave it out, give it role = "ignored".'
                )
    return tuple(columns)


@dataclass(frozen=True)
class ClockColumns:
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
class ColumnBlock:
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
    def recorded(self) -> list[int]:
        """The columns that become signals: the values, and the counters of a wide table."""
        return self.values if self.keys else self.having(Role.VALUE, Role.STATE, Role.COUNTER)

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

    def clock(self, role: Role = Role.TIME) -> ClockColumns | None:
        """Return the time of the rows, or that of the results' arrival."""
        if (column := self.first(role)) is None:
            return None

        def part(kind: Role) -> int | None:
            own = (i for i in self.having(kind, of=column) if role is Role.TIME or self.columns[i].of)
            return next(own, None)

        calendar = tuple(i for i in map(part, CALENDAR) if i is not None)
        return ClockColumns(
            column, part(Role.TIME_OF_DAY), calendar, part(Role.HALF_DAY), part(Role.UTC_OFFSET)
        )


class TableDescription(Schema):
    """One table of one file. A field that is None or empty was not settled by that file."""

    file: str = ""
    kind: Annotated[FileKind, _ANY_CASE] = "text"
    sheet: str = ""
    encoding: Annotated[str, AfterValidator(_stated_encoding)] = ""
    separator: str = ""
    header_row: RowNumber = 0
    other_name_rows: _Numbers = ()
    unit_row: RowNumber = 0
    description_row: RowNumber = 0
    data_row: int = Field(default=1, ge=1)
    headings: _Texts = ()
    partitions: _Texts = ()
    decimal: DecimalMark | None = None
    day_first: bool | None = None
    timezone: TimeZone | None = None
    dst: Annotated[DstRule | None, _ANY_CASE] = None
    missing: _Texts = ()
    states: _Texts = ()
    repeats: Annotated[RepeatRule | None, _ANY_CASE] = None
    censored: Annotated[CensorRule | None, _ANY_CASE] = None
    laboratory: bool = False
    fixed_names: bool = False
    columns: Annotated[tuple[Column, ...], BeforeValidator(_in_order)] = ()
    names: dict[str, _Text] = Field(default_factory=dict)
    # Not saved: whether it stands under [[lab]].
    lab: bool = Field(default=False, exclude=True)

    @model_validator(mode="after")
    def _roles_agree(self) -> Self:
        for number, column in enumerate(self.columns, start=1):
            if not all(1 <= each <= len(self.columns) for each in column.of):
                raise InputError(f"Column {number}: of must list columns from 1 to {len(self.columns)}.")
        if self.columns and not self.blocks():
            raise InputError('No column has role = "value". Give that to the columns of numbers.')
        for block in self.blocks():
            if len(times := block.having(Role.TIME)) > 1:
                raise InputError(
                    f'Columns {times[0] + 1} and {times[1] + 1} both have role = "time". Make one of them '
                    '"time of day" or "ignored", or give each list its own block number.'
                )
        if len({block.clock() is None for block in self.blocks()}) > 1:
            raise InputError(
                'One block has a column with role = "time" and another has none. Give each its own.'
            )
        return self

    def spell(self, name: str, value: object = ...) -> str:
        """Write a reading option for a message."""
        return spell(name, value, prefix="lab-" if self.lab else "")

    def marks(self, column: int) -> str:
        """Return a column's decimal mark, or both if it mixes them."""
        return self.columns[column].decimal or self.decimal or "."

    def blocks(self) -> list[ColumnBlock]:
        """Return the lists that hold values. A column of block 0 belongs to each."""
        shared = {i: column for i, column in enumerate(self.columns) if column.block == 0}
        own: dict[int, dict[int, Column]] = {}
        for i, column in enumerate(self.columns):
            if column.block:
                own.setdefault(column.block, dict(shared))[i] = column
        blocks = [ColumnBlock(dict(sorted(columns.items()))) for columns in own.values()]
        return [block for block in blocks if block.values]

    def changed(self, changes: Mapping[int, Mapping[str, Any]]) -> "TableDescription":
        """Return the description with some fields of some columns replaced."""
        columns = (
            each.replace(**changes[i]) if i in changes else each for i, each in enumerate(self.columns)
        )
        return self.replace(columns=tuple(columns))

    def with_options(self, options: ReadOptions) -> "TableDescription":
        """Return the description with the conventions that the user gave."""
        names = ("decimal", "day_first", "timezone", "dst", "repeats", "censored")
        given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
        given |= {name: options.texts(name) for name in ("missing", "states") if options.texts(name)}
        changes: dict[int, dict[str, Any]] = {}
        kept = {name.strip().casefold() for name in options.texts("keep_columns")}
        for i, column in enumerate(self.columns):
            if column.role is Role.COUNTER and kept & {
                (column.name or f"x{i + 1}").casefold(),
                key(column.name),
            } - {""}:
                changes[i] = {"role": Role.VALUE}
            if options.decimal and column.decimal:
                changes[i] = {"decimal": ""}
            if options.time_format not in (None, column.format) and column.role in (
                Role.TIME,
                Role.RESULT_TIME,
            ):
                changes[i] = {"format": options.time_format, "zone": ""}
        return self.changed(changes).replace(**given, lab=options.lab)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields that are set, as plain values."""
        zone = self.timezone and zone_name(self.timezone)
        plain = self.replace(timezone=zone, columns=()).model_dump(mode="json", exclude_defaults=True)
        columns = [
            {"column": number, **each.model_dump(mode="json", exclude_defaults=True), "role": str(each.role)}
            for number, each in enumerate(self.columns, start=1)
        ]
        return {"kind": self.kind, **plain, "header_row": self.header_row, "data_row": self.data_row} | {
            "columns": columns
        }


class _DescriptionFile(Schema):
    """The sections of a description, as TOML and a saved sensor hold them."""

    data: list[TableDescription] = Field(default_factory=list)
    lab: list[TableDescription] = Field(default_factory=list)

    def description(self) -> "Description":
        return Description(tuple(self.data), tuple(table.replace(lab=True) for table in self.lab))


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
        return read_toml(path, _DescriptionFile, format=FORMAT).description()

    @classmethod
    def from_toml(cls, text: str) -> "Description":
        """Read a description from its text."""
        sections = parse_toml(text.encode(), "The description")
        check_format(sections, FORMAT, "The description")
        return cls.from_dict({name: tables for name, tables in sections.items() if name != "format"})

    @classmethod
    def from_dict(cls, sections: Mapping[str, Any]) -> "Description":
        """Read a description from lists of plain values under "data" and "lab"."""
        return validated(_DescriptionFile, dict(sections), "The description").description()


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
            else own.replace(good=own.good or other.good, decimal=own.decimal or other.decimal)
            for own, other in zip(first.columns, table.columns, strict=True)
        ]
        found[layout] = first.replace(
            columns=tuple(columns),
            decimal=first.decimal or table.decimal,
            day_first=table.day_first if first.day_first is None else first.day_first,
            names={**table.names, **first.names},
        )
    return tuple(found.values())


def _inline(item: tuple[str, Any]) -> str:
    name, value = item
    if isinstance(value, list):
        return f"{name} = [{', '.join(_inline(('x', each)).removeprefix('x = ') for each in value)}]"
    return tomli_w.dumps({name: value}).rstrip("\n")
