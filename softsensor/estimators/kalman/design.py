"""The steady-state Kalman filter of a linear plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InfeasibleError
from softsensor.core.linalg import symmetric
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions


def with_drifts(system: LinearSystem, drifting: Sequence[str]) -> LinearSystem:
    """Add an integrating disturbance to each named input, driven by a new input ``"drift of <name>"``."""
    columns, n, k = positions(drifting, system.inputs), system.n_states, len(drifting)
    holds, step = (0.0, 1.0) if system.sample_time is None else (1.0, system.sample_time)
    return replace(
        system,
        A=np.block([[system.A, system.B[:, columns]], [np.zeros((k, n)), holds * np.eye(k)]]),
        B=linalg.block_diag(system.B, step * np.eye(k)),
        C=np.hstack([system.C, system.D[:, columns]]),
        D=np.hstack([system.D, np.zeros((len(system.D), k))]),
        inputs=[*system.inputs, *(f"drift of {name}" for name in drifting)],
    )


def steady_gains(A: Array, C: Array, E: Array, F: Array, continuous: bool) -> tuple[Array, Array, Array]:
    """Solve the Riccati equation of ``x' = A x + E w``, ``θ = C x + F w``, for white ``w`` of unit variance.

    Return the state's covariance, the innovations' covariance, and the gain from them to ``x'``.
    """
    # In units of their own noise, measurements of any size give a well-scaled equation.
    root = linalg.qr(F.T, mode="economic")[1].T
    seen, direct = (linalg.solve_triangular(root, part, lower=True) for part in (C, F))
    cross = E @ direct.T
    left, rest = A - cross @ seen, E - cross @ direct
    solve = linalg.solve_continuous_are if continuous else linalg.solve_discrete_are
    try:
        P = solve(left.T, seen.T, symmetric(rest @ rest.T), np.eye(len(C))) if len(A) else A
    except ValueError as error:  # scipy also reports an ill-conditioned pencil so.
        raise np.linalg.LinAlgError(*error.args) from error
    innovation = symmetric(F @ F.T + (0.0 if continuous else C @ P @ C.T))
    shared = (P if continuous else A @ P) @ C.T + E @ F.T
    return P, innovation, np.linalg.solve(innovation, shared.T).T


def noise_loadings(
    system: LinearSystem, process_noise: Mapping[str, float], measurement_noise: Mapping[str, float]
) -> tuple[Array, Array]:
    """Return how unit noises, of the process and then of the sensors, enter the states and the sensors."""
    driven = system.select(measurement_noise, process_noise)
    process, own = np.sqrt(list(process_noise.values())), np.sqrt(list(measurement_noise.values()))
    return np.pad(driven.B * process, [(0, 0), (0, len(own))]), np.hstack([driven.D * process, np.diag(own)])


def kalman_filter(
    system: LinearSystem,
    targets: Sequence[str],
    known: Sequence[str],
    process_noise: Mapping[str, float],
    measurement_noise: Mapping[str, float],
) -> tuple[LinearSystem, Array]:
    """Return the filter from the measurements, then the ``known`` inputs, to the targets; and its gain.

    White noise with the given variances is added to the named inputs and measurements of ``system``.
    A discrete filter uses the current row's measurements.
    """
    sensors, continuous = list(measurement_noise), system.sample_time is None
    seen, wanted = system.select(sensors, known), system.select(targets, known)
    A, B, C, D = seen.A, seen.B, seen.C, seen.D
    E, F = noise_loadings(system, process_noise, measurement_noise)
    G = system.select(targets, process_noise).D * np.sqrt(list(process_noise.values()))
    try:
        P, innovation, update = steady_gains(A, C, E, F, continuous)
    except np.linalg.LinAlgError:
        raise _no_stable_filter(sensors) from None
    gain, direct = update, np.linalg.solve(innovation, F[:, : len(process_noise)] @ G.T).T
    if not continuous:
        gain = np.linalg.solve(innovation, C @ P).T
        direct += wanted.C @ gain
    estimator = LinearSystem(
        A - update @ C,
        np.hstack([update, B - update @ D]),
        wanted.C - direct @ C,
        np.hstack([direct, wanted.D - direct @ D]),
        [*sensors, *known],
        targets,
        system.sample_time,
    )
    if not estimator.is_stable():
        raise _no_stable_filter(sensors)
    return estimator, gain


def settled_samples(Y: Array, rows: Array, estimator: LinearSystem) -> Array:
    """Return ``Y``, the targets at the row numbers ``rows``, with NaN until the filter forgets its start.

    Those errors would bias the offset. Three quarters of each target's samples are always kept.
    """
    if estimator.sample_time is None:
        return Y
    left = np.abs(estimator.poles()).max(initial=0.0) ** (rows + 1.0)
    counts = np.cumsum(~np.isnan(Y), axis=0)
    return np.where((left[:, None] > 1e-4) & (counts <= counts[-1] // 4), np.nan, Y)


def _no_stable_filter(sensors: Sequence[str]) -> InfeasibleError:
    return InfeasibleError(
        "No stable Kalman filter exists: a drifting or unstable part of the plant does not show in "
        f"{listing(sensors)}, or no noise drives it. Add measurements, or use fewer integrating disturbances."
    )
