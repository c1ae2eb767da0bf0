"""The whole path from files to tables that an estimator can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.names import as_names, listing, unknown
from softsensor.core.text import counted
from softsensor.historian.clock import NO_TIME, Duration, Mask, duration, show_duration, to_index
from softsensor.historian.grid import Grid, between, choose_grid, on_grid
from softsensor.historian.options import read_options, several, spell
from softsensor.historian.quality import assess
from softsensor.historian.reading import Source, fingerprints, load
from softsensor.historian.samples import check_clocks, place
from softsensor.historian.selection import Moment, Period, in_period, matching_tags, moment, satisfied
from softsensor.historian.signals import Export, describe

Limits = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class PreparedData:
    """Tags and targets on the same rows, with an account of how they got there.

    Attributes
    ----------
    X : DataFrame of shape (n_rows, n_tags)
        The tags as floats in engineering units, in time order, NaN where missing. The index is a
        DatetimeIndex, or row numbers if the data has no time column.
    y : DataFrame of shape (n_rows, n_targets)
        Each sample on the row of its sampling time, and NaN between samples.
    arrivals : DataFrame of shape (n_rows, n_targets), or None
        When each value of ``y`` became known (NaT elsewhere), if the laboratory file says so.
    kept : Series of bool, shape (n_rows,)
        False on the rows that an excluded period or a condition emptied.
    every : Timedelta or None
        The spacing of the rows; None if they are uneven or have no times.
    units, descriptions : dict
        By tag and target, for those that the files give.
    analyses : tuple of str
        Everything that the laboratory file offers as a target.
    notes : tuple of str
        How the files were read, and all that was left out, in plain sentences.
    quality : DataFrame
        A row for each tag and target: unit, counts, range and the problems found.
    sources : dict
        The SHA-256 of each file, by file name.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    arrivals: pd.DataFrame | None
    kept: pd.Series
    every: pd.Timedelta | None
    units: dict[str, str]
    descriptions: dict[str, str]
    analyses: tuple[str, ...]
    notes: tuple[str, ...]
    quality: pd.DataFrame
    sources: dict[str, str]


