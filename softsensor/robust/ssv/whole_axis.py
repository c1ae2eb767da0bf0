"""Following a function of frequency beyond its band, since a margin must hold at every frequency."""

from dataclasses import replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.bounds import mu
from softsensor.robust.ssv.sweep import Sweep

_DECADES_DOWN, _DECADES_UP = 20, 6
_PER_DECADE = 8
_SETTLED = 1e-9  # The relative change over a decade at which a response has reached its steady value.
_ROUGH, _NEGLIGIBLE = 1e-2, 1e-6
_ROLLED_OFF = 1e-3  # Of the highest complex μ; this decides where real μ is zero on the whole grid.


def widened(sweep: Sweep) -> tuple[Sweep, list[str]]:
    """Return the sweep from zero up to its roll-off, and in words the frequencies that stay uncovered."""
    gaps = []
    if (from_zero := _down_to_zero(sweep)) is None:
        gaps.append(f"frequencies below {sweep.grid[0]:g}, where the response has no steady value")
    sweep = from_zero or sweep
    if (top := _roll_off(sweep)) is None:
        gaps.append(f"frequencies above {sweep.grid[-1]:g}, where the response is not seen to roll off")
    return sweep.including(top or sweep.grid[-1]), gaps


def _tried(sweep: Sweep, frequencies: Array) -> Array | None:
    """Return the response, or None where the user's function is not defined, as a table's is not."""
    try:
        with np.errstate(all="ignore"):
            return sweep.at(frequencies)
    except (ValueError, ArithmeticError):
        return None


def _down_to_zero(sweep: Sweep) -> Sweep | None:
    """Extend the sweep to zero. A controller's integrator often makes the function itself 0/0 there."""
    lowest = sweep.grid[sweep.grid > 0].min(initial=1.0)
    before, level_from = sweep.at(np.array([lowest])), None
    size = max(np.abs(before).max(), 1e-300)
    for frequency in lowest / 10.0 ** np.arange(1, _DECADES_DOWN):
        if (now := _tried(sweep, np.array([frequency]))) is None:
            return None
        size = max(size, np.abs(now).max())
        change, before = np.abs(now - before).max() / size, now
        level_from = (level_from or frequency) if change < _ROUGH else None
        if change < _SETTLED:
            break
    # A table that is held at its first row also settles, but a true steady value has no phase.
    if change >= _SETTLED or np.abs(before.imag).max() > _NEGLIGIBLE * size:
        return None

    def evaluate(frequencies: Array) -> Array:
        return np.where(
            frequencies[:, None, None] > 0, sweep.at(np.maximum(frequencies, frequency)), before.real
        )

    return replace(sweep, evaluate=evaluate).including([0.0, level_from or frequency])


def _roll_off(sweep: Sweep) -> float | None:
    """Return the frequency above which even complex μ stays under the peak in the band, as far as probed."""
    blocks = sweep.structure.blocks
    peak = sweep.curve(lambda M: mu(M, blocks, tol=_ROUGH).upper, sweep.grid).max()
    probes = (sweep.grid[-1] or 1.0) * np.logspace(0, _DECADES_UP, _DECADES_UP * _PER_DECADE + 1)
    probes = np.union1d(probes, np.abs(sweep.poles.imag[np.abs(sweep.poles.imag) > probes[0]]))
    if (M := _tried(sweep, probes)) is None:
        return None
    # Real μ is zero between its spikes, so it cannot show a roll-off.
    ceiling = mu(M, sweep.structure.as_complex().blocks, tol=_ROUGH).upper
    high = np.flatnonzero(ceiling > max(peak, _ROLLED_OFF * ceiling.max()) * (1 + 3 * _ROUGH))
    if len(high) and high[-1] >= len(probes) - _PER_DECADE:
        return None
    return float(probes[high[-1] + 1 if len(high) else 0])
