"""Decentralised PI and PID controllers that minimise the peak of μ for robust control."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import permutations, product

import numpy as np
from scipy import optimize

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.linalg import pinv
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions
from softsensor.core.progress import progress
from softsensor.plants.controllability import controllability
from softsensor.robust.loop.analysis import peak_of
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.pid import PID, decentralized
from softsensor.robust.loop.settings import LoopSettings
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.ssv.bounds import MuBounds, mu

_TEST = "robust_control"
_STARTS = 2
_ROUNDS = 8
_REACH = 1.5  # How far the logarithm of a setting may move in one round.
_MOST_SIGN_CHANGES = 4
_PAIRINGS = 3
_MOST_PERMUTED = 6
_LAST_RESORT = 1e6


def tune(
    terms: LoopSettings, estimator: LinearSystem, pairing: Mapping[str, str] | None, derivative: bool
) -> tuple[PID, ...]:
    """Return the best controllers found; ``pairing`` gives the input for each controlled output."""
    if pairing is not None and not (isinstance(pairing, Mapping) and pairing):
        raise InputError("pairing must give an input for each output to control, as {output: input}.")
    choices = pairings(terms) if pairing is None else [dict(pairing)]
    for pairs in choices:
        positions(pairs, terms.plant.outputs, "output")
        positions(pairs.values(), terms.plant.inputs, "input")
        trial = decentralized([PID(moved, held, 1.0, 1.0) for held, moved in pairs.items()])
        loop, results = Interconnection.of(terms, trial, estimator), []
        grid = np.union1d(loop.grid(12), loop.above_band(2))
        with progress("Tuning the controllers", _STARTS) as bar:
            for signs, start in _starts(loop, derivative):
                results.append(_Search(loop, signs, grid).run(start))
                bar.advance(status=f"μ {min(peak for peak, _ in results):.3f}")
        if results:
            if pairing is None:
                _warn_of_outputs_left_free(terms, pairs)
            return min(results, key=lambda result: result[0])[1]
    raise InputError(
        f"No stable PI control of {listing(choices[0])} by {listing(choices[0].values())} was found. Try "
        "another pairing or response_time, or give the loop a controller."
    )


def _warn_of_outputs_left_free(terms: LoopSettings, pairs: Mapping[str, str]) -> None:
    plant = terms.plant
    if len(pairs) < min(len(plant.outputs), len(plant.inputs)):
        free = [name for name in plant.outputs if name not in pairs]
        warnings.warn(
            f"The loop controls {listing(pairs)} and leaves {listing(free)} free: the steady gain is "
            "singular or nearly so, so the inputs cannot hold them all. Give a pairing to choose others.",
            ModelWarning,
            stacklevel=4,
        )


def pairings(terms: LoopSettings) -> list[dict[str, str]]:
    """Return a few pairings of the same outputs and inputs, the most promising first.

    The relative gains should be near 1 at the bandwidth and positive at steady state. So should
    Niederlinski's index be, or no integral action is stable.
    """
    plant, able = terms.plant, controllability(terms.plant)
    if not able.outputs:
        raise InputError(f"No input moves {listing(plant.outputs)}, so there is no loop; check the model.")
    system = plant.system.select(plant.outputs, plant.inputs)
    if len(able.outputs) < min(system.D.shape):
        system = system.select(able.outputs, able.inputs)
    frequencies = [1e-4 * terms.band[0], 1 / terms.response_time]
    gains = system.frequency_response(frequencies) / terms.scales[system.outputs].to_numpy()[:, None]
    gains /= np.linalg.norm(gains, axis=1, keepdims=True) + np.finfo(float).tiny
    steady, fast = (gain * pinv(gain).T for gain in gains)
    costs = np.abs(fast - 1) + _LAST_RESORT * (steady.real <= 1e-9)
    rows, columns = optimize.linear_sum_assignment(costs)

    def cost(order: tuple[int, ...]) -> float:
        paired = gains[0][np.ix_(rows, order)]
        index = (np.linalg.det(paired) * np.diag(paired).prod().conj()).real
        return float(costs[rows, order].sum() + _LAST_RESORT * (index <= 0))

    orders = sorted(permutations(columns), key=cost) if len(rows) <= _MOST_PERMUTED else [tuple(columns)]
    return [
        {system.outputs[i]: system.inputs[j] for i, j in zip(rows, order, strict=True)}
        for order in orders[:_PAIRINGS]
    ]


def _starts(loop: Interconnection, derivative: bool) -> list[tuple[Array, Array]]:
    """Return the signs and log settings of the best stable controllers among a range of speeds."""
    paired = loop.terms.plant.system.select(loop.controller.inputs, loop.controller.outputs)
    # The sign of the steady gain, which for an integrating response is that of its slope.
    slow = np.diag(paired.frequency_response(1e-4 * loop.band[0])[0])
    usual = np.where(slow.real - slow.imag < 0, -1.0, 1.0)
    for flips in product((1, -1), repeat=min(len(usual), _MOST_SIGN_CHANGES)):
        signs = usual * np.pad(flips, (0, len(usual) - len(flips)), constant_values=1)
        search = _Search(loop, signs, loop.grid(4))
        scored = [(search.curve(x).max(), x) for x in _guesses(paired, loop.terms.response_time, derivative)]
        stable = sorted((each for each in scored if np.isfinite(each[0])), key=lambda each: each[0])
        if stable:
            return [(signs, start) for _, start in stable[:_STARTS]]
    return []


def _guesses(paired: LinearSystem, response_time: float, derivative: bool) -> Iterator[Array]:
    for crossover in np.append([1e-4, 1e-3], np.geomspace(0.01, 100, 9)) / response_time:
        size = np.abs(np.diag(paired.frequency_response(crossover)[0]))
        for time in np.array([0.5, 5.0]) / crossover:
            gain = 1 / (np.where(size > 0, size, 1.0) * np.hypot(1, 1 / (crossover * time)))
            times = [time, 0.1 * min(time, 1 / crossover)][: 1 + derivative]
            yield np.log(np.column_stack([gain, np.tile(times, (len(gain), 1))])).ravel()


def _allowance(loop: Interconnection, frequencies: Array) -> Array:
    """Return the μ that the estimator's steady offset gives under any integral action, or 1 if lower."""
    try:
        return np.maximum(mu(loop.offset_matrix(frequencies), loop.blocks(_TEST), tol=1e-3).upper, 1.0)
    except ValueError:  # The estimates cannot all be held, so no start will be stable either.
        return np.ones(len(frequencies))


