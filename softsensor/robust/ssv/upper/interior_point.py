"""The upper bound for any structure, by a primal-dual interior-point method.

With ``P = DᴴD`` the bound is a generalised eigenvalue problem (Fan, Tits and Doyle, 1991):

    minimise λ   subject to   P ≻ 0,   S = λP - MᴴPM - j(GM - MᴴGᴴ) ⪰ 0.

The steps are Mehrotra's predictor and corrector in the Nesterov-Todd scaling, with the product λP
linearised. After each, M is rescaled so that P is the identity again, which keeps the arithmetic sound
when the best scalings lie at infinity. Only bounds that an eigenvalue calculation confirms are returned.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.robust.ssv.blocks import Structure, adjoint, diagonal, spread
from softsensor.robust.ssv.upper.cones import Cone, DiagonalCone, Move, flatten
from softsensor.robust.ssv.upper.warm_start import KEPT_AT_GAP, Iterates, near_chord, neighbours

_MAX_STEPS = 100
_SHORT_OF_BOUNDARY = (0.003, 0.05)  # The least and the most, as shares of the way.
_G_GROWTH = 10.0


def minimize_eigenvalue(
    M: Array, structure: Structure, tol: float, headroom: float, enough: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Return the bounds (count,) and the scalings D and G (count, channels, channels).

    ``M`` is (count, corners, m, n), balanced, with entries of order one. The corners share their
    scalings, so the bound holds for every matrix in their convex hull. ``headroom`` is a guess at how far,
    relatively, the optimum lies below the unscaled bound. A bound below ``enough`` is not improved further.
    """
    search = _Search(M, structure, tol, enough)
    warm, distance = near_chord(M)
    cold = np.setdiff1d(np.arange(len(M)), warm)
    search.run(cold, _State.start(M[cold], structure, headroom), keep=bool(len(warm)))
    ready = (search.kept.level[np.array(neighbours(warm, len(M)))] > 0).all(axis=0)
    if ready.any():
        guess = search.kept.mixed(warm[ready])
        search.run(warm[ready], _State.resume(M[warm[ready]], structure, guess, distance[ready]))
    if len(left := warm[~search.settled[warm]]):
        search.run(left, _State.start(M[left], structure, headroom))
    return np.sqrt(np.maximum(search.best, 0)), search.D, search.G


class _Search:
    """The best squared bound so far for each matrix, with its scalings."""

    def __init__(self, M: Array, structure: Structure, tol: float, enough: Array | float) -> None:
        self.M, self.structure, self.basis, self.tol = M, structure, _Basis(structure), tol
        self.enough = np.broadcast_to(np.maximum(np.square(enough), 1e-100), len(M))
        self.best, self.settled = np.full(len(M), np.inf), np.zeros(len(M), dtype=bool)
        self.D, self.G = np.zeros((2, len(M), structure.n_channels, structure.n_channels), dtype=complex)
        self.kept = Iterates.zeros(M, structure.n_channels)

    def run(self, active: Array, state: "_State", keep: bool = False) -> None:
        """Improve the bounds of the ``active`` matrices from their ``state``, and ``keep`` warm starts."""
        best = self.best
        for _ in range(_MAX_STEPS):
            excess = self.structure.excess(state.N, state.G[:, None])
            rounding = state.rounding(self.M[active], self.structure)
            proven = np.linalg.eigvalsh(excess).max(axis=(1, 2)) + rounding
            record = proven < best[active]
            best[active[record]] = proven[record]
            self.D[active[record]], self.G[active[record]] = state.D[record], state.G[record]

            gap = state.gap()
            error = gap + np.abs(best[active] - state.level) + state.infeasibility * state.level
            if keep and (due := (error < KEPT_AT_GAP * state.level) & (self.kept.level[active] == 0)).any():
                self.kept.put(active[due], state.take(due).iterates(self.structure))
            going = (error > 2 * self.tol * state.level) & (best[active] > self.enough[active])
            self.settled[active] = ~going
            going &= (gap > 1e-3 * rounding) & (rounding < 1e-2 * np.abs(proven))
            if not going.any():
                break
            active, state = active[going], state.take(going)
            state = _step(state, excess[going], self.basis)


