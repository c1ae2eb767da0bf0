"""Telling the kinds of file apart, and reading their cells as a description says."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.errors import InputError
from softsensor.historian.description import FileKind, TableDescription
from softsensor.historian.files.archives import File
from softsensor.historian.files.cells import Cells, CellTable, NoRows
from softsensor.historian.files.dialect import as_separator
from softsensor.historian.files.json_streams import json_table, looks_like_json
from softsensor.historian.files.other_tables import account_for_astray, first_table
from softsensor.historian.files.sources import partition_folders
from softsensor.historian.files.structured import frame_table, read_parquet
from softsensor.historian.files.text import TextFile, TextSheet
from softsensor.historian.files.workbook import Workbook, Worksheet
from softsensor.historian.options import ReadOptions

# Rows under a header that has yet to be found, or a table whose source has named its columns.
Sheet: TypeAlias = TextSheet | Worksheet | CellTable


class Document:
    """An opened file or data frame. Its content decides its ``kind``, whatever its name."""

    def __init__(self, item: File | pd.DataFrame, options: ReadOptions) -> None:
        self._options = options
        self.file = item if isinstance(item, File) else None
        self.frame = item if isinstance(item, pd.DataFrame) else None
        self.workbook: Workbook | None = None
        self._texts: dict[str | None, TextFile] = {}
        self.kind: FileKind = "frame" if self.file is None else _kind(self.file)
        if self.file and self.kind == "parquet":
            self.frame = read_parquet(self.file)
        if self.file and self.kind == "workbook":
            self.workbook = Workbook(self.file)
        elif self.file and options.sheet is not None:
            raise InputError(f"This is not a workbook, so leave out {options.spell('sheet')}.")

    @property
    def name(self) -> str:
        """The file's name, or nothing for a data frame."""
        return self.file.path.name if self.file else ""

    def text(self, encoding: str = "") -> TextFile:
        """Return the file as lines, in the encoding that a description or the user states, if any."""
        assert self.file is not None
        if (stated := encoding or self._options.encoding) not in self._texts:
            self._texts[stated] = TextFile(self.file, stated, self._options.spell)
        return self._texts[stated]

    def sheet(self, description: TableDescription) -> Sheet:
        """Return the sheet that a description names, in its dialect."""
        if self.workbook is not None:
            return self.workbook.sheet(self.workbook.find(description.sheet or 1))
        if self.frame is not None:
            holds = "laboratory results" if self._options.lab else "tags"
            return frame_table(self.frame, "Parquet." if self.file else f"The {holds} are a DataFrame.")
        assert self.file is not None
        if self.kind == "text":
            separator = as_separator(description.separator, self._options.spell("separator"))
            return self.text(description.encoding).split_at(separator)
        return json_table("".join(self.text().blocks()), self.file.path.stem)

    def cells(self, sheet: Sheet, description: TableDescription) -> CellTable:
        """Return a sheet's rows of data under the described names, with a column for each partition."""
        names = [column.name for column in description.columns]
        own = len(names) - len(description.partitions)
        if isinstance(sheet, CellTable):
            table = sheet
        else:
            iso = not any("%" in column.format or column.period for column in description.columns)
            iso &= "%" not in (self._options.time_format or "")
            table = sheet.table(description.data_row, names[:own], description.decimal, iso_times=iso)
            table.headings = sheet.top.row(description.header_row)
            table.titles = list(map(" ".join, sheet.top.rows[: sheet.top.position(description.header_row)]))
            table = first_table(table, self._options)
            account_for_astray(table, getattr(sheet, "separator", ""), self._options)
        folders = partition_folders(self.file.path) if self.file else {}
        for name in description.partitions:
            if name not in folders:
                raise InputError(f"The file lies in no folder named {name}=...")
            table.columns.append(Cells.of_codes(np.zeros(table.size, np.int8), pa.array([folders[name]])))
        table.names, table.keys = names, (*table.keys, *range(own, len(names)))
        return table


def headings_of(sheet: Sheet, description: TableDescription) -> tuple[str, ...]:
    """Return the text by which a layout is recognised: its rows of names and units, less any times there."""
    if isinstance(sheet, CellTable):
        return (" | ".join(sheet.names),)
    numbers = sorted({description.header_row, *description.other_name_rows, description.unit_row} - {0})
    rows = [[re.sub(r"^\d+[-/.]\w+[-/.]\d{2,}\b.*", "", cell) for cell in sheet.top.row(n)] for n in numbers]
    return tuple(" ".join(" | ".join(row).split()).rstrip(" |") for row in rows)


def _kind(file: File) -> FileKind:
    start = file.start()
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start.startswith(b"PAR1") and b"\x15" in start[:16]:
        return "parquet"
    # What tells the other kinds apart is in ASCII, whatever the encoding.
    text = re.sub(rb"[^\x01-\x7f]", b"", start).decode()
    if not text.strip("\x1a \t\r\n") and file.size == len(start):
        raise NoRows("The file is empty.")
    if re.match(r"(?i)\W*<(\?xml|!doctype|html|table)", text):
        raise InputError(
            "This is a web page or XML, whatever its name. Open it in a spreadsheet and save it as CSV."
        )
    return "json" if looks_like_json(text) else "text"
