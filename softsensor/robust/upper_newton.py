"""The upper bound for complex blocks that are not repeated, by Newton's method.

With ``x`` the logarithms of the squared scalings and λ the eigenvalues of the scaled Gram matrix,
``log(Σ λᵖ)/p`` is smooth and convex in ``x`` and tends to ``log max λ``. Each matrix of a batch follows
the minimiser while its own ``p`` rises, for one eigendecomposition a step.
"""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.blocks import Structure, adjoint, diagonal, starts

_MAX_STEPS = 50
_FIRST_POWER = 16.0
_POWER_GROWTH = 6.0
_LONGEST_STEP = 2.0
_NEGLIGIBLE_WEIGHT = 1e-13


def minimize_norm(M: Array, structure: Structure, tol: float) -> tuple[Array, Array, Array]:
    """Minimise the largest singular value of ``D M D⁻¹`` over diagonal ``D``, for balanced matrices.

    Returns the norms (count,), the scalings (count, channels) and whether each reached ``tol``.
    """
    rows, columns, sign = structure.rows, structure.columns, 1
    if len(rows) < len(columns):  # The transpose has the smaller Gram matrix, and the inverse scalings.
        M, rows, columns, sign = np.swapaxes(M, 1, 2), columns, rows, -1
    count = len(M)
    best, best_x = np.full(count, np.inf), np.zeros((count, structure.n_channels))
    x, step = np.zeros_like(best_x), np.zeros_like(best_x)
    power, to_beat = np.full(count, _FIRST_POWER), np.full(count, np.inf)
    converged = np.zeros(count, dtype=bool)
    for _ in range(_MAX_STEPS):
        active = np.flatnonzero(~converged)
        if not len(active):
            break
        trial = x[active] + step[active]
        d = np.exp(trial / 2)
        N = M[active] * (d[:, rows, None] / d[:, None, columns])
        values, V = np.linalg.eigh(adjoint(N) @ N)
        values, V = np.maximum(values[:, ::-1], 1e-30 * values[:, -1:]), V[:, :, ::-1]
        record = values[:, 0] < best[active]
        best[active[record]], best_x[active[record]] = values[record, 0], trial[record]

        accepted = _smoothed(values, power[active]) <= to_beat[active] + 1e-14
        step[active[~accepted]] *= 0.3
        if not accepted.any():
            continue
        moved, values, N, V = active[accepted], values[accepted], N[accepted], V[accepted]
        x[moved] = trial[accepted]
        model = _expand(N, values, V, power[moved], rows, columns)
        step[moved], power[moved], converged[moved] = _plan(model, power[moved], tol)
        to_beat[moved] = _smoothed(values, power[moved])
    return np.sqrt(best), np.exp(sign * best_x / 2), converged


def _smoothed(values: Array, power: Array) -> Array:
    return np.log(values[:, 0]) + np.log(((values / values[:, :1]) ** power[:, None]).sum(axis=1)) / power


@dataclass(frozen=True)
class _Model:
    """The smoothed objective near a point."""

    gradient: Array
    hessian: Array
    drift: Array  # The derivative of the gradient by log p.
    blur: Array  # How far the weighted mean of log λ lies below the largest.
    mixing: Array  # The weight of all eigenvalues but the largest.


def _expand(N: Array, values: Array, V: Array, power: Array, rows: Array, columns: Array) -> _Model:
    """Differentiate the smoothed objective twice, by the Daleckii-Krein formula for a trace function."""
    p = power[:, None]
    ratios = values / values[:, :1]
    logs = np.log(ratios)
    slopes = np.exp((p - 1) * logs)
    slopes /= (slopes * ratios).sum(axis=1, keepdims=True)
    weights = slopes * ratios
    top = int((slopes > _NEGLIGIBLE_WEIGHT).sum(axis=1).max())

    V = np.ascontiguousarray(V)
    mine, others = ratios[:, :top, None], ratios[:, None, :]
    B = _channel_grams(V, columns, top)
    E = _channel_grams(N @ V / np.sqrt(values[:, :1, None]), rows, top) - B * ((mine + others) / 2)[:, None]
    changes = np.diagonal(E, axis1=2, axis2=3).real * slopes[:, None, :top]
    gradient = changes.sum(axis=2)

    # Divided differences of the slopes, in a form that is exact where eigenvalues coalesce.
    apart = -np.maximum(np.abs(logs[:, :top, None] - logs[:, None, :]), 1e-30)
    divided = np.expm1((p[:, None] - 1) * apart) / np.expm1(apart)
    divided *= np.maximum(slopes[:, :top, None], slopes[:, None, :]) / np.maximum(mine, others)
    mean = (slopes[:, :top, None] + slopes[:, None, :]) / 2
    mirrored = np.where(np.arange(values.shape[1]) < top, 1.0, 2.0)  # Stands in for the rows left out.
    divided, mean = (divided * mirrored)[:, None], (mean * mirrored)[:, None]
    spread = divided * ((mine - others) ** 2 / 4)[:, None]
    hessian = _products(divided * E - mean * B, E) + _products(spread * B - mean * E, B)
    hessian += diagonal(gradient) - p[:, None] * gradient[:, :, None] * gradient[:, None, :]

    blur = -(weights * logs).sum(axis=1)
    drift = p * (changes * (logs[:, :top] + blur[:, None])[:, None]).sum(axis=2)
    return _Model(gradient, hessian, drift, blur, weights[:, 1:].sum(axis=1))


def _channel_grams(vectors: Array, channels: Array, top: int) -> Array:
    """Return the first rows of ``XᴴX`` for the rows ``X`` of each channel: (count, channels, top, n)."""
    first = starts(channels)
    grams = vectors[:, first, :top, None].conj() * vectors[:, first, None, :]
    for channel in np.flatnonzero(np.bincount(channels) > 1):
        part = vectors[:, channels == channel]
        grams[:, channel] = adjoint(part[:, :, :top]) @ part
    return grams


def _products(first: Array, second: Array) -> Array:
    """Return the real inner products between two lists of complex matrices."""
    a, b = (np.ascontiguousarray(z).reshape(*z.shape[:2], -1).view(float) for z in (first, second))
    return a @ np.swapaxes(b, 1, 2)


def _plan(model: _Model, power: Array, tol: float) -> tuple[Array, Array, Array]:
    """Return the next step, the next power, and whether the present point is good enough."""
    size = model.gradient.shape[1]
    slope = np.abs(model.gradient).sum(axis=1)
    # Scaling all channels alike changes nothing, so that direction is given curvature of its own.
    damping = 1e-3 * slope + 1e-14 * power
    hessian = model.hessian + 1 / size + damping[:, None, None] * np.eye(size)
    solved = np.linalg.solve(hessian, -np.stack([model.gradient, model.drift], axis=2))
    newton, tangent = solved[:, :, 0], solved[:, :, 1]
    decrement = np.abs((newton * model.gradient).sum(axis=1))

    # At a kink the curvature is huge and the decrement says little; the slope bounds the gap by convexity.
    smooth = (model.mixing * power < 1e-3) & (np.abs(newton).max(axis=1) < 0.1)
    converged = model.blur + np.where(smooth, 2 * decrement, slope) <= 2 * tol

    sharpen = (decrement * power < 1) & (model.blur > tol / 2)
    step = newton + tangent * (sharpen * (1 - 1 / _POWER_GROWTH))[:, None]
    step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
    return step, np.where(sharpen, power * _POWER_GROWTH, power), converged
