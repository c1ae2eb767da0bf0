"""Tables in: checked, named and in float64."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.core.names import as_names, listing, numbered, positions
from softsensor.plants import LinearPlant


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What ``fit`` was given.

    ``X`` (rows, features) and ``Y`` (rows, targets) are float64, with NaN for a missing value; ``Y`` is
    all NaN if no target was given. ``resolution`` is the relative rounding error of ``X`` as it came.
    """

    X: Array
    Y: Array
    features: list[str]
    targets: list[str]
    resolution: float

    @property
    def sampled(self) -> Array:
        """Which rows have a sample of at least one target."""
        return np.asarray(~np.isnan(self.Y).all(axis=1))


def read_training(
    estimator: Any,
    X: Table,
    y: Table | None,
    *,
    plant: LinearPlant | None = None,
    reset: bool = True,
    require_samples: bool = True,
) -> TrainingData:
    """Check the arguments of an estimator's ``fit``, and record their names and shape on it.

    Parameters
    ----------
    estimator : estimator
        It gets ``n_features_in_``, ``target_names_`` and, if ``X`` has names, ``feature_names_in_``.
    X, y : data frames of any library, or arrays
        NaN is a missing reading in ``X``, and no sample in ``y``.
    plant : LinearPlant, optional
        Named columns must then be its signals, in any order. Unnamed columns are its measurements, then
        optionally its inputs. ``y`` may be None.
    reset : bool, default True
        False is for a further chunk of the same table.
    require_samples : bool, default True
        Whether a target without any sample is an error.

    See Also
    --------
    LinearEstimator : Shows a ``fit`` that calls this.

    Examples
    --------
    >>> from softsensor import PLS
    >>> data = read_training(PLS(), [[1.0, 2.0], [2.0, 5.0]], [0.5, np.nan])
    >>> data.features, data.sampled
    (['x0', 'x1'], array([ True, False]))
    """
    if plant is not None and not isinstance(plant, LinearPlant):
        raise InputError(
            f"plant must be a LinearPlant, such as column.linearize(), not {type(plant).__name__}."
        )
    given, X = X, as_pandas(X)
    values, y = read_columns(estimator, X, reset), on_rows_of(X, y)
    resolution = float(np.finfo(np.float32 if _holds_float32(given) or _holds_float32(X) else float).eps)
    features = _feature_names(estimator, plant)
    labels: list[str] | None
    if y is None:
        if plant is None:
            raise InputError(
                f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
                "Give the sampled outputs, or a plant."
            )
        Y, labels, flat = np.full((len(values), len(plant.outputs)), np.nan), plant.outputs, False
    else:
        Y = read_numbers(y, "y")
        check_consistent_length(values, Y)
        Y, labels, flat = Y.reshape(len(Y), -1), target_labels(y), Y.ndim == 1
    if reset:
        estimator.target_names_ = _target_names(labels, Y.shape[1], plant)
        estimator._single_output = flat
    else:
        Y = in_fitted_order(Y, labels, estimator.target_names_)
    empty = _without_values(Y, estimator.target_names_)
    if empty and require_samples and y is not None:
        raise InputError(f"y is NaN on every row for {listing(empty)}; each target needs samples.")
    dead = _without_values(values, features)
    if dead and reset:
        warnings.warn(
            f"X has no value at all for {listing(dead)}, so nothing is learnt of it.",
            DataWarning,
            stacklevel=3,
        )
    if plant is not None and _is_standardized(values):
        warnings.warn(
            "X looks standardised, but the plant's gains are in engineering units. Leave out the scaler.",
            DataWarning,
            stacklevel=3,
        )
    return TrainingData(values, Y, features, estimator.target_names_, resolution)


def read_features(estimator: Any, X: Any) -> Array:
    """Check that ``X`` has the columns that ``estimator`` was fitted on; return it as float64."""
    check_is_fitted(estimator)
    return read_columns(estimator, X, reset=False)


def on_rows_of(X: Table, table: Table | None) -> Any:
    """Return ``table`` in the row order of ``X`` if both have the same times; others pair by position."""
    X, table = as_pandas(X), as_pandas(table)
    times, own = getattr(X, "index", None), getattr(table, "index", None)
    if not (isinstance(times, pd.DatetimeIndex) and isinstance(own, pd.DatetimeIndex)) or own.equals(times):
        return table
    same_times = len(own) == len(times) and own.is_unique and times.is_unique and own.isin(times).all()
    return table.loc[times] if same_times else table


def read_numbers(table: Any, what: str) -> Array:
    """Return a vector or a table as float64, with NaN for each missing value."""
    table = as_pandas(table)
    _refuse_text(table, what)
    return check_array(table, dtype=float, ensure_2d=False, ensure_all_finite="allow-nan", input_name=what)


def warn_if_shuffled(X: Any) -> None:
    """Warn a model with memory of rows whose times, or row numbers, are out of order."""
    X = as_pandas(X)
    index = X.index if isinstance(X, pd.DataFrame) else None
    if index is None or index.is_monotonic_increasing:
        return
    if isinstance(index, pd.DatetimeIndex) or (index.dtype.kind == "i" and index.is_unique):
        warnings.warn(
            "The index of X is out of order, but this model takes the rows as consecutive in time. "
            "Sort X and y with sort_index(), and split them without shuffling.",
            DataWarning,
            stacklevel=3,
        )


