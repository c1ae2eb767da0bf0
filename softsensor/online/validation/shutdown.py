"""Telling a stopped plant from faulty instruments."""

import numpy as np

from softsensor.core.arrays import Array

# A flow has stopped below this share of its usual level, which allows for a transmitter's zero error.
NO_FLOW = 0.1
# A temperature or pressure has collapsed below this share of its usual level or, since kelvins and
# absolute pressures never halve, this many standard deviations down.
_HALVED, _FAR_DOWN = 0.5, 20.0
# Flows are seldom less than this share of a unit's tags, and so many transmitters seldom fail together.
_SHARE_OF_FLOWS = 0.2


def looks_stopped(X: Array, centre: Array, scale: Array, low: Array, high: Array) -> Array:
    """Return which rows of ``X`` (rows, tags) show a stopped plant, given each tag's behaviour when running.

    A plant has stopped when several flows are gone, when one is and most tags are out of their range,
    or when most tags have collapsed. A tag whose range reaches down to nothing says nothing by going there.
    """
    read = np.count_nonzero(~np.isnan(X) & np.isfinite(scale), axis=1)
    # Far below zero there are only error codes.
    below = (low > X) & (centre > 0) & (-centre < X)
    flows_gone = np.count_nonzero(below & (np.abs(X) < NO_FLOW * centre), axis=1)
    collapsed = below & (low > 0) & (np.maximum(_HALVED * centre, centre - _FAR_DOWN * scale) > X)
    outside = np.count_nonzero((low > X) | (high < X), axis=1)
    several_flows_gone = flows_gone >= np.maximum(2, _SHARE_OF_FLOWS * read)
    most_outside = (2 * outside > read) & (outside >= 2)
    most_collapsed = 2 * np.count_nonzero(collapsed, axis=1) > read
    return several_flows_gone | most_outside & ((flows_gone > 0) | most_collapsed)
