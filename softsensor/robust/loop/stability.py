"""Nominal stability of a loop, from the eigenvalues of all its states."""

from dataclasses import replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import IllPosedLoop, connect, connect_responses, pade, side_by_side
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.modes import continuous_poles
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.ssv.blocks import FullBlock
from softsensor.robust.ssv.bounds import mu

_MOST_PADE_ORDER = 200
_UNBOUNDED = np.array([np.inf + 0j])


def control_law(loop: Interconnection, on_estimate: bool) -> list[LinearSystem]:
    """Return the controller and the estimator, with signals named so that ``connect`` joins them.

    They read the plant's signals and ``"<output> setpoint"``, and write ``"<input> command"`` and
    ``"<output> estimate"``.
    """
    K, E, inputs = loop.controller, loop.estimator, loop.terms.plant.inputs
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
        outputs=[f"{name} estimate" for name in E.outputs],
    )
    return [controller, estimator]


def actuators(loop: Interconnection, order: int, gains: Array | float = 1.0) -> LinearSystem:
    """Return the system from the commands to the inputs: gains, and Padé approximants of the dead times."""
    A, B, C, D = side_by_side([pade(delay, order) for delay in loop.delays])
    moved = list(loop.controller.outputs)
    return LinearSystem(A, B * gains, C, D * gains, [f"{name} command" for name in moved], moved)


def closed_loop_poles(loop: Interconnection, on_estimate: bool, gains: Array | float = 1.0) -> Array:
    """Return the poles as rates, with ``gains`` on the inputs. An ill-posed loop has one at infinity.

    Dead time is replaced by an all-pass approximant that matches it to rounding up to the last
    frequency where the loop's gain reaches 1. Beyond that no all-pass can move a pole across the
    imaginary axis, so the approximate loop is stable exactly when the true one is.
    """
    parts = _parts(loop, on_estimate)
    try:
        reach = _last_crossover(loop, on_estimate, gains) * loop.delays.max() if loop.delays.any() else 0.0
        if np.isinf(reach):
            return _UNBOUNDED
        order = int(0.75 * reach) + 8
        poles = continuous_poles(
            connect([*parts, actuators(loop, min(order, _MOST_PADE_ORDER), gains)], [], [])
        )
    except IllPosedLoop:
        return _UNBOUNDED
    if order > _MOST_PADE_ORDER and not (np.abs(poles[poles.real > 0]) * loop.delays.max() < 200).any():
        raise InputError(
            "The loop's gain exceeds 1 at frequencies hundreds of times beyond its dead time, so its "
            "stability cannot be settled. Give the controller a filter that rolls off sooner."
        )
    return poles if on_estimate else np.append(poles, continuous_poles(loop.estimator))


def decays(poles: Array, loop: Interconnection) -> bool:
    """Say whether every mode dies out.

    An estimator that loses a direction leaves an integrator adrift, which rounding may put on either
    side of the axis. So a mode a million times slower than the band does not count as dying out.
    """
    fastest = np.abs(poles).max(initial=0.0) if loop.sample_time is None else 1 / loop.sample_time
    return bool((poles.real < -max(1e-6 * loop.band[0], 1e-14 * fastest)).all())


def _parts(loop: Interconnection, on_estimate: bool) -> list[LinearSystem]:
    """Return the systems that the feedback passes through, with only the signals that it uses."""
    law = control_law(loop, on_estimate)[: 1 + on_estimate]
    read = {name for part in law for name in part.inputs}
    return [
        loop.plant.select([name for name in loop.plant.outputs if name in read], loop.controller.outputs),
        *law,
    ]


def _last_crossover(loop: Interconnection, on_estimate: bool, gains: Array | float) -> float:
    """Return a frequency beyond which no phase of the delayed inputs closes the loop; infinite if none."""
    blocks = [FullBlock(1, 1)] * np.count_nonzero(loop.delays)
    valves = actuators(loop, 0, gains)
    cut = [
        f"{name} early" if delay else name for name, delay in zip(valves.outputs, loop.delays, strict=True)
    ]
    late = [name for name in valves.outputs if name not in cut]
    parts = [*_parts(loop, on_estimate), replace(valves, outputs=cut)]
    around = connect(parts, late, [f"{name} early" for name in late])
    if mu(around.D, blocks).upper >= 1:
        return np.inf
    poles, slowest = around.poles(), 1 / loop.delays.max()
    ringing = poles.imag[poles.imag > slowest] * (1 + 1e-9)
    grid = np.union1d(np.geomspace(slowest, 1e4 * np.abs(poles).max(initial=slowest), 80), ringing)
    response = connect_responses(parts, around.inputs, around.outputs, grid)
    high = np.flatnonzero(mu(response, blocks, tol=1e-2).upper >= 1)
    return 1.25 * float(grid[min(high.max(initial=-1) + 1, len(grid) - 1)])
