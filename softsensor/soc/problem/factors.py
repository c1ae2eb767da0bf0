"""Factor analysis that chooses its own number of factors, and works with fewer rows than tags."""

import numpy as np
from scipy.special import digamma, polygamma

from softsensor.core.arrays import Array

_MOST_FACTORS = 30
_MOST_ITERATIONS = 30


def split_variation(
    residuals: Array, freedom: int, least: Array, noise: Array | None, expected: int = 0
) -> tuple[Array, Array]:
    """Split centred ``residuals`` (rows, tags) into loadings (tags, factors) and noise (tags,).

    ``freedom`` is their degrees of freedom and ``least`` their rounding error. A factor counts if it
    stands above all that noise alone would show, or is among the ``expected`` number that a model has.
    ``noise`` is estimated unless it is given.
    """
    tags = residuals.shape[1]
    if freedom < 1 or not tags:
        return np.zeros((tags, 0)), least if noise is None else noise
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(freedom)
    if noise is not None:
        scale = np.maximum(noise, least)
        return _Spectrum(root, scale, freedom).loadings(), noise
    exact = _Spectrum(root, least, freedom)
    if exact.significant() <= min(freedom, tags) // 2:
        return exact.loadings(), least
    noise, count = np.maximum(np.linalg.norm(root, axis=0), least), 0
    most = min(freedom // 2, tags - 1, _MOST_FACTORS)
    while (found := min(max(_Spectrum(root, noise, freedom).significant(), expected), most)) > count:
        count = found
        noise = _own_noise(root, noise, count, freedom, least)
    if not count:
        noise = np.maximum(_moderated(noise, freedom), least)
    return _Spectrum(root, noise, freedom).loadings(count), noise


class _Spectrum:
    """The principal components of the tags, each in units of its noise."""

    def __init__(self, root: Array, noise: Array, freedom: int) -> None:
        self.scores, values, self.axes = np.linalg.svd(root / noise, full_matrices=False)
        self.variances, self._noise, self._freedom = values**2, noise, freedom

    def significant(self) -> int:
        """Count the components above the Marchenko-Pastur edge, with a margin for its fluctuation."""
        edge = (1 + (np.sqrt(len(self._noise)) + 1) / np.sqrt(self._freedom)) ** 2
        return int(np.sum(self.variances > edge))

    def loadings(self, count: int | None = None) -> Array:
        """Return the leading components (tags, count) in raw units, less the variance that noise adds."""
        count = min(self.significant(), _MOST_FACTORS) if count is None else count
        excess = np.maximum(self.variances[:count] - 1 - len(self._noise) / self._freedom, 0.0)
        return (self._noise[:, None] * self.axes[:count].T * np.sqrt(excess))[:, excess > 0]


def _own_noise(root: Array, noise: Array, count: int, freedom: int, least: Array) -> Array:
    """Iterate towards the noise at which ``count`` factors and the noise explain each tag's variance."""
    total = np.sum(root**2, axis=0)
    for _ in range(_MOST_ITERATIONS):
        spectrum = _Spectrum(root, noise, freedom)
        shared = np.maximum(spectrum.variances[:count] - 1, 0.0) @ spectrum.axes[:count] ** 2 * noise**2
        variance = np.maximum(total - shared, 1e-14 * total)
        previous, noise = noise, np.maximum(_moderated(np.sqrt(variance), freedom - count), least)
        if np.abs(np.log(noise / previous)).max() < 0.005:
            break
    return noise * np.sqrt(freedom / (freedom - count))


def _moderated(noise: Array, freedom: int) -> Array:
    """Pool the noise estimates that differ by no more than chance.

    Otherwise a search would pick the tags that happened to look quiet in a short calibration set.
    """
    logs, chance = np.log(noise), float(polygamma(1, freedom / 2)) / 4
    centre = np.median(logs)
    spread = max((1.4826 * np.median(np.abs(logs - centre))) ** 2, chance)
    alike = (logs - centre) ** 2 < 9 * spread
    # Log-estimates from few rows run low, by this much.
    bias = (digamma(freedom / 2) - np.log(freedom / 2)) / 2
    return np.exp(logs - alike * chance / spread * (logs - centre + bias))