@dataclass(frozen=True)
class _State:
    """The iterate, in the coordinates where P is the identity."""

    N: Array
    D: Array
    G: Array
    level: Array
    infeasibility: Array  # The share of the starting point's dual residual that is left.
    slack: Cone  # S and its multiplier.
    scaling: Cone  # P and its multiplier.

    @classmethod
    def start(cls, M: Array, structure: Structure, headroom: float) -> "_State":
        count, size = len(M), structure.n_channels
        values, vectors = np.linalg.eigh(adjoint(M) @ M)
        level = (1 + headroom) * values.max(axis=(1, 2))
        room = level[:, None, None] - values
        root = (1 / room).sum(axis=(1, 2), keepdims=True) ** -0.5
        identity = diagonal(np.ones((count, size), dtype=complex))
        slack = Cone(vectors * np.sqrt(root / room)[:, :, None], root * np.ones_like(room))
        kind = Cone if structure.repeats else DiagonalCone
        scaling = kind(identity[:, None] * np.sqrt(root)[..., None], root * np.ones(size))
        return cls(M, identity, np.zeros_like(identity), level, np.ones(count), slack, scaling)

    @classmethod
    def resume(cls, M: Array, structure: Structure, guess: Iterates, infeasibility: Array) -> "_State":
        """Start from the iterates of similar matrices, with λ raised as far as these need."""
        D = adjoint(np.linalg.cholesky(guess.P))
        inverse = np.linalg.inv(D)
        N, G = structure.scale(M, D[:, None]), adjoint(inverse) @ guess.G @ inverse
        excess = structure.excess(N, G[:, None])
        top = np.linalg.eigvalsh(excess).max(axis=(1, 2))
        level = np.maximum(guess.level, top + np.abs(top - guess.level))
        S = level.reshape(-1, 1, 1, 1) * np.eye(excess.shape[-1]) - excess
        wide = spread(D, structure.columns, structure.columns)[:, None]
        slack = Cone.of(S, wide @ guess.slack_dual @ adjoint(wide))
        multiplier = D[:, None] @ guess.scaling_dual @ adjoint(D)[:, None]
        scaling = (Cone if structure.repeats else DiagonalCone).of(np.eye(D.shape[-1]), multiplier)
        return cls(N, D, G, level, infeasibility, slack, scaling)

    def iterates(self, structure: Structure) -> Iterates:
        """Return the iterate in the coordinates of M, with the trace of P set to one."""
        D = self.D / np.linalg.norm(self.D, axis=(1, 2), keepdims=True)
        inverse = np.linalg.inv(D)
        wide = spread(inverse, structure.columns, structure.columns)
        duals = self.slack.transformed(wide).dual(), self.scaling.transformed(inverse).dual()
        return Iterates(adjoint(D) @ D, adjoint(D) @ self.G @ D, self.level, *duals)

    def take(self, kept: Array) -> "_State":
        N, D, G, level, left = (a[kept] for a in (self.N, self.D, self.G, self.level, self.infeasibility))
        return _State(N, D, G, level, left, self.slack.take(kept), self.scaling.take(kept))

    def rounding(self, M: Array, structure: Structure) -> Array:
        """Estimate the error with which anyone can compute the squared bound from M, D and G."""
        rows, columns = structure.rows, structure.columns
        size = terms = np.abs(self.N)
        if structure.repeats:
            D, inverse = np.abs(self.D)[:, None], np.abs(np.linalg.inv(self.D))[:, None]
            terms = spread(D, rows, rows) @ np.abs(M) @ spread(inverse, columns, columns)
        factors = np.swapaxes(size, 2, 3) + spread(np.abs(self.G), columns, rows)[:, None]
        return 8 * np.finfo(float).eps * (factors @ terms).sum(axis=3).max(axis=(1, 2))

    def mean_gap(self) -> Array:
        """Return the mean eigenvalue of the products of the constraints and their multipliers."""
        return (self.slack.gap() + self.scaling.gap()) / (self.slack.point[0].size + self.D.shape[1])

    def gap(self) -> Array:
        """Return the duality gap, in the units of λ."""
        return (self.slack.gap() + self.scaling.gap()) / self.slack.dual_trace()


