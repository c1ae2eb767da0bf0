"""Combinations of few measurements by a re-weighted l1 penalty (Klemets and Hovd's Algorithm 1)."""

from bisect import bisect_left
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError
from softsensor.soc.combinations import exact_local, restricted
from softsensor.soc.problem.information import observing
from softsensor.soc.problem.local import LocalProblem
from softsensor.soc.subsets.best import best_subsets

_LEAST_NOISE = 1e-4
_SOFTENING = 1e-3
_MOST_REWEIGHTINGS = 200
_MOST_NEWTON_STEPS = 200
_BISECTIONS = 16


@dataclass(frozen=True, eq=False)
class SparseCombination:
    """What :func:`reweighted_l1` found.

    Attributes
    ----------
    H : DataFrame of shape (inputs, measurements kept)
        The exact local combination of the measurements that the penalty left.
    penalty : float
        The λ that left them.
    trimmed : list of str
        Measurements removed afterwards because no λ left exactly the number wanted; usually none.
    """

    H: pd.DataFrame
    penalty: float
    trimmed: list[str]


def reweighted_l1(
    problem: LocalProblem, n: int | None = None, *, penalty: float | None = None
) -> SparseCombination:
    """Trade average loss against the number of measurements, with no proof that the set is the best.

    It minimises ``½‖H Y‖F² + λ Σ W_j |H_ij|`` subject to ``H Gy = Juu^(1/2)``, and sets each ``W_j`` to
    the inverse of its column's size until ``H`` settles. Give one of ``n`` and ``penalty``.

    Parameters
    ----------
    problem : LocalProblem
    n : int, optional
        The number of measurements wanted, for which λ is searched.
    penalty : float, optional
        λ, which is roughly the loss that one more measurement must save.

    Returns
    -------
    SparseCombination

    See Also
    --------
    best_subsets : Finds the best set, with proof.

    References
    ----------
    Klemets and Hovd (2019), Accounting for dynamics in self-optimizing control.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> soc.reweighted_l1(problem, 5).H.shape
    (2, 5)
    """
    if (n is None) == (penalty is None):
        raise InputError("Give either n, the number of measurements wanted, or penalty, but not both.")
    information, nu = observing(restricted(problem, None)), problem.n_inputs
    rows = np.hstack([information.G * information.typical, information.F])
    rows /= information.floored_noise(_LEAST_NOISE)[:, None]
    unit = information.typical**2
    if penalty is not None:
        kept = _support(rows, nu, positive(penalty, "penalty") / unit)
    elif isinstance(n, Integral) and nu <= n <= len(rows):
        penalty, kept = _search_penalty(rows, nu, int(n))
        penalty *= unit
    else:
        raise InputError(f"n must be a whole number from {nu} to {len(rows)}, not {n!r}.")
    names = final = [problem.names[row] for row in np.flatnonzero(kept)]
    if n is not None and len(names) > n:
        final = best_subsets(problem.subset(names), n, "average").measurements[0]
    trimmed = [name for name in names if name not in final]
    return SparseCombination(exact_local(problem, final), float(penalty), trimmed)


def _search_penalty(rows: Array, nu: int, n: int) -> tuple[float, Array]:
    """Bisect on the logarithm of λ; return the one that left the fewest rows but at least ``n``."""
    best = 0.0, np.ones(len(rows), dtype=bool)
    least_loss = np.trace(np.linalg.inv(rows.T @ rows + _prior(rows, nu))[:nu, :nu]) / 2
    low, high = np.log(least_loss * np.array([1e-7, 1e4]))
    for _ in range(_BISECTIONS):
        if best[1].sum() == n:
            break
        middle = (low + high) / 2
        kept = _support(rows, nu, np.exp(middle))
        low, high = (low, middle) if kept.sum() < n else (middle, high)
        if n <= kept.sum() <= best[1].sum():
            best = float(np.exp(middle)), kept
    return best


def _prior(rows: Array, nu: int) -> Array:
    return np.diag((np.arange(rows.shape[1]) >= nu).astype(float))


def _support(rows: Array, nu: int, penalty: float) -> Array:
    """Re-weight until ``H`` settles; return which rows it uses. ``H`` is in units of the noise."""
    duals = np.linalg.inv(rows.T @ rows + _prior(rows, nu))[:nu]
    H = duals @ rows.T
    softening = _SOFTENING * np.abs(H).sum(axis=0).max()
    for _ in range(_MOST_REWEIGHTINGS):
        thresholds, previous = penalty / (np.abs(H).sum(axis=0) + softening), H
        duals = np.array([lasso_dual(rows, nu, i, thresholds, dual) for i, dual in enumerate(duals)])
        H = shrink(duals @ rows.T, thresholds)
        if np.abs(H - previous).max() < 1e-6 * np.abs(H).max():
            break
    return np.abs(H).sum(axis=0) > 1e-7 * np.abs(H).max()


def shrink(values: Array, thresholds: Array) -> Array:
    """Move each value towards zero by its threshold, stopping at zero."""
    return values - np.clip(values, -thresholds, thresholds)


def lasso_dual(rows: Array, nu: int, which: int, thresholds: Array, dual: Array) -> Array:
    """Solve for row ``which`` of ``H``, starting from ``dual``; it is ``shrink(rows @ result, thresholds)``.

    With ``rows = [G, F]`` that row minimises ``½‖h‖² + ½‖h F‖² + Σ thresholds |h|`` subject to
    ``h G = I[which]``. Its dual is piecewise quadratic and has as few unknowns as ``rows`` has columns, so
    Newton's method ends in a few steps, with exact zeros.
    """
    prior, target = _prior(rows, nu), np.eye(rows.shape[1])[which]
    ridge = 1e-13 * np.diag(np.sum(rows**2, axis=0))
    for _ in range(_MOST_NEWTON_STEPS):
        values = rows @ dual
        h = shrink(values, thresholds)
        gradient = h @ rows + prior @ dual - target
        if np.abs(gradient).max() < 1e-9 * max(1.0, (np.abs(h) @ np.abs(rows)).max()):
            break
        active = rows[h != 0]
        step = -np.linalg.solve(active.T @ active + prior + ridge, gradient)
        slope, curvature = step @ (prior @ dual - target), step @ prior @ step
        moved = dual + step * _line_minimum(values, rows @ step, thresholds, slope, curvature)
        if np.abs(moved - dual).max() < 1e-14 * np.abs(dual).max():
            break
        dual = moved
    return dual


def _line_minimum(values: Array, change: Array, thresholds: Array, slope: float, curvature: float) -> float:
    """Return where the derivative along a step, which is piecewise linear and rising, crosses zero."""

    def derivative(length: float) -> float:
        return float(shrink(values + length * change, thresholds) @ change + slope + length * curvature)

    moving = change != 0
    kinks = ((np.array([thresholds, -thresholds]) - values)[:, moving] / change[moving]).ravel()
    kinks = np.concatenate([[0.0], np.sort(kinks[kinks > 0])])
    kinks = np.append(kinks, 2 * kinks[-1] + 1)
    after = int(np.clip(bisect_left(kinks, 0.0, key=derivative), 1, len(kinks) - 1))
    left, right = kinks[after - 1], kinks[after]
    rise = derivative(right) - derivative(left)
    return float(left - derivative(left) * (right - left) / rise) if rise > 0 else 0.0
