"""Choosing the rows of a table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.options import spell
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Times,
    on_wall_clock,
    show_duration,
    show_time,
)
from softsensor.historian.timestamps.zones import start_of

MAX_GRID_ROWS = 50_000_000
MAX_GRID_CELLS = 250_000_000
# A grid longer than this is refused when nine tenths of it would lie in one gap.
MAX_EMPTY_GRID_ROWS = 1_000_000
# Making, checking and copying a grid takes about this many bytes for each value, and more for each row.
_BYTES_PER_CELL, _BYTES_PER_ROW = 20, 100
# Rows are regular if this share of their gaps is this close to the usual one.
_REGULAR_SHARE, _JITTER = 0.8, 0.1
# Rows this far apart or more are shifts or days, which keep to the plant's clock when it changes.
_SHIFT = 3 * HOUR
_SMALLER = f"Use a longer step, {spell('every')}, or a shorter period, {spell('start')} and {spell('end')}."

_ROUND_STEPS = np.array(
    [SECOND // n for n in (1000, 100, 10, 2)]
    + [unit * n for unit in (SECOND, MINUTE) for n in (1, 2, 5, 10, 15, 20, 30)]
    + [HOUR * n for n in (1, 2, 3, 4, 6, 8, 12)]
    + [DAY, 7 * DAY]
)


@dataclass(frozen=True)
class Grid:
    """The times of a table's rows. ``step`` is None if they are not evenly spaced.

    ``own_rows`` is true if they are the rows of the file itself, with any that it skips put back.
    """

    times: Times
    step: int | None
    note: str
    own_rows: bool = True
    timed: bool = True


def choose_grid(export: Export, step: int | None, *, round_times: bool = False) -> Grid:
    """Return rows ``step`` apart; or, without a step, the rows that suit the data.

    A table that already has that spacing keeps its own times, unless they must be ``round_times``.
    """
    shared = export.shared_times()
    if not export.timed:
        if step is not None:
            raise InputError(
                f"{spell('every')} needs times, and the data has no time column. Leave it out, or name "
                f"the column with {spell('time_column')}."
            )
        rows = max((signal.times for signal in export.signals.values()), key=len)
        note = f"The {counted(len(rows), 'row')} are taken as evenly spaced, in file order."
        return Grid(rows, None, note, timed=False)
    usual = 0
    if shared is not None and len(shared) > 1:
        usual = _usual_gap(shared)
        if grid := _own_grid(export, shared, step, round_times):
            return grid
    if step is None:
        # Days and months differ in length, and a grid would move such rows by a whole step.
        if shared is not None and _is_filled(export) and (not _is_regular(shared) or usual > 20 * HOUR):
            note = (
                f"Kept the file's own {counted(len(shared), 'row')}, unevenly spaced; "
                f"{spell('every')} puts them on a regular grid."
            )
            return Grid(shared, None, note)
        step = _round_step(export, closely=shared is not None and _is_regular(shared))
    return _regular(export, step, None, by_wall=export.zone is not None and step % DAY == 0)


def _usual_gap(times: Times) -> int:
    return int(np.quantile(np.diff(times), 0.5, method="lower"))


def _own_grid(export: Export, times: Times, step: int | None, round_times: bool) -> Grid | None:
    """Return the grid on which a table's rows lie already, in UTC or on the plant's clock, if any."""
    beats = {False: times}
    if export.zone is not None and _usual_gap(times) >= _SHIFT:
        wall = on_wall_clock(times, export.zone)
        beats |= {True: wall} if np.array_equal(start_of(wall, export.zone), times) else {}
    for by_wall, beat in beats.items():
        usual = _usual_gap(beat)
        on_beat = not ((beat - beat[0]) % usual).any()
        on_beat &= not round_times or _next_round(int(times[0]), usual, export) == times[0]
        if on_beat and (step == usual or (step is None and _is_regular(beat))):
            return _regular(export, usual, int(times[0]), by_wall=by_wall)
    return None


def _is_regular(times: Times) -> bool:
    gaps = np.diff(times)
    return len(gaps) > 0 and np.mean(np.abs(gaps / np.median(gaps) - 1) < _JITTER) >= _REGULAR_SHARE


def _is_filled(export: Export) -> bool:
    """Tell a table of complete rows from a list of events, each of which fills one cell of its row."""
    return np.mean([np.mean(each.bad | ~np.isnan(each.values)) for each in export.signals.values()]) > 0.6


def _round_step(export: Export, *, closely: bool) -> int:
    """Return a round step near the spacing of the typical tag, or ``closely`` that one less its jitter."""
    recorded = (signal.times[signal.bad | ~np.isnan(signal.values)] for signal in export.signals.values())
    spacings = [np.median(np.diff(times)) for times in recorded if len(times) > 1] or [MINUTE]
    typical = np.quantile(spacings, 0.5, method="lower")
    steps = _ROUND_STEPS
    if closely:
        multiples = np.round(typical / steps).clip(min=1) * steps
        return int([typical, *multiples[np.abs(multiples / typical - 1) < 0.03]][-1])
    return int(steps[np.argmin(np.abs(np.log(steps / typical)))])


def _next_round(time: int, step: int, export: Export) -> int:
    """Return the first time from ``time`` on that is round on the plant's own clock."""
    wall = int(on_wall_clock(np.array([time]), export.zone)[0])
    return time + -wall % step


