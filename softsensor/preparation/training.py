"""The whole path from files to tables that an estimator can take."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.checks.data_summary import assess
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError, warn_of
from softsensor.core.names import as_names, listing
from softsensor.core.schema import validated
from softsensor.historian.description import Description, DescriptionLike, as_description
from softsensor.historian.files.sources import Source, fingerprints
from softsensor.historian.frames import describe
from softsensor.historian.loading import SourceReading, load_both, rejection_notes
from softsensor.historian.options import Options, several
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import Duration, Mask, duration
from softsensor.preparation.exclusions import Cut, Exclusion
from softsensor.preparation.grid import choose_grid, within_memory
from softsensor.preparation.lab_samples import place
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.recipe import Recipe, warnings_of
from softsensor.preparation.recording import Recording
from softsensor.preparation.resampling import holding_notes, rows_of, tags_on
from softsensor.preparation.rules import Preparation
from softsensor.preparation.selection import Moment, Period, between, choose_tags, find_in, period_of, trim

# A tag is taken for an analysis if this share of its values come with the target's samples, while
# the process tags have this many times more values.
_SAMPLED_TOGETHER, _SPARSER = 0.8, 5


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
    warn_of(warnings_of(process, results), stacklevel=3)
    process, results, notes = _in_period(process, results, start, end)
    inputs = choose_tags(process, [], None, [], notes, keep_empty=True)
    grid = choose_grid(
        inputs, None if every is None else duration(every, "every"), round_times=every is not None
    )
    longest = None if hold is None else duration(hold, "hold", allow_zero=True)
    X = tags_on(inputs, grid, longest)
    notes += holding_notes(inputs, grid, longest, X)
    analyses = {name: results.signals[name] for name in results.numeric()} if results else {}
    y = place(analyses, process, grid, Preparation(), held, notes, Counter()).y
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
    exclusions: Sequence[Exclusion | Mapping[str, Any]] = (),
    where: str | Sequence[str] = (),
    limits: Mapping[str, str | tuple[float | None, float | None]] | None = None,
    held: bool | None = None,
    steady_only: bool = False,
    reading: Options | None = None,
    lab_reading: Options | None = None,
    description: DescriptionLike | None = None,
) -> PreparedData:
    """Read process data and laboratory results, and put them on the same rows.

    No value of ``X`` depends on a later row. Faults are reported in ``quality``, not removed. A sensor that
    is fitted to the result keeps its grid, holding, limits and conditions, and applies them to raw readings.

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
    exclusions : sequence of Exclusion, or of mappings with its keys
        Periods of whole rows or of some tags, and single samples, to leave out, each with its reason. A
        sensor leaves them out too, if it is shown those times again.
    where : str or sequence of str
        Conditions such as ``"Feed > 10"`` or ``"Pump == RUNNING"``. Other rows are emptied likewise.
    limits : mapping of name to (low, high) or "LOW..HIGH", optional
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
    wanted, described = as_names(targets, "target"), as_description(description)
    excluded = [validated(Exclusion, each, "exclusions") for each in _listed(exclusions)]
    readings = Recipe().readings(reading, lab_reading, described)
    if lab is None and (readings[1].options.sheet is not None or _is_one_workbook(described)):
        lab = data
    process, results = load_both(data, lab, wanted, *readings)
    if not process.has_rows():
        raise InputError(f"There is no data to prepare. {' '.join(process.notes)}")
    if wanted == ["*"]:
        wanted = results.numeric() if results else []
    used = Description(process.descriptions, results.descriptions if results else ())
    warnings = warnings_of(process, results)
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
    whole = process, results
    process, results, notes = _in_period(process, results, start, end)
    # An excluded sample may lie outside the period in use. An open period ends with that one.
    cuts = [Cut.of(each, *(whole if each.period is None else (process, results))) for each in excluded]
    rules = Preparation(cuts=tuple(cuts)).with_options(options, process, results)
    for condition in rules.conditions:
        condition.check(process.signals[condition.tag])
    # A target's exclusions take whole samples, which a held analyser's values are not yet.
    taken, analysed = Counter[str](), {find_in(target, process, results)[1] for target in wanted}
    process = _cleaned(process, rules, analysed, notes, taken)
    results = results and _cleaned(results, rules, results.signals, notes, taken)
    origins = {target: find_in(target, process, results) for target in wanted}
    inputs = choose_tags(process, wanted, tags, several(exclude_tags), notes)
    outputs = {target: source.signals[name] for target, (source, name) in origins.items()}
    if lab is None and (analyses := _analyses_among(inputs, list(outputs.values()))):
        warnings.append(
            f"{listing(analyses)} seem{'s' * (len(analyses) == 1)} to come from the laboratory, and became "
            f"{'inputs' if analyses[1:] else 'an input'} of the model, as if known at the time of sampling. "
            "Give the laboratory file as lab (--lab), or leave them out with exclude_tags= (--exclude-tag)."
        )
        notes.append(warnings[-1])
    warn_of(warnings, stacklevel=3)

    # From here on, tags and targets go by the names that the user gave them.
    found = {given: process.find(given) for given in inputs.signals} | {t: n for t, (_, n) in origins.items()}
    names = {name: given for given, name in found.items()}
    signals = {names.get(each.tag, each.tag): process.signals[each.tag] for each in rules.conditions}
    one_table = process.shared_times() is not None
    beside = [target for target, (source, _) in origins.items() if one_table and source is process]
    rules = replace(rules.renamed(names), beside_tags=tuple(beside))

    grid = choose_grid(process if one_table else inputs, step)
    X = tags_on(inputs, grid, rules.hold)
    notes += holding_notes(inputs, grid, rules.hold, X)
    placed = place(outputs, process, grid, rules, held, notes, taken)
    y, reasons = placed.y, rows_of(rules, replace(process, signals=signals), grid).excluded
    left_out, kept = _account(rules, reasons, y, taken, notes), ~reasons.astype(bool)
    if not kept.all():
        X.loc[~kept], y.loc[~kept] = np.nan, np.nan
    unusable = {
        name: signal
        for name, signal in process.signals.items()
        if tags is None and (signal.states or np.isnan(signal.values).all())
    }
    assessment = assess(inputs.signals | unusable, outputs, X, y, kept)
    notes += assessment.notes
    if steady_only:
        notes.append(f"Left out {counted(_samples(y, ~assessment.steady), 'sample')} taken while unsteady.")
        y.loc[~assessment.steady] = np.nan
    rows = kept if grid.timed and grid.step is None else slice(None)
    about = describe(replace(inputs, signals=inputs.signals | outputs))
    recipe = Recipe.of(
        readings, used, {given: (name, about["units"].get(given, "")) for given, name in found.items()}
    )
    # A period that was given without a reason only chooses among the training rows.
    rules = replace(
        rules, tags=tuple(X), cuts=rules.cuts[: len(excluded)], held_targets=placed.held, recipe=recipe
    )
    X, samples = X.loc[rows], placed.samples
    X.attrs = rules.as_attrs()
    return PreparedData(
        X=X,
        y=y.loc[rows],
        arrivals=None if placed.arrivals is None else placed.arrivals.where(y.notna()).loc[rows],
        kept=pd.Series(kept, index=y.index, name="kept").loc[rows],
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
        samples=samples[
            y.notna().to_numpy()[
                y.index.get_indexer(samples["row"]), y.columns.get_indexer(samples["target"])
            ]
        ],
        exclusions=left_out,
        preparation=replace(rules, recording=Recording(grid.step)),
        signals=signals | inputs.signals | outputs,
    )


