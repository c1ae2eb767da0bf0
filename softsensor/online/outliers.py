"""Finding wrong laboratory results among the training samples."""

import numpy as np
from scipy import ndimage

from softsensor.core.arrays import Array

_FEWEST_SAMPLES = 30
_NEIGHBOURS = np.array([1, 1, 1, 0, 1, 1, 1], dtype=bool)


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
    sizes = np.abs(ordered - ndimage.median_filter(ordered, footprint=_NEIGHBOURS, mode="mirror"))
    far = sizes > max(4 * np.quantile(sizes, 0.95, method="lower"), floor)
    if (sizes[far] ** 2).sum() > (sizes[~far] ** 2).sum():
        wrong[rows[far]] = True
    return wrong
