"""The H∞ norm by the Hamiltonian method of Boyd, Balakrishnan, Bruinsma and Steinbuch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from softsensor.core.arrays import Array
from softsensor.core.lti.system import LinearSystem

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class HinfNorm:
    """The peak gain of a system.

    Attributes
    ----------
    value : float
        The largest singular value over all frequencies; infinite if the system is not stable.
    frequency : float
        Where it is reached, in radians per time unit. It is infinite if the gain only approaches the
        peak as the frequency grows, and NaN if the system is not stable.
    """

    value: float
    frequency: float


def hinf_norm(system: Any) -> HinfNorm:
    """Return the H∞ norm of a system, and the frequency of the peak.

    No grid is trusted, so no resonance is missed: the search ends when a Hamiltonian matrix shows
    that no frequency has a gain more than one part in 10⁹ higher.

    Parameters
    ----------
    system : LinearSystem or python-control system
        Continuous or discrete, with any number of inputs and outputs.

    References
    ----------
    Bruinsma and Steinbuch (1990), A fast algorithm to compute the H∞-norm of a transfer function matrix.

    See Also
    --------
    softsensor.robust.mu_peak : The peak of μ, for a structured uncertainty.

    Examples
    --------
    >>> import control
    >>> peak = hinf_norm(control.tf([1, 0], [1, 0.5, 4]))
    >>> round(peak.value, 6), round(peak.frequency, 3)
    (2.0, 2.0)
    """
    core = LinearSystem.from_control(system)
    if not core.is_stable():
        return HinfNorm(np.inf, np.nan)
    if not core.n_states or not core.D.size:
        return HinfNorm(_largest(core.D), 0.0)
    if core.sample_time is None:
        return _continuous_norm(core)
    peak = _continuous_norm(_bilinear(core))
    return HinfNorm(peak.value, float(2 * np.arctan(peak.frequency) / core.sample_time))


def _bilinear(system: LinearSystem) -> LinearSystem:
    """Substitute ``z = (1 + s)/(1 - s)``, which maps the unit circle to the imaginary axis."""
    identity = np.eye(system.n_states)
    inverse = np.linalg.inv(system.A + identity)
    B, C = inverse @ system.B, system.C @ inverse
    return LinearSystem(inverse @ (system.A - identity), 2 * B, C, system.D - system.C @ B)


def _continuous_norm(system: LinearSystem) -> HinfNorm:
    corners = np.abs(system.poles())
    # With more trial frequencies than states, a response that vanishes at them all is zero.
    sweep = np.geomspace(corners.min() / 10, corners.max() * 10, system.n_states + 20)
    best = _highest(system, np.concatenate([sweep, corners]))
    if _largest(system.D) > best.value:
        best = HinfNorm(_largest(system.D), np.inf)
    while best.value > 0:
        level = best.value * (1 + _TOLERANCE)
        # The gain crosses the level at the imaginary eigenvalues. Trying between all eigenvalues
        # costs little, and needs no threshold for what counts as imaginary.
        crossings = np.unique(np.abs(_hamiltonian_eigenvalues(system, level).imag))
        between = np.concatenate([crossings[1:] + crossings[:-1], 2 * crossings]) / 2
        found = _highest(system, between)
        if found.value <= level:
            return found if found.value > best.value else best
        best = found
    return best


def _highest(system: LinearSystem, frequencies: Array) -> HinfNorm:
    """Return the highest gain at ``frequencies`` and zero, climbed to the top of its own peak."""

    def gains(omega: Any) -> Array:
        return np.linalg.svd(system.frequency_response(omega), compute_uv=False)[:, 0]

    grid = np.unique(np.append(frequencies, 0.0))
    values = gains(grid)
    k = int(values.argmax())
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    if high > low:
        # An offset variable, because the search resolves no finer than 1e-8 of its own argument.
        top = optimize.minimize_scalar(
            lambda share: -gains(low + share * (high - low))[0], bounds=(0, 1), options={"xatol": 1e-7}
        )
        if -top.fun > values[k] * (1 + 1e-13):
            return HinfNorm(float(-top.fun), float(low + top.x * (high - low)))
    return HinfNorm(float(values[k]), float(grid[k]))


def _hamiltonian_eigenvalues(system: LinearSystem, level: float) -> Array:
    """Return the zeros of ``level² I - G(-s)ᵀ G(s)``."""
    system = system.rescaled()
    A, B, C, D = system.A, system.B, system.C / level, system.D / level
    ratio = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B)) if B.any() and C.any() else 1.0
    B, C = B * ratio, C / ratio
    p, m = D.shape
    dynamics = linalg.block_diag(A, -A.T)
    into, out_of = linalg.block_diag(B, -C.T), linalg.block_diag(C, B.T)
    direct = np.block([[D, -np.eye(p)], [-np.eye(m), D.T]])
    if _largest(D) < 0.999:
        return np.linalg.eigvals(dynamics - into @ np.linalg.solve(direct, out_of))
    # At a level close to the gain at infinity, `direct` is nearly singular: keep it in a pencil.
    mass = linalg.block_diag(np.eye(len(dynamics)), np.zeros_like(direct))
    with np.errstate(all="ignore"):
        values = linalg.eigvals(np.block([[dynamics, into], [out_of, direct]]), mass)
    return values[np.isfinite(values)]


def _largest(matrix: Array) -> float:
    return float(np.linalg.svd(matrix, compute_uv=False).max(initial=0.0))
