"""Fitting any regressor or pipeline to consecutive rows of which only some have a sample."""

import inspect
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
from sklearn.utils.validation import has_fit_parameter

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.pipeline import memory_of, own_memory, pieces, transform_targets
from softsensor.core.protocols import LearnsFromResults


def fit_sparse(estimator: Any, X: Any, Y: Array, targets: Sequence[str] | None, lab_delay: int = 0) -> Any:
    """Return a fitted copy of ``estimator``, for complete rows ``X`` and ``Y`` with NaN between samples.

    Dropping the unsampled rows first would make ``Lags`` reach back to earlier samples instead of
    earlier rows. So every row is transformed, and rows are dropped only for a piece that needs it.
    ``lab_delay``, in rows, is passed to each step whose ``fit`` has such a parameter.
    """
    if isinstance(estimator, Pipeline):
        *front, (name, last) = estimator.steps
        steps, X = _fit_steps(front, X, Y, targets, lab_delay)
        return Pipeline([*steps, (name, fit_sparse(last, X, Y, targets, lab_delay))])
    if isinstance(estimator, TransformedTargetRegressor):
        return _fit_transformed(estimator, X, Y, targets, lab_delay)
    if getattr(estimator, "accepts_sparse_samples", False) or isinstance(estimator, LearnsFromResults):
        return _fitted_on_every_row(estimator, X, Y, targets, lab_delay)
    known = ~np.isnan(Y)
    if Y.shape[1] > 1 and not (_takes_several(estimator) and (known == known[:, :1]).all()):
        single = estimator.estimator if isinstance(estimator, MultiOutputRegressor) else estimator
        each = MultiOutputRegressor(single)
        each.estimators_ = [
            fit_sparse(single, X, Y[:, [j]], targets and targets[j : j + 1], lab_delay)
            for j in range(Y.shape[1])
        ]
        return each
    rows = np.flatnonzero(known[:, 0])
    if rows[-1] - rows[0] < len(rows):
        return _fitted(estimator, _take(X, rows), _labelled(Y[rows], targets))
    # Most classes say only once they are fitted that they have memory.
    trial = estimator
    if not _reads_earlier_rows(trial):
        trial = _fitted(estimator, _take(X, rows), _labelled(Y[rows], targets))
    if not _reads_earlier_rows(trial):
        return trial
    name = type(estimator).__name__
    if not _states_memory(trial):
        inner = next(type(piece).__name__ for piece in pieces(trial) if _states_memory(piece))
        raise InputError(
            f"{name} would see only the sampled rows, so the lags or the filter of the {inner} inside it "
            f"would be wrong. Put {inner} in a Pipeline in front of {name}, or leave {name} out."
        )
    try:
        return _fitted_on_every_row(estimator, X, Y, targets, lab_delay)
    except ValueError as error:  # How scikit-learn refuses NaN.
        raise InputError(
            f"{name} reads earlier rows, so it is fitted on every row, with NaN in y between the samples. "
            f"Let its fit skip those, or put Lags in a Pipeline in front of a static model. It said: {error}"
        ) from error


def _fitted(estimator: Any, *data: Any, **options: int) -> Any:
    copy = clone(estimator, safe=False)
    copy.fit(*data, **options)
    return copy


def _fitted_on_every_row(
    estimator: Any, X: Any, Y: Array, targets: Sequence[str] | None, lab_delay: int
) -> Any:
    options = {"lab_delay": lab_delay} if lab_delay and has_fit_parameter(estimator, "lab_delay") else {}
    return _fitted(estimator, X, _labelled(Y, targets), **options)


def _fit_steps(
    steps: list[tuple[str, Any]], X: Any, Y: Array, targets: Sequence[str] | None, lab_delay: int
) -> tuple[list[tuple[str, Any]], Any]:
    fitted = []
    for name, step in steps:
        if isinstance(step, Pipeline):
            inner, X = _fit_steps(step.steps, X, Y, targets, lab_delay)
            step = Pipeline(inner)
        elif step is not None and not isinstance(step, str):
            if not _reads_earlier_rows(step):
                rows, samples = _complete_samples(Y)
                step = _fitted(step, _take(X, rows), _labelled(samples, targets))
            if _reads_earlier_rows(step):
                step = _fitted_on_every_row(step, X, Y, targets, lab_delay)
            X = _transformed(step, X)
        fitted.append((name, step))
    return fitted, X


def _transformed(step: Any, X: Any) -> Any:
    """Return a step's output, having checked that a row in service gets what it got in training."""
    whole, count = step.transform(X), X.shape[0]
    for row in sorted({count // 2, count - 1}):
        window = np.arange(max(row - memory_of(step), 0), row + 1)
        alone, among = _last_row(step.transform(_take(X, window))), _last_row(_take(whole, np.array([row])))
        if not np.allclose(
            alone, among, atol=1e-5 * np.abs(np.nan_to_num(among)).max(initial=0), equal_nan=True
        ):
            raise InputError(
                f"What {type(step).__name__} gives for a row depends on more rows than it states, so in "
                "service it would give other numbers than in training. Use Lags, or let its fit set "
                "memory_ to the number of earlier rows that it reads. It must read no later row."
            )
    return whole


def _last_row(table: Any) -> Array:
    return np.asarray(table.toarray() if hasattr(table, "toarray") else table, dtype=float)[-1]


def _fit_transformed(estimator: Any, X: Any, Y: Array, targets: Sequence[str] | None, lab_delay: int) -> Any:
    # scikit-learn's own fit refuses NaN, so let it fit the transformer alone.
    rows, samples = _complete_samples(Y)
    fitted = clone(estimator).set_params(regressor=DummyRegressor())
    fitted.fit(_take(X, rows), _labelled(samples, targets))
    transformed = transform_targets(fitted.transformer_, Y)
    if np.isnan(transformed).all(axis=0).any():
        raise InputError("The target transformer gives no finite value for a target; check its range.")
    regressor = LinearRegression() if estimator.regressor is None else estimator.regressor
    fitted.regressor_ = fit_sparse(regressor, X, transformed, targets, lab_delay)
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
    X = X.tocsr() if hasattr(X, "tocsr") else X
    return X.iloc[rows].reset_index(drop=True) if isinstance(X, pd.DataFrame) else X[rows]


def _takes_several(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).target_tags.multi_output


def _states_memory(piece: Any) -> bool:
    """Say whether a piece has memory: by its fitted state, or before that by what its class declares."""
    declared = any("memory_" in inspect.get_annotations(kind) for kind in type(piece).__mro__)
    declared |= has_fit_parameter(piece, "lab_delay")
    return declared or isinstance(piece, LearnsFromResults) or own_memory(piece) is not None


def _reads_earlier_rows(estimator: Any) -> bool:
    return any(map(_states_memory, pieces(estimator)))
