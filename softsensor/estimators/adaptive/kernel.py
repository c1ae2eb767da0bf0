"""The covariance functions of the three members; docs/reference/adaptive-model.md has the equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array

MEMBERS = ("linear", "averaged tags", "impulse responses")
# Noise of this share of the prior variance outweighs the rounding in a Cholesky factor.
JITTER = 1e-10


def matern(squared_distance: Array) -> tuple[Array, Array]:
    """Return the Matérn 3/2 correlation, and its derivative in the squared distance."""
    reach = np.sqrt(3 * np.maximum(squared_distance, 0.0))
    decay = np.exp(-reach)
    return (1 + reach) * decay, -1.5 * decay


@dataclass(frozen=True, eq=False)
class Kernel:
    """``k = Φ·Φ' (gain + gain_drift e^(-Δt/gain_time)) + drift e^(-Δt/drift_time) + 1 + curvature M(u, u')``.

    A row's features are every tag through every filter. ``Φ·Φ'`` weighs their products by ``relevance``
    (features,), and the squared distance in the Matérn function ``M`` weighs their squared differences by
    ``closeness`` (members, features). The other fields have shape (members,), and times are in rows.
    """

    gain: Array
    gain_drift: Array
    gain_time: Array
    drift: Array
    drift_time: Array
    curvature: Array
    noise: Array
    relevance: Array
    closeness: Array

    @cached_property
    def _weights(self) -> Array:
        # The first member is linear, so its row is free for the relevance.
        return np.vstack([self.relevance, self.closeness[1:]])

    def sizes(self, features: Array) -> Array:
        """Return ``Φ·Φ`` and then each nonlinear member's ``u·u``: (rows, members)."""
        return np.vecdot(features[:, None] ** 2, self._weights)

    def variances(self, sizes: Array, shifts: Array) -> Array:
        """Return the prior variance of a sample on each row, with noise and jumps: (rows, members)."""
        signal = sizes[:, :1] * (self.gain + self.gain_drift) + (self.drift + 1 + self.curvature) + shifts
        return (1 + JITTER) * signal + self.noise

    def products(self, features: Array, others: Array, *, exact: bool) -> Array:
        """Return ``Φ·Φ'`` and each ``u·u'``: (rows, members, others).

        ``exact`` is slower for many rows, but gives a pair the same bits whichever rows come with it.
        """
        weighted = features[:, None] * self._weights
        if exact:
            return np.ascontiguousarray(np.vecdot(others[:, None], weighted[:, None]).transpose(0, 2, 1))
        return (weighted.reshape(-1, others.shape[1]) @ others.T).reshape(*weighted.shape[:2], len(others))

    def gains(self, gaps: Array) -> Array:
        """Return the gains' covariance at times ``gaps`` (rows, others) apart: (rows, members, others)."""
        return self.gain[:, None] + self.gain_drift[:, None] * np.exp(
            gaps[:, None] / -self.gain_time[:, None]
        )

    def covariances(self, products: Array, distances: Array, gaps: Array) -> Array:
        """Return the covariances (rows, members, others), given the nonlinear members' squared distances."""
        result = products[:, :1] * self.gains(gaps)
        result += self.drift[:, None] * np.exp(gaps[:, None] / -self.drift_time[:, None]) + 1
        result[:, 1:] += self.curvature[1:, None] * matern(distances)[0]
        return result
