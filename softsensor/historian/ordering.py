"""Putting signals in time order with one value at each time, and joining those of several files."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.options import Ambiguous, Spelling
from softsensor.historian.signals import Export, Rejections, Signal, fold
from softsensor.historian.timestamps.microseconds import HOUR, NO_TIME, Times, Zone, show_time
from softsensor.historian.vocabulary import same_unit

# A tag that has several different values at this share of its times is several tags, or lacks a time of day.
_CONFLICTING_SHARE = 0.6
# Clocks go back in the small hours.
_LATEST_CLOCK_CHANGE = 3


def in_order(export: Export, given_rule: str | None, spell: Spelling, *, laboratory: bool) -> Export:
    """Sort each signal by time and settle its repeated times.

    Repeats of a laboratory sample are averaged. Otherwise the value that was written last stands.
    """
    rule = given_rule or ("mean" if laboratory else "last")
    plans: dict[int, tuple[np.ndarray | slice, Times, np.ndarray]] = {}
    signals, unsorted, repeats, merged, conflicts = {}, False, 0, 0, Counter[str]()
    for name, signal in export.signals.items():
        if id(signal.times) not in plans:
            plans[id(signal.times)] = _plan(signal.times)
            repeats += len(signal.times) - len(plans[id(signal.times)][1])
        order, times, starts = plans[id(signal.times)]
        unsorted |= not isinstance(order, slice)
        if len(times) == len(signal.times):
            signals[name] = signal.take(order, times)
            continue
        signals[name], differing = _settle(signal.take(order), times, starts, rule)
        present = signal.times[~np.isnan(signal.values)]
        merged += len(present) - len(np.unique(present))
        if signal.counter:
            continue
        conflicts[name] = int(differing.sum())
        if given_rule is None and not laboratory:
            _refuse_many(name, signal.values, times, differing, export.zone, spell)
    notes = list(export.notes)
    if unsorted:
        notes.append("The rows were not in time order, and were sorted.")
    if repeats:
        kept = {"mean": "their mean", "first": "the first", "last": "the last"}[rule]
        differed = (
            f"the values differed {counted(conflicts.total(), 'time')}, in {listing(+conflicts, 3)}, and "
            f"{kept} was kept; see {spell('repeats')}"
        )
        notes.append(
            f"Merged {counted(repeats, 'row')} with a repeated time: "
            f"{differed if +conflicts else 'no values differed'}."
        )
        if +conflicts and export.zone is None and any(map(_repeats_an_hour, export.signals.values())):
            notes.append(
                f"A whole hour repeats, as when daylight saving ends; {spell('timezone')} keeps both."
            )
    cells = export.cells + Counter({"at a repeated time": merged})
    return replace(export, signals=signals, notes=tuple(notes), cells=cells)


def _plan(times: Times) -> tuple[np.ndarray | slice, Times, np.ndarray]:
    """Return the order of the rows, the distinct times, and where each starts in that order."""
    steps = np.diff(times)
    if (steps > 0).all():
        return slice(None), times, np.arange(0)
    order: np.ndarray | slice = slice(None)
    if (steps < 0).any():
        rows = np.arange(len(times))[:: -1 if np.sign(steps).sum() < 0 else 1]
        order = rows[np.argsort(times[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(times[order], prepend=times.min() - 1))
    return order, times[order][starts], starts


def _settle(signal: Signal, times: Times, starts: np.ndarray, rule: str) -> tuple[Signal, np.ndarray]:
    """Return a sorted signal with one row for each time, and mark the times whose values differed."""
    values, present = signal.values, ~np.isnan(signal.values)
    differing = np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)
    rows = np.where(present, np.arange(len(values)), np.nan)
    chosen = (np.fmin if rule == "first" else np.fmax).reduceat(rows, starts)
    settled = signal.take(np.where(np.isnan(chosen), starts, chosen).astype(int), times)
    values = settled.values
    if rule == "mean" and not signal.states:
        sums, counts = (np.add.reduceat(each, starts) for each in (np.nan_to_num(signal.values), 1 * present))
        values = np.where(differing, sums / counts.clip(min=1), values)
        if signal.arrivals is not None and settled.arrivals is not None:
            known = np.maximum.reduceat(np.where(present, signal.arrivals, signal.arrivals.min()), starts)
            settled = replace(settled, arrivals=np.where(differing, known, settled.arrivals))
    bad = np.logical_or.reduceat(signal.bad, starts) & np.isnan(values)
    merged = {}
    if signal.ids is not None:
        results = pd.DataFrame({"time": signal.times, "id": signal.ids, "value": signal.values})[present]
        shared = results[results.groupby("time")["id"].transform("nunique") > 1]
        merged = shared.groupby(["time", "id"], sort=False)["value"].mean().to_dict()
    return replace(settled, values=values, bad=bad, merged={**merged, **signal.merged}), differing


def _refuse_many(
    name: str, values: np.ndarray, times: Times, differing: np.ndarray, zone: Zone, spell: Spelling
) -> None:
    if len(times) == 1:
        # Two values at the only time are a correction. More are a day whose time of day was not understood.
        too_many = len(np.unique(values[~np.isnan(values)])) > 2
    else:
        too_many = differing.mean() > _CONFLICTING_SHARE
    if too_many:
        raise Ambiguous(
            f"{name!r} has several different values at {differing.sum():,} of its {len(times):,} times, "
            f"first at {show_time(times[differing][0], zone)}. If the rows belong to different tags, give "
            f"{spell('tag_column')}; if the time of day is in another column, "
            f"{spell('time_column')} for both; otherwise {spell('repeats', 'mean')}, "
            "'first' or 'last'."
        )


def _repeats_an_hour(signal: Signal) -> bool:
    steps = np.diff(signal.times)
    return bool(
        np.any((steps < 0) & (steps > -HOUR) & (signal.times[1:] // HOUR % 24 <= _LATEST_CLOCK_CHANGE))
    )


def merge(parts: dict[str, Export], rule: str | None, spell: Spelling, *, laboratory: bool) -> Export:
    """Join the exports of several files or sheets, which may hold different tags or different periods."""
    (first_label, first), *_ = parts.items()
    for label, part in parts.items():
        _check_alike({first_label: first, label: part}, spell)
    pieces: dict[str, dict[str, Signal]] = {}
    for label, part in parts.items():
        earlier = {fold(name): name for name in pieces if name not in part.signals}
        for name, signal in part.signals.items():
            pieces.setdefault(earlier.pop(fold(name), name) if name not in pieces else name, {})[label] = (
                signal
            )
    clocks: dict[tuple[int, ...], Times] = {}
    signals = {}
    for name, each in pieces.items():
        source = tuple(id(signal.times) for signal in each.values())
        if source not in clocks:
            times = np.concatenate([signal.times for signal in each.values()])
            clocks[source] = times if first.timed else np.arange(len(times))
        signals[name] = concatenated(name, each if first.timed else _renumbered(each), clocks[source])
    cells, size = (
        sum((part.cells for part in parts.values()), Counter()),
        sum(each.size for each in parts.values()),
    )
    merged = Export(signals, first.timed, first.zone, cells=cells, size=size)
    if first.timed:
        return in_order(merged, rule, spell, laboratory=laboratory)
    if merged.shared_times() is None or len({tuple(each) for each in pieces.values()}) not in (1, len(parts)):
        raise InputError(
            f"{listing(parts)} have no times, so they can be joined only if they have the same columns, or "
            "different columns and the same number of rows."
        )
    return replace(
        merged, notes=(*merged.notes, f"Having no times, {listing(parts)} were joined in that order.")
    )


def _check_alike(pair: dict[str, Export], spell: Spelling) -> None:
    for what, has, remedy in (
        ("a time column", lambda part: part.timed, spell("time_column")),
        ("a time zone", lambda part: part.zone is not None, spell("timezone", "Europe/Oslo")),
    ):
        having = {has(part): label for label, part in pair.items()}
        if len(having) == 2:
            raise InputError(f"{having[True]} has {what} and {having[False]} has none. Give {remedy}.")


def _renumbered(pieces: dict[str, Signal]) -> dict[str, Signal]:
    """Number the rejected cells of files without times by their rows in the joined table."""
    renumbered, start = {}, 0
    for label, signal in pieces.items():
        rows = signal.rejections.times
        rejections = replace(signal.rejections, times=np.where(rows == NO_TIME, NO_TIME, rows + start))
        renumbered[label], start = replace(signal, rejections=rejections), start + len(signal.times)
    return renumbered


def concatenated(name: str, pieces: dict[str, Signal], times: Times | None = None) -> Signal:
    """Return the pieces of a signal, by where they are from, one after another."""
    parts = list(pieces.values())
    times = np.concatenate([part.times for part in parts]) if times is None else times
    if len(parts) == 1:
        return replace(parts[0], times=times)
    unit = next((part.unit for part in parts if part.unit), "")
    if not all(same_unit(unit, part.unit) for part in parts):
        units = ", ".join(f"{part.unit} in {label}" for label, part in pieces.items() if part.unit)
        raise InputError(f"{name!r} changes its unit: {units}. Export all in one unit.")
    if any(not part.states and np.isfinite(part.values).any() for part in parts):
        # Where other files have numbers, a file with nothing but text holds errors, not states.
        parts = [part.as_numbers() for part in parts]
    states = {fold(state): state for part in reversed(parts) for state in part.states}
    values = [
        np.array([*(list(states).index(fold(s)) for s in part.states), np.nan])[
            np.nan_to_num(part.values, nan=-1).astype(int)
        ]
        if part.states
        else part.values
        for part in parts
    ]

    def joined(arrays: list[np.ndarray | None], unknown: object, kind: type) -> np.ndarray | None:
        if all(each is None for each in arrays):
            return None
        own = zip(arrays, parts, strict=True)
        return np.concatenate(
            [np.full(len(part.times), unknown, kind) if each is None else each for each, part in own]
        )

    return Signal(
        times,
        np.concatenate(values),
        np.concatenate([part.bad for part in parts]),
        tuple(states.values()),
        unit,
        next((part.description for part in parts if part.description), ""),
        Rejections.joined(part.rejections for part in parts),
        joined([part.arrivals for part in parts], NO_TIME, np.int64),
        joined([part.ids for part in parts], "", object),
        # A short file may not show that a column only counts.
        sum(len(part.times) for part in parts if part.counter) > len(times) / 2,
        {key: value for part in parts for key, value in part.merged.items()},
    )
