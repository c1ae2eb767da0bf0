"""Weighted means and centred cross-products that can be merged without losing precision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array

_ROWS_IN_CACHE = 2048


@dataclass(frozen=True, eq=False)
class Moments:
    """All that a linear regression needs to know of a table.

    ``weight`` is the sum of the row weights, ``mean`` has shape (columns,), and ``scatter`` is the
    weighted sum of centred outer products, of shape (columns, columns). ``count`` is the number of
    rows with weight, reduced by forgetting.
    """

    count: float
    weight: float
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, *tables: Array, weights: Array | None = None) -> "Moments":
        """Summarise complete tables, set side by side."""
        width = sum(table.shape[1] for table in tables)
        total = cls(0.0, 0.0, np.zeros(width), np.zeros((width, width)))
        for start in range(0, len(tables[0]), _ROWS_IN_CACHE):
            rows = slice(start, start + _ROWS_IN_CACHE)
            block = np.concatenate([table[rows] for table in tables], axis=1, dtype=float)
            total += cls._of_block(block, None if weights is None else weights[rows])
        return total

    @classmethod
    def _of_block(cls, block: Array, weights: Array | None) -> "Moments":
        share = np.ones(len(block)) if weights is None else weights
        # Shifting by a row first makes a constant column exactly zero.
        origin = block[np.argmax(share)].copy()
        block -= origin
        shift = share @ block / (share.sum() or 1.0)
        block -= shift
        if weights is not None:
            block *= np.sqrt(weights)[:, None]
        return cls(float(np.count_nonzero(share)), float(share.sum()), origin + shift, block.T @ block)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.outer(gap, gap) * (self.weight * (other.weight / weight))
        mean = self.mean + gap * (other.weight / weight)
        return Moments(self.count + other.count, weight, mean, self.scatter + other.scatter + between)

    def faded(self, factor: float) -> "Moments":
        """Return the moments with every row's weight multiplied by ``factor``."""
        return Moments(self.count * factor, self.weight * factor, self.mean, self.scatter * factor)

    def select(self, columns: Sequence[int]) -> "Moments":
        """Keep the given columns."""
        return replace(self, mean=self.mean[list(columns)], scatter=self.scatter[np.ix_(columns, columns)])

    @property
    def covariance(self) -> Array:
        """The weighted covariance, not corrected for the estimated mean."""
        return self.scatter / self.weight

    @property
    def deviation(self) -> Array:
        """Each column's standard deviation, or zero if it varies only by rounding."""
        deviation = np.sqrt(np.diag(self.scatter) / self.weight)
        return np.where(deviation > 4 * np.finfo(float).eps * np.abs(self.mean), deviation, 0.0)
