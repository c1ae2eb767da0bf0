"""Small tables that people keep in spreadsheets, such as gains and step tests, read as they stand."""

from pathlib import Path

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.historian.files.cells import as_text
from softsensor.historian.files.text import find_encoding, read_text, text_rows
from softsensor.historian.files.workbook import Workbook, sheet_table
from softsensor.historian.options import ReadOptions
from softsensor.historian.values.numbers import decimal_marks, parse_numbers


def read_table(path: PathLike, sheet: str | int | None = None) -> pd.DataFrame:
    """Return a CSV file of any dialect, or a sheet, with its headings, and its row numbers as the index.

    A column of numbers has floats, NaN where empty. Any other has text, "" where empty.
    """
    path, options = Path(path), ReadOptions(unit_row=0, description_row=0)
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            book = Workbook(path)
            name = book.find(1 if sheet is None else sheet)
            table = sheet_table(name, book.rows(name), options)
        else:
            table = read_text(path, find_encoding(start, options), options)
        used = [i for i, cells in enumerate(table.columns) if table.names[i] or cells.sample]
        columns = []
        for i, marks in decimal_marks(table, used, options).items():
            numbers = parse_numbers(table, i, marks, options).numbers
            is_text = (np.isnan(numbers) & table.columns[i].filled()).any()
            columns.append(table.columns[i].text().fill_null("").to_pylist() if is_text else numbers)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    frame = pd.DataFrame(dict(enumerate(columns)), index=table.first_row + np.arange(table.size))
    filled = np.logical_or.reduce([cells.filled() for cells in table.columns])
    return frame.set_axis([table.names[i] for i in used], axis=1)[filled]


def read_rows(path: PathLike, sheet: str | int | None = None) -> list[list[str]]:
    """Return every row of a CSV file of any dialect, or of a sheet, as trimmed text."""
    path, options = Path(path), ReadOptions()
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        book = Workbook(path)
        return [list(map(as_text, row)) for row in book.rows(book.find(1 if sheet is None else sheet))]
    return text_rows(path, find_encoding(start, options))
