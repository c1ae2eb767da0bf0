"""A semidefinite constraint and its multiplier, for batches of interior-point problems."""

from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import adjoint, diagonal


def flatten(matrices: Array, kept: int) -> Array:
    """View all but the first ``kept`` axes as one real vector, so that dot products are traces."""
    return np.ascontiguousarray(matrices, dtype=complex).reshape(*matrices.shape[:kept], -1).view(float)


@dataclass(frozen=True)
class Move:
    """A direction for a constraint and its multiplier, in their cone's frame."""

    primal: Array
    dual: Array

    def times(self, length: Array, surplus: Array | float = 0.0) -> "Move":
        """Return a multiple of the move, with ``surplus`` added to its primal part."""
        length = length.reshape(-1, 1, 1, 1)
        return Move(length * self.primal + surplus, length * self.dual)


@dataclass(frozen=True)
class Cone:
    """Matrices S and Z in the Nesterov-Todd scaling: ``RᴴSR = R⁻¹ZR⁻ᴴ = diag(point)``.

    The frame R is (count, corners, n, n). Keeping it, rather than S and Z, leaves every matrix that has
    to be factorised well conditioned, however near the optimum.
    """

    frame: Array
    point: Array

    @classmethod
    def of(cls, S: Array, Z: Array) -> "Cone":
        """Return the cone of a constraint and a multiplier that are both positive definite."""
        return cls(np.eye(Z.shape[-1], dtype=complex), np.zeros(Z.shape[:-1])).moved(Move(S, Z))

    def dual(self) -> Array:
        """Return Z."""
        return (self.frame * self.point[..., None, :]) @ adjoint(self.frame)

    def take(self, kept: Array) -> "Cone":
        """Keep some of the batch."""
        return replace(self, frame=self.frame[kept], point=self.point[kept])

    def transformed(self, T: Array) -> "Cone":
        """Change coordinates, so that S becomes ``T⁻ᴴST⁻¹``."""
        return replace(self, frame=T[:, None] @ self.frame)

    def gap(self) -> Array:
        """Return the trace of SZ."""
        return (self.point**2).sum(axis=(1, 2))

    def dual_trace(self) -> Array:
        """Return the trace of Z."""
        return (np.abs(self.frame) ** 2 * self.point[:, :, None]).sum(axis=(1, 2, 3))

    def residual(self, S: Array) -> Array:
        """Return by how much the true value of the constraint differs from the one held, in the frame."""
        return self.in_frame(S) - diagonal(self.point)

    def in_frame(self, S: Array) -> Array:
        """Return ``RᴴSR``."""
        scaled = adjoint(self.frame) @ S @ self.frame
        return (scaled + adjoint(scaled)) / 2

    def aim(self, target: Array, guess: Move, trust: Array) -> Array:
        """Return the sum of the moves that makes ``SZ = target·I``, with the second order from a guess."""
        product = guess.primal @ guess.dual * trust.reshape(-1, 1, 1, 1)
        curvature = (product + adjoint(product)) / (self.point[..., None] + self.point[..., None, :])
        return diagonal(target[:, None, None] / self.point - self.point) - curvature

    def reach(self, move: Move) -> Array:
        """Return how many times the move fits before S or Z loses definiteness."""
        shrinkage = -self._relative(np.stack([move.primal, move.dual])).min(axis=(0, 2, 3))
        return 1 / np.maximum(shrinkage, 1e-3)

    def reach_of_guess(self, guess: Move) -> Array:
        """Return the reach, up to one, of a move that aims at ``SZ = 0``: its two parts mirror each other."""
        values = self._relative(guess.primal)
        return 1 / np.maximum(np.maximum(-values, 1 + values).max(axis=(1, 2)), 1)

    def _relative(self, change: Array) -> Array:
        root = self.point**-0.5
        return np.linalg.eigvalsh(change * (root[..., None] * root[..., None, :]))

    def moved(self, move: Move) -> "Cone":
        """Return the cone after the move."""
        here = diagonal(self.point)
        L = np.linalg.cholesky(here + move.dual)
        squares, U = np.linalg.eigh(adjoint(L) @ (here + move.primal) @ L)
        point = np.sqrt(np.maximum(squares, 1e-14 * squares[..., -1:]))
        return Cone(self.frame @ L @ U / np.sqrt(point)[..., None, :], point)


class DiagonalCone(Cone):
    """A cone whose matrices all stay diagonal, so that nothing has to be factorised."""

    def in_frame(self, S: Array) -> Array:
        return self.frame**2 * S

    def _relative(self, change: Array) -> Array:
        return _entries(change) / self.point

    def moved(self, move: Move) -> Cone:
        primal, dual = (self.point + _entries(part) for part in (move.primal, move.dual))
        squares = primal * dual
        point = np.sqrt(np.maximum(squares, 1e-14 * squares.max(axis=-1, keepdims=True)))
        return DiagonalCone(self.frame * np.sqrt(dual / point)[..., None, :], point)


def _entries(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1).real
