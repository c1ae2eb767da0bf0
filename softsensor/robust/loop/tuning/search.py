"""The search for the settings with the least peak of μ, by rounds of sequential quadratic programming.

μ with real blocks is dear, and has no slope at its optimal scalings. So each round holds the plant's errors
at their worst corners, at the size that the present peak stands for, and lowers the highest complex μ
among those plants. Its result is then judged by the true μ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import optimize

from softsensor.core.arrays import Array
from softsensor.robust.loop.analysis import peak_of
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.margin import margin_of
from softsensor.robust.loop.stability import decays
from softsensor.robust.loop.tuning.family import TEST, Family
from softsensor.robust.ssv.bounds import MuBounds, mu

_ROUNDS = 8
_REACH = 1.5  # How far the logarithm of a setting may move in one round.
_POINTS_PER_DECADE, _FINE_POINTS_PER_DECADE = 12, 40
_MOST_CORNERS, _MOST_PARAMETERS_IN_FULL = 4, 4
# A step in phase between neighbouring frequencies beyond which the count of turns is in doubt.
_DOUBTFUL_TURN = 1.2
# Gains are cut by this factor at a time, for a margin that is clear of 1. A cut must gain 5% to count.
_BACK_OFF, _MOST_BACK_OFFS, _WANTED_MARGIN, _WORTHWHILE = 0.6, 8, 1.1, 1.05


def search(family: Family, start: Array) -> tuple[float, Array]:
    """Return the lowest peak that was reached from a stable start, and its point.

    Where the estimator's offset alone puts μ above 1, μ counts relative to that. Otherwise the peak would
    be the same for every controller, and the search would settle on any, however fragile.
    """
    loop, x, checked = family.loop, start, False
    uncertain, grid = bool(loop.errors.names), np.union1d(loop.grid(_POINTS_PER_DECADE), loop.above_band(2))
    corners, plants, level = np.zeros((0, len(loop.errors.names))), [family.nominal], np.inf
    if uncertain:
        level = _mixed_peak(family, x, plants)[0]
    best, enough = (level, x), 1.01 if uncertain else 1.001
    for _ in range(_ROUNDS):
        if uncertain:
            corners, plants = _worst_corners(family, x, grid, corners, 1 / level)
        problem = _Round(family, plants, grid, x, checked)
        before, (reached, found) = problem.curve(x).max(), problem.descend()
        if not decays(poles := family.poles(found), loop):
            checked = True
            continue
        x, previous = found, level
        # The peak leaves out what the round has judged above the band.
        if uncertain:
            peak, frequency = _mixed_peak(family, x, plants)
            level = max(peak, problem.above_band(x))
        else:
            peak, frequency = _complex_peak(family, x, poles)
            level = previous = max(peak, reached)
        best = min(best, (level, x), key=lambda each: each[0])
        if before < enough * reached and previous < enough * (level if uncertain else reached):
            break
        # The optimiser leans on the gaps of the grid, so each true peak joins it.
        grid = np.union1d(grid, frequency)
    return best


def backed_off(family: Family, x: Array, level: float) -> Array:
    """Lower the gains until robust stability holds to ``level``, if an allowance has let it slip."""
    best = 0.0, x
    if (family.allowed(family.loop.grid(4)) == 1).all():
        return x
    for _ in range(_MOST_BACK_OFFS):
        if not decays(poles := family.poles(x), family.loop):
            break
        margin = margin_of(family.closed(x), poles)
        if margin.guaranteed > _WORTHWHILE * best[0]:
            best = margin.guaranteed, x
        # No tuning prevents a drift.
        if margin.guaranteed * level >= _WANTED_MARGIN or margin.frequency == 0:
            break
        x = family.scaled(x, _BACK_OFF)
    return best[1]


def _complex_peak(family: Family, x: Array, poles: Array) -> tuple[float, float]:
    """Return the peak of μ over its allowance, and its frequency, for a plant with no stated errors."""
    peak = peak_of(family.closed(x), TEST, poles)
    curve = peak.curve / family.allowed(peak.frequencies)
    return float(curve.max()), float(peak.frequencies[curve.argmax()])


def _mixed_peak(family: Family, x: Array, plants: Sequence[Interconnection]) -> tuple[float, float]:
    """Likewise with real blocks, on a coarse grid and at the crests that the given plants show."""
    loop, fine = family.loop, family.loop.grid(_FINE_POINTS_PER_DECADE)
    heights = _Round(family, plants, fine, x).heights(x).max(axis=0)
    crests = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    chosen = np.union1d(
        np.arange(0, len(fine), _FINE_POINTS_PER_DECADE // 4), crests[np.argsort(-heights[crests])[:6]]
    )
    closed = loop.opened(fine).close(family.response(x, fine), loop.held, True)
    curve = mu(loop.weighted(TEST, closed, fine)[chosen], loop.blocks(TEST), tol=3e-3).upper
    return float((curve / family.allowed(fine[chosen])).max()), float(fine[heights.argmax()])


def _worst_corners(
    family: Family, x: Array, grid: Array, known: Array, size: float
) -> tuple[Array, list[Interconnection]]:
    """Return the signs (corners, parameters) of the worst corners, and the loop at each.

    The errors are ``size`` times the stated ones, or as much less as keeps all those loops stable.
    """
    names, coarse = family.loop.errors.names, grid[grid <= family.loop.band[1]][::3]

    def loops(signs: Array, size: float) -> list[Interconnection]:
        return [family.corner(size * each) for each in signs]

    def harm(signs: Array) -> Array:
        return _Round(family, loops(signs, size), coarse, x).heights(x)

    if len(names) <= _MOST_PARAMETERS_IN_FULL:
        signs = np.array(list(product((1.0, -1.0), repeat=len(names))))
    else:
        # Each parameter alone shows which of its signs does harm at each frequency.
        alone = harm(np.vstack([np.eye(len(names)), -np.eye(len(names))]))
        signs = np.unique(
            np.vstack([np.where(np.subtract(*np.split(alone, 2)).T < 0, -1.0, 1.0), known]), axis=0
        )
    heights = harm(signs)
    # The corners that are the worst at some frequency come first, since others could soon lead there.
    leads = np.where(heights == heights.max(axis=0), heights, heights / 2).max(axis=1)
    signs = signs[np.argsort(-leads, kind="stable")[:_MOST_CORNERS]]
    while not _Round(family, plants := loops(signs, size), grid, x).keeps_stable(x) and size > 1e-6:
        size *= 0.7
    return signs, plants


@dataclass
class _Round:
    """Minimises the highest μ over some plants and a grid, from a point that is nominally stable.

    A trial is stable if its return difference makes as many turns as that of the start, on every plant.
    Where that is in doubt, or if ``checked``, the nominal loop's poles decide.
    """

    family: Family
    plants: Sequence[Interconnection]
    grid: Array
    start: Array
    checked: bool = False
    _last: tuple[bytes, MuBounds | None] = field(default=(b"", None))
    _best: tuple[float, Array] = field(default=(np.inf, np.zeros(0)))

    def __post_init__(self) -> None:
        loop = self.family.nominal
        self._allowed = np.tile(self.family.allowed(self.grid), (len(self.plants), 1))
        self._path = np.union1d(np.geomspace(1e-4, 1, 13) * self.grid[0], self.grid)
        self._blocks, self._outside = loop.blocks(TEST), self.grid > loop.band[1]

    def heights(self, x: Array) -> Array:
        """Return μ roughly, of shape (plants, frequencies), whether or not the loops are stable."""
        return mu(self._matrices(x), self._blocks, tol=1e-2).upper

    def curve(self, x: Array) -> Array:
        """Return μ for all plants and frequencies; infinite if a loop is not stable."""
        bounds = self._bounds(x)
        return np.full(self._allowed.size, np.inf) if bounds is None else bounds.upper.ravel()

    def above_band(self, x: Array) -> float:
        """Return the peak of μ for robust stability above the band."""
        return float(self.heights(x)[:, self._outside].max(initial=0.0))

    def keeps_stable(self, x: Array) -> bool:
        """Say whether the loop is stable on every plant."""
        reference = self._return_difference(self.family.nominal, self.start)
        ratios = np.array([self._return_difference(each, x) for each in self.plants]) / reference
        turns = np.unwrap(np.angle(ratios))
        same = bool((np.abs(turns[:, [0, -1]]) < np.pi / 2).all())
        in_doubt = np.abs(np.diff(turns)).max() > _DOUBTFUL_TURN
        if self.plants == [self.family.nominal] and (self.checked or in_doubt or not same):
            return self.family.is_stable(x)
        return same and (not self.checked or self.family.is_stable(x))

    def descend(self) -> tuple[float, Array]:
        """Return the lowest peak and its point, by lowering a log level that stays above log μ."""
        x, level = self.start, self.curve(self.start).max()
        if np.isinf(level):
            return level, x
        last, ones = np.eye(len(x) + 1)[-1], np.ones((self._allowed.size, 1))
        constraint = {
            "type": "ineq",
            "fun": lambda z: z[-1] - np.log(np.clip(self.curve(z[:-1]), 1e-12, 1e3 * level)),
            "jac": lambda z: np.hstack([-self._slopes(z[:-1]), ones]),
        }
        optimize.minimize(
            lambda z: z[-1],
            np.append(x, np.log(level)),
            jac=lambda z: last,
            method="SLSQP",
            bounds=[*zip(x - _REACH, x + _REACH, strict=True), (None, None)],
            constraints=constraint,
            options={"maxiter": 30, "ftol": 1e-4 if len(self.plants) == 1 else 1e-3},
        )
        return self._best

    def _return_difference(self, loop: Interconnection, x: Array) -> Array:
        around = loop.opened(self._path).around(self.family.response(x, self._path), loop.held, True)
        count = around.shape[1]
        return np.linalg.det(np.eye(count) - around[..., :count])

    def _matrices(self, x: Array) -> Array:
        loop, controller = self.family.nominal, self.family.response(x, self.grid)
        closed = [each.opened(self.grid).close(controller, loop.held, True) for each in self.plants]
        M = np.array([loop.weighted(TEST, each, self.grid) for each in closed])
        M = M / self._allowed[..., None, None]
        # Above the band, robust stability alone is judged.
        M[:, self._outside, loop.n_uncertain :] = 0
        return M

    def _bounds(self, x: Array) -> MuBounds | None:
        if self._last[0] != x.tobytes():
            bounds = mu(self._matrices(x), self._blocks, tol=1e-5) if self.keeps_stable(x) else None
            if bounds is not None and bounds.upper.max() < self._best[0]:
                self._best = float(bounds.upper.max()), x.copy()
            self._last = x.tobytes(), bounds
        return self._last[1]

    def _slopes(self, x: Array) -> Array:
        """Return those of log μ, (cases, settings). At their optimum the scalings can be held."""
        bounds, step = self._bounds(x), 1e-6
        if bounds is None:
            return np.zeros((self._allowed.size, len(x)))
        scaled = bounds.scale(self._matrices(x))
        U, values, Vh = np.linalg.svd(scaled, full_matrices=False)
        moved = np.array([bounds.scale(self._matrices(each)) for each in x + step * np.eye(len(x))])
        changes = np.einsum("pfi,kpfij,pfj->pfk", U[..., 0].conj(), moved - scaled, Vh[..., 0, :].conj()).real
        return (changes / (step * np.maximum(values[..., :1], 1e-12))).reshape(-1, len(x))
