"""Small tables that people keep in spreadsheets, such as gains and step tests, read as they stand."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.historian.description import Role
from softsensor.historian.files.archives import File
from softsensor.historian.files.cells import NoRows, as_text
from softsensor.historian.files.dialect import split
from softsensor.historian.files.documents import Document
from softsensor.historian.layout.separator import find_separator
from softsensor.historian.layout.shape import find_shape
from softsensor.historian.notation.conventions import with_decimal_marks
from softsensor.historian.options import ReadOptions
from softsensor.historian.values.numbers import parse_numbers

_OPTIONS = ReadOptions(unit_row=0, description_row=0)


def read_table(path: PathLike, sheet: str | int | None = None) -> pd.DataFrame:
    """Return a CSV file of any dialect, or a sheet, with its headings, and its row numbers as the index.

    A column of numbers has floats, NaN where empty. Any other has text, "" where empty.
    """
    with _opened(path, sheet) as (document, name):
        description, rows = find_shape(document, name, _OPTIONS)
        table = document.cells(rows, description)
        if table.warnings:
            raise InputError(f"{table.warnings[0]} Mend that row.")
        description = description.changed({i: {"role": Role.VALUE} for i in range(len(table.columns))})
        description = with_decimal_marks(table, description, stated=False)
    used = [i for i, cells in enumerate(table.columns) if table.names[i] or cells.sample]
    columns = []
    for i in used:
        numbers = parse_numbers(table, i, description.marks(i)).numbers
        is_text = (np.isnan(numbers) & table.columns[i].filled()).any()
        columns.append(table.columns[i].text().fill_null("").to_pylist() if is_text else numbers)
    frame = pd.DataFrame(dict(enumerate(columns)), index=table.first_row + np.arange(table.size))
    return frame.set_axis([table.names[i] for i in used], axis=1)[table.any_filled(used)]


def read_rows(path: PathLike, sheet: str | int | None = None) -> list[list[str]]:
    """Return every row of a CSV file of any dialect, or of a sheet, as trimmed text."""
    try:
        with _opened(path, sheet) as (document, name):
            if document.workbook is not None:
                return [list(map(as_text, row)) for row in document.workbook.sheet(name).rows]
            top = document.text()
            lines = io.StringIO("".join(top.blocks())).readlines()
            lines[:1] = ["\n"] if top.declared_separator else lines[:1]
            return [list(map(str.strip, row)) for row in split(lines, find_separator(top, _OPTIONS))[0]]
    except NoRows:
        return []


@contextmanager
def _opened(path: PathLike, sheet: str | int | None) -> Iterator[tuple[Document, str]]:
    """Yield a file and the name of its sheet, and put the file's name on any refusal."""
    try:
        document = Document(File(Path(path)), _OPTIONS)
        yield document, document.workbook.find(1 if sheet is None else sheet) if document.workbook else ""
    except InputError as error:
        error.args = (f"{Path(path).name}: {error}",)
        raise
