"""The first step of detection: a table's dialect, its header rows, and the name and unit of each column."""

from collections import Counter
from dataclasses import replace

import pyarrow as pa

from softsensor.historian.description import Column, TableDescription
from softsensor.historian.files.cells import CellTable
from softsensor.historian.files.dialect import WHITESPACE, separator_name
from softsensor.historian.files.documents import Document, Sheet, headings_of
from softsensor.historian.files.text import TextSheet
from softsensor.historian.files.top import Top
from softsensor.historian.layout.header import Header, find_header, given_names
from softsensor.historian.layout.separator import find_separator, fit_headings
from softsensor.historian.options import ReadOptions
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.values.numbers import proven_marks
from softsensor.historian.vocabulary import names_time, unit_in_name


def find_shape(document: Document, sheet_name: str, options: ReadOptions) -> tuple[TableDescription, Sheet]:
    """Return a description in which no column has a role yet, and the sheet that it describes."""
    description = TableDescription(file=document.name, kind=document.kind, sheet=sheet_name, lab=options.lab)
    if document.kind == "text":
        text = document.text()
        separator = find_separator(text, options)
        description = description.replace(
            encoding=options.encoding or "", separator=separator_name(separator)
        )
        sheet: Sheet = text.split_at(separator)
    else:
        sheet = document.sheet(description)
    if isinstance(sheet, CellTable):
        names = sheet.names if options.names is None else given_names(options, len(sheet.names))
        description = description.replace(columns=tuple(Column(name=n, unit=unit_in_name(n)) for n in names))
    else:
        description = _with_header(description, sheet, options)
    own = {column.name.casefold() for column in description.columns}
    partitions = tuple(
        n for n in (document.file.partitions if document.file else ()) if n.casefold() not in own
    )
    return description.replace(
        headings=headings_of(sheet, description),
        partitions=partitions,
        columns=(*description.columns, *(Column(name=name) for name in partitions)),
    ), sheet


def _with_header(description: TableDescription, sheet: Sheet, options: ReadOptions) -> TableDescription:
    assert not isinstance(sheet, CellTable)
    top = sheet.top
    if isinstance(sheet, TextSheet) and sheet.separator == WHITESPACE:
        top = Top(fit_headings(top.rows, sheet.text.lines), top.numbers)
    header = find_header(top, options)
    width = max(map(len, top.rows))
    if isinstance(sheet, TextSheet):
        sample = sheet.sample(header.data_row)
        header, width = _fit_width(header, sample, sheet.separator, options)
        marks = proven_marks(pa.array([cell for row in sample for cell in row], pa.string()))
        description = description.replace(decimal=next(iter(marks)) if len(marks) == 1 else None)
    headings = ([*row, *[""] * width][:width] for row in (header.names, header.units, header.descriptions))
    return description.replace(
        header_row=header.header_row,
        other_name_rows=header.other_name_rows,
        unit_row=header.unit_row,
        description_row=header.description_row,
        data_row=header.data_row,
        columns=tuple(
            Column(name=name, unit=unit or unit_in_name(name), description=text)
            for name, unit, text in zip(*headings, strict=True)
        ),
    )


def _fit_width(
    header: Header, sample: list[list[str]], separator: str, options: ReadOptions
) -> tuple[Header, int]:
    """Return the number of columns: that of the names, or without names that of most rows."""
    usual = Counter(map(len, sample)).most_common(1)[0][0]
    if header.fields is None or options.names is not None:
        return header, usual if separator == WHITESPACE else max(usual, len(header.names))
    first, kinds = sample[0], list(map(kind_of, sample[0][:2]))
    # A stray decimal comma also makes a field too many.
    if usual != header.fields + 1 or not first[-1] or (separator == "," and "." not in "".join(first[1:])):
        return header, header.fields
    is_index = len(sample) > 2 and len({row[0] for row in sample if row[0].isdecimal()}) == len(sample)
    empty = [i for i in range(usual) if not any(any(row[i : i + 1]) for row in sample)]
    if empty and empty == list(range(empty[0], empty[-1] + 1)) and len(sample) > 1:
        place = empty[-1]
    elif kinds == [Kind.TIME, Kind.CLOCK] and not any(map(names_time, header.names[1:2])):
        place = 1
    elif (kinds[0] is Kind.TIME and not names_time(header.names[0])) or is_index:
        # R and pandas can leave out the heading of the index.
        place = 0
    else:
        return header, header.fields
    rows = (header.names, header.units, header.descriptions)
    names, units, descriptions = ([*row[:place], "", *row[place:]] for row in rows)
    return replace(header, names=names, units=units, descriptions=descriptions), usual
