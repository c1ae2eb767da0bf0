"""Skewed μ: the largest gain of a performance channel over an uncertainty of fixed size."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.robust.ssv.blocks import Block, FullBlock, Structure
from softsensor.robust.ssv.bounds import DEFAULT_TOLERANCE, MuBounds, check_tolerance, mu

_WIDEST_LOG_GAIN = 250.0
_LOWER_ROUNDS = 4
_ENTRIES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class GainBounds:
    """Bounds on a worst-case gain. ``...`` is the shape of the stack that M came in.

    Attributes
    ----------
    upper : float or ndarray of shape (...)
        No uncertainty of norm 1 or less gives a larger gain. Infinite where one may make the loop singular.
    lower : float or ndarray of shape (...), or None
        The gain that ``perturbation`` gives. None unless it was asked for.
    perturbation : ndarray of shape (..., rows, columns), or None
        The worst uncertainty found, of norm 1 or less, without the performance block.
    proof : MuBounds
        The scalings that bound μ by 1 once M's performance rows are divided by ``upper``. Where ``upper``
        is zero or infinite those rows are set to zero, which leaves the μ of the uncertainty alone.
    """

    upper: Array
    lower: Array | None
    perturbation: Array | None = field(repr=False)
    proof: MuBounds = field(repr=False)


def skewed_mu(
    M: ArrayLike, blocks: Iterable[Block], lower: bool = False, *, tol: float = DEFAULT_TOLERANCE
) -> GainBounds:
    """Bound the largest singular value of ``M22 + M21 Δ (I - M11 Δ)⁻¹ M12`` over all Δ with ``‖Δ‖ ≤ 1``.

    μ grows the uncertainty and the performance block together. This holds the uncertainty at its stated
    size, and so says how bad performance can really be.

    Parameters
    ----------
    M : array_like of shape (..., m, n)
        One matrix or a stack of them, with the performance rows and columns last.
    blocks : list of FullBlock, ScalarBlock and RealBlock
        As for `mu`. The last is the performance block, and must be a FullBlock.
    lower : bool, default False
        Whether to search for a lower bound too, with the uncertainty that attains it.
    tol : float, default 1e-7
        The relative accuracy of the search for the upper bound.

    Returns
    -------
    GainBounds

    See Also
    --------
    worst_case_gain : The peak over frequency, for a system.

    Examples
    --------
    The gain ``1 / (1 - 0.5 δ)`` reaches 2 at δ = 1:

    >>> from softsensor.robust import FullBlock, RealBlock, skewed_mu
    >>> print(round(skewed_mu([[0.5, 1], [0.5, 1]], [RealBlock(), FullBlock(1, 1)]).upper, 3))
    2.0
    """
    structure = Structure.of(blocks)
    uncertainty = uncertainty_of(structure)
    M, tol = structure.check(M), check_tolerance(tol)
    stack, flat = M.shape[:-2], M.reshape(-1, *structure.shape)
    # Near instability a small error in μ is a large one in the gain.
    problem = _Problem(structure, uncertainty, check_tolerance(tol / 100))
    pieces = np.array_split(flat, 1 + flat.size // _ENTRIES_AT_ONCE)
    upper = [problem.upper(piece, tol) for piece in pieces]
    bound = np.concatenate(upper).reshape(stack)
    proof = mu(problem.weighted(M, bound), structure.blocks, tol=problem.tol)
    if not lower:
        return GainBounds(bound[()], None, None, proof)
    gains, deltas = zip(*map(problem.lower, pieces, upper), strict=True)
    attained = np.concatenate(gains).reshape(stack)
    perturbation = np.concatenate(deltas).reshape(stack + uncertainty.shape[::-1])
    return GainBounds(np.maximum(bound, attained)[()], attained[()], perturbation, proof)


def uncertainty_of(structure: Structure) -> Structure:
    """Return the blocks before the performance block."""
    if len(structure.blocks) < 2 or not isinstance(structure.blocks[-1], FullBlock):
        raise InputError(
            "A worst-case gain needs at least one uncertainty block and then, last, a FullBlock for "
            f"performance, not {list(structure.blocks)}."
        )
    return Structure(structure.blocks[:-1])


@dataclass(frozen=True)
class _Problem:
    structure: Structure
    uncertainty: Structure
    tol: float

    def weighted(self, M: Array, gain: Array) -> Array:
        """Divide the performance rows by a gain."""
        weighted = M.astype(complex)
        weighted[..., self.uncertainty.shape[0] :, :] /= np.where(gain > 0, gain, np.inf)[..., None, None]
        return weighted

    def upper(self, M: Array, tol: float) -> Array:
        """Return the least gain at which the upper bound on μ of the weighted M is one."""
        from scipy.optimize.elementwise import bracket_root, find_root

        m, n = self.uncertainty.shape
        gains = np.full(len(M), np.inf)
        robust = np.flatnonzero(mu(M[:, :m, :n], self.uncertainty.blocks, tol=self.tol).upper < 1)
        if not len(robust):
            return gains
        M = M[robust]
        guess = mu(M, self.structure.blocks, tol=1e-2).upper + np.linalg.norm(M[:, m:, n:], 2, axis=(1, 2))
        guess[guess == 0] = 1

        def shortfall(log_gain: Array, index: Array) -> Array:
            gain = guess[index] * np.exp(np.clip(log_gain, -_WIDEST_LOG_GAIN, _WIDEST_LOG_GAIN))
            bound = mu(self.weighted(M[index], gain), self.structure.blocks, tol=self.tol).upper
            return np.log(np.maximum(bound, 1e-300))

        index = np.arange(len(M))
        search = bracket_root(shortfall, np.full(len(M), -1.0), 0.5, args=(index,), maxiter=9)
        found = np.flatnonzero(search.success)
        gains[robust] = np.where(search.f_bracket[0] < 0, 0, np.inf)
        if len(found):
            bracket = tuple(end[found] for end in search.bracket)
            root = find_root(shortfall, bracket, args=(found,), tolerances={"xatol": tol, "xrtol": 0})
            safe = np.where(np.array(root.f_bracket) <= 0, root.bracket, np.inf).min(axis=0)
            gains[robust[found]] = guess[found] * np.exp(safe)
        return gains

    def lower(self, M: Array, upper: Array) -> tuple[Array, Array]:
        """Return the largest gain found and its uncertainty.

        A perturbation that shows μ > 1 for M weighted by some gain raises the gain above that, so each
        round aims at the best so far.
        """
        m, n = self.uncertainty.shape
        gains, worst = np.linalg.norm(M[:, m:, n:], 2, axis=(1, 2)), np.zeros((len(M), n, m), dtype=complex)
        doubtful = np.flatnonzero(np.isinf(upper))
        alone = mu(M[doubtful, :m, :n], self.uncertainty.blocks, lower=True)
        singular = np.asarray(alone.lower) >= 1 - 1e-12
        gains[doubtful[singular]] = np.inf
        worst[doubtful[singular]] = np.asarray(alone.perturbation)[singular]

        aim = np.where(np.isinf(upper), 1e3 * np.abs(M).max(axis=(1, 2)), upper)
        for _ in range(_LOWER_ROUNDS):
            open_ = np.flatnonzero(gains < upper * (1 - 1e3 * self.tol))
            found = mu(self.weighted(M[open_], aim[open_]), self.structure.blocks, lower=True, tol=self.tol)
            delta, bound = np.asarray(found.perturbation)[:, :n, :m], np.asarray(found.lower)[:, None, None]
            for candidate in (delta * np.minimum(bound, 1), delta * bound):
                closed = self._gain(M[open_], candidate)
                better = closed > gains[open_]
                gains[open_[better]], worst[open_[better]] = closed[better], candidate[better]
            aim = gains
        return gains, worst

    def _gain(self, M: Array, delta: Array) -> Array:
        m, n = self.uncertainty.shape
        inner = np.linalg.solve(np.eye(m) - M[:, :m, :n] @ delta, M[:, :m, n:])
        return np.linalg.norm(M[:, m:, n:] + M[:, m:, :n] @ delta @ inner, 2, axis=(1, 2))
