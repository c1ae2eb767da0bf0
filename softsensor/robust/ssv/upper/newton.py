"""The upper bound for complex blocks that are not repeated, by Newton's method.

With ``x`` the logarithms of the squared scalings and λ the leading eigenvalues of the scaled Gram matrix,
``log(Σ λᵖ)/p`` is convex in ``x`` and tends to ``log max λ``. Each matrix of a batch descends on it while
its own ``p`` rises, for one eigendecomposition a step. That ends in a few steps if the largest eigenvalue
is simple at the optimum. Where it is not, the method gives up early and says so.
"""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import Structure, adjoint, diagonal

_MAX_STEPS = 14
_LEADING = 2
_FIRST_POWER = 16.0
_LAST_POWER = 3e4
_POWER_GROWTH = 6.0
_LONGEST_STEP = 1.0
_CENTRED = 2.0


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
        active = np.flatnonzero(~converged & (power < _LAST_POWER))
        if not len(active):
            break
        trial = x[active] + step[active]
        d = np.exp(trial / 2)
        N = M[active] * (d[:, rows, None] / d[:, None, columns])
        values, V = np.linalg.eigh(adjoint(N) @ N)
        values = np.maximum(values[:, ::-1], 1e-30 * values[:, -1:])
        record = values[:, 0] < best[active]
        best[active[record]], best_x[active[record]] = values[record, 0], trial[record]

        accepted = _smoothed(values, power[active]) <= to_beat[active] + 1e-14
        step[active[~accepted]] *= 0.3
        moved, values = active[accepted], values[accepted]
        if len(moved):
            x[moved] = trial[accepted]
            model = _expand(N[accepted], values, V[accepted, :, ::-1], power[moved], rows, columns)
            step[moved], power[moved], converged[moved] = _plan(model, power[moved], tol)
            to_beat[moved] = _smoothed(values, power[moved])
    return np.sqrt(best), np.exp(sign * best_x / 2), converged


def _smoothed(values: Array, power: Array) -> Array:
    shares = (values[:, 1:_LEADING] / values[:, :1]) ** power[:, None]
    return np.log(values[:, 0]) + np.log1p(shares.sum(axis=1)) / power


@dataclass(frozen=True)
class _Model:
    """The smoothed objective near a point."""

    gradient: Array
    hessian: Array
    blur: Array  # How far the weighted mean of log λ lies below the largest.
    mixing: Array  # The weight of all eigenvalues but the largest.


def _expand(N: Array, values: Array, V: Array, power: Array, rows: Array, columns: Array) -> _Model:
    """Differentiate the smoothed objective twice, by the Daleckii-Krein formula for a trace function."""
    p, top = power[:, None], min(_LEADING, values.shape[1])
    ratios = values / values[:, :1]
    logs = np.log(ratios)
    slopes = np.exp(np.maximum((p - 1) * logs, -100))
    slopes /= (slopes * ratios)[:, :top].sum(axis=1, keepdims=True)
    weights = (slopes * ratios)[:, :top]

    mine, others = ratios[:, :top, None], ratios[:, None, :]
    B = _channel_grams(V, columns, top)
    E = _channel_grams(N @ V / np.sqrt(values[:, :1, None]), rows, top) - B * ((mine + others) / 2)[:, None]
    gradient = np.einsum("kcii,ki->kc", E[..., :top].real, slopes[:, :top])

    # Divided differences of the slopes, in a form that is exact where eigenvalues coalesce.
    apart = -np.maximum(np.abs(logs[:, :top, None] - logs[:, None, :]), 1e-30)
    divided = np.expm1((p[:, None] - 1) * apart) / np.expm1(apart)
    divided *= np.maximum(slopes[:, :top, None], slopes[:, None, :]) / np.maximum(mine, others)
    mean = (slopes[:, :top, None] + slopes[:, None, :]) / 2
    divided[:, :, top:] *= 2  # These columns also stand in for the rows left out.
    mean[:, :, top:] = slopes[:, :top, None]
    spread = divided * (mine - others) ** 2 / 4
    divided, mean, spread = divided[:, None], mean[:, None], spread[:, None]
    hessian = _products(divided * E - mean * B, E) + _products(spread * B - mean * E, B)
    hessian += diagonal(gradient) - p[:, None] * gradient[:, :, None] * gradient[:, None, :]
    return _Model(gradient, hessian, -(weights * logs[:, :top]).sum(axis=1), weights[:, 1:].sum(axis=1))


def _channel_grams(vectors: Array, channels: Array, top: int) -> Array:
    """Return the first rows of ``XᴴX`` for the rows ``X`` of each channel: (count, channels, top, n)."""
    leading = vectors[:, :, :top].conj()
    member = channels == np.arange(channels[-1] + 1)[:, None]
    picked = (np.swapaxes(leading, 1, 2)[:, None] * member[:, None]).reshape(len(vectors), -1, len(channels))
    return (picked @ vectors).reshape(len(vectors), len(member), top, -1)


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
    step = np.linalg.solve(hessian, -model.gradient[:, :, None])[:, :, 0]
    decrement, length = np.abs((step * model.gradient).sum(axis=1)), np.abs(step).max(axis=1)

    # Near a kink the curvature is huge and the decrement says little; the slope bounds the gap by convexity.
    smooth = (model.mixing * power < 1e-2) & (length < 0.1)
    converged = model.blur + np.where(smooth, decrement, slope) <= 2 * tol
    sharpen = (decrement * power < _CENTRED) & (model.blur > tol / 2)
    step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)[:, None]
    return step, np.where(sharpen, power * _POWER_GROWTH, power), converged
