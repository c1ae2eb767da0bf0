"""Past rows as further columns."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.names import as_names
from softsensor.estimators.data import read_features, warn_if_shuffled
from softsensor.preprocessing.base import TagTransformer


class Lags(TagTransformer):
    """Set each tag's past values beside it, for evenly spaced rows in time order.

    The result has shape (rows, lags * features), lag by lag. Lag 0 keeps the tag's name, and the others
    are named like ``T5_lag2``. Before the first row, the first row is taken to have held.

    Parameters
    ----------
    lags : int or sequence of int, default 1
        In rows. One number means every lag from 0 to that.

    Attributes
    ----------
    lags_ : list of int
    memory_ : int
        How many past rows a row needs.

    See Also
    --------
    softsensor.BayesianFIR : Finds the lags itself.
    softsensor.HasMemory : The protocol for a transformer of your own.

    Examples
    --------
    >>> Lags(1).fit_transform([[1.0], [2.0], [3.0]])
    array([[1., 1.],
           [2., 1.],
           [3., 2.]])
    """

    memory_: int

    def __init__(self, lags: int | Sequence[int] = 1) -> None:
        self.lags = lags

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Record the columns of ``X`` (rows, features)."""
        given: Any = self.lags
        lags = list(range(int(given) + 1) if isinstance(given, Integral) else np.ravel(given))
        if not lags or not all(isinstance(lag, Integral) for lag in lags) or min(lags) < 0:
            raise InputError(f"lags must be whole numbers of rows, none negative, not {self.lags!r}.")
        if len(set(lags)) < len(lags):
            raise InputError(f"lags repeats a value in {self.lags!r}; give each once.")
        self._start(X)
        warn_if_shuffled(X)
        self.lags_, self.memory_ = [int(lag) for lag in lags], int(max(lags))
        return self

    def transform(self, X: Table) -> Array:
        """Return the lagged table."""
        values = read_features(self, X)
        return values[np.maximum(np.arange(len(values))[:, None] - self.lags_, 0)].reshape(len(values), -1)

    def inputs_behind(self, outputs: Array) -> Array:
        """Return which tags make the lagged columns that the mask ``outputs`` marks."""
        return np.asarray(outputs.reshape(len(self.lags_), -1).any(axis=0))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the lagged columns."""
        names = super().get_feature_names_out(input_features)
        lagged = [f"{name}_lag{lag}" if lag else name for lag in self.lags_ for name in names]
        return np.array(as_names(lagged, "lagged column"), dtype=object)
