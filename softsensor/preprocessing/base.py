"""What the transformers share."""

from typing import Any

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from softsensor.core.arrays import Array
from softsensor.core.pickling import Versioned
from softsensor.estimators.data import read_columns


class TagTransformer(Versioned, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A transformer that passes NaN through, and by default keeps each column's name."""

    def _start(self, X: Any) -> tuple[Array, list[str]]:
        """Check the table given to ``fit``; return it as float64, and its column names."""
        return read_columns(self, X, reset=True), list(OneToOneFeatureMixin.get_feature_names_out(self))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
