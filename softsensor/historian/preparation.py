"""The whole path from files to tables that an estimator can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, unknown
from softsensor.historian.description import Description, DescriptionLike, as_description
from softsensor.historian.diagnostics.data_summary import assess
from softsensor.historian.diagnostics.faults import Limits
from softsensor.historian.files.sources import Source, fingerprints
from softsensor.historian.frames import describe
from softsensor.historian.loading import SourceReading, load_both, rejection_notes
from softsensor.historian.options import Options, read_options, several
from softsensor.historian.reading import warn_of
from softsensor.historian.recipe import Recipe, fitted_to_sensor
from softsensor.historian.resampling.alignment import fill, place_all
from softsensor.historian.resampling.conditions import parse_condition
from softsensor.historian.resampling.grid import Grid, between, choose_grid, within_memory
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
from softsensor.historian.sheet_reading import Known
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import Duration, Mask, duration, show_duration
from softsensor.historian.vocabulary import same_unit

_NO_DESCRIPTION = Description()
# The other options choose among the training data.
_KEPT_IN_SERVICE = ("hold", "where", "limits", "held")
# A tag is taken for an analysis if this share of its values come with the target's samples, while
# the process tags have this many times more values.
_SAMPLED_TOGETHER, _SPARSER = 0.8, 5


@dataclass(frozen=True, eq=False, repr=False)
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
    warnings : tuple of str
        The notes that were also raised as ``DataWarning``, such as a source that was cut off.
    description : Description
        How the files were read, to be saved, edited and given back.
    recipe : dict
        The description and the options that a fitted sensor keeps, as values that JSON can hold.
    signals, held_targets
        The tags as they were recorded, and the targets that are held analyser values.

    See Also
    --------
    prepare : Makes one.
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
    description: Description = _NO_DESCRIPTION
    recipe: dict[str, Any] | None = None
    signals: dict[str, Signal] | None = None
    held_targets: tuple[str, ...] = ()

    def __repr__(self) -> str:
        spacing = "" if self.every is None else f", {show_duration(self.every.value // 1000)} apart"
        samples = ", ".join(
            f"{name} ({counted(int(count), 'sample')})" for name, count in self.y.count().items()
        )
        troubled = int((self.quality["Problems"] != "").sum())
        return (
            f"PreparedData: {counted(len(self.X), 'row')}{spacing}, of {counted(self.X.shape[1], 'tag')}\n"
            f"  Targets: {samples or 'none'}\n"
            f"  Problems in {counted(troubled, 'tag')} (see .quality); "
            f"{counted(len(self.notes), 'note')} (see .notes)"
        )


@within_memory()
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
    tags, lab : data frame
        From :func:`read_historian` and :func:`read_lab`, or anything that those read.
    every : duration such as "1min", optional
        The spacing of the rows, which then fall on round times; chosen as in :func:`prepare` by default.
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

    See Also
    --------
    prepare : Also chooses tags and rows, and reports faults.

    Examples
    --------
    >>> tags = pd.DataFrame({"T5": [80.0, 81.0]}, pd.to_datetime(["2024-03-01 08:00", "2024-03-01 08:10"]))
    >>> lab = pd.DataFrame({"xB": [0.01]}, pd.to_datetime(["2024-03-01 08:07"]))
    >>> X, y = align(tags, lab, every="5min")
    >>> X["T5"].tolist(), y["xB"].tolist()
    ([80.0, 80.0, 81.0], [nan, 0.01, nan])
    """
    process, results = load_both(tags, lab, [], SourceReading(), SourceReading())
    warn_of(_warnings(process, results), stacklevel=3)
    process, results, notes = _in_period(process, results, start, end)
    inputs = choose_tags(process, [], None, [], notes, keep_empty=True)
    grid = choose_grid(
        inputs, None if every is None else duration(every, "every"), round_times=every is not None
    )
    X = fill(inputs, grid, None if hold is None else duration(hold, "hold", allow_zero=True), notes)
    origins = {name: (results, name) for name in results.numeric()} if results else {}
    y, _, _ = place_all(origins, process, grid, held, notes)
    X.attrs = describe(inputs) | {"notes": notes}
    y.attrs = (describe(results) if results else {}) | {"notes": notes}
    return X, y


