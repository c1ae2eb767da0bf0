"""Excel and OpenDocument workbooks, measured before they are unpacked."""

import html
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from softsensor.core.errors import InputError
from softsensor.core.names import unknown
from softsensor.historian.files import archives
from softsensor.historian.files.archives import File
from softsensor.historian.files.cells import Cells, CellTable, NoRows, as_text
from softsensor.historian.files.top import Top, first_rows
from softsensor.historian.signals import fold

MAX_SHEET_CELLS = 20_000_000

# Writing a cell as text costs about as much as reading this many characters of a text file.
_CHARACTERS_PER_CELL = 8
# Calamine panics on a date of eleven digits or more. Without its style, such a cell is a plain number.
_VAST = rb"<(?:\w+:)?v>-?(?:\d{11}|[\d.]+[eE]\+?\d\d)"
_STYLE_OF_VAST = re.compile(
    rb' s="\d+"(?=[^<>]*>(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>))?' + _VAST + b")"
)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


@dataclass(frozen=True)
class Worksheet:
    """A sheet's cells, among which an error prints as its text, such as ``#N/A``."""

    name: str
    rows: list[list[Any]]
    date1904: bool

    @cached_property
    def top(self) -> Top:
        """The first rows."""
        rows, numbers = first_rows(
            self.rows, lambda row: _CHARACTERS_PER_CELL * len(row) * (row.count("") < len(row))
        )
        return Top([list(map(as_text, row)) for row in rows], numbers)

    def table(self, data_row: int, names: list[str], decimal: str | None, *, iso_times: bool) -> CellTable:
        """Return the rows from ``data_row`` on. The cells have types, so no text is converted."""
        if (start := self.top.first_filled(data_row)) is None:
            raise NoRows("There are no rows of data below the headings.")
        first = self.top.numbers[start]
        columns = [Cells.of(column) for column in zip(*self.rows[first - 1 :], strict=True)]
        table = CellTable(columns[: len(names)], names, first, date1904=self.date1904)
        table.columns += [Cells(table.size)] * (len(names) - len(columns))
        table.left_out["beyond the described columns"] = sum(
            int(c.filled().sum()) for c in columns[len(names) :]
        )
        return table


@contextmanager
def _refusing(message: str) -> Iterator[None]:
    """Turn what a damaged workbook raises into a refusal. A panic in calamine's Rust is no Exception."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        damage = (
            CalamineError,
            zipfile.BadZipFile,
            zlib.error,
            RuntimeError,
            EOFError,
            ValueError,
            OverflowError,
        )
        if not (isinstance(error, damage) or type(error).__name__ == "PanicException"):
            raise
        raise InputError(message.replace("CAUSE", str(error), 1)) from None


class Workbook:
    """An open workbook, whose sheets are read on demand."""

    def __init__(self, file: File) -> None:
        self._file, self._date1904 = file, False
        self._last: Worksheet | None = None
        with _refusing(
            "Cannot open this as a workbook (CAUSE). If it is damaged or has a password, save it again."
        ):
            self._members = self._check_size() if file.start().startswith(b"PK") else {}
            # An open file is recognised by its content, whatever its name.
            with file.open() as content:
                self._book = CalamineWorkbook.from_filelike(content)
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

    def find(self, sheet: str | int) -> str:
        """Return the sheet that the user means by a name, or by a number from 1."""
        for name in self.names:
            if isinstance(sheet, str) and fold(name) == fold(sheet):
                return name
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(self.names):
            return self.names[int(sheet) - 1]
        raise InputError(unknown(sheet, self.names, "sheet"))

    def sheet(self, name: str) -> Worksheet:
        """Read one sheet. The last is kept, since detection asks for it again."""
        if self._last is not None and self._last.name == name:
            return self._last
        with _refusing(f"The sheet {name!r} is damaged (CAUSE). Save the workbook again."):
            book = self._without_vast_dates(name) if self._scan(name) else self._book
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
            rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        self._last = Worksheet(name, rows, self._date1904)
        return self._last

    def _without_vast_dates(self, sheet: str) -> CalamineWorkbook:
        copy = io.BytesIO()
        with self._file.open() as raw, zipfile.ZipFile(raw) as archive, zipfile.ZipFile(copy, "w") as mended:
            for name in dict.fromkeys(archive.namelist()):
                xml = archive.read(name)
                mended.writestr(name, _STYLE_OF_VAST.sub(b"", xml) if name == self._members[sheet] else xml)
        copy.seek(0)
        return CalamineWorkbook.from_filelike(copy)

    def _check_size(self) -> dict[str, str]:
        """Refuse a workbook that unpacks beyond the limit, and return the archive's member for each sheet."""
        with self._file.open() as raw, zipfile.ZipFile(raw) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > archives.MAX_UNPACKED_BYTES:
                raise archives.too_large("workbook", size)
            # The sizes are only declared. Reading stops at them, and then fails if there was more.
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} is damaged")
            if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
                return {}
            links = _elements(archive.read("xl/_rels/workbook.xml.rels"), "Relationship")
            targets = {
                link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/").removeprefix("xl/")
                for link in links
            }
            sheets, settings = (
                _elements(archive.read("xl/workbook.xml"), n) for n in ("sheet", "workbookPr")
            )
            self._date1904 = any(each.get("date1904") in ("1", "true") for each in settings)
            members = {sheet.get("name", ""): targets.get(sheet.get("id"), "") for sheet in sheets}
            return {name: member for name, member in members.items() if member in archive.namelist()}

    def _scan(self, sheet: str) -> bool:
        """Say whether any number of a sheet is vast.

        Calamine fills the whole rectangle round the cells, so one stray cell far away can exhaust memory.
        Such a sheet is refused.
        """
        if sheet not in self._members:
            return False
        height, width, has_vast = 0, 0, False
        with (
            self._file.open() as raw,
            zipfile.ZipFile(raw) as archive,
            archive.open(self._members[sheet]) as file,
        ):
            for xml in _pieces(file):
                has_vast = has_vast or re.search(_VAST, xml) is not None
                if cells := _FILLED_CELL.findall(xml):
                    letters, numbers = map(set, zip(*cells, strict=True))
                    height, width = max(height, *map(int, numbers)), max(width, *map(_column_number, letters))
                if height * width > MAX_SHEET_CELLS:
                    raise InputError(
                        f"The sheet {sheet!r} spans {height:,} rows and {width:,} columns or more; the "
                        f"limit is {MAX_SHEET_CELLS:,} cells. Delete any stray cells far from the data, or "
                        "export it as CSV."
                    )
        return has_vast


def _elements(xml: bytes, name: str) -> list[dict[str, str]]:
    """Return the attributes of each element called ``name``, without their namespaces."""
    tags = re.findall(rf'<(?:\w+:)?{name}\s((?:[^>"]|"[^"]*")*)>', xml.decode(errors="replace"))
    return [{key: html.unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', tag)} for tag in tags]


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    """Yield a sheet's XML in pieces that end between rows."""
    rest = b""
    while piece := file.read(1 << 22):
        whole, ending, rest = (rest + piece).rpartition(b"row>")
        yield whole + ending
    yield rest


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
