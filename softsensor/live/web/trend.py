"""The geometry of a trend, which a template draws as SVG.

Places across are in per cent of the width and places down in pixels, so that the lettering keeps its size
on any screen.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import pandas as pd

from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, SECOND
from softsensor.live.clock import show_moment, to_datetime, to_moment
from softsensor.live.service.signals import SEVERITY
from softsensor.live.state.history import DOUBTED, Bucket, History, Stretch, Window
from softsensor.live.state.records import Result
from softsensor.online.results import BAD

HEIGHT, TOP, BOTTOM = 290, 10, 248
_COLUMNS = 440
_TIME_STEPS = [10 * SECOND, 30 * SECOND] + [MINUTE * count for count in (1, 2, 5, 10, 30)]
_TIME_STEPS += [HOUR * count for count in (1, 3, 6, 12)] + [
    DAY * count for count in (1, 2, 7, 14, 28, 91, 728)
]
_MOST_TICKS = 8


class Records(NamedTuple):
    """What is stored of one target in a period. The spans of a line lie at most ``step`` apart."""

    estimates: list[Bucket]
    standby: list[Bucket]
    outputs: list[Bucket]
    results: list[Result]
    step: int

    @classmethod
    def read(cls, history: History, sensor: str, target: str, period: Window, step: int) -> "Records":
        width = max((period.end - period.start) // _COLUMNS, 1)
        own, standby = (history.estimates(sensor, target, period, width, kind) for kind in (False, True))
        outputs = history.outputs(sensor, target, period, width)
        return cls(own, standby, outputs, history.results(sensor, target, period=period), step)


@dataclass
class Trend:
    """Paths, ticks as (place, label), the strip as (place, width, stretch), and the results."""

    band: str
    line: str
    standby: str
    sent: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    strip: list[tuple[float, float, Stretch]]
    results: list[tuple[float, float, bool, str]]


def draw(records: Records, stretches: Sequence[Stretch], period: Window, zone: tzinfo) -> Trend:
    """Lay out one target's records, and the sensor's stretches of status."""
    start, end = period
    own, standby = (_runs(spans, records.step) for spans in (records.estimates, records.standby))
    stops = [stretch.start for stretch in stretches if stretch.status == BAD and stretch.written is not None]
    sent = _runs(records.outputs, 2 * records.step, stops)
    shown = [(r, r.value) for r in records.results if r.value is not None and r.stands]
    levels = [level for run in (*own, *standby, *sent) for span in run for level in (span.low, span.high)]
    ticks = _round_levels([*levels, *(value for result, value in shown if result.outcome not in DOUBTED)])

    def x(time: float) -> float:
        return round(100 * min(max((time - start) / (end - start), 0), 1), 2)

    def y(level: float) -> float:
        share = (level - ticks[0]) / (ticks[-1] - ticks[0])
        return round(BOTTOM - (BOTTOM - TOP) * min(max(share, 0), 1), 1)

    def path(run: Sequence[Bucket], *parts: str) -> str:
        points = (f"{x((s.first + s.last) / 2)},{y(getattr(s, part))}" for s in run for part in parts)
        return " ".join(dict.fromkeys(points))

    return Trend(
        band=" ".join(f"M{path(run, 'high')} {path(run[::-1], 'low')}Z" for run in own),
        line=" ".join(f"M{path(run, 'mean')}h0" for run in own),
        standby=" ".join(f"M{path(run, 'mean')}h0" for run in standby),
        sent=" ".join(f"M{path(run, 'low', 'high')}h0" for run in sent),
        x_ticks=[(x(time), label) for time, label in _round_times(start, end, zone)],
        y_ticks=[(y(level), f"{level:.10g}") for level in ticks],
        strip=[
            (x(each.start), max(round(x(each.end) - x(each.start), 2), 100 / _COLUMNS), each)
            for each in _strip(stretches, (end - start) // _COLUMNS + 1)
        ],
        results=[
            (
                x(r.sampled),
                y(value),
                r.outcome in DOUBTED,
                f"{r.sample_id}: {value:g} at {show_moment(r.sampled, zone)}, {r.outcome}",
            )
            for r, value in shown
        ],
    )


def _runs(spans: Sequence[Bucket], step: int, stops: Sequence[int] = ()) -> list[list[Bucket]]:
    """Split where values are missing, and at the times ``stops``."""
    runs: list[list[Bucket]] = []
    last = None
    for span in spans:
        if span.mean is not None:
            if (
                last is None
                or last.mean is None
                or span.first - last.last > step
                or bisect_left(stops, span.first) > bisect_left(stops, last.last)
            ):
                runs.append([])
            runs[-1].append(span)
        last = span
    return runs


def _strip(stretches: Sequence[Stretch], width: int) -> list[Stretch]:
    """Return the stretches to paint, the worst last, so that however brief it is nothing covers it.

    Of those with one status that start and end in the same columns, one is enough.
    """
    distinct = {(s.status, s.start // width, s.end // width): s for s in stretches}
    return sorted(distinct.values(), key=lambda stretch: SEVERITY[stretch.status])


def _round_levels(levels: Sequence[float]) -> list[float]:
    low, high = min(levels, default=0.0), max(levels, default=1.0)
    least = max(high - low, 1e-6 * abs(high)) / (_MOST_TICKS - 2) or 1.0
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least or factor == 10)
    first = math.floor(low / step)
    return [count * step for count in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _round_times(start: int, end: int, zone: tzinfo) -> list[tuple[int, str]]:
    """Return round times of the plant's own clock, which summer time may shift within the period."""
    step = next((step for step in _TIME_STEPS if end - start <= _MOST_TICKS * step), _TIME_STEPS[-1])
    first, last = (pd.Timestamp(to_datetime(time, zone)).tz_localize(None) for time in (start, end))
    spacing, hour = pd.Timedelta(microseconds=step), pd.Timedelta(hours=1)
    ticks = {}
    for wall in pd.date_range((first - hour).floor(spacing), last + hour, freq=spacing).to_pydatetime():
        for fold in (0, 1):
            time = to_moment(wall.replace(tzinfo=zone, fold=fold))
            if start <= time <= end and to_datetime(time, zone).replace(tzinfo=None) == wall:
                clock = f"{wall:%H:%M:%S}" if step < MINUTE else f"{wall:%H:%M}"
                ticks[time] = clock if wall.hour or wall.minute or wall.second else f"{wall:%d %b}"
    return sorted(ticks.items())
