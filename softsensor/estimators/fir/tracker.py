"""The posterior of a Bayesian impulse-response model, kept up to date sample by sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import symmetric
from softsensor.core.pickling import Versioned
from softsensor.estimators.fir.drift import Whitener
from softsensor.estimators.fir.evidence import Prior, filtered
from softsensor.estimators.fir.rows import slide
from softsensor.estimators.fir.samples import first_settled
from softsensor.estimators.fir.signs import multipliers

# The drift is remembered at this many sampling times. A result that fewer later ones have overtaken
# is therefore taken in exactly as if it had come in order.
_ANCHORS = 8
_LEARNT = ("mean", "covariance", "anchors")


@dataclass(eq=False)
class FIRTracker(Versioned):
    """The running state of a :class:`~softsensor.BayesianFIR`; see :class:`~softsensor.Tracker`.

    For each target, ``mean`` and ``covariance`` describe the weights of the basis functions of every
    tag, then the constant, then the drift at the row numbers in ``anchors``. ``recent`` holds the
    latest standardised rows, newest first, and ``row`` is the number of the newest. ``advance`` and
    ``estimate`` also take a single row or record, as a vector.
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
    signs: Array | None = None  # (targets, tags)

    def advance(self, x: Array, *, keep: bool = True) -> Array:
        """Take in the next complete rows (rows, tags), and return their records."""
        rows = (np.atleast_2d(x) - self.centre) * self.inverse_scale
        windows, recent = slide(rows, self.recent)
        records = np.empty((len(rows), len(self.centre) * self.basis[:, 0].size + 1))
        records[:, :-1] = (windows[:, None] @ self.basis).reshape(len(rows), -1)
        records[:, -1] = self.row + 1 + np.arange(len(rows))
        if keep:
            self.recent, self.row = recent, self.row + len(rows)
        return records[0] if np.ndim(x) == 1 else records

    def estimate(self, record: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of a sample at each record: (rows, targets) each."""
        records = np.atleast_2d(record)
        means, variances = np.empty((2, len(records), len(self.mean)))
        for target, state in enumerate(self.likeliest):
            loading, unknown = self._loading(records, target)
            means[:, target] = np.vecdot(loading, state)
            # A product for each row gives it the same bits however the rows are cut into blocks.
            spread = np.vecdot((loading[:, None] @ self.covariance[target])[:, 0], loading)
            variances[:, target] = np.maximum(spread, 0.0) + unknown
        deviations = np.sqrt(variances + self.noise)
        return (means[0], deviations[0]) if np.ndim(record) == 1 else (means, deviations)

    def update(self, record: Array, y: Array) -> None:
        """Take in the sample ``y`` (targets,) drawn at the record's row; NaN is not sampled."""
        values = np.asarray(y, dtype=float).reshape(len(self.mean))
        for target in np.flatnonzero(np.isfinite(values)).tolist():
            mean, covariance = self.mean[target], self.covariance[target]
            (loading,), (unknown,) = self._loading(record[None], target)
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
        vars(self).pop("likeliest", None)

    def snapshot(self) -> dict[str, Array]:
        """Return a copy of all that :meth:`update` changes."""
        return {name: getattr(self, name).copy() for name in _LEARNT}

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Forget the samples taken in since ``snapshot``."""
        for name in _LEARNT:
            setattr(self, name, snapshot[name].copy())
        vars(self).pop("likeliest", None)

    @cached_property
    def likeliest(self) -> Array:
        """The likeliest state whose steady gains have the fixed signs: (targets, states)."""
        if self.signs is None:
            return self.mean
        states = self.mean.copy()
        for state, covariance, basis, signs in zip(
            states, self.covariance, self.basis, self.signs, strict=True
        ):
            gains = np.kron(np.diag(signs)[signs != 0], basis.sum(axis=0))
            size = gains.shape[1]
            shared = gains @ covariance[:size]
            state += multipliers(gains @ state[:size], shared[:, :size] @ gains.T) @ shared
        return states

    def _loading(self, records: Array, target: int) -> tuple[Array, Array]:
        """Return how the target on each row depends on the state, and the drift variance that this leaves."""
        loading = np.zeros((len(records), self.mean.shape[1]))
        size = loading.shape[1] - _ANCHORS - 1
        loading[:, :size], loading[:, size] = records[:, target * size : (target + 1) * size], 1.0
        # The drift is a Markov process, so only the nearest anchor on each side tells of it.
        ages = (records[:, -1:] - self.anchors[target]) / self.drift_time[target]
        drifts, each = loading[:, size + 1 :], np.arange(len(records))
        sides = np.where([ages >= 0, ages < 0], np.abs(ages), np.inf)
        nearest, gaps = sides.argmin(axis=2), sides.min(axis=2)
        lost, lost_between = -np.expm1(-2 * gaps), -np.expm1(-2 * (gaps[0] + gaps[1]))
        before, after = np.exp(-gaps) * lost[::-1] / lost_between
        drifts[each, nearest[0]] = before
        drifts[each, nearest[1]] += after
        return loading, self.drift_variance[target] * lost[0] * lost[1] / lost_between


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
