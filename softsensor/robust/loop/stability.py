"""Nominal stability of a loop, from the eigenvalues of all its states."""

from dataclasses import replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InfeasibleError
from softsensor.core.lti.connection import IllPosedLoop, connect, connect_responses
from softsensor.core.lti.delays import DelayedSystem, merge_integrators
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.modes import continuous_poles
from softsensor.robust.loop.bias_update import sampled_poles
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.ssv.blocks import FullBlock
from softsensor.robust.ssv.bounds import mu

PHASE_ERROR = 1e-9
# The most phase lag, in radians, that an approximant follows: it then has about 200 states.
MOST_LAG = 260.0
# A held bias has harmonics of its sampling frequency, and the approximants follow this many.
_HARMONICS = 5
_UNBOUNDED = np.array([np.inf + 0j])


def control_law(loop: Interconnection, on_estimate: bool) -> list[LinearSystem]:
    """Return the controller and the estimator, with signals named so that ``connect`` joins them.

    They read the plant's signals and ``"<output> setpoint"``, and write ``"<input> command"`` and
    ``"<output> estimate"``. An estimate that has a bias update is written as ``"<output> uncorrected"``,
    for :func:`bias_junctions` to complete.
    """
    K, E, inputs = loop.controller, loop.estimator, loop.settings.plant.inputs
    fed = [f"{name} estimate" if on_estimate and name in E.outputs else name for name in K.inputs]
    controller = replace(
        K,
        B=np.hstack([K.B, -K.B]),
        D=np.hstack([K.D, -K.D]),
        inputs=[*(f"{name} setpoint" for name in K.inputs), *fed],
        outputs=[f"{name} command" for name in K.outputs],
    )
    estimator = replace(
        E,
        inputs=[f"{name} command" if name in inputs else name for name in E.inputs],
        outputs=[f"{name} {'uncorrected' if name in loop.updates else 'estimate'}" for name in E.outputs],
    )
    return [controller, estimator]


def bias_junctions(loop: Interconnection) -> list[LinearSystem]:
    """Return the sums that add each ``"<output> bias"``, and give the error that a sample would show."""
    return [
        LinearSystem.static(
            [[0, 1, 1], [1, -1, 0]],
            [name, f"{name} uncorrected", f"{name} bias"],
            [f"{name} estimate", f"{name} sampled error"],
        )
        for name in loop.updates
    ]


def closed_loop_poles(loop: Interconnection, on_estimate: bool, gains: Array | float = 1.0) -> Array:
    """Return the poles as rates, with ``gains`` on the inputs. An ill-posed loop has one at infinity.

    Dead times are replaced by all-pass approximants that match them to rounding up to the last frequency
    where the loop's gain reaches 1. Beyond that no all-pass can move a pole across the imaginary axis,
    so the approximate loop is stable exactly when the true one is.
    """
    moved = list(loop.controller.outputs)
    valves = LinearSystem.static(np.eye(len(moved)) * gains, [f"{name} command" for name in moved], moved)
    law = [*control_law(loop, True), *bias_junctions(loop)] if on_estimate else control_law(loop, False)[:1]
    plant, parts = _in_feedback(loop, law), [*law, valves]
    updates = loop.updates if on_estimate else {}
    longest = plant.delays.max(initial=0.0) if loop.sample_time is None else 0.0
    try:
        crossover = last_crossover(plant, parts) if longest else 0.0
        if np.isinf(crossover):
            return _UNBOUNDED
        frequency = max([crossover, *(_HARMONICS * 2 * np.pi / each.every for each in updates.values())])
        rational = plant.rational(min(frequency, MOST_LAG / (longest or 1)), PHASE_ERROR)
        rational = rational if loop.settings.plant.delayed is None else merge_integrators(rational)
        signals = ([f"{name} {role}" for name in updates] for role in ("bias", "sampled error"))
        closed = replace(connect([rational, *parts], *signals), sample_time=loop.sample_time)
    except IllPosedLoop:
        return _UNBOUNDED
    poles = continuous_poles(closed)
    if crossover * longest > MOST_LAG and not (np.abs(poles[poles.real > 0]) * longest < MOST_LAG).any():
        raise InfeasibleError(
            "The loop's gain exceeds 1 at frequencies hundreds of times beyond its dead time, so its "
            "stability cannot be settled. Give the controller a filter that rolls off sooner."
        )
    if updates and decays(poles, loop):
        return np.append(poles, sampled_poles(closed, updates))
    return poles if on_estimate else np.append(poles, continuous_poles(loop.estimator))


