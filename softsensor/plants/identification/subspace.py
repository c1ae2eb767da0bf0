"""Predictor-based subspace identification, which also holds for data logged under feedback.

Each response is regressed on the past. A Hankel matrix of those coefficients tells which combinations
of the past predict the future; they are the states, and least squares on them gives the matrices.
A sparse response joins the Hankel matrix through its own regression, but is never part of the past.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import pinv, symmetric_power, truncated_svd
from softsensor.core.lti.system import LinearSystem
from softsensor.core.statistics.moments import Moments
from softsensor.plants.identification.ridge import short_root, shrunk_regression
from softsensor.plants.identification.windows import sampled_moments, window_lags, window_moments, windows

_LONGEST_HORIZON, _LONGEST_PAST, _ROWS_PER_LAG = 40, 600, 10
_ORDERS, _ROWS_PER_STATE = (*range(11), 12, 14, 17, 20, 25, 30), 15
# The least noise that a signal is taken to have, as a share of its variance.
NOISE_FLOOR = 1e-9
# The rows in which the past is taken to fade. The regressions choose among them.
DECAY_ROWS = (0.7, 2, 6, 20)
Point = dict[str, float]


def default_horizon(rows: int, signals: int) -> int:
    """Return how many past rows to regress on: as many as the data and a modest cost allow."""
    return min(_LONGEST_HORIZON, max(_LONGEST_PAST // max(signals, 1), 2), rows // _ROWS_PER_LAG)


class Subspace:
    """The regressions on the past, from which a model of any order follows cheaply.

    ``dense`` (rows, signals) is complete, with the ``causes`` first and then responses. ``sparse``
    (rows, responses) has NaN where there is no sample. Only the rows ``ends`` and the ``horizon`` rows
    before each are used.
    """

    def __init__(
        self, dense: Array, sparse: Array, causes: int, ends: Array, horizon: int, feedthrough: bool = True
    ) -> None:
        spreads = [Moments.of(dense), *(Moments.of(y[~np.isnan(y), None]) for y in sparse.T)]
        self.centre = np.concatenate([spread.mean for spread in spreads])
        self.scale = np.concatenate([spread.deviation for spread in spreads])
        self.width, self.causes, self.horizon = dense.shape[1], causes, horizon
        self.direct = causes if feedthrough else 0
        table = (np.hstack([dense, sparse]) - self.centre) / np.where(self.scale > 0, self.scale, np.inf)
        self.dense, self.sparse = table[:, : self.width], table[:, self.width :]
        self._regress(ends)

    def without(self, left_out: Array) -> "Subspace":
        """Return the regressions without some of the ``ends``, given by position."""
        rest = copy(self)
        rest._regress(np.delete(self.ends, left_out))
        return rest

    def _regress(self, ends: Array) -> None:
        self.ends, horizon = ends, self.horizon
        # The columns of these moments are the past, newest first, then the present, then any sample.
        self.moments = window_moments(self.dense, ends, horizon)
        self.sampled = [sampled_moments(self.dense, ends, horizon, y) for y in self.sparse.T]
        self.past = horizon * self.width
        self._past_root = short_root(self.moments.covariance[: self.past, : self.past])[0].T
        self._markov = self._markov_parameters()

    def states(self, emphasis: float = 1.0) -> Array:
        """Return the combinations of the past that are states, the most telling first: (states, past).

        ``emphasis`` is the weight of the sparse responses, relative to the dense ones.
        """
        if not self.past:
            return np.zeros((0, 0))
        markov = np.vstack([self._markov[0], emphasis * self._markov[1]])
        shifts = range(0, self.past, self.width)
        hankel = np.vstack([np.pad(markov[:, shift:], [(0, 0), (0, shift)]) for shift in shifts])
        U, s, _ = truncated_svd(hankel @ self._past_root, rtol=1e-7)
        return (U / s).T @ hankel

    def orders(self, states: Array) -> list[int]:
        """Return the orders worth trying."""
        return [n for n in _ORDERS if n <= min(len(states), len(self.ends) // _ROWS_PER_STATE)]

    def realize(self, states: Array, names: Sequence[str], step: float) -> tuple[LinearSystem, Point]:
        """Return the model with the given states, in engineering units, and its operating point.

        ``names`` are those of the dense, then the sparse signals. The model goes from the causes, then one
        white noise of unit variance for each response, to the responses.
        """
        n, m, (predictor, covariance, level) = len(states), self.causes, self._predictor(states)
        # The predictor reads the dense responses; in the plant they are the prediction plus the noise.
        root, fed = symmetric_power(covariance, 0.5), self.width - m
        present = np.vstack([np.eye(n + m, n + m + len(root)), np.zeros((fed, n + m + len(root)))])
        present[n + m :] = np.hstack([predictor[n : n + fed, : n + m], root[:fed]])
        whole = predictor @ present
        whole[n:, n + m :] += root
        A, C = whole[:n, :n], whole[n:, :n]
        if np.abs(np.linalg.eigvals(A)).max(initial=0.0) < 1 - 5 / len(self.ends):
            # The mean row is no steady state if the record ends in another state than it began in.
            level[m:] += C @ np.linalg.solve(np.eye(n) - A, self._mean_move(states))
        per_unit = np.append(1 / np.where(self.scale > 0, self.scale, np.inf)[:m], np.ones(len(root)))
        size = self.scale[m:, None]
        inputs = [*names[:m], *(f"noise of {name}" for name in names[m:])]
        B, D = whole[:n, n:] * per_unit, size * whole[n:, n:] * per_unit
        system = LinearSystem(A, B, size * C, D, inputs, names[m:], step)
        return system, dict(zip(names, self.centre + self.scale * level, strict=True))

    def criterion(self, states: Array) -> float:
        """Return the Bayesian information criterion of the model's own one-step predictions."""
        n, fed, matrix = len(states), self.width - self.causes, self._predictor(states)[0]
        rows = self.dense[self.ends[0] :] - self.moments.mean[self.past :]
        start = (
            states @ (windows(self.dense, self.ends[:1], self.horizon)[0] - self.moments.mean)[: self.past]
        )
        drive = np.column_stack([matrix[:, n:], np.pad(self._mean_move(states), (0, len(matrix) - n))])
        predictor = LinearSystem(matrix[:n, :n], drive[:n], matrix[n:, :n], drive[n:], sample_time=1.0)
        if not predictor.is_stable():
            return np.inf
        estimates = predictor.simulate(np.column_stack([rows, np.ones(len(rows))]), start)[0]
        truth = np.hstack([self.dense[:, self.causes :], self.sparse])
        errors = truth[self.ends] - estimates[self.ends - self.ends[0]]
        cost = n * (self.width + len(matrix) - n) * np.log(len(errors))
        for block in (errors[:, :fed], *(e[~np.isnan(e), None] for e in errors[:, fed:].T)):
            covariance = Moments.of(block).covariance + NOISE_FLOOR * np.eye(block.shape[1])
            cost += len(block) * np.linalg.slogdet(covariance)[1]
        return float(cost)

    def _markov_parameters(self) -> tuple[Array, Array]:
        """Return the dense and the sparse responses' coefficients on the past, in units of their noise."""
        past, width = self.past, self.width
        lags = np.repeat(window_lags(self.horizon), width)
        decays = [np.exp(-lags / time) for time in DECAY_ROWS]
        columns = [*range(past + self.direct), *range(past + self.causes, past + width)]
        gain, errors = shrunk_regression(
            self.moments.select(columns), [decay[: past + self.direct] for decay in decays]
        )
        dense = symmetric_power(errors + NOISE_FLOOR * np.eye(len(errors)), -0.5) @ gain[:, :past]
        sparse = np.zeros((len(self.sampled), past))
        # Few samples need a stronger prior: that neighbouring lags have much the same coefficient.
        tags = np.tile(np.arange(width), self.horizon + 1)
        smooth = (tags[:, None] == tags) & (lags[:, None] <= lags)
        read = self._read_now(past)
        priors = [read * decays[0], read * decays[2], *(smooth * np.outer(read, d) for d in decays[1:])]
        for row, moments in zip(sparse, self.sampled, strict=True):
            gain, errors = shrunk_regression(moments, priors)
            row[:] = gain[0, :past] / np.sqrt(errors.item() + NOISE_FLOOR)
        return dense, sparse

    def _read_now(self, before: int) -> Array:
        """Return ones for ``before`` regressors and the present row, but zeros for causes that act later."""
        ones = np.ones(before + self.width)
        ones[before + self.direct : before + self.causes] = 0.0
        return ones

    def _successors(self, states: Array) -> Array:
        """Return the next row's states, as combinations of this row's past and present."""
        return np.roll(np.pad(states, [(0, 0), (0, self.width)]), -self.width, axis=1)

    def _mean_move(self, states: Array) -> Array:
        """Return the states' mean change in a row, which centred regressions leave out."""
        return self._successors(states) @ self.moments.mean - states @ self.moments.mean[: self.past]

    def _predictor(self, states: Array) -> tuple[Array, Array, Array]:
        """Return the map from the states and the present row to the next states and the responses.

        Also return the covariance of the responses' errors, and each signal's level at the mean row.
        """
        n, m, scatter = len(states), self.causes, self.moments.scatter
        reads = linalg.block_diag(states, np.eye(self.width)) if n else np.eye(len(scatter))[self.past :]
        shared = scatter @ reads.T
        gram = reads @ shared
        following = self._successors(states) @ shared @ pinv(gram, rtol=1e-12)
        known, responses = n + self.direct, np.zeros((self.width - m, len(gram)))
        responses[:, :known] = gram[n + m :, :known] @ pinv(gram[:known, :known], rtol=1e-12)
        errors = np.eye(len(gram))[n + m :] - responses
        gains, noises = [following, responses], [errors @ gram @ errors.T / self.moments.weight]
        levels = [self.moments.mean[self.past :]]
        # The present measurements may tell much that the states do not, or only add their noise.
        shares = (np.repeat([1.0, share], [n + m, self.width - m]) for share in (1.0, 0.1))
        priors = [self._read_now(n) * share for share in shares]
        for moments in self.sampled:
            both = linalg.block_diag(reads, 1.0)
            gain, noise = shrunk_regression(
                replace(moments, mean=both @ moments.mean, scatter=both @ moments.scatter @ both.T), priors
            )
            gains.append(gain)
            noises.append(noise)
            levels.append(moments.mean[-1] + gain @ reads @ (self.moments.mean - moments.mean[:-1]))
        return np.vstack(gains), linalg.block_diag(*noises), np.concatenate(levels)
