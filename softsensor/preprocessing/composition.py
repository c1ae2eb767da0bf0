"""Compositions on a logarithmic scale."""

from typing import Self

import numpy as np
from scipy.special import expit, logit
from sklearn.utils.validation import check_array, check_is_fitted

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.estimators.data import read_features
from softsensor.preprocessing.base import TagTransformer


class LogComposition(TagTransformer):
    """``ln(x / (total - x))``, for targets: give it to ``TransformedTargetRegressor(transformer=...)``.

    At either end this is the logarithm of the impurity, up to its sign, so purities and impurities
    need no telling apart. Estimates that are transformed back always lie between 0 and ``total``.

    Parameters
    ----------
    total : float, default 1.0
        The value of a pure product: 1 for fractions, 100 for percentages, 1e6 for ppm.
    floor : float, optional
        The least impurity, such as half the detection limit, in the same unit. A purer result, zero
        for example, counts as this. Without it such a result is an error.

    See Also
    --------
    LogTemperature : The matching transform of the temperatures.

    Examples
    --------
    >>> LogComposition(total=100).fit_transform([[1.0], [50.0], [99.0]]).ravel().round(2)
    array([-4.6,  0. ,  4.6])
    """

    def __init__(self, total: float = 1.0, *, floor: float | None = None) -> None:
        self.total = total
        self.floor = floor

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Record the columns of ``X`` (rows, compositions)."""
        self._total = positive(self.total, "total")
        if self.floor is not None and positive(self.floor, "floor") >= self._total / 2:
            raise InputError(f"floor must be below half of total, not {self.floor!r}.")
        self._start(X)
        return self

    def transform(self, X: Table) -> Array:
        """Return the logarithmic compositions, in the shape of ``X``."""
        values = read_features(self, X)
        if self.floor is not None:
            # A value above the total is in another unit, which the floor must not hide.
            values = np.where(values > self._total, values, values.clip(self.floor, self._total - self.floor))
        outside = values[(values <= 0) | (values >= self._total)]
        if len(outside):
            raise InputError(
                f"A composition must lie strictly between 0 and {self._total:g}, but one is {outside[0]:g}. "
                "Set total=100 for percentages, and floor for results of zero."
            )
        return logit(values / self._total)

    def inverse_transform(self, X: Table) -> Array:
        """Return the compositions whose logarithmic form is ``X`` (rows, compositions)."""
        check_is_fitted(self)
        return self._total * expit(check_array(X, dtype=float, ensure_all_finite="allow-nan"))
