"""Recognising a pipeline that is linear in the present and earlier rows, and finding its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectorMixin
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from softsensor.core.arrays import Array
from softsensor.online.rows import each_times

_LINEAR = (StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler, PCA, SelectorMixin, PLSRegression)
_LINEAR_HOMES = ("softsensor.", "sklearn.linear_model.")
_MOST_WEIGHTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Taps:
    """``y[t] = level + Σ (x[t - k] - centre) @ weights[-1 - k]``, with weights (lags, tags, outputs)."""

    centre: Array
    weights: Array
    level: Array

    def apply(self, rows: Array) -> Array:
        """Return the outputs for all but the first ``lags - 1`` rows, which serve as history."""
        lags, tags, outputs = self.weights.shape
        windows = rows - self.centre
        if lags > 1:
            shape = (len(rows) - lags + 1, lags * tags)
            windows = np.ndarray(shape, float, np.ascontiguousarray(windows), strides=(8 * tags, 8))
        return each_times(windows, self.weights.reshape(lags * tags, outputs)) + self.level


def may_be_linear(piece: Any) -> bool:
    """Say whether a piece is of a kind that is either linear, or bends where a probe will find it."""
    if isinstance(piece, MultiOutputRegressor):
        return all(map(may_be_linear, piece.estimators_))
    home = type(piece).__module__
    return home.startswith(_LINEAR_HOMES) or (home.startswith("sklearn.") and isinstance(piece, _LINEAR))


def find_taps(function: Callable[[Array], Array], centre: Array, scale: Array, memory: int) -> Taps | None:
    """Return the taps of ``function`` from its impulse responses, or None if it is not linear."""
    step = np.where(np.isfinite(scale), scale, np.maximum(np.abs(centre), 1.0))
    rest = np.tile(centre, (memory + 2, 1))
    level = function(rest)[-1]
    if (memory + 1) * len(centre) * len(level) > _MOST_WEIGHTS:
        return None
    weights = np.empty((memory + 1, len(centre), len(level)))
    try:
        with np.errstate(all="ignore"):
            for tag in range(len(centre)):
                # A large impulse leaves less rounding in the quotient.
                impulse = rest.copy()
                impulse[1, tag] += 1024 * step[tag]
                response = function(impulse)[:0:-1] - level
                response[np.abs(response) <= 1e-14 * np.abs(level)] = 0.0
                weights[:, tag] = response / (impulse[1, tag] - centre[tag])
            taps = Taps(centre.copy(), weights, level.copy())
            rows = centre + step * np.random.default_rng(0).normal(size=(memory + 20, len(centre)))
            wanted = function(rows)[memory:]
    except ValueError:
        return None
    allowed = 1e-8 * np.abs(wanted - level).max(axis=0) + 1e-11 * np.abs(level)
    return taps if (np.abs(taps.apply(rows) - wanted) <= allowed).all() else None
