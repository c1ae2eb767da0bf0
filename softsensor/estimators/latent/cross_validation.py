"""Cross-validation on cross-products: each row is read once, however many folds there are."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from softsensor.core.arrays import Array
from softsensor.core.statistics.moments import Moments

Fold = tuple[Moments, Moments]


def moments_of(X: Array, Y: Array, weights: Array | None, rows: Any = slice(None)) -> Moments:
    """Summarise the given rows of the features and targets."""
    return Moments.of(X[rows], Y[rows], weights=None if weights is None else weights[rows])


def consecutive_blocks(X: Array, Y: Array, weights: Array | None, count: int) -> list[Moments]:
    """Summarise the rows in ``count`` stretches, cut as an unshuffled ``KFold`` cuts them."""
    size, longer = divmod(len(X), count)
    edges = [k * size + min(k, longer) for k in range(count + 1)]
    return [moments_of(X, Y, weights, slice(a, b)) for a, b in pairwise(edges) if b > a]


def merged_down(blocks: Sequence[Moments], count: int) -> list[Moments]:
    """Join the lightest neighbours until ``count`` stretches are left."""
    left = list(blocks)
    while len(left) > count:
        k = int(np.argmin([a.weight + b.weight for a, b in pairwise(left)]))
        left[k : k + 2] = [left[k] + left[k + 1]]
    return left


def total(blocks: Sequence[Moments]) -> Moments:
    """Join all stretches."""
    return reduce(add, blocks)


def leave_each_out(blocks: Sequence[Moments]) -> list[Fold]:
    """Return ``(the rest, the block)`` for each block.

    The rest is added up rather than subtracted from the whole, which would leave rounding errors
    that look like variation in a constant tag.
    """
    if len(blocks) < 2:
        return []
    before = list(accumulate(blocks[:-1]))
    after = list(accumulate(blocks[:0:-1]))[::-1]
    rests = [after[0], *map(add, before[:-1], after[1:]), before[-1]]
    return list(zip(rests, blocks, strict=True))


def earlier_only(blocks: Sequence[Moments]) -> list[Fold]:
    """Return ``(all before it, the block)`` for each block but the first."""
    return list(zip(accumulate(blocks[:-1]), blocks[1:], strict=True))


def splits_of(cv: Any, X: Array, Y: Array, groups: Any) -> list[tuple[Array, Array]]:
    """Return the row numbers of each training and test set of any scikit-learn splitter."""
    rows = np.arange(len(X))
    arguments = (X, Y) if groups is None else (X, Y, groups)
    return [(rows[train], rows[test]) for train, test in check_cv(cv).split(*arguments)]


def folds_of(
    splits: Sequence[tuple[Array, Array]], X: Array, Y: Array, weights: Array | None, usable: Array
) -> list[Fold]:
    """Summarise the training and test sets of ``splits``, within the ``usable`` rows."""
    tests = [moments_of(X, Y, weights, test[usable[test]]) for _, test in splits]

    def covers_once(*parts: Array) -> bool:
        return bool((np.bincount(np.concatenate(parts), minlength=len(X)) == 1).all())

    if splits and covers_once(*(test for _, test in splits)) and all(covers_once(*s) for s in splits):
        return leave_each_out(tests)
    return list(
        zip((moments_of(X, Y, weights, train[usable[train]]) for train, _ in splits), tests, strict=True)
    )
