"""Lower bounds on the cost of every set that a partial choice can still become, many choices at a time.

Each bound also settles single candidates: those that no set under the limit can hold, or can do without.
"""

from dataclasses import dataclass, fields

import numpy as np

from softsensor.core.arrays import Array
from softsensor.soc.subsets.experiment_design import Design

_STEPS = 10


@dataclass(eq=False)
class Nodes:
    """Partial choices, each with a lower ``bound`` (nodes,) on the cost of all that it can become.

    ``chosen`` (nodes, rows) are in the set and ``free`` ones may join. The relaxation carries on from its
    last ``weights`` (nodes, rows) on the rows and ``emphasis`` (nodes, inputs, inputs) on the directions.
    """

    chosen: Array
    free: Array
    weights: Array
    emphasis: Array
    bound: Array

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, which: Array | slice) -> "Nodes":
        return Nodes(
            self.chosen[which], self.free[which], self.weights[which], self.emphasis[which], self.bound[which]
        )

    @classmethod
    def root(cls, required: Array, n_inputs: int) -> "Nodes":
        """Return the one node in which only the ``required`` rows are settled."""
        chosen = required[None].copy()
        return cls(chosen, ~chosen, np.ones(chosen.shape), np.eye(n_inputs)[None], np.zeros(1))

    @classmethod
    def join(cls, parts: list["Nodes"]) -> "Nodes":
        """Return the nodes of all ``parts``."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def settle(self, needed: Array, useless: Array) -> None:
        """Choose the ``needed`` rows and drop the ``useless`` ones; a row that is both ends its node."""
        self.bound[(needed & useless & self.free).any(axis=1)] = np.inf
        self.chosen |= needed & self.free
        self.free &= ~(needed | useless)


def monotonic(design: Design, nodes: Nodes, size: int, limit: float) -> Array:
    """Apply Kariwala and Cao's downward and upward bounds to ``nodes``; return each row's importance.

    Downward: no set is cheaper than all the chosen and free rows together.
    """
    nu = design.n_inputs
    whitening = design.whitening(nodes.chosen | nodes.free)
    white, root = design.rows @ whitening, whitening[:, -nu:, -nu:]
    variances, axes = np.linalg.eigh(root @ root.mT)
    bound = variances.sum(axis=1) if design.average else variances[:, -1]
    room = np.maximum(limit - (bound[:, None] if design.average else variances), 1e-14 * limit)
    # Dropping a row adds a rank-one term to the covariance. At an importance of 1 that uses up the room.
    kept = np.maximum(1 - np.einsum("nij,nij->ni", white, white), 0.0) + 1e-12
    importance = np.sum((white[..., -nu:] @ (root.mT @ axes)) ** 2 / room[:, None], axis=2) / kept
    needed, useless = importance > 1, np.zeros_like(nodes.free)
    if design.failure:
        bound = np.where((needed & (nodes.chosen | nodes.free)).any(axis=1), np.inf, bound)
    nodes.bound = np.maximum(nodes.bound, bound)
    coming = size - nodes.chosen.sum(axis=1) - design.failure
    near = np.flatnonzero((coming <= nu) & (nodes.bound < limit))
    if len(near):
        bound, useless[near] = _upward(design, nodes.chosen[near], coming[near], variances[near, ::-1], limit)
        nodes.bound[near] = np.maximum(nodes.bound[near], bound)
    nodes.settle(needed, useless)
    return importance


def _upward(design: Design, chosen: Array, coming: Array, least: Array, limit: float) -> tuple[Array, Array]:
    """Return a bound and the useless rows, given that each row to come lifts one weak direction at most.

    ``least`` holds the variances, largest first, that all the remaining rows together would leave.
    """
    nu, factor = design.n_inputs, np.linalg.cholesky(design.information(chosen))
    nuisance = design.rows[:, :-nu] @ np.linalg.inv(factor[:, :-nu, :-nu].mT)
    news = design.rows[:, -nu:] - nuisance @ factor[:, -nu:, :-nu].mT
    strengths, axes = np.linalg.eigh(factor[:, -nu:, -nu:] @ factor[:, -nu:, -nu:].mT)
    strengths = np.maximum(strengths, 1e-100)
    padded = np.hstack([1 / strengths, np.zeros_like(strengths)])
    variances = np.maximum(np.take_along_axis(padded, coming[:, None] + np.arange(nu), axis=1), least)
    others = variances[:, 1:].sum(axis=1) if design.average else 0.0
    excess = strengths - 1 / np.maximum(limit - others, np.full(len(chosen), 1e-14 * limit))[:, None]
    excess[excess == 0] = 1e-100
    # With as many weak directions as rows to come, every one of those rows must lift one.
    lift = np.sum((news @ axes) ** 2 / excess[:, None], axis=2)
    tight = (np.sum(excess < 0, axis=1) == coming) & (coming > 0)
    useless = tight[:, None] & (1 + np.sum(nuisance**2, axis=2) + lift > 0)
    return variances[:, 0] + others, useless


def relaxed(design: Design, nodes: Nodes, size: int, limit: float) -> Array:
    """Apply the bound of the convex relaxation to ``nodes``; return each one's most promising set.

    A positive semidefinite ``W`` gives scores with ``1 / cost(S) ≤ base + Σ score_i`` over ``S``.
    Frank-Wolfe steps on memberships between 0 and 1 look for the ``W`` with the smallest best sum.
    """
    offset = np.where(nodes.chosen, np.inf, np.where(nodes.free, 0.0, -np.inf))
    weights, each = _feasible(nodes, size - design.failure), np.arange(len(nodes))[:, None]
    terms = np.vstack([design.products, design.base]).T
    mean, tried, sums = np.zeros(1), [], []
    for step in range(_STEPS):
        scores = _dual(design, weights, nodes.emphasis).reshape(len(nodes), -1) @ terms
        mean = mean + (scores - mean) * (2 / (step + 2))
        top, total = _best_completion(design, scores, offset, size)
        tried.append(scores)
        sums.append(total)
        rate = 2 / (step + 10)  # Short steps, since the parent's memberships are already close.
        weights *= 1 - rate
        weights[each, top] += rate
    tried.append(mean)
    sums.append(_best_completion(design, mean, offset, size)[1])
    nodes.weights = weights
    scores, total = np.array(tried)[np.argmin(sums, axis=0), each[:, 0], :-1], np.min(sums, axis=0)
    nodes.bound = np.maximum(nodes.bound, 1 / np.maximum(total, 1e-200))
    promising = np.argpartition(weights + offset, -size, axis=1)[:, -size:]
    _settle_by_score(design, nodes, scores, scores + offset, total - 1 / limit, size)
    return promising


def _feasible(nodes: Nodes, total: int) -> Array:
    """Return the parent's memberships, moved to fit what has been settled since."""
    weights = (nodes.weights + 1e-3) * nodes.free
    weights *= np.maximum(total - nodes.chosen.sum(axis=1), 0.5)[:, None] / weights.sum(axis=1)[:, None]
    return np.minimum(weights, 1.0) + nodes.chosen


