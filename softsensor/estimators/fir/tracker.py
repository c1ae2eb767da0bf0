"""The posterior of a Bayesian impulse-response model, kept up to date sample by sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.linalg import symmetric
from softsensor.estimators.fir.drift import Whitener
from softsensor.estimators.fir.evidence import Prior, filtered, first_settled

# The drift is remembered at this many sampling times. A result that fewer later ones have overtaken
# is therefore taken in exactly as if it had come in order.
_ANCHORS = 8


@dataclass(eq=False)
class FIRTracker:
    """The running state of a :class:`~softsensor.BayesianFIR`, as its ``tracker`` method returns it.

    For each target, ``mean`` and ``covariance`` describe the weights of the basis functions of every
    tag, then the constant, then the drift at the row numbers in ``anchors``. ``recent`` holds the
    latest standardised rows, newest first, and ``row`` is the number of the newest.
    """

    centre: Array  # (tags,)
    inverse_scale: Array  # (tags,)
    basis: Array  # (targets, memory + 1, functions)
    noise: Array  # (targets,)
    drift_variance: Array  # (targets,)
    drift_time: Array  # (targets,)
    mean: Array  # (targets, states)
    covariance: Array  # (targets, states, states)
    anchors: Array  # (targets, anchors)
    recent: Array  # (memory + 1, tags)
    row: int

    def advance(self, x: Array) -> Array:
        """Take in the next complete row ``x`` (tags,), and return a record that stands for it."""
        row = (np.asarray(x, dtype=float) - self.centre) * self.inverse_scale
        if not math.isfinite(row.sum()):
            raise InputError("The row holds NaN or infinity; fill it first, as SoftSensor does.")
        self.recent[1:] = self.recent[:-1]
        self.recent[0] = row
        self.row += 1
        return np.concatenate([(self.recent.T @ self.basis).ravel(), [self.row]])

    def estimate(self, record: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of a sample at the record's row: (targets,) each."""
        mean, deviation = np.empty(len(self.mean)), np.empty(len(self.mean))
        for target in range(len(mean)):
            loading, unknown = self._loading(record, target)
            mean[target] = loading @ self.mean[target]
            spread = max(loading @ self.covariance[target] @ loading, 0.0)
            deviation[target] = math.sqrt(spread + unknown + self.noise[target])
        return mean, deviation

    def update(self, record: Array, y: Array) -> None:
        """Take in the sample ``y`` (targets,) drawn at the record's row; NaN is not sampled."""
        values = np.asarray(y, dtype=float).reshape(len(self.mean))
        for target in np.flatnonzero(np.isfinite(values)).tolist():
            mean, covariance = self.mean[target], self.covariance[target]
            loading, unknown = self._loading(record, target)
            error, shared = values[target] - loading @ mean, covariance @ loading
            variance = max(loading @ shared, 0.0) + unknown + self.noise[target]
            oldest = int(self.anchors[target].argmin())
            if record[-1] > self.anchors[target, oldest]:
                # The drift at this row takes the place of the oldest one.
                drifts, slot = slice(-_ANCHORS, None), oldest - _ANCHORS
                bridge = loading[drifts]
                column = bridge @ covariance[drifts]
                column[slot] = bridge @ column[drifts] + unknown
                mean[slot], shared[slot] = bridge @ mean[drifts], bridge @ shared[drifts] + unknown
                covariance[slot] = covariance[:, slot] = column
                self.anchors[target, oldest] = record[-1]
            mean += shared * (error / variance)
            shared /= math.sqrt(variance)
            covariance -= shared[:, None] * shared

    def _loading(self, record: Array, target: int) -> tuple[Array, float]:
        """Return how the target at a row depends on the state, and the drift variance that this leaves."""
        loading = np.zeros(self.mean.shape[1])
        size = len(loading) - _ANCHORS - 1
        loading[:size], loading[size] = record[target * size : (target + 1) * size], 1.0
        # The drift is a Markov process, so only the nearest anchor on each side tells of it.
        row, anchors, time = float(record[-1]), self.anchors[target].tolist(), float(self.drift_time[target])
        before = max((anchor for anchor in anchors if anchor <= row), default=-math.inf)
        after = min((anchor for anchor in anchors if anchor > row), default=math.inf)
        lost_before, lost_after, lost = (
            -math.expm1(-2 * gap / time) for gap in (row - before, after - row, after - before)
        )
        for anchor, share in ((before, lost_after), (after, lost_before)):
            if math.isfinite(anchor):
                loading[size + 1 + anchors.index(anchor)] = math.exp(-abs(row - anchor) / time) * share / lost
        return loading, self.drift_variance[target] * lost_before * lost_after / lost


