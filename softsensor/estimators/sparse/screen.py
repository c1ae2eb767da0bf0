"""Narrowing hundreds of tags down to those that could help, at a cost that is linear in their number."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array, whole_number
from softsensor.core.pickling import Versioned
from softsensor.estimators.data import read_training
from softsensor.estimators.fir.samples import read_delay, tuning_samples, usable_samples, usual_spacing
from softsensor.estimators.sparse.search import (
    STRETCH,
    STRETCHES,
    choose_terms,
    delay_grid,
    longest_delay,
    scores,
)

MOST_TAGS = 50
# A model that weighs its tags copes with 30, or with one for every four samples.
_ALWAYS_FEW, _SAMPLES_PER_TAG = 30, 4
# Tags that only move with a chosen one average its noise, for which this many are plenty.
_MOST_WITH_RELATIVES = 30
# In standard deviations, so that a spike in a tag does not decide.
_CLIP = 4.0
# Changes are related if their correlation reaches this, and is beyond chance: at this risk for the whole
# table, with a standard error that is this much larger than for independent changes.
_RELATED, _FALSE_RELATIVES, _DEPENDENCE = 0.25, 0.05, 1.1
# Changes are taken over these shares of the sampling interval: half an hour and three hours, out of six.
_SPANS = (1 / 12, 1 / 2)


class TagScreen(Versioned, SelectorMixin, BaseEstimator):
    """Keeps the tags that help to explain the samples, and those that move with them.

    A stepwise search tries each tag delayed, averaged and squared. Tags whose changes correlate with
    those of a chosen tag are then added back. If the tags are few for the samples (30, or one
    for every four samples), all that vary are kept. Time and memory are linear in the number of tags.

    Parameters
    ----------
    max_tags : int, default 50
        The most tags to keep for each target.

    Attributes
    ----------
    support_ : array of bool, of shape (features,)
        Which tags are kept.

    Notes
    -----
    Fit it to consecutive rows, with NaN in ``y`` between samples. A tag that acts only through a
    product with another is missed.

    References
    ----------
    Chen and Chen (2008), Extended Bayesian information criteria for model selection with large model
    spaces. Biometrika 95, 759-771.

    See Also
    --------
    softsensor.AdaptiveGP : Screens its tags in this way.
    softsensor.SparseLinear : The same search, for a short formula.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 100))
    >>> TagScreen().fit(X, X[:, 3] - X[:, 70] ** 2).get_support(indices=True).tolist()
    [3, 70]
    """

    def __init__(self, max_tags: int = MOST_TAGS) -> None:
        self.max_tags = max_tags

    def fit(self, X: Any, y: Any, lab_delay: float = 1) -> Self:
        """Choose from consecutive rows. ``lab_delay`` is how many rows a result takes to arrive."""
        most, lab_delay = whole_number(self.max_tags, "max_tags"), read_delay(lab_delay)
        data = read_training(self, X, y)
        self.support_ = np.asarray(screen(data.X, data.Y, lab_delay, most).any(axis=0))
        # Its output reads no earlier row, but it must be fitted on all of them.
        self.memory_ = 0
        return self

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags


def screen(X: Array, Y: Array, lab_delay: float, most: int = MOST_TAGS) -> Array:
    """Return which tags each target keeps, one at least: (targets, tags)."""
    Z, blank = scores(X), np.asarray(np.isnan(X).all(axis=1))
    varied, kept = Z.any(axis=0), np.zeros((Y.shape[1], X.shape[1]), dtype=bool)
    Z.clip(-_CLIP, _CLIP, out=Z)
    for keep, column in zip(kept, Y.T, strict=True):
        rows, values = usable_samples(column, blank)
        tuning = tuning_samples(rows, lab_delay, STRETCHES, STRETCH)
        if varied.sum() <= min(max(_ALWAYS_FEW, len(tuning) / _SAMPLES_PER_TAG), most):
            keep[:] = varied
        else:
            rows, values = rows[tuning], values[tuning]
            forms, prices = _forms(Z, rows)
            keep[[tag for _, tag in choose_terms(forms, rows, values, prices, most).terms]] = True
            keep[:] = with_relatives(Z, keep, usual_spacing(rows), min(most, _MOST_WITH_RELATIVES))
        keep[np.argmax(varied)] |= not keep.any()
    return kept


def with_relatives(Z: Array, chosen: Array, spacing: float, most: int) -> Array:
    """Add to the ``chosen`` tags those that move with a kept one, the closest first, up to ``most`` in all.

    Changes are compared, since the levels of any two slow tags correlate.
    """
    changes = []
    for span in sorted({max(round(share * spacing), 1) for share in _SPANS}):
        if (count := len(Z) // span) > 2:
            means = Z[: count * span].reshape(count, span, -1).mean(axis=1)
            changes.append(scores(scores(np.diff(means, axis=0)).clip(-_CLIP, _CLIP)))
    chance = _DEPENDENCE * -special.ndtri(_FALSE_RELATIVES / (2 * Z.shape[1] * min(most, Z.shape[1])))
    kept, closeness, newest = chosen.copy(), np.zeros(Z.shape[1]), np.flatnonzero(chosen)
    while kept.sum() < most:
        for each in changes:
            found = np.abs(each.T @ each[:, newest]).max(axis=1, initial=0.0) / len(each)
            related = found > max(_RELATED, np.tanh(chance / np.sqrt(len(each))))
            closeness = np.maximum(closeness, np.where(related, found, 0.0))
        closeness[kept] = 0.0
        # The relatives of the chosen tags come before the relatives of those.
        newest = np.argsort(-closeness, kind="stable")[: min(np.count_nonzero(closeness), most - kept.sum())]
        if not len(newest):
            break
        kept[newest] = True
    return kept


def _forms(Z: Array, rows: Array) -> tuple[Array, Array]:
    """Return each tag delayed, averaged and squared at ``rows`` (samples, forms, tags), and their prices."""
    longest = longest_delay(rows)
    delays, ends = delay_grid(longest), 2 ** np.arange(1, longest.bit_length() + 1)
    forms = np.empty((len(rows), len(delays) + 2 * len(ends) + 1, Z.shape[1]))
    for form, delay in enumerate(delays):
        forms[:, form] = Z[np.maximum(rows - delay, 0)]
    sums = np.cumsum(Z, axis=0)
    for form, end in enumerate(ends, len(delays)):
        newest, before = rows - end // 4, rows - end - 1
        # Before the first row, the first is taken to have held.
        above, below = (
            sums[np.maximum(at, 0)] + np.minimum(at, 0)[:, None] * Z[0] for at in (newest, before)
        )
        forms[:, form] = (above - below) / (end - end // 4 + 1)
    squared = [0, *range(len(delays), len(delays) + len(ends))]
    forms[:, -len(squared) :] = forms[:, squared] ** 2
    # A form costs the log of its place among those of its kind.
    places = [np.arange(1, len(delays) + 1), np.arange(2, len(ends) + 2), 4 * np.arange(1, len(ends) + 2)]
    return forms, np.log(np.concatenate(places))
