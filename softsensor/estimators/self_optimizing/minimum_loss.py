"""The regressor that self-optimizing control implies."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.linalg import symmetric_power
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import TrainingData, on_rows_of, read_training
from softsensor.estimators.gains import calibration_rows
from softsensor.estimators.self_optimizing.settings import pose
from softsensor.plants import LinearPlant
from softsensor.soc import LocalProblem
from softsensor.soc.problem.information import Information, input_rank


class MinimumLossEstimator(LinearEstimator):
    """The exact local method's ``H``, rescaled so that ``H y`` estimates the outputs.

    It is right whatever the inputs do (``H Gy = G1``), and among such estimators has the least error
    from disturbances and noise. Holding its estimates constant therefore gives the least loss.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the gains; ``fit`` then only sets the offset. Without it ``fit`` identifies them, as
        ``LocalProblem.from_data`` does.
    noise : float, sequence or mapping, optional
        The standard deviation of each measurement's error. By default it is estimated from ``X``.
    disturbances : mapping, optional
        With a plant, the expected change of each disturbance that counts; by default its ``spans``.
        These are sizes: the logged values are an argument of ``fit``.
        Inputs beyond those that the outputs need count as disturbances too.
    outputs : mapping, optional
        How far each output is expected to move; by default the plant's ``spans``, or as in the data.
    unbiased : bool, default True
        False gives the least mean-square error instead, for outputs that move that far. It shrinks the
        estimates towards the mean, which suits monitoring better than control.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        In raw units: ``predict(X)`` is ``X @ coef_.T + intercept_``.

    See Also
    --------
    SOCCombination : The same combination, as controlled variables.
    SensorSelector : Chooses the measurements for it.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements].to_frame().T
    >>> MinimumLossEstimator(plant, noise=0.1, disturbances={"zF": 0.05}).fit(X).predict(X).round(3)
    array([[0.95, 0.05]])
    """

    def __init__(
        self,
        plant: LinearPlant | None = None,
        *,
        noise: Any = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Mapping[str, float] | None = None,
        unbiased: bool = True,
    ) -> None:
        self.plant = plant
        self.noise = noise
        self.disturbances = disturbances
        self.outputs = outputs
        self.unbiased = unbiased

    def fit(self, X: Table, y: Table | None = None, disturbances: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows, targets), which a plant makes optional.

        Without a plant, ``disturbances`` (rows, disturbances) are the logged values of any that are known.
        """
        data = read_training(self, X, y, plant=self.plant)
        reconstruction = Reconstruction.of(data.X)
        if self.plant is None and not _anything_varies(data, reconstruction):
            gain = np.zeros((len(data.targets), len(data.features)))
        else:
            problem = pose(self, data, reconstruction, on_rows_of(X, disturbances))
            gain = self._gain(problem, data)[positions(data.targets, problem.outputs)]
        self.set_system(
            LinearSystem.static(gain, data.features, data.targets), data, self.plant, reconstruction
        )
        return self

    def _gain(self, problem: LocalProblem, data: TrainingData) -> Array:
        """Return the gain (outputs, measurements): estimate the causes, then the outputs from those."""
        information = Information.of(problem)
        if self.unbiased and input_rank(information.G) < problem.n_inputs:
            raise InputError(
                f"{listing(problem.names, 3)} cannot tell {listing(problem.inputs)} apart, so "
                "no estimator is unbiased along all of them. Add measurements, or set unbiased=False."
            )
        causes = information.estimator(None if self.unbiased else self._precision(problem, data))
        by_error = np.linalg.solve(problem.cost_root.T, problem.G1.T).T
        at_optimum = (problem.Gd1 + problem.G1 @ problem.optimal_inputs) * problem.Wd
        return np.hstack([by_error, at_optimum @ information.directions.T]) @ causes

    def _precision(self, problem: LocalProblem, data: TrainingData) -> Array:
        """Return the inverse root of the covariance of ``Juu^(1/2) (u - u_opt)``."""
        if self.plant is not None or self.outputs is not None:
            # Outputs that move by the sizes in the cost give each component a variance of 2.
            return np.eye(problem.n_inputs) / np.sqrt(2)
        Y = data.Y[~np.isnan(data.Y).any(axis=1)][:, positions(problem.inputs, data.targets)]
        return symmetric_power(Moments.of(Y @ problem.cost_root.T).covariance, -0.5)


def _anything_varies(data: TrainingData, reconstruction: Reconstruction) -> bool:
    return all(Moments.of(table).deviation.any() for table in calibration_rows(data, reconstruction))
