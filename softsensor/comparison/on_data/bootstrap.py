"""How sure a difference in error is, when the errors come in runs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.core.statistics.autocorrelation import autocovariance

CONFIDENCE = 0.9
_DRAWS = 2000
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Improvement:
    """The fraction by which one RMSE is below another, with its 90% interval."""

    value: float
    low: float
    high: float

    @property
    def is_clear(self) -> bool:
        """Whether the whole interval lies on one side of zero."""
        return self.low > 0 or self.high < 0

    def __str__(self) -> str:
        if self.value < -9:
            return "over ten times the error of"
        if self.value < -1:
            return f"{1 - self.value:.1f} times the error of"
        side, sign = ("below", 1) if self.value >= 0 else ("above", -1)
        low, high = sorted([sign * self.low, sign * self.high])
        interval = f" ({CONFIDENCE:.0%} interval {low:z.0%} to {high:z.0%})" if high - low < 10 else ""
        return f"{abs(self.value):.0%}{interval} {side} the error of"


def rmse(errors: Array) -> float:
    """Return the root mean square; NaN of nothing."""
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def improvement(errors: Array, reference: Array, seed: int) -> Improvement:
    """Compare two series of errors on the same samples, in time order, by a circular block bootstrap."""
    both = ~np.isnan(errors + reference)
    squares = np.array([errors[both], reference[both]]) ** 2
    n, tiny = squares.shape[1], np.finfo(float).tiny
    ours, theirs = squares.sum(axis=1) + tiny
    value = float(1 - np.sqrt(ours) / np.sqrt(theirs))
    if n < _FEWEST_BLOCKS:
        return Improvement(value, -np.inf, 1.0)
    length = block_length(squares[0] / ours - squares[1] / theirs)
    running = np.cumsum(np.hstack([np.zeros((2, 1)), squares, squares[:, :length]]), axis=1)
    blocks, count = running[:, length : length + n] - running[:, :n], n // length
    sums = blocks[:, np.random.default_rng(seed).integers(n, size=(_DRAWS, count))].sum(axis=2) + tiny
    # A few blocks understate the spread, as a small sample does; Student's t makes up for that.
    tail = special.ndtr(special.stdtrit(count - 1, (1 - CONFIDENCE) / 2) * np.sqrt(count / (count - 1)))
    low, high = np.quantile(1 - np.sqrt(sums[0]) / np.sqrt(sums[1]), [tail, 1 - tail])
    # Two estimators that differ only in digits that no table shows are tied, however steadily they differ.
    return Improvement(value, round(float(low), 3), round(float(high), 3))


def block_length(series: Array) -> int:
    """Return twice the lag at which the autocorrelation dies out; at least the length's cube root."""
    n = len(series)
    covariance = autocovariance(series)
    memory = int(np.argmax(covariance <= covariance[0] / np.sqrt(n)))
    return max(min(max(2 * memory, round(n ** (1 / 3))), n // _FEWEST_BLOCKS), 1)
