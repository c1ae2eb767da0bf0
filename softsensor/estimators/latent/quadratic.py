"""Principal component regression with second-order terms."""

from typing import Self

import numpy as np
from sklearn.utils import Tags

from softsensor.core.arrays import Array, whole_number
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.linalg import pinv
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import SampledRegressor
from softsensor.estimators.data import read_features, read_training
from softsensor.estimators.gains import resolved_svd

# The prior variance of a second-order coefficient, relative to the noise.
_RATIOS = np.logspace(-8, 8, 129)
# A two-level design hardly varies the squares, and fitting them would bend the model between its levels.
# The products of well-spread scores vary by about one.
_LEAST_SPREAD = 0.25


class QuadraticPCR(SampledRegressor):
    """Regression on the leading principal components of ``X``, and on their squares and products.

    The second-order terms share a Gaussian prior whose size is chosen by marginal likelihood, so they
    count only as far as the data bear them out, and with few runs this is close to PCR. ``X`` is
    centred but not scaled.

    Parameters
    ----------
    n_components : int, default 3
        The plant's degrees of freedom at steady state; never more than the rank of ``X``.

    Attributes
    ----------
    components_ : array of shape (components, features)
        The scores are ``(X - mean) @ components_.T``, and have unit variance.
    reconstruction_ : Reconstruction
        Estimates a missing measurement from the others.
    target_names_ : list of str

    Notes
    -----
    NaN in ``y`` means no sample, and NaN in ``X`` is estimated from the rest of the row.

    See Also
    --------
    PCR : The linear model.
    softsensor.preprocessing.LogTemperature : Straightens a column by a transform instead.

    Examples
    --------
    >>> import numpy as np
    >>> from softsensor.estimators import QuadraticPCR
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> QuadraticPCR(2).fit(X, X[:, 0] * X[:, 1]).predict([[2.0, 3.0]]).round(3)
    array([6.])
    """

    components_: Array
    reconstruction_: Reconstruction
    _coefficients: Array

    def __init__(self, n_components: int = 3) -> None:
        self.n_components = n_components

    def fit(self, X: Table, y: Table) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows,) or (rows, targets)."""
        whole_number(self.n_components, "n_components")
        data = read_training(self, X, y)
        usable = ~np.isnan(data.Y) & ~np.isnan(data.X).all(axis=1, keepdims=True)
        if not usable.any(axis=0).all():
            raise InputError("No row has both a sample and a measurement; check that X and y line up.")
        self.reconstruction_ = known = Reconstruction.of(data.X)
        centred = (known.fill(data.X) - known.moments.mean) / np.sqrt(len(data.X))
        _, deviations, directions = resolved_svd(centred, data.resolution * known.moments.mean)
        self.components_ = (directions / deviations[:, None])[: self.n_components]
        terms, linear = self._terms(data.X), 1 + len(self.components_)
        pairs = zip(data.Y.T, usable.T, strict=True)
        self._coefficients = np.column_stack([_regress(terms[rows], y[rows], linear) for y, rows in pairs])
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def predict(self, X: Table) -> Array:
        """Estimate the targets, with shape (rows, targets), or (rows,) if ``y`` was a vector."""
        estimates = self._terms(read_features(self, X)) @ self._coefficients
        return estimates[:, 0] if self._single_output else estimates

    def _terms(self, X: Array) -> Array:
        """Return one, the scores, then their products; NaN on a row with no measurement."""
        scores = (self.reconstruction_.fill(X) - self.reconstruction_.moments.mean) @ self.components_.T
        first, second = np.triu_indices(scores.shape[1])
        terms = np.column_stack([np.ones(len(X)), scores, scores[:, first] * scores[:, second]])
        terms[np.isnan(X).all(axis=1)] = np.nan
        return terms

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The checks' data have ten independent features, which a few components cannot span.
        tags.regressor_tags.poor_score = True
        return tags


def _regress(terms: Array, y: Array, linear: int) -> Array:
    """Return the posterior mean, with a flat prior on the first ``linear`` terms."""
    inverse, curved = pinv(terms[:, :linear]), terms[:, linear:]
    errors, unexplained = (part - terms[:, :linear] @ (inverse @ part) for part in (y, curved))
    U, s, Vt = np.linalg.svd(unexplained, full_matrices=False)
    resolved = s > _LEAST_SPREAD * np.sqrt(len(y))
    U, s, Vt = U[:, resolved], s[resolved], Vt[resolved]
    freedom, seen = len(y) - linear, U.T @ errors
    second = np.zeros(curved.shape[1])
    if freedom > 0 and errors.any():
        inflation = 1 + _RATIOS[:, None] * s**2
        squares = np.sum((errors - U @ seen) ** 2) + (seen**2 / inflation).sum(axis=1)
        ratio = _RATIOS[np.argmin(freedom * np.log(squares) + np.log(inflation).sum(axis=1))]
        second = Vt.T @ (seen * s / (s**2 + 1 / ratio))
    return np.concatenate([inverse @ (y - curved @ second), second])
