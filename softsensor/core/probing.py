"""The slopes and the memory of a function of rows, found by calling it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.pipeline import as_given

Rows = Callable[[Array], Array]

LONGEST_MEMORY = 1024
# Rows times lags times inputs in one call, so that a table of lags stays near 30 MB.
_CELLS_AT_ONCE = 4_000_000
# A step of this many usual moves leaves little rounding in a slope, and reaches any limit that clips.
_FAR = 1024
# Steps for a nonlinear function, as shares of each signal's usual move. The two that agree best count.
_SHARES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# The share of an effect that rounding in a long pipeline can reach, and of a value in one operation.
_ROUNDING, _LAST_DIGITS = 1e-9, 1e-14
# A slope is usable if it changes by less than this share between two steps, and between its two sides.
_USABLE = 1e-2
# A slope below this share of that over a whole move is the tread of a staircase.
_FLAT = 1e-6
# An effect below this share of the value is lost in rounding at the smallest step.
_UNRESOLVED = 1e-7
_TRIAL_ROWS = 20


@dataclass(frozen=True, eq=False)
class Slopes:
    """A function near a point: its ``value`` there, and its impulse response (lags, outputs, inputs)."""

    value: Array
    taps: Array
    is_linear: bool


class NoSlope(InputError):
    """A function has no slope that describes it near the point; the message is the reason."""


def on_arrays(method: Callable[[Any], Any], columns: Any = None) -> Rows:
    """Return an estimator's method as a function of arrays; ``columns`` are the names it was fitted on."""

    def call(rows: Array) -> Array:
        with np.errstate(all="ignore"):
            result = method(as_given(rows, columns))
        values = np.asarray(result.toarray() if hasattr(result, "toarray") else result, dtype=float)
        return values.reshape(len(values), -1)

    return call


def quickened(method: Callable[[Any], Any], named: Rows, sample: Array) -> Rows:
    """Return ``method`` on bare arrays if that agrees with ``named`` on the ``sample`` rows, else ``named``.

    scikit-learn takes several times longer to check one named row than to estimate it, and a simulation
    asks for thousands.
    """
    bare = on_arrays(method)

    def call(rows: Array) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return bare(rows)

    try:
        return call if np.allclose(call(sample), named(sample), rtol=1e-12, atol=0) else named
    except Exception:  # A step that picks columns by name may fail on an array in any way.
        return named


def linear_slopes(function: Rows, point: Array, moves: Array, memory: int) -> Slopes | None:
    """Return the slopes of a function that is linear both near ``point`` and far from it, or else None.

    The arguments are as for :func:`probe`, and ``memory`` is the most earlier rows that it reads. An
    infinite move stands for an input that never varied.
    """
    moves = np.where(np.isfinite(moves), moves, np.maximum(np.abs(point), 1.0))
    value = function(np.tile(point, (memory + 1, 1)))[-1]
    steps = (point + _FAR * moves) - point
    # A first look along one direction spares a nonlinear function a call for every input.
    mixed = moves * np.random.default_rng(0).normal(size=len(point))
    near, far = _echoes(function, point, np.array([mixed, _FAR * mixed]), memory).T
    coarse = _FAR * _ROUNDING * np.abs(far).max() + _ROUNDING * np.abs(value).max()
    if not (np.abs(_FAR * near - far) <= coarse).all():
        return None
    echoes = _all_echoes(function, point, np.diag(steps), memory)
    taps = np.where(np.abs(echoes) <= _LAST_DIGITS * np.abs(value)[:, None], 0.0, echoes) / steps
    changes = moves * np.random.default_rng(1).normal(size=(memory + _TRIAL_ROWS, len(point)))
    expected = sum(changes[memory - lag :][:_TRIAL_ROWS] @ taps[lag].T for lag in range(memory + 1))
    for size in (1, _FAR, -_FAR):
        if (found := _called(function, point + size * changes)) is None:
            return None
        found = found[memory:] - value
        rounding = 10 * _ROUNDING * np.abs(found).max(axis=0) + _FAR * _LAST_DIGITS * np.abs(value)
        if not (np.abs(found - size * expected) <= rounding).all():
            return None
    return Slopes(value, taps, True)


def probe(function: Rows, point: Array, moves: Array, stated_memory: int = 0) -> Slopes:
    """Linearise ``function``, from (rows, inputs) to (rows, outputs), where ``point`` has always held.

    ``moves`` is how far each input usually strays from ``point``. The memory is traced for
    ``LONGEST_MEMORY`` rows, or for ``stated_memory`` if that is longer.
    """
    # Uneven shares, so that the effects of the inputs cannot cancel.
    nudge = 1e-3 * moves * np.random.default_rng(0).uniform(0.5, 1, len(point))
    value, memory = _value_and_memory(function, point, nudge, max(stated_memory, LONGEST_MEMORY))
    whole, gap = _differences(function, point, moves, memory)
    if _is_linear(function, point, moves, value, whole, gap):
        return Slopes(value, whole, True)
    finer = [_differences(function, point, share * moves, memory) for share in _SHARES]
    slopes, gaps = (np.array(each) for each in zip((whole, gap), *finer, strict=True))
    return Slopes(value, slopes[_most_trusted(slopes * moves, gaps * moves, value)], False)


