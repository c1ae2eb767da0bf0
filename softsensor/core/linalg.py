"""Inverses and square roots that respect rank."""

import numpy as np

from softsensor.core.arrays import Array

# Steady gains come from solving ill-conditioned systems, so their zero singular values sit well above
# machine precision. Real plant directions are many orders stronger than this.
RANK_TOLERANCE = 1e-9


def truncated_svd(
    matrix: Array, max_rank: int | None = None, rtol: float = RANK_TOLERANCE
) -> tuple[Array, Array, Array]:
    """Return ``U, s, Vt`` without the singular values below ``rtol`` times the largest."""
    U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    keep = int(np.sum(s > rtol * s.max(initial=0.0)))
    if max_rank is not None:
        keep = min(keep, max_rank)
    return U[:, :keep], s[:keep], Vt[:keep]


def rank(matrix: Array, rtol: float = RANK_TOLERANCE) -> int:
    """Count the singular values above ``rtol`` times the largest."""
    return len(truncated_svd(matrix, rtol=rtol)[1])


def pinv(matrix: Array, max_rank: int | None = None, rtol: float = RANK_TOLERANCE) -> Array:
    """Return the pseudoinverse within the numerical rank, or within ``max_rank`` if that is lower."""
    U, s, Vt = truncated_svd(matrix, max_rank, rtol)
    return (Vt.conj().T / s) @ U.conj().T


def symmetric(matrix: Array) -> Array:
    """Return the symmetric part, which removes the asymmetry that rounding leaves in a covariance."""
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def symmetric_power(matrix: Array, power: float) -> Array:
    """Raise a positive semidefinite matrix to a power; a negative power needs it to be definite."""
    values, vectors = np.linalg.eigh(symmetric(matrix))
    return (vectors * np.maximum(values, 0.0) ** power) @ vectors.T
