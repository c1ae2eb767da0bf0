"""Steady-state gains identified from a calibration set."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.linalg import pinv
from softsensor.core.moments import Moments
from softsensor.core.reconstruction import Reconstruction
from softsensor.estimators.data import TrainingData


def calibration_rows(data: TrainingData, reconstruction: Reconstruction, *logged: Array) -> list[Array]:
    """Return ``X`` with its gaps filled, ``Y`` and each of ``logged``, on the rows where all are known."""
    rows = ~np.isnan(np.hstack([data.Y, *logged])).any(axis=1) & ~np.isnan(data.X).all(axis=1)
    if rows.sum() < 2:
        raise ValueError(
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
    tolerance = max(1e-9, resolution * float(np.abs(moments.mean / scale).max(initial=0.0)))
    inverse = pinv((causes - moments.mean) / scale, rtol=min(tolerance, 0.5))
    return (inverse @ (responses - Moments.of(responses).mean)).T / scale
