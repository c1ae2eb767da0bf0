"""Excel and OpenDocument workbooks, measured before they are unpacked."""

import html
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from softsensor.core.errors import InputError
from softsensor.core.names import unknown
from softsensor.historian.files.cells import Cells, Table, as_text
from softsensor.historian.layout.header import HEAD_ROWS, find_header
from softsensor.historian.options import ReadOptions
from softsensor.historian.signals import fold

MAX_UNPACKED_BYTES = 500_000_000
MAX_SHEET_CELLS = 20_000_000

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')
_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c\b([^>]*\bt="e"[^>]*)>(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>))?<(?:\w+:)?v>([^<]*)'
)


class Workbook:
    """An open workbook, whose sheets are read on demand."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._members = self._check_size() if zipfile.is_zipfile(path) else {}
            # An open file is recognised by its content, whatever its name.
            with path.open("rb") as file:
                self._book = CalamineWorkbook.from_filelike(file)
        except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise InputError(
                f"Cannot open this as a workbook ({error}). If it is an archive, unpack it; if it is "
                "damaged or has a password, save it again."
            ) from None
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

    def rows(self, sheet: str) -> list[list[Any]]:
        """Return a sheet's cells, with errors such as ``#N/A`` as text."""
        try:
            errors = self._scan(sheet)
            rows: list[list[Any]] = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"The sheet {sheet!r} is damaged ({error}). Save the workbook again.") from None
        for row, column, text in errors:
            if row < len(rows) and column < len(rows[row]):
                rows[row][column] = text
        return rows

    def _check_size(self) -> dict[str, str]:
        """Refuse a workbook that unpacks beyond the limit, and return the archive's member for each sheet."""
        with zipfile.ZipFile(self._path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"The workbook unpacks to {size / 1e6:,.0f} MB; the limit is "
                    f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Export the data as CSV or Parquet, which have no "
                    "such limit."
                )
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
            sheets = _elements(archive.read("xl/workbook.xml"), "sheet")
            members = {sheet.get("name", ""): targets.get(sheet.get("id"), "") for sheet in sheets}
            return {name: member for name, member in members.items() if member in archive.namelist()}

    def _scan(self, sheet: str) -> list[tuple[int, int, str]]:
        """Return the error cells, which calamine reads as empty, and refuse a sheet too large to hold.

        Calamine fills the whole rectangle round the cells, so one stray cell far away can exhaust memory.
        """
        if sheet not in self._members:
            return []
        errors, height, width = [], 0, 0
        with zipfile.ZipFile(self._path) as archive, archive.open(self._members[sheet]) as file:
            for xml in _pieces(file):
                if cells := _FILLED_CELL.findall(xml):
                    letters, numbers = map(set, zip(*cells, strict=True))
                    height, width = max(height, *map(int, numbers)), max(width, *map(_column_number, letters))
                if height * width > MAX_SHEET_CELLS:
                    raise InputError(
                        f"The sheet {sheet!r} spans {height:,} rows and {width:,} columns or more; the "
                        f"limit is {MAX_SHEET_CELLS:,} cells. Delete any stray cells far from the data, or "
                        "export it as CSV."
                    )
                for attributes, text in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
                    if place := re.search(rb'\br="([A-Z]+)(\d+)"', attributes):
                        errors.append(
                            (int(place[2]) - 1, _column_number(place[1]) - 1, text.decode(errors="replace"))
                        )
        return errors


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


def sheet_table(sheet: str, rows: list[list[Any]], options: ReadOptions) -> Table:
    """Return a sheet's cells as a table."""
    head = rows[: max(min(HEAD_ROWS, 40_000 // max(map(len, rows), default=1)), 100)]
    header = find_header([[as_text(cell) for cell in row] for row in head], options)
    table = header.table([Cells.of(column) for column in zip(*rows[header.start :], strict=True)])
    table.notes.insert(0, f"Workbook, sheet {sheet!r}.")
    return table