@within_memory()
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
    reading: Options | None = None,
    lab_reading: Options | None = None,
    description: DescriptionLike | None = None,
) -> PreparedData:
    """Read process data and laboratory results, and put them on the same rows.

    No value of ``X`` depends on a later row. Faults are reported in ``quality``, not removed.

    Parameters
    ----------
    data, lab : path, glob, folder, data frame, or a list of those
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
    steady_only : bool, default False
        Keep only the samples taken in steady operation.
    reading, lab_reading : ReadOptions or mapping, optional
        Options of :func:`read_historian` for ``data`` and for ``lab``. A ``timezone`` for the data serves
        the laboratory too, and a ``sheet`` for the laboratory without ``lab`` is looked for in ``data``.
    description : Description, or the path or text of one, optional
        How earlier files were read, as for :func:`read_historian`. By default it is detected.

    Returns
    -------
    PreparedData

    See Also
    --------
    align : Only the two tables.
    find_faults : The flags behind ``quality``.

    Examples
    --------
    >>> rows = pd.date_range("2024-03-01 08:00", periods=4, freq="5min")
    >>> tags = pd.DataFrame({"T5": [80.0, 81, 83, 82], "Pump": ["ON", "ON", "OFF", "ON"]}, rows)
    >>> data = prepare(tags, pd.DataFrame({"xB": [0.01]}, rows[1:2]), targets="xB", where="Pump == ON")
    >>> data.X["T5"].tolist()
    [80.0, 81.0, nan, 82.0]
    """
    step = None if every is None else duration(every, "every")
    longest = None if hold is None else duration(hold, "hold", allow_zero=True)
    wanted = as_names(targets, "target")
    described = as_description(description)
    readings = _readings(reading, lab_reading, described, Recipe())
    if lab is None and (readings[1].options.sheet is not None or _is_one_workbook(described)):
        lab = data
    process, results = load_both(data, lab, wanted, *readings)
    if not process.has_rows():
        raise InputError(f"There is no data to prepare. {' '.join(process.notes)}")
    if wanted == ["*"]:
        wanted = results.numeric() if results else []
    used = Description(process.descriptions, results.descriptions if results else ())
    warnings = _warnings(process, results)
    process, results, notes = _in_period(process, results, start, end)
    process, results = _apply_limits(process, results, limits or {}, notes)
    origins = {target: _find_target(target, process, results) for target in wanted}
    inputs = choose_tags(process, wanted, tags, several(exclude_tags), notes)
    if lab is None and (
        analyses := _analyses_among(inputs, [process.signals[name] for _, name in origins.values()])
    ):
        warnings.append(
            f"{listing(analyses)} seem{'s' * (len(analyses) == 1)} to come from the laboratory, and became "
            f"{'inputs' if analyses[1:] else 'an input'} of the model, as if known at the time of sampling. "
            "Give the laboratory file as lab (--lab), or leave them out with exclude_tags= (--exclude-tag)."
        )
        notes.append(warnings[-1])
    warn_of(warnings, stacklevel=3)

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
        "reading": readings[0].options.given() or None,
        "lab_reading": readings[1].options.given() or None,
        "description": None if description is None else str(described),
    }
    found = {given: process.find(given) for given in inputs.signals} | {t: n for t, (_, n) in origins.items()}
    recipe = Recipe(
        {name: options[name] for name in _KEPT_IN_SERVICE if options[name] is not None},
        readings[0].options.given(),
        readings[1].options.given(),
        [each.to_dict() for each in used.data if each.kind != "frame"],
        [each.to_dict() for each in used.lab if each.kind != "frame"],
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
        warnings=tuple(warnings),
        description=used,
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
    wall_clock: bool = False,
    follows: tuple[int, int] | None = None,
    reading: Options | None = None,
    lab_reading: Options | None = None,
    description: DescriptionLike | None = None,
    **preparing: Any,
) -> ServiceData:
    """Read an export as the training files of ``recipe`` were read, however little it holds.

    ``tags`` and the ``targets`` that are in ``data`` get their names from training, and any text in them is
    error text. ``preparing`` takes the options of :func:`prepare`; the period and limits are applied.
    ``wall_clock`` says that the training times had no zone, which matters only without a recipe.
    ``follows`` is the last time that the sensor has seen and its rows' spacing, both in microseconds, if the
    export is to carry on from there.
    """
    trained = Recipe.from_dict(recipe)
    options = trained.options | {name: value for name, value in preparing.items() if value is not None}
    readings = _readings(reading, lab_reading, as_description(description), trained)
    readings = [replace(each, follows=follows) for each in readings]
    if recipe is None and description is None:
        readings = [
            replace(each, amend=partial(fitted_to_sensor, names=names, wall_clock=wall_clock))
            for each, names in zip(readings, ([*tags, *targets], targets), strict=True)
        ]
    process, results = load_both(data, lab, list(targets), *readings, allow_empty=True)
    warnings = _warnings(process, results)
    process = trained.as_trained(process, list(dict.fromkeys([*tags, *targets, *trained.signals])))
    results = results and trained.as_trained(results, list(targets))
    if process.has_rows():
        process = between(process, *period_of(process, options.get("start"), options.get("end")))
    limits = {
        name: limit
        for name, limit in options.get("limits", {}).items()
        if name in preparing.get("limits", {}) or process.matches(name) or (results and results.matches(name))
    }
    process, results = _apply_limits(process, results, limits, [])
    found = {name: results.signals[name] for name in targets if name in results.signals} if results else {}
    for name, signal in list(found.items()):
        if not same_unit(unit := trained.signals.get(name, {}).get("unit", ""), signal.unit):
            warnings.append(
                f"The results of {name!r} are in {signal.unit}, not in {unit} as in training, and "
                "were left out."
            )
            del found[name]
    warn_of(warnings, stacklevel=2)
    if not process.has_rows() and results and results.has_rows():
        process = replace(process, timed=results.timed, zone=results.zone)
    return ServiceData(process, results_table(found, process), options, tuple(warnings))


