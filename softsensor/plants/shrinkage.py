"""Ridge regression from cross-products, with the ridge chosen by marginal likelihood."""

from collections.abc import Iterable

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.moments import Moments

# Relative to the largest eigenvalue. The smallest stays clear of the rounding in cross-products.
_RIDGES = np.logspace(-13, 2, 46)


def shrunk_regression(moments: Moments, priors: Iterable[Array]) -> tuple[Array, Array]:
    """Regress the last columns of a table on the first; return the gain and the errors' covariance.

    Each of ``priors`` is a square root of the coefficients' prior covariance, up to a factor.
    Each response gets the prior and the ridge under which it is most likely.
    """
    scatter, freedom = moments.scatter, max(moments.count - 1, 1)
    least, best = np.array(np.inf), np.array(0.0)
    for prior in priors:
        size = len(prior)
        values, vectors = np.linalg.eigh(prior.T @ scatter[:size, :size] @ prior)
        values, vectors = np.maximum(values, 0.0), prior @ vectors
        ridges = _RIDGES[:, None] * (values.max(initial=0.0) or 1.0)
        seen, total = vectors.T @ scatter[:size, size:], np.diag(scatter)[size:]
        left = np.maximum(total - (1 / (values + ridges)) @ seen**2, 1e-14 * total + 1e-300)
        costs = freedom * np.log(left) + np.log1p(values / ridges).sum(axis=1, keepdims=True)
        gain = vectors @ (seen / (values + ridges[costs.argmin(axis=0)]).T)
        best, least = np.where(costs.min(axis=0) < least, gain, best), np.minimum(costs.min(axis=0), least)
    errors = np.vstack([-best, np.eye(best.shape[1])])
    return best.T, errors.T @ scatter @ errors / freedom