@dataclass(frozen=True)
class _Basis:
    """Real coordinates for P and G: entry (a, b) of a block stands for ``(1+j)E_ab + (1-j)E_ba`` halved."""

    structure: Structure

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        return np.nonzero(self.structure.owners[:, None] == self.structure.owners)

    @cached_property
    def real_pairs(self) -> tuple[Array, ...]:
        a, b = self.pairs
        return a[self.structure.real[a]], b[self.structure.real[a]]

    def matrix(self, coordinates: Array, pairs: tuple[Array, ...]) -> Array:
        """Return the Hermitian matrices (count, channels, channels) that have these coordinates."""
        half = np.zeros((len(coordinates), *2 * [self.structure.n_channels]), dtype=complex)
        half[:, pairs[0], pairs[1]] = (0.5 + 0.5j) * coordinates
        return half + adjoint(half)

    def derivatives(self, state: _State) -> tuple[Array, Array, Array]:
        """Return the scaled derivatives of S and of P by (P, G, λ), and those of S's term in λ by P."""
        rows, columns, channels = self.structure.rows, self.structure.columns, self.structure.n_channels
        V, W = state.slack.frame, state.scaling.frame
        Y = state.N @ V
        (count, corners, n, _), n_p = V.shape, len(self.pairs[0])
        of_slack = np.empty((count, n_p + len(self.real_pairs[0]) + 1, corners, n, n), dtype=complex)
        inputs = _sandwiches(V, columns, self.pairs)
        np.multiply(state.level.reshape(-1, 1, 1, 1, 1), inputs, out=of_slack[:, :n_p])
        of_slack[:, :n_p] -= _sandwiches(Y, rows, self.pairs)
        a, b = self.real_pairs
        left, right = (np.searchsorted(side, np.arange(channels)) for side in (columns, rows))
        if self.structure.repeats:
            twist = _outers((0.5 + 0.5j) * V, left[a], Y, right[b])
            twist -= _outers((0.5 - 0.5j) * V, left[b], Y, right[a])
        else:
            twist = _outers(1j * V, left[a], Y, right[a])
        np.add(twist, adjoint(twist), out=of_slack[:, n_p:-1])
        of_slack[:, -1] = adjoint(V) @ V
        return of_slack, _sandwiches(W, np.arange(channels), self.pairs), inputs


def _outers(X: Array, first: Array, Y: Array, second: Array) -> Array:
    """Return ``xᴴy`` for the chosen rows: (count, len(first), corners, n, n)."""
    x, y = np.moveaxis(X, 2, 1)[:, first], np.moveaxis(Y, 2, 1)[:, second]
    return x[..., :, None].conj() * y[..., None, :]


def _sandwiches(X: Array, channels: Array, pairs: tuple[Array, ...]) -> Array:
    """Return ``XᴴEX`` for each basis matrix E, given the channel of each row of X."""
    a, b = pairs
    products = _outers(X, np.searchsorted(channels, a), X, np.searchsorted(channels, b))
    mixed = (0.5 + 0.5j) * products[:, a != b]
    products[:, a != b] = mixed + adjoint(mixed)
    for index in np.flatnonzero(np.bincount(channels)[a] > 1):
        part = X[:, :, channels == a[index]]
        products[:, index] = adjoint(part) @ part
    return products


