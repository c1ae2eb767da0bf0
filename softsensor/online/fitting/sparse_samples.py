"""Fitting any regressor or pipeline to consecutive rows of which only some have a sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.estimators import BayesianFIR, KalmanEstimator
from softsensor.estimators.base import LinearEstimator
from softsensor.online.fitting.pipeline import pieces, transform_targets
from softsensor.preprocessing import Lags


def fit_sparse(estimator: Any, X: Any, Y: Array, targets: Sequence[str] | None) -> Any:
    """Return a fitted copy of ``estimator``, for complete rows ``X`` and ``Y`` with NaN between samples.

    Dropping the unsampled rows first would make ``Lags`` reach back to earlier samples instead of
    earlier rows. So every row is transformed, and rows are dropped only for a piece that needs it.
    """
    if isinstance(estimator, Pipeline):
        *front, (name, last) = estimator.steps
        steps, X = _fit_steps(front, X, Y, targets)
        return Pipeline([*steps, (name, fit_sparse(last, X, Y, targets))])
    if isinstance(estimator, TransformedTargetRegressor):
        return _fit_transformed(estimator, X, Y, targets)
    if isinstance(estimator, LinearEstimator):
        return clone(estimator).fit(X, _labelled(Y, targets))
    known = ~np.isnan(Y)
    if Y.shape[1] > 1 and not (_takes_several(estimator) and (known == known[:, :1]).all()):
        single = estimator.estimator if isinstance(estimator, MultiOutputRegressor) else estimator
        each = MultiOutputRegressor(single)
        each.estimators_ = [
            fit_sparse(single, X, Y[:, [j]], targets and targets[j : j + 1]) for j in range(Y.shape[1])
        ]
        return each
    rows = np.flatnonzero(known[:, 0])
    if _reads_earlier_rows(estimator) and rows[-1] - rows[0] >= len(rows):
        raise InputError(
            f"{type(estimator).__name__} would see only the sampled rows, so the lags or the filter inside "
            "it would be wrong. Put Lags in a Pipeline in front of it."
        )
    fitted = clone(estimator, safe=False)
    fitted.fit(_take(X, rows), _labelled(Y[rows], targets))
    return fitted


def _fit_steps(
    steps: list[tuple[str, Any]], X: Any, Y: Array, targets: Sequence[str] | None
) -> tuple[list[tuple[str, Any]], Any]:
    fitted = []
    for name, step in steps:
        if isinstance(step, Pipeline):
            inner, X = _fit_steps(step.steps, X, Y, targets)
            step = Pipeline(inner)
        elif step is not None and not isinstance(step, str):
            step = clone(step, safe=False)
            if _reads_earlier_rows(step):
                step.fit(X)
            else:
                rows, samples = _complete_samples(Y)
                step.fit(_take(X, rows), _labelled(samples, targets))
            X = step.transform(X)
        fitted.append((name, step))
    return fitted, X


def _fit_transformed(estimator: Any, X: Any, Y: Array, targets: Sequence[str] | None) -> Any:
    # scikit-learn's own fit refuses NaN, so let it fit the transformer alone.
    rows, samples = _complete_samples(Y)
    fitted = clone(estimator).set_params(regressor=DummyRegressor())
    fitted.fit(_take(X, rows), _labelled(samples, targets))
    transformed = transform_targets(fitted.transformer_, Y)
    if np.isnan(transformed).all(axis=0).any():
        raise InputError("The target transformer gives no finite value for a target; check its range.")
    regressor = LinearRegression() if estimator.regressor is None else estimator.regressor
    fitted.regressor_ = fit_sparse(regressor, X, transformed, targets)
    return fitted.set_params(regressor=clone(estimator).regressor)


def _complete_samples(Y: Array) -> tuple[Array, Array]:
    """Return rows on which to fit a transformer, and their targets without gaps."""
    known = ~np.isnan(Y)
    complete, some = known.all(axis=1), known.any(axis=1)
    rows = np.flatnonzero(complete if 2 * complete.sum() >= some.sum() else some)
    return rows, np.where(known[rows], Y[rows], np.nanmedian(Y[some], axis=0))


def _labelled(Y: Array, targets: Sequence[str] | None) -> Any:
    if targets is None:
        return Y[:, 0] if Y.shape[1] == 1 else Y
    return pd.Series(Y[:, 0], name=targets[0]) if Y.shape[1] == 1 else pd.DataFrame(Y, columns=targets)


def _take(X: Any, rows: Array) -> Any:
    return X.iloc[rows].reset_index(drop=True) if isinstance(X, pd.DataFrame) else X[rows]


def _takes_several(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).target_tags.multi_output


def _reads_earlier_rows(estimator: Any) -> bool:
    return any(isinstance(piece, BayesianFIR | KalmanEstimator | Lags) for piece in pieces(estimator))
