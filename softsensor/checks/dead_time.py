"""How long each tag takes to show in a sparsely sampled target."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.historian.options import spell
from softsensor.historian.timestamps.microseconds import Duration, Times, duration, from_index

_FEWEST_SAMPLES = 10
_MOST_SAMPLES = 3000
_MOST_LAGS = 2000


def estimate_dead_times(X: Table, y: Table, *, max_lag: int | Duration | None = None) -> pd.DataFrame:
    """Find the lag at which each tag's changes best match those of the target from one sample to the next.

    Changes are compared rather than levels, so that drift does not pass for a relation, and what unrelated
    tags explain is taken out first. The result is the apparent delay: dead time plus part of any time
    constant.

    Parameters
    ----------
    X : DataFrame of shape (n_rows, n_tags)
        On evenly spaced rows, NaN where missing.
    y : Series of shape (n_rows,), or a DataFrame with one column
        The target at its sampling times, NaN between them.
    max_lag : int or duration, optional
        The longest lag to try, in rows or as a duration such as "2h". By default 120 rows, or a tenth of
        the rows if that is less.

    Returns
    -------
    DataFrame of shape (n_tags, 4)
        ``rows`` and ``dead_time`` (a Timedelta, NaT without times) give the lag, and ``correlation`` the
        match there. ``reliable`` is false if chance could give that match, or if it is at ``max_lag``.

    See Also
    --------
    align : Gives ``X`` and ``y`` on evenly spaced rows.

    Examples
    --------
    >>> X = pd.DataFrame({"Feed": np.random.default_rng(0).normal(size=400)})
    >>> int(estimate_dead_times(X, X["Feed"].shift(7))["rows"].iloc[0])
    7
    """
    X, y = pd.DataFrame(as_pandas(X)), as_pandas(y)
    target = _one_target(X, y)
    step = _step(X.index)
    lags = np.arange(_longest_lag(max_lag, step, len(X)) + 1)
    rows = np.flatnonzero(np.isfinite(target))
    rows = rows[rows >= lags[-1]]
    if len(rows) < _FEWEST_SAMPLES:
        raise InputError(
            f"Dead times need {_FEWEST_SAMPLES} samples after the first {lags[-1]} rows, and there are "
            f"{len(rows)}. Give more data or a shorter {spell('max_lag')}."
        )
    pairs = np.column_stack([rows[:-1], rows[1:]])[:: len(rows) // _MOST_SAMPLES + 1]
    X = X.select_dtypes("number")
    tags = [column.to_numpy(dtype=float) for _, column in X.items()]
    change = _standard(np.diff(target[pairs]).T)[0]

    def changes(tag: int, at: Times) -> Array:
        return _standard(tags[tag][pairs[:, 1] - at[:, None]] - tags[tag][pairs[:, 0] - at[:, None]])

    best = np.array([np.abs(changes(tag, lags) @ change).argmax() for tag in range(len(tags))])
    chosen = np.vstack([changes(tag, best[[tag]]) for tag in range(len(tags))])
    # The chance of any one lag passing this by luck is 1% divided by the number of lags.
    threshold = np.tanh(ndtri(1 - 0.005 / len(lags)) / np.sqrt(len(pairs) - 3))
    strength = np.abs(chosen @ change)
    strong = [tag for tag in np.argsort(-strength) if strength[tag] > threshold][: len(pairs) // 10]
    correlation = np.zeros(len(tags))
    for tag in range(len(tags)):
        own = changes(tag, lags)
        unlike = [k for k in strong if k != tag and np.abs(own @ chosen[k]).max() < max(threshold, 0.3)]
        others = chosen[unlike]
        rest = change - others.T @ np.linalg.lstsq(others.T, change, rcond=1e-3)[0]
        matches = own @ rest / max(np.linalg.norm(rest), 1e-9)
        best[tag] = np.abs(matches).argmax()
        correlation[tag] = matches[best[tag]]
    return pd.DataFrame(
        {
            "rows": best,
            "dead_time": pd.to_timedelta(best * (step or np.nan), unit="us"),
            "correlation": correlation,
            "reliable": (np.abs(correlation) > threshold) & (best < lags[-1]),
        },
        index=pd.Index(X.columns, name="tag"),
    )


def _standard(rows: Array) -> Array:
    """Centre each row and give it length 1, with 0 for NaN, and outliers pulled in so that none decides."""
    known = np.isfinite(rows)
    rows = np.where(known, rows, 0)
    moves = np.abs(rows[rows != 0])
    limit = 3 * np.quantile(moves, 0.9) if len(moves) else 0
    rows = rows.clip(-limit, limit)
    rows = known * (rows - rows.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(min=1))
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 1e-9 * limit, lengths, np.inf)


def _one_target(X: pd.DataFrame, y: pd.Series | pd.DataFrame) -> Array:
    targets = pd.DataFrame(y)
    if targets.shape[1] != 1:
        raise InputError(
            f"y has {targets.shape[1]} columns; give one target, such as y[{targets.columns[0]!r}]."
        )
    lacks_times = isinstance(targets.index, pd.RangeIndex) and isinstance(X.index, pd.DatetimeIndex)
    if lacks_times and len(targets) == len(X):
        # A series of another library has no times of its own.
        targets = targets.set_axis(X.index)
    if not targets.index.isin(X.index).all():
        raise InputError("y has rows that X lacks. Put them on the same rows with align() first.")
    return targets.reindex(X.index).to_numpy(dtype=float)[:, 0]


def _step(index: pd.Index) -> int | None:
    if not isinstance(index, pd.DatetimeIndex):
        return None
    steps = np.unique(np.diff(from_index(index)))
    if len(steps) > 1 and index.tz is not None:
        # Daily rows keep to the plant's clock when it changes.
        steps = np.unique(np.diff(from_index(index.tz_localize(None))))
    if len(steps) != 1 or steps[0] <= 0:
        raise InputError(f"Dead times need evenly spaced rows; give {spell('every')}.")
    return int(steps[0])


def _longest_lag(max_lag: int | Duration | None, step: int | None, rows: int) -> int:
    if max_lag is None:
        return max(min(120, rows // 10), 1)
    if isinstance(max_lag, int | np.integer):
        lag = int(max_lag)
    elif step is None:
        raise InputError(
            f"The data has no times, so {spell('max_lag')} is a number of rows, not {max_lag!r}."
        )
    else:
        lag = duration(max_lag, "max_lag") // step
    if not 1 <= lag <= _MOST_LAGS:
        raise InputError(
            f"{spell('max_lag')} must come to between 1 and {_MOST_LAGS:,} rows, not {lag:,}. Change it or "
            f"{spell('every')}."
        )
    return lag
