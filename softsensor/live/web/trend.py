"""The geometry of a trend, which a template draws as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import groupby
from typing import Any, NamedTuple

from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE
from softsensor.live.clock import show_moment, to_datetime
from softsensor.live.service.signals import SEVERITY
from softsensor.live.state.records import Result
from softsensor.online.results import BAD, IMPLAUSIBLE

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 960, 290, 68, 948, 10, 248
_COLUMNS = (RIGHT - LEFT) // 2
_TIME_STEPS = (10 * MINUTE, 30 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY, 7 * DAY)
_MOST_TICKS = 8


class Point(NamedTuple):
    """The rows that share one column of the picture: their mean, their widest limits, their worst status."""

    first: int
    last: int
    estimate: float | None
    lower: float
    upper: float
    status: str
    reason: str


@dataclass
class Trend:
    """Paths, ticks as (place, label), stretches of status as (x, width, status, reason), and results."""

    band: str
    line: str
    standby: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    stretches: list[tuple[float, float, str, str]]
    results: list[tuple[float, float, bool, str]]


def draw(
    rows: Sequence[Any], results: Sequence[Result], start: int, end: int, every: int, zone: tzinfo | None
) -> Trend:
    """Lay out the stored ``rows`` of one target, which lie ``every`` apart, and its results."""
    width = max(every, (end - start) // _COLUMNS)
    points, standby = (_points([row for row in rows if row.standby == kind], width) for kind in (False, True))
    shown = [(r, r.value) for r in results if r.value is not None and r.stands and start <= r.sampled <= end]
    levels = [level for p in (*points, *standby) if p.estimate is not None for level in (p.lower, p.upper)]
    ticks = _round_levels([*levels, *(value for result, value in shown if result.outcome != IMPLAUSIBLE)])

    def x(time: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * min((time - start) / (end - start), 1), 1)

    def y(level: float) -> float:
        share = (level - ticks[0]) / (ticks[-1] - ticks[0])
        return round(BOTTOM - (BOTTOM - TOP) * min(max(share, 0), 1), 1)

    def path(run: Sequence[Point], part: str) -> str:
        return " ".join(f"{x((point.first + point.last) / 2)},{y(getattr(point, part))}" for point in run)

    runs, standby_runs = (
        [run for run in _runs(each, every) if run[0].estimate is not None] for each in (points, standby)
    )
    return Trend(
        band=" ".join(f"M{path(run, 'upper')} {path(run[::-1], 'lower')}Z" for run in runs),
        line=" ".join(f"M{path(run, 'estimate')}h0" for run in runs),
        standby=" ".join(f"M{path(run, 'estimate')}h0" for run in standby_runs),
        x_ticks=[(x(time), label) for time, label in _round_times(start, end, zone)],
        y_ticks=[(y(level), f"{level:.10g}") for level in ticks],
        stretches=[
            (x(first), max(round(x(last + every) - x(first), 1), 1), status, reason)
            for run in _runs(points, every)
            for first, last, status, reason in _stretches(run)
        ],
        results=[
            (
                x(r.sampled),
                y(value),
                r.outcome == IMPLAUSIBLE,
                f"{value:g} at {show_moment(r.sampled, zone)}: {r.outcome}",
            )
            for r, value in shown
        ],
    )


def _points(rows: Sequence[Any], width: int) -> list[Point]:
    points = []
    for _, group in groupby(rows, lambda row: row.time // width):
        some = list(group)
        worst, usable = max(some, key=lambda row: SEVERITY[row.status]), [r for r in some if r.status != BAD]
        estimate = sum(row.estimate for row in usable) / len(usable) if usable else None
        lower, upper = min((r.lower for r in usable), default=0), max((r.upper for r in usable), default=0)
        points.append(Point(some[0].time, some[-1].time, estimate, lower, upper, worst.status, worst.reason))
    return points


def _runs(points: Sequence[Point], every: int) -> list[list[Point]]:
    """Split where rows are missing, and where estimates stop or start."""
    runs: list[list[Point]] = []
    for point in points:
        last = runs[-1][-1] if runs else None
        if (
            last is None
            or point.first - last.last > every
            or (last.estimate is None) != (point.estimate is None)
        ):
            runs.append([])
        runs[-1].append(point)
    return runs


def _stretches(run: Sequence[Point]) -> list[tuple[int, int, str, str]]:
    groups = (list(group) for _, group in groupby(run, lambda point: point.status))
    return [(group[0].first, group[-1].last, group[0].status, group[0].reason) for group in groups]


def _round_levels(levels: Sequence[float]) -> list[float]:
    low, high = min(levels, default=0.0), max(levels, default=1.0)
    least = max(high - low, 1e-6 * abs(high)) / (_MOST_TICKS - 2) or 1.0
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least or factor == 10)
    first = math.floor(low / step)
    return [count * step for count in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _round_times(start: int, end: int, zone: tzinfo | None) -> list[tuple[int, str]]:
    step = next((step for step in _TIME_STEPS if end - start <= _MOST_TICKS * step), _TIME_STEPS[-1])
    local = to_datetime(end, zone).utcoffset()
    offset = round(local.total_seconds() * 1e6) if local else 0
    times = [(time, to_datetime(time, zone)) for time in range(start + -(start + offset) % step, end, step)]
    return [
        (time, f"{when:%d %b}" if step >= DAY or not (when.hour or when.minute) else f"{when:%H:%M}")
        for time, when in times
    ]
