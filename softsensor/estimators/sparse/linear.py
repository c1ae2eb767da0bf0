"""A straight line on a few tags, each with its own delay."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array, positive, whole_number
from softsensor.estimators.data import read_training, warn_if_shuffled
from softsensor.estimators.fir.drift import Drift, Whitener
from softsensor.estimators.fir.rows import standardized
from softsensor.estimators.fir.samples import gross_errors, read_delay, tuning_samples, usable_samples
from softsensor.estimators.fir.signs import Signs, multipliers, read_signs
from softsensor.estimators.sparse.base import SelectingRegressor
from softsensor.estimators.sparse.search import (
    STRETCH,
    STRETCHES,
    choose_terms,
    delay_grid,
    longest_delay,
    scores,
)


class SparseLinear(SelectingRegressor):
    """``y[t] = b + Σ gain[j] x[j, t - delay[j]]`` on a few tags, which it chooses with their delays.

    This is the formula that most plants type into their control system. Tags enter one by one for as
    long as they lower the extended Bayesian information criterion. The error is allowed to drift, so
    that a tag is not chosen merely because it wanders as slowly as the target. Time and memory are
    linear in the number of tags.

    Parameters
    ----------
    max_tags : int, default 5
        The most tags for each target. With 1 it is the best single tag. It takes one at least.
    max_delay : int or "auto", default "auto"
        The longest delay, in rows. ``"auto"`` is two sampling intervals or 40 rows, whichever is more,
        but at most a fifth of the training rows.
    signs : dict, optional
        Fixes the signs of gains, such as ``{"reflux": -1}``, or ``{"xB": {"reflux": -1}}`` for one target.
    sample_time : float, default 1.0
        The time between rows. It only sets the unit of the delays in ``terms_``.

    Attributes
    ----------
    terms_ : DataFrame
        A row for each chosen tag, with its ``target``, ``tag``, ``delay`` and ``gain`` in raw units.
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The steady-state relation; (features,) and a number if ``y`` was a vector.
    tags_ : list of str
        The chosen tags. A table given to ``predict`` may lack the others.
    memory_ : int
        The longest chosen delay, in rows.

    References
    ----------
    Chen and Chen (2008), Extended Bayesian information criteria for model selection with large model
    spaces. Biometrika 95, 759-771.

    See Also
    --------
    softsensor.BayesianFIR : A whole impulse response for every tag.
    softsensor.AdaptiveGP : Usually more accurate, and harder to type in.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 20))).add_prefix("T")
    >>> y = (1 + 2 * X["T8"].shift(3)).rename("xB")
    >>> print(SparseLinear().fit(X, y).equation())
    xB[t] = 1 + 2 * T8[t - 3]
    """

    def __init__(
        self,
        max_tags: int = 5,
        *,
        max_delay: int | Literal["auto"] = "auto",
        signs: Signs | None = None,
        sample_time: float = 1.0,
    ) -> None:
        self.max_tags = max_tags
        self.max_delay = max_delay
        self.signs = signs
        self.sample_time = sample_time

    def fit(self, X: Any, y: Any, lab_delay: float = 1) -> Self:
        """Fit to consecutive rows ``X`` (rows, features) and ``y``, which is NaN between samples.

        ``lab_delay`` is how many rows a result takes to arrive; ``SoftSensor`` passes it.
        """
        most, lab_delay = whole_number(self.max_tags, "max_tags"), read_delay(lab_delay)
        limit = None if self.max_delay == "auto" else whole_number(self.max_delay, "max_delay", 0)
        self._step = positive(self.sample_time, "sample_time")
        data = read_training(self, X, y)
        warn_if_shuffled(X)
        signs = read_signs(self.signs, data.features, data.targets)
        Z, blank = scores(data.X), np.asarray(np.isnan(data.X).all(axis=1))
        samples = [usable_samples(values, blank) for values in data.Y.T]
        support, choices = np.zeros(Z.shape[1], dtype=bool), []
        for (rows, values), fixed in zip(samples, signs, strict=True):
            tuning = tuning_samples(rows, lab_delay, STRETCHES, STRETCH)
            longest = longest_delay(rows) if limit is None else min(limit, int(rows[-1]))
            choices.append(_choose(Z, rows[tuning], values[tuning], longest, most, fixed))
            support[choices[-1][0]] = True
        support[np.argmax(Z.any(axis=0))] |= not support.any()
        self._keep(support, data, X)
        Z = standardized(data.X[:, support], self.reconstruction_)[0]
        shape = len(samples), Z.shape[1]
        self._gains = np.zeros(shape)
        self._delays = np.zeros(shape, dtype=int)
        self._level = np.zeros(shape[0])
        for target, ((rows, values), (tags, delays, drift)) in enumerate(zip(samples, choices, strict=True)):
            places = np.cumsum(support)[tags] - 1
            design = Z[np.maximum(rows[:, None] - delays, 0), places]
            gains, self._level[target] = _regress(design, rows, values, drift, signs[target, tags])
            self._gains[target, places], self._delays[target, places] = gains, delays
        self.memory_ = int(self._delays.max())
        return self

    def screen_tags(self, X: Any, y: Any, lab_delay: float = 1) -> Array:
        """Return which columns a fit to these rows would read. This estimator stays as it is."""
        return clone(self).fit(X, y, lab_delay).get_support()

    def predict(self, X: Any) -> Array:
        """Estimate the targets from consecutive rows, as if the first had always held.

        The shape is (rows, targets), or (rows,) if ``y`` was a vector. A missing tag is estimated from
        the other chosen ones, and a row with none of them gets NaN.
        """
        Z, blank = standardized(self._read_kept(X), self.reconstruction_)
        earlier = np.maximum(np.arange(len(Z))[:, None, None] - self._delays, 0)
        estimates = np.vecdot(Z[earlier, np.arange(Z.shape[1])], self._gains) + self._level
        estimates[blank] = np.nan
        return estimates[:, 0] if self._single_output else estimates

    @property
    def coef_(self) -> Array:
        gains = np.zeros((len(self.target_names_), self.n_features_in_))
        gains[:, self.support_] = self._raw()[0]
        return gains[0] if self._single_output else gains

    @property
    def intercept_(self) -> Any:
        return self._raw()[1][0] if self._single_output else self._raw()[1]

    @property
    def terms_(self) -> pd.DataFrame:
        gains = self._raw()[0]
        terms = [
            (name, self.tags_[tag], self._delays[target, tag] * self._step, gains[target, tag])
            for target, name in enumerate(self.target_names_)
            for tag in np.argsort(-np.abs(self._gains[target]), kind="stable")
            if gains[target, tag]
        ]
        return pd.DataFrame(terms, columns=["target", "tag", "delay", "gain"])

    def equation(self, digits: int = 6) -> str:
        """Return the formula in raw units, a line for each target, with the most important tag first."""
        terms, lines = self.terms_, []
        for name, constant in zip(self.target_names_, self._raw()[1], strict=True):
            line = f"{name}[t] = {constant:.{digits}g}"
            for _, tag, delay, gain in terms[terms["target"] == name].to_numpy():
                time = f"t - {delay:g}" if delay else "t"
                line += f" {'-' if gain < 0 else '+'} {abs(gain):.{digits}g} * {tag}[{time}]"
            lines.append(line)
        return "\n".join(lines)

    def _raw(self) -> tuple[Array, Array]:
        """Return the gains (targets, kept tags) and the constants in raw units."""
        check_is_fitted(self)
        gains = self._gains / self.reconstruction_.scale
        return gains, self._level - gains @ self.reconstruction_.moments.mean


def _choose(
    Z: Array, rows: Array, y: Array, longest: int, most: int, signs: Array
) -> tuple[Array, Array, Drift]:
    """Return the tags, their delays, and the drift of the error."""

    def search(tags: Array, delays: Array) -> tuple[Array, Array, Drift]:
        candidates = Z[:, tags][np.maximum(rows[:, None] - delays, 0)]
        # A delay costs the log of its place in the grid, so one that the data do not show is left at zero.
        prices = np.log(np.interp(delays, grid, np.arange(1, len(grid) + 1)))
        choice = choose_terms(candidates, rows, y, prices, most, signs[tags])
        forms, chosen = np.array(choice.terms, dtype=int).reshape(-1, 2).T
        return tags[chosen], delays[forms], choice.drift

    grid = delay_grid(longest)
    tags, delays, drift = search(np.arange(Z.shape[1]), grid)
    # The grid is coarse at long delays, so look between its points too.
    return (
        search(tags, np.arange(longest + 1)) if len(tags) and len(grid) <= longest else (tags, delays, drift)
    )


def _regress(design: Array, rows: Array, y: Array, drift: Drift, signs: Array) -> tuple[Array, float]:
    """Return the gains and the level by generalised least squares, without the wrong results."""
    kept = ~gross_errors(y)
    for _ in range(2):
        columns = np.column_stack([np.ones(len(y)), design, y - np.median(y)])
        white = Whitener(drift, rows[kept])(columns[kept])
        inverse = np.linalg.pinv(white[:, :-1])
        gains, covariance = (inverse @ white[:, -1])[1:], (inverse @ inverse.T)[1:, 1:]
        kept = ~gross_errors(y - design @ gains)
    fixed = np.diag(signs)[signs != 0]
    pushes = multipliers(fixed @ gains, fixed @ covariance @ fixed.T)
    gains += pushes @ fixed @ covariance
    gains[np.flatnonzero(signs)[pushes > 0]] = 0.0
    return gains, float(np.mean((y - design @ gains)[kept]))