def prepare(
    data: Source,
    lab: Source | None = None,
    *,
    targets: str | Sequence[str] = (),
    tags: str | Sequence[str] | None = None,
    exclude_tags: str | Sequence[str] = (),
    every: Duration | None = None,
    hold: Duration | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    exclude_periods: str | Sequence[Period] = (),
    where: str | Sequence[str] = (),
    limits: Limits | None = None,
    held: bool | None = None,
    steady_only: bool = False,
    reading: Mapping[str, Any] | None = None,
    lab_reading: Mapping[str, Any] | None = None,
) -> PreparedData:
    """Read process data and laboratory results, and put them on the same rows.

    No value of ``X`` depends on a later row. Faults are reported in ``quality``, not removed.

    Parameters
    ----------
    data, lab : path, glob, folder, DataFrame, or a list of those
        As for :func:`read_historian` and :func:`read_lab`. They may be one workbook.
    targets : str or sequence of str
        Analyses in ``lab`` or columns of ``data``, which become the columns of ``y``.
    tags : str or sequence of str, optional
        Exactly the columns of ``X``, in this order. By default, all tags that hold numbers, less the
        targets. ``*`` and ``?`` are wildcards here and in ``exclude_tags``.
    exclude_tags : str or sequence of str
        Tags to leave out.
    every : duration such as "5min", optional
        The spacing of the rows. By default an evenly spaced table keeps its own, an unevenly dated one
        stays row by row, and tags with their own times get a round step near their typical spacing.
    hold : duration, optional
        The longest that a value is carried forward; see :func:`align`.
    start, end : time, optional
        The period to use, ends included. Row numbers from 0 if there are no times.
    exclude_periods : sequence of "START..END" or (start, end)
        Periods to empty. Their rows stay, as NaN, unless the rows are unevenly spaced.
    where : str or sequence of str
        Conditions such as ``"Feed > 10"`` or ``"Pump == RUNNING"``. Other rows are emptied likewise.
    limits : mapping of name to (low, high), optional
        Values of a tag or target outside its limits become NaN. Either limit may be None.
    held : bool, optional
        Whether the targets are analyser values copied from row to row, each to count once. Detected
        by default.
    steady_only : bool
        Keep only the samples taken in steady operation.
    reading, lab_reading : mapping, optional
        Options of :func:`read_historian` for ``data`` and for ``lab``. A ``timezone`` for the data serves
        the laboratory too, and a ``sheet`` for the laboratory without ``lab`` is looked for in ``data``.

    Returns
    -------
    PreparedData
    """
    step = None if every is None else duration(every, "every")
    longest = None if hold is None else duration(hold, "hold", allow_zero=True)
    wanted = as_names(targets, "target")
    if lab is None and (lab_reading or {}).get("sheet") is not None:
        lab = data
    process, results = _load_both(data, lab, wanted, reading or {}, lab_reading or {})
    notes = [*process.notes, *(results.notes if results else ())]
    process = _trim(process, start, end, notes)
    process, results = _apply_limits(process, results, limits or {}, notes)
    origins = {target: _find_target(target, process, results) for target in wanted}
    inputs = _choose_tags(process, wanted, tags, several(exclude_tags), notes)

    grid = choose_grid(inputs if process.shared_times() is None else process, step)
    X = _fill(inputs, grid, longest, notes)
    y, arrivals = _place_all(origins, process, grid, held, notes)
    outputs = {target: source.signals[name] for target, (source, name) in origins.items()}
    kept = _kept_rows(process, grid, longest, several(exclude_periods), several(where), y, notes)
    assessment = assess(inputs, outputs, X, kept)
    notes += assessment.notes
    if not kept.all():
        X.loc[~kept], y.loc[~kept] = np.nan, np.nan
    if steady_only:
        notes.append(f"Left out {counted(_samples(y, ~assessment.steady), 'sample')} taken while unsteady.")
        y.loc[~assessment.steady] = np.nan
    rows = kept if grid.timed and grid.step is None else slice(None)
    about = describe(replace(inputs, signals=inputs.signals | outputs))
    return PreparedData(
        X=X.loc[rows],
        y=y.loc[rows],
        arrivals=None if arrivals is None else arrivals.where(y.notna()).loc[rows],
        kept=pd.Series(kept, index=X.index, name="kept").loc[rows],
        every=None if grid.step is None else pd.Timedelta(microseconds=grid.step),
        units=about["units"],
        descriptions=about["descriptions"],
        analyses=tuple(_numeric(results)) if results else (),
        notes=tuple(notes),
        quality=assessment.table,
        sources=fingerprints([data] if lab is None else [data, lab]),
    )


