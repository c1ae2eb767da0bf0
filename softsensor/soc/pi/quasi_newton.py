"""BFGS that never leaves an admissible set, such as the stabilising controllers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]

_WINDOW = 10


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, its value and gradient, the inverse curvature learnt on the way, and whether descent ended."""

    point: Array
    value: float
    gradient: Array
    inverse_hessian: Array
    settled: bool = False


def minimize(
    objective: Objective,
    start: Array,
    *,
    admissible: Callable[[Array], bool],
    stop: Callable[[float], bool],
    tolerance: float,
    max_iterations: int,
    inverse_hessian: Array | None = None,
) -> Iterate:
    """Descend until ten steps gain less than ``tolerance``, or ``stop(value)`` says so.

    scipy's optimisers cannot be told to refuse a step, and a frequency response gives no sign of a
    step over the stability boundary. The weak Wolfe search also copes with kinks (Lewis and Overton).
    """
    identity = np.eye(len(start))
    now = Iterate(start, *objective(start), 0.1 * identity if inverse_hessian is None else inverse_hessian)
    values = [now.value]
    while len(values) <= max_iterations and not stop(now.value):
        found = _line_search(objective, admissible, now)
        if found is None:
            return replace(now, settled=True)
        point, value, gradient = found
        step, change, inverse = point - now.point, gradient - now.gradient, now.inverse_hessian
        if (curvature := step @ change) > 1e-12 * np.linalg.norm(step) * np.linalg.norm(change):
            projector = identity - np.outer(step, change) / curvature
            inverse = projector @ inverse @ projector.T + np.outer(step, step) / curvature
        now = Iterate(point, value, gradient, inverse)
        values.append(value)
        if len(values) > _WINDOW and values[-_WINDOW - 1] - value < tolerance:
            return replace(now, settled=True)
    return now


def _line_search(
    objective: Objective, admissible: Callable[[Array], bool], now: Iterate
) -> tuple[Array, float, Array] | None:
    direction = -now.inverse_hessian @ now.gradient
    slope = direction @ now.gradient
    if not slope < 0:
        return None
    longest = 2 / np.abs(direction).max()
    low, high, length, found = 0.0, np.inf, min(1.0, longest), None
    for _ in range(30):
        point = now.point + length * direction
        value, gradient = objective(point)
        if value < now.value + 1e-4 * length * slope and admissible(point):
            low, found = length, (point, value, gradient)
            if gradient @ direction > 0.9 * slope or length >= longest:
                break
        else:
            high = length
        length = min(2 * length, longest) if np.isinf(high) else (low + high) / 2
    return found
