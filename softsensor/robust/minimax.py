"""The least peak of matrices that are affine in a bounded gain: a convex problem, by a barrier method."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import adjoint

_TOLERANCE = 1e-6
_CASES_AT_ONCE = 60
_MOST_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class AffineErrors:
    """``E[k] = errors[k] - weights[k] @ Z @ signals[k]`` for a real ``Z``, over cases ``k``."""

    errors: Array
    weights: Array
    signals: Array

    def at(self, Z: Array) -> Array:
        """Return the matrices ``E``."""
        return self.errors - self.weights @ Z @ self.signals

    def sizes(self, Z: Array) -> Array:
        """Return the largest singular value of each."""
        return np.linalg.norm(self.at(Z), 2, axis=(1, 2))


def least_peak(problem: AffineErrors, radius: float) -> Array:
    """Return the ``Z`` of Frobenius norm up to ``radius`` that minimises the largest of ``sizes``.

    Few cases decide the peak, so it is solved for some, and those that then stand out are added.
    """
    Z = np.zeros((problem.weights.shape[2], problem.signals.shape[1]))
    sizes = problem.sizes(Z)
    start = sizes.max(initial=0.0)
    if not (Z.size and radius and start):
        return Z
    spread = np.linspace(0, len(sizes) - 1, _CASES_AT_ONCE).astype(int)
    chosen = np.union1d(spread, np.argmax(sizes))
    while True:
        unit = AffineErrors(
            problem.errors[chosen] / start, problem.weights[chosen] * radius / start, problem.signals[chosen]
        )
        Z = radius * _follow_central_path(unit, np.zeros_like(Z))
        sizes = problem.sizes(Z)
        above = np.flatnonzero(sizes > (1 + 100 * _TOLERANCE) * sizes[chosen].max() + _TOLERANCE * start)
        if not len(above):
            return Z
        chosen = np.union1d(chosen, above[np.argsort(-sizes[above])[:_CASES_AT_ONCE]])


def _follow_central_path(problem: AffineErrors, Z: Array) -> Array:
    """Minimise ``level`` subject to ``E Eᴴ < level I`` and ``‖Z‖ < 1``, from errors of size 1 at most."""
    directions = -np.einsum("kai,kjb->kijab", problem.weights, problem.signals)
    directions = directions.reshape(len(directions), Z.size, *problem.errors.shape[1:])
    x, constraints = np.append(Z, 2.0), problem.errors[..., 0].size + 1
    pull = float(constraints)
    while True:
        for _ in range(_MOST_NEWTON_STEPS):
            gradient, hessian = _barrier_slopes(problem.at(x[:-1].reshape(Z.shape)), directions, x)
            gradient[-1] += pull
            scale = np.sqrt(np.diag(hessian))
            hessian = hessian / np.outer(scale, scale) + 1e-14 * np.eye(len(x))
            step = -np.linalg.solve(hessian, gradient / scale) / scale
            decrement, length, here = -gradient @ step, 1.0, _barrier(problem, x)
            while length > 1e-9 and (
                _barrier(problem, x + length * step) - here + pull * length * step[-1]
                > -length * decrement / 10
            ):
                length /= 2
            if decrement < 1e-3 or length <= 1e-9:
                break
            x = x + length * step
        # On the central path the level is within constraints / pull of the optimum.
        if constraints / pull < _TOLERANCE * max(x[-1], _TOLERANCE):
            return x[:-1].reshape(Z.shape)
        pull *= 10


def _barrier(problem: AffineErrors, x: Array) -> float:
    E = problem.at(x[:-1].reshape(problem.weights.shape[2], -1))
    room = np.append(x[-1] - np.linalg.eigvalsh(E @ adjoint(E)), 1 - x[:-1] @ x[:-1])
    return -float(np.log(room).sum()) if (room > 0).all() else np.inf


def _barrier_slopes(E: Array, directions: Array, x: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of :func:`_barrier`."""
    values, vectors = np.linalg.eigh(E @ adjoint(E))
    whiten = adjoint(vectors) / np.sqrt(x[-1] - values)[..., None]
    moved = whiten[:, None] @ directions
    mixed = moved @ adjoint(whiten @ E)[:, None]
    changes = np.concatenate([-mixed - adjoint(mixed), (whiten @ adjoint(whiten))[:, None]], axis=1)
    gradient, hessian = -np.einsum("kiaa->i", changes).real, _gram(changes)
    z = x[:-1]
    room = 1 - z @ z
    gradient[:-1] += 2 * z / room
    hessian[:-1, :-1] += 2 * _gram(moved) + 2 * np.eye(len(z)) / room + 4 * np.outer(z, z) / room**2
    return gradient, hessian


def _gram(matrices: Array) -> Array:
    """Return the inner products along the second axis, summed over all the others."""
    flat = np.ascontiguousarray(np.swapaxes(matrices, 0, 1)).reshape(matrices.shape[1], -1).view(float)
    return flat @ flat.T
