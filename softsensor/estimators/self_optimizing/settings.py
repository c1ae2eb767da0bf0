"""The local problem behind the estimators that come from self-optimizing control."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.linalg import rank
from softsensor.core.names import listing
from softsensor.core.sizes import read_sizes
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import TrainingData
from softsensor.estimators.gains import calibration_rows
from softsensor.plants import LinearPlant
from softsensor.soc import LocalProblem, best_subsets
from softsensor.soc.problem.from_data import independent_columns, unexplained_variation
from softsensor.soc.problem.from_plant import allowed_deviations, expected_changes
from softsensor.soc.problem.information import input_rank


def pose(estimator: Any, data: TrainingData, reconstruction: Reconstruction, logged: Any) -> LocalProblem:
    """Return the problem whose candidates are the columns of ``X``, from the plant or from the data.

    ``estimator`` has the arguments that :class:`MinimumLossEstimator` describes.
    """
    if estimator.plant is None:
        return _from_data(estimator, data, reconstruction, logged)
    if logged is not None:
        raise InputError(
            "The gains come from the plant, so fit takes no disturbances; leave one of them out."
        )
    return _from_plant(estimator, data, reconstruction)


def _from_data(
    estimator: Any, data: TrainingData, reconstruction: Reconstruction, logged: Any
) -> LocalProblem:
    if estimator.disturbances is not None:
        raise InputError(
            "disturbances sizes the signals of a plant, and there is none. Give the plant, or pass the "
            "logged values as fit(X, y, disturbances=...)."
        )
    X, Y, *tables = calibration_rows(data, reconstruction, logged)
    labels = getattr(as_pandas(logged), "columns", None)
    return LocalProblem.from_data(
        # Going back to the precision that X came in tells the identification what is only rounding.
        pd.DataFrame(X.astype(np.float32 if data.resolution > 1e-9 else float), columns=data.features),
        pd.DataFrame(Y, columns=data.targets),
        disturbances=pd.DataFrame(tables[0], columns=labels) if tables else None,
        noise=estimator.noise,
        outputs=estimator.outputs,
    )


def _from_plant(estimator: Any, data: TrainingData, reconstruction: Reconstruction) -> LocalProblem:
    plant, outputs, given = estimator.plant, estimator.outputs, estimator.disturbances
    sizes = allowed_deviations(plant) | read_sizes({} if outputs is None else outputs, "outputs")
    changes = read_sizes(expected_changes(plant) if given is None else given, "disturbances", zero=True)
    spare = _spare_inputs(plant, sizes)
    if spare:
        inputs = [name for name in plant.inputs if name not in spare]
        changes = {name: plant.spans.get(name, 1.0) for name in spare} | changes
        plant = replace(plant, inputs=inputs, disturbances=spare + plant.disturbances)
    noise = _measured_noise(plant, data, reconstruction) if estimator.noise is None else estimator.noise
    problem = LocalProblem.from_plant(
        plant, measurements=data.features, noise=noise, disturbances=changes, outputs=sizes
    )
    return problem if estimator.noise is not None else _without_stuck(problem, reconstruction)


def best_set(problem: LocalProblem, n: int, **options: Any) -> pd.Series:
    """Return the first row of ``best_subsets``, with a warning if time ran out before the proof."""
    best = best_subsets(problem, n, **options).iloc[0]
    if best.gap > 0:
        warnings.warn(
            f"The search stopped at its time limit, and another set could be up to {best.gap:.1%} better. "
            "Raise time_limit for a proven, repeatable choice.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return best


def _spare_inputs(plant: LinearPlant, sizes: dict[str, float]) -> list[str]:
    """Return the inputs that the outputs do not need, which then move the plant as disturbances do."""
    gain = plant.gain(list(sizes), plant.inputs).to_numpy()
    for axis in (0, 1):
        lengths = np.linalg.norm(gain, axis=axis, keepdims=True)
        gain = gain / np.where(lengths > 0, lengths, 1.0)
    if not gain.any():
        raise InputError(f"No input of the plant moves {listing(sizes)}; fit from data alone instead.")
    order = linalg.qr(gain, mode="r", pivoting=True)[1]
    return [plant.inputs[i] for i in sorted(order[rank(gain) :])]


def _measured_noise(plant: LinearPlant, data: TrainingData, reconstruction: Reconstruction) -> Array:
    """Return the part of each tag that neither the samples nor the other tags explain."""
    seen = ~np.isnan(data.X).all(axis=1)
    sampled = seen & ~np.isnan(data.Y).any(axis=1)
    rows, Y = (sampled, data.Y) if sampled.sum() > len(data.targets) + 2 else (seen, data.Y[:, :0])
    if rows.sum() < 4:
        raise InputError("Estimating the measurement noise needs at least 4 rows; give more, or give noise.")
    X, Y = reconstruction.fill(data.X[rows]), Y[rows]
    causes = Y[:, independent_columns(Y, np.zeros(Y.shape[1]))]
    hidden = input_rank(plant.gain(data.features).to_numpy()) - causes.shape[1]
    return unexplained_variation(X, causes, data.resolution * np.abs(X).max(axis=0), expected=hidden).noise


def _without_stuck(problem: LocalProblem, reconstruction: Reconstruction) -> LocalProblem:
    """Give no gain to the tags that never moved, which would otherwise pass for free of noise."""
    moved = (reconstruction.moments.deviation > 0)[:, None]
    if not moved.any():
        raise InputError("No measurement varies, so the noise cannot be estimated; give noise.")
    return replace(problem, Gy=problem.Gy * moved, Gyd=problem.Gyd * moved)
