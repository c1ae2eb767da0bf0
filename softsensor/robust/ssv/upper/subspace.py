"""The upper bound when one full block makes up most of M, from a much smaller matrix.

Let ``B`` be the part of M that the large block closes a loop around. Whatever the other blocks' scalings,
the large block's share of a leading eigenvector at level λ is ``(λ - BᴴB)⁻¹`` times a mix of a few known
vectors, two for each other channel. Restricting M to their span can only lower the bound, and applying the
scalings found there to all of M can only raise it, so the two values enclose the optimum.
"""

from collections.abc import Callable

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import FullBlock, Structure, adjoint

Solver = Callable[[Array, Structure, float], tuple[Array, Array, Array]]

_LEADING = 2  # Singular vectors of B that are always kept, since λ may lie right next to their values.
_SMALLEST_WORTHWHILE = 32
_ROUGH = 1e-2
_MAX_ROUNDS = 3


def has_dominant_block(structure: Structure) -> bool:
    """Say whether the restriction would be small enough to pay for itself."""
    block, (m, n) = structure.blocks[_largest(structure)], structure.shape
    restricted = (m - block.columns) + 2 * (n - block.rows) + _LEADING
    worthwhile = min(block.rows, block.columns) >= max(_SMALLEST_WORTHWHILE, 1.5 * restricted)
    return isinstance(block, FullBlock) and len(structure.blocks) > 1 and worthwhile


def _largest(structure: Structure) -> int:
    return int(np.argmax([min(block.rows, block.columns) for block in structure.blocks]))


def solve_in_subspace(
    M: Array, structure: Structure, tol: float, solve: Solver
) -> tuple[Array, Array, Array]:
    """Return what ``solve`` would for M of shape (count, m, n), calling it on the whole only if need be."""
    index = _largest(structure)
    rows, columns = (structure.owners[side] == index for side in (structure.rows, structure.columns))
    B = M[:, rows][:, :, columns]
    values, vectors = np.linalg.eigh(adjoint(B) @ B)
    known = np.concatenate([adjoint(M[:, ~rows][:, :, columns]), adjoint(B) @ M[:, rows][:, :, ~columns]], 2)
    known = adjoint(vectors[:, :, :-_LEADING]) @ known

    def restricted(which: Array, level: Array, accuracy: float) -> tuple[Array, Array, Array]:
        distances = np.maximum(level[:, None] - values[which, :-_LEADING], 1e-12 * level[:, None] + 1e-100)
        rest = vectors[which, :, :-_LEADING] @ np.linalg.qr(known[which] / distances[:, :, None])[0]
        basis = np.concatenate([vectors[which, :, -_LEADING:], rest], axis=2)
        small, small_structure = _restrict(M[which], structure, index, basis)
        return solve(small[:, None], small_structure, accuracy)

    open_ = np.arange(len(M))
    upper, D, G = restricted(open_, 1.1 * values[:, -1], max(tol, _ROUGH))
    for _ in range(_MAX_ROUNDS):
        floor, D[open_], G[open_] = restricted(open_, upper[open_] ** 2, tol / 2)
        excess = structure.excess(structure.scale(M[open_], D[open_]), G[open_])
        proven = np.sqrt(np.maximum(np.linalg.eigvalsh(excess)[:, -1], floor**2))
        done = proven <= floor * (1 + tol / 2)
        upper[open_] = np.where(done, proven, floor)
        open_ = open_[~done]
        if not len(open_):
            return upper, D, G
    upper[open_], D[open_], G[open_] = solve(M[open_, None], structure, tol)
    return upper, D, G


def _restrict(M: Array, structure: Structure, index: int, basis: Array) -> tuple[Array, Structure]:
    """Confine one full block's columns to a basis, and rotate away the rows that this leaves spare."""
    blocks = list(structure.blocks)
    left, middle, right = np.split(M, np.cumsum([0, *(b.rows for b in blocks)])[index : index + 2], axis=2)
    M = np.concatenate([left, middle @ basis, right], axis=2)
    top, middle, bottom = np.split(M, np.cumsum([0, *(b.columns for b in blocks)])[index : index + 2], axis=1)
    triangle = np.asarray(np.linalg.qr(middle, mode="r"))
    blocks[index] = FullBlock(basis.shape[2], triangle.shape[1])
    return np.concatenate([top, triangle, bottom], axis=1), Structure(tuple(blocks))
