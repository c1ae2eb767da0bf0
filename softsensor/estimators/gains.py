"""Steady-state gains identified from a calibration set."""

from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.linalg import truncated_svd
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import TrainingData, read_disturbances


def calibration_rows(
    data: TrainingData, reconstruction: Reconstruction, disturbances: Any = None
) -> list[Array]:
    """Return ``X`` with its gaps filled, ``Y`` and any ``disturbances``, on the rows where all are known."""
    logged = [] if disturbances is None else [read_disturbances(disturbances, len(data.X))]
    rows = ~np.isnan(np.hstack([data.Y, *logged])).any(axis=1) & ~np.isnan(data.X).all(axis=1)
    if rows.sum() < 2:
        raise InputError(
            "Identifying gains needs more than 1 sample with every target and logged disturbance on its "
            "row. Fit targets that are sampled at different times separately."
        )
    return [reconstruction.fill(data.X[rows]), data.Y[rows], *(table[rows] for table in logged)]


def regress(causes: Array, responses: Array, resolution: float = 0.0) -> Array:
    """Return the least-squares gains (responses, causes), within the rank of the centred causes.

    ``resolution`` is the relative rounding error of the causes, below which a direction is not real.
    """
    moments = Moments.of(causes)
    scale = np.where(moments.deviation > 0, moments.deviation, np.inf)
    standard = (causes - moments.mean) / scale / np.sqrt(len(causes))
    inverse = resolved_inverse(standard, resolution * moments.mean / scale) / np.sqrt(len(causes))
    return (inverse @ (responses - Moments.of(responses).mean)).T / scale


def resolved_svd(matrix: Array, rounding: Array) -> tuple[Array, Array, Array]:
    """Return ``U, s, Vt`` without the directions that the columns' ``rounding`` errors could make up.

    Each direction is held against the errors of its own columns, and a column that is all rounding is left
    out, so one coarse tag hides no others.
    """
    U, s, Vt = truncated_svd(matrix * (np.linalg.norm(matrix, axis=0) > np.abs(rounding)))
    real = s > np.linalg.norm(Vt * rounding, axis=1) * np.sqrt(matrix.shape[1])
    return U[:, real], s[real], Vt[real]


def resolved_inverse(matrix: Array, rounding: Array, max_rank: int | None = None) -> Array:
    """Return the pseudoinverse within the directions of :func:`resolved_svd`, or the first ``max_rank``."""
    U, s, Vt = resolved_svd(matrix, rounding)
    return (Vt.T / s)[:, :max_rank] @ U.T[:max_rank]
