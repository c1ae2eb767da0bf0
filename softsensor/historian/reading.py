"""Reading historian and laboratory exports into DataFrames."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from softsensor.core.errors import InputError, warn_of
from softsensor.historian.description import DescriptionLike, as_description
from softsensor.historian.files.sources import Source
from softsensor.historian.frames import to_frame
from softsensor.historian.loading import load, rejection_notes
from softsensor.historian.options import ReadOptions, read_options
from softsensor.historian.sheet_reading import Known
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Duration

Reader = TypeVar("Reader", bound=Callable[..., pd.DataFrame])


def _showing_options(read: Reader) -> Reader:
    """Spell out ``**options`` in a function's signature, so that ``help`` and notebooks can offer them."""
    signature = inspect.signature(read)
    *own, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=field.annotation)
        for name, field in ReadOptions.model_fields.items()
    ]
    read.__signature__ = signature.replace(parameters=[*own, *options])  # type: ignore[attr-defined]
    return read


@_showing_options
def read_historian(
    source: Source,
    *,
    every: Duration | None = None,
    hold: Duration | None = None,
    description: DescriptionLike | None = None,
    **options: Any,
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
    **options
        Any field of :class:`ReadOptions`, such as ``sheet="Data"``, ``day_first=True``,
        ``timezone="Europe/Oslo"`` or ``missing=-9999``.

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
    export = _read(source, description, options, lab=False)
    if every is None or not export.has_rows():
        return to_frame(export)
    from softsensor.preparation.resampling import resampled

    return to_frame(resampled(export, every, hold))


@_showing_options
def read_lab(
    source: Source,
    *,
    description: DescriptionLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read laboratory results, as a LIMS exports them or a spreadsheet keeps them.

    Censored, pending and cancelled results become NaN and are counted, and repeats of a sample are
    averaged. A result time beside the sampling time is kept for :func:`prepare`.

    Parameters
    ----------
    source : path, glob, folder, data frame, or a list of those
        As for :func:`read_historian`, and so are ``description`` and the options.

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
    return to_frame(_read(source, description, options, lab=True), lab=True)


def _read(source: Source, description: DescriptionLike | None, given: dict[str, Any], *, lab: bool) -> Export:
    options, described = read_options(given, lab=lab), as_description(description)
    tables = (described.lab or described.data) if lab else (described.data or described.lab)
    export = load(source, options, Known(tables, edited=True))
    warn_of(export.warnings, stacklevel=4)
    export = export.without_counters()
    return replace(export, notes=tuple(dict.fromkeys([*export.notes, *rejection_notes(export, lab=lab)])))