def decays(poles: Array, loop: Interconnection) -> bool:
    """Say whether every mode dies out.

    An estimator that loses a direction leaves an integrator adrift, which rounding may put on either
    side of the axis. So a mode a million times slower than the band does not count as dying out.
    """
    fastest = np.abs(poles).max(initial=0.0) if loop.sample_time is None else 1 / loop.sample_time
    return bool((poles.real < -max(1e-6 * loop.band[0], 1e-14 * fastest)).all())


def _in_feedback(loop: Interconnection, law: list[LinearSystem]) -> DelayedSystem:
    """Return the plant with only the responses that are read, and only the moved inputs' dead times."""
    plant, moved, read = loop.plant, list(loop.controller.outputs), {n for part in law for n in part.inputs}
    rows = [name for name in plant.outputs if name in read]
    if loop.settings.plant.delayed is None:
        # Every state of a state-space model counts, even one that no signal shows.
        plant = replace(plant, core=plant.core.select(rows))
    else:
        rows += [name for name in loop.controller.inputs if name not in rows]
        # A disturbance can drive an integrator that the inputs cannot reach.
        drifting = [] if plant.core.is_stable() else loop.channels["disturbance"]
        plant = plant.select(rows, moved + drifting)
    return replace(plant, delays=plant.delays * np.isin(plant.inputs, moved)[plant.sources])


def last_crossover(plant: DelayedSystem, others: list[LinearSystem]) -> float:
    """Return a frequency beyond which no phases of the dead times close the loop; infinite if none."""
    late = plant.delays > 0
    taps, tap_of = np.unique(
        np.column_stack([plant.sources, plant.delays])[late], axis=0, return_inverse=True
    )
    cut, sources = [f"tap {k} of a dead time" for k in range(len(taps))], taps[:, 0].astype(int)
    feed = np.eye(len(plant.inputs) + len(cut))[plant.sources]
    feed[late] = np.eye(len(plant.inputs) + len(cut))[len(plant.inputs) + tap_of.ravel()]
    core = replace(plant.core, B=plant.core.B @ feed, D=plant.core.D @ feed, inputs=[*plant.inputs, *cut])
    causes, cause_of = np.unique(sources, return_inverse=True)
    signals, blocks = (cut, [plant.inputs[j] for j in causes]), [FullBlock(1, 1)] * len(cut)
    around = connect([core, *others], *signals)
    if around.D.any() and mu(around.D[cause_of], blocks).upper >= 1:
        return np.inf
    poles, slowest = around.poles(), 1 / plant.delays.max()
    ringing = poles.imag[poles.imag > slowest] * (1 + 1e-9)
    grid = np.union1d(np.geomspace(slowest, 1e4 * np.abs(poles).max(initial=slowest), 80), ringing)
    response = connect_responses([core, *others], *signals, grid)
    # The spectral radius of the magnitudes bounds μ, and usually settles it at no cost.
    gains = np.abs(np.linalg.eigvals(np.abs(response) @ np.eye(len(causes))[cause_of])).max(axis=1)
    doubtful = (gains >= 1) & (grid > MOST_LAG / 10 * slowest)
    if doubtful.any():
        gains[doubtful] = mu(response[doubtful][:, cause_of], blocks, tol=1e-2).upper
    high = np.flatnonzero(gains >= 1)
    return 1.25 * float(grid[min(high.max(initial=-1) + 1, len(grid) - 1)])