@dataclass
class _Search:
    """Minimises the highest μ on a grid over the log settings, by sequential quadratic programming.

    Where the estimator's offset alone puts μ above 1, μ counts relative to that. Otherwise the peak would
    be the same for every controller, and the search would settle on any, however fragile.
    """

    loop: Interconnection
    signs: Array
    grid: Array
    _last: tuple[bytes, MuBounds | None] = field(default=(b"", None))
    _best: tuple[float, Array] = field(default=(np.inf, np.zeros(0)))

    def __post_init__(self) -> None:
        self._allowed = _allowance(self.loop, self.grid)

    def run(self, start: Array) -> tuple[float, tuple[PID, ...]]:
        """Return the lowest refined peak that was reached, and its controllers."""
        x, best = start, (np.inf, self.controllers(start))
        for _ in range(_ROUNDS):
            self._last, self._best = (b"", None), (np.inf, x)
            before = self.curve(x).max()
            self._descend(x, before)
            level, x = self._best
            loop = self._closed(x)
            peak = peak_of(loop, _TEST, closed_loop_poles(loop, True))
            curve = peak.curve / _allowance(loop, peak.frequencies)
            best = min(best, (max(curve.max(), level), self.controllers(x)), key=lambda each: each[0])
            if max(curve.max(), before) < 1.001 * level:
                break
            # The optimiser leans on the gaps of the grid, so each true peak joins it.
            self.grid = np.union1d(self.grid, peak.frequencies[curve.argmax()])
            self._allowed = _allowance(loop, self.grid)
        return best

    def controllers(self, x: Array) -> tuple[PID, ...]:
        """Return the controllers with these log settings."""
        system, settings = self.loop.controller, np.exp(x).reshape(len(self.signs), -1)
        settings[:, 0] *= self.signs
        rows = zip(system.outputs, system.inputs, settings.tolist(), strict=True)
        return tuple(PID(moved, held, *values) for moved, held, values in rows)

    def curve(self, x: Array) -> Array:
        """Return μ on the grid; infinite if the loop is not stable."""
        bounds = self._bounds(x)
        return np.full(len(self.grid), np.inf) if bounds is None else bounds.upper

    def _closed(self, x: Array) -> Interconnection:
        return self.loop.with_controller(decentralized(self.controllers(x)))

    def _matrices(self, loop: Interconnection) -> Array:
        M = loop.matrix(_TEST, self.grid) / self._allowed[:, None, None]
        # Above the band, robust stability alone is judged.
        M[self.grid > loop.band[1], loop.n_uncertain :] = 0
        return M

    def _bounds(self, x: Array) -> MuBounds | None:
        if self._last[0] != x.tobytes():
            loop, bounds = self._closed(x), None
            with suppress(ValueError):  # A trial whose stability cannot be settled is no candidate.
                if decays(closed_loop_poles(loop, True), loop):
                    bounds = mu(self._matrices(loop), loop.blocks(_TEST), tol=1e-5)
            if bounds is not None and bounds.upper.max() < self._best[0]:
                self._best = float(bounds.upper.max()), x.copy()
            self._last = x.tobytes(), bounds
        return self._last[1]

    def _slopes(self, x: Array) -> Array:
        """Return those of log μ, (frequencies, settings). At their optimum the scalings can be held."""
        bounds, step = self._bounds(x), 1e-6
        if bounds is None:
            return np.zeros((len(self.grid), len(x)))
        scaled = bounds.scale(self._matrices(self._closed(x)))
        U, values, Vh = np.linalg.svd(scaled, full_matrices=False)
        moved = np.array(
            [bounds.scale(self._matrices(self._closed(each))) for each in x + step * np.eye(len(x))]
        )
        changes = np.einsum("fi,kfij,fj->fk", U[..., 0].conj(), moved - scaled, Vh[:, 0].conj()).real
        return changes / (step * np.maximum(values[:, :1], 1e-12))

    def _descend(self, x: Array, level: float) -> None:
        """Minimise a log level that stays above log μ everywhere; ``_bounds`` keeps the best point."""
        last, ones = np.eye(len(x) + 1)[-1], np.ones((len(self.grid), 1))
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
            options={"maxiter": 30, "ftol": 1e-4},
        )
