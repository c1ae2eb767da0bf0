"""Estimating missing measurements from the others."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.moments import Moments

_RIDGES = np.logspace(-10, 1, 34)
_EM_ITERATIONS = 20
_EM_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """How measurements move together, so that a missing one can be regressed on the rest.

    The regressions share one ridge, chosen by generalised cross-validation, so they also work with
    collinear tags and with fewer rows than tags.
    """

    moments: Moments

    @classmethod
    def of(cls, X: Array) -> "Reconstruction":
        """Learn from ``X`` (rows, tags), by expectation-maximisation if it has gaps."""
        missing = np.isnan(X)
        if not missing.any():
            return cls(Moments.of(X))
        if missing.all():
            return cls(Moments.of(np.zeros_like(X)))
        sample = X[~missing.all(axis=1)]
        # Thin a long table, but keep the rows of tags that thinning would leave without any.
        kept = np.zeros(len(sample), dtype=bool)
        kept[:: len(sample) // _EM_ROWS + 1] = True
        seen = ~np.isnan(sample)
        sample = sample[kept | seen[:, seen[kept].sum(axis=0) < 20].any(axis=1)]
        seen = ~np.isnan(sample)
        first = np.nan_to_num(sample[seen.argmax(axis=0), np.arange(X.shape[1])])
        means = first + np.nansum(sample - first, axis=0) / np.maximum(seen.sum(axis=0), 1)
        filled = np.where(seen, sample, means)
        current = cls(Moments.of(filled))
        for _ in range(_EM_ITERATIONS):
            previous, (filled, unexplained) = filled, current._expect(sample)
            moments = Moments.of(filled)
            current = cls(replace(moments, scatter=moments.scatter + unexplained))
            if (np.abs(filled - previous) <= 1e-3 * moments.deviation).all():
                break
        return current

    @cached_property
    def scale(self) -> Array:
        """Each tag's standard deviation; infinite for a constant tag, which then carries no weight."""
        deviation = self.moments.deviation
        return np.where(deviation > 0, deviation, np.inf)

    @property
    def precision(self) -> Array:
        """The inverse of the regularised correlation matrix, of shape (tags, tags)."""
        return self._regularised[0]

    @cached_property
    def _regularised(self) -> tuple[Array, float]:
        correlation = self.moments.covariance / self.scale / self.scale[:, None]
        values, vectors = np.linalg.eigh(correlation)
        values = np.maximum(values, 0.0)
        ridge = self._ridge(values, vectors)
        return (vectors / (values + ridge)) @ vectors.T, ridge

    def _ridge(self, values: Array, vectors: Array) -> float:
        varying = np.isfinite(self.scale)
        if not varying.any():
            return 1.0
        shares, inverse = vectors[varying] ** 2, 1 / (values[:, None] + _RIDGES)
        diagonal = shares @ inverse
        residual = shares @ (values[:, None] * inverse**2) / diagonal**2
        freedom = values @ inverse - 1 + _RIDGES * (shares @ inverse**2) / diagonal
        spare = 1 - freedom / max(self.moments.count - 1, 1)
        score = np.where(spare > 0.1, residual / np.maximum(spare, 0.1) ** 2, np.inf)
        best = np.where(np.isfinite(score).any(axis=1), score.argmin(axis=1), len(_RIDGES) - 1)
        return float(_RIDGES[int(np.median(best))])

    def fill(self, X: Array) -> Array:
        """Return ``X`` (rows, tags) with each NaN replaced by its estimate from the same row."""
        return self._expect(X)[0] if np.isnan(X).any() else X

    def _expect(self, X: Array) -> tuple[Array, Array]:
        """Return the filled table, and the scatter that the filled values leave unexplained."""
        missing, mean, deviation = np.isnan(X), self.moments.mean, self.moments.deviation
        filled, unexplained = np.array(X, dtype=float), np.zeros_like(self.precision)
        sizes = missing.sum(axis=1)
        # Rows that miss equally many tags solve as one batch, whichever tags those are.
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for rows in np.array_split(alike, len(alike) * size**2 // 2**21 + 1):
                lost = np.nonzero(missing[rows])[1].reshape(len(rows), size)
                pull = np.nan_to_num((filled[rows] - mean) / self.scale) @ self.precision
                patterns, which = np.unique(lost, axis=0, return_inverse=True)
                pairs = patterns[:, :, None], patterns[:, None, :]
                spread = np.linalg.inv(self.precision[pairs])
                scores = np.einsum("rij,rj->ri", spread[which.ravel()], np.take_along_axis(pull, lost, 1))
                filled[rows[:, None], lost] = mean[lost] - deviation[lost] * scores
                # The ridge is no real variance: counted as such, it would call for a larger one each round.
                spread -= self._regularised[1] * np.eye(size)
                np.add.at(unexplained, pairs, spread * np.bincount(which.ravel())[:, None, None])
        return filled, unexplained * np.outer(deviation, deviation)
