"""What every linear estimator does once it is fitted."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing
from softsensor.core.pickling import Versioned
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import (
    TrainingData,
    in_fitted_order,
    on_rows_of,
    read_features,
    read_numbers,
    read_weights,
    target_labels,
)
from softsensor.estimators.gaps import check_estimable, last_readings
from softsensor.plants import LinearPlant


class SampledRegressor(Versioned, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regressor of named targets, for which NaN in ``y`` means no sample."""

    target_names_: list[str]
    _single_output: bool

    def score(self, X: Table, y: Table, sample_weight: Any = None) -> float:
        """Return R² over the rows that have a sample and an estimate, averaged over the targets."""
        y = on_rows_of(X, y)
        estimates, Y = np.reshape(self.predict(X), (-1, len(self.target_names_))), read_numbers(y, "y")
        check_consistent_length(estimates, Y)
        Y = in_fitted_order(Y.reshape(len(Y), -1), target_labels(y), self.target_names_)
        weights = read_weights(sample_weight, len(Y))
        scores = []
        for name, truth, estimate in zip(self.target_names_, Y.T, estimates.T, strict=True):
            rows = ~np.isnan(truth + estimate)
            if not rows.any():
                raise InputError(f"No row has both a sample and an estimate of {name!r}; score more rows.")
            shares = None if weights is None else weights[rows]
            scores.append(r2_score(truth[rows], estimate[rows], sample_weight=shares))
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class LinearEstimator(SampledRegressor):
    """A regressor that is, once fitted, a static gain or a state-space filter.

    A subclass's ``fit`` calls :func:`read_training`, works out a :class:`LinearSystem` from the
    features to the targets, and hands it to :meth:`set_system`.

    Attributes
    ----------
    model_ : LinearModel
        The gain or filter, with named signals, in engineering units.
    reconstruction_ : Reconstruction
        Estimates a missing measurement from the others.
    target_names_ : list of str

    See Also
    --------
    read_training : Checks the arguments of ``fit``.
    softsensor.online.register : Lets a sensor that holds the subclass be saved.

    Examples
    --------
    >>> from softsensor.estimators.data import read_training
    >>> class MeanOfTags(LinearEstimator):
    ...     def fit(self, X, y):
    ...         data = read_training(self, X, y)
    ...         gain = np.full((len(data.targets), len(data.features)), 1 / len(data.features))
    ...         self.set_system(LinearSystem.static(gain, data.features, data.targets), data)
    ...         return self
    >>> MeanOfTags().fit([[1.0, 3.0], [3.0, 5.0]], [12.0, 14.0]).predict([[5.0, 7.0]])
    array([16.])
    """

    accepts_sparse_samples: ClassVar[bool] = True
    model_: LinearModel
    reconstruction_: Reconstruction

    def set_system(
        self,
        system: LinearSystem,
        data: TrainingData,
        plant: LinearPlant | None = None,
        reconstruction: Reconstruction | None = None,
    ) -> None:
        """Finish a ``fit``: keep ``system`` as ``model_``, with the offset that makes its mean error zero.

        Parameters
        ----------
        system : LinearSystem
            From changes of ``data.features`` to changes of ``data.targets``. If its signals have those
            names, they may stand in any order.
        data : TrainingData
            What :func:`read_training` returned.
        plant : LinearPlant, optional
            Its operating point gives the offset when there are no samples.
        reconstruction : Reconstruction, optional
            By default it is learnt from ``data.X``.
        """
        if (len(system.inputs), len(system.outputs)) != (len(data.features), len(data.targets)):
            raise InputError(
                f"The system goes from {listing(system.inputs)} to {listing(system.outputs)}, but it must go "
                f"from {listing(data.features)} to {listing(data.targets)}."
            )
        if list(system.inputs) != data.features and set(system.inputs) == set(data.features):
            system = system.select(inputs=data.features)
        if list(system.outputs) != data.targets and set(system.outputs) == set(data.targets):
            system = system.select(outputs=data.targets)
        self.reconstruction_ = reconstruction or Reconstruction.of(data.X)
        if plant is None:
            points = self.reconstruction_.moments.mean, np.zeros(len(data.targets))
        else:
            points = tuple(plant.operating_point[n].to_numpy() for n in (data.features, data.targets))
        self.model_ = LinearModel(system, *points)
        if data.sampled.any():
            errors = data.Y - self._estimate(data.X)
            if np.isnan(errors).all(axis=0).any():
                raise InputError("No row has both a sample and a measurement; check that X and y line up.")
            if self.model_.has_memory:
                # The rows may be separate steady states rather than a time series; the better fit tells.
                settled = self.reconstruction_.fill(data.X) @ self.model_.gain.T + self.model_.intercept
                steady = np.where(np.isnan(errors), np.nan, data.Y - settled)
                errors = np.where(np.nanvar(steady, axis=0) < np.nanvar(errors, axis=0), steady, errors)
            self.model_ = replace(self.model_, output_point=points[1] + np.nanmean(errors, axis=0))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    @property
    def coef_(self) -> Array:
        """The steady-state gain in raw units: (targets, features), or (features,) if ``y`` was a vector."""
        check_is_fitted(self)
        return self.model_.gain[0] if self._single_output else self.model_.gain

    @property
    def intercept_(self) -> Any:
        """The steady-state constant in raw units: (targets,), or a number if ``y`` was a vector."""
        check_is_fitted(self)
        return self.model_.intercept[0] if self._single_output else self.model_.intercept

    def predict(self, X: Table) -> Array:
        """Estimate the targets, with shape (rows, targets), or (rows,) if ``y`` was a vector.

        For a static estimator this is ``X @ coef_.T + intercept_``. A filter takes the rows as
        consecutive samples, and starts as if the first had always held. A missing measurement is
        estimated from the rest of its row; a row with no measurement gets NaN.
        """
        estimates = self._estimate(read_features(self, X))
        return estimates[:, 0] if self._single_output else estimates

    def _estimate(self, X: Array) -> Array:
        missing = np.isnan(X)
        if not missing.any():
            return self.model_.run(X)[0]
        system = self.model_.system
        used = system.D.any(axis=0) | system.B.any(axis=0)
        check_estimable(missing & used, self.reconstruction_, system.inputs)
        blank = np.asarray(missing[:, used].all(axis=1) & used.any())
        estimates = self.model_.run(self.reconstruction_.fill(last_readings(X, blank)))[0]
        estimates[blank] = np.nan
        return estimates
