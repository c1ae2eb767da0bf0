"""The steady-state Kalman filter as a regressor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from softsensor.core.arrays import positive
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, positions
from softsensor.core.sizes import read_sizes
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import TrainingData, column_positions, read_training, warn_if_shuffled
from softsensor.estimators.kalman.design import kalman_filter, settled_samples, with_drifts
from softsensor.estimators.kalman.identified import identify_filter
from softsensor.estimators.kalman.tuning import tune_variances
from softsensor.plants import LinearPlant
from softsensor.plants.identification.record import check_order

_NEED_A_PLANT: dict[str, Any] = {
    "process_noise": 1.0,
    "measurement_noise": 1.0,
    "integrating": None,
    "tune": False,
}
_NEED_NO_PLANT: dict[str, Any] = {"inputs": None, "order": "auto"}


class KalmanEstimator(LinearEstimator):
    """The steady-state Kalman filter: ``x̂' = A x̂ + B u + K (θ - C x̂)``.

    ``X`` holds measurements ``θ`` and, optionally, inputs ``u`` and measured disturbances. A cause that
    ``X`` does not hold is known only through its noise. Without a plant, ``fit`` identifies one and its
    noise from evenly spaced rows in time order; ``y`` may be sparse.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the model; ``fit`` then only sets the offset. Without it ``fit`` identifies one.
    process_noise : float or mapping, default 1.0
        Variance of the white noise on each input and disturbance, in its unit squared; zero for those
        that a mapping leaves out. A large variance on an input says not to trust it.
    measurement_noise : float or mapping, default 1.0
        Variance of the noise on each measurement, in its unit squared.
    sample_time : float, optional
        Time between rows, in the plant's time unit. None is the plant's own, or 1 without a plant. In
        continuous time ``predict`` takes each row as a steady state.
    integrating : sequence of str or mapping, optional
        Inputs and disturbances that also drift, which removes the offset after a lasting change in
        them. A mapping gives the variance of each one's rate; names alone use ``process_noise``.
    tune : bool, default False
        Whether to start from the given variances and find those under which the rows of ``X``, taken
        as consecutive, are most likely. A variance of zero stays zero.
    inputs : sequence of str or int, optional
        Without a plant: the columns of ``X`` that are inputs. The others are measurements.
    order : int or "auto", default "auto"
        Without a plant: the most states to identify. ``"auto"`` chooses up to 30, by the error on the
        last quarter of the samples.

    Attributes
    ----------
    plant_ : LinearPlant
        The plant that was given or identified.
    gain_ : array of shape (states, measurements)
        The filter gain ``K``.
    process_noise_, measurement_noise_ : dict
        The variances used; that of an integrating disturbance's rate is named ``"drift of <name>"``.
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The steady-state relation in raw units.

    See Also
    --------
    BayesianFIR : A dynamic model from data that also learns in service.
    BrosilowEstimator : A static estimator from the same model.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements + plant.inputs].to_frame().T
    >>> kalman = KalmanEstimator(plant, process_noise=1e-4, measurement_noise=0.01, sample_time=1.0)
    >>> kalman.fit(X).predict(X).round(3)
    array([[0.95, 0.05]])
    """

    reads_inputs = True

    def __init__(
        self,
        plant: LinearPlant | None = None,
        process_noise: float | Mapping[str, float] = 1.0,
        measurement_noise: float | Mapping[str, float] = 1.0,
        sample_time: float | None = None,
        *,
        integrating: Sequence[str] | Mapping[str, float] | None = None,
        tune: bool = False,
        inputs: Sequence[str | int] | None = None,
        order: int | Literal["auto"] = "auto",
    ) -> None:
        self.plant = plant
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.sample_time = sample_time
        self.integrating = integrating
        self.tune = tune
        self.inputs = inputs
        self.order = order

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Design the filter for the columns of ``X`` (rows, features); set its offset from ``y``."""
        self._refuse_idle_arguments()
        data = read_training(self, X, y, plant=self.plant)
        if self.plant is None or self.tune:
            warn_if_shuffled(X)
        known = Reconstruction.of(data.X)
        estimator = (
            self._identify(data, known) if self.plant is None else self._design(self.plant, data, known)
        )
        data = replace(data, Y=settled_samples(data.Y, np.arange(len(data.Y)), estimator))
        self.set_system(estimator.select(inputs=data.features), data, self.plant, known)
        return self

    def _refuse_idle_arguments(self) -> None:
        defaults = _NEED_A_PLANT if self.plant is None else _NEED_NO_PLANT
        idle = [name for name, value in defaults.items() if not np.array_equal(getattr(self, name), value)]
        if idle and self.plant is None:
            raise InputError(f"{listing(idle)} needs a plant; without one the noise is identified too.")
        if idle:
            raise InputError(f"{listing(idle)} is for identifying a plant; leave it out, or leave out plant.")

    def _identify(self, data: TrainingData, known: Reconstruction) -> LinearSystem:
        check_order(self.order)
        inputs = [data.features[k] for k in column_positions(self.inputs, data.features)]
        step = 1.0 if self.sample_time is None else positive(self.sample_time, "sample_time")
        found = identify_filter(data, known, inputs, self.order, step)
        self.plant_, self.gain_ = found.plant, found.gain
        self.process_noise_, self.measurement_noise_ = found.process_noise, found.measurement_noise
        return found.estimator

    def _design(self, plant: LinearPlant, data: TrainingData, known: Reconstruction) -> LinearSystem:
        sensors = [name for name in data.features if name in plant.measurements]
        causes = [name for name in data.features if name not in sensors]
        if not sensors:
            raise InputError(f"X holds no measurement; add some of {listing(plant.measurements)}.")
        process, drifts = self._process_variances(plant.inputs + plant.disturbances)
        noise = self._sensor_variances(plant, sensors)
        system = plant.system if self.sample_time is None else plant.system.discretize(self.sample_time)
        system = with_drifts(system, list(drifts))
        process |= {f"drift of {name}": variance for name, variance in drifts.items()}
        estimator, self.gain_ = kalman_filter(system, data.targets, causes, process, noise)
        if self.tune:
            if system.n_states and system.sample_time is None:
                raise InputError("Tuning needs the time between the rows of X; give sample_time.")
            rows = known.fill(data.X[~np.isnan(data.X).all(axis=1)])
            rows = rows[:, positions(sensors + causes, data.features)]
            process, noise = tune_variances(system, causes, process, noise, rows)
            estimator, self.gain_ = kalman_filter(system, data.targets, causes, process, noise)
        self.plant_, self.process_noise_, self.measurement_noise_ = plant, process, noise
        return estimator

    def _process_variances(self, causes: list[str]) -> tuple[dict[str, float], dict[str, float]]:
        """Return the variance of each cause's white noise, and of each integrating one's rate."""
        process = read_sizes(self.process_noise, "process_noise", causes, default=0.0, zero=True)
        given = () if self.integrating is None else self.integrating
        names = as_names(given.keys() if hasattr(given, "keys") else given)
        positions(names, causes, "input or disturbance")
        rates = {name: process[name] for name in names}
        if hasattr(given, "keys"):
            rates = read_sizes(given, "integrating", names, zero=True)
        if still := [name for name, rate in rates.items() if not rate]:
            raise InputError(
                f"{listing(still)} is integrating, so it needs a variance above zero; give one in "
                "process_noise, or give integrating as a mapping."
            )
        return process, rates

    def _sensor_variances(self, plant: LinearPlant, sensors: list[str]) -> dict[str, float]:
        given = self.measurement_noise
        if hasattr(given, "items"):
            unused = set(plant.measurements) - set(sensors)
            given = {name: value for name, value in given.items() if name not in unused}
        return read_sizes(given, "measurement_noise", sensors)
