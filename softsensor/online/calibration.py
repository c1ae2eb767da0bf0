"""Choosing the bias gain and the first interval on the training rows, by validation forward in time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.correction import LARGEST_STEP, LEAST_GAIN, WINDOW, Correction, Interval

_GAINS = np.array([LEAST_GAIN, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])
_ORIGINS = (1 / 2, 2 / 3, 5 / 6)
_MOST_SAMPLES = 1500
_WARM_UP = 50


@dataclass(frozen=True, eq=False)
class Samples:
    """One target's training samples: their rows, and the first row that could use each."""

    rows: Array
    due: Array


@dataclass(frozen=True, eq=False)
class Trial:
    """The errors (rows, targets) of a model that knew only the results due by row ``start``."""

    start: int
    errors: Array


def forward_trials(errors_of: Callable[[Array, int], Array], due: Array) -> list[Trial]:
    """Refit at a few points of the training period, and keep the errors up to the next.

    ``due`` (rows, targets) is the first row that could use each sample, and infinite elsewhere.
    ``errors_of(known, stop)`` fits to the ``known`` samples and returns the errors of the first ``stop``
    rows.
    """
    sampled = np.flatnonzero(np.isfinite(due).any(axis=1))
    edges = sorted({*(int(sampled[int(share * len(sampled))]) for share in _ORIGINS), len(due)})
    trials = []
    for start, stop in pairwise(edges):
        known = due <= start
        if known.sum(axis=0).min() < 3:
            continue
        try:
            with warnings.catch_warnings():
                # The fit to all rows has already said what there is to say.
                warnings.simplefilter("ignore")
                trials.append(Trial(start, errors_of(known, stop)))
        except ValueError:
            # The estimator took all the samples, so it is their smaller number that it refuses.
            continue
    return trials


def start_correction(
    samples: Samples,
    errors: Array,
    trials: Sequence[tuple[int, Array]],
    *,
    floor: float,
    coverage: float,
    gain: float | None,
    max_bias: float,
) -> Correction:
    """Return a plain regressor's correction as it stands after the training rows.

    ``errors`` (rows,) are those of the final model, and ``trials`` hold a first row and errors each.
    ``floor`` is the least error that is more than rounding.
    """
    gains = _GAINS if gain is None else np.array([gain])
    unseen = [(start, found) for start, found in trials if np.isfinite(found[start:]).any()]
    if sum(np.isfinite(found[start:]).sum() for start, found in unseen) < 3:
        warnings.warn(
            "There are too few samples to validate the model, so its intervals will be too narrow until "
            "more results have come in.",
            stacklevel=5,
        )
        unseen = [(0, errors)]
    # A model cannot be expected to do better on new rows than on its own; its trials were lucky.
    unseen = max(unseen, [(unseen[0][0], errors)], key=lambda each: np.mean(_unseen_errors(each, floor) ** 2))
    raw = _unseen_errors(unseen, floor)
    usual = max(float(np.sqrt(np.mean(raw**2))), floor)
    left = np.vstack([_filter(samples, found, start, gains, usual)[0] for start, found in unseen])
    left = np.abs(left).clip(floor, 2 * np.abs(raw).max() + floor)
    best = int(np.argmin((left**2).mean(axis=0)))
    scores = _trimmed(left[:, best], floor)
    bias = _filter(samples, errors, int(samples.rows[-1]), gains[[best]], usual)[1].clip(-max_bias, max_bias)
    interval = Interval.start(scores, coverage)
    return Correction(interval, float(gains[best]), max_bias, usual, interval.deviation(), float(bias[0]))


def start_tracked_correction(errors: Array, *, floor: float, coverage: float, max_bias: float) -> Correction:
    """Return the correction of a model that updates itself and gives its own standard deviation."""
    count = WINDOW // 5
    scores = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    usual = max(float(np.sqrt(np.nanmean(errors**2))), floor)
    # Interleaved, so that those that leave the window first are not all small.
    mixed = scores[np.argsort(np.arange(count) * 0.618 % 1)]
    interval = Interval.start(mixed, coverage)
    return Correction(interval, 0.0, max_bias, usual, interval.deviation())


def _unseen_errors(trials: Sequence[tuple[int, Array]], floor: float) -> Array:
    errors = np.concatenate([found[start:] for start, found in trials])
    return _trimmed(errors[np.isfinite(errors)], floor)


def _trimmed(errors: Array, floor: float) -> Array:
    """Cut back the errors of wrong results, which would be refused in service."""
    limit = max(5 * np.quantile(np.abs(errors), 0.9, method="lower"), floor) if len(errors) > 5 else np.inf
    return errors.clip(-limit, limit)


def _filter(samples: Samples, errors: Array, start: int, gains: Array, usual: float) -> tuple[Array, Array]:
    """Run the bias update with each gain; return the errors left from row ``start``, and the last bias."""
    real = samples.rows < len(errors)
    real[real] = np.isfinite(errors[samples.rows[real]])
    rows, due = samples.rows[real], samples.due[real]
    first = max(int(np.searchsorted(rows, start)) - _WARM_UP, len(rows) - _MOST_SAMPLES, 0)
    rows, due = rows[first:], due[first:]
    order, step = np.argsort(due, kind="stable"), LARGEST_STEP * usual
    biases = np.zeros((len(rows) + 1, len(gains)))
    for k, error in enumerate(errors[rows[order]]):
        biases[k + 1] = biases[k] + gains * np.minimum(np.maximum(error - biases[k], -step), step)
    judged = rows[rows >= start]
    return errors[judged, None] - biases[np.searchsorted(due[order], judged, side="right")], biases[-1]