def align(
    tags: Source,
    lab: Source | None = None,
    every: Duration | None = None,
    *,
    hold: Duration | None = None,
    held: bool | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Put tags on a regular grid using only the past, and each laboratory sample at its sampling time.

    Parameters
    ----------
    tags, lab : DataFrame
        From :func:`read_historian` and :func:`read_lab`, or anything that those read.
    every : duration such as "1min", optional
        The spacing of the rows; chosen as in :func:`prepare` by default.
    hold : duration, optional
        The longest that a value is carried forward. By default five times the tag's average spacing so
        far, and at least 15 minutes and one step. A bad value always ends the holding.
    held : bool, optional
        Whether ``lab`` holds analyser values copied from row to row, each to count once. Detected by
        default.
    start, end : time, optional
        The period to use, ends included.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_tags)
        The latest value of each tag at each row, as floats. Tags of equipment states are left out.
    y : DataFrame of shape (n_rows, n_analyses)
        Each sample on the last row at or before its time, and NaN between samples. The ``attrs`` of both
        tables hold ``units``, ``descriptions`` and ``notes``, which count whatever was left out.
    """
    process, results = _load_both(tags, lab, [], {}, {})
    notes = [*process.notes, *(results.notes if results else ())]
    inputs = _choose_tags(_trim(process, start, end, notes), [], None, [], notes, keep_empty=True)
    grid = choose_grid(inputs, None if every is None else duration(every, "every"))
    X = _fill(inputs, grid, None if hold is None else duration(hold, "hold", allow_zero=True), notes)
    origins = {name: (results, name) for name in _numeric(results)} if results else {}
    y, _ = _place_all(origins, process, grid, held, notes)
    X.attrs = describe(inputs) | {"notes": notes}
    y.attrs = (describe(results) if results else {}) | {"notes": notes}
    return X, y


def _load_both(
    data: Source,
    lab: Source | None,
    targets: list[str],
    reading: Mapping[str, Any],
    lab_reading: Mapping[str, Any],
) -> tuple[Export, Export | None]:
    process = load(data, read_options(reading, lab=False))
    if lab is None:
        return process, None
    options = read_options({"timezone": reading.get("timezone"), **lab_reading}, lab=True)
    results = load(lab, options, wanted=targets)
    check_clocks(process, results)
    return process, results


def _numeric(export: Export) -> list[str]:
    return [name for name, signal in export.signals.items() if not signal.states]


def _trim(export: Export, start: Moment | None, end: Moment | None, notes: list[str]) -> Export:
    if start is None and end is None:
        return export
    trimmed = between(export, moment(start, export), moment(end, export, end=True))
    before, after = (sum(len(signal.times) for signal in each.signals.values()) for each in (export, trimmed))
    period = f"from {'the start' if start is None else start} to {'the end' if end is None else end}"
    if not after:
        raise ValueError(f"There is no data {period}. Change {spell('start')} or {spell('end')}.")
    notes.append(f"Using the data {period} left out {before - after:,} of {counted(before, 'value')}.")
    return trimmed


def _apply_limits(
    process: Export, results: Export | None, limits: Limits, notes: list[str]
) -> tuple[Export, Export | None]:
    process = replace(process, signals=dict(process.signals))
    results = results and replace(results, signals=dict(results.signals))
    for given, (low, high) in limits.items():
        source, name = _find_target(given, process, results, "tag")
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not low <= high:
            raise ValueError(f"The limits of {given!r} must be low, then high; got {low:g} and {high:g}.")
        signal = source.signals[name]
        outside = (signal.values < low) | (signal.values > high)
        rejected = signal.rejected.copy()
        rejected["outside limits"] += int(outside.sum())
        values = np.where(outside, np.nan, signal.values)
        source.signals[name] = replace(signal, values=values, bad=signal.bad | outside, rejected=+rejected)
        notes.append(f"{name}: left out {counted(int(outside.sum()), 'value')} outside {low:g} to {high:g}.")
    return process, results


def _find_target(
    target: str, process: Export, results: Export | None, what: str = "target"
) -> tuple[Export, str]:
    for source in (results, process):
        if source is not None and source.matches(target):
            return source, source.find(target, what)
    raise ValueError(unknown(target, [*(results.signals if results else ()), *process.signals], what))


def _choose_tags(
    process: Export,
    targets: list[str],
    tags: str | Sequence[str] | None,
    excluded: list[str],
    notes: list[str],
    *,
    keep_empty: bool = False,
) -> Export:
    """Return the signals that become the columns of X, under the names that the caller uses."""
    taken = {name for target in targets for name in process.matches(target)}
    unwanted = matching_tags(excluded, process)
    reasons = {"as asked": unwanted}
    if tags is None:
        chosen = {name: name for name in process.signals if name not in taken}
        reasons["as states, which serve in conditions"] = [n for n in chosen if process.signals[n].states]
        if not keep_empty:
            reasons["for want of any value"] = [
                n for n in chosen if np.isnan(process.signals[n].values).all()
            ]
    else:
        chosen = {}
        for given in as_names(tags, "tag"):
            if process.matches(given):
                chosen[given] = process.find(given)
            else:
                chosen |= {name: name for name in matching_tags([given], process) if name not in taken}
        for given, name in chosen.items():
            if name in taken:
                raise ValueError(f"{given!r} is a target, so it cannot also be a tag to estimate it from.")
            if process.signals[name].states and name not in unwanted:
                raise ValueError(f"{given!r} holds states, not numbers; use it in {spell('where')} instead.")
    for reason, names in reasons.items():
        if names:
            notes.append(f"Left out {counted(len(names), 'tag')} {reason}: {listing(names)}.")
            chosen = {given: name for given, name in chosen.items() if name not in names}
    if not chosen:
        raise ValueError(f"No tag with numbers is left to estimate from. {' '.join(notes)}")
    return replace(process, signals={given: process.signals[name] for given, name in chosen.items()})


def _fill(inputs: Export, grid: Grid, hold: int | None, notes: list[str]) -> pd.DataFrame:
    values = np.empty((len(inputs.signals), len(grid.times)))
    for row, signal in zip(values, inputs.signals.values(), strict=True):
        row[:] = on_grid(signal, grid, hold)
    notes.append(grid.note)
    if not grid.own_rows:
        limit = "five times its tag's average spacing or 15 min" if hold is None else show_duration(hold)
        recorded = sum(int(np.isfinite(signal.values).sum()) for signal in inputs.signals.values())
        notes.append(
            f"Each row takes the latest of the {counted(recorded, 'recorded value')}, held for at most {limit}."
        )
    if empty := int(np.isnan(values).all(axis=0).sum()):
        notes.append(f"No tag has a value on {counted(empty, 'row')}.")
    return pd.DataFrame(values.T, index=inputs.index(grid.times), columns=list(inputs.signals), copy=False)


def _place_all(
    origins: Mapping[str, tuple[Export, str]],
    process: Export,
    grid: Grid,
    held: bool | None,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    index = process.index(grid.times)
    one_table = process.shared_times() is not None
    values, arrivals = {}, {}
    for target, (source, name) in origins.items():
        placed = place(name, source, grid, held=held, beside_tags=one_table and source is process)
        values[target], arrivals[target] = placed.values, placed.arrivals
        notes += placed.notes
    y = pd.DataFrame(values, index=index, dtype=float)
    if all(times is None for times in arrivals.values()):
        return y, None
    unknown_times = np.full(len(index), NO_TIME)
    stamps = {
        target: to_index(unknown_times if times is None else times, process.zone).array
        for target, times in arrivals.items()
    }
    return y, pd.DataFrame(stamps, index=index)


def _kept_rows(
    process: Export,
    grid: Grid,
    hold: int | None,
    periods: list[Period],
    conditions: list[str],
    y: pd.DataFrame,
    notes: list[str],
) -> Mask:
    kept = np.ones(len(grid.times), dtype=bool)
    rules = [(f"Excluding {period}", ~in_period(period, grid.times, process)) for period in periods]
    rules += [(f"Keeping only {rule}", satisfied(rule, process, grid, hold)) for rule in conditions]
    for rule, allowed in rules:
        lost = kept & ~allowed
        samples = f" and {counted(_samples(y, lost), 'sample')}" if len(y.columns) else ""
        notes.append(f"{rule} left out {counted(int(lost.sum()), 'row')}{samples}.")
        kept &= allowed
        if not kept.any():
            raise ValueError(f"{rule} leaves no rows. Loosen the conditions or the excluded periods.")
    return kept


def _samples(y: pd.DataFrame, rows: Mask) -> int:
    return int(y.notna().to_numpy()[rows].sum())
