"""The prior on impulse responses, and the choice of its settings by marginal likelihood.

Variances are relative to one overall variance, which has a closed-form estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import linalg, optimize

from softsensor.core.arrays import Array
from softsensor.estimators.fir.drift import Drift, Whitener
from softsensor.estimators.fir.samples import first_settled, tuning_samples, usual_spacing

_MEMORIES = (40, 160, 640, 2560)
_KNOTS, _FINE_KNOTS = 17, 41
# A few settings need no more samples than this.
_STRETCHES, _STRETCH = 10, 300
# A longer memory must raise the log likelihood by more than chance would.
_MARGIN = 2.0
# The standard deviations of the priors on the logarithmic settings: vague, except that tags are
# taken to matter about equally until the data say otherwise.
_VAGUE, _TAG_SPREAD = 3.0, 1.0
_STEP = 1e-5
# About how many multiplications one search may spend on its cross-products.
_EFFORT = 3e10
_VALUES_IN_CACHE = 2**20
# The order of the logarithmic settings; one for each tag follows.
_DRIFT, _SHAPE, _TAGS = slice(0, 2), slice(2, 6), slice(6, None)
_DECAY, _SMOOTHNESS = 4, 5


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


def choose_prior(
    Z: Array, rows: Array, y: Array, memory: int | None, lab_delay: float = 1, margin: float = _MARGIN
) -> Prior:
    """Return the most likely prior for samples ``y`` at ``rows`` of the standardised tags ``Z``.

    With no ``memory`` given, it grows from zero for as long as that pays. Beyond the first step, the log
    likelihood must rise by ``margin``.
    """
    chosen = np.arange(first_settled(rows, _MEMORIES[0] if memory is None else memory), len(rows))
    chosen = chosen[tuning_samples(rows[chosen], lab_delay, _STRETCHES, _STRETCH)]
    rows, y = rows[chosen], y[chosen]
    if memory is None:
        memory, cost, settings = _grow_memory(Z, rows, y, margin)
    else:
        cost, settings = Evidence(Z, rows, y, memory).maximize()
    if memory >= _KNOTS:
        # A sharp dead time falls between the knots, which matters if the tags move fast enough to show it.
        fine, rough = Evidence(Z, rows, y, memory, _FINE_KNOTS), settings.copy()
        rough[_SMOOTHNESS] = np.log(2.0)
        fine_cost, start = min(((fine.cost(each), each) for each in (settings, rough)), key=itemgetter(0))
        if fine_cost < cost - _MARGIN:
            return fine.prior(fine.maximize(start)[1])
    return Evidence(Z, rows, y, memory).prior(settings)


def _grow_memory(Z: Array, rows: Array, y: Array, margin: float) -> tuple[int, float, Array]:
    """Return the best memory, with its cost and its settings."""
    best = (0, *Evidence(Z, rows, y, 0).maximize())
    for step, longer in enumerate(_MEMORIES):
        if step and longer > len(Z) // 4:
            break
        memory = min(longer, len(Z) // 2)
        cost, settings = Evidence(Z, rows, y, memory).maximize()
        if cost < best[1] - (margin if step else _MARGIN):
            best = memory, cost, settings
            if np.exp(settings[_DECAY]) < memory / 4:
                break
        elif step:
            # The first memory alone may fail to pay, since a dead time can hide the whole response.
            break
    return best


class Evidence:
    """The negative log marginal likelihood of the settings, for one memory.

    An impulse response is a broken line through knots that thin out with the lag, so a long memory
    costs no more than a short one.
    """

    def __init__(self, Z: Array, rows: Array, y: Array, memory: int, knots: int = _KNOTS) -> None:
        self.knots, lags = _knots(memory, knots), np.arange(memory + 1)
        self.hats = np.column_stack([np.interp(lags, self.knots, one) for one in np.eye(len(self.knots))])
        self.features = np.concatenate(list(filtered(Z, rows, self.hats)))
        self.rows, self.y, self.tags = rows, y, Z.shape[1]
        self.spacing = usual_spacing(rows)
        share, reach = -np.log(self.tags), np.log(max(memory, 1) / 4)
        self.centre = np.array([-2.0, np.log(10.0), share, share + 1, reach, reach, *np.zeros(self.tags)])
        self.spread = np.array([*np.full(6, _VAGUE), *np.full(self.tags, _TAG_SPREAD)])

    def maximize(self, start: Array | None = None) -> tuple[float, Array]:
        """Return the least cost, and the settings that reach it."""
        reach = np.array([12.0, 10.0, 16.0, 16.0, 5.0, 6.0, *np.full(self.tags, 6.0)])
        shorter, longer = sorted(self.features.reshape(len(self.y), -1).shape)
        tries = int(np.clip(_EFFORT / (shorter**2 * longer), 8, 60))
        found = optimize.minimize(
            self.cost_and_gradient,
            self.centre if start is None else start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self.centre - reach, self.centre + reach),
            options={"maxfun": tries, "gtol": 0.05, "ftol": 1e-7, "maxcor": 30},
        )
        return float(found.fun), found.x

    def prior(self, settings: Array) -> Prior:
        """Return the prior, without the basis functions and the lags that could not matter."""
        drift, relevance = self._drift(settings), np.exp(settings[_TAGS] / 2)
        root = self._root(settings)
        effects = self._design(self._whitened(drift)[0], settings).reshape(-1, root.shape[1])
        variances, directions = np.linalg.eigh(effects.T @ effects / len(self.y))
        dropped = min(int(np.sum(np.cumsum(variances) < 0.003)), len(variances) - 1)
        basis = self.hats @ root @ directions[:, dropped:]
        tail = np.cumsum(np.linalg.norm(basis, axis=1)[::-1])[::-1] * np.linalg.norm(relevance)
        return Prior(basis[: max(int(np.sum(tail > 0.01)), 1)], relevance, drift)

    def cost(self, settings: Array) -> float:
        """Return the negative log posterior of the settings, up to a constant."""
        features, y, volume = self._whitened(self._drift(settings))
        return volume + Regression(self._design(features, settings), y).cost + self._penalty(settings)

    def cost_and_gradient(self, settings: Array) -> tuple[float, Array]:
        """Return :meth:`cost` and its gradient, from a single regression."""
        features, y, volume = self._whitened(self._drift(settings))
        fit, root = Regression(self._design(features, settings), y), self._root(settings)
        pull = fit.design_slopes().reshape(len(y), self.tags, -1) * np.exp(settings[_TAGS] / 2)[:, None]
        root_slopes = features.transpose(1, 2, 0) @ pull.transpose(1, 0, 2)
        feature_slopes = pull.reshape(-1, root.shape[1]) @ root.T

        def linearized(features: Array, y: Array, volume: float) -> float:
            return volume + np.vdot(feature_slopes, features) + fit.errors @ y / fit.variance

        gradient, here = np.empty(len(settings)), linearized(features, y, volume)
        for k, step in enumerate(_STEP * np.eye(_SHAPE.stop, len(settings))):
            if k < _DRIFT.stop:
                gradient[k] = (linearized(*self._whitened(self._drift(settings + step))) - here) / _STEP
            else:
                gradient[k] = np.sum(root_slopes * (self._root(settings + step) - root)) / _STEP
        gradient[_TAGS] = np.sum(root_slopes * root, axis=(1, 2)) / 2
        gradient += (settings - self.centre) / self.spread**2
        return volume + fit.cost + self._penalty(settings), gradient

    def _penalty(self, settings: Array) -> float:
        return np.sum(((settings - self.centre) / self.spread) ** 2) / 2

    def _design(self, features: Array, settings: Array) -> Array:
        """Return the effect on the samples of weights that are standard normal under the prior."""
        effects = features.reshape(-1, len(self.knots)) @ self._root(settings)
        effects = effects.reshape(*features.shape[:2], -1)
        effects *= np.exp(settings[_TAGS] / 2)[:, None]
        return effects.reshape(len(features), -1)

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
        """Return the features and samples with white errors and no constant, and the log volume lost."""
        whiten, count = Whitener(drift, self.rows), len(self.y)
        constant, y = whiten(np.column_stack([np.ones(count), self.y])).T
        size = np.linalg.norm(constant)
        constant /= size
        features = whiten(self.features.reshape(count, -1))
        features = linalg.blas.dger(-1.0, constant @ features, constant, a=features.T, overwrite_a=True).T
        volume = np.log(whiten.deviations).sum() + np.log(size)
        return features.reshape(self.features.shape), y - constant * (constant @ y), volume


class Regression:
    """``y = design @ w + e`` with ``w`` and ``e`` white and of one variance, solved on the shorter side."""

    def __init__(self, design: Array, y: Array) -> None:
        self._design, self._wide = design, len(y) < design.shape[1]
        gram = design @ design.T if self._wide else design.T @ design
        # The second term outweighs the rounding in large cross-products.
        gram[np.diag_indices_from(gram)] += 1 + 1e-14 * np.trace(gram)
        self._factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        self.weights = design.T @ self._solve(y) if self._wide else self._solve(design.T @ y)
        self.errors, freedom = y - design @ self.weights, max(len(y) - 1, 1)
        self.variance = (self.errors @ self.errors + self.weights @ self.weights) / freedom + 1e-30
        self.cost = np.log(np.diag(self._factor)).sum() + freedom * np.log(self.variance) / 2

    def design_slopes(self) -> Array:
        """Return the derivative of ``cost``, the negative log likelihood, in each entry of the design."""
        lower = linalg.lapack.dpotri(self._factor, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        slopes = inverse @ self._design if self._wide else self._design @ inverse
        slopes -= np.outer(self.errors, self.weights / self.variance)
        return slopes

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve((self._factor, True), right, check_finite=False)


def _knots(memory: int, count: int) -> Array:
    """Return up to ``count`` lags from 0 to ``memory``, whose spacing grows geometrically."""
    if memory < count:
        return np.arange(memory + 1.0)
    steps, growth = np.arange(count), np.expm1(np.linspace(0, 3.5, count))
    return steps + np.floor(growth / growth[-1] * (memory - steps[-1]))
