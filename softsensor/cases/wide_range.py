"""Column A over a tenfold range of both impurities, where a linear estimator no longer serves."""

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from softsensor.core.arrays import finite, whole_number
from softsensor.core.errors import InputError
from softsensor.estimators import QuadraticPCR
from softsensor.plants import BinaryColumn
from softsensor.preprocessing import LogComposition, LogTemperature

_IMPURITIES, _FEED_FRACTIONS = (0.003, 0.03), (0.4, 0.6)
# Two product compositions and the feed's set the steady temperature profile.
_DEGREES_OF_FREEDOM = 3


def column_a_regressor() -> Pipeline:
    """Return the recommended wide-range estimator for column A, unfitted: ``T1``...``T41`` to ``yD, xB``.

    It regresses logarithmic compositions on noise-weighted logarithmic temperatures (Antoine, in °C,
    with 0.1 °C of noise), with second-order terms. It is smooth, and estimates through missing
    temperatures. Fit it on rows that all have samples, as ``TransformedTargetRegressor`` requires.

    See Also
    --------
    column_a_wide_range : Runs to fit it to.

    Examples
    --------
    >>> runs = column_a_wide_range(16, random_state=0)
    >>> temperatures = runs[[f"T{stage}" for stage in range(1, 42)]]
    >>> column_a_regressor().fit(temperatures, runs[["yD", "xB"]]).predict(temperatures).shape
    (16, 2)
    """
    temperatures = LogTemperature(*BinaryColumn().boiling_points, n_components=_DEGREES_OF_FREEDOM)
    regressor = TransformedTargetRegressor(QuadraticPCR(_DEGREES_OF_FREEDOM), transformer=LogComposition())
    return Pipeline([("temperatures", temperatures), ("regressor", regressor)])


def column_a_wide_range(
    n_runs: int = 32, *, noise: float = 0.1, random_state: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw steady states of column A over a wide range; a row for each run and a column for each signal.

    ``1 - yD`` and ``xB`` are log-uniform from 0.003 to 0.03, and ``zF`` is uniform from 0.4 to 0.6.
    ``noise`` is the standard deviation of the noise on each temperature, in °C.

    See Also
    --------
    column_a_regressor : An estimator for this range.

    Examples
    --------
    >>> bool(column_a_wide_range(4, random_state=0)["xB"].between(0.003, 0.03).all())
    True
    """
    whole_number(n_runs, "n_runs")
    if finite(noise, "noise") < 0:
        raise InputError("noise is a standard deviation, so it cannot be negative.")
    column, rng = BinaryColumn(), np.random.default_rng(random_state)
    low, high = np.log(_IMPURITIES)
    top, bottom = np.exp(rng.uniform(low, high, size=(2, n_runs)))
    runs = column.steady_state(yD=1 - top, xB=bottom, zF=rng.uniform(*_FEED_FRACTIONS, size=n_runs))
    runs[column.measurements] += noise * rng.standard_normal((n_runs, len(column.measurements)))
    return runs
