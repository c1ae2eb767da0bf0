"""The matrices of an indirect control problem, from steady runs of the plant.

The outputs themselves serve as the inputs: the loss does not depend on which independent variables
are used, and a plant whose outputs can all be set can be described in terms of them.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.linalg import RANK_TOLERANCE
from softsensor.core.names import as_names, listing, numbered, per_name
from softsensor.core.statistics.moments import Moments
from softsensor.soc.problem.factors import split_variation

# Noise as a share of a typical tag's variation: below the first only a simulation gets, and the second is
# what such data are then taken to have.
_NOISE_FREE, _ASSUMED_NOISE = 1e-4, 1e-3


@dataclass(frozen=True, eq=False)
class Variation:
    """``shared`` directions (tags, directions) of unit variance, and each tag's ``noise`` (tags,).

    ``copies`` (tags, groups) marks with a sign the tags that repeat one signal, noise and all.
    """

    shared: Array
    noise: Array
    copies: Array


def describe_data(X: Any, y: Any, disturbances: Any, noise: Any, outputs: Any) -> dict[str, Any]:
    """Return the arguments of ``LocalProblem``; those of this function are as in its ``from_data``."""
    (X, names, rounding), (Y, targets, output_rounding) = _read(X, "X", "x"), _read(y, "y", "y")
    D, logged, logged_rounding = _read(
        np.zeros((len(X), 0)) if disturbances is None else disturbances, "disturbances", "d"
    )
    for table, what in ((Y, "y"), (D, "disturbances")):
        if len(table) != len(X):
            raise InputError(f"{what} has {len(table)} rows and X has {len(X)}; give the same runs of both.")
    if len(X) < 2:
        raise InputError("Identifying gains needs more than 1 sample; give more runs.")
    free = independent_columns(Y, output_rounding)
    if not free:
        raise InputError(
            f"{listing(targets)} never varies, so no gain can be identified; give runs that move it."
        )
    causes = np.hstack([Y[:, free], D])
    usable = independent_columns(causes, np.concatenate([output_rounding[free], logged_rounding]))
    if len(usable) < causes.shape[1]:
        unclear = [name for i, name in enumerate(logged, len(free)) if i not in usable]
        raise InputError(
            f"The disturbance {listing(unclear)} does not vary independently of the outputs and the other "
            "disturbances, so its gains cannot be identified. Leave it out."
        )
    centred, spread = _centred(causes), Moments.of(causes).deviation
    gains = np.linalg.lstsq(centred / spread, _centred(np.hstack([X, Y])))[0].T / spread
    Gy = gains[: len(names), : len(free)]
    Gyd = gains[: len(names), len(free) :]
    G1 = gains[len(names) :, : len(free)]
    given = None if noise is None else per_name(noise, names, "noise")
    variation = unexplained_variation(X, causes, rounding, given)
    # Copies do not average out each other's noise, so it acts on them as a disturbance does.
    hidden = np.hstack([variation.shared, variation.copies * variation.noise[:, None]])
    errors = variation.noise * ~variation.copies.any(axis=1)
    allowed = Moments.of(Y).deviation if outputs is None else per_name(outputs, targets, "outputs")
    if outputs is not None and (allowed <= 0).any():
        raise InputError("outputs gives the deviation that costs 1, so each must be above zero.")
    scaled = G1 / np.where(allowed > 0, allowed, np.inf)[:, None]
    count = len(logged) + hidden.shape[1]
    return {
        "Gy": Gy,
        "Gyd": np.hstack([Gyd, hidden]),
        "Juu": 2 * scaled.T @ scaled,
        "Jud": np.zeros((len(free), count)),
        "Wd": np.concatenate([spread[len(free) :], np.ones(hidden.shape[1])]),
        "Wn": errors,
        "names": names,
        "inputs": [targets[i] for i in free],
        "disturbances": logged + [f"unlogged {i + 1}" for i in range(hidden.shape[1])],
        "outputs": targets,
        "G1": G1,
        "Gd1": np.zeros((len(targets), count)),
        "nominal": Moments.of(X).mean,
    }


def unexplained_variation(
    X: Array, causes: Array, rounding: Array, noise: Array | None = None, *, expected: int = 0
) -> Variation:
    """Split what independent ``causes`` leave of ``X`` into shared directions and each tag's own noise.

    ``expected`` is the number of those directions, if a model tells it.
    """
    deviation, centred = Moments.of(X).deviation, _centred(X)
    basis = linalg.qr(_centred(causes), mode="economic")[0] if causes.size else causes
    residuals, freedom = centred - basis @ (basis.T @ centred), len(X) - 1 - causes.shape[1]
    source, ratio = _originals(centred, deviation, rounding)
    if noise is not None:
        # Simulated runs free of noise make distinct sensors proportional, so only equal values count.
        equal = np.equal(X, X[:, source]).all(axis=0)
        source, ratio = np.where(equal, source, np.arange(len(source))), np.ones(len(source))
    distinct = np.flatnonzero((source == np.arange(len(source))) & (deviation > 0))
    least = np.maximum(rounding, RANK_TOLERANCE * deviation)[distinct]
    loadings, own = split_variation(
        residuals[:, distinct], freedom, least, None if noise is None else noise[distinct], expected
    )
    if noise is None and freedom > 0 and len(own) and np.median(own / deviation[distinct]) < _NOISE_FREE:
        warnings.warn(
            "X shows no measurement noise, so the sensors are taken to have one small, equal error. Give "
            "noise, the errors of the real sensors: the choice of sensors and the loss depend on it.",
            DataWarning,
            stacklevel=2,
        )
        return unexplained_variation(X, causes, rounding, np.maximum(_equal_noise(deviation), rounding))
    shared, errors = np.zeros((len(source), loadings.shape[1])), np.zeros(len(source))
    shared[distinct], errors[distinct] = loadings, own
    copied = np.flatnonzero(np.bincount(source, minlength=len(source)) > 1)
    copies = (source[:, None] == copied) * np.sign(ratio)[:, None]
    return Variation(shared[source] * ratio[:, None], errors[source] * np.abs(ratio), copies)


def _equal_noise(deviation: Array) -> Array:
    """Return one small error for all tags, except those whose size shows them to be in another unit.

    Errors in proportion to the signals would make the sensors that hardly move look the best.
    """
    return _ASSUMED_NOISE * np.clip(np.median(deviation[deviation > 0]), deviation / 30, deviation * 30)


def independent_columns(table: Array, rounding: Array) -> list[int]:
    """Return the columns that vary in a way that no earlier ones explain, beyond their rounding."""
    centred, basis, kept = _centred(table), np.zeros((len(table), 0)), []
    for i, column in enumerate(centred.T):
        new = column - basis @ (basis.T @ column)
        if np.linalg.norm(new) > max(1e-6 * np.linalg.norm(column), 2 * rounding[i] * np.sqrt(len(table))):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            kept.append(i)
    return kept


def _originals(centred: Array, deviation: Array, rounding: Array) -> tuple[Array, Array]:
    """Return for each tag the first one that it is a copy of, in any unit, and the ratio between them."""
    scale = np.where(deviation > 0, deviation, np.inf)
    standard = centred / scale
    correlation, blur = standard.T @ standard / len(centred), (rounding / scale) ** 2
    same = 1 - np.abs(correlation) < np.clip(blur + blur[:, None], 1e-12, 1e-6)
    # In two or three rows, unrelated tags are proportional all too easily.
    source = ((same & (len(centred) > 3)) | np.eye(len(scale), dtype=bool)).argmax(axis=1)
    while (source[source] != source).any():
        source = source[source]
    return source, np.sign(correlation[np.arange(len(scale)), source]) * deviation / scale[source]


def _centred(table: Array) -> Array:
    moments = Moments.of(table)
    return (table - moments.mean) * (moments.deviation > 0)


def _read(table: Any, what: str, prefix: str) -> tuple[Array, list[str], Array]:
    """Return a table in float64, its column names, and each column's rounding error as it came."""
    values = finite(table, what)
    if values.ndim not in (1, 2):
        raise InputError(f"{what} has shape {values.shape}; give a row for each run.")
    frame = pd.DataFrame(table if isinstance(table, pd.DataFrame | pd.Series) else np.asarray(table))
    values = values.reshape(frame.shape)
    named = all(isinstance(label, str) for label in frame.columns)
    names = as_names(frame.columns, "column") if named else numbered(prefix, values.shape[1])
    single = [str(dtype).lower() == "float32" for dtype in frame.dtypes]
    precision = np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps)
    return values, names, precision * np.abs(values).max(axis=0, initial=0.0)