def _regular(export: Export, step: int, origin: int | None, *, by_wall: bool) -> Grid:
    """Return rows ``step`` apart, on the plant's clock if ``by_wall``, where a day may have 23 hours."""
    clocks = list(
        {id(each.times): each.times for each in export.signals.values() if len(each.times)}.values()
    )
    first, last = min(int(times[0]) for times in clocks), max(int(times[-1]) for times in clocks)
    own_rows = origin is not None
    if by_wall:
        first, last, origin = on_wall_clock(np.array([first, last, origin or first]), export.zone).tolist()
        origin = origin if own_rows else first + -first % step
    origin = _next_round(first, step, export) if origin is None else origin
    count = max((last - origin) // step + 1, 1)
    _refuse_oversize(export, clocks, count, step)
    times = origin + step * np.arange(count, dtype=np.int64)
    times = start_of(times, export.zone) if by_wall else times
    span = f"from {show_time(times[0], export.zone)} to {show_time(times[-1], export.zone)}"
    note = f"The grid has {counted(count, 'row')}, {show_duration(step)} apart, {span}."
    return Grid(times, step, note, own_rows)


def _refuse_oversize(export: Export, clocks: list[Times], count: int, step: int) -> None:
    needed, free = count * (_BYTES_PER_ROW + _BYTES_PER_CELL * len(export.signals)), _free_memory()
    if count <= MAX_EMPTY_GRID_ROWS and count * len(export.signals) <= MAX_GRID_CELLS and needed <= free:
        return
    first, last = min(int(times[0]) for times in clocks), max(int(times[-1]) for times in clocks)
    middle = first + (last - first) // 2
    # A gap of more than half the span must hold its middle.
    before = max(int(times[times <= middle][-1]) for times in clocks if times[0] <= middle)
    after = min((int(times[times > middle][0]) for times in clocks if times[-1] > middle), default=before)
    size = (
        f"A grid of {show_duration(step)} from {show_time(first, export.zone)} to "
        f"{show_time(last, export.zone)} would have {count:,} rows of {counted(len(export.signals), 'tag')}"
    )
    if after - before > 0.9 * (last - first):
        raise InputError(
            f"{size}, nearly all empty: there is no data between {show_time(before, export.zone)} and "
            f"{show_time(after, export.zone)}. If one of those is a stray timestamp, leave it out with "
            f"{spell('start')} or {spell('end')}; otherwise use a longer step, {spell('every')}."
        )
    if count > MAX_GRID_ROWS or count * len(export.signals) > MAX_GRID_CELLS:
        raise InputError(
            f"{size}; the limit is {MAX_GRID_ROWS:,} rows and {MAX_GRID_CELLS:,} values. {_SMALLER}"
        )
    if needed > free:
        raise InputError(
            f"{size}, and needs {needed / 1e9:.2g} GB of memory where {free / 1e9:.2g} GB is free. {_SMALLER}"
        )


def _free_memory() -> float:
    """Return the bytes that can be had. Linux grants more than that, and then kills the process."""
    limits = [float("inf")]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for container in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(container).read_text()))
    return min(limits)


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse a grid for which the system turns out to have no room."""
    try:
        yield
    except MemoryError:
        raise InputError(f"The grid does not fit in memory. {_SMALLER}") from None
