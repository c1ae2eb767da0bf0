"""The search between the points of a grid for the spikes that real blocks put in μ.

With real blocks μ can jump: for one real gain it is zero except where the phase crosses 180°. No grid
finds that, so whole intervals are bounded instead. The inequality that scalings satisfy is convex in M:
if one D and G hold at the corners of a triangle around a stretch of the response, they hold all along it.
"""

from dataclasses import replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import diagonal, spread
from softsensor.robust.ssv.bounds import DEFAULT_TOLERANCE, MuBounds, hull_bounds
from softsensor.robust.ssv.sweep import Sweep, between

_TOLERANCE = 1e-3
_NARROW = 1e-6
_CUTS_A_ROUND = 24
_MAX_ROUNDS = 60
_INTERVALS_AT_ONCE = 128
_INTERVAL = np.dtype([("low", float), ("high", float), ("ceiling", float), ("narrow", bool)])


def find_spike(sweep: Sweep, grid: Array, level: float, lower: bool) -> tuple[float, MuBounds] | None:
    """Return the frequency and bounds of the highest spike; None if μ stays within 0.1% of ``level``.

    The upper bound holds over the whole band, even if the search runs out of rounds.
    """
    intervals = _bounded(sweep, grid[:-1], grid[1:], level)
    for _ in range(_MAX_ROUNDS):
        intervals = intervals[intervals["ceiling"] > level * (1 + _TOLERANCE)]
        if not len(intervals):
            return None
        intervals = intervals[np.argsort(-intervals["ceiling"])]
        if intervals[0]["narrow"]:
            break
        cut = ~intervals["narrow"] & (intervals["ceiling"] > 0.9 * intervals[0]["ceiling"])
        cut[_CUTS_A_ROUND:] = False
        low, high = intervals["low"][cut], intervals["high"][cut]
        edges = np.column_stack([low, between(low, high, 4), high])
        pieces = _bounded(sweep, edges[:, :-1].ravel(), edges[:, 1:].ravel(), level)
        intervals = np.concatenate([intervals[~cut], pieces])

    top = intervals[[np.argmax(intervals["ceiling"])]]
    triangle = _triangles(sweep, top["low"], top["high"])[0]
    frequency = top["low"] + (top["high"] - top["low"]) * _crossing(sweep, triangle[0], triangle[2])
    corners = np.concatenate([sweep.at(frequency), triangle])
    bounds = hull_bounds(corners, sweep.structure, lower, DEFAULT_TOLERANCE)
    return frequency.item(), replace(bounds, upper=np.maximum(bounds.upper, top["ceiling"][0]))


def _bounded(sweep: Sweep, low: Array, high: Array, level: float) -> Array:
    """Return the intervals, each with an upper bound on μ in it and whether M is all but constant there.

    Work on an interval stops as soon as it is shown to lie under ``level``.
    """
    intervals = np.zeros(len(low), dtype=_INTERVAL)
    intervals["low"], intervals["high"] = low, high
    for start in range(0, len(low), _INTERVALS_AT_ONCE):
        some = intervals[start : start + _INTERVALS_AT_ONCE]
        corners = _triangles(sweep, some["low"], some["high"])
        some["ceiling"] = hull_bounds(
            corners, sweep.structure, False, DEFAULT_TOLERANCE, level * (1 + _TOLERANCE)
        ).upper
        still = np.abs(corners - corners[:, :1]) <= _NARROW * np.abs(corners)
        some["narrow"] = still.all(axis=(1, 2, 3)) | (some["high"] - some["low"] <= 1e-13 * some["high"])
    return intervals


def _triangles(sweep: Sweep, low: Array, high: Array) -> Array:
    """Return the Bézier points, whose hull holds the parabola through the ends and the middle of each."""
    first, middle, last = np.split(sweep.at(np.concatenate([low, (low + high) / 2, high])), 3)
    return np.stack([first, 2 * middle - (first + last) / 2, last], axis=1)


def _crossing(sweep: Sweep, first: Array, last: Array) -> float:
    """Return how far along a narrow interval an eigenvalue of MΔ crosses the real axis; else a half.

    μ jumps where that happens for a whole family of Δ at once, so a few arbitrary ones serve.
    """
    structure = sweep.structure
    gains = np.random.default_rng(0).normal(size=(6, len(structure.blocks)))[:, structure.owners]
    deltas = spread(diagonal(gains), structure.columns, structure.rows)
    before, after = np.linalg.eigvals(first @ deltas), np.linalg.eigvals(last @ deltas)
    after = np.take_along_axis(after, np.abs(before[:, :, None] - after[:, None]).argmin(axis=2), axis=1)
    crosses = (np.sign(before.imag) != np.sign(after.imag)) & (np.abs(after - before) < 0.01 * np.abs(before))
    if not crosses.any():
        return 0.5
    largest = np.argmax(np.abs(before[crosses]))
    start, end = before[crosses][largest].imag, after[crosses][largest].imag
    return float(start / (start - end))
