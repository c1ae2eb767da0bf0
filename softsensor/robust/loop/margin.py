"""How many times its stated uncertainty a loop surely survives, and which errors end it."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.text import joined, number
from softsensor.core.errors import InfeasibleError
from softsensor.plants import LinearPlant, UncertainParameter
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.ssv.blocks import FullBlock
from softsensor.robust.ssv.bounds import mu
from softsensor.robust.ssv.peaks import MuPeak, mu_peak

_TOLERANCE, _REAL_TOLERANCE, _ROUGH = 1e-5, 1e-3, 1e-2
_POINTS_PER_DECADE = 10
_DECADES_ABOVE_BAND = 4
# The margin has no performance block and no disturbances, so it can afford more real blocks than the tests.
_MOST_REAL = 16
# Real μ may be zero on a whole grid. The search then ends where complex μ is this far below its peak.
_ROLLED_OFF = 1e-3
# Beyond this phase lag of the dead times, in radians, real μ is a thicket of spikes as high as complex μ.
_MOST_LAG = 60.0
_REACH_ROUNDS, _REACH_TOLERANCE, _LONGEST_REACH = 8, 3e-3, 100.0
# With a bias update, all corners of this many parameters are tried, and the margin falls in such steps.
_MOST_PARAMETERS_IN_FULL, _STEP_DOWN = 4, 0.95
# An error that is below this share of the largest in the worst combination is not named.
_MINOR = 0.25
# A parameter that moves more elements than this, and in both directions, is called by its name.
_MOST_SPELT_OUT = 3


@dataclass(frozen=True)
class Margin:
    """A guaranteed margin, and the frequency and parameter values at which the loop is nearest its end."""

    guaranteed: float
    frequency: float = np.nan
    errors: dict[str, float] = field(default_factory=dict)


def margin_of(loop: Interconnection, poles: Array) -> Margin:
    """Return the margin of a loop that is stable on its estimates, over all frequencies."""
    loop = loop.with_errors_from(loop.controller.outputs, _MOST_REAL)
    if not loop.n_uncertain:
        return Margin(np.inf)
    found = _consistent_margin(loop, poles)
    if not loop.updates:
        return found
    # A slow bias update can destabilise at its own sampling rate, which its average response hides.
    settled = _consistent_margin(replace(loop, settled=True, _opened={}), poles)
    return _confirmed(loop, min(found, settled, key=lambda each: each.guaranteed))


def _confirmed(loop: Interconnection, margin: Margin) -> Margin:
    """Lower a margin until the sampled loop itself is stable at the corners of the plant's errors."""
    names, size = loop.errors.names, min(margin.guaranteed, _LONGEST_REACH)
    if len(names) <= _MOST_PARAMETERS_IN_FULL:
        corners = list(product((-1.0, 1.0), repeat=len(names))) if names else []
    else:
        corners = [tuple(np.sign([margin.errors.get(name, 0.0) for name in names]))]

    def is_stable(errors: dict[str, float]) -> bool:
        given = loop.settings
        settings = replace(given, plant=given.plant.perturbed(errors), disturbances=0 * given.disturbances)
        corner = Interconnection.of(settings, loop.controller, loop.estimator)
        try:
            return decays(closed_loop_poles(corner, True), corner)
        except InfeasibleError:
            return False

    for signs in corners:
        # At the margin itself a pole may lie on the axis.
        while size > _ROUGH and not is_stable(
            errors := {name: (1 - _ROUGH) * size * sign for name, sign in zip(names, signs, strict=True)}
        ):
            size *= _STEP_DOWN
            margin = Margin(size, np.pi / max(each.every for each in loop.updates.values()), errors)
    return margin


