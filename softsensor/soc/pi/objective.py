"""What the direct design minimises: smoothed peaks of the full model's frequency response."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import adjoint
from softsensor.soc.pi.loop import PILoop

# Without a limit the best gains may be infinite, as for a first-order plant with no noise.
_BEYOND_FASTEST = 100.0
# With no cap at all, the optimum may lie on the stability boundary, at a mode that the outputs hide.
_UNCAPPED_SENSITIVITY = 10.0
# The loss is that of a settled loop, so the sensitivity must be this low at the grid's lowest frequency.
# Otherwise the search may switch off a loop that the norm does not need, and still claim its loss.
_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Merit:
    """The logarithm of the norm, plus penalties on sensitivity and on gains beyond the model's reach.

    Attributes
    ----------
    loop : PILoop
    max_sensitivity : float
    frequencies, responses : array
        The grid, and the open loop on it.
    top_response : array of shape (measurements, inputs)
        The plant at the frequency by which the loop gain must have fallen below one.
    penalty : float
        The price of exceeding ``max_sensitivity``, in logarithms.
    sharpness : float
        The power in the sums that stand for peaks; they exceed the peaks by about its reciprocal.
    """

    loop: PILoop
    max_sensitivity: float
    frequencies: Array
    responses: Array
    top_response: Array
    penalty: float = 5.0
    sharpness: float = 30.0

    @classmethod
    def of(cls, loop: PILoop, max_sensitivity: float, resonances: Array) -> "Merit":
        """Sample the open loop, on a grid that includes the frequencies ``resonances``."""
        grid = loop.frequencies(20)
        top = min(_BEYOND_FASTEST * loop.band[1], grid[-1])
        cap = _UNCAPPED_SENSITIVITY if np.isinf(max_sensitivity) else max_sensitivity
        merit = cls(loop, cap, grid, loop.frequency_response(grid), loop.response(top)[0])
        return merit.refined(resonances)

    def refined(self, frequencies: Array) -> "Merit":
        """Return the merit with more frequencies in its grid; those outside its range are left out."""
        inside = (frequencies > self.frequencies[0]) & (frequencies < self.frequencies[-1])
        # Just off the frequency itself, where an undamped plant has no finite response.
        extra = frequencies[inside] * (1 + 1e-6)
        grid, order = np.unique(np.concatenate([self.frequencies, extra]), return_index=True)
        responses = np.concatenate([self.responses, self.loop.frequency_response(extra)])
        return replace(self, frequencies=grid, responses=responses[order])

    def around_peaks(self, H: Array, Ki: Array) -> Array:
        """Return the midpoints on both sides of every peak that is close to the highest."""
        found = []
        T, S = self._closed(H, Ki)[:2]
        for response in (T, S * self.loop.input_ratios):
            gain = np.linalg.svd(response, compute_uv=False)[:, 0]
            inner, lower = gain[1:-1], np.minimum(gain[:-2], gain[2:])
            peaks = (inner >= np.maximum(gain[:-2], gain[2:])) & (inner > 0.9 * gain.max())
            k = 1 + np.flatnonzero(peaks & (inner > 1.0002 * lower))
            found += [np.sqrt(self.frequencies[k] * self.frequencies[k + side]) for side in (-1, 1)]
        return np.concatenate(found)

    def is_at_gain_limit(self, H: Array) -> bool:
        """Say whether the gains have grown until only the model's range stops them."""
        return bool(np.linalg.norm(H @ self.top_response * self.loop.input_ratios, 2) > 0.7)

    def __call__(self, H: Array, Ki: Array) -> tuple[float, Array, Array]:
        """Return the merit, and its gradients in ``H`` and in the logarithm of ``Ki``."""
        (u, _, z, y), ratios = self.loop.slices, self.loop.input_ratios
        try:
            T, S, seen, lags = self._closed(H, Ki)
            value, by_T = _soft_peak(T, self.sharpness)
            peak, by_S = _soft_peak(S * ratios, self.sharpness)
            settled, by_lowest = _soft_peak(S[:1] * ratios, self.sharpness)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(H), np.zeros_like(Ki)
        excess, price = self._soft_excess(peak - np.log(self.max_sensitivity), self.penalty)
        too_slow, fee = self._soft_excess(settled - np.log(_SETTLED), 1.0)
        by_S *= price
        by_S[0] += fee * by_lowest[0]
        # dT = Pzu S dK seen and dS = S dK Pyu S, where K = diag(1 + lags) H.
        through_T = adjoint(self.responses[:, z, u]) @ by_T @ adjoint(seen)
        by_K = adjoint(S) @ (through_T + (by_S * ratios) @ adjoint(self.responses[:, y, u] @ S))
        by_H = np.einsum("ki,kij->ij", 1 + lags.conj(), by_K).real
        by_Ki = np.einsum("ki,kij,ij->i", lags.conj(), by_K, H).real

        top, by_top = _soft_peak((H @ self.top_response * ratios)[None], self.sharpness)
        too_high, price = self._soft_excess(top, 5.0)
        by_H += price * ((by_top[0] * ratios) @ adjoint(self.top_response)).real
        outside = np.log(np.maximum(Ki / (_BEYOND_FASTEST * self.loop.band[1]), 1))
        return float(value + excess + too_slow + too_high + outside @ outside), by_H, by_Ki + 2 * outside

    def _closed(self, H: Array, Ki: Array) -> tuple[Array, ...]:
        return self.loop.closed_responses(H, Ki, self.frequencies, self.responses)

    def _soft_excess(self, value: float, weight: float) -> tuple[float, float]:
        """Return a smooth ``weight * max(value, 0)``, and its slope."""
        scaled = self.sharpness * value
        return weight * np.logaddexp(0, scaled) / self.sharpness, weight * expit(scaled)


def _soft_peak(responses: Array, power: float) -> tuple[float, Array]:
    """Return the logarithm of the ``power``-norm of all singular values, and its gradient."""
    if responses.shape[1] > responses.shape[2]:
        value, gradient = _soft_peak(adjoint(responses), power)
        return value, adjoint(gradient)
    gram = responses @ adjoint(responses)
    # The trace brackets the largest eigenvalue, which rules out most frequencies at no cost.
    traces = np.einsum("kii->k", gram).real
    near = ~(traces < traces.max() / gram.shape[1] * np.exp(-50 / power))
    squares, vectors = np.linalg.eigh(gram[near])
    squares = np.maximum(squares, 1e-200)
    weights = (squares / squares.max()) ** (power / 2)
    gradient = np.zeros_like(responses)
    scaled = vectors * (weights / squares / weights.sum())[:, None, :]
    gradient[near] = scaled @ adjoint(vectors) @ responses[near]
    return float(np.log(squares.max()) / 2 + np.log(weights.sum()) / power), gradient
