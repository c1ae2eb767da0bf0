"""Which laboratory samples a model's settings are chosen on."""

from numbers import Real

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError

_ENOUGH_SETTLED, _FEWEST_SPACED = 200, 50
# Fewer errors than this do not show what an ordinary one is.
_FEWEST_TO_JUDGE = 15
# In standard deviations. A normal error goes beyond this once in 150,000 times.
_GROSS = 4.5
_NEIGHBOURHOOD = 7


def read_delay(lab_delay: float) -> float:
    """Check the laboratory delay given to ``fit``; no result can be used before the next row."""
    if not (isinstance(lab_delay, Real) and 0 <= float(lab_delay) < np.inf):
        raise InputError(f"lab_delay must be a number of rows here, not {lab_delay!r}.")
    return max(float(lab_delay), 1.0)


def usable_samples(values: Array, blank: Array) -> tuple[Array, Array]:
    """Return the row numbers and values of one target's samples, except on ``blank`` rows."""
    rows = np.flatnonzero(~np.isnan(values) & ~blank)
    if not len(rows):
        raise InputError("No row has both a sample and a measurement; check that X and y line up.")
    return rows, values[rows]


def usual_spacing(rows: Array) -> float:
    """Return the median number of rows from one sample to the next."""
    return float(np.median(np.diff(rows))) if len(rows) > 1 else 1.0


def first_settled(rows: Array, memory: int) -> int:
    """Count the first samples, whose past was not logged, if there are enough without them."""
    count = int(np.searchsorted(rows, memory))
    return count if len(rows) - count >= max(_ENOUGH_SETTLED, 2 * count) else 0


def tuning_samples(rows: Array, lab_delay: float, stretches: int, length: int) -> Array:
    """Return the positions of samples one laboratory delay apart, in at most so many stretches so long.

    Stretches that are spread over the period show both the fast and the slow drift.
    """
    chosen = _one_delay_apart(rows, lab_delay)
    return np.concatenate([part[-length:] for part in np.array_split(chosen, stretches)])


def _one_delay_apart(rows: Array, lab_delay: float) -> Array:
    """Return the positions of samples at least ``lab_delay`` rows apart, or less if that leaves too few.

    The likelihood judges each sample by the one before, which in service is still in the laboratory.
    On closer samples it would reward settings that copy the last result.
    """
    gap = lab_delay
    while gap > 1:
        earlier, kept = np.searchsorted(rows, rows - gap, side="right") - 1, [len(rows) - 1]
        while earlier[kept[-1]] >= 0:
            kept.append(earlier[kept[-1]])
        if len(kept) >= min(_FEWEST_SPACED, len(rows)):
            return np.array(kept[::-1])
        gap *= 0.8
    return np.arange(len(rows))


def gross_errors(errors: Array) -> Array:
    """Return which errors, in time order, stand far from their neighbours and would spoil a fit.

    Measuring from the neighbours spares drift and upsets that last. Real plants have heavy tails, so
    the far errors count only if together they weigh half as much as all the others.
    """
    if len(errors) < _FEWEST_TO_JUDGE:
        return np.zeros(len(errors), dtype=bool)
    # scipy.ndimage's median filter corrupts memory in scipy 1.15.2.
    neighbours = sliding_window_view(np.pad(errors, _NEIGHBOURHOOD // 2, mode="reflect"), _NEIGHBOURHOOD)
    sizes = np.abs(errors - np.median(neighbours, axis=1))
    # Nine tenths of a normal distribution lie within 1.645 standard deviations.
    deviation = np.quantile(np.abs(errors - np.median(errors)), 0.9, method="lower") / 1.645
    far = sizes > _GROSS * deviation
    return far & (deviation > 0) & (2 * (sizes[far] ** 2).sum() > (sizes[~far] ** 2).sum())
