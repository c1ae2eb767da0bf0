"""Splitting a block-triangular problem into the loops it is made of.

μ of a reducible matrix is the largest μ of its irreducible parts. The best scalings lie at infinity, so
no optimiser finds them: the parts are solved alone, and their scalings are then pulled apart.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import Structure, starts

_COUPLING_LEFT = 1e-13
_WIDEST_LOG_RANGE = np.log(1e300)


def split(links: Array) -> Iterator[tuple[Array, Array]]:
    """Group matrices by which channels they link, given as (count, channels, channels) booleans.

    Yields the indices of each group, and its parts as a (parts, channels) mask.
    """
    groups: dict[bytes, list[int]] = {}
    for index, pattern in enumerate(links):
        groups.setdefault(pattern.tobytes(), []).append(index)
    for members in groups.values():
        pattern = links[members[0]]
        count, labels = 1, np.zeros(len(pattern))
        if not pattern.all():
            count, labels = connected_components(pattern, connection="strong")
        yield np.array(members), labels == np.arange(count)[:, None]


def embed(delta: Array, structure: Structure, part: Array) -> Array:
    """Return the perturbation of the whole, given that of one part; a scalar extends to all its repeats."""
    whole = np.zeros((len(delta), *structure.shape[::-1]), dtype=complex)
    whole[:, np.flatnonzero(part[structure.columns])[:, None], np.flatnonzero(part[structure.rows])] = delta
    rows, columns = starts(structure.columns), starts(structure.rows)
    for block in np.unique(structure.owners[part]):
        repeats = np.flatnonzero(structure.owners == block)
        known = repeats[part[repeats]][:1]
        whole[:, rows[repeats], columns[repeats]] = whole[:, rows[known], columns[known]]
    return whole


def separate(M: Array, structure: Structure, parts: Array, upper: Array, D: Array, G: Array) -> Array:
    """Return further scalings (count, channels) that make the links between parts negligible.

    A very long chain of parts is pulled apart only as far as floating point reaches.
    """
    norms = structure.channel_norms(structure.scale(M, D[:, None])).max(axis=1)
    scale = np.where(upper > 0, upper, np.maximum(1e-6 * norms.max(axis=(1, 2)), 1e-280))
    allowed = scale / (1 + np.abs(G).max(axis=(1, 2)) / scale)
    links = parts @ norms @ parts.T * ~np.eye(len(parts), dtype=bool)
    with np.errstate(divide="ignore"):
        excess = np.log(links) - np.log(allowed)[:, None, None]
    needed = _longest_paths(excess)
    depth = _longest_paths(np.where(links > 0, 1.0, -np.inf))
    room = (_WIDEST_LOG_RANGE - needed.max(axis=1)) / np.maximum(depth.max(axis=1), 1)
    levels = needed + depth * np.minimum(-np.log(_COUPLING_LEFT), room)[:, None]
    return np.exp((levels - levels.max(axis=1, keepdims=True) / 2) @ parts)


def _longest_paths(lengths: Array) -> Array:
    """Return the least ``x ≥ 0`` with ``x[j] ≥ x[i] + lengths[i, j]``, on graphs without cycles."""
    x = np.zeros(lengths.shape[:2])
    for _ in range(lengths.shape[1]):
        x, before = np.maximum(x, (x[:, :, None] + lengths).max(axis=1)), x
        if np.array_equal(x, before):
            break
    return x