def start_tracker(
    Z: Array, samples: Sequence[tuple[Array, Array]], priors: Sequence[Prior], centre: Array, scale: Array
) -> FIRTracker:
    """Return the tracker after the rows ``Z = (X - centre) / scale``.

    ``samples`` holds each target's row numbers and values.
    """
    shape = np.max([prior.basis.shape for prior in priors], axis=0)
    bases = np.array([np.pad(p.basis, [(0, gap) for gap in shape - p.basis.shape]) for p in priors])
    found = [
        _posterior(Z, *pair, prior, basis) for pair, prior, basis in zip(samples, priors, bases, strict=True)
    ]
    means, covariances, variances = (np.array(part) for part in zip(*found, strict=True))
    return FIRTracker(
        centre=centre,
        inverse_scale=1 / scale,
        basis=bases,
        noise=variances * [prior.drift.noise for prior in priors],
        drift_variance=variances * [prior.drift.variance for prior in priors],
        drift_time=np.array([prior.drift.time for prior in priors]),
        mean=means,
        covariance=covariances,
        anchors=np.array([np.full(_ANCHORS, float(rows[-1])) for rows, _ in samples]),
        recent=Z[np.maximum(len(Z) - 1 - np.arange(shape[0]), 0)],
        row=len(Z) - 1,
    )


def _posterior(Z: Array, rows: Array, y: Array, prior: Prior, basis: Array) -> tuple[Array, Array, float]:
    """Return the mean and covariance of one target's state, and the overall variance."""
    rows, y = (part[first_settled(rows, len(prior.basis) - 1) :] for part in (rows, y))
    whiten, level = Whitener(prior.drift, rows), y.mean()
    size = Z.shape[1] * basis.shape[1] + 1
    gram, start, last = np.zeros((size + 1, size + 1)), 0, None
    for features in filtered(Z, rows, basis):
        count = len(features)
        given = np.column_stack(
            [features.reshape(count, -1), np.ones(count), y[start : start + count] - level]
        )
        white = whiten(given, start, last)
        gram += white.T @ white
        start, last = start + count, (given[-1], white[-1])
    precision = np.append(np.repeat(prior.relevance**-2, basis.shape[1]), 0.0)
    factor = linalg.cho_factor(gram[:-1, :-1] + np.diag(precision + 1e-13 * np.diag(gram)[:-1]))
    weights, covariance = linalg.cho_solve(factor, gram[:-1, -1]), linalg.cho_solve(factor, np.eye(size))
    floor = 1e-14 * gram[-1, -1] + (1e-12 * level) ** 2 + 1e-100
    variance = max(gram[-1, -1] - weights @ gram[:-1, -1], floor) / max(len(y) - 1, 1)

    # Given the weights, the latest drift is the latest error less its expected noise.
    share = prior.drift.noise / whiten.deviations[-1]
    latest = given[-1] - share * white[-1]
    spread = np.vstack([np.eye(size), np.tile(-latest[:-1], (_ANCHORS, 1))])
    mean, covariance = spread @ weights, spread @ covariance @ spread.T
    mean[size - 1] += level
    mean[size:] += latest[-1]
    covariance[size:, size:] += prior.drift.noise - share**2
    return mean, variance * symmetric(covariance), variance
