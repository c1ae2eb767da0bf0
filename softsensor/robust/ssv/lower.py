"""The lower bound on μ: a search for the smallest perturbation that makes ``I - MΔ`` singular.

If Q has the structure of Δ and MQ has a real eigenvalue λ, then ``Δ = Q/λ`` is such a perturbation. The
search raises λ over ``‖Q‖ ≤ 1`` by projected gradient steps that hold it on the real axis. Long steps are
the usual power iteration; shortening them when λ does not rise removes that method's limit cycles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import FullBlock, RealBlock, Structure, adjoint, starts

# Each round tries several starts, mixed from so many leading directions of the scaled matrix (0: at random).
_ROUNDS = ((1,), (2, 2, 3, 3), (4, 4, 0, 0, 0, 0))
_FURTHER_ROUND_IF_REAL = (0,) * 12
_MAX_STEPS = 80
_LONGEST_STEP = 30.0
_REAL_ENOUGH = 1e-9
_TINY = 1e-150


def lower_bound(
    M: Array, structure: Structure, upper: Array, D: Array, G: Array, tol: float
) -> tuple[Array, Array]:
    """Return the bounds (count,) and the perturbations (count, n, m), for balanced matrices.

    The search starts from the leading eigenvectors of the matrix by which D and G prove ``upper``, since
    they point at the worst perturbation if that bound is tight.
    """
    layout, random = _Layout(structure), np.random.default_rng(0)
    N = structure.scale(M, D)
    directions = np.linalg.eigh(structure.excess(N, G))[1][:, :, ::-1]
    lower, perturbation = np.zeros(len(M)), np.zeros_like(adjoint(M))
    for ranks in (*_ROUNDS, _FURTHER_ROUND_IF_REAL) if layout.real.any() else _ROUNDS:
        open_ = np.flatnonzero(lower < upper * (1 - 2 * tol))
        if not len(open_):
            break
        unit = upper[open_, None, None]
        guesses = [_guess(layout, N[open_] / unit, directions[open_], rank, random) for rank in ranks]
        tried = np.tile(M[open_] / unit, (len(ranks), 1, 1))
        shares, found = _confirm(layout, tried, _ascend(layout, tried, np.concatenate(guesses), tol))
        best = shares.reshape(len(ranks), -1).argmax(axis=0) * len(open_) + np.arange(len(open_))
        better = shares[best] * upper[open_] > lower[open_]
        lower[open_[better]] = (shares[best] * upper[open_])[better]
        perturbation[open_[better]] = (found[best] / unit)[better]
    return lower, perturbation


@dataclass(frozen=True)
class _Layout:
    """Q as a vector of its free entries, block after block.

    A worst full block has rank one, so each block may range over a Euclidean unit ball.
    """

    structure: Structure

    @cached_property
    def owners(self) -> Array:
        """The block of each free entry."""
        sizes = [b.rows * b.columns if isinstance(b, FullBlock) else 1 for b in self.structure.blocks]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def real(self) -> Array:
        """Whether each block is real."""
        return np.array([isinstance(b, RealBlock) for b in self.structure.blocks])

    @cached_property
    def places(self) -> tuple[Array, Array, Array]:
        """The rows and columns of Q that are not zero, and the free entry that each holds."""
        structure = self.structure
        rows, columns = np.nonzero(structure.columns[:, None] == structure.rows)
        block = structure.owners[structure.columns[rows]]
        full = np.array([isinstance(b, FullBlock) for b in structure.blocks])[block]
        return rows, columns, np.cumsum(full | (np.diff(block, prepend=-1) > 0)) - 1

    def matrix(self, q: Array) -> Array:
        rows, columns, entries = self.places
        Q = np.zeros((len(q), *self.structure.shape[::-1]), dtype=complex)
        Q[:, rows, columns] = q[:, entries]
        return Q

    def outer(self, left: Array, right: Array) -> Array:
        """Return the ``w`` for which ``leftᴴ Q right = wᴴq``."""
        rows, columns, entries = self.places
        return np.add.reduceat(left[:, rows] * right[:, columns].conj(), starts(entries), axis=1)

    def sums(self, entries: Array) -> Array:
        return np.add.reduceat(entries, starts(self.owners), axis=1)

    def norms(self, q: Array) -> Array:
        return np.sqrt(self.sums(q.real**2 + q.imag**2))

    def admissible(self, q: Array) -> Array:
        return np.where(self.real[self.owners], q.real, q)

    def project(self, q: Array) -> Array:
        q = self.admissible(q)
        return q / np.maximum(self.norms(q), 1)[:, self.owners]


def _guess(layout: _Layout, N: Array, directions: Array, rank: int, random: np.random.Generator) -> Array:
    """Return the Q that best maps ``Nv`` back to ``v``. All matrices share the random numbers."""
    if not rank:
        q = layout.project(1.5 * (random.normal(size=(1, len(layout.owners), 2)) @ [1, 1j]))
        return np.repeat(q, len(N), axis=0)
    leading = directions[:, :, :rank]
    v = leading @ (random.normal(size=(leading.shape[2], 2)) @ [1, 1j])
    y = _times(N, v)
    w = layout.outer(v, y)
    structure = layout.structure
    energy = np.add.reduceat(np.abs(y) ** 2, starts(structure.owners[structure.rows]), axis=1)
    return layout.project(w / (np.where(layout.real, energy, layout.norms(w)) + _TINY)[:, layout.owners])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _dot(first: Array, second: Array) -> Array:
    return (first.conj() * second).sum(axis=1)


@dataclass
class _Mode:
    """An eigenvalue of MQ with its two eigenvectors, and how far they are from exact."""

    q: Array
    value: Array
    right: Array
    left: Array
    error: Array

    def take(self, index: Array) -> "_Mode":
        return _Mode(**{name: array[index] for name, array in vars(self).items()})

    def put(self, index: Array, other: "_Mode") -> None:
        for name, array in vars(self).items():
            array[index] = getattr(other, name)

    def gradient(self, layout: _Layout, M: Array) -> Array:
        """Return the ``w`` for which a small change ``dq`` moves the eigenvalue by ``wᴴdq``."""
        left = self.left / (_dot(self.right, self.left)[:, None] + 1e-30)
        return layout.outer(_times(adjoint(M), left), self.right)


def _follow(layout: _Layout, M: Array, q: Array, near: Array, right: Array, left: Array) -> _Mode:
    """Find the eigenvalue of MQ near a prediction by inverse iteration, far cheaper than finding all."""
    A = M @ layout.matrix(q)
    shift = near + (7.3e-10 + 4.1e-10j) * (np.abs(near) + 1e-6 * np.abs(A).max(axis=(1, 2)) + 1e-9)
    shifted = A - shift[:, None, None] * np.eye(A.shape[1])
    try:
        resolvent = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:  # Next to a defective eigenvalue, a pivot can round to zero.
        resolvent = np.linalg.pinv(shifted, rcond=0)
    transposed = adjoint(resolvent)
    for _ in range(3):
        right, left = _times(resolvent, right), _times(transposed, left)
        right, left = (v / np.abs(v).max(axis=1, keepdims=True) for v in (right, left))
    image = _times(A, right)
    value = _dot(left, image) / (_dot(left, right) + 1e-30)
    return _Mode(q, value, right, left, np.abs(image - value[:, None] * right).max(axis=1))


def _first_mode(layout: _Layout, M: Array, q: Array) -> _Mode:
    values = np.linalg.eigvals(M @ layout.matrix(q))
    promise = np.abs(values.real) - 0.5 * np.abs(values.imag) if layout.real.any() else np.abs(values)
    value = values[np.arange(len(M)), promise.argmax(axis=1)]
    turn = np.where(value.real < 0, -1, 1) if layout.real.any() else np.exp(-1j * np.angle(value))
    anywhere = np.tile(np.exp(1j * np.arange(M.shape[1]) ** 2), (len(M), 1))
    return _follow(layout, M, q * turn[:, None], value * turn, anywhere, anywhere)


def _ascend(layout: _Layout, M: Array, q: Array, tol: float) -> _Mode:
    """Climb from each start to a local maximum of a real eigenvalue. The upper bound on each M is one."""
    modes = _first_mode(layout, M, q)
    mixed = layout.real.any()
    length, active = np.full(len(M), 0.5 if mixed else _LONGEST_STEP), np.arange(len(M))
    for _ in range(_MAX_STEPS):
        here, matrices = modes.take(active), M[active]
        w = here.gradient(layout, matrices)
        angle = _steer(layout, here, w, length[active]) if mixed else np.angle(here.value)
        direction = w / (layout.norms(w) + _TINY)[:, layout.owners]
        q = layout.project(here.q + (length[active] * np.exp(1j * angle))[:, None] * direction)
        predicted = here.value + _dot(w, q - here.q)
        there = _follow(layout, matrices, q, predicted, here.right, here.left)

        price = np.minimum(1.2 * np.abs(np.tan(angle)) + 0.05, 1e3) if mixed else None
        before = _merit(here.value, price)
        promised = _merit(predicted, price) - before
        gained = _merit(there.value, price) - there.error - before
        modes.put(active[gained > 0], there.take(gained > 0))
        factor = np.where(gained > 0.6 * promised, 2, np.where(gained > 0.2 * promised, 0.7, 0.25))
        length[active] = np.minimum(length[active] * factor, _LONGEST_STEP)
        active = active[(promised > 0.01 * tol * np.abs(here.value)) & (np.abs(before - 1) > tol)]
        if not len(active):
            break
    return _make_real(layout, M, modes) if mixed else modes


def _merit(value: Array, price: Array | None) -> Array:
    """Score an eigenvalue. With only complex blocks its phase is free; else leaving the axis has a price."""
    return np.abs(value) if price is None else value.real - price * np.abs(value.imag)


def _steer(layout: _Layout, mode: _Mode, w: Array, length: Array) -> Array:
    """Return the phase of the step that lands the eigenvalue on the real axis, to first order."""
    sizes, along = layout.norms(w), layout.sums(w.conj() * mode.q)
    unit = along / (sizes + _TINY)
    across = np.maximum(layout.norms(mode.q) ** 2 - np.abs(unit) ** 2, 0)
    offset = mode.value.imag - along.imag.sum(axis=1)
    first = starts(layout.owners)[layout.real]
    q_real, w_real = mode.q[:, first].real, w[:, first]
    unit_real = w_real / (sizes[:, layout.real] + _TINY)
    sizes, unit, across = (a[:, ~layout.real] for a in (sizes, unit, across))

    def miss(angle: Array) -> Array:
        step = (length * np.exp(1j * angle))[:, None]
        moved = unit + step
        from_complex = sizes * moved.imag / np.sqrt(np.maximum(np.abs(moved) ** 2 + across, 1))
        from_real = w_real.imag * np.minimum(np.maximum(q_real + (step * unit_real).real, -1), 1)
        # The last term breaks the tie when everything is real, and any phase would do.
        return offset + from_complex.sum(axis=1) - from_real.sum(axis=1) + 1e-10 * angle

    return _rising_root(miss, np.full(len(w), -np.pi / 2), np.full(len(w), np.pi / 2))


def _rising_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return where each rising function crosses zero, or the nearer end: bisection, then false position.

    A fixed dozen of steps costs a small part of what a general solver's bookkeeping would.
    """
    below, above = np.minimum(function(low), -_TINY), np.maximum(function(high), _TINY)
    for count in range(11):
        trial = low + (high - low) * (0.5 if count < 8 else below / (below - above))
        value = function(trial)
        under = value < 0
        low, below = np.where(under, trial, low), np.where(under, value, below)
        high, above = np.where(under, high, trial), np.where(under, above, value)
    return low + (high - low) * below / (below - above)


