"""The whole path from files to tables that an estimator can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.names import as_names, unknown
from softsensor.core.text import counted
from softsensor.historian.diagnostics.data_summary import assess
from softsensor.historian.diagnostics.faults import Limits
from softsensor.historian.files.sources import Source, fingerprints
from softsensor.historian.frames import describe
from softsensor.historian.options import several
from softsensor.historian.recipe import Recipe
from softsensor.historian.resampling.alignment import fill, load_both, place_all
from softsensor.historian.resampling.conditions import parse_condition
from softsensor.historian.resampling.grid import Grid, between, choose_grid
from softsensor.historian.resampling.lab_samples import results_table
from softsensor.historian.resampling.row_filters import (
    Moment,
    Period,
    choose_tags,
    in_period,
    period_of,
    satisfied,
    trim,
)
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import Duration, Mask, duration

# The other options choose among the training data.
_KEPT_IN_SERVICE = ("hold", "where", "limits", "held")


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
        A row for each tag and target, with the columns Unit, Values, Missing %, Rejected, Min, Median, Max
        and Problems. Tags of states, and those without values, are here although they are not in ``X``.
    sources : dict
        The SHA-256 of each file, by file name.
    settings : dict
        The options that were given, so that the same tables can be made again.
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
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    recipe: dict[str, Any] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    held_targets: tuple[str, ...] = ()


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
    description: PathLike | None = None,
) -> PreparedData:
    """Read process data and laboratory results, and put them on the same rows.

    No value of ``X`` depends on a later row. Faults are reported in ``quality``, not removed.

    Parameters
    ----------
    data, lab : path, glob, folder, DataFrame, or a list of those
        As for :func:`read_historian` and :func:`read_lab`. They may be one workbook.
    targets : str or sequence of str
        Analyses in ``lab`` or columns of ``data``, which become the columns of ``y``. "*" means every
        analysis in ``lab``.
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
    process, results = load_both(data, lab, wanted, reading or {}, lab_reading or {})
    if wanted == ["*"]:
        wanted = results.numeric() if results else []
    notes = [*process.notes, *(results.notes if results else ())]
    process = trim(process, start, end, notes)
    process, results = _apply_limits(process, results, limits or {}, notes)
    origins = {target: _find_target(target, process, results) for target in wanted}
    inputs = choose_tags(process, wanted, tags, several(exclude_tags), notes)

    grid = choose_grid(inputs if process.shared_times() is None else process, step)
    X = fill(inputs, grid, longest, notes)
    y, arrivals, held_targets = place_all(origins, process, grid, held, notes)
    outputs = {target: source.signals[name] for target, (source, name) in origins.items()}
    kept = _kept_rows(process, grid, longest, several(exclude_periods), several(where), y, notes)
    unusable = {
        name: signal
        for name, signal in process.signals.items()
        if tags is None and (signal.states or np.isnan(signal.values).all())
    }
    assessment = assess(inputs.signals | unusable, outputs, X, kept)
    notes += assessment.notes
    if not kept.all():
        X.loc[~kept], y.loc[~kept] = np.nan, np.nan
    if steady_only:
        notes.append(f"Left out {counted(_samples(y, ~assessment.steady), 'sample')} taken while unsteady.")
        y.loc[~assessment.steady] = np.nan
    rows = kept if grid.timed and grid.step is None else slice(None)
    about = describe(replace(inputs, signals=inputs.signals | outputs))
    options = {
        "tags": tags,
        "exclude_tags": several(exclude_tags) or None,
        "every": every,
        "hold": hold,
        "start": start,
        "end": end,
        "exclude_periods": several(exclude_periods) or None,
        "where": several(where) or None,
        "limits": limits or None,
        "held": held,
        "steady_only": steady_only or None,
        "reading": reading or None,
        "lab_reading": lab_reading or None,
    }
    found = {given: process.find(given) for given in inputs.signals} | {t: n for t, (_, n) in origins.items()}
    recipe = Recipe(
        {name: options[name] for name in _KEPT_IN_SERVICE if options[name] is not None},
        dict(reading or {}),
        dict(lab_reading or {}),
        signals={
            given: {"name": name, "unit": about["units"].get(given, "")} for given, name in found.items()
        },
    )
    beside = {target: outputs[target] for target, (source, _) in origins.items() if source is process}
    conditions = [parse_condition(text, process.matches).tag for text in several(where)]
    return PreparedData(
        X=X.loc[rows],
        y=y.loc[rows],
        arrivals=None if arrivals is None else arrivals.where(y.notna()).loc[rows],
        kept=pd.Series(kept, index=X.index, name="kept").loc[rows],
        every=None if grid.step is None else pd.Timedelta(microseconds=grid.step),
        units=about["units"],
        descriptions=about["descriptions"],
        analyses=tuple(results.numeric()) if results else (),
        notes=tuple(notes),
        quality=assessment.table,
        sources=fingerprints([data] if lab is None else [data, lab]),
        settings={name: value for name, value in options.items() if value is not None},
        recipe=recipe.to_dict(),
        signals={tag: process.signals[process.find(tag)] for tag in conditions} | inputs.signals | beside,
        held_targets=held_targets,
    )