def read_weights(sample_weight: Any, rows: int) -> Array | None:
    """Check ``sample_weight``; return it with shape (rows,), or None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, dtype=float, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has shape {weights.shape}; give one weight for each of {rows} rows.")
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must have no negative weight, and at least one non-zero weight.")
    return weights


def read_disturbances(disturbances: Table, rows: int) -> Array:
    """Check the logged disturbances given to ``fit``; return them with shape (rows, disturbances)."""
    values = read_numbers(disturbances, "disturbances")
    if len(values) != rows:
        raise InputError(f"disturbances has {len(values)} rows and X has {rows}; give the same rows of both.")
    return values.reshape(rows, -1)


def column_positions(columns: str | Sequence[str | int] | None, features: Sequence[str]) -> list[int]:
    """Return where the columns, each given by name or by position, stand in ``X``."""
    names = []
    for column in [columns] if isinstance(columns, str) else [] if columns is None else columns:
        if not isinstance(column, str) and not -len(features) <= column < len(features):
            raise InputError(f"X has {len(features)} columns, so there is none at position {column}.")
        names.append(column if isinstance(column, str) else features[column])
    return positions(as_names(names, "column"), features, "column of X")


def target_labels(y: Any) -> list[str] | None:
    """Return the names that a DataFrame or Series gives its targets, if any."""
    y = as_pandas(y)
    labels: list[Any] = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    return as_names(labels, "target") if all(isinstance(label, str) for label in labels) else None


def in_fitted_order(Y: Array, labels: list[str] | None, fitted: list[str]) -> Array:
    """Return the target columns in the order in which they were fitted."""
    if Y.shape[1] != len(fitted):
        raise InputError(f"y has {Y.shape[1]} columns, but the fitted targets are {listing(fitted)}.")
    if labels is None or len(fitted) == 1 or fitted == numbered("y", len(fitted)):
        return Y
    return Y[:, positions(fitted, labels, "column of y")]


def read_columns(estimator: Any, X: Any, reset: bool) -> Array:
    """Return ``X`` as float64, recording its columns on ``estimator`` or checking them against it."""
    if reset:
        # If this fit fails, the last one must not live on under the new column names.
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)
    X = as_pandas(X)
    values = _plain_floats(X)
    if values is None:
        _refuse_text(X, "X")
        values = validate_data(estimator, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
    else:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    # scikit-learn checks the order of columns only when their labels are strings.
    numbered_labels = hasattr(X, "columns") and not any(isinstance(label, str) for label in X.columns)
    labels = [str(label) for label in X.columns] if numbered_labels else None
    if reset:
        estimator._column_labels = labels
    elif labels and estimator._column_labels and labels != estimator._column_labels:
        raise InputError(
            f"X has the columns {listing(labels)}, but {listing(estimator._column_labels)} were fitted; "
            "give the same columns in the same order."
        )
    return values


def _plain_floats(X: Any) -> Array | None:
    """Return the values of a table that needs no conversion and has nothing to refuse, or else None.

    scikit-learn takes longer to find that out than most estimators take to estimate a few rows.
    """
    if type(X) is pd.DataFrame and all(dtype is np.dtype(float) for dtype in X.dtypes.tolist()):
        X = X.to_numpy()
    is_plain = type(X) is np.ndarray and X.dtype == float and X.ndim == 2 and X.size
    return X if is_plain and not np.isinf(X).any() else None


def _refuse_text(table: Any, what: str) -> None:
    """Name a column of times or of text, which scikit-learn's own error does not."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return
    frame = table.to_frame(table.name or what) if isinstance(table, pd.Series) else table
    for k in [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "OMm"]:
        column = frame.iloc[:, k].dropna()
        if column.dtype.kind != "O":
            raise InputError(f"{what} holds times in {column.name!r}; make that the index, or drop it.")
        text = column[pd.to_numeric(column.astype(object), errors="coerce").isna()]
        if len(text):
            raise InputError(
                f"{what} holds {text.iloc[0]!r} in {column.name!r}, which is not a number. Drop the column, "
                "or turn such entries into NaN with pd.to_numeric(..., errors='coerce')."
            )


def _is_standardized(X: Array) -> bool:
    varying = X[:, np.ptp(X, axis=0) > 0]
    centred, unit = np.abs(varying.mean(axis=0)) < 1e-5, np.abs(varying.std(axis=0) - 1) < 1e-5
    return bool(varying.size and (centred & unit).all())


def _without_values(table: Array, names: Sequence[str]) -> list[str]:
    return [names[k] for k in np.flatnonzero(np.isnan(table).all(axis=0)).tolist()]


def _holds_float32(X: Any) -> bool:
    dtypes = X.dtypes if isinstance(X, pd.DataFrame) else [getattr(X, "dtype", None)]
    return any(str(dtype).lower() == "float32" for dtype in dtypes)


def _feature_names(estimator: Any, plant: LinearPlant | None) -> list[str]:
    count = estimator.n_features_in_
    if hasattr(estimator, "feature_names_in_"):
        names = as_names(estimator.feature_names_in_, "column")
        if plant is not None:
            positions(names, plant.measurements + plant.inputs + plant.disturbances, "measurement or input")
        return names
    if plant is None:
        return numbered("x", count)
    if count not in (len(plant.measurements), len(plant.measurements + plant.inputs)):
        raise InputError(
            f"X has {count} unnamed columns, but the plant has {len(plant.measurements)} measurements, then "
            f"{len(plant.inputs)} inputs. To use some of them, pass a DataFrame with the plant's names."
        )
    return (plant.measurements + plant.inputs)[:count]


def _target_names(labels: list[str] | None, count: int, plant: LinearPlant | None) -> list[str]:
    if plant is None:
        return labels or numbered("y", count)
    if labels:
        positions(labels, plant.outputs, "output")
    elif count != len(plant.outputs):
        raise InputError(
            f"y has {count} unnamed columns, but the plant's outputs are {listing(plant.outputs)}. "
            "To estimate some of them, pass a DataFrame or Series with the plant's names."
        )
    return list(labels or plant.outputs)
