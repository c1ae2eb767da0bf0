"""Finding wrong laboratory results among the training samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from softsensor.core.arrays import Array

_FEWEST_SAMPLES = 30
_NEIGHBOURS = 3
# In standard deviations of the errors: as in service, two results this far off on one side are in doubt.
# A zero is suspect in itself, so for zeros this is enough to be left out.
_FAR = 3.0


def wrong_results(errors: Array, floor: float) -> Array:
    """Return which of one target's ``errors`` (rows,), NaN between samples, come from wrong results.

    A wrong result stands alone, far beyond the others. Real plants have heavy tails too, so a result
    is called wrong only if those found would spoil the fit, by outweighing all the other errors.
    """
    rows, wrong = np.flatnonzero(np.isfinite(errors)), np.zeros(len(errors), dtype=bool)
    if len(rows) < _FEWEST_SAMPLES:
        return wrong
    sizes = np.abs(apart_from_neighbours(errors[rows]))
    far = sizes > max(4 * np.quantile(sizes, 0.95, method="lower"), floor)
    if (sizes[far] ** 2).sum() > (sizes[~far] ** 2).sum():
        wrong[rows[far]] = True
    return wrong


def apart_from_neighbours(errors: Array) -> Array:
    """Return each error less the median of those round it, which leaves out drift and any lasting upset."""
    windows = sliding_window_view(np.pad(errors, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS + 1)
    return errors - np.median(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)


def placeholder_zeros(values: Array, results: Array, errors: Array, floor: float) -> Array:
    """Return which of one target's ``values`` (rows,) are zeros that stand for no result, alone or in runs.

    ``results`` and ``errors`` are in the model's units. A real zero, below the limit of detection or with a
    flow shut, lies where the tags point to the low end. A placeholder is estimated like any other sample.
    """
    known = np.isfinite(errors)
    zeros, others = known & (values == 0), known & (values != 0)
    if not 0 < 2 * zeros.sum() < others.sum() >= _FEWEST_SAMPLES or (values < 0).any():
        return np.zeros(len(values), dtype=bool)
    centre, deviation = _centre_and_deviation(errors[others], floor)
    gap = np.abs(results[others] - results[zeros][0]).min()
    return zeros & (np.median(np.abs(errors[zeros] - centre)) > max(gap, _FAR * deviation))


def ends_in_a_shift(errors: Array, floor: float) -> bool:
    """Say whether the last two samples are both far off on one side, with nothing later to confirm them."""
    errors = errors[np.isfinite(errors)]
    if len(errors) < _FEWEST_SAMPLES:
        return False
    centre, deviation = _centre_and_deviation(errors, floor)
    last = (errors[-2:] - centre) / deviation
    return bool(max(last.min(), -last.max()) > _FAR)


def _centre_and_deviation(errors: Array, floor: float) -> tuple[float, float]:
    centre = float(np.median(errors))
    # Four fifths of a normal distribution lie within 1.28 standard deviations.
    return centre, max(float(np.quantile(np.abs(errors - centre), 0.8)) / 1.28, floor)
