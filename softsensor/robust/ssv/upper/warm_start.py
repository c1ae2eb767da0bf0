"""Starting points for the interior-point method along a frequency response.

Every few matrices one is solved from a cold start. Its iterate is kept while it is still well inside the
cones, since an optimum lies on their boundary, from where the method can hardly move. The matrices between
start from a mix of the two nearest such iterates, and need about half of the steps.
"""

from dataclasses import dataclass, fields

import numpy as np

from softsensor.core.arrays import Array

# Found by trial on random systems of 4 to 16 channels; the time changes little around each value.
STRIDE = 8
KEPT_AT_GAP = 5e-4
_FARTHEST_FROM_CHORD = 0.05
_FEWEST_WORTH_A_SECOND_BATCH = 48


@dataclass(frozen=True)
class Iterates:
    """The primal P, G and λ, and the multipliers of S and of P, in the coordinates of M itself."""

    P: Array
    G: Array
    level: Array
    slack_dual: Array
    scaling_dual: Array

    @classmethod
    def zeros(cls, M: Array, channels: int) -> "Iterates":
        """Make room for the iterates of (count, corners, m, n) matrices. A level of zero marks none."""
        count, corners, _, n = M.shape
        P, G = np.zeros((2, count, channels, channels), dtype=complex)
        return cls(
            P, G, np.zeros(count), np.zeros((count, corners, n, n), complex), np.zeros_like(P[:, None])
        )

    def put(self, where: Array, other: "Iterates") -> None:
        """Store ``other`` at the given positions."""
        for field in fields(self):
            getattr(self, field.name)[where] = getattr(other, field.name)

    def mixed(self, where: Array) -> "Iterates":
        """Interpolate at the given positions."""
        return Iterates(*(_on_chord(getattr(self, field.name), where) for field in fields(self)))


def neighbours(where: Array, count: int) -> tuple[Array, Array]:
    """Return the positions before and after that are solved from a cold start."""
    before = where - where % STRIDE
    return before, np.minimum(before + STRIDE, count - 1)


def _on_chord(values: Array, where: Array) -> Array:
    before, after = neighbours(where, len(values))
    share = ((where - before) / np.maximum(after - before, 1)).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[before] + share * values[after]


def near_chord(M: Array) -> tuple[Array, Array]:
    """Return which of the balanced matrices can start warm, and how far each is off the chord."""
    where = np.flatnonzero(np.arange(len(M) - 1) % STRIDE)
    distance = np.abs(M[where] - _on_chord(M, where)).max(axis=(1, 2, 3), initial=0)
    near = distance < _FARTHEST_FROM_CHORD
    near &= near.sum() >= _FEWEST_WORTH_A_SECOND_BATCH
    return where[near], distance[near]
