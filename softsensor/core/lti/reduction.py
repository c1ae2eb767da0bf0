"""Balanced truncation of a linear system."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array, whole_number
from softsensor.core.errors import InputError
from softsensor.core.linalg import symmetric_power
from softsensor.core.lti.system import LinearSystem

# Gramians hold squares, so Hankel singular values below the root of the machine precision are noise.
_RESOLUTION = 1e-8


@dataclass(frozen=True, eq=False)
class Reduction:
    """A system of lower order, and how far it can be from the original.

    Attributes
    ----------
    system : LinearSystem
        With the original's signal names and sample time.
    hankel_values : array of shape (stable states,)
        The Hankel singular values of the original's stable part, largest first.
    error_bound : float
        Twice the sum of those left out, which bounds the H∞ norm of the difference.
    """

    system: LinearSystem
    hankel_values: Array = field(repr=False)
    error_bound: float


def balanced_reduction(system: Any, n_states: int | None = None) -> Reduction:
    """Keep the states that carry most from the inputs to the outputs.

    Unstable and integrating modes are all kept, and so is the direct term. The error is measured in
    the system's own units, so scale its signals first.

    Parameters
    ----------
    system : LinearSystem or python-control system
        Continuous or discrete.
    n_states : int, optional
        The most states to keep. Those below 10⁻⁸ of the largest Hankel singular value always go, so
        the default gives a numerically minimal system.

    References
    ----------
    Moore (1981), Principal component analysis in linear systems.

    See Also
    --------
    hinf_norm : The measure of the error.

    Examples
    --------
    >>> system = LinearSystem(np.diag([-1.0, -100.0]), [[1], [1]], [[1, 1]], [[0]])
    >>> small = balanced_reduction(system, 1)
    >>> small.system.n_states, round(small.error_bound, 4)
    (1, 0.0096)
    """
    core = LinearSystem.from_control(system)
    if n_states is not None:
        whole_number(n_states, "n_states", 0)
    if not core.n_states:
        return Reduction(core, np.zeros(0), 0.0)
    A, B, C, stable = _split(core)
    room = stable if n_states is None else n_states - (len(A) - stable)
    if room < 0:
        raise InputError(
            f"The system has {len(A) - stable} unstable or integrating modes, which cannot be dropped; "
            f"ask for at least that many states, not {n_states}."
        )
    kept, rest = slice(stable), slice(stable, None)
    left, values, right = _balance(A[kept, kept], B[kept], C[:, kept], core.sample_time is not None)
    order = min(room, int(np.sum(values > _RESOLUTION * values.max(initial=0.0))))
    left, right = (side[:, :order] / np.sqrt(values[:order]) for side in (left, right))
    reduced = replace(
        core,
        A=linalg.block_diag(left.T @ A[kept, kept] @ right, A[rest, rest]),
        B=np.vstack([left.T @ B[kept], B[rest]]),
        C=np.hstack([C[:, kept] @ right, C[:, rest]]),
    )
    return Reduction(reduced, values, float(2 * values[order:].sum()))


def _split(system: LinearSystem) -> tuple[Array, Array, Array, int]:
    """Return ``A, B, C`` with the stable modes first and decoupled from the rest, and their number."""
    system = system.rescaled()
    A = system.A
    margin = 1e-10 * np.linalg.norm(A, 1)

    def decays(real: float, imaginary: float) -> bool:
        return real < -margin if system.sample_time is None else np.hypot(real, imaginary) < 1 - 1e-10

    T, Z, k = linalg.schur(A, sort=decays)
    B, C = Z.T @ system.B, system.C @ Z
    if 0 < k < len(T):
        coupling = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        B[:k] -= coupling @ B[k:]
        C[:, k:] += C[:, :k] @ coupling
    return T, B, C, k


def _balance(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """Return the unscaled left projection, the Hankel singular values and the right projection."""
    if not len(A):
        return A, np.zeros(0), A

    def gramian_root(dynamics: Array, drive: Array) -> Array:
        if discrete:
            return symmetric_power(linalg.solve_discrete_lyapunov(dynamics, drive @ drive.T, "bilinear"), 0.5)
        return symmetric_power(linalg.solve_continuous_lyapunov(dynamics, -drive @ drive.T), 0.5)

    reach, sight = gramian_root(A, B), gramian_root(A.T, C.T)
    U, values, Vt = np.linalg.svd(sight @ reach)
    return sight @ U, values, reach @ Vt.T
