"""Placing laboratory and analyser results on the rows of a table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.options import spell
from softsensor.historian.resampling.grid import Grid, hold_limits
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    Times,
    on_wall_clock,
    show_time,
    to_index,
)


@dataclass(frozen=True)
class Placed:
    """A target's value on each row, when it became known, and what became of the other samples."""

    values: Array
    arrivals: Times | None
    notes: list[str]
    held: bool


def check_clocks(tags: Export, lab: Export) -> None:
    """Refuse laboratory results whose times cannot be compared with those of the tags."""
    if not (tags.has_rows() and lab.has_rows()):
        return
    if tags.timed != lab.timed:
        without, prefix = ("laboratory results", "lab-") if tags.timed else ("tags", "")
        raise InputError(
            f"The {without} have no time column, so samples cannot be matched with rows. Name it with "
            f"{spell('time_column', prefix=prefix)}, and give {spell('time_format', prefix=prefix)} if "
            "needed."
        )
    if (tags.zone is None) != (lab.zone is None):
        zoned, plain = ("tags", "laboratory results") if lab.zone is None else ("laboratory results", "tags")
        option = spell("timezone", "Europe/Oslo", prefix="lab-" if lab.zone is None else "")
        raise InputError(
            f"The times of the {zoned} have a time zone and those of the {plain} do not, so they could be "
            f"hours apart. Read the {plain} with the zone of their clock, such as {option}."
        )
    if not tags.timed:
        rows = [max(len(signal.times) for signal in each.signals.values()) for each in (tags, lab)]
        if rows[0] != rows[1]:
            raise InputError(
                f"Without times, samples are matched row by row, but the tags have {rows[0]:,} rows and the "
                f"laboratory results {rows[1]:,}. Give both a time column, or the same rows."
            )


def place(name: str, source: Export, grid: Grid, *, held: bool | None, beside_tags: bool) -> Placed:
    """Put each sample on the last row at or before its time, so that the row's tags precede it.

    A target that stands ``beside_tags`` in one table goes where the rest of its row goes: to the first
    row at or after its time.
    """
    signal, notes = source.signals[name], []
    if signal.states:
        raise InputError(f"{name!r} holds text such as {signal.states[0]!r}; a target must be a number.")
    if held is None:
        held = _is_held(signal, grid)
    signal = signal.take(~np.isnan(signal.values))
    if held:
        new = np.diff(signal.values, prepend=np.nan) != 0
        notes.append(
            f"{name} is held between analyses: its {counted(len(new), 'value')} count as "
            f"{counted(int(new.sum()), 'sample')}; {spell('held', False)} counts them all."
        )
        signal = signal.take(new)
    if source.timed and (grid.step or DAY) < DAY and len(signal.times) and not beside_tags:
        wall = on_wall_clock(signal.times, source.zone)
        if not (wall % DAY).any():
            notes.append(
                f"The samples of {name} have no time of day, so they are matched with midnight's tags."
            )
    rows, inside = _rows(signal.times, grid, beside_tags)
    if not inside.all():
        notes.append(f"{name}: left out {counted(int((~inside).sum()), 'sample')} outside the tags' period.")
        if source.timed and not inside.any():
            first, last = (show_time(time, source.zone) for time in signal.times[[0, -1]])
            notes.append(f"The samples of {name} run from {first} to {last}.")
    signal, rows = signal.take(inside), rows[inside]
    counts = np.bincount(rows, minlength=len(grid.times))
    if (counts > 1).any():
        notes.append(
            f"{name}: {counted(int(counts[counts > 1].sum()), 'sample')} fell on the same row as another, "
            f"and were averaged into {counted(int((counts > 1).sum()), 'row')}."
        )
    sums = np.bincount(rows, signal.values, minlength=len(grid.times))
    arrivals = None
    if signal.arrivals is not None:
        arrivals = np.full(len(grid.times), NO_TIME)
        np.maximum.at(arrivals, rows, signal.arrivals)
    return Placed(np.where(counts > 0, sums / counts.clip(min=1), np.nan), arrivals, notes, held)


def _rows(times: Times, grid: Grid, beside_tags: bool) -> tuple[Times, np.ndarray]:
    if beside_tags:
        rows = np.searchsorted(grid.times, times)
        return rows, (rows < len(grid.times)) & (times > grid.times[0] - (grid.step or 1))
    rows = np.searchsorted(grid.times, times, side="right") - 1
    if grid.step is None and grid.timed:
        reach = hold_limits(grid.times, None, None)[rows]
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
    none = Signal(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool))
    tables = []
    for target, signal in (signals or {"": none}).items():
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
