"""Choosing sensors as a design of experiments: each one adds a rank-one term to an information matrix."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array

# Relative to a typical sensor's loss, anything dearer than this comes from a singular set.
_SINGULAR = 1e11
# A ridge keeps every J positive definite. It can only lower a cost, so rounding never cuts off a good set.
_RIDGE = 1e-13
_NUMBERS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Design:
    """The cost of a set ``S``, from ``J(S) = diag(prior I, 0) + Σ a_i a_iᵀ`` over its ``rows`` ``a_i``.

    The last ``n_inputs`` columns are the inputs. The cost is the largest eigenvalue of that block of
    ``J(S)⁻¹``, or its trace if ``average``. With ``failure`` it is the highest cost of ``S`` less one row.
    """

    rows: Array
    n_inputs: int
    prior: float = 1.0
    average: bool = False
    failure: bool = False

    @cached_property
    def products(self) -> Array:
        """Each row's outer product, flattened: (rows, columns²)."""
        products = (self.rows[:, :, None] * self.rows[:, None, :]).reshape(len(self.rows), -1)
        products[:, :: self.rows.shape[1] + 1] *= 1 + _RIDGE
        return products

    @cached_property
    def base(self) -> Array:
        """``J`` of no sensor, flattened."""
        diagonal = np.full(self.rows.shape[1], _RIDGE)
        diagonal[: -self.n_inputs] += self.prior
        return np.diag(diagonal).ravel()

    @cached_property
    def ceiling(self) -> float:
        """The cost above which a set counts as singular."""
        everything = replace(self, failure=False).costs(np.arange(len(self.rows))[None])[0]
        return _SINGULAR * min(max(float(everything), 1.0), _SINGULAR)

    @cached_property
    def kinds(self) -> Array:
        """A number for each row, which identical rows share."""
        return np.unique(self.rows, axis=0, return_inverse=True)[1].ravel()

    def information(self, weights: Array) -> Array:
        """Return ``J`` for memberships (sets, rows) between 0 and 1, of shape (sets, columns, columns)."""
        width = self.rows.shape[1]
        return (weights @ self.products + self.base).reshape(-1, width, width)

    def whitening(self, weights: Array) -> Array:
        """Return the upper triangular ``T`` with ``T Tᵀ = J⁻¹``, which is far more accurate than ``J⁻¹``."""
        return np.linalg.inv(np.linalg.cholesky(self.information(weights)).mT)

    def costs(self, sets: Array) -> Array:
        """Return the exact cost of each of ``sets`` (sets, size), which hold row numbers."""
        count, size = sets.shape
        if not self.failure:
            return self._intact_costs(sets)
        others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, size - 1)
        return self._intact_costs(sets[:, others].reshape(-1, size - 1)).reshape(count, size).max(axis=1)

    def _intact_costs(self, sets: Array) -> Array:
        # The corner of R is the root of the inputs' information, without the rounding that squaring brings.
        nu, width = self.n_inputs, self.rows.shape[1]
        stacked = np.zeros((len(sets), sets.shape[1] + width - nu, width))
        stacked[:, : sets.shape[1]] = self.rows[sets]
        stacked[:, sets.shape[1] :] = np.sqrt(self.prior) * np.eye(width - nu, width)
        corner = np.asarray(np.linalg.qr(stacked, mode="r"))[:, -nu:, -nu:]
        variances = 1 / np.maximum(np.linalg.svd(corner, compute_uv=False) ** 2, 1e-200)
        return variances.sum(axis=1) if self.average else variances[:, -1]

    def batch(self, size: int) -> int:
        """Return how many sets of ``size`` to handle at once: enough to be fast, few enough to fit."""
        numbers = self.rows.size + (size**2 * self.rows.shape[1] if self.failure else 0)
        return min(max(_NUMBERS_AT_ONCE // numbers, 1), 128)

    def best_additions(self, members: Array, barred: Array) -> Array:
        """Return for each of ``members`` (sets, rows) the row, not ``barred``, that most lowers the trace."""
        # A little of every row lets sets that are still singular be told apart.
        whitening = self.whitening(members + 1e-6)
        white, nu = self.rows @ whitening, self.n_inputs
        pull = white[..., -nu:] @ whitening[:, -nu:, -nu:].mT
        fall = np.sum(pull**2, axis=2) / (1 + np.sum(white**2, axis=2))
        return np.where(barred, -np.inf, fall).argmax(axis=1)