@dataclass(frozen=True, eq=False)
class ServiceData:
    """An export that was read for a fitted sensor.

    ``results`` has the columns target, sampled, value, arrived and sample_id, with NaN for a rejected value.
    ``options`` are those of :func:`prepare`: the ones from training, overridden by the ones given now.
    """

    process: Export
    results: pd.DataFrame
    options: dict[str, Any]
    warnings: tuple[str, ...]


def load_in_service(
    data: Source,
    lab: Source | None = None,
    recipe: Mapping[str, Any] | None = None,
    *,
    targets: Sequence[str] = (),
    tags: Sequence[str] = (),
    reading: Mapping[str, Any] | None = None,
    lab_reading: Mapping[str, Any] | None = None,
    description: PathLike | None = None,
    **preparing: Any,
) -> ServiceData:
    """Read an export as the training files of ``recipe`` were read, however little it holds.

    ``tags`` and the ``targets`` that are in ``data`` get their names from training, and any text in them is
    error text. ``preparing`` takes the options of :func:`prepare`; the period and limits are applied.
    """
    trained = Recipe.from_dict(recipe)
    options = trained.options | {name: value for name, value in preparing.items() if value is not None}
    reading, lab_reading = (
        trained.reading | dict(reading or {}),
        trained.lab_reading | dict(lab_reading or {}),
    )
    process, results = load_both(data, lab, list(targets), reading, lab_reading)
    process = trained.as_trained(process, list(dict.fromkeys([*tags, *targets, *trained.signals])))
    results = results and trained.as_trained(results, list(targets))
    period = period_of(process, options.get("start"), options.get("end"))
    process = between(process, *period)
    limits = {
        name: limit
        for name, limit in options.get("limits", {}).items()
        if name in preparing.get("limits", {}) or process.matches(name) or (results and results.matches(name))
    }
    process, results = _apply_limits(process, results, limits, [])
    found = {name: results.signals[name] for name in targets if name in results.signals} if results else {}
    clock = process if process.signals or results is None else results
    return ServiceData(process, results_table(found, clock), options, ())


def _apply_limits(
    process: Export, results: Export | None, limits: Limits, notes: list[str]
) -> tuple[Export, Export | None]:
    process = replace(process, signals=dict(process.signals))
    results = results and replace(results, signals=dict(results.signals))
    for given, (low, high) in limits.items():
        source, name = _find_target(given, process, results, "tag")
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not low <= high:
            raise InputError(f"The limits of {given!r} must be low, then high; got {low:g} and {high:g}.")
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
    message = unknown(target, [*(results.signals if results else ()), *process.signals], what)
    if results is None and what == "target":
        message += " If it is in a laboratory file, or on another sheet, give that file as lab (--lab)."
    raise InputError(message)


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
            raise InputError(f"{rule} leaves no rows. Loosen the conditions or the excluded periods.")
    return kept


def _samples(y: pd.DataFrame, rows: Mask) -> int:
    return int(y.notna().to_numpy()[rows].sum())
