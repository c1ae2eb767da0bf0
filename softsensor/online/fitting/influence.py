"""How far each tag can move a fitted model's estimates, which is what its faults are judged by."""

from collections.abc import Callable

import numpy as np

from softsensor.core.arrays import Array

# A static model is probed on this many training rows. One with memory is probed on this many stretches
# of them, each as long as its memory but no longer than this.
_STATIC_POINTS, _STRETCHES, _LONGEST_STRETCH = 64, 4, 400
_CELLS_AT_ONCE = 2**20


def probe_influence(
    predict: Callable[[Array], Array], X: Array, tags: Array, steps: Array, memory: int
) -> tuple[Array, Array]:
    """Return the steady and the largest change of the estimates (tags, targets) for a step in each tag.

    ``predict`` takes consecutive rows like ``X``. The columns ``tags`` are stepped up and down by ``steps``
    in turn, at several operating points, so that a bend or a passing response counts too. The largest
    change is that at nine points in ten, so that one odd row does not decide it.
    """
    length = min(memory, _LONGEST_STRETCH) + 1
    count = 2 * _STRETCHES if memory else _STATIC_POINTS
    starts = np.linspace(0, max(len(X) - length, 0), count).astype(np.intp)
    base = X[(starts[:, None] + np.arange(length)).ravel().clip(max=len(X) - 1)]
    # With memory, a stretch at rest follows each step, so that the next starts afresh.
    signs = np.resize([1.0, 0.0, -1.0, 0.0] if memory else [1.0, -1.0], count)
    at_once = min(_CELLS_AT_ONCE // base.size + 1, len(tags))
    stacked = np.tile(base, (at_once, 1))
    unmoved = predict(stacked)
    steady, largest = [], []
    for first in range(0, len(tags), at_once):
        moved = stacked.copy().reshape(at_once, *base.shape)
        some = slice(first, first + at_once)
        moved[np.arange(len(tags[some])), :, tags[some]] += np.outer(steps[some], signs.repeat(length))
        with np.errstate(all="ignore"):
            change = predict(moved.reshape(stacked.shape)) - unmoved
        change = np.nan_to_num(change, posinf=0.0, neginf=0.0).reshape(at_once, count, length, -1)
        change = change[: len(tags[some])]
        steady.append(np.einsum("s,nst->nt", signs, change[:, :, -1]) / np.count_nonzero(signs))
        largest.append(np.quantile(np.abs(change).max(axis=2), 0.9, axis=1, method="higher"))
    return np.vstack(steady), np.vstack(largest)


def taps_influence(weights: Array, steps: Array) -> tuple[Array, Array]:
    """Do as ``probe_influence`` for a linear model, from its ``weights`` as in ``Taps``."""
    response = np.cumsum(weights[::-1], axis=0) * steps[:, None]
    return response[-1], np.abs(response).max(axis=0)