class _NewtonSystem:
    """The linearised optimality conditions at one iterate, for any aim of the complementarity."""

    def __init__(self, state: _State, excess: Array, basis: _Basis) -> None:
        of_slack, of_scaling, inputs = basis.derivatives(state)
        self.cones = (state.slack, state.scaling)
        self.derivatives = (flatten(of_slack, 2), flatten(of_scaling, 2))
        S = state.level.reshape(-1, 1, 1, 1) * np.eye(excess.shape[-1]) - excess
        self.residuals = (state.slack.residual(S), state.scaling.residual(np.eye(state.D.shape[-1])))

        # P and G matter only up to a common factor; the last row and column fix it.
        count, size, n_p = len(excess), of_slack.shape[1], inputs.shape[1]
        matrix = np.zeros((count, size + 1, size + 1))
        for F in self.derivatives:
            matrix[:, : F.shape[1], : F.shape[1]] += F @ np.swapaxes(F, 1, 2)
        # G often has directions that change nothing, or that help without end. It may only grow gradually.
        a, b = basis.real_pairs
        sizes = np.sqrt(1 + np.abs(state.G).max(axis=2))
        restraint = state.mean_gap()[:, None] / (_G_GROWTH * sizes[:, a] * sizes[:, b]) ** 2
        matrix[:, n_p : size - 1, n_p : size - 1] += diagonal(restraint)
        gauge = np.einsum("kqjii,kji->kq", inputs, state.slack.point).real
        matrix[:, -1, :n_p] = matrix[:, :n_p, -1] = gauge
        self.units = np.ones((count, size + 1))
        curvature = np.einsum("kii->ki", matrix)[:, :-1]
        self.units[:, :-1] = np.where(curvature > 0, curvature, 1) ** -0.5
        self.units[:, -1] = 1 / np.abs(gauge * self.units[:, :n_p]).max(axis=1)
        self.matrix = matrix * self.units[:, :, None] * self.units[:, None, :]
        self.matrix[:, :-1, :-1] += 1e-14 * np.eye(size)

    def solve(self, aims: list[Array]) -> tuple[Array, list[Move]]:
        """Return the change of (P, G, λ) and the moves in each cone, whose two parts add up to ``aims``."""
        right = np.zeros_like(self.units)
        right[:, -2] = -1
        for cone, F, residual, aim in zip(self.cones, self.derivatives, self.residuals, aims, strict=True):
            wanted = flatten(diagonal(cone.point) + aim - residual, 1)
            right[:, : F.shape[1]] += (F @ wanted[..., None])[..., 0]
        change = (np.linalg.solve(self.matrix, (right * self.units)[..., None])[..., 0] * self.units)[:, :-1]
        moves = []
        for F, residual, aim in zip(self.derivatives, self.residuals, aims, strict=True):
            primal = (change[:, None, : F.shape[1]] @ F).view(complex).reshape(residual.shape) + residual
            moves.append(Move(primal, aim - primal))
        return change, moves


def _step(state: _State, excess: Array, basis: _Basis) -> _State:
    system = _NewtonSystem(state, excess, basis)
    cones = system.cones
    _, guesses = system.solve([-diagonal(cone.point) for cone in cones])
    reach = np.minimum(*(c.reach_of_guess(move) for c, move in zip(cones, guesses, strict=True)))
    target = state.mean_gap() * np.maximum((1 - reach) ** 2, 1e-3)
    # A guess that leaves the cones at once, as it does where μ is zero, is no guide to the curvature.
    trust = np.minimum(1, 3 * reach) ** 2
    change, moves = system.solve([c.aim(target, move, trust) for c, move in zip(cones, guesses, strict=True)])
    # The better the guess did, the closer to the boundary it is safe to go.
    share = 1 - np.clip(0.1 * (1 - reach), *_SHORT_OF_BOUNDARY)
    reach = np.minimum(*(c.reach(move) for c, move in zip(cones, moves, strict=True)))
    # Going far below zero proves nothing more, and would inflate G.
    to_zero = 1.5 * state.level / np.maximum(-change[:, -1], 1e-3 * state.level)
    return _advance(state, basis, change, moves, np.minimum(1, np.minimum(share * reach, to_zero)))


def _advance(state: _State, basis: _Basis, change: Array, moves: list[Move], length: Array) -> _State:
    """Take the step, and change to the coordinates in which the new P is the identity."""
    structure, n_p = basis.structure, len(basis.pairs[0])
    change, identity = change * length[:, None], np.eye(structure.n_channels)
    P = identity + basis.matrix(change[:, :n_p], basis.pairs)
    G = state.G + basis.matrix(change[:, n_p:-1], basis.real_pairs)

    # The step assumed that λP changes by dλ·I. This change of λ leaves S no smaller than it promised.
    planned, extremes = change[:, -1], np.linalg.eigvalsh(P)
    rise = planned / np.where(planned < 0, extremes[:, -1], extremes[:, 0])
    surplus = rise[:, None, None] * P - planned[:, None, None] * identity
    surplus = state.slack.in_frame(spread(surplus, structure.columns, structure.columns)[:, None])
    slack = state.slack.moved(moves[0].times(length, surplus))
    scaling = state.scaling.moved(moves[1].times(length))

    T = adjoint(np.linalg.cholesky(P))
    inverse = np.linalg.inv(T)
    return _State(
        structure.scale(state.N, T[:, None]),
        T @ state.D,
        adjoint(inverse) @ G @ inverse,
        state.level + rise,
        state.infeasibility * (1 - length),
        slack.transformed(spread(T, structure.columns, structure.columns)),
        scaling.transformed(T),
    )
