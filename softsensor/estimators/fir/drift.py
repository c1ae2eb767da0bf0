"""The error of a regression on laboratory samples: white noise plus an offset that drifts."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array

# LAPACK solves column by column. From this many columns on, a loop over whole rows is quicker.
_WIDE = 128


@dataclass(frozen=True)
class Drift:
    """White noise of variance ``noise``, plus a first-order process with ``variance`` and ``time`` (rows)."""

    noise: float
    variance: float
    time: float


class Whitener:
    """Turns the errors at the given row numbers into independent ones of unit variance, in linear time.

    Taking from each error what the drift keeps of the one before leaves a tridiagonal covariance.
    """

    def __init__(self, drift: Drift, rows: Array) -> None:
        gaps = np.diff(rows, prepend=-np.inf) / drift.time
        self._kept = np.exp(-gaps)
        diagonal = drift.noise * (1 + self._kept**2) - drift.variance * np.expm1(-2 * gaps)
        bands = np.array([diagonal, -drift.noise * np.roll(self._kept, -1)])
        self._factor = linalg.cholesky_banded(bands, lower=True, check_finite=False)

    @property
    def deviations(self) -> Array:
        """The standard deviation of each error, given those before it."""
        return self._factor[0]

    def __call__(self, columns: Array, start: int = 0, before: tuple[Array, Array] | None = None) -> Array:
        """Whiten ``columns`` (samples, any), which begin at sample ``start``.

        To carry on from an earlier call, ``before`` is its last row, as given and as returned.
        """
        part = slice(start, start + len(columns))
        fresh = np.empty(columns.shape)
        fresh[0] = (
            0.0 if before is None else self._kept[start] * before[0] + self._factor[1, start - 1] * before[1]
        )
        np.multiply(self._kept[part][1:, None], columns[:-1], out=fresh[1:])
        np.subtract(columns, fresh, out=fresh)
        diagonal, below = self._factor[:, part]
        if columns.shape[1] < _WIDE:
            return np.ascontiguousarray(linalg.lapack.dtbtrs(self._factor[:, part], fresh, uplo="L")[0])
        fresh /= diagonal[:, None]
        for k, share in enumerate((below[:-1] / diagonal[1:]).tolist()):
            fresh[k + 1] -= share * fresh[k]
        return fresh
