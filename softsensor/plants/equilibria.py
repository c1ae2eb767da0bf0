"""The steady states of a linear system, one that integrates included."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InfeasibleError
from softsensor.core.linalg import pinv
from softsensor.core.lti.system import LinearSystem

_ROUNDING = 1e-13


def steady_relations(system: LinearSystem) -> tuple[Array, Array]:
    """Return the steady responses, and the drifts that must be zero, as gains from the causes and levels.

    A level is where an integrating mode rests. It is free, as an input is, but only if the causes leave
    that mode no drift. There are as many drifts as levels; none if the system has a steady gain.
    """
    try:
        return system.steady_gain(), np.zeros((0, len(system.inputs)))
    except InfeasibleError:
        system = system.rescaled()
    U, sizes, Vt = np.linalg.svd(np.eye(system.n_states) * (system.sample_time is not None) - system.A)
    flat = sizes <= _ROUNDING * sizes[0]
    states = Vt[~flat].T / sizes[~flat] @ U[:, ~flat].T @ system.B
    drifts, levels = U[:, flat].T @ system.B, system.C @ Vt[flat].T
    drifts[np.abs(drifts) < 1e3 * _ROUNDING * np.linalg.norm(system.B, axis=0)] = 0
    levels[np.abs(levels) < 1e3 * _ROUNDING * np.linalg.norm(system.C, axis=1, keepdims=True)] = 0
    return np.hstack([system.C @ states + system.D, levels]), np.pad(drifts, [(0, 0), (0, len(drifts))])


def equilibrated(gain: Array) -> tuple[Array, Array]:
    """Return factors for the rows (rows, 1) and the columns (columns,) that take the units out of a gain."""
    rows, columns = np.ones((len(gain), 1)), np.ones(gain.shape[1])
    for _ in range(20):
        for factors, axis in ((rows[:, 0], 1), (columns, 0)):
            sizes = np.linalg.norm(rows * gain * columns, axis=axis)
            factors /= np.where(sizes > 0, sizes, 1.0)
    return rows, columns


def settle(gain: Array, wanted: Array, moves: Array, free: list[int]) -> tuple[Array, Array]:
    """Set the ``free`` columns of ``moves`` (cases, causes) so that ``moves @ gain.T`` is ``wanted``.

    Return the moves, and whether each case is met. Spare causes share the work by their effects.
    """
    rows, columns = equilibrated(gain[:, free])
    inverse = columns[:, None] * pinv(rows * gain[:, free] * columns, rtol=_ROUNDING) * rows.T
    moves = moves.copy()
    moves[:, free] = (wanted - moves @ gain.T) @ inverse.T
    missed, terms = np.abs(wanted - moves @ gain.T), np.abs(wanted) + np.abs(moves) @ np.abs(gain.T)
    # Rounding spreads among the rows that the free causes link. A row that they cannot move stands alone.
    linked = gain[:, free].any(axis=1)
    terms[:, linked] = (terms * rows.T)[:, linked].max(axis=1, keepdims=True, initial=0.0) / rows[linked].T
    return moves, (missed <= 1e-8 * terms).all(axis=1)
