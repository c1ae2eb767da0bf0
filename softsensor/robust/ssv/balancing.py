"""Osborne balancing, which removes the units of the signals before any bound is optimised."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import Structure

_MAX_SWEEPS = 200
_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Balanced:
    """Matrices (count, corners, m, n), scaled by channel and then divided by their largest entry."""

    M: Array
    structure: Structure
    scalings: Array
    size: Array


def balance(M: Array, structure: Structure) -> Balanced:
    """Balance irreducible matrices of shape (count, corners, m, n); the corners share their scalings."""
    scalings = _osborne(structure.channel_norms(M).max(axis=1))
    scaled = structure.scale_diagonally(M, scalings[:, None])
    size = np.abs(scaled).max(axis=(1, 2, 3))
    return Balanced(scaled / size.reshape(-1, 1, 1, 1), structure, scalings, size)


def _osborne(norms: Array) -> Array:
    """Return the scalings ``d`` that about minimise the Frobenius norm of ``diag(d) norms diag(d)⁻¹``.

    ``norms`` is (count, channels, channels) and irreducible. The work is done on logarithms, since the
    squares of badly scaled entries overflow.
    """
    count, size, _ = norms.shape
    x = np.zeros((count, size))
    if size == 1:
        return np.exp(x)
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(norms)
    logs[:, np.arange(size), np.arange(size)] = -np.inf
    active = np.arange(count)
    for _ in range(_MAX_SWEEPS):
        y = x[active]
        for i in range(size):
            column = np.logaddexp.reduce(logs[:, :, i] + y, axis=1)
            row = np.logaddexp.reduce(logs[:, i] - y, axis=1)
            y[:, i] = (column - row) / 2
        moving = np.abs(y - x[active]).max(axis=1) > _SETTLED
        x[active] = y
        active, logs = active[moving], logs[moving]
        if not len(active):
            break
    middle = (x.max(axis=1, keepdims=True) + x.min(axis=1, keepdims=True)) / 2
    return np.exp((x - middle) / 2)
