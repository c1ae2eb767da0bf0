"""A pipeline that is linear in the present and earlier rows, as one table of coefficients."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.probing import Rows, linear_slopes
from softsensor.online.rows import each_times

_MOST_WEIGHTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Taps:
    """``y[t] = level + Σ (x[t - k] - centre) @ weights[-1 - k]``, with weights (lags, tags, outputs)."""

    centre: Array
    weights: Array
    level: Array

    def apply(self, rows: Array) -> Array:
        """Return the outputs for all but the first ``lags - 1`` rows, which serve as history."""
        lags, tags, outputs = self.weights.shape
        windows = rows - self.centre
        if lags > 1:
            shape = (len(rows) - lags + 1, lags * tags)
            windows = np.ndarray(shape, float, np.ascontiguousarray(windows), strides=(8 * tags, 8))
        return each_times(windows, self.weights.reshape(lags * tags, outputs)) + self.level


def find_taps(function: Rows, centre: Array, scale: Array, memory: int) -> Taps | None:
    """Return the taps of ``function``, or None if it is not linear or they would be too many.

    ``scale`` is each tag's standard deviation, or infinite for a constant tag.
    """
    outputs = function(np.tile(centre, (memory + 1, 1))).shape[1]
    if (memory + 1) * len(centre) * outputs > _MOST_WEIGHTS:
        return None
    slopes = linear_slopes(function, centre, scale, memory)
    if slopes is None:
        return None
    return Taps(centre.copy(), slopes.taps[::-1].transpose(0, 2, 1).copy(), slopes.value.copy())
