"""The upper bound on μ for balanced matrices, by the fastest method that reaches it."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import FullBlock, Structure, adjoint, diagonal
from softsensor.robust.ssv.upper.interior_point import minimize_eigenvalue
from softsensor.robust.ssv.upper.newton import minimize_norm
from softsensor.robust.ssv.upper.subspace import has_dominant_block, solve_in_subspace

# A real response, as at steady state, is computed with a trace of phase. Up to this, it counts as real.
ROUNDING_IN_PHASE = 1e-10


def upper_bound(M: Array, structure: Structure, tol: float, enough: Array) -> tuple[Array, Array, Array]:
    """Return the bounds (count,) and the scalings D and G (count, channels, channels) that prove them.

    ``M`` is (count, corners, m, n), and each bound holds for all corners. One that is already below
    ``enough`` (count,) need not be tight.
    """
    if structure.real.all() and M.shape[1:] == (1, 1, 1):
        return _real_scalar(M[:, 0])
    if M.shape[1] == 1 and has_dominant_block(structure):
        return solve_in_subspace(M[:, 0], structure, tol, _optimize)
    return _optimize(M, structure, tol, enough)


def _optimize(
    M: Array, structure: Structure, tol: float, enough: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    if structure.repeats or structure.real.any() or M.shape[1] > 1:
        return minimize_eigenvalue(*_narrowed(M, structure), tol, headroom=0.5, enough=enough)
    upper, d, converged = minimize_norm(M[:, 0], structure, tol)
    D = diagonal(d).astype(complex)
    if not converged.all():
        nearly = structure.scale_diagonally(M[~converged], d[~converged, None])
        upper[~converged], further, _ = minimize_eigenvalue(*_narrowed(nearly, structure), tol, headroom=2e-3)
        D[~converged] = further @ D[~converged]
    return upper, D, np.zeros_like(D)


def _narrowed(M: Array, structure: Structure) -> tuple[Array, Structure]:
    """Rotate away the columns of a full block that outnumber the rows; the same scalings serve."""
    count, corners, m, _ = M.shape
    blocks, pieces = [], np.split(M, np.cumsum([block.rows for block in structure.blocks])[:-1], axis=3)
    for index, block in enumerate(structure.blocks):
        if block.rows > corners * m:
            triangle = np.linalg.qr(adjoint(pieces[index].reshape(count, corners * m, -1)), mode="r")
            pieces[index] = adjoint(np.asarray(triangle)).reshape(count, corners, m, -1)
            block = FullBlock(corners * m, block.columns)
        blocks.append(block)
    return np.concatenate(pieces, axis=3), Structure(tuple(blocks))


def _real_scalar(M: Array) -> tuple[Array, Array, Array]:
    """Solve one real block around one number of size 1: no real Δ cancels it unless it is real too."""
    has_phase = np.abs(M.imag) > ROUNDING_IN_PHASE
    return (
        np.where(has_phase, 0, np.abs(M))[:, 0, 0],
        np.ones_like(M),
        1 / np.where(has_phase, M.imag, np.inf),
    )
