"""The steady-state Kalman filter as a regressor."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from softsensor.core.names import as_names, per_name
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import read_training
from softsensor.estimators.kalman_design import kalman_filter, with_drifts
from softsensor.plants import LinearPlant


class KalmanEstimator(LinearEstimator):
    """The steady-state Kalman filter: ``x̂' = A x̂ + B u + K (θ - C x̂)``.

    ``X`` holds measurements ``θ`` and, optionally, inputs ``u`` and measured disturbances. A cause that
    ``X`` does not hold is known only through its noise.

    Parameters
    ----------
    plant : LinearPlant
    process_noise : float or mapping
        Variance of the white noise on each input and disturbance, in its unit squared; zero for those
        that a mapping leaves out. A large variance on an input says not to trust it.
    measurement_noise : float or mapping
        Variance of the noise on each measurement, in its unit squared.
    sample_time : float, optional
        Time between rows, in the plant's time unit. None is the plant's own; in continuous time
        ``predict`` takes each row as a steady state.
    integrating : sequence of str or mapping, optional
        Inputs and disturbances that also drift, which removes the offset after a lasting change in
        them. A mapping gives the variance of each one's rate; names alone use ``process_noise``.

    Attributes
    ----------
    gain_ : array of shape (states, measurements)
        The filter gain ``K``.
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The steady-state relation in raw units.
    """

    def __init__(
        self,
        plant: LinearPlant | None = None,
        process_noise: float | Mapping[str, float] = 1.0,
        measurement_noise: float | Mapping[str, float] = 1.0,
        sample_time: float | None = None,
        *,
        integrating: Sequence[str] | Mapping[str, float] | None = None,
    ) -> None:
        self.plant = plant
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.sample_time = sample_time
        self.integrating = integrating

    def fit(self, X: Any, y: Any = None) -> Self:
        """Design the filter for the columns of ``X`` (rows, features); set its offset from ``y``."""
        plant = self.plant
        if plant is None:
            raise ValueError("KalmanEstimator needs a plant.")
        data = read_training(self, X, y, plant=plant)
        sensors = [name for name in data.features if name in plant.measurements]
        known = [name for name in data.features if name not in sensors]
        causes = plant.inputs + plant.disturbances
        process = dict(zip(causes, per_name(self.process_noise, causes, "process_noise", 0.0), strict=True))
        given = self.measurement_noise
        if isinstance(given, Mapping):
            given = {
                name: value
                for name, value in given.items()
                if name in sensors or name not in plant.measurements
            }
        noise = dict(zip(sensors, per_name(given, sensors, "measurement_noise"), strict=True))
        drifts = self.integrating or {}
        if not isinstance(drifts, Mapping):
            drifts = {name: process.get(name, 0.0) for name in as_names(drifts)}
        if not sensors or min(noise.values()) <= 0 or min([*process.values(), *drifts.values()]) < 0:
            raise ValueError(
                "X needs measurements with noise variances above zero, and no variance may be negative."
            )
        system = plant.system if self.sample_time is None else plant.system.discretize(self.sample_time)
        system = with_drifts(system, list(drifts))
        process |= {f"drift of {name}": variance for name, variance in drifts.items()}
        estimator, self.gain_ = kalman_filter(system, data.targets, known, process, noise)
        self._adopt(estimator.select(inputs=data.features), data, plant)
        return self
