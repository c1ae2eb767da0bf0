"""The prior on impulse responses, and the choice of its settings by marginal likelihood.

Variances are relative to one overall variance, which has a closed-form estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from softsensor.core.arrays import Array
from softsensor.estimators.fir_drift import Drift, Whitener

_MEMORIES = (40, 160, 640, 2560)
_KNOTS = 17
_ENOUGH_SAMPLES, _MOST_SAMPLES = 200, 4000
# A longer memory must raise the log likelihood by more than chance would.
_MARGIN = 2.0
# The standard deviations of the priors on the logarithmic settings: vague, except that tags are
# taken to matter about equally until the data say otherwise.
_VAGUE, _TAG_SPREAD = 3.0, 1.0
_STEP = 1e-4
_VALUES_IN_CACHE = 2**20
# The order of the logarithmic settings; one for each tag follows.
_DRIFT, _SHAPE, _TAGS = slice(0, 2), slice(2, 6), slice(6, None)


@dataclass(frozen=True, eq=False)
class Prior:
    """Tag ``j``'s impulse response is ``relevance[j] * basis @ w``, with ``w`` standard normal.

    ``basis`` has shape (memory + 1, functions), and ``relevance`` has shape (tags,).
    """

    basis: Array
    relevance: Array
    drift: Drift


def filtered(Z: Array, rows: Array, basis: Array) -> Iterator[Array]:
    """Yield the tags ``Z`` convolved with ``basis`` at ``rows``, in chunks of (rows, tags, functions)."""
    lags, size = np.arange(len(basis)), max(_VALUES_IN_CACHE // (len(basis) * Z.shape[1]), 1)
    for start in range(0, len(rows), size):
        yield Z[np.maximum(rows[start : start + size, None] - lags, 0)].transpose(0, 2, 1) @ basis


def first_settled(rows: Array, memory: int) -> int:
    """Count the first samples, whose past was not logged, if there are enough without them."""
    count = int(np.searchsorted(rows, memory))
    return count if len(rows) - count >= max(_ENOUGH_SAMPLES, 2 * count) else 0


def choose_prior(Z: Array, rows: Array, y: Array, memory: int | None) -> Prior:
    """Return the most likely prior for samples ``y`` at ``rows`` of the standardised tags ``Z``.

    With no ``memory`` given, it grows from zero for as long as that pays.
    """
    start = max(first_settled(rows, _MEMORIES[0] if memory is None else memory), len(rows) - _MOST_SAMPLES)
    rows, y = rows[start:], y[start:]
    best = Evidence(Z, rows, y, memory or 0)
    cost, settings = best.maximize()
    for longer in _MEMORIES if memory is None else ():
        if longer > max(len(Z) // 4, _MEMORIES[0]):
            break
        trial = Evidence(Z, rows, y, min(longer, len(Z) // 2))
        trial_cost, trial_settings = trial.maximize()
        if trial_cost < cost - _MARGIN:
            best, cost, settings = trial, trial_cost, trial_settings
        if trial is not best or not trial.is_cut_short(settings):
            break
    return best.prior(settings)


class Evidence:
    """The negative log marginal likelihood of the settings, for one memory.

    An impulse response is a broken line through knots that thin out with the lag, so a long memory
    costs no more than a short one.
    """

    def __init__(self, Z: Array, rows: Array, y: Array, memory: int) -> None:
        self.knots, lags = _knots(memory), np.arange(memory + 1)
        self.hats = np.column_stack([np.interp(lags, self.knots, one) for one in np.eye(len(self.knots))])
        self.features = np.concatenate(list(filtered(Z, rows, self.hats)))
        self.rows, self.y, self.tags = rows, y, Z.shape[1]
        self.spacing = float(np.median(np.diff(rows))) if len(rows) > 1 else 1.0
        share, reach = -np.log(self.tags), np.log(max(memory, 1) / 4)
        self.centre = np.array([-2.0, np.log(10.0), share, share + 1, reach, reach, *np.zeros(self.tags)])
        self.spread = np.array([*np.full(6, _VAGUE), *np.full(self.tags, _TAG_SPREAD)])

    def maximize(self) -> tuple[float, Array]:
        """Return the least cost, and the settings that reach it."""
        reach = np.array([12.0, 10.0, 16.0, 16.0, 5.0, 6.0, *np.full(self.tags, 6.0)])
        found = optimize.minimize(
            self.cost_and_gradient,
            self.centre,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self.centre - reach, self.centre + reach),
            options={"maxfun": 60, "gtol": 0.05, "ftol": 1e-7, "maxcor": 30},
        )
        return float(found.fun), found.x

    def is_cut_short(self, settings: Array) -> bool:
        """Say whether the prior has not died away by the end of the memory."""
        return bool(np.exp(settings[_SHAPE][2]) > self.knots[-1] / 4)

    def prior(self, settings: Array) -> Prior:
        """Return the prior, without the basis functions and the lags that could not matter."""
        drift, relevance = self._drift(settings), np.exp(settings[_TAGS] / 2)
        root = self._root(settings)
        effects = (self._whitened(drift)[0] @ root * relevance[:, None]).reshape(-1, root.shape[1])
        variances, directions = np.linalg.eigh(effects.T @ effects / len(self.y))
        dropped = min(int(np.sum(np.cumsum(variances) < 0.003)), len(variances) - 1)
        basis = self.hats @ root @ directions[:, dropped:]
        tail = np.cumsum(np.linalg.norm(basis, axis=1)[::-1])[::-1] * np.linalg.norm(relevance)
        return Prior(basis[: max(int(np.sum(tail > 0.01)), 1)], relevance, drift)

    def cost_and_gradient(self, settings: Array) -> tuple[float, Array]:
        """Return the negative log posterior of the settings, up to a constant, and its gradient."""
        cost, slopes = self._cost(settings, with_slopes=True)
        root, gradient = self._root(settings), np.empty(len(settings))
        for k, step in enumerate(_STEP * np.eye(_SHAPE.stop, len(settings))):
            if k < _DRIFT.stop:
                gradient[k] = (self._cost(settings + step)[0] - cost) / _STEP
            else:
                change = self._root(settings + step) - self._root(settings - step)
                gradient[k] = np.sum(slopes * change) / (2 * _STEP)
        gradient[_TAGS] = np.sum(slopes * root, axis=(1, 2)) / 2
        scores = (settings - self.centre) / self.spread
        return cost + scores @ scores / 2, gradient + scores / self.spread

    def _drift(self, settings: Array) -> Drift:
        # Between two samples the error changes by about one unit, whatever the settings.
        ratio, time = np.exp(settings[_DRIFT])
        return Drift(1 / (1 + ratio), ratio / (1 + ratio) / -np.expm1(-2 / time), time * self.spacing)

    def _root(self, settings: Array) -> Array:
        """Return a square root of the prior covariance at the knots: a direct term and a smooth decay."""
        direct, lagged, decay, smoothness = np.exp(settings[_SHAPE])
        first = np.sqrt(direct) * np.eye(len(self.knots), 1)
        if len(self.knots) == 1:
            return first
        fresh = np.sqrt(-np.expm1(-2 * np.diff(self.knots, prepend=-np.inf) / smoothness))
        root = np.tril(np.exp(-np.abs(self.knots[:, None] - self.knots) / smoothness)) * fresh
        root *= np.exp(-self.knots / decay)[:, None]
        steady_gain = np.linalg.norm(self.hats.sum(axis=0) @ root)
        return np.hstack([first, root * np.sqrt(lagged) / steady_gain])

    def _whitened(self, drift: Drift) -> tuple[Array, Array, float]:
        """Return the features and samples with white errors and no constant, and what that costs."""
        whiten, count = Whitener(drift, self.rows), len(self.y)
        columns = whiten(np.column_stack([np.ones(count), self.y, self.features.reshape(count, -1)]))
        size = np.linalg.norm(columns[:, 0])
        constant = columns[:, 0] / size
        features = columns[:, 2:] - np.outer(constant, constant @ columns[:, 2:])
        y = columns[:, 1] - constant * (constant @ columns[:, 1])
        return features.reshape(self.features.shape), y, np.log(whiten.deviations).sum() + np.log(size)

    def _cost(self, settings: Array, with_slopes: bool = False) -> tuple[float, Array]:
        """Return the cost, and its slope in the root as each tag uses it: (tags, knots, functions)."""
        features, y, cost = self._whitened(self._drift(settings))
        features *= np.exp(settings[_TAGS] / 2)[:, None]
        count, root = len(y), self._root(settings)
        W = (features.reshape(-1, len(root)) @ root).reshape(count, -1)
        wide = count < W.shape[1]
        factor = _factor(W @ W.T if wide else W.T @ W)
        weights = W.T @ _solve(factor, y) if wide else _solve(factor, W.T @ y)
        errors, freedom = y - W @ weights, max(count - 1, 1)
        variance = (errors @ errors + weights @ weights) / freedom + 1e-30
        cost += np.log(np.diag(factor)).sum() + freedom * np.log(variance) / 2
        if not with_slopes:
            return cost, np.empty(0)
        pull = _solve(factor, W) if wide else W @ _solve(factor, np.eye(len(factor)))
        pull = (pull - np.outer(errors, weights / variance)).reshape(count, self.tags, -1)
        return cost, features.transpose(1, 2, 0) @ pull.transpose(1, 0, 2)


def _factor(gram: Array) -> Array:
    """Return the Cholesky factor of ``I + gram``, allowing for the rounding in a large ``gram``."""
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * np.trace(gram)
    return linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)


def _solve(factor: Array, right: Array) -> Array:
    return linalg.cho_solve((factor, True), right, check_finite=False)


def _knots(memory: int) -> Array:
    """Return lags from 0 to ``memory`` whose spacing grows geometrically."""
    if memory < _KNOTS:
        return np.arange(memory + 1.0)
    steps = np.arange(_KNOTS)
    growth = np.expm1(steps * 3 / steps[-1]) / np.expm1(3)
    return steps + np.round(growth * (memory - steps[-1]))
