"""Steady gains whose signs the user has fixed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import positions
from softsensor.estimators.data import column_positions

Signs = Mapping[str | int, int] | Mapping[str, Mapping[str | int, int]]


def read_signs(signs: Signs | None, features: Sequence[str], targets: Sequence[str]) -> Array:
    """Return the sign of each steady gain, of shape (targets, features), with 0 where it is free."""
    table = np.zeros((len(targets), len(features)))
    if signs is None:
        return table
    if not isinstance(signs, Mapping):
        raise InputError(f'signs must map tags to +1 or -1, such as {{"reflux": -1}}, not {signs!r}.')
    given: Mapping[Any, Any] = signs
    for key, value in given.items():
        by_target = isinstance(value, Mapping)
        rows = positions([key], targets, "target") if by_target else slice(None)
        for tag, sign in value.items() if by_target else [(key, value)]:
            if sign not in (1, -1, 0):
                raise InputError(f"signs gives {sign!r} for {tag!r}; give +1, -1, or 0 for a free gain.")
            table[rows, column_positions([tag], features)[0]] = sign
    return table


def multipliers(gains: Array, covariance: Array) -> Array:
    """Return the ``m >= 0`` that make ``gains + covariance @ m`` the likeliest gains with none negative.

    ``gains`` and ``covariance`` describe a Gaussian posterior. Anything else in that posterior moves by
    its covariance with the gains times ``m``.
    """
    if (gains >= 0).all():
        return np.zeros(len(gains))
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    # Identical tags have gains that are correlated to rounding.
    root = np.sqrt(np.maximum(values, 1e-12))
    # Aiming just above zero keeps rounding from leaving a gain of the wrong sign.
    shortfall = 1e-9 - gains / scale
    found = optimize.nnls(root[:, None] * vectors.T, shortfall @ vectors / root, maxiter=30 * len(gains))
    return found[0] / scale
