"""Choosing the bias gain and the first interval on the training rows, by validation forward in time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning
from softsensor.core.protocols import Tracker
from softsensor.core.statistics.autocorrelation import correlation_span
from softsensor.online.lab_update.bias import LARGEST_STEP, LEAST_GAIN, Correction
from softsensor.online.lab_update.intervals import FEWEST_SCORES, Interval, Widening
from softsensor.online.rows import ROWS_AT_ONCE

_GAINS = np.array([LEAST_GAIN, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])
_ORIGINS = (1 / 2, 2 / 3, 5 / 6)
_MOST_SAMPLES = 1500
_WARM_UP = 50
# However slowly the errors change, a real shift must not wait longer than this many results.
_LONGEST_SPAN = 50.0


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


class _Filtered(NamedTuple):
    """The judged rows, the errors left on them (rows, gains), and the last bias with each gain."""

    rows: Array
    errors: Array
    bias: Array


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
        errors = attempt(known, partial(errors_of, known, stop))
        if errors is not None:
            trials.append(Trial(start, errors))
    return trials


def attempt(known: Array, fit: Callable[[], Any]) -> Any:
    """Return what ``fit`` makes of the ``known`` samples (rows, targets), or None if they are too few."""
    if known.sum(axis=0).min() < 3:
        return None
    try:
        with warnings.catch_warnings():
            # The fit to all rows has already said what there is to say.
            warnings.simplefilter("ignore")
            return fit()
    except ValueError:
        # The estimator took all the samples, so it is their smaller number that it refuses.
        return None


def start_correction(
    samples: Samples,
    results: Array,
    errors: Array,
    trials: Sequence[tuple[int, Array]],
    *,
    floor: float,
    coverage: float,
    gain: float | None,
    max_bias: float,
) -> Correction:
    """Return a plain regressor's correction as it stands after the training rows.

    ``errors`` (rows,) are the final model's, and ``trials`` hold a first row and errors each.
    ``floor`` is the least error that is more than rounding.
    """
    gains = _GAINS if gain is None else np.array([gain])
    unseen = [(start, found) for start, found in trials if np.isfinite(found[start:]).any()]
    if sum(np.isfinite(found[start:]).sum() for start, found in unseen) < 3:
        warnings.warn(
            "There are too few samples to validate the model, so its intervals will be too narrow until "
            "more results have come in.",
            DataWarning,
            stacklevel=6,
        )
        unseen = [(0, errors)]
    # A model cannot be expected to do better on new rows than on its own; its trials were lucky.
    unseen = max(unseen, [(unseen[0][0], errors)], key=lambda each: np.mean(_unseen_errors(each, floor) ** 2))
    raw = _unseen_errors(unseen, floor)
    usual = max(float(np.sqrt(np.mean(raw**2))), floor)
    filtered = [_filter(samples, found, start, gains, usual) for start, found in unseen]
    left = np.vstack([each.errors for each in filtered])
    rows = np.concatenate([each.rows for each in filtered])
    largest = 2 * np.abs(raw).max() + floor
    left = left.clip(-largest, largest)
    best = int(np.argmin((np.maximum(np.abs(left), floor) ** 2).mean(axis=0)))
    left = _trimmed(left[:, best], floor)
    last = _filter(samples, errors, int(samples.rows[-1]), gains[[best]], usual)
    bias = last.bias.clip(-max_bias, max_bias)
    estimates, sizes, span = results[rows] - left, np.maximum(np.abs(left), floor), _span(left)
    widening = Widening.start(results, estimates, sizes, span)
    interval = Interval.start(sizes / widening.factor(estimates), coverage)
    gain, deviation = float(gains[best]), interval.deviation()
    return Correction(interval, widening, gain, max_bias, usual, deviation, span, float(bias[0]))


def trial_rows(due: Array) -> tuple[int, int]:
    """Return the first row to fit a model that updates itself to, and the first row to try it on."""
    sampled = np.flatnonzero(np.isfinite(due).any(axis=1))
    latest = sampled[-3 * _MOST_SAMPLES :]
    return 0 if len(latest) == len(sampled) else int(latest[0]), int(latest[2 * len(latest) // 3])


def tracked_estimates(tracker: Tracker, rows: Array, results: Array, due: Array) -> Array:
    """Run a tracker over the rows after its own; return its means and standard deviations (2, rows, targets).

    ``results`` and ``due``, the first of these rows that could use each, have shape (rows, targets).
    """
    sampled = np.isfinite(results).sum(axis=1) > 0
    blocks = [slice(start, start + ROWS_AT_ONCE) for start in range(0, len(rows), ROWS_AT_ONCE)]
    kept = np.vstack([tracker.advance(rows[block])[sampled[block]] for block in blocks])
    records = dict(zip(np.flatnonzero(sampled).tolist(), kept, strict=True))
    cells = np.argwhere(np.isfinite(results)).tolist()
    coming = sorted(((due[row, target], row, target) for row, target in cells), reverse=True)
    issued, columns = np.full((2, *results.shape), np.nan), np.arange(results.shape[1])
    for row, record in records.items():
        while coming and coming[-1][0] <= row:
            _, drawn, target = coming.pop()
            tracker.update(records[drawn], np.where(columns == target, results[drawn], np.nan))
        issued[:, [row]] = tracker.estimate(record[None])
    return issued


def start_tracked_correction(
    results: Array, errors: Array, trial: Array, *, floor: float, coverage: float, max_bias: float
) -> Correction:
    """Return the correction of a model that updates itself and gives its own standard deviation.

    ``errors`` (rows,) are the final model's on the ``results``, and ``trial`` (2, rows) holds the means and
    standard deviations of a model that had not seen them; all are NaN where there is none.
    """
    scores, count = (results - trial[0]) / trial[1], FEWEST_SCORES
    estimates, scores = trial[0][np.isfinite(scores)], _trimmed(scores[np.isfinite(scores)], 1.0)
    span = _span(scores)
    widening = Widening.start(results, estimates, np.abs(scores), span)
    scores = scores / widening.factor(estimates)
    normal = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    # Interleaved, so that those that leave the window first are not all small.
    sizes = normal[np.argsort(np.arange(count) * 0.618 % 1)]
    # The model's own deviation leaves out what the model gets wrong, so a trial can only add to it.
    if (scores**2).sum() > len(scores):
        sizes = np.concatenate([sizes, np.abs(scores)])
    interval = Interval.start(sizes, coverage)
    usual = max(float(np.sqrt(np.nanmean(errors**2))), floor)
    return Correction(interval, widening, 0.0, max_bias, usual, interval.deviation(), span)


def _span(errors: Array) -> float:
    """Return how many results in a row go together, in their errors or only in the size of these."""
    return min(max(correlation_span(errors), correlation_span(errors**2)), _LONGEST_SPAN)


def _unseen_errors(trials: Sequence[tuple[int, Array]], floor: float) -> Array:
    errors = np.concatenate([found[start:] for start, found in trials])
    return _trimmed(errors[np.isfinite(errors)], floor)


def _trimmed(errors: Array, floor: float) -> Array:
    """Cut back the errors of wrong results, which would be refused in service."""
    limit = max(5 * np.quantile(np.abs(errors), 0.9, method="lower"), floor) if len(errors) > 5 else np.inf
    return errors.clip(-limit, limit)


def _filter(samples: Samples, errors: Array, start: int, gains: Array, usual: float) -> _Filtered:
    """Run the bias update with each gain, and judge it from the row ``start`` on."""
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
    left = errors[judged, None] - biases[np.searchsorted(due[order], judged, side="right")]
    return _Filtered(judged, left, biases[-1])
