"""Branch and bound over sets of rows, a batch of partial choices at a time."""

import time
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.progress import progress
from softsensor.core.display.text import counted
from softsensor.soc.subsets.bounds import Nodes, monotonic, relaxed
from softsensor.soc.subsets.experiment_design import Design

# Sets whose costs differ by less than this share are equally good.
_TIE = 1e-9
_MOST_EXCHANGES = 20


@dataclass(frozen=True, eq=False)
class Found:
    """The cheapest ``sets`` (sets, size) in order, their ``costs``, and a ``bound`` on all unseen sets."""

    sets: Array
    costs: Array
    bound: float


class _Leaders:
    """The cheapest sets seen so far."""

    def __init__(self, design: Design, size: int, count: int) -> None:
        self._design, self.count = design, count
        self.sets, self.costs = np.zeros((0, size), dtype=int), np.zeros(0)

    @property
    def limit(self) -> float:
        """The cost that a set must be under to be of interest."""
        return self.costs[-1] * (1 - _TIE) if len(self.costs) == self.count else self._design.ceiling

    def consider(self, sets: Array) -> Array:
        """Keep those of ``sets`` (sets, size) that are among the cheapest; return the cost of each."""
        costs = self._design.costs(sets)
        better = costs < self.limit
        if better.any():
            pool, first = np.unique(np.vstack([self.sets, np.sort(sets[better])]), axis=0, return_index=True)
            pooled = np.concatenate([self.costs, costs[better]])[first]
            order = np.argsort(pooled, kind="stable")[: self.count]
            self.sets, self.costs = pool[order], pooled[order]
        return costs


def search(design: Design, size: int, required: Array, top: int, time_limit: float = np.inf) -> Found:
    """Find the ``top`` cheapest sets of ``size`` rows that hold the ``required`` ones (a mask).

    After ``time_limit`` seconds it stops, though never before it has a first set and a first bound.
    """
    deadline, leaders = time.monotonic() + time_limit, _Leaders(design, size, top)
    _guess(design, size, required, leaders, deadline)
    stack, explored = [Nodes.root(required, design.n_inputs)], 0
    with progress(f"Searching sets of {size}") as bar:
        while stack and (not explored or time.monotonic() < deadline):
            nodes = _take(stack, design.batch(size))
            explored += len(nodes)
            children = _expand(design, nodes, size, leaders)
            if len(children):
                stack.append(children)
            gap = max(1 - _least_bound(stack) / leaders.limit, 0.0)
            bar.advance(status=f"{counted(explored, 'branch', 'branches')}, gap {gap:.1%}")
    return Found(leaders.sets, leaders.costs, _least_bound(stack))


def _least_bound(stack: list[Nodes]) -> float:
    return min((float(nodes.bound.min()) for nodes in stack), default=np.inf)


def _guess(design: Design, size: int, required: Array, leaders: _Leaders, deadline: float) -> None:
    """Build a set greedily and improve it by exchanges, so that the bounds have something to beat."""
    member = required.copy()
    while member.sum() < size:
        member[design.best_additions(member[None], member)] = True
    cost = leaders.consider(np.flatnonzero(member)[None])[0]
    for _ in range(_MOST_EXCHANGES if required.sum() < size < len(member) else 0):
        if time.monotonic() > deadline:
            return
        leaving = np.flatnonzero(member & ~required)[: design.batch(size)]
        swapped, each = np.repeat(member[None], len(leaving), axis=0), np.arange(len(leaving))
        swapped[each, leaving] = False
        swapped[each, design.best_additions(swapped, member)] = True
        costs = leaders.consider(np.nonzero(swapped)[1].reshape(-1, size))
        if costs.min() >= cost:
            return
        member, cost = swapped[costs.argmin()], costs.min()


def _take(stack: list[Nodes], count: int) -> Nodes:
    """Take the newest nodes, which keeps the stack short."""
    parts = []
    while stack and count:
        nodes = stack.pop()
        if len(nodes) > count:
            stack.append(nodes[np.arange(len(nodes) - count)])
            nodes = nodes[-count:]
        parts.append(nodes)
        count -= len(nodes)
    return Nodes.join(parts)


def _expand(design: Design, nodes: Nodes, size: int, leaders: _Leaders) -> Nodes:
    """Bound ``nodes``, and split each that stays open on its most important row: without it, and with it."""
    nodes = nodes[_still_open(nodes, size, leaders)]
    if not len(nodes):
        return nodes
    importance = monotonic(design, nodes, size, leaders.limit)
    remain = _still_open(nodes, size, leaders)
    nodes, importance = nodes[remain], importance[remain]
    if len(nodes):
        leaders.consider(relaxed(design, nodes, size, leaders.limit))
        remain = _still_open(nodes, size, leaders)
        nodes, importance = nodes[remain], importance[remain]
    row = np.argmax(np.where(nodes.free, importance, -1.0), axis=1)[:, None]
    split = np.arange(len(design.rows)) == row
    # A set with an identical row in this one's place is no better, and matters only in a list of the best.
    dropped = design.kinds == design.kinds[row] if leaders.count == 1 else split
    without = replace(nodes, free=nodes.free & ~dropped)
    return Nodes.join([without, replace(nodes, chosen=nodes.chosen | split, free=nodes.free & ~split)])


def _still_open(nodes: Nodes, size: int, leaders: _Leaders) -> Array:
    """Score the nodes that have only one way to finish; return which ones have several worth trying."""
    wanted, available = size - nodes.chosen.sum(axis=1), nodes.free.sum(axis=1)
    alive = (nodes.bound < leaders.limit) & (wanted >= 0) & (wanted <= available)
    finished = alive & ((wanted == 0) | (wanted == available))
    if finished.any():
        members = nodes.chosen[finished] | (nodes.free[finished] & (wanted[finished, None] > 0))
        leaders.consider(np.nonzero(members)[1].reshape(-1, size))
    return alive & ~finished
