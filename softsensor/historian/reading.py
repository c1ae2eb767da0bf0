"""Reading historian and laboratory exports into DataFrames."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any, ParamSpec

import pandas as pd

from softsensor.core.errors import DataWarning, InputError
from softsensor.core.names import unknown
from softsensor.historian.description import DescriptionLike, as_description
from softsensor.historian.files.sources import Source
from softsensor.historian.frames import to_frame
from softsensor.historian.loading import load, rejection_notes
from softsensor.historian.options import (
    OPTION_NAMES,
    CensorRule,
    Choice,
    Decimal,
    DstRule,
    Layout,
    RepeatRule,
    read_options,
)
from softsensor.historian.resampling.grid import choose_grid, gridded, within_memory
from softsensor.historian.sheet_reading import Known
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Duration, duration

P = ParamSpec("P")


def _suggesting(read: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """Answer a mistyped option with the nearest one, where Python would raise a bare TypeError."""
    known = inspect.signature(read).parameters

    @functools.wraps(read)
    def checked(*arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        for name in options.keys() - known.keys():
            raise InputError(unknown(name, known, "reading option"))
        return read(*arguments, **options)

    return checked


@_suggesting
def read_historian(
    source: Source,
    *,
    every: Duration | None = None,
    hold: Duration | None = None,
    description: DescriptionLike | None = None,
    sheet: Choice | Sequence[Choice] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Decimal | None = None,
    header_row: int | None = None,
    unit_row: int | None = None,
    description_row: int | None = None,
    data_row: int | None = None,
    names: str | Sequence[str] | None = None,
    layout: Layout | None = None,
    time_column: Choice | Sequence[Choice] | None = None,
    tag_column: Choice | Sequence[Choice] | None = None,
    value_column: Choice | None = None,
    quality_column: Choice | None = None,
    result_time_column: Choice | None = None,
    time_format: str | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    dst: DstRule | None = None,
    good_quality: str | int | Sequence[str | int] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    states: str | Sequence[str] | None = None,
    repeats: RepeatRule | None = None,
    censored: CensorRule | None = None,
) -> pd.DataFrame:
    """Read process data as a historian exports it.

    Every option is detected unless it is given. Where a file can be read in two ways, an ``InputError``
    names the option that settles it. A part of the source that failed or was cut off draws a ``DataWarning``.

    Parameters
    ----------
    source : path, glob, folder, data frame, or a list of those
        Delimited or whitespace-separated text, workbooks, Parquet or PI Web API JSON, also zipped or
        gzipped. Several are joined, whether they hold different tags or different periods.
    every, hold : duration such as "1min", optional
        Put the tags straight onto a regular grid, as :func:`align` does. By default they keep their times.
    description : Description, or the path or text of one, optional
        How an earlier file was read. A file with the same headings is read the same way, and any other is
        detected afresh, with a warning. The options below override it.
    sheet : str, int or list, optional
        Sheets by name, or by number from 1.
    encoding, separator, decimal : str, optional
        The text's encoding; one character, "tab" or "whitespace"; "." or ",".
    header_row, unit_row, description_row, data_row : int, optional
        Rows counted from 1, as an editor shows them; 0 for no such row.
    names : list of str, optional
        A name for every column, in place of the file's.
    layout : {"wide", "long", "pairs"}, optional
        A column for each tag; a row for each value; or a column of times for each tag.
    time_column, tag_column : str or list, optional
        Columns by heading, or by number from 1. Two time columns are a date and a time of day, and "none"
        takes the rows in file order. Several tag columns are joined with ``|``.
    value_column, quality_column, result_time_column : str, optional
        Likewise; "none" ignores the quality or the result time.
    time_format : str, optional
        A ``strptime`` pattern, or for numbers "excel", "excel1904", "ticks", "filetime" or their unit: "s",
        "ms", "us", "ns", "min", "h", "d".
    day_first : bool, optional
        Whether 01/02/2024 is the first of February.
    timezone : str, optional
        The zone of the file's clock, such as "Europe/Oslo" or "+01:00". Times with offsets are shown in it.
    dst : {"earlier", "later", "drop"}, optional
        For local times that a clock change skipped, or repeated without the rows' order showing which.
    good_quality : list of codes or words, or a convention, optional
        What counts as good in the quality column: "opc-da", "opc-ua", "wincc", "wonderware", "ip21" or "any".
    missing : number, str or list, optional
        Values that mean "no value", such as -9999.
    states : str or list, optional
        Tags to read as states, although they look like numbers.
    repeats : {"first", "last", "mean"}, optional
        For several values at one time. The default is "last", and "mean" for laboratory results.
    censored : {"drop", "limit", "half"}, optional
        ``<0.01`` becomes NaN (the default), 0.01 or 0.005. ``>2420`` becomes NaN, or else 2420.

    Returns
    -------
    DataFrame of shape (n_times, n_tags)
        Floats in the file's units, NaN for error text and bad quality; categories for equipment states.
        The index is a sorted DatetimeIndex, or a RangeIndex if there are no times. ``attrs`` holds ``units``,
        ``descriptions`` and ``rejected`` (counts by cause) for each tag; ``notes`` on how the file was read;
        ``cells``, which counts what became of every cell; and the text of the ``file_description``. A large
        table of tags that each have their own times has sparse columns.

    See Also
    --------
    read_lab : The same for laboratory results.
    prepare : Reads both, and puts them on the same rows.

    Examples
    --------
    >>> export = pd.DataFrame({"Time": ["13.03.2024 08:00", "13.03.2024 09:00"], "TI101": ["80,5", "Bad"]})
    >>> tags = read_historian(export)
    >>> tags["TI101"].tolist(), tags.attrs["rejected"]
    ([80.5, nan], {'TI101': {'Bad': 1}})
    """
    if every is None and hold is not None:
        raise InputError("hold limits how long a value is carried along a grid, so give every as well.")
    export = _read(locals(), lab=False)
    if every is None or not export.has_rows():
        return to_frame(export)
    with within_memory():
        grid = choose_grid(export, duration(every, "every"), round_times=True)
        return to_frame(
            gridded(export, grid, None if hold is None else duration(hold, "hold", allow_zero=True))
        )


@_suggesting
def read_lab(
    source: Source,
    *,
    description: DescriptionLike | None = None,
    sheet: Choice | Sequence[Choice] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Decimal | None = None,
    header_row: int | None = None,
    unit_row: int | None = None,
    description_row: int | None = None,
    data_row: int | None = None,
    names: str | Sequence[str] | None = None,
    layout: Layout | None = None,
    time_column: Choice | Sequence[Choice] | None = None,
    tag_column: Choice | Sequence[Choice] | None = None,
    value_column: Choice | None = None,
    quality_column: Choice | None = None,
    result_time_column: Choice | None = None,
    time_format: str | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    dst: DstRule | None = None,
    good_quality: str | int | Sequence[str | int] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    states: str | Sequence[str] | None = None,
    repeats: RepeatRule | None = None,
    censored: CensorRule | None = None,
) -> pd.DataFrame:
    """Read laboratory results, as a LIMS exports them or a spreadsheet keeps them.

    Censored, pending and cancelled results become NaN and are counted, and repeats of a sample are
    averaged. A result time beside the sampling time is kept for :func:`prepare`.

    Parameters
    ----------
    source : path, glob, folder, data frame, or a list of those
        As for :func:`read_historian`, which also explains the options. Each is detected unless it is given.

    Returns
    -------
    DataFrame of shape (n_sampling_times, n_analyses)
        In the file's units, with ``attrs`` as from :func:`read_historian`. An analysis that is made at
        several sample points is named ``point|analysis``.

    See Also
    --------
    align : Puts the results on the rows of the tags.

    Examples
    --------
    >>> export = pd.DataFrame({"Sampled": ["2024-03-13", "2024-03-14"], "Test": "S", "Result": ["4", "<1"]})
    >>> read_lab(export, censored="half")["S"].tolist()
    [4.0, 0.5]
    """
    return to_frame(_read(locals(), lab=True), lab=True)


def warn_of(sentences: Sequence[str], stacklevel: int) -> None:
    """Raise each sentence as a warning, at ``stacklevel`` as the caller would count it."""
    for sentence in sentences:
        warnings.warn(sentence, DataWarning, stacklevel=stacklevel + 1)


def _read(arguments: dict[str, Any], *, lab: bool) -> Export:
    options = read_options({name: arguments[name] for name in OPTION_NAMES}, lab=lab)
    described = as_description(arguments["description"])
    tables = (described.lab or described.data) if lab else (described.data or described.lab)
    export = load(arguments["source"], options, Known(tables, edited=True))
    warn_of(export.warnings, stacklevel=4)
    return replace(export, notes=tuple(dict.fromkeys([*export.notes, *rejection_notes(export, lab=lab)])))
