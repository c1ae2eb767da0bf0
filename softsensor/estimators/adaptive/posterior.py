"""The three Gaussian processes given a table of results, which can grow by a row at a small cost."""

from typing import Self

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.estimators.adaptive.kernel import MEMBERS, Kernel, matern

# Blocks of this many rows keep the covariances in the processor's cache.
ROWS_AT_ONCE = 32


class Posterior:
    """Each member's Cholesky factor over the samples at ``rows``, with ``features`` (samples, features).

    ``seen`` (samples, members) holds the values on the members' scales, ``doubt`` their extra noise, and
    ``shifts`` the variance of all the jumps in the offset up to each sample.

    The first ``settled`` samples are factored together and the rest are appended in turn, so that the
    same table gives the same bits whether it grew or was read from a file.
    """

    def __init__(
        self,
        kernel: Kernel,
        features: Array,
        rows: Array,
        seen: Array,
        doubt: Array,
        shifts: Array,
        settled: int,
    ) -> None:
        self.kernel = kernel
        self.features, self.rows, self.shifts = features[:settled], rows[:settled], shifts[:settled]
        self.sizes = kernel.sizes(self.features)
        self.factors = self._factor(kernel.variances(self.sizes) + doubt[:settled] + self.shifts)
        self.white = self.whiten(seen[:settled].T[None])[0]
        for k in range(settled, len(rows)):
            one = slice(k, k + 1)
            along, variance = self.project(features[one], rows[one], shifts[one])
            self.append(features[k], rows[k], shifts[k], seen[k], along[0], variance[0] + doubt[k])

    def _factor(self, variances: Array) -> list[Array]:
        """Return each member's factor, packed row after row, so that a new sample only extends it."""
        count = len(self.rows)
        lower = np.zeros((len(MEMBERS), count, count))
        for start in range(0, count, ROWS_AT_ONCE):
            part, stop = slice(start, start + ROWS_AT_ONCE), start + ROWS_AT_ONCE
            block = self.covariances(self.features[part], self.rows[part], self.shifts[part], first=stop)
            lower[:, part, :stop] = block.transpose(1, 0, 2)
        factors, triangle = [], np.tri(count, dtype=bool)
        for matrix, diagonal in zip(lower, variances.T, strict=True):
            np.fill_diagonal(matrix, diagonal)
            factors.append(linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T[triangle])
        return factors

    def shifts_at(self, rows: Array) -> Array:
        """Return the variance of the jumps up to each of ``rows``: (rows, members)."""
        if not len(self.rows):
            return np.zeros((len(rows), len(MEMBERS)))
        return self.shifts[np.maximum(self.rows.searchsorted(rows, side="right") - 1, 0)]

    def covariances(
        self, features: Array, rows: Array, shifts: Array, *, first: int | None = None, by_row: bool = False
    ) -> Array:
        """Return the covariances of these rows with the ``first`` samples: (rows, members, samples)."""
        products = self.kernel.products(features, self.features[:first], by_row=by_row)
        gaps = np.abs(rows[:, None] - self.rows[:first])
        result = self.kernel.covariances(products, self._distances(features, products), gaps)
        if shifts.any():
            result += np.minimum(shifts[:, :, None], self.shifts[:first].T)
        return result

    def _distances(self, features: Array, products: Array) -> Array:
        theirs = self.sizes[: products.shape[2], 1:].T
        return self.kernel.sizes(features)[:, 1:, None] + theirs - 2 * products[:, 1:]

    def whiten(self, vectors: Array, *, back: bool = False) -> Array:
        """Return ``L⁻¹ v``, or with ``back`` ``L⁻ᵀ v``, for vectors of shape (any, members, samples)."""
        result, count = np.empty(vectors.shape), vectors.shape[2]
        for member, factor in enumerate(self.factors if count else ()):
            for k in range(len(vectors)):
                result[k, member] = linalg.blas.dtpsv(count, factor, vectors[k, member], trans=not back)
        return result

    def project(self, features: Array, rows: Array, shifts: Array) -> tuple[Array, Array]:
        """Return these rows' whitened covariances, and the variance of a sample on each: (rows, members)."""
        along = self.whiten(self.covariances(features, rows, shifts, by_row=True))
        prior = self.kernel.variances(self.kernel.sizes(features)) + shifts
        return along, np.maximum(prior - np.vecdot(along, along), self.kernel.noise)

    def append(
        self, features: Array, row: float, shifts: Array, seen: Array, along: Array, variance: Array
    ) -> None:
        """Take in a sample, given what :meth:`project` says of it; ``variance`` includes any doubt."""
        deviation = np.sqrt(variance)
        self.factors = [
            np.concatenate([old, along[k], deviation[k : k + 1]]) for k, old in enumerate(self.factors)
        ]
        self.white = np.hstack([self.white, ((seen - np.vecdot(along, self.white)) / deviation)[:, None]])
        self.features, self.rows = np.vstack([self.features, features]), np.append(self.rows, row)
        self.shifts = np.vstack([self.shifts, shifts])
        self.sizes = np.vstack([self.sizes, self.kernel.sizes(features[None])])

    def truncate(self, count: int) -> Self:
        """Keep only the first ``count`` samples."""
        self.factors = [factor[: count * (count + 1) // 2] for factor in self.factors]
        self.features, self.rows, self.shifts = self.features[:count], self.rows[:count], self.shifts[:count]
        self.sizes, self.white = self.sizes[:count], self.white[:, :count].copy()
        return self

    def slopes(self, features: Array, row: float, weights: Array) -> Array:
        """Return the gradients (rows, members, features) of the covariances times ``weights``, at ``row``."""
        kernel = self.kernel
        linear = (weights * kernel.gains(np.abs(row - self.rows)[None])[0]) @ self.features * kernel.relevance
        result = np.tile(linear, (len(features), 1, 1))
        products = kernel.products(features, self.features, by_row=False)
        pull = 2 * kernel.curvature[1:, None] * weights[1:] * matern(self._distances(features, products))[1]
        result[:, 1:] += (
            pull.sum(axis=2)[..., None] * features[:, None] - pull @ self.features
        ) * kernel.closeness[1:]
        return result
