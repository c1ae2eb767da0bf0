"""Estimating missing measurements from the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.pickling import Versioned
from softsensor.core.statistics.moments import Moments

_RIDGES = np.logspace(-10, 1, 34)
_EM_ITERATIONS = 20
_EM_ROWS = 5000
# A tag with fewer readings than this in the thinned table keeps all its rows.
_FEWEST_READINGS = 20
# Filling stops when no cell moves by more than this many standard deviations.
_SETTLED = 1e-3
# Cross-validation is unreliable once a regression leaves less than this share of the degrees of freedom.
_LEAST_SPARE = 0.1
_CELLS_AT_ONCE = 2**21


class Imputer:
    """Regresses the lost tags of standardised rows on the others, given the inverse of their correlation.

    ``product`` multiplies rows by a matrix. If it gives a row the same bits in any block, so does ``fill``.
    """

    def __init__(self, precision: Array, product: Callable[[Array, Array], Array] = np.matmul) -> None:
        self._precision, self._product = precision, product

    def fill(self, Z: Array, lost: Array) -> Array:
        """Return ``Z`` (rows, tags) with the cells that ``lost`` marks estimated from the rest of the row."""
        filled = np.where(lost, 0.0, Z)
        pull = self._product(filled, self._precision)
        for rows, tags, covariance in self.groups(lost):
            filled[rows, tags] = -np.vecdot(covariance, pull[rows, tags][:, None])
        return filled

    def groups(self, lost: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows that lost equally many tags, with those tags and the covariance of their estimates.

        The shapes are (rows, 1), (rows, lost tags) and (rows, lost tags, lost tags).
        """
        sizes = lost.sum(axis=1)
        for size in sorted(set(sizes.tolist()) - {0}):
            alike, most = np.flatnonzero(sizes == size), _CELLS_AT_ONCE // size**2 + 1
            for rows in (alike[start : start + most] for start in range(0, len(alike), most)):
                tags = np.nonzero(lost[rows])[1].reshape(len(rows), size)
                # Rows that lost the same tags share one inverse.
                seen: dict[bytes, int] = {}
                which = [seen.setdefault(pattern.tobytes(), len(seen)) for pattern in tags]
                patterns = np.frombuffer(b"".join(seen), tags.dtype).reshape(-1, size)
                blocks = self._precision[patterns[:, :, None], patterns[:, None, :]]
                yield rows[:, None], tags, np.linalg.inv(blocks)[which]


@dataclass(frozen=True, eq=False)
class Reconstruction(Versioned):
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
        sample = sample[kept | seen[:, seen[kept].sum(axis=0) < _FEWEST_READINGS].any(axis=1)]
        seen = ~np.isnan(sample)
        first = np.nan_to_num(sample[seen.argmax(axis=0), np.arange(X.shape[1])])
        means = first + np.nansum(sample - first, axis=0) / np.maximum(seen.sum(axis=0), 1)
        filled = np.where(seen, sample, means)
        current = cls(Moments.of(filled))
        for _ in range(_EM_ITERATIONS):
            previous, filled = filled, current.fill(sample)
            moments = Moments.of(filled)
            current = cls(replace(moments, scatter=moments.scatter + current._unexplained(~seen)))
            if (np.abs(filled - previous) <= _SETTLED * moments.deviation).all():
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
        score = np.where(spare > _LEAST_SPARE, residual / np.maximum(spare, _LEAST_SPARE) ** 2, np.inf)
        best = np.where(np.isfinite(score).any(axis=1), score.argmin(axis=1), len(_RIDGES) - 1)
        return float(_RIDGES[int(np.median(best))])

    def fill(self, X: Array) -> Array:
        """Return ``X`` (rows, tags) with each NaN replaced by its estimate from the same row."""
        missing = np.isnan(X)
        rows = np.flatnonzero(missing.any(axis=1))
        if not len(rows):
            return X
        mean, filled = self.moments.mean, np.array(X, dtype=float)
        scores = Imputer(self.precision).fill((filled[rows] - mean) / self.scale, missing[rows])
        filled[missing] = (mean + self.moments.deviation * scores)[missing[rows]]
        return filled

    def _unexplained(self, missing: Array) -> Array:
        """Return the scatter that filling the ``missing`` cells leaves out."""
        scatter, deviation = np.zeros_like(self.precision), self.moments.deviation
        patterns, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
        lost = np.unpackbits(patterns, axis=1, count=missing.shape[1]).astype(bool)
        for rows, tags, covariance in Imputer(self.precision).groups(lost):
            # The ridge is no real variance: counted as such, it would call for a larger one each round.
            real = covariance - self._regularised[1] * np.eye(tags.shape[1])
            np.add.at(scatter, (tags[:, :, None], tags[:, None, :]), real * counts[rows][..., None])
        return scatter * np.outer(deviation, deviation)