def _consistent_margin(loop: Interconnection, poles: Array) -> Margin:
    """Find the multiple of the errors that is also the one at which the dead times' blocks are exact."""
    found = _margin(loop, poles)
    if not loop.errors.has_dead_times:
        return found
    proved, tried, reach = Margin(0.0), [], 1.0
    for _ in range(_REACH_ROUNDS):
        gap = np.log(np.clip(found.guaranteed, 1e-300, _LONGEST_REACH) / reach)
        if gap > -_REACH_TOLERANCE or not any(part.is_dead_time for part in loop.errors.covered):
            sure = replace(found, guaranteed=min(found.guaranteed, reach))
            proved = max(sure, proved, key=lambda each: each.guaranteed)
        if abs(gap) < _REACH_TOLERANCE:
            break
        # The gap falls as the reach grows: interpolate between the nearest tries on either side of zero.
        tried.append((np.log(reach), gap))
        short, long = ([each for each in tried if (each[1] > 0) == side] for side in (True, False))
        if short and long:
            (x0, gap0), (x1, gap1) = max(short), min(long)
            reach = np.exp(x0 + (x1 - x0) * gap0 / (gap0 - gap1))
        else:
            reach *= np.exp(gap)
        found = _margin(loop.with_errors(replace(loop.errors, reach=reach)), poles)
    return proved


def _margin(loop: Interconnection, poles: Array) -> Margin:
    grid = np.union1d(loop.grid(_POINTS_PER_DECADE, poles), loop.above_band(_DECADES_ABOVE_BAND))
    if loop.settled:
        # Half as far again as the Nyquist frequency, since a phase lead moves the crossing beyond it.
        end = min(1.5 * np.pi / max(each.every for each in loop.updates.values()), grid[-1])
        grid = np.union1d(grid[grid < end], np.linspace(0, end, 19)[1:])
    # This is the steady gain, or for an entry that integrates, a very large number.
    slow = _seen_by_errors(loop, loop.near_zero(poles))[0]
    steady = mu(slow.real - slow.imag, loop.uncertainty_blocks, bool(loop.errors.real), tol=_TOLERANCE)
    if loop.errors.real:
        peak, beyond = _real_peak(loop, grid, poles, float(steady.upper))
    else:
        peak, beyond = _peak(loop, grid, poles, _roughly(loop, grid[::2]).max() / 2), 0.0
    guaranteed = _inverse(max(float(steady.upper), peak.peak, beyond))
    drifts = peak.peak < (1 + _ROUGH) * steady.upper
    bounds, frequency = (steady, 0.0) if drifts else (peak.bounds, peak.frequency)
    if not bounds.lower:
        return Margin(guaranteed, frequency)
    sizes, values = loop.errors.real_sizes, np.diagonal(np.asarray(bounds.perturbation)).real
    places = loop.n_complex + np.cumsum([0, *sizes.values()])[:-1]
    return Margin(guaranteed, frequency, dict(zip(sizes, values[places].tolist(), strict=True)))


def _real_peak(loop: Interconnection, grid: Array, poles: Array, known: float) -> tuple[MuPeak, float]:
    """Return the peak of μ with real blocks, and a bound on μ above the frequencies that were searched.

    Real μ is dear and spiky, so the search ends where a complex cover of the errors no longer exceeds it.
    """
    covered = loop.with_errors(loop.errors.all_covered())
    dense = np.unique(np.concatenate([grid, *loop.ripples(grid)]))
    cover = _roughly(covered, dense)
    probes = np.append(grid[grid <= loop.band[1]][::4], dense[cover.argmax()])
    floor = max(known, _roughly(loop, probes).max() / (1 + 3 * _ROUGH))
    high = np.flatnonzero(cover * (1 + 10 * _ROUGH) >= max(floor, _ROLLED_OFF * cover.max()))
    top = min(dense[min(high.max(initial=0) + 1, len(dense) - 1)], _MOST_LAG / (loop.longest_delay or 1e-300))
    peak = _peak(loop, np.append(grid[grid < top], top), poles, floor)
    beyond = (
        _peak(covered, np.append(top, grid[grid > top]), poles, peak.peak).peak if top < grid[-1] else 0.0
    )
    return peak, beyond


def _roughly(loop: Interconnection, frequencies: Array) -> Array:
    return mu(_seen_by_errors(loop, frequencies), loop.uncertainty_blocks, tol=_ROUGH).upper


