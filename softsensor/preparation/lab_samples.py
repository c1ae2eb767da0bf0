"""Placing laboratory and analyser results on the rows of a table."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.options import spell
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    Mask,
    Times,
    from_index,
    on_wall_clock,
    show_time,
    to_index,
)
from softsensor.preparation.grid import Grid
from softsensor.preparation.recording import hold_limits
from softsensor.preparation.rules import NO_SIGNAL, Preparation


@dataclass(frozen=True)
class Placed:
    """The targets on the rows of a grid.

    ``y`` has their values, and ``arrivals`` when each became known if the files say. ``samples`` is as from
    :func:`results_table`, with the row of each. ``held`` names the targets that are held analyser values.
    """

    y: pd.DataFrame
    arrivals: pd.DataFrame | None
    samples: pd.DataFrame
    held: tuple[str, ...]


def place(
    targets: Mapping[str, Signal],
    process: Export,
    grid: Grid,
    preparation: Preparation,
    held: bool | None,
    notes: list[str],
    omitted: Counter[str],
) -> Placed:
    """Put each sample on the last row at or before its time, so that the row's tags precede it.

    A target that stands beside the tags in one table goes where the rest of its row goes: to the first row
    at or after its time. The samples that each cut takes are counted in ``omitted``, by its label.
    """
    index, size = process.index(grid.times), len(grid.times)
    values, arrivals, samples, analysers = {}, {}, {}, []
    for name, signal in targets.items():
        if signal.states:
            raise InputError(f"{name!r} holds text such as {signal.states[0]!r}; a target must be a number.")
        analysers += [name] * (_is_held(signal, grid) if held is None else held)
        signal = _samples(name, signal, name in analysers, notes)
        merged, signal = {sample_id for _, sample_id in signal.merged}, preparation.unmerged(name, signal)
        for cut, taken in preparation.omissions(name, signal.times, signal.ids):
            omitted[cut.label] += int((taken & ~signal.bad).sum()) or cut.sample_id in merged
            signal = signal.without(taken, "excluded")
        signal = signal.take(~signal.bad)
        rows, inside = _rows(signal.times, grid, name in preparation.beside_tags)
        samples[name], rows = signal.take(inside), rows[inside]
        counts = np.bincount(rows, minlength=size)
        notes += _notes(name, signal.times, inside, counts, process, grid, name in preparation.beside_tags)
        sums = np.bincount(rows, samples[name].values, minlength=size)
        values[name] = np.where(counts > 0, sums / counts.clip(min=1), np.nan)
        known = np.full(size, NO_TIME)
        if signal.arrivals is not None:
            np.maximum.at(known, rows, signal.arrivals[inside])
        arrivals[name] = to_index(known, process.zone).array
    dated = any(signal.arrivals is not None for signal in targets.values())
    table = results_table(samples, process)
    times = from_index(pd.DatetimeIndex(table["sampled"])) if grid.timed else table["sampled"].to_numpy()
    beside = table["target"].isin(preparation.beside_tags)
    table["row"] = index[np.where(beside, _rows(times, grid, True)[0], _rows(times, grid, False)[0])]
    y = pd.DataFrame(values, index=index, dtype=float)
    return Placed(y, pd.DataFrame(arrivals, index=index) if dated else None, table, tuple(analysers))


def new_analyses(values: Array, before: float = np.nan) -> Mask:
    """Mark where a held analyser's value changes, given the one ``before`` these. NaN is no change."""
    new, present = np.zeros(len(values), dtype=bool), ~np.isnan(values)
    new[present] = np.diff(values[present], prepend=before) != 0
    return new


def _samples(name: str, signal: Signal, held: bool, notes: list[str]) -> Signal:
    """Return the results in a signal. A held analyser has one wherever its value changes."""
    signal = signal.take(~np.isnan(signal.values))
    if not held:
        return signal
    new = new_analyses(signal.values)
    notes.append(
        f"{name} is held between analyses: its {counted(len(new), 'value')} count as "
        f"{counted(int(new.sum()), 'sample')}; {spell('held', False)} counts them all."
    )
    return signal.take(new)


def _notes(
    name: str, times: Times, inside: Mask, counts: Times, process: Export, grid: Grid, beside_tags: bool
) -> Iterator[str]:
    dated = grid.timed and (grid.step or DAY) < DAY and len(times) and not beside_tags
    if dated and not (on_wall_clock(times, process.zone) % DAY).any():
        yield f"The samples of {name} have no time of day, so they are matched with midnight's tags."
    if not inside.all():
        yield f"{name}: left out {counted(int((~inside).sum()), 'sample')} outside the tags' period."
        if grid.timed and not inside.any():
            first, last = (show_time(time, process.zone) for time in times[[0, -1]])
            yield f"The samples of {name} run from {first} to {last}."
    if (counts > 1).any():
        yield (
            f"{name}: {counted(int(counts[counts > 1].sum()), 'sample')} fell on the same row as another, "
            f"and were averaged into {counted(int((counts > 1).sum()), 'row')}."
        )


def _rows(times: Times, grid: Grid, beside_tags: bool) -> tuple[Times, np.ndarray]:
    if beside_tags:
        rows = np.searchsorted(grid.times, times)
        return rows, (rows < len(grid.times)) & (times > grid.times[0] - (grid.step or 1))
    rows = np.searchsorted(grid.times, times, side="right") - 1
    if grid.step is None and grid.timed:
        reach = hold_limits(grid.times, None)[rows]
    else:
        reach = (
            np.diff(grid.times, append=grid.times[-1] + (grid.step or 1))[rows]
            if grid.step
            else np.ones_like(rows)
        )
    return rows, (rows >= 0) & (times - grid.times[rows] < reach)


def _is_held(signal: Signal, grid: Grid) -> bool:
    """Tell an analyser's value, copied from row to row, from separate results that happen to be equal."""
    present = ~np.isnan(signal.values)
    copies = int(np.sum(signal.values[1:] == signal.values[:-1]))
    if copies < max(0.4 * present.sum(), 3):
        return False
    gaps = np.diff(signal.times[present])
    if not grid.timed or np.median(gaps) <= np.clip(grid.step or HOUR, 15 * MINUTE, HOUR):
        return True
    # Slow, coarse results repeat by chance, but then many of them also stand alone.
    starts = np.flatnonzero(np.diff(signal.values[present], prepend=np.nan) != 0)
    regular = np.mean(gaps == np.median(gaps)) >= 0.8
    return bool(regular and len(starts) > 2 and np.mean(np.diff(starts) == 1) < 0.1)


def results_table(signals: Mapping[str, Signal], clock: Export) -> pd.DataFrame:
    """Return a row for each result, with NaN for one that was rejected, in order of sampling.

    The columns are target, sampled, value, arrived and sample_id, and the times are on the zone of ``clock``.
    """
    tables = []
    for target, signal in (signals or {"": NO_SIGNAL}).items():
        signal = signal.take(signal.bad | ~np.isnan(signal.values))
        arrivals = np.full(len(signal.times), NO_TIME) if signal.arrivals is None else signal.arrivals
        columns = {
            "target": target,
            "sampled": to_index(signal.times, clock.zone) if clock.timed else signal.times,
            "value": signal.values,
            "arrived": to_index(arrivals, clock.zone),
            "sample_id": "" if signal.ids is None else signal.ids,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("sampled", kind="stable", ignore_index=True)
