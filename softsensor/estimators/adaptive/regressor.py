"""A nonlinear model that chooses its tags and learns from each laboratory result."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array, positive
from softsensor.core.display.progress import progress
from softsensor.core.errors import InputError
from softsensor.core.protocols import LinearMember
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.adaptive.description import ModelDescription, describe
from softsensor.estimators.adaptive.tracker import AdaptiveTracker
from softsensor.estimators.adaptive.training import train
from softsensor.estimators.data import read_training, warn_if_shuffled
from softsensor.estimators.fir.evidence import filtered
from softsensor.estimators.fir.rows import standardized
from softsensor.estimators.fir.samples import read_delay, usable_samples
from softsensor.estimators.fir.signs import Signs, read_signs
from softsensor.estimators.sparse.base import SelectingRegressor
from softsensor.estimators.sparse.screen import screen


class AdaptiveGP(SelectingRegressor):
    """A nonlinear, dynamic model that needs no settings, chooses its tags and learns from each result.

    It is the weighted mean of three Gaussian processes, its *members*. The first is the linear model of
    :class:`BayesianFIR` with gains that drift. The others add curvature, in the tags' recent averages
    and in their impulse responses; the last works on the logarithm of a target that is never negative.
    The weights follow the members' recent errors. The rows must be evenly spaced and in time order.

    Parameters
    ----------
    signs : dict, optional
        Fixes the signs of steady gains, such as ``{"reflux": -1}``, or ``{"xB": {"reflux": -1}}`` for one
        target. They hold at every operating point, in service too, because such a tag enters only the
        members' linear terms.
    sample_time : float, default 1.0
        The time between rows. It only sets the unit of time in :meth:`describe`.

    Attributes
    ----------
    tags_ : list of str
        The tags in use. A table given to ``predict`` may lack the others.
    memory_ : int
        How many past rows an estimate reads.
    row_spacing_ : Timedelta or None
        The time between the training rows, if they had times.

    Notes
    -----
    NaN in ``y`` means no sample, and NaN in ``X`` is estimated from the other tags in use. ``predict``
    sees no new samples; ``SoftSensor`` takes them in, through :meth:`tracker`. It remembers 400 results
    at most, so memory and the time for a step are bounded. A lone surprising result counts for little,
    and three in a row on one side are taken as a real upset.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 2, 4 and 5.

    See Also
    --------
    softsensor.SoftSensor : Runs it with late laboratory results.
    softsensor.BayesianFIR : The linear model that it builds on.
    softsensor.SparseLinear : A short formula instead.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.normal(size=(100, 3)), columns=["reflux", "T8", "other"])
    >>> model = AdaptiveGP().fit(X, X["T8"] ** 2 - 3 * X["reflux"] + 0.05 * rng.normal(size=100))
    >>> model.tags_
    ['reflux', 'T8']
    >>> float(model.describe().tags.loc[("y0", "reflux"), "gain"].round(1))
    -3.0
    """

    def __init__(self, *, signs: Signs | None = None, sample_time: float = 1.0) -> None:
        self.signs = signs
        self.sample_time = sample_time

    def fit(self, X: Any, y: Any, lab_delay: float = 1) -> Self:
        """Fit to consecutive rows ``X`` (rows, features) and ``y`` (rows,) or (rows, targets).

        ``lab_delay`` is how many rows a result takes to arrive; ``SoftSensor`` passes it.
        """
        self._step, lab_delay = positive(self.sample_time, "sample_time"), read_delay(lab_delay)
        data = read_training(self, X, y)
        warn_if_shuffled(X)
        signs = read_signs(self.signs, data.features, data.targets)
        screened = screen(data.X, data.Y, lab_delay)
        models, centre, inverse_scale = [], np.zeros(len(data.features)), np.zeros(len(data.features))
        candidates = np.flatnonzero(screened.any(axis=0))
        known = Reconstruction.of(data.X[:, candidates])
        Z, blank = standardized(data.X[:, candidates], known)
        centre[candidates], inverse_scale[candidates] = known.moments.mean, 1 / known.scale
        with progress("Fitting the adaptive model", len(screened)) as bar:
            for values, mask, fixed in zip(data.Y.T, screened, signs, strict=True):
                tags, samples = Z[:, mask[candidates]], usable_samples(values, blank)
                models.append(train(tags, np.flatnonzero(mask), *samples, fixed[mask], lab_delay))
                bar.advance()
        columns = np.unique(np.concatenate([m.columns for m in models]))
        lags = max(len(m.filters) for m in models)
        recent = Z[np.maximum(len(Z) - 1 - np.arange(lags), 0)][:, candidates.searchsorted(columns)]
        self._tracker = AdaptiveTracker(
            columns, centre[columns], inverse_scale[columns], models, recent, len(Z) - 1
        )
        self._keep(np.isin(np.arange(len(data.features)), columns), data, X)
        self.memory_ = lags - 1
        return self

    def screen_tags(self, X: Any, y: Any, lab_delay: float = 1) -> Array:
        """Return which columns a fit to these rows might keep, cheaply. This estimator stays as it is."""
        data = read_training(clone(self), X, y)
        named = read_signs(self.signs, data.features, data.targets) != 0
        return np.asarray((screen(data.X, data.Y, read_delay(lab_delay)) | named).any(axis=0))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate the targets from consecutive rows, as if the first had always held.

        The shape is (rows, targets), or (rows,) if ``y`` was a vector. ``return_std`` adds the standard
        deviation of a sample about each estimate. The drift is that expected in the middle of a period
        that follows the training rows and is as long. A row with none of the tags in use gets NaN.
        """
        kept, known = self._read_kept(X), self.reconstruction_
        (Z, blank), state = standardized(kept, known), self._tracker
        # The tracker's scales may rest on more tags than are kept, if some had gaps.
        Z = (Z * known.moments.deviation + (known.moments.mean - state.centre)) * state.inverse_scale
        means, deviations = np.empty((2, len(Z), len(state.models)))
        for target, (model, row) in enumerate(zip(state.models, self._present(None)[1], strict=True)):
            ensemble, start = model.ensemble, 0
            for chunk in filtered(Z[:, state.places(model)], np.arange(len(Z)), model.filters):
                features, part = chunk.reshape(len(chunk), -1), slice(start, start + len(chunk))
                means[part, target], start = ensemble.members(features, row)[0] @ ensemble.weights, part.stop
                if return_std:
                    deviations[part, target] = ensemble.estimate(features, np.full(len(chunk), row))[1]
        means[blank] = deviations[blank] = np.nan
        if self._single_output:
            means, deviations = means[:, 0], deviations[:, 0]
        return (means, deviations) if return_std else means

    def tracker(self, rewind: int = 0) -> AdaptiveTracker:
        """Return a fresh running model, placed ``rewind`` rows before the end of the training rows.

        See :class:`~softsensor.Tracker` for how it takes in rows and results.
        """
        check_is_fitted(self)
        tracker = self._tracker.copy()
        tracker.row -= rewind
        return tracker

    def describe(self, tracker: AdaptiveTracker | None = None) -> ModelDescription:
        """Return each tag's steady gain, delay and curvature, and the weight of each member.

        They are those of ``predict``, or those that a ``tracker`` has learnt by now.
        """
        return describe(*self._present(tracker), self.tags_, self.target_names_, self._step)

    def linear_member(self, tracker: AdaptiveTracker | None = None) -> LinearMember:
        """Return the linear member, which is what a sensor exports, as fitted or as in ``tracker``.

        Its error and that of the whole model are those of the recent results, each estimated from the
        results that had arrived by then.
        """
        state, rows = self._present(tracker)
        taps = np.zeros((self.memory_ + 1, len(rows), self.n_features_in_))
        intercept, errors = np.empty(len(rows)), np.empty((2, len(rows)))
        for target, (model, row) in enumerate(zip(state.models, rows, strict=True)):
            ensemble, places, origin = model.ensemble, state.places(model), np.zeros((1, model.width))
            slopes = ensemble.slopes(origin, row)[0, 0].reshape(len(places), -1)
            responses = model.filters @ slopes.T * state.inverse_scale[places]
            taps[: len(responses), target, model.columns] = responses
            intercept[target] = (
                ensemble.members(origin, row)[0][0, 0] - responses.sum(axis=0) @ state.centre[places]
            )
            # The earlier estimates rested on fewer results, and would hide the difference.
            issued, shares = (each[len(each) // 2 :] for each in ensemble.issued_errors())
            squares = np.square([issued[:, 0], issued @ ensemble.weights])
            errors[:, target] = np.sqrt(np.average(squares, axis=1, weights=shares))
        return LinearMember(
            taps[: np.flatnonzero(taps.any(axis=(1, 2))).max(initial=0) + 1], intercept, *errors
        )

    def _present(self, tracker: AdaptiveTracker | None) -> tuple[AdaptiveTracker, list[float]]:
        """Return the state to use, and the row at which each target's drift is taken."""
        check_is_fitted(self)
        if tracker is None:
            return self._tracker, [1.5 * self._tracker.row] * len(self._tracker.models)
        if not (
            isinstance(tracker, AdaptiveTracker) and np.array_equal(tracker.columns, self._tracker.columns)
        ):
            raise InputError("tracker must come from this model's own tracker().")
        return tracker, [
            each.ensemble.results["rows"][-1] + each.ensemble.lab_delay for each in tracker.models
        ]
