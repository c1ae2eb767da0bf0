"""Finding wrong laboratory results among the training samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from softsensor.core.arrays import Array

_FEWEST_SAMPLES = 30
_NEIGHBOURS = 3


def wrong_results(errors: Array, floor: float) -> Array:
    """Return which of one target's ``errors`` (rows,), NaN between samples, come from wrong results.

    A wrong result stands alone, far beyond the others. Real plants have heavy tails too, so a result
    is called wrong only if those found would spoil the fit, by outweighing all the other errors.
    """
    rows, wrong = np.flatnonzero(np.isfinite(errors)), np.zeros(len(errors), dtype=bool)
    if len(rows) < _FEWEST_SAMPLES:
        return wrong
    ordered = errors[rows]
    # Measuring from the neighbours leaves out drift, and any upset that lasts.
    windows = sliding_window_view(np.pad(ordered, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS + 1)
    sizes = np.abs(ordered - np.median(np.delete(windows, _NEIGHBOURS, axis=1), axis=1))
    far = sizes > max(4 * np.quantile(sizes, 0.95, method="lower"), floor)
    if (sizes[far] ** 2).sum() > (sizes[~far] ** 2).sum():
        wrong[rows[far]] = True
    return wrong
