"""The upper bound on μ for irreducible matrices: balance, then optimise the scalings."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.balancing import balance
from softsensor.robust.blocks import Structure, diagonal
from softsensor.robust.upper_newton import minimize_norm


def upper_bound(M: Array, structure: Structure, tol: float) -> tuple[Array, Array, Array]:
    """Return the bounds (count,) and the scalings D and G (count, channels, channels) that prove them."""
    d = balance(structure.channel_norms(M))
    N = structure.scale_diagonally(M, d)
    size = np.abs(N).max(axis=(1, 2))
    upper, further, _ = minimize_norm(N / size[:, None, None], structure, tol)
    D = diagonal(d * further).astype(complex)
    return upper * size, D, np.zeros_like(D)
