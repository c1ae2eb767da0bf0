"""The three Gaussian processes given a table of results, which can grow by a row at a small cost."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.estimators.adaptive.kernel import MEMBERS, Kernel, matern

CAPACITY = 400
# Blocks of this many rows keep the covariances in the processor's cache.
ROWS_AT_ONCE = 32


class Points(NamedTuple):
    """Rows as the kernel sees them. ``shifts`` is the variance of the offset's jumps up to each."""

    features: Array  # (points, features)
    rows: Array  # (points,)
    shifts: Array  # (points, members)
    sizes: Array  # (points, members); see Kernel.sizes

    def part(self, which: slice | Array) -> "Points":
        return Points(self.features[which], self.rows[which], self.shifts[which], self.sizes[which])


class Projection(NamedTuple):
    """Points' ``covariances`` (points, members, samples), plain and ``whitened``, and their variances."""

    covariances: Array
    whitened: Array
    prior: Array
    variances: Array


class Posterior:
    """Each member's covariance matrix over the ``samples``, its Cholesky factor, and the whitened values.

    ``seen`` (samples, members) holds the values on the members' scales, and ``doubt`` their extra noise.
    The first ``settled`` samples are factored together and the rest are appended in turn, so that the
    same table gives the same bits whether it grew or was read from a file. The lower triangles are packed
    row after row, so that a new sample only extends them.
    """

    def __init__(self, kernel: Kernel, samples: Points, seen: Array, doubt: Array, settled: int) -> None:
        self.kernel = kernel
        self._store = Points(*(np.empty((CAPACITY, *column.shape[1:])) for column in samples))
        self._matrices, self._factors = np.empty((2, len(MEMBERS), _packed(CAPACITY)))
        self._white = np.empty((len(MEMBERS), CAPACITY))
        lower = np.zeros((len(MEMBERS), settled, settled))
        for start in range(0, settled, ROWS_AT_ONCE):
            block = slice(start, min(start + ROWS_AT_ONCE, settled))
            found = self._between(samples.part(block), samples.part(slice(block.stop)), exact=True)
            lower[:, block, : block.stop] = found.transpose(1, 0, 2)
        each = np.arange(settled)
        lower[:, each, each] = (kernel.variances(samples.sizes, samples.shifts) + doubt)[:settled].T
        triangle = np.tri(settled, dtype=bool)
        self._settle(samples.part(each), np.array([matrix[triangle] for matrix in lower]), seen[:settled])
        for k in range(settled, len(seen)):
            point = samples.part(slice(k, k + 1))
            self.append(point, self.project(point), seen[k], doubt[k])

    def copy(self) -> Self:
        """Return a posterior that goes its own way from here."""
        twin = copy(self)
        twin._store = Points(*(column.copy() for column in self._store))
        twin._matrices, twin._factors = self._matrices.copy(), self._factors.copy()
        twin._white = self._white.copy()
        twin.truncate(len(self.samples.rows))
        return twin

    def _settle(self, samples: Points, matrices: Array, seen: Array) -> None:
        count = len(seen)
        for store, column in zip(self._store, samples, strict=True):
            store[:count] = column
        self._matrices[:, : _packed(count)] = matrices
        self.truncate(count)
        for factor, matrix in zip(self._factors, matrices if count else (), strict=False):
            # LAPACK's packed upper triangle is this packed lower one.
            upper = linalg.lapack.dtpttr(count, matrix)[0]
            upper = linalg.cholesky(upper, overwrite_a=True, check_finite=False)
            factor[: len(matrix)] = linalg.lapack.dtrttp(upper)[0]
        self.white[:] = self.whiten(seen.T[None])[0]

    def truncate(self, count: int) -> None:
        """Hold only the first ``count`` samples."""
        self.samples, self.white = self._store.part(slice(count)), self._white[:, :count]

    def keep(self, kept: Array, seen: Array) -> None:
        """Hold only the samples at the positions ``kept``, whose values are ``seen``, and settle them."""
        places = ((kept * (kept + 1) // 2)[:, None] + kept)[np.tri(len(kept), dtype=bool)]
        self._settle(self.samples.part(kept), self._matrices.take(places, axis=1), seen)

    def append(self, point: Points, projection: Projection, seen: Array, doubt: Array) -> None:
        """Take in one more sample, given what :meth:`project` says of it."""
        count, (covariances, whitened, prior, variances) = len(self.samples.rows), projection
        start, deviation = _packed(count), np.sqrt(variances[0] + doubt)
        self._matrices[:, start : start + count] = covariances[0]
        self._matrices[:, start + count] = prior + doubt
        self._factors[:, start : start + count], self._factors[:, start + count] = whitened[0], deviation
        self._white[:, count] = (seen - np.vecdot(whitened[0], self.white)) / deviation
        for store, column in zip(self._store, point, strict=True):
            store[count] = column[0]
        self.truncate(count + 1)

    def points(self, features: Array, rows: Array, jump: Array | float = 0.0) -> Points:
        """Return the points with these ``features`` at ``rows``, which may be one row for all."""
        known = self.samples
        latest = np.maximum(known.rows.searchsorted(rows, side="right") - 1, 0)
        shifts = known.shifts[latest] if len(known.rows) else np.zeros((len(rows), len(MEMBERS)))
        return Points(features, rows, shifts + jump, self.kernel.sizes(features))

    def project(self, points: Points) -> Projection:
        """Relate points to the samples, giving each the same bits whichever points come with it."""
        covariances = self._between(points, self.samples, exact=True)
        whitened, prior = self.whiten(covariances), self.kernel.variances(points.sizes, points.shifts)
        variances = np.maximum(prior - np.vecdot(whitened, whitened), self.kernel.noise)
        return Projection(covariances, whitened, prior, variances)

    def whiten(self, vectors: Array, *, back: bool = False) -> Array:
        """Return ``L⁻¹ v``, or with ``back`` ``L⁻ᵀ v``, for vectors of shape (any, members, samples)."""
        result, count = np.empty(vectors.shape), vectors.shape[2]
        for member, factor in enumerate(self._factors if count else ()):
            for k in range(len(vectors)):
                result[k, member] = linalg.blas.dtpsv(count, factor, vectors[k, member], trans=not back)
        return result

    def means(self, points: Points, weights: Array) -> Array:
        """Return the covariances times ``weights`` (members, samples): (points, members)."""
        return np.vecdot(self._between(points, self.samples, exact=False), weights)

    def slopes(self, points: Points, weights: Array) -> Array:
        """Return the gradients of :meth:`means` in the features: (points, members, features)."""
        kernel, known = self.kernel, self.samples
        gains = kernel.gains(np.abs(points.rows[:, None] - known.rows))
        result = np.zeros((len(points.features), *kernel.closeness.shape))
        result += (weights * gains) @ known.features * kernel.relevance
        distances = _distances(points, known, kernel.products(points.features, known.features, exact=False))
        pull = 2 * kernel.curvature[1:, None] * weights[1:] * matern(distances)[1]
        towards = pull.sum(axis=2)[..., None] * points.features[:, None] - pull @ known.features
        result[:, 1:] += towards * kernel.closeness[1:]
        return result

    def _between(self, points: Points, others: Points, *, exact: bool) -> Array:
        """Return the covariances (points, members, others)."""
        products = self.kernel.products(points.features, others.features, exact=exact)
        gaps = np.abs(points.rows[:, None] - others.rows)
        result = self.kernel.covariances(products, _distances(points, others, products), gaps)
        if points.shifts.any():
            result += np.minimum(points.shifts[:, :, None], others.shifts.T)
        return result


def _distances(points: Points, others: Points, products: Array) -> Array:
    return points.sizes[:, 1:, None] + others.sizes[:, 1:].T - 2 * products[:, 1:]


def _packed(count: int) -> int:
    """Return the number of entries in a triangle with ``count`` rows."""
    return count * (count + 1) // 2