def _peak(loop: Interconnection, grid: Array, poles: Array, floor: float) -> MuPeak:
    """Return the peak of μ, or ``floor`` if that is higher."""

    def matrices(frequencies: Array) -> Array:
        # A last block on its own sets the floor, which spares the search all the spikes and ripples below it.
        M = np.pad(_seen_by_errors(loop, frequencies), [(0, 0), (0, 1), (0, 1)])
        M[:, -1, -1] = floor
        return M

    blocks, is_real = [*loop.uncertainty_blocks, FullBlock(1, 1)], bool(loop.errors.real)
    grid, hints = loop.with_ripples(grid, matrices, blocks), loop.resonances(poles, grid[-1])
    tol = _REAL_TOLERANCE if is_real else _TOLERANCE
    return mu_peak(matrices, blocks, grid, poles=hints, lower=is_real, tol=tol)


def _seen_by_errors(loop: Interconnection, frequencies: Array) -> Array:
    return loop.closed(frequencies, True).uncertain[..., : loop.n_uncertain]


def _inverse(peak: float) -> float:
    return float(1 / peak) if peak else np.inf


def describe(margin: Margin, loop: Interconnection) -> str:
    """Say in the plant's words which errors bring the loop nearest to instability, and how it then fails."""
    if np.isnan(margin.frequency) or np.isinf(margin.guaranteed):
        return ""
    plant, largest = loop.settings.plant, max(map(abs, margin.errors.values()), default=0.0)
    touched = {each.name: each.within(loop.responses, loop.controller.outputs) for each in plant.uncertainty}
    if not margin.frequency:  # Dead times play no part at steady state.
        touched = {name: replace(each, dead_times={}) for name, each in touched.items()}
    words = [
        phrase
        for name, value in margin.errors.items()
        if abs(value) > _MINOR * largest
        for phrase in _phrases(touched[name], value, plant)
    ]
    if not words and any(touched.values()):
        words.append("errors in the model's elements")
    for kind, noun in (("uncertainty in", "input"), ("gain of", "sensor")):
        if names := loop.channels[kind]:
            words.append(f"the {noun} uncertainty of {joined(names, 4)}")
    period = f"{number(2 * np.pi / margin.frequency, 2)} {plant.time_unit}" if margin.frequency else ""
    failure = f"oscillates with a period of about {period}" if period else "drifts away without oscillating"
    return f"The worst combination is {joined(words, 10)}: the loop then {failure}."


def _phrases(parameter: UncertainParameter, value: float, plant: LinearPlant) -> list[str]:
    """Say which way a parameter moves its gains and its dead times."""
    # Just above zero frequency this has the sign of the steady gain, or of an integrator's slope.
    slow = plant.frequency_response(1e-9 / (plant.exact.delays.max(initial=0.0) or 1.0))[0]
    signs = np.where(slow.real - slow.imag < 0, -1, 1)
    rows, columns = plant.system.outputs, plant.system.inputs
    gains = {
        (i, j): size * signs[rows.index(i), columns.index(j)] for (i, j), size in parameter.gains.items()
    }
    kinds = [("gain", gains, "weaker", "stronger"), ("dead time", parameter.dead_times, "shorter", "longer")]
    moves = [
        (noun, [key for key, size in changes.items() if (size * value > 0) == more], len(changes), way)
        for noun, changes, *ways in kinds
        for more, way in zip((False, True), ways, strict=True)
    ]
    if any(0 < len(elements) < count > _MOST_SPELT_OUT for _, elements, count, _ in moves):
        return [f"the errors of {parameter.name} at their {'positive' if value > 0 else 'negative'} end"]
    return [
        _named(noun, elements, len(elements) == count, way)
        for noun, elements, count, way in moves
        if elements
    ]


def _named(noun: str, elements: list[tuple[str, str]], is_all: bool, way: str) -> str:
    responses, causes = (list(dict.fromkeys(names)) for names in zip(*elements, strict=True))
    if len(elements) == 1:
        return f"a {way} {noun} from {causes[0]} to {responses[0]}"
    if len(causes) == 1 and is_all and len(responses) > 2:
        return f"{way} {noun}s from {causes[0]}"
    if len(elements) == len(causes) * len(responses):
        return f"{way} {noun}s from {joined(causes, 3)} to {joined(responses, 3)}"
    return f"{way} {noun}s from {joined((f'{j} to {i}' for i, j in elements), 3)}"
