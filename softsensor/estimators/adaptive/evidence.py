"""One member's settings, chosen by marginal likelihood under wide log-normal priors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from softsensor.core.arrays import Array
from softsensor.estimators.adaptive.kernel import JITTER, matern
from softsensor.estimators.fir.drift import Drift

# The logarithmic settings begin with these, in the order of Kernel's fields. A nonlinear member then has
# one overall weight of its distance, one for each tag and one for each filter.
SCALARS = 7
_GAIN, _GAIN_DRIFT, _GAIN_TIME, _DRIFT, _DRIFT_TIME, _CURVATURE, _NOISE, _OVERALL = range(SCALARS + 1)
# The standard deviations of their priors, and how many of those a setting may stray.
_VAGUE, _WEIGHT_SPREAD, _REACH = 2.5, 1.5, 4.0
_EVALUATIONS = 35
# The centres of the priors that the impulse-response model does not supply: the share of the gains'
# variance that drifts, the nonlinear term's variance, and the mean square of u.
_DRIFTING_SHARE, _NONLINEAR_VARIANCE, _DISTANCE = 0.03, 0.3, 0.15
_LEAST_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False)
class MemberEvidence:
    """The negative log posterior of one member's settings.

    ``linear`` (samples, tags, functions) holds Φ, and ``inputs`` (samples, tags, filters) holds u before
    it is weighted; the linear member has no filters. ``y`` is standardised.
    """

    linear: Array
    inputs: Array
    rows: Array
    y: Array

    def maximize(self, drift: Drift) -> Array:
        """Return the likeliest settings, starting from the impulse-response model with this ``drift``."""
        products, gaps = _products(self.linear), np.abs(self.rows[:, None] - self.rows).astype(float)
        centre = self._centre(drift, products, gaps)
        spread = np.where(np.arange(len(centre)) <= _OVERALL, _VAGUE, _WEIGHT_SPREAD)

        def objective(settings: Array) -> tuple[float, Array]:
            cost, gradient = self.cost_and_gradient(settings, products, gaps)
            strayed = (settings - centre) / spread
            return cost + strayed @ strayed / 2, gradient + strayed / spread

        return optimize.minimize(
            objective,
            centre,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(centre - _REACH * spread, centre + _REACH * spread),
            options={"maxfun": _EVALUATIONS, "gtol": 0.1, "ftol": 1e-5, "maxcor": 30},
        ).x

    def _centre(self, drift: Drift, products: Array, gaps: Array) -> Array:
        shape = products + drift.variance * np.exp(-gaps / drift.time)
        shape += np.diag(drift.noise + JITTER * np.diag(shape))
        scale = self.y @ linalg.solve(shape, self.y, assume_a="pos") / len(self.y)
        gain, wander, noise = np.maximum(scale * np.array([1, drift.variance, drift.noise]), _LEAST_VARIANCE)
        period = max(float(np.ptp(self.rows)), 1.0)
        scalars = [gain, _DRIFTING_SHARE * gain, period / 3, wander, drift.time, _NONLINEAR_VARIANCE, noise]
        tags, filters = self.inputs.shape[1:]
        if not filters:
            return np.log(scalars)
        return np.log([*scalars, _DISTANCE / (tags * filters), *np.ones(tags + filters)])

    def closeness(self, settings: Array) -> Array:
        """Return the weight of each input's squared difference: (tags, filters)."""
        tags, filters = self.inputs.shape[1:]
        if not filters:
            return np.zeros((tags, 0))
        weights = settings[_OVERALL + 1 :]
        return np.exp(settings[_OVERALL] + weights[:tags, None] + weights[tags:])

    def cost_and_gradient(self, settings: Array, products: Array, gaps: Array) -> tuple[float, Array]:
        """Return the negative log likelihood and its gradient, given ``Φ·Φ'`` and the gaps in time."""
        values, inputs = np.exp(settings[:SCALARS]), self._weighted(settings).reshape(len(gaps), -1)
        drifting = values[_GAIN_DRIFT] * products * np.exp(gaps / -values[_GAIN_TIME])
        wander = values[_DRIFT] * np.exp(gaps / -values[_DRIFT_TIME])
        covariance = values[_GAIN] * products + drifting + wander + 1
        if inputs.size:
            correlation, slope = matern(_distances(inputs))
            covariance += values[_CURVATURE] * correlation
        cost, factor, weights = _solve(covariance, values[_NOISE], self.y)
        # The derivative of the cost in each entry of the covariance.
        pull = (_inverse(factor) - np.outer(weights, weights)) / 2
        gradient, pull_in_time = np.zeros(len(settings)), pull * gaps
        gradient[_GAIN] = values[_GAIN] * np.vdot(pull, products)
        gradient[_NOISE] = values[_NOISE] * np.trace(pull)
        for term, size, time in ((drifting, _GAIN_DRIFT, _GAIN_TIME), (wander, _DRIFT, _DRIFT_TIME)):
            gradient[size], gradient[time] = np.vdot(pull, term), np.vdot(pull_in_time, term) / values[time]
        if inputs.size:
            gradient[_CURVATURE] = values[_CURVATURE] * np.vdot(pull, correlation)
            pull *= slope
            each = np.einsum("ij,ij->j", inputs, pull.sum(axis=1)[:, None] * inputs - pull @ inputs)
            each = 2 * values[_CURVATURE] * each.reshape(self.inputs.shape[1:])
            gradient[_OVERALL:] = each.sum(), *each.sum(axis=1), *each.sum(axis=0)
        return cost, gradient

    def leave_one_out(self, settings: Array) -> Array:
        """Return each sample's error given all the others, in its own standard deviations."""
        factor, weights = self._fit(settings, np.ones(self.linear.shape[1], dtype=bool))[1:]
        return weights / np.sqrt(np.diag(_inverse(factor)))

    def cost_with(self, settings: Array, tags: Array) -> float:
        """Return the negative log likelihood with only the ``tags`` that are marked."""
        return self._fit(settings, tags)[0]

    def _fit(self, settings: Array, tags: Array) -> tuple[float, Array, Array]:
        values, gaps = np.exp(settings[:SCALARS]), np.abs(self.rows[:, None] - self.rows)
        gains = values[_GAIN] + values[_GAIN_DRIFT] * np.exp(gaps / -values[_GAIN_TIME])
        covariance = _products(self.linear[:, tags]) * gains
        covariance += values[_DRIFT] * np.exp(gaps / -values[_DRIFT_TIME]) + 1
        if self.inputs.size:
            covariance += values[_CURVATURE] * matern(_distances(self._weighted(settings)[:, tags]))[0]
        return _solve(covariance, values[_NOISE], self.y)

    def _weighted(self, settings: Array) -> Array:
        return self.inputs * np.sqrt(self.closeness(settings))


def _products(features: Array) -> Array:
    flat = features.reshape(len(features), -1)
    return flat @ flat.T


def _distances(features: Array) -> Array:
    products = _products(features)
    sizes = np.diag(products)
    return sizes[:, None] + sizes - 2 * products


def _solve(covariance: Array, noise: float, y: Array) -> tuple[float, Array, Array]:
    """Return the negative log likelihood, the Cholesky factor and ``K⁻¹ y``; overwrite ``covariance``."""
    np.fill_diagonal(covariance, (1 + JITTER) * np.diag(covariance) + noise)
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    weights = linalg.cho_solve((factor, True), y, check_finite=False)
    return float(np.log(np.diag(factor)).sum() + y @ weights / 2), factor, weights


def _inverse(factor: Array) -> Array:
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = lower.T + lower
    np.fill_diagonal(inverse, np.diag(lower))
    return np.ascontiguousarray(inverse)