def _is_one_workbook(described: Description) -> bool:
    return any(lab.sheet and lab.file == data.file for lab in described.lab for data in described.data)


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


def _listed(exclusions: Any) -> list[Any]:
    return [exclusions] if isinstance(exclusions, Exclusion | Mapping) else several(exclusions)


def _cleaned(
    export: Export, rules: Preparation, analyses: Collection[str], notes: list[str], taken: Counter[str]
) -> Export:
    """Return an export without the values that are outside limits or cut from a tag, and count those."""
    signals = {}
    for name, signal in export.signals.items():
        own = replace(rules, cuts=()) if name in analyses else rules
        for cut, rejected in own.rejections(name, signal.times, signal.values):
            if cut is None:
                low, high = rules.limits[name]
                notes.append(
                    f"{name}: left out {counted(int(rejected.sum()), 'value')} outside {low:g} to {high:g}."
                )
            else:
                taken[cut.label] += int(rejected.sum())
        signals[name] = own.cleaned(name, signal)
    return replace(export, signals=signals)


def _account(
    rules: Preparation, reasons: Array, y: pd.DataFrame, taken: Counter[str], notes: list[str]
) -> tuple[dict[str, str], ...]:
    """Note what each cut and condition left out, given each row's reason, and return that for the cuts."""
    remaining = np.ones(len(reasons), dtype=bool)

    def rows_lost(rule: str, samples: int, *sentences: str) -> str:
        lost = remaining & np.logical_or.reduce([reasons == sentence for sentence in sentences])
        remaining[lost] = False
        if not remaining.any():
            raise InputError(f"{rule} leaves no rows. Loosen the conditions or the excluded periods.")
        results = f" and {counted(samples + _samples(y, lost), 'sample')}" if y.shape[1] else ""
        return counted(int(lost.sum()), "row") + results

    entries = []
    for cut in rules.cuts:
        rule = f"Excluding {cut.label}"
        lost = counted(taken[cut.label], "value" if cut.sample_id is None else "result")
        lost = rows_lost(rule, taken[cut.label], cut.sentence) if cut.of_rows else lost
        notes.append(f"{rule}{f' ({cut.reason})' * bool(cut.reason)} left out {lost}.")
        entries.append({"what": cut.label, "reason": cut.reason, "left_out": lost})
    for condition in rules.conditions:
        rule = f"Keeping only {condition}"
        notes.append(f"{rule} left out {rows_lost(rule, 0, condition.unmet, condition.unknown)}.")
    return tuple(entries)


def _samples(y: pd.DataFrame, rows: Mask) -> int:
    return int(y.notna().to_numpy()[rows].sum())
