"""Which tags an estimate depends on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array


def influence(predict: Callable[[pd.DataFrame], Any], rows: pd.DataFrame, spread: pd.Series) -> pd.DataFrame:
    """Return how far each estimate (columns) moves when one tag (rows) stands higher by its ``spread``.

    For a linear estimator that is its steady gain times the spread; for others, an average over ``rows``.
    """

    def mean_estimate(table: pd.DataFrame) -> Array:
        return np.asarray(predict(table), dtype=float).reshape(len(table), -1).mean(axis=0)

    changes = []
    for tag in spread.index:
        step = spread[tag] / 2 * (rows.columns == tag)
        changes.append(mean_estimate(rows + step) - mean_estimate(rows - step))
    return pd.DataFrame(changes, index=spread.index)
