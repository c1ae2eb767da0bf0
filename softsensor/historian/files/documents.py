"""Telling the kinds of file apart, and reading their cells as a description says."""

import codecs
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.errors import InputError
from softsensor.historian.description import FileKind, TableDescription
from softsensor.historian.files.archives import File
from softsensor.historian.files.cells import Cells, CellTable, NoRows
from softsensor.historian.files.dialect import WESTERN, as_separator, open_text
from softsensor.historian.files.json_streams import json_table, looks_like_json
from softsensor.historian.files.sources import partition_folders
from softsensor.historian.files.structured import frame_table, read_parquet
from softsensor.historian.files.text import TextFile, TextSheet
from softsensor.historian.files.workbook import Workbook, Worksheet
from softsensor.historian.options import Ambiguous, ReadOptions

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 1 << 20

# Rows under a header that has yet to be found, or a table whose source has named its columns.
Sheet: TypeAlias = TextSheet | Worksheet | CellTable


class Document:
    """An opened file or data frame. Its content decides its ``kind``, whatever its name."""

    def __init__(self, item: File | pd.DataFrame, options: ReadOptions) -> None:
        self._options = options
        self.file = item if isinstance(item, File) else None
        self.frame = item if isinstance(item, pd.DataFrame) else None
        self.workbook: Workbook | None = None
        self.kind: FileKind = "frame" if self.file is None else _kind(self.file, options)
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

    def find_encoding(self) -> str:
        """Return the encoding that was given or that the first bytes show; or else UTF-8, if all of it is."""
        assert self.file is not None
        if encoding := self._options.encoding or _marked_encoding(self.file.start()):
            return encoding
        for encoding in ("utf-8", WESTERN):
            if _decodes(self.file, encoding):
                return encoding
        raise Ambiguous(
            "The text is not UTF-8, and its code page cannot be told from its bytes. Give "
            f"{self._options.spell('encoding', 'cp1251')}, or cp1250, cp850, gbk, shift_jis and so on."
        )

    def text(self, encoding: str) -> TextFile:
        """Return the file as lines."""
        assert self.file is not None
        return TextFile(self.file, encoding, self._options.spell)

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
            return self.text(description.encoding or "utf-8").split_at(separator)
        encoding = self.find_encoding()
        try:
            with open_text(self.file, encoding) as text:
                return json_table(text.read(), self.file.path.stem)
        except UnicodeError:
            raise InputError(
                f"The text is not valid {encoding}. Give {self._options.spell('encoding')}."
            ) from None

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


def _kind(file: File, options: ReadOptions) -> FileKind:
    start = file.start()
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start.startswith(b"PAR1") and b"\x15" in start[:16]:
        return "parquet"
    text = start.decode(options.encoding or _marked_encoding(start) or "utf-8", errors="ignore")
    if not text.strip("\ufeff\x00\x1a \t\r\n") and file.size == len(start):
        raise NoRows("The file is empty.")
    if re.match(r"(?i)\W*<(\?xml|!doctype|html|table)", text):
        raise InputError(
            "This is a web page or XML, whatever its name. Open it in a spreadsheet and save it as CSV."
        )
    return "json" if looks_like_json(text) else "text"


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Western text in UTF-16 has a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(file: File, encoding: str) -> bool:
    try:
        with open_text(file, encoding) as text:
            decoder = codecs.getincrementaldecoder("utf-8")(text.errors or "strict")
            while piece := text.buffer.read(_PIECE):
                if not piece.isascii() or decoder.getstate()[0]:
                    decoder.decode(piece)
            decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
