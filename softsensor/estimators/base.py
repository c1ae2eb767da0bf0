"""What every linear estimator does once it is fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from softsensor.core.arrays import Array
from softsensor.core.model import LinearModel
from softsensor.core.names import listing
from softsensor.core.reconstruction import Reconstruction
from softsensor.core.system import LinearSystem
from softsensor.estimators.data import (
    TrainingData,
    in_fitted_order,
    read_features,
    read_weights,
    target_labels,
)
from softsensor.plants import LinearPlant


class LinearEstimator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regressor that is, once fitted, a static gain or a state-space filter.

    A subclass's ``fit`` calls :func:`read_training`, works out a :class:`LinearSystem` from the
    features to the targets, and hands it to ``_adopt``.

    Attributes
    ----------
    model_ : LinearModel
        The gain or filter, with named signals, in engineering units.
    reconstruction_ : Reconstruction
        Estimates a missing measurement from the others.
    target_names_ : list of str
    """

    model_: LinearModel
    reconstruction_: Reconstruction
    target_names_: list[str]
    _single_output: bool

    def _adopt(
        self,
        system: LinearSystem,
        data: TrainingData,
        plant: LinearPlant | None = None,
        reconstruction: Reconstruction | None = None,
    ) -> None:
        """Keep ``system``, with the offset that makes its mean error zero, or else the plant's."""
        self.reconstruction_ = reconstruction or Reconstruction.of(data.X)
        if plant is None:
            points = self.reconstruction_.moments.mean, np.zeros(len(data.targets))
        else:
            points = tuple(plant.operating_point[n].to_numpy() for n in (data.features, data.targets))
        self.model_ = LinearModel(system, *points)
        if data.sampled.any():
            errors = data.Y - self._estimate(data.X)
            if np.isnan(errors).all(axis=0).any():
                raise ValueError("No row has both a sample and a measurement; check that X and y line up.")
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

    def predict(self, X: Any) -> Array:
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
        system, varied = self.model_.system, self.reconstruction_.moments.deviation > 0
        used = system.D.any(axis=0) | system.B.any(axis=0)
        unknown = np.flatnonzero(missing.any(axis=0) & used & ~varied).tolist()
        if unknown:
            raise ValueError(
                f"{listing(system.inputs[i] for i in unknown)} is missing, and it never varied in the "
                "training rows, so it cannot be estimated. Fit on rows in which it moves, or without it."
            )
        blank = missing[:, used].all(axis=1) & used.any()
        # A filter runs through a blank row on the last readings that it had.
        source = np.maximum.accumulate(np.where(blank, np.argmin(blank), np.arange(len(X))))
        estimates = self.model_.run(self.reconstruction_.fill(X[source]))[0]
        estimates[blank] = np.nan
        return estimates

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows that have a sample and an estimate, averaged over the targets."""
        estimates = np.reshape(self.predict(X), (-1, len(self.target_names_)))
        Y = np.asarray(y, dtype=float)
        check_consistent_length(estimates, Y)
        Y = in_fitted_order(Y.reshape(len(Y), -1), target_labels(y), self.target_names_)
        weights = read_weights(sample_weight, len(Y))
        scores = []
        for truth, estimate in zip(Y.T, estimates.T, strict=True):
            rows = ~np.isnan(truth + estimate)
            shares = None if weights is None else weights[rows]
            scores.append(r2_score(truth[rows], estimate[rows], sample_weight=shares))
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
