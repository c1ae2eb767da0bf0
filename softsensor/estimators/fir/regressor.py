"""Impulse responses with a smooth, decaying prior and a drifting offset."""

from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array, positive
from softsensor.core.display.progress import progress
from softsensor.core.errors import InputError
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import read_features, read_training, warn_if_shuffled
from softsensor.estimators.fir.evidence import choose_prior, filtered
from softsensor.estimators.fir.rows import row_spacing, standardized
from softsensor.estimators.fir.samples import read_delay, usable_samples
from softsensor.estimators.fir.signs import Signs, read_signs
from softsensor.estimators.fir.tracker import FIRTracker, start_tracker


class BayesianFIR(LinearEstimator):
    """``y[t] = Σ g[k] x[t - k] + offset[t] + noise``, for evenly spaced rows in time order.

    Each tag's impulse response ``g`` has a Gaussian prior that is smooth and decays, and the offset
    drifts. The memory, the prior, the weight of each tag, the drift and the noise are all chosen by
    marginal likelihood, separately for each target. The cost is linear in rows and in samples.

    Parameters
    ----------
    memory : int or "auto", default "auto"
        The most past rows that an estimate may read; 0 is a static model. ``"auto"`` tries 0 and 40,
        then four times as many for as long as that pays, up to 2,560.
    signs : dict, optional
        Fixes the signs of steady gains, such as ``{"reflux": -1}``, or ``{"xB": {"reflux": -1}}`` for one
        target. They hold in service too. A gain that the data would give the other sign becomes zero.
    sample_time : float, default 1.0
        The time between rows. It changes no estimate; it is the sample time of ``model_``, and so
        must be in the plant's time unit for an analysis with a plant.

    Attributes
    ----------
    memory_ : int
        How many past rows an estimate reads.
    row_spacing_ : Timedelta or None
        The time between the training rows, if they had times.
    impulse_response_ : array of shape (memory_ + 1, targets, features)
        The posterior mean in raw units, from lag 0.
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The steady-state relation in raw units.
    noise_std_, drift_std_ : arrays of shape (targets,)
        The standard deviations of a sample's noise and of the offset, in the targets' units.
    drift_time_ : array of shape (targets,)
        The time constant of the drift, in the unit of ``sample_time``.

    Notes
    -----
    NaN in ``y`` means no sample, and NaN in ``X`` is estimated from the rest of the row. ``predict``
    sees no new samples; ``SoftSensor`` takes them in, through :meth:`tracker`.

    References
    ----------
    Pillonetto, Dinuzzo, Chen, De Nicolao and Ljung (2014), Kernel methods in system identification,
    machine learning and function estimation: a survey. Automatica 50, 657-682.

    See Also
    --------
    AdaptiveGP : Adds gains that drift, curvature and the choice of tags.
    SparseLinear : A few tags, each with one delay.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(300, 1))
    >>> y = np.convolve(X[:, 0], [0, 1.5, 0.5])[:300]
    >>> y[1::2] = np.nan
    >>> BayesianFIR(memory=3).fit(X, y).coef_.round(1)
    array([2.])
    """

    def __init__(
        self, memory: int | Literal["auto"] = "auto", *, signs: Signs | None = None, sample_time: float = 1.0
    ) -> None:
        self.memory = memory
        self.signs = signs
        self.sample_time = sample_time

    def fit(self, X: Any, y: Any, lab_delay: float = 1) -> Self:
        """Fit to consecutive rows ``X`` (rows, features) and ``y`` (rows,) or (rows, targets).

        ``lab_delay`` is how many rows a result takes to arrive; ``SoftSensor`` passes it. The settings
        are chosen on samples that far apart, and the responses are then fitted to all samples.
        """
        if self.memory != "auto" and not (isinstance(self.memory, Integral) and int(self.memory) >= 0):
            raise InputError(f'memory must be "auto" or a whole number of rows, not {self.memory!r}.')
        step = positive(self.sample_time, "sample_time")
        lab_delay = read_delay(lab_delay)
        data = read_training(self, X, y)
        signs = read_signs(self.signs, data.features, data.targets)
        warn_if_shuffled(X)
        self.reconstruction_ = known = Reconstruction.of(data.X)
        Z, blank = standardized(data.X, known)
        samples = [usable_samples(values, blank) for values in data.Y.T]
        priors = []
        with progress("Fitting impulse responses", len(samples)) as bar:
            for rows, values in samples:
                memory = None if self.memory == "auto" else min(int(self.memory), len(Z) - 1)
                scores = (values - values.mean()) / (values.std() or 1.0)
                priors.append(choose_prior(Z, rows, scores, memory, lab_delay))
                bar.advance()
        self._tracker = state = start_tracker(Z, samples, priors, known.moments.mean, known.scale)
        state.signs = signs if signs.any() else None
        self._features, self._step = data.features, step
        self.row_spacing_ = row_spacing(X)
        self.memory_ = len(state.recent) - 1
        self.noise_std_, self.drift_std_ = np.sqrt(state.noise), np.sqrt(state.drift_variance)
        self.drift_time_ = state.drift_time * step
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "memory_")

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate the targets from consecutive rows, as if the first had always held.

        The shape is (rows, targets), or (rows,) if ``y`` was a vector. ``return_std`` adds the standard
        deviation of a sample about each estimate. The offset is that expected on average over a period
        that follows the training rows and is as long. A row with no measurement gets NaN.
        """
        Z, blank = standardized(read_features(self, X), self.reconstruction_)
        results = [self._means(Z), self._deviations(Z)] if return_std else [self._means(Z)]
        for result in results:
            result[blank] = np.nan
        shaped = [result[:, 0] if self._single_output else result for result in results]
        return tuple(shaped) if return_std else shaped[0]

    def tracker(self, rewind: int = 0) -> FIRTracker:
        """Return a fresh running posterior, placed ``rewind`` rows before the end of the training rows.

        ``record = tracker.advance(x)`` takes the next complete row, ``tracker.estimate(record)`` gives
        the mean and standard deviation of each target there, and ``tracker.update(record, y)`` takes in
        a sample drawn at that row, however late it arrives.
        """
        check_is_fitted(self)
        return deepcopy(replace(self._tracker, row=self._tracker.row - rewind))

    @property
    def impulse_response_(self) -> Array:
        check_is_fitted(self)
        return self._responses() * self._tracker.inverse_scale

    @property
    def model_(self) -> LinearModel:  # type: ignore[override]
        """The posterior mean as a filter with ``memory_`` states for each target, built on demand."""
        responses = self.impulse_response_
        targets, states = responses.shape[1], self.memory_ * responses.shape[1]
        # The states are what the past rows will add to each coming estimate.
        system = LinearSystem(
            np.eye(states, k=targets),
            responses[1:].reshape(states, self.n_features_in_),
            np.eye(targets, states),
            responses[0],
            self._features,
            self.target_names_,
            self._step if states else None,
        )
        return LinearModel(system, self._tracker.centre, self._offset())

    def _responses(self) -> Array:
        """Return the impulse responses to the standardised tags: (lags, targets, features)."""
        state = self._tracker
        targets, _, functions = state.basis.shape
        weights = state.likeliest[:, : self.n_features_in_ * functions].reshape(targets, -1, functions)
        return np.einsum("tkf,tjf->ktj", state.basis, weights)

    def _persistence(self) -> Array:
        """Return the share of the latest drift that lasts, on average, through another training period."""
        periods = (self._tracker.row + 1) / self._tracker.drift_time
        return -np.expm1(-periods) / periods

    def _offset(self) -> Array:
        mean, constant = self._tracker.likeliest, self.n_features_in_ * self._tracker.basis.shape[2]
        return mean[:, constant] + self._persistence() * mean[:, -1]

    def _means(self, Z: Array) -> Array:
        responses, means = self._responses(), np.tile(self._offset(), (len(Z), 1))
        for tag, column in enumerate(Z.T):
            held = np.pad(column, (self.memory_, 0), mode="edge")
            for target in range(means.shape[1]):
                means[:, target] += np.convolve(held, responses[:, target, tag], mode="valid")
        return means

    def _deviations(self, Z: Array) -> Array:
        state, columns = self._tracker, []
        for target, kept in enumerate(self._persistence()):
            size = self.n_features_in_ * state.basis.shape[2] + 2
            covariance, variances = state.covariance[target, :size, :size], []
            for features in filtered(Z, np.arange(len(Z)), state.basis[target]):
                count = len(features)
                loading = np.column_stack([features.reshape(count, -1), np.tile([1.0, kept], (count, 1))])
                variances.append(np.einsum("ij,ij->i", loading @ covariance, loading))
            unknown = state.noise[target] + state.drift_variance[target] * (1 - kept**2)
            columns.append(np.sqrt(np.maximum(np.concatenate(variances), 0.0) + unknown))
        return np.column_stack(columns)
