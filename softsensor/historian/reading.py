"""Reading historian and laboratory exports into DataFrames."""

from typing import Any

import pandas as pd

from softsensor.core.errors import InputError
from softsensor.historian.files.sources import Source, load
from softsensor.historian.frames import to_frame
from softsensor.historian.options import read_options
from softsensor.historian.resampling.grid import choose_grid, gridded
from softsensor.historian.timestamps.microseconds import Duration, duration


def read_historian(
    source: Source, *, every: Duration | None = None, hold: Duration | None = None, **options: Any
) -> pd.DataFrame:
    """Read process data as a historian exports it.

    Everything is detected, and every detection has an option to override it. Where a file can be read in
    two ways, a ValueError names the option that settles it.

    Parameters
    ----------
    source : path, glob, folder, DataFrame, or a list of those
        Delimited or whitespace-separated text, workbooks, Parquet or PI Web API JSON. Several are joined,
        whether they hold different tags or different periods.
    every, hold : duration such as "1min", optional
        Put the tags straight onto a regular grid, as :func:`align` does.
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
        A ``strptime`` pattern, or for numbers "excel" or their unit: "s", "ms", "us", "ns", "min", "h", "d".
    day_first : bool, optional
        Whether 01/02/2024 is the first of February.
    timezone : str, optional
        The zone of the file's clock, such as "Europe/Oslo" or "+01:00". Times with offsets are shown in it.
    dst : {"earlier", "later", "drop"}, optional
        For local times that a clock change skipped, or repeated without the rows' order showing which.
    good_quality : list of codes or words, or {"opc-da", "opc-ua", "any"}, optional
        What counts as good in the quality column.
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
        ``descriptions`` and ``rejected`` (counts by cause) for each tag, and ``notes`` on how the file was
        read. A large table of tags that each have their own times has sparse columns.
    """
    if every is None and hold is not None:
        raise InputError("hold limits how long a value is carried along a grid, so give every as well.")
    export = load(source, read_options(options, lab=False))
    if every is not None:
        grid = choose_grid(export, duration(every, "every"), round_times=True)
        export = gridded(export, grid, None if hold is None else duration(hold, "hold", allow_zero=True))
    return to_frame(export)


def read_lab(source: Source, **options: Any) -> pd.DataFrame:
    """Read laboratory results.

    Censored, pending and cancelled results become NaN and are counted, and repeats of a sample are
    averaged. A result time beside the sampling time is kept for :func:`prepare`.

    Parameters
    ----------
    source : path, glob, folder, DataFrame, or a list of those
    **options
        The reading options of :func:`read_historian`.

    Returns
    -------
    DataFrame of shape (n_sampling_times, n_analyses)
        In the file's units, with ``attrs`` as from :func:`read_historian`. An analysis that is made at
        several sample points is named ``point|analysis``.
    """
    return to_frame(load(source, read_options(options, lab=True)))