def _most_trusted(effects: Array, gaps: Array, value: Array) -> int:
    """Return the step whose slopes agree best with the larger one before: (steps, lags, outputs, inputs)."""
    sizes = np.nan_to_num(np.abs(effects)).max(axis=(1, 3), keepdims=True)
    flat = (sizes[1:] < _FLAT * sizes.max(axis=0)).any(axis=(1, 2, 3))
    scale = sizes[1:] + _UNRESOLVED * np.abs(value)[:, None] + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        changes, bends = (
            np.abs(each / scale).max(axis=(1, 2, 3)) for each in (np.diff(effects, axis=0), gaps[1:])
        )
    usable = (changes < _USABLE) & (bends < _USABLE) & ~flat
    if usable.any():
        return 1 + int(np.argmin(np.where(usable, changes, np.inf)))
    if flat.any():
        raise NoSlope("it is flat at the operating point and moves only further away, like a staircase")
    raise NoSlope("it has a corner or a jump at the operating point")


def _value_and_memory(function: Rows, point: Array, nudge: Array, longest: int) -> tuple[Array, int]:
    """Return the settled value, and how many rows a step takes to have its full effect."""
    rows, middle = np.tile(point, (2 * longest + 1, 1)), longest
    still, lasting = function(rows.copy()), function(rows + nudge)
    if len(still) != len(rows) or not np.isfinite((still + lasting)[middle:]).all():
        raise NoSlope("it does not give a finite estimate for every row near the operating point")
    rows[middle:] += nudge
    stepped = function(rows)
    noise = _ROUNDING * np.abs(stepped - still)[middle:].max(axis=0) + _LAST_DIGITS * np.abs(still[-1])
    if (np.abs(stepped - still)[:middle] > noise).any():
        raise NoSlope("its estimate depends on later rows, or on chance, so it cannot run in a loop")
    unsettled = np.flatnonzero((np.abs(stepped - lasting)[middle:] > noise).any(axis=1))
    memory = int(unsettled.max(initial=-1)) + 1
    if memory > longest:
        raise NoSlope(f"it remembers more than {longest:,} rows, which is too long to trace")
    return still[-1], memory


def _differences(function: Rows, point: Array, steps: Array, memory: int) -> tuple[Array, Array]:
    """Return the central differences, and how far the one-sided ones lie apart: (lags, outputs, inputs)."""
    pulses = np.vstack([np.diag(steps), -np.diag(steps)])
    up, down = np.split(_all_echoes(function, point, pulses, memory), 2, axis=-1)
    return (up - down) / (2 * steps), (up + down) / steps


def _all_echoes(function: Rows, point: Array, pulses: Array, memory: int) -> Array:
    calls = min(len(pulses), 1 + pulses.size * (memory + 1) ** 2 // _CELLS_AT_ONCE)
    return np.dstack([_echoes(function, point, some, memory) for some in np.array_split(pulses, calls)])


def _echoes(function: Rows, point: Array, pulses: Array, memory: int) -> Array:
    """Return the response to each pulse, (lags, outputs, pulses); NaN outside the function's domain."""
    # Each pulse is followed by enough quiet rows to die out, and one such stretch comes first.
    rows = np.tile(point, (len(pulses) + 1, memory + 1, 1))
    rows[1:, 0] += pulses
    values = _called(function, rows.reshape(-1, len(point)))
    if values is None:
        values = np.full((rows[..., 0].size, function(rows[0]).shape[1]), np.nan)
    values = values.reshape(*rows.shape[:2], -1)
    return np.moveaxis(values[1:] - values[0, -1], 0, -1)


def _called(function: Rows, rows: Array) -> Array | None:
    """Return the function's values with NaN for those that are not finite, or None if it refuses the rows."""
    try:
        with np.errstate(all="ignore"):
            values = function(rows)
    except ValueError:  # How scikit-learn refuses a value outside a step's domain.
        return None
    return np.where(np.isfinite(values), values, np.nan)


def _is_linear(function: Rows, point: Array, moves: Array, value: Array, taps: Array, gaps: Array) -> bool:
    """Say whether the secants over whole moves are straight, and predict all inputs moving at once."""
    rounding = _ROUNDING * (np.abs(taps).sum(axis=0) @ moves + 1e-4 * np.abs(value))
    if not (np.abs(gaps * moves).max(axis=(0, 2)) <= rounding).all():
        return False
    change = moves * np.random.default_rng(1).uniform(-1, 1, len(point))
    echo = _echoes(function, point, change[None], len(taps) - 1)[..., 0]
    return bool((np.abs(echo - taps @ change) <= rounding).all())
