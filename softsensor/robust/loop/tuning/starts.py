"""Stable controllers for the search to start from."""

from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np
from scipy import optimize

from softsensor.core.arrays import Array
from softsensor.core.names import positions
from softsensor.plants.modes import continuous_poles
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.pid import PID
from softsensor.robust.loop.tuning.family import TEST, Family, allowance
from softsensor.robust.ssv.bounds import mu

_STARTS = 2
_MOST_SIGN_CHANGES = 4
# Crossover frequencies to try, in units of one over the response time.
_SPEEDS = np.append([1e-4, 1e-3], np.geomspace(0.01, 100, 9))
# Integral times, in units of one over the crossover. The last resort is nearly pure integral action, for an
# estimate whose transient is many times its lasting change: a slow loop of that kind is always stable.
_INTEGRAL_TIMES, _NEARLY_PURE_INTEGRAL = (0.5, 5.0), (0.002,)
# An unstable pole needs a crossover above it, at these multiples.
_ABOVE_UNSTABLE_POLE = np.array([1.0, 2.0, 4.0, 8.0])
_STABILISING_STEPS = 150


def stable_starts(
    loop: Interconnection, derivative: bool, given: Sequence[PID]
) -> list[tuple[Family, Array]]:
    """Return the best stable controllers among those given and a range of speeds; none if there are none."""
    # The sign of the steady gain, which for an integrating response is that of its slope.
    slow = _paired(loop, 1e-4 * loop.band[0])
    usual = np.where(slow.real - slow.imag < 0, -1.0, 1.0)
    flips = product((1, -1), repeat=min(len(usual), _MOST_SIGN_CHANGES))
    families = [
        Family(loop, usual * np.pad(each, (0, len(usual) - len(each)), constant_values=1)) for each in flips
    ]
    growth = continuous_poles(loop.plant.core).real.max(initial=0.0)
    is_unstable = growth > 1e-6 * loop.band[0]
    guesses = list(_guesses(loop, _SPEEDS / loop.settings.response_time, [0.1] * derivative))
    if is_unstable:
        for lead in (0.1, 1.0, 3.0)[: 3 if derivative else 1]:
            guesses += _guesses(loop, growth * _ABOVE_UNSTABLE_POLE, [lead] * derivative)
    own = [(Family(loop, np.sign([each.gain for each in given])), _point(given, derivative))] if given else []
    own = [(family, x) for family, x in own if family.is_stable(x)]
    slow_guesses = list(
        _guesses(loop, _SPEEDS / loop.settings.response_time, [0.1] * derivative, _NEARLY_PURE_INTEGRAL)
    )
    for points, family in product((guesses, slow_guesses), families):
        ranked = _ranked([*own, *((family, x) for x in points)])
        if stable := list(islice(((each, x) for each, x in ranked if each.is_stable(x)), _STARTS)):
            return stable
    for family in families if is_unstable else ():
        if family.is_stable(x := _stabilised(family, guesses)):
            return [(family, x)]
    return []


def _paired(loop: Interconnection, frequency: float) -> Array:
    """Return the response of each controlled output to its own input."""
    plant = loop.settings.plant
    return plant.frequency_response(frequency)[0, loop.held, positions(loop.controller.outputs, plant.inputs)]


def _guesses(
    loop: Interconnection, crossovers: Array, lead: list[float], integral: Sequence[float] = _INTEGRAL_TIMES
) -> Iterator[Array]:
    """Yield settings for each crossover. ``lead`` holds the derivative time in units of one over that."""
    for crossover in crossovers:
        size = np.abs(_paired(loop, crossover))
        for time in np.array(integral) / crossover:
            times = [time, *(share * min(time, 1 / crossover) for share in lead)]
            boost = np.hypot(1, 1 / (crossover * time)) * np.hypot(1, crossover * sum(times[1:]))
            gain = 1 / (np.where(size > 0, size, 1.0) * boost)
            yield np.log(np.column_stack([gain, np.tile(times, (len(gain), 1))])).ravel()


def _point(controllers: Sequence[PID], derivative: bool) -> Array:
    # A derivative time far below the integral time changes little, and has a logarithm.
    settings = [
        (abs(c.gain), c.integral_time, c.derivative_time or 1e-3 * c.integral_time) for c in controllers
    ]
    return np.log(settings)[:, : 2 + derivative].ravel()


def _ranked(candidates: list[tuple[Family, Array]]) -> list[tuple[Family, Array]]:
    """Order candidates by the nominal plant's μ on a coarse grid, which costs less than their stability."""
    loop = candidates[0][0].nominal
    grid = loop.grid(4)
    opened, allowed = loop.opened(grid), allowance(loop, grid)
    try:
        closed = [opened.close(family.response(x, grid), loop.held, True) for family, x in candidates]
    except np.linalg.LinAlgError:  # One of them is ill posed; the check of stability will pass over it.
        return candidates
    curves = mu([loop.weighted(TEST, each, grid) for each in closed], loop.blocks(TEST), tol=1e-3).upper
    return [candidates[k] for k in np.argsort((curves / allowed).max(axis=1), kind="stable")]


def _stabilised(family: Family, guesses: list[Array]) -> Array:
    """Move the least unstable guess so as to push the rightmost pole to the left, until it decays."""

    def growth(x: Array) -> float:
        return float(np.minimum(family.poles(np.clip(x, -100, 100)).real.max(), 1e100))

    def stop_when_stable(intermediate_result: optimize.OptimizeResult) -> None:
        if family.is_stable(intermediate_result.x):
            raise StopIteration

    start = min(guesses, key=growth)
    simplex = np.vstack([start, start + np.eye(len(start))])
    options = {"maxfev": _STABILISING_STEPS, "initial_simplex": simplex}
    return optimize.minimize(
        growth, start, method="Nelder-Mead", callback=stop_when_stable, options=options
    ).x
