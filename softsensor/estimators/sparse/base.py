"""What the estimators that choose their own tags have in common."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array
from softsensor.core.frames import as_pandas
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import SampledRegressor
from softsensor.estimators.data import TrainingData, read_features
from softsensor.estimators.fir.rows import row_spacing


class SelectingRegressor(SampledRegressor):
    """A regressor with memory that reads only some of the columns that it was fitted on.

    Attributes
    ----------
    support_ : array of bool, of shape (features,)
        Which columns it reads.
    tags_ : list of str
        Their names.
    reconstruction_ : Reconstruction
        Estimates a missing one of them from the others.
    """

    memory_: int

    def get_support(self, indices: bool = False) -> Array:
        """Return which columns of ``X`` the estimates depend on, as a mask or as positions."""
        check_is_fitted(self)
        return np.flatnonzero(self.support_) if indices else self.support_.copy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "memory_")

    def _keep(self, support: Array, data: TrainingData, X: Any) -> None:
        self.support_, self.row_spacing_ = support, row_spacing(X)
        self.tags_ = [name for name, kept in zip(data.features, support, strict=True) if kept]
        self.reconstruction_ = Reconstruction.of(data.X[:, support])

    def _read_kept(self, X: Any) -> Array:
        """Return the columns that are read. A table with names may lack the others."""
        check_is_fitted(self)
        table = as_pandas(X)
        if isinstance(table, pd.DataFrame) and hasattr(self, "feature_names_in_"):
            names, given = list(self.feature_names_in_), set(table.columns)
            if set(self.tags_) <= given < set(names):
                table = table[self.tags_].reindex(columns=names)
        return read_features(self, table)[:, self.support_]
