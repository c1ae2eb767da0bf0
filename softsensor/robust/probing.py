"""The slopes and the memory of a function of rows, found by calling it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array

Rows = Callable[[Array], Array]

LONGEST_MEMORY = 1024
# Steps as shares of each signal's usual move. The first is exact for a linear function.
_SHARES = np.array([1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
_ROUNDING = 1e-9
_USABLE = 1e-2


@dataclass(frozen=True, eq=False)
class Slopes:
    """A function near a point: its ``value`` there, and its impulse response (lags, outputs, inputs)."""

    value: Array
    taps: Array
    is_linear: bool


class NoSlope(ValueError):
    """A function has no slope that describes it near the point; the message is the reason."""


def probe(function: Rows, point: Array, moves: Array) -> Slopes:
    """Linearise ``function``, from (rows, inputs) to (rows, outputs), where ``point`` has always held.

    ``moves`` is how far each input usually strays from ``point``.
    """
    # Uneven shares, so that the effects of the inputs cannot cancel.
    nudge = 1e-2 * moves * np.random.default_rng(0).uniform(0.5, 1, len(point))
    value, memory = _value_and_memory(function, point, nudge)
    slopes, gaps = zip(*(_differences(function, point, s * moves, memory) for s in _SHARES), strict=True)
    effects, kinks = np.array(slopes) * moves, np.array(gaps) * moves
    size = np.nan_to_num(np.abs(effects), posinf=0).max(axis=(0, 1, 3))
    floor = (size + 1e-5 * np.abs(value) + np.finfo(float).tiny)[:, None]
    changes = np.nan_to_num(np.abs(np.diff(effects, axis=0) / floor).max(axis=(1, 2, 3)), nan=np.inf)
    bends = np.nan_to_num(np.abs(kinks / floor).max(axis=(1, 2, 3)), nan=np.inf)
    if max(changes[0], bends[0]) < _ROUNDING and _adds_up(function, point, moves, value, slopes[0], floor):
        return Slopes(value, slopes[0], True)
    best = 1 + int(np.argmin(np.maximum(changes, 1e-3 * bends[1:])))
    if (np.abs(effects[best]).max(axis=(0, 2)) < 1e-6 * size).any():
        raise NoSlope("it is flat at the operating point and moves only further away, like a staircase")
    if max(changes[best - 1], bends[best]) > _USABLE:
        raise NoSlope("it has a corner or a jump at the operating point")
    return Slopes(value, slopes[best], False)


def _value_and_memory(function: Rows, point: Array, nudge: Array) -> tuple[Array, int]:
    """Return the settled value, and how many rows later a change still shows."""
    rows = np.tile(point, (2 * LONGEST_MEMORY + 1, 1))
    still, lasting = function(rows.copy()), function(rows + nudge)
    if len(still) != len(rows) or not np.isfinite(still[LONGEST_MEMORY:]).all():
        raise NoSlope("it does not give a finite estimate for every row at the operating point")
    rows[LONGEST_MEMORY] += nudge
    echo = function(rows) - still
    size = np.abs(echo[LONGEST_MEMORY:]).max(axis=0)
    noise = _ROUNDING * size + 1e-14 * np.abs(still[-1])
    moved = np.flatnonzero((np.abs(echo) > noise).any(axis=1)) - LONGEST_MEMORY
    if moved.min(initial=0) < 0:
        raise NoSlope("its estimate depends on later rows, or on chance, so it cannot run in a loop")
    memory = int(moved.max(initial=0))
    # What a lasting change does beyond the echoes is memory that the rows were too few to show.
    settled = lasting[-1] - still[-1]
    unseen = np.abs(settled - echo[LONGEST_MEMORY:].sum(axis=0))
    if memory == LONGEST_MEMORY or (unseen > 0.05 * np.abs(echo[LONGEST_MEMORY:]).sum(axis=0) + noise).any():
        raise NoSlope(f"it remembers {LONGEST_MEMORY:,} rows or more, or is far from linear in their order")
    return still[-1], memory


def _differences(function: Rows, point: Array, steps: Array, memory: int) -> tuple[Array, Array]:
    """Return the central differences, and how far the one-sided ones lie apart: (lags, outputs, inputs)."""
    m, length = len(point), memory + 1
    # Each pulse is followed by enough quiet rows to die out, and two such stretches come first.
    pulses = np.zeros((2 * m + 2, length, m))
    pulses[2:, 0] = np.vstack([np.diag(steps), -np.diag(steps)])
    try:
        values = function(point + pulses.reshape(-1, m)).reshape(2 * m + 2, length, -1)
    except ValueError:  # A step left the function's domain; a smaller one may not.
        values = np.full((2 * m + 2, length, 1), np.nan) + function(np.tile(point, (length, 1)))[-1]
    with np.errstate(invalid="ignore"):
        up, down = np.split(np.moveaxis(values[2:] - values[1], 0, -1), 2, axis=-1)
        return (up - down) / (2 * steps), (up + down) / steps


def _adds_up(function: Rows, point: Array, moves: Array, value: Array, taps: Array, floor: Array) -> bool:
    """Say whether moving all inputs at once has the sum of their effects, which a product would not."""
    change = moves * np.random.default_rng(1).uniform(-1, 1, len(point))
    try:
        reached = function(np.tile(point + change, (len(taps), 1)))[-1]
    except ValueError:
        return False
    return bool((np.abs(reached - value - taps.sum(axis=0) @ change) < 1e-7 * floor[:, 0]).all())
