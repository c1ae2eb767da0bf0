"""How much less a series says than its length suggests, because each value resembles the last."""

import numpy as np
from scipy import fft

from softsensor.core.arrays import Array


def autocovariance(values: Array) -> Array:
    """Return the summed products of the centred ``values`` (count,) at each lag from 0, of shape (count,)."""
    size = fft.next_fast_len(2 * len(values))
    return fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2, size)[: len(values)]


def correlation_span(values: Array) -> float:
    """Return how many consecutive ``values`` (count,) say as much as one independent value; at least 1.

    This is the sum of the autocorrelations on both sides, as far as they stand out from chance.
    """
    if len(values) < 2 or not np.ptp(values):
        return 1.0
    covariance = autocovariance(values)
    clear = np.logical_and.accumulate(covariance[1:] > 2 / np.sqrt(len(values)) * covariance[0])
    return float(1 + 2 * covariance[1:][clear].sum() / covariance[0])
