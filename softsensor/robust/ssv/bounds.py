"""The structured singular value of a matrix, or of a stack of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError
from softsensor.robust.ssv.balancing import balance
from softsensor.robust.ssv.blocks import Block, Structure, diagonal, spread
from softsensor.robust.ssv.lower import lower_bound
from softsensor.robust.ssv.reducible import embed, separate, split
from softsensor.robust.ssv.upper.dispatch import upper_bound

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

    See Also
    --------
    mu_peak : The peak over frequency, for a system.
    skewed_mu : Holds the uncertainty at its stated size.

    References
    ----------
    The upper bound is the one with D and G scalings that SLICOT's AB13MD computes.

    Examples
    --------
    >>> from softsensor.robust import FullBlock, mu
    >>> bounds = mu([[2, 2], [-1, -1]], [FullBlock(1, 1), FullBlock(1, 1)], lower=True)
    >>> print(f"{bounds.lower:.3f} {bounds.upper:.3f}")
    3.000 3.000
    """
    structure = Structure.of(blocks)
    M = structure.check(M)
    return hull_bounds(M[..., None, :, :], structure, lower, check_tolerance(tol))


def check_tolerance(tol: float) -> float:
    """Return a relative tolerance that floating point can meet."""
    if positive(tol, "tol") >= 1:
        raise InputError(f"tol is a relative accuracy and must be below 1, such as 1e-4, not {tol!r}.")
    return max(float(tol), 1e-12)


def hull_bounds(
    corners: Array, structure: Structure, lower: bool, tol: float, enough: float = 0.0
) -> MuBounds:
    """Bound μ from above over the convex hull of (..., corners, m, n), and from below at the first corner.

    An upper bound below ``enough`` is valid, but need not be tight.
    """
    stack, (m, n), size = corners.shape[:-3], structure.shape, structure.n_channels
    flat = corners.reshape(-1, *corners.shape[-3:])
    arrays = [np.zeros(len(flat)), *np.zeros((2, len(flat), size, size), dtype=complex)]
    if lower:
        arrays += [np.zeros(len(flat)), np.zeros((len(flat), n, m), dtype=complex)]
    entries = len(flat) * flat.shape[1] * max(m, n) ** 2 * max(structure.n_scalings, 8 * lower)
    for chunk in filter(len, np.array_split(np.arange(len(flat)), 1 + entries // _ENTRIES_AT_ONCE)):
        matrices = flat[chunk].astype(complex)
        for members, parts in split(structure.channel_norms(matrices).max(axis=1) > 0):
            solved = _by_parts(matrices[members], structure, parts, lower, tol, enough)
            for array, piece in zip(arrays, solved, strict=True):
                array[chunk[members]] = piece
    upper, D, G, *below = (array.reshape(stack + array.shape[1:])[()] for array in arrays)
    bound, perturbation = below or (None, None)
    return MuBounds(upper, bound, perturbation, structure.blocks, D, G)


def _by_parts(
    M: Array, structure: Structure, parts: Array, lower: bool, tol: float, enough: float
) -> list[Array]:
    """Return the upper bound, D and G, then on request the lower bound and its perturbation."""
    upper, attained = np.zeros((2, len(M)))
    D = diagonal(np.ones((len(M), structure.n_channels), dtype=complex))
    G, perturbation = np.zeros_like(D), np.zeros((len(M), *structure.shape[::-1]), dtype=complex)
    for part in parts:
        matrices = M[:, :, part[structure.rows]][..., part[structure.columns]]
        if not matrices.any():
            continue
        loop = balance(matrices, structure.part(part))
        bound, D_part, G_part = upper_bound(loop.M, loop.structure, tol, enough / loop.size)
        channels = np.flatnonzero(part)
        own = np.s_[:, channels[:, None], channels]
        D[own], G[own] = D_part * loop.scalings[:, None], G_part * loop.size[:, None, None]
        upper = np.maximum(upper, bound * loop.size)
        if lower:
            worthwhile = np.where(bound * loop.size > attained, bound, 0)
            found, delta = lower_bound(loop.M[:, 0], loop.structure, worthwhile, D_part, G_part, tol)
            better = found * loop.size > attained
            attained[better] = (found * loop.size)[better]
            whole = embed(delta / loop.size[:, None, None], structure, part)
            perturbation[better] = whole[better]
    if len(parts) > 1:
        D *= separate(M, structure, parts, upper, D, G)[:, :, None]
    return [upper, D, G, attained, perturbation] if lower else [upper, D, G]