def _readings(
    reading: Options | None, lab_reading: Options | None, described: Description, trained: Recipe
) -> list[SourceReading]:
    """Return how to read the data and the results: by the user's description, or else as in training."""
    remembered = Description.from_dict({"data": trained.data, "lab": trained.lab})
    return [
        SourceReading(read_options(given, lab=lab), Known(own or kept, earlier, edited=bool(own)))
        for lab, given, own, kept, earlier in (
            (False, reading, described.data, remembered.data, trained.reading),
            (True, lab_reading, described.lab, remembered.lab, trained.lab_reading),
        )
    ]


def _is_one_workbook(described: Description) -> bool:
    return any(lab.sheet and lab.file == data.file for lab in described.lab for data in described.data)


def _warnings(process: Export, results: Export | None) -> list[str]:
    return [*process.warnings, *(results.warnings if results else ())]


def _in_period(
    process: Export, results: Export | None, start: Moment | None, end: Moment | None
) -> tuple[Export, Export | None, list[str]]:
    """Return both exports from ``start`` to ``end``, and notes that count that period's rejections."""
    notes = [*process.notes, *(results.notes if results else ())]
    process = trim(process, start, end, notes)
    if results is not None and (start, end) != (None, None):
        before, results = _count(results), between(results, *period_of(process, start, end))
        notes.append(f"That period left out {before - _count(results):,} of {counted(before, 'result')}.")
    notes += rejection_notes(process, lab=False) + (rejection_notes(results, lab=True) if results else [])
    return process, results, notes


def _count(export: Export) -> int:
    return sum(int(np.count_nonzero(~np.isnan(signal.values))) for signal in export.signals.values())


def _analyses_among(inputs: Export, targets: list[Signal]) -> list[str]:
    """Return the inputs that are from a laboratory's file, or are known only when a target is sampled."""
    counts = {name: np.count_nonzero(~np.isnan(each.values)) for name, each in inputs.signals.items()}
    most = max(counts.values())
    # A table of nothing but samples, each with its measurements, is no mistake.
    found = (
        [name for name in inputs.signals if name in inputs.analyses] if set(counts) - inputs.analyses else []
    )
    for target in targets:
        sampled = target.times[~np.isnan(target.values)]
        for name, signal in inputs.signals.items():
            if 0 < _SPARSER * counts[name] <= most and _SPARSER * len(sampled) <= most:
                together = (
                    np.isin(signal.times[~np.isnan(signal.values)], sampled).mean() >= _SAMPLED_TOGETHER
                )
                found += [name] * bool(together)
    return list(dict.fromkeys(found))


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
        source.signals[name] = signal.without(outside, "outside limits")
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
