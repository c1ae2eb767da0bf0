"""The static gain with no steady offset and the least peak error, for a given noise gain."""

import warnings
from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.frames import Table
from softsensor.core.linalg import pinv, truncated_svd
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing
from softsensor.core.sizes import read_sizes
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import TrainingData, read_training
from softsensor.estimators.gains import calibration_rows
from softsensor.estimators.latent.regression import PCR
from softsensor.plants import LinearPlant
from softsensor.robust import EstimatorLoop
from softsensor.robust.loop.responses import Responses, reference_responses
from softsensor.robust.minimax import AffineErrors, least_peak


class MinimaxEstimator(LinearEstimator):
    """The static gain that is exact at steady state and has the least peak estimation error.

    With more sensors than steady directions, many gains are exact at steady state. PCR takes the
    smallest. This one spends a stated amount of extra noise gain on following transients: it
    minimises the ``"nominal_estimation"`` peak of a loop, which is a convex problem.

    Parameters
    ----------
    plant : EstimatorLoop or LinearPlant, optional
        The loop to design for; ``fit`` then only sets the offset. A plant, or a loop with no
        controller, is tuned first. Columns of ``X`` that are not measurements get no weight. Without
        it, the leading principal components of the data stand for the steady state and keep PCR's
        gains, and the peak is the largest error on any training row.
    max_noise_gain : float, default 1.5
        The limit on the gain's Frobenius norm, as a multiple of the least that is exact; 1 or more.
        In the norm each output is divided by its scale, or without a plant its standard deviation.
    noise : float or mapping, default 1.0
        The standard deviation of each measurement's noise, by which the norm multiplies its gains. Only
        the ratios matter.
    n_components : int or "cv", default "cv"
        Without a plant, the number of steady directions, as for :class:`PCR`.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        In raw units: ``predict(X)`` is ``X @ coef_.T + intercept_``.
    peak_ : float
        The peak that was minimised, in scaled units.

    See Also
    --------
    PCR : The exact gain with the least noise.
    softsensor.robust.EstimatorLoop : The loop whose peak is minimised.

    References
    ----------
    The criterion is the estimation test of Mejdell and Skogestad, Estimators for ill-conditioned plants:
    high-purity distillation.

    Examples
    --------
    >>> X = np.array([[0.0, 0.0], [1.0, 1.0], [2.0, 2.0], [3.0, 3.0]])
    >>> MinimaxEstimator(n_components=1).fit(X, 2 * X[:, 0]).predict([[5.0, 5.0]]).round(3)
    array([10.])
    """

    def __init__(
        self,
        plant: EstimatorLoop | LinearPlant | None = None,
        max_noise_gain: float = 1.5,
        *,
        noise: float | Mapping[str, float] = 1.0,
        n_components: int | Literal["cv"] = "cv",
    ) -> None:
        self.plant = plant
        self.max_noise_gain = max_noise_gain
        self.noise = noise
        self.n_components = n_components

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows, targets), which a plant makes optional."""
        if positive(self.max_noise_gain, "max_noise_gain") < 1:
            raise InputError(
                f"max_noise_gain is a multiple of the least exact gain, so it must be 1 or more, not "
                f"{self.max_noise_gain}."
            )
        plant = self.plant.plant if isinstance(self.plant, EstimatorLoop) else self.plant
        data = read_training(self, X, y, plant=plant)
        used = [plant is None or name in plant.measurements for name in data.features]
        sensors = [name for name, kept in zip(data.features, used, strict=True) if kept]
        if not sensors:
            raise InputError("X holds only inputs; add the measurements to it.")
        noise, reconstruction = self._noise(sensors, plant), Reconstruction.of(data.X)
        if plant is None:
            responses = self._from_data(data, reconstruction, noise)
        else:
            responses = self._from_plant(plant, sensors, data.targets)
        gain = np.zeros((len(data.targets), len(data.features)))
        gain[:, used], self.peak_ = _design(responses, noise, self.max_noise_gain)
        missed = responses.steady_outputs - gain[:, used] @ responses.steady_sensors
        if plant is not None and (np.abs(missed) > 1e-6 * responses.scales[:, None]).any():
            message = f"No gain on {listing(sensors, 3)} is exact at steady state, so the offset is only"
            warnings.warn(f"{message} minimised. Add measurements to remove it.", ModelWarning, stacklevel=2)
        self.set_system(LinearSystem.static(gain, data.features, data.targets), data, plant, reconstruction)
        return self

    def _noise(self, sensors: list[str], plant: LinearPlant | None) -> Array:
        given = self.noise
        if isinstance(given, Mapping) and plant is not None:
            given = {n: size for n, size in given.items() if n in sensors or n not in plant.measurements}
        return np.array([*read_sizes(given, "noise", sensors).values()])

    def _from_plant(self, plant: LinearPlant, sensors: list[str], targets: list[str]) -> Responses:
        if plant.is_static:
            outputs, readings = (plant.gain(names).to_numpy() for names in (targets, sensors))
            scales = np.array([plant.spans.get(name, 1.0) for name in targets])
            return Responses(
                np.diag(1 / scales)[None], outputs[None], readings[None], outputs, readings, scales
            )
        loop = self.plant if isinstance(self.plant, EstimatorLoop) else EstimatorLoop(plant)
        return reference_responses(loop.tune() if loop.controller is None else loop, sensors, targets)

    def _from_data(self, data: TrainingData, reconstruction: Reconstruction, noise: Array) -> Responses:
        X, Y = calibration_rows(data, reconstruction)
        pcr = PCR(self.n_components).fit(
            (X / noise).astype(np.float32 if data.resolution > 1e-9 else float), Y
        )
        x, y = Moments.of(X), Moments.of(Y)
        X = (X - x.mean) * (x.deviation > 0)
        Y = Y - y.mean
        scales = np.where(y.deviation > 0, y.deviation, 1.0)
        steady = truncated_svd(X / noise, pcr.n_components_)[2].T
        weights = np.broadcast_to(np.diag(1 / scales), (len(X), len(scales), len(scales)))
        return Responses(
            weights, Y[..., None], X[..., None], pcr.coef_ @ steady, steady * noise[:, None], scales
        )


def _design(responses: Responses, noise: Array, ratio: float) -> tuple[Array, float]:
    """Return the gain in engineering units, and its peak.

    Every exact gain is the smallest one plus a part on the directions that no steady state shows. The
    two are orthogonal, so the limit on the whole is a ball for that part.
    """
    scales, sensors = responses.scales[:, None], responses.sensors / noise[:, None]
    steady = responses.steady_sensors / noise[:, None]
    smallest = responses.steady_outputs / scales @ pinv(steady)
    spare = linalg.null_space(truncated_svd(steady)[0].T) if steady.any() else np.eye(len(noise))
    weights = responses.weights * scales.T
    problem = AffineErrors(
        weights @ (responses.outputs / scales - smallest @ sensors), weights, spare.T @ sensors
    )
    # Below this the errors are rounding, and there is nothing to spend noise gain on.
    settled = np.abs(problem.errors).max(initial=0.0) < 1e-9
    part = least_peak(problem, 0.0 if settled else float(np.sqrt(ratio**2 - 1) * np.linalg.norm(smallest)))
    return (smallest + part @ spare.T) * scales / noise, float(problem.sizes(part).max())