def _make_real(layout: _Layout, M: Array, modes: _Mode) -> _Mode:
    """Remove what is left of each eigenvalue's imaginary part, by Newton steps of least length."""
    for _ in range(10):
        off = np.flatnonzero(np.abs(modes.value.imag) + modes.error > 1e-14 * np.abs(modes.value))
        if not len(off):
            break
        here = modes.take(off)
        w = here.gradient(layout, M[off])
        slope = layout.admissible(1j * w)
        step = -slope * (here.value.imag / (_dot(slope, slope).real + 1e-20))[:, None]
        step /= np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1)
        near = here.value + _dot(w, step)
        modes.put(off, _follow(layout, M[off], here.q + step, near, here.right, here.left))
    return modes


def _confirm(layout: _Layout, M: Array, modes: _Mode) -> tuple[Array, Array]:
    """Return the bound that a fresh eigenvalue calculation finds for each Q, and its perturbation."""
    Q = layout.matrix(modes.q)
    Q /= np.linalg.norm(Q, 2, axis=(1, 2), keepdims=True) + _TINY
    values = np.linalg.eigvals(M @ Q)
    # An eigenvalue above the upper bound, or next to zero, is an artefact of rounding.
    usable = (np.abs(values) < 1 + 1e-9) & (np.abs(values) > 1e-6)
    if layout.real.any():
        usable &= np.abs(values.imag) <= _REAL_ENOUGH * np.abs(values)
        values = values.real
    value = (values * usable)[np.arange(len(M)), np.abs(values * usable).argmax(axis=1)]
    return np.minimum(np.abs(value), 1), Q / np.where(value == 0, np.inf, value)[:, None, None]
