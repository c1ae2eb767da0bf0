"""The structured singular value of a matrix, or of a stack of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, positive
from softsensor.robust.blocks import Block, Structure, diagonal, spread
from softsensor.robust.reducible import separate, split
from softsensor.robust.upper import upper_bound

DEFAULT_TOLERANCE = 1e-7
_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class MuBounds:
    """Bounds on μ, each with its proof. ``...`` is the shape of the stack that M came in.

    With ``N = D_left @ M @ inv(D_right)``, no eigenvalue of ``NᴴN + j(G N - Nᴴ Gᴴ)`` exceeds
    ``upper²``. Without real blocks G is zero, and ``upper`` is the largest singular value of N.

    Attributes
    ----------
    upper : float or ndarray of shape (...)
        μ is at most this.
    lower : float or ndarray of shape (...), or None
        μ is at least this. None unless it was asked for.
    perturbation : ndarray of shape (..., n, m), or None
        The Δ of norm ``1/lower`` that makes ``I - MΔ`` singular; zero where ``lower`` is zero.
    blocks : tuple
        The structure of Δ.
    """

    upper: Array
    lower: Array | None
    perturbation: Array | None = field(repr=False)
    blocks: tuple[Block, ...]
    # Kept by channel, since scalings of M's own size would take three times the memory of a long sweep.
    _D: Array = field(repr=False)
    _G: Array = field(repr=False)

    @property
    def D_left(self) -> Array:
        """The scaling of M's rows, of shape (..., m, m)."""
        rows = Structure(self.blocks).rows
        return spread(self._D, rows, rows)

    @property
    def D_right(self) -> Array:
        """The scaling of M's columns, of shape (..., n, n): ``D_right Δ = Δ D_left`` for every Δ."""
        columns = Structure(self.blocks).columns
        return spread(self._D, columns, columns)

    @property
    def G(self) -> Array:
        """The scaling that uses the phase of real blocks, of shape (..., n, m); zero on complex ones."""
        structure = Structure(self.blocks)
        return spread(self._G, structure.columns, structure.rows)

    def scale(self, M: ArrayLike) -> Array:
        """Return ``D_left @ M @ inv(D_right)``, for M itself or another stack such as its derivative."""
        structure = Structure(self.blocks)
        return structure.scale(structure.check(M), self._D)


def mu(
    M: ArrayLike, blocks: Iterable[Block], lower: bool = False, *, tol: float = DEFAULT_TOLERANCE
) -> MuBounds:
    """Bound the structured singular value: one over the norm of the least Δ with ``det(I - MΔ) = 0``.

    Parameters
    ----------
    M : array_like of shape (..., m, n)
        One matrix or a stack of them, such as a frequency response with the frequencies first.
    blocks : list of FullBlock, ScalarBlock and RealBlock
        The diagonal blocks of Δ in order. Their rows add up to n and their columns to m.
    lower : bool, default False
        Whether to search for a lower bound too, with the perturbation that attains it.
    tol : float, default 1e-7
        How close, relatively, the upper bound comes to the best that scalings can prove. A larger
        value is faster, and the bound is valid whatever the value.

    Returns
    -------
    MuBounds
    """
    structure = Structure.of(blocks)
    M, tol = structure.check(M), positive(tol, "tol")
    stack, (m, n), size = M.shape[:-2], structure.shape, structure.n_channels
    flat = M.reshape(-1, m, n)
    upper = np.zeros(len(flat))
    D, G = np.zeros((2, len(flat), size, size), dtype=complex)
    chunk = max(1, _ENTRIES_AT_ONCE // (size * m * n))
    for start in range(0, len(flat), chunk):
        matrices = flat[start : start + chunk].astype(complex)
        for members, parts in split(structure.channel_norms(matrices) > 0):
            at = start + members
            upper[at], D[at], G[at] = _upper_by_parts(matrices[members], structure, parts, tol)
    D, G = D.reshape(*stack, size, size), G.reshape(*stack, size, size)
    return MuBounds(upper.reshape(stack)[()], None, None, structure.blocks, D, G)


def _upper_by_parts(M: Array, structure: Structure, parts: Array, tol: float) -> tuple[Array, Array, Array]:
    upper = np.zeros(len(M))
    D = diagonal(np.ones((len(M), structure.n_channels), dtype=complex))
    G = np.zeros_like(D)
    for part in parts:
        loop = M[:, part[structure.rows]][:, :, part[structure.columns]]
        if loop.any():
            own = (slice(None), *np.ix_(part, part))
            bound, D[own], G[own] = upper_bound(loop, structure.part(part), tol)
            upper = np.maximum(upper, bound)
    if len(parts) > 1:
        norms = structure.channel_norms(structure.scale(M, D))
        allowed = np.where(upper > 0, upper, np.maximum(1e-6 * norms.max(axis=(1, 2)), 1e-300))
        D *= separate(norms, parts, allowed)[:, :, None]
    return upper, D, G