def _dual(design: Design, weights: Array, emphasis: Array) -> Array:
    """Return ``W``, the gradient of 1 / cost in ``J``, and update ``emphasis`` in place."""
    nu = design.n_inputs
    X = np.linalg.inv(design.information(weights))[:, :, -nu:]
    if design.average:
        X /= np.einsum("nii->n", X[:, -nu:])[:, None, None]
    else:
        # Eigenvalues tie at the optimum, so the largest has no gradient. Multiplicative updates find the
        # mixture of directions that stands in for it.
        covariance = X[:, -nu:] / _norms(X[:, -nu:])
        stretched = covariance @ emphasis
        emphasis[:] = stretched / _norms(stretched) + 0.01 * np.eye(nu)
        X = X @ (covariance @ emphasis)
        X /= _norms(X[:, -nu:])
    return X @ X.mT


def _norms(matrices: Array) -> Array:
    return np.sqrt(np.einsum("nij,nij->n", matrices, matrices))[:, None, None]


def _best_completion(design: Design, scores: Array, offset: Array, size: int) -> tuple[Array, Array]:
    """Return the rows with the highest sum of scores, less the one that fails, and that sum."""
    each = np.arange(len(scores))[:, None]
    top = np.argpartition(scores[:, :-1] + offset, -size, axis=1)[:, -size:]
    if design.failure:
        top = top[each, np.argsort(scores[each, top], axis=1)[:, :-1]]
    return top, scores[each, top].sum(axis=1) + scores[:, -1]


def _settle_by_score(
    design: Design, nodes: Nodes, scores: Array, ranks: Array, slack: Array, size: int
) -> None:
    """Settle the rows whose exchange with the nearest rival would lose more score than ``slack``."""
    ordered = np.partition(ranks, [-size - 1, -size], axis=1)
    first_out, last_in = ordered[:, -size - 1, None], ordered[:, -size, None]
    if design.failure:
        # The best row of a set is the one that fails, so its score counts only up to the second best's.
        members = np.take_along_axis(scores, np.argpartition(ranks, -size, axis=1)[:, -size:], axis=1)
        second = np.partition(members, -2, axis=1)[:, -2, None]
        scores, last_in = np.minimum(scores, second), np.minimum(last_in, second)
    nodes.settle(scores - first_out > slack[:, None], last_in - scores > slack[:, None])
