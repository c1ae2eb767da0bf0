"""The steady-state Kalman filter of a linear plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import symmetric
from softsensor.core.names import listing, positions
from softsensor.core.system import LinearSystem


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
    sensors, noisy = list(measurement_noise), list(process_noise)
    Q, R = np.diag(list(process_noise.values())), np.diag(list(measurement_noise.values()))
    seen, wanted = system.select(sensors, known), system.select(targets, known)
    A, B, C, D = seen.A, seen.B, seen.C, seen.D
    E, F, G = system.select([], noisy).B, system.select(sensors, noisy).D, system.select(targets, noisy).D
    R, S = symmetric(R + F @ Q @ F.T), E @ Q @ F.T
    continuous = system.sample_time is None
    unobservable = ValueError(
        f"No stable Kalman filter exists: a drifting or unstable part of the plant does not show in "
        f"{listing(sensors)}, or no noise drives it. Add measurements, or use fewer integrating disturbances."
    )
    solve = linalg.solve_continuous_are if continuous else linalg.solve_discrete_are
    try:
        P = solve(A.T, C.T, symmetric(E @ Q @ E.T), R, s=S if S.any() else None) if len(A) else A
    except (np.linalg.LinAlgError, ValueError):
        raise unobservable from None
    if continuous:
        gain = update = np.linalg.solve(R, C @ P + S.T).T
        direct = np.linalg.solve(R, F @ Q @ G.T).T
    else:
        innovation = symmetric(C @ P @ C.T + R)
        gain = np.linalg.solve(innovation, C @ P).T
        update = A @ gain + np.linalg.solve(innovation, S.T).T
        direct = wanted.C @ gain + np.linalg.solve(innovation, F @ Q @ G.T).T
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
        raise unobservable
    return estimator, gain
