"""A frequency response from any source, and the search for the peak of a curve drawn from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite
from softsensor.core.system import LinearSystem
from softsensor.robust.blocks import Structure

_FREQUENCIES_AT_ONCE = 512
_AROUND_A_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
_MAX_ROUNDS = 60
_PEAKS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Sweep:
    """A response, the grid that a search over it starts from, and whether it is known to be unstable."""

    evaluate: Callable[[Array], ArrayLike]
    structure: Structure
    grid: Array
    unstable: bool

    @classmethod
    def of(
        cls, response: Any, structure: Structure, frequencies: ArrayLike, poles: ArrayLike | None
    ) -> "Sweep":
        """Check a user's response, frequencies and poles."""
        grid = np.unique(finite(frequencies, "frequencies"))
        if not len(grid) or grid[0] < 0:
            raise ValueError("frequencies must hold at least one value, and none below zero.")
        known = np.ravel(np.asarray([] if poles is None else poles, dtype=complex))
        if not np.isfinite(known).all():
            raise ValueError("poles holds NaN or infinity; give finite numbers.")
        unstable = bool((known.real >= 0).any())
        if isinstance(response, LinearSystem) or hasattr(response, "dt"):
            system = LinearSystem.from_control(response)
            known = np.concatenate([known, _continuous_poles(system)])
            response, unstable = system.frequency_response, unstable or not system.is_stable()
        elif not callable(response):
            raise ValueError(
                f"response must be a python-control system, a LinearSystem or a function of frequency, "
                f"not {type(response).__name__}. For matrices that are already computed, use mu."
            )
        return cls(response, structure, _with_resonances(grid, known), unstable)

    def at(self, frequencies: Array) -> Array:
        """Return the checked response, of shape (frequencies, m, n)."""
        M = self.structure.check(self.evaluate(frequencies))
        if M.shape[:-2] != frequencies.shape:
            raise ValueError(
                f"response returned shape {M.shape} for {len(frequencies)} frequencies; it must return "
                "one matrix for each, with the frequencies first."
            )
        return M

    def curve(self, measure: Callable[[Array], Array], frequencies: Array) -> Array:
        """Return ``measure`` of the response at each frequency, holding few matrices at a time."""
        pieces = np.array_split(frequencies, -(-len(frequencies) // _FREQUENCIES_AT_ONCE))
        return np.concatenate([measure(self.at(piece)) for piece in pieces])

    def refine(self, measure: Callable[[Array], Array], tol: float) -> tuple[Array, Array]:
        """Return a grid on which a continuous ``measure`` comes within ``tol`` of its peak, and its curve."""
        grid, values = self.grid, self.curve(measure, self.grid)
        for _ in range(_MAX_ROUNDS):
            fresh = np.setdiff1d(_beside_peaks(grid, values, tol), grid)
            if not len(fresh):
                break
            where = np.searchsorted(grid, fresh)
            grid, values = np.insert(grid, where, fresh), np.insert(values, where, self.curve(measure, fresh))
        return grid, values


def between(low: Array, high: Array, pieces: int) -> Array:
    """Return the points that cut each interval into pieces: geometrically, unless it starts at zero."""
    low, high, shares = low[:, None], high[:, None], np.arange(1, pieces) / pieces
    inside = np.where(low > 0, low * (high / np.where(low > 0, low, 1)) ** shares, high * shares**2)
    return np.clip(inside, low, high)


def _continuous_poles(system: LinearSystem) -> Array:
    poles = system.poles().astype(complex)
    return poles if system.sample_time is None else np.log(poles[poles != 0]) / system.sample_time


def _with_resonances(grid: Array, poles: Array) -> Array:
    """Add points across every resonance in the band that the grid is too coarse to show."""
    poles = poles[np.abs(poles.imag) > np.abs(poles.real)]
    centres = np.abs(poles.imag)
    widths = np.maximum(np.abs(poles.real), 1e-14 * centres)
    points = centres[:, None] + widths[:, None] * _AROUND_A_POLE
    widths = np.broadcast_to(widths[:, None], points.shape)
    inside = (points > grid[0]) & (points < grid[-1])
    points, widths = points[inside], widths[inside]
    coarse = np.diff(grid)[np.searchsorted(grid, points) - 1] > widths / 2
    # The two poles of a pair differ by rounding, and twin points would hide the slope between them.
    points = np.sort(points[coarse])
    distinct = np.diff(points, prepend=-np.inf) > 1e-13 * points
    return np.union1d(grid, points[distinct])


def _beside_peaks(grid: Array, values: Array, tol: float) -> Array:
    """Return new frequencies around each local peak that may yet rise above the highest."""
    highest = values.max()
    if len(grid) < 2 or not 0 < highest < np.inf:
        return grid[:0]
    index = np.arange(len(grid))
    before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(grid) - 1)
    is_peak = (values >= values[before]) & (values >= values[after])
    drop = values - np.minimum(values[before], values[after])
    # A resonance can hide between two samples, so a peak is given up only once it is plainly rounded off.
    sharp = (drop > 0.02 * values) & (drop > tol * highest)
    open_ended = (values + 8 * drop > highest) & (drop > tol * highest)
    peaks = np.flatnonzero(is_peak & (sharp | open_ended))
    peaks = peaks[np.argsort(-values[peaks])[:_PEAKS_AT_ONCE]]
    low, high = grid[np.concatenate([before[peaks], peaks])], grid[np.concatenate([peaks, after[peaks]])]
    wide = high - low > 1e-13 * high
    return between(low[wide], high[wide], 6).ravel()
