"""A frequency response from any source, and the search for the peak of a curve drawn from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.robust.ssv.blocks import Structure
from softsensor.robust.ssv.upper.dispatch import ROUNDING_IN_PHASE

_FREQUENCIES_AT_ONCE = 512
_WIDEST_RATIO = 1.5
# In half-widths of the resonance; none is exactly on the pole, which may be undamped.
_AROUND_A_POLE = np.array([-4, -2, -1, -0.5, 0.05, 0.5, 1, 2, 4])
_MAX_ROUNDS = 60
_PEAKS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Sweep:
    """A response, the grid that a search over it starts from, and what is known of its stability."""

    evaluate: Callable[[Array], ArrayLike]
    structure: Structure
    grid: Array
    poles: Array  # In continuous time.
    stable: bool | None
    at_infinity: Array | None = None  # The limit of the response, if the band has no upper end.

    @classmethod
    def of(
        cls, response: Any, structure: Structure, frequencies: ArrayLike | None, poles: ArrayLike | None
    ) -> "Sweep":
        """Check a user's response, frequencies and poles."""
        if is_system(response):
            if poles is not None:
                raise InputError("poles is for a response given as a function; a system brings its own.")
            return cls._of_system(LinearSystem.from_control(response), structure, frequencies)
        if not callable(response):
            raise InputError(
                f"response must be a python-control system, a LinearSystem or a function of frequency, "
                f"not {type(response).__name__}. For matrices that are already computed, use mu."
            )
        if frequencies is None:
            raise InputError("A response given as a function needs frequencies, such as np.logspace(-3, 3).")
        known = np.ravel(np.asarray([] if poles is None else poles, dtype=complex))
        if not np.isfinite(known).all():
            raise InputError("poles holds NaN or infinity; give finite numbers.")
        stable = None if poles is None else bool((known.real < 0).all())
        return cls(response, structure, _with_resonances(_filled(frequencies, known), known), known, stable)

    @classmethod
    def _of_system(cls, system: LinearSystem, structure: Structure, frequencies: ArrayLike | None) -> "Sweep":
        structure.check(system.D)
        poles, step, at_infinity = system.poles().astype(complex), system.sample_time, None
        if step is None:
            if frequencies is None:
                frequencies, at_infinity = [0, 1e4 * (np.abs(poles).max(initial=0) or 1)], system.D
            grid = _with_resonances(_filled(frequencies, poles), poles)
        else:
            poles, period = np.log(poles[poles != 0]) / step, 2 * np.pi / step
            grid = _filled([0, period / 2] if frequencies is None else frequencies, poles)
            # A delay has no pole to show it, but winds the phase as evenly as there are states.
            even = np.linspace(grid[0], min(grid[-1], grid[0] + period), 2 * system.n_states + 2)
            if np.diff(grid).max(initial=0) > even[1] - even[0] and len(poles) < system.n_states:
                grid = np.union1d(grid, even)
            aliases = poles + 1j * period * (grid[0] // period + np.arange(3)[:, None])
            grid = _with_resonances(grid, aliases.ravel())
        return cls(system.frequency_response, structure, grid, poles, system.is_stable(), at_infinity)

    def including(self, frequencies: ArrayLike) -> "Sweep":
        """Return the sweep with its grid extended to these frequencies."""
        grid = _filled(np.append(self.grid, frequencies), self.poles)
        return replace(self, grid=_with_resonances(grid, self.poles))

    @property
    def diverges(self) -> bool:
        """Whether a pole lies beyond the stability boundary, and not merely on it."""
        return bool((self.poles.real > 1e-12 * np.abs(self.poles).max(initial=0)).any())

    def at(self, frequencies: Array) -> Array:
        """Return the checked response, of shape (frequencies, m, n)."""
        M = np.asarray(self.evaluate(frequencies))
        if M.shape[:-2] != frequencies.shape:
            raise InputError(
                f"response returned shape {M.shape} for {len(frequencies)} frequencies; it must return "
                "one matrix for each, with the frequencies first."
            )
        broken = frequencies[~np.isfinite(M).all(axis=(1, 2))]
        if len(broken):
            raise InputError(
                f"The response is not finite at frequency {broken[0]:g}; leave that out of the band."
            )
        M = self.structure.check(M)
        if self.structure.real.any():
            # A trace of phase from rounding would hide the μ of a real response.
            return np.where(np.abs(M.imag) <= ROUNDING_IN_PHASE * np.abs(M.real), M.real, M)
        return M

    def curve(self, measure: Callable[[Array], Array], frequencies: Array) -> Array:
        """Return ``measure`` of the response at each frequency, holding few matrices at a time."""
        pieces = np.array_split(frequencies, -(-len(frequencies) // _FREQUENCIES_AT_ONCE))
        return np.concatenate([measure(self.at(piece)) for piece in pieces])

    def refine(self, measure: Callable[[Array], Array], tol: float) -> tuple[Array, Array]:
        """Return a grid on which a continuous ``measure`` comes within ``tol`` of its peak, and its curve."""
        grid, values = self.grid, self.curve(measure, self.grid)
        # With real blocks the curve may jump, and closing in on a jump gains nothing.
        finest, slowest = 1e-6 if self.structure.real.any() else 1e-14, 1e-2 * grid[grid > 0].min(initial=1)
        for _ in range(_MAX_ROUNDS):
            low, high = _beside_peaks(grid, values, tol)
            wide = (high - low > finest * high) & (high > slowest)
            fresh = np.setdiff1d(between(low[wide], high[wide], 6), grid)
            if not len(fresh):
                break
            where = np.searchsorted(grid, fresh)
            grid, values = np.insert(grid, where, fresh), np.insert(values, where, self.curve(measure, fresh))
        return grid, values


def is_system(response: object) -> bool:
    """Say whether a response is a system, which brings its poles, rather than a function of frequency."""
    return isinstance(response, LinearSystem) or hasattr(response, "dt")


def between(low: Array, high: Array, pieces: int) -> Array:
    """Return the points that cut each interval into pieces: geometrically, unless it starts at zero."""
    low, high, shares = low[:, None], high[:, None], np.arange(1, pieces) / pieces
    inside = np.where(low > 0, low * (high / np.where(low > 0, low, 1)) ** shares, high * shares**2)
    return np.clip(inside, low, high)


def _filled(frequencies: ArrayLike, poles: Array) -> Array:
    """Return the frequencies sorted, with points added wherever they are far apart."""
    grid = np.unique(finite(frequencies, "frequencies"))
    if not len(grid) or grid[0] < 0:
        raise InputError("frequencies must hold at least one value, and none below zero.")
    if len(grid) > 1 and grid[0] == 0:
        grid = np.insert(grid, 1, 1e-3 * np.abs(poles[poles != 0]).min(initial=grid[1]))
    logs = np.log(grid[grid > 0])
    pieces = np.ceil(np.diff(logs) / np.log(_WIDEST_RATIO)).astype(int)
    added = [np.linspace(logs[i], logs[i + 1], pieces[i] + 1)[1:-1] for i in np.flatnonzero(pieces > 1)]
    return np.sort(np.concatenate([grid, *map(np.exp, added)]))


def _with_resonances(grid: Array, poles: Array) -> Array:
    """Add points across every resonance in the band that the grid is too coarse to show."""
    poles = poles[np.abs(poles.imag) > np.abs(poles.real)]
    centres = np.abs(poles.imag)
    widths = np.maximum(np.abs(poles.real), 1e-13 * centres)
    points = centres[:, None] + widths[:, None] * _AROUND_A_POLE
    widths = np.broadcast_to(widths[:, None], points.shape)
    inside = (points > grid[0]) & (points < grid[-1])
    points, widths = points[inside], widths[inside]
    coarse = np.diff(grid)[np.searchsorted(grid, points) - 1] > widths / 2
    # The two poles of a pair differ by rounding, and twin points would hide the slope between them.
    points = np.sort(points[coarse])
    distinct = np.diff(points, prepend=-np.inf) > 2e-14 * points
    return np.union1d(grid, points[distinct])


def _beside_peaks(grid: Array, values: Array, tol: float) -> tuple[Array, Array]:
    """Return the ends of the intervals beside each local peak that may yet rise above the highest."""
    highest = values.max()
    if len(grid) < 2 or not 0 < highest < np.inf:
        return grid[:0], grid[:0]
    index = np.arange(len(grid))
    before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(grid) - 1)
    is_peak = (values >= values[before]) & (values >= values[after])
    drop = values - np.minimum(values[before], values[after])
    # A resonance can hide between two samples, so a peak is given up only once it is plainly rounded off.
    sharp = (drop > 0.02 * values) & (drop > tol * highest)
    open_ended = (values + 8 * drop > highest) & (drop > tol * highest)
    peaks = np.flatnonzero(is_peak & (sharp | open_ended))
    peaks = peaks[np.argsort(-values[peaks])[:_PEAKS_AT_ONCE]]
    return grid[np.concatenate([before[peaks], peaks])], grid[np.concatenate([peaks, after[peaks]])]
