"""Ridge regression from cross-products, with the ridge chosen by marginal likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.statistics.moments import Moments

# Relative to the largest eigenvalue. The smallest stays clear of the rounding in cross-products.
_RIDGES = np.logspace(-13, 2, 46)


def shrunk_regression(moments: Moments, priors: Sequence[Array]) -> tuple[Array, Array]:
    """Regress the last columns of a table on the first; return the gain and the errors' covariance.

    Each of ``priors`` is a square root of the coefficients' prior covariance, up to a factor; a vector
    stands for a diagonal one. Each response gets the prior and the ridge under which it is most likely.
    """
    scatter, freedom, size = moments.scatter, max(moments.count - 1, 1), len(priors[0])
    root, pivots = short_root(scatter[:size, :size])
    explained = linalg.solve_triangular(root[:, pivots], scatter[pivots, size:], trans="T")
    total = np.diag(scatter)[size:]
    beyond = total - np.sum(explained**2, axis=0)
    least, best = np.full(len(total), np.inf), np.zeros((size, len(total)))
    for prior in priors if explained.size else ():
        design = root * prior if prior.ndim == 1 else root @ prior
        path = _RidgePath(design @ design.T, explained)
        left = np.maximum(beyond + path.left, 1e-14 * total + 1e-300)
        costs = freedom * np.log(left) + path.volumes[:, None]
        weights = design.T @ path.duals(costs.argmin(axis=0))
        gain = prior[:, None] * weights if prior.ndim == 1 else prior @ weights
        best, least = np.where(costs.min(axis=0) < least, gain, best), np.minimum(costs.min(axis=0), least)
    errors = np.vstack([-best, np.eye(best.shape[1])])
    return best.T, errors.T @ scatter @ errors / freedom


def short_root(gram: Array) -> tuple[Array, Array]:
    """Return ``R`` with ``R'R = gram`` and as few rows as the rank, and the columns that are triangular."""
    if not (np.diag(gram) > 0).any():
        return gram[:0], np.zeros(0, dtype=int)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram)
    return np.triu(factor[:rank])[:, np.argsort(pivots)], pivots[:rank] - 1


class _RidgePath:
    """Solves ``(gram + ridge I) a = y`` for every ridge, and for each column ``y`` of ``responses``.

    One reduction to tridiagonal form serves them all, at a third of the cost of the eigenvectors.
    ``left`` (ridges, responses) is ``ridge y'a``, and ``volumes`` (ridges,) is ``ln |I + gram / ridge|``.
    """

    def __init__(self, gram: Array, responses: Array) -> None:
        # A further row and column of zeros change nothing, and spare LAPACK a matrix of one element.
        gram, responses = np.pad(gram, (0, 1)), np.pad(responses, [(0, 1), (0, 0)])
        n, count = len(gram), len(_RIDGES)
        self._reflectors, diagonal, beside, self._tau, _ = linalg.lapack.dsytrd(gram, lower=1, lwork=32 * n)
        largest = linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(n - 1, n - 1))[0]
        ridges, turned = _RIDGES[:, None] * (largest or 1.0), self._turn(responses, "T")
        # Set end to end with zeros between, the ridges' equations make one long tridiagonal system.
        pivots, _, solved, _ = linalg.lapack.dptsv(
            (diagonal + ridges).ravel(),
            np.tile(np.append(beside, 0.0), count)[:-1],
            np.tile(turned, (count, 1)),
        )
        self._solved = solved.reshape(count, n, -1)
        self.left = ridges * np.einsum("rij,ij->rj", self._solved, turned)
        self.volumes = np.log(pivots.reshape(count, n) / ridges).sum(axis=1)

    def duals(self, chosen: Array) -> Array:
        """Return ``a`` for each response, with the ridge at the ``chosen`` position."""
        return self._turn(self._solved[chosen, :, np.arange(len(chosen))].T, "N")[:-1]

    def _turn(self, columns: Array, transpose: str) -> Array:
        reflectors, work = self._reflectors[1:, :-1], 64 * columns.shape[1]
        rest = linalg.lapack.dormqr("L", transpose, reflectors, self._tau, columns[1:], work)[0]
        return np.vstack([columns[:1], rest])
