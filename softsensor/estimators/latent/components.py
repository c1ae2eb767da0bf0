"""Principal and PLS components from cross-products, for every number of components at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.statistics.moments import Moments


@dataclass(frozen=True, eq=False)
class Components:
    """Latent variables with uncorrelated scores ``t = (x - mean) @ rotations``.

    ``rotations`` and ``loadings`` have shape (features, components), ``target_loadings`` has shape
    (targets, components), all in raw units; ``variances`` are those of the scores. ``scaling`` is what
    each feature was multiplied by.
    """

    rotations: Array
    loadings: Array
    target_loadings: Array
    variances: Array
    scaling: Array

    def first(self, count: int) -> "Components":
        """Keep at most ``count`` components."""
        R, P, Q = (part[:, :count] for part in (self.rotations, self.loadings, self.target_loadings))
        return Components(R, P, Q, self.variances[:count], self.scaling)

    @property
    def gain(self) -> Array:
        """The regression coefficients, of shape (targets, features)."""
        return self.target_loadings @ self.rotations.T


# Takes square roots of the covariances, Z'Z = Cxx and Z'T = Cxy, and returns rotations as columns.
Directions = Callable[[Array, Array, int], Array]


def principal_directions(Z: Array, T: Array, count: int) -> Array:
    """Return the directions of largest variance."""
    return np.linalg.svd(Z, full_matrices=False)[2][:count].T


def pls_directions(Z: Array, T: Array, count: int) -> Array:
    """Return the rotations of PLS2: each component covaries most with what is left of the targets."""
    rotations, loadings = np.zeros((2, Z.shape[1], count))
    Z, T, size = Z.copy(), T.copy(), np.linalg.norm(T)
    for k in range(count):
        covariance = Z.T @ T
        if np.linalg.norm(T) <= 1e-13 * size or not covariance.any():
            return rotations[:, :k]
        weight = covariance @ np.linalg.eigh(covariance.T @ covariance)[1][:, -1]
        weight /= np.linalg.norm(weight)
        score = Z @ weight
        loadings[:, k] = score @ Z / (score @ score)
        rotations[:, k] = weight - rotations[:, :k] @ (weight @ loadings[:, :k])
        Z -= np.outer(score, loadings[:, k])
        T -= np.outer(score, score @ T / (score @ score))
    return rotations


def extract(
    moments: Moments, directions: Directions, count: int, *, weights: Array, scale: bool, resolution: float
) -> Components:
    """Return up to ``count`` components, and never more than the rank.

    ``moments`` describe the features, one for each of ``weights``, then the targets. ``resolution`` is
    the relative rounding error of the features, below which a direction is not real.
    """
    n = len(weights)
    deviation, covariance = moments.deviation, moments.covariance
    inverse = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    # A tag that only flickers in its last digit would pass its rounding on to every direction.
    standard = inverse[:n] * (weights > 0) * (deviation[:n] > resolution * np.abs(moments.mean[:n]))
    # Rank is judged on correlations, so that it does not depend on the tags' units.
    values, vectors = np.linalg.eigh(covariance[:n, :n] * standard * standard[:, None])
    rounding = (resolution * moments.mean[:n] * standard) ** 2 @ vectors**2
    real = values > rounding + 1e-14 * max(values[-1], 1.0) * np.sqrt(n)
    roots, vectors = np.sqrt(values[real]), vectors[:, real]
    scaling = weights * (standard if scale else standard > 0)
    Z = roots[:, None] * vectors.T * deviation[:n]
    T = (vectors.T * standard) @ (covariance[:n, n:] * (deviation[n:] > 0)) / roots[:, None]
    found = directions(Z * scaling, T * (inverse[n:] if scale else 1.0), min(count, len(roots)))
    found = found * np.sign(found[np.abs(found).argmax(axis=0), np.arange(found.shape[1])])
    rotations = scaling[:, None] * found
    scores = Z @ rotations
    variances = (scores**2).sum(axis=0)
    return Components(rotations, Z.T @ scores / variances, T.T @ scores / variances, variances, scaling)


def mean_squared_errors(components: Components, train: Moments, test: Moments, count: int) -> Array:
    """Return the held-out mean squared errors with 1 to ``count`` components: (count, targets)."""
    n = len(components.rotations)
    gap = test.mean - train.mean
    products = test.covariance + np.outer(gap, gap)
    R, Q = components.rotations, components.target_loadings
    kept = np.tri(count, R.shape[1])[:, None, :] * Q
    cross = (kept * (products[n:, :n] @ R)).sum(axis=2)
    square = (kept @ (R.T @ products[:n, :n] @ R) * kept).sum(axis=2)
    return np.maximum(np.diag(products)[n:] - 2 * cross + square, 0.0)
