"""The upper bound on μ for balanced matrices, by the fastest method that reaches it."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.blocks import Structure, diagonal
from softsensor.robust.upper_interior import minimize_eigenvalue
from softsensor.robust.upper_newton import minimize_norm

# A response that is real, as at steady state, is computed with a trace of phase. Up to this, it counts as real.
ROUNDING_IN_PHASE = 1e-10


def upper_bound(M: Array, structure: Structure, tol: float) -> tuple[Array, Array, Array]:
    """Return the bounds (count,) and the scalings D and G (count, channels, channels) that prove them.

    ``M`` is (count, corners, m, n), and each bound holds for all corners.
    """
    if structure.real.all() and M.shape[1:] == (1, 1, 1):
        return _real_scalar(M[:, 0])
    if structure.repeats or structure.real.any() or M.shape[1] > 1:
        return minimize_eigenvalue(M, structure, tol, headroom=0.5)
    upper, d, converged = minimize_norm(M[:, 0], structure, tol)
    D = diagonal(d).astype(complex)
    if not converged.all():
        nearly = structure.scale_diagonally(M[~converged], d[~converged, None])
        upper[~converged], further, _ = minimize_eigenvalue(nearly, structure, tol, headroom=2e-3)
        D[~converged] = further @ D[~converged]
    return upper, D, np.zeros_like(D)


def _real_scalar(M: Array) -> tuple[Array, Array, Array]:
    """Solve one real block around one number of size 1: no real Δ cancels it unless it is real too."""
    has_phase = np.abs(M.imag) > ROUNDING_IN_PHASE
    return (
        np.where(has_phase, 0, np.abs(M))[:, 0, 0],
        np.ones_like(M),
        1 / np.where(has_phase, M.imag, np.inf),
    )
