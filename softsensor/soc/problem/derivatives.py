"""Minima and derivatives of a function that can only be evaluated, and is NaN where it is undefined.

Steps are found from the function itself, so neither units nor a narrow valley need the user's help.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError

Function = Callable[[Array], Any]

_EPS = float(np.finfo(float).eps)
_LADDER = 0.25 ** np.arange(1, 17)
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Minimum:
    """A stationary ``point`` with its ``value`` and ``hessian``; each column of ``steps`` is a good step."""

    point: Array
    value: float
    hessian: Array
    steps: Array


@np.errstate(all="ignore")
def minimize(cost: Function, start: Array) -> Minimum:
    """Find a minimum by damped Newton steps, taking differences along the Hessian's own axes."""
    point, value, axes = start, float(cost(start)), np.diag(reach(start))
    for iteration in range(_MOST_ITERATIONS):
        steps = np.column_stack([_curvature_step(cost, point, value, axis) for axis in axes.T])
        slope, hessian = gradient(cost, point, steps), _hessian(cost, point, value, steps)
        if not np.isfinite(hessian + slope).all():
            break
        move, turn = _newton_move(slope, hessian)
        # A fall that the cost's own rounding hides cannot be checked, and needs no checking.
        settled = np.abs(move).max() < 1e-6 or -slope @ move < 100 * _EPS * abs(value)
        descent = None if settled else _descend(cost, point, value, steps @ move)
        if descent is not None:
            point, value = descent
        elif iteration and (settled or np.abs(move).max() < 1e-2):
            inverse = np.linalg.inv(steps)
            return Minimum(
                point + steps @ move, value + slope @ move / 2, inverse.T @ hessian @ inverse, steps
            )
        elif iteration:
            break
        axes = steps @ turn
        axes = axes / np.abs(axes / reach(point)[:, None]).max(axis=0)
    raise InputError(
        f"The cost has no smooth minimum that could be reached; the search ended at the inputs {point}. "
        "Start nearer the optimum, and build any active constraint into the model."
    )


def reach(point: Array) -> Array:
    """Return the largest steps worth trying from ``point``."""
    return np.maximum(np.abs(point), 1.0)


def gradient(function: Function, point: Array, steps: Array) -> Array:
    """Return the change of ``function`` for each column of ``steps``, in the last axis."""

    def along(step: Array) -> Array:
        near, far = (function(point + share * step) - function(point - share * step) for share in (0.5, 1))
        return (8 * near - far) / 6

    return np.stack([along(step) for step in steps.T], axis=-1)


def jacobian(function: Function, point: Array, rounding: Any, sizes: Array) -> Array:
    """Return the derivatives (values, variables), each from the step at which it changes least.

    ``rounding`` is the size of the numbers that each value is computed from, and ``sizes`` those of
    the variables, or zero where unknown.
    """
    # A step far beyond a small variable's range would find the function flat, and steadily so.
    longest = np.minimum(reach(point), np.where(sizes > 1e-14, 1e4 * sizes, 1.0))
    return np.array([_derivative(function, point, axis, rounding) for axis in np.diag(longest)]).T


def _derivative(function: Function, point: Array, axis: Array, rounding: Any) -> Array:
    plain = refined = best = np.array(np.nan)
    least = np.array(np.inf)
    for share in _LADDER:
        length, longer, earlier = share * axis.max(), plain, refined
        plain = (function(point + share * axis) - function(point - share * axis)) / (2 * length)
        refined, noise = (16 * plain - longer) / 15, 100 * _EPS * rounding / length
        error = np.abs(refined - earlier) + noise
        best, least = np.where(error < least, refined, best), np.fmin(error, least)
        if (least <= 1e-7 * np.abs(best) + 10 * noise).all():
            break
    return best


def _newton_move(slope: Array, hessian: Array) -> tuple[Array, Array]:
    """Return a move downhill even where the cost curves the wrong way, and the axes of the curvature."""
    scale = np.sqrt(np.maximum(np.abs(hessian).diagonal(), 1e-12 * np.abs(slope)))
    scale[scale == 0] = scale.max() or 1.0
    curvatures, turn = np.linalg.eigh(hessian / scale / scale[:, None])
    axes = turn / scale[:, None]
    return -axes @ (slope @ axes / np.maximum(np.abs(curvatures), 1e-12)), axes


def _curvature_step(cost: Function, point: Array, value: float, axis: Array) -> Array:
    """Return the longest step along ``axis`` over which the curvature holds nearly steady."""
    best, least, previous = _LADDER[0], np.inf, np.nan
    for share in _LADDER:
        curvature = (cost(point + share * axis) + cost(point - share * axis) - 2 * value) / share**2
        error = (abs(curvature - previous) + 8 * _EPS * abs(value) / share**2) / (abs(curvature) + 1e-300)
        if error < least:
            best, least = share, error
        if least < 1e-3:
            break
        previous = curvature
    return best * axis


def _hessian(cost: Function, point: Array, value: float, steps: Array) -> Array:
    def curvature(step: Array) -> float:
        near, far = (
            cost(point + share * step) + cost(point - share * step) - 2 * value for share in (0.5, 1)
        )
        return (16 * near - far) / 3

    hessian = np.diag([curvature(step) for step in steps.T])
    for i, j in combinations(range(len(hessian)), 2):
        both = 4 * curvature((steps[:, i] + steps[:, j]) / 2)
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return hessian


def _descend(cost: Function, point: Array, value: float, move: Array) -> tuple[Array, float] | None:
    for share in 0.5 ** np.arange(60):
        if (lower := float(cost(point + share * move))) < value:
            return point + share * move, lower
    return None
