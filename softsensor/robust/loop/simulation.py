"""Time responses of a loop that is closed on an estimator."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, positive
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.connection import (
    connect,
    in_series,
    pade,
    sample_delays,
    side_by_side,
    tustin,
    whole_samples,
)
from softsensor.core.lti.delays import merge_integrators
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions
from softsensor.plants import Feedback, NonlinearPlant
from softsensor.plants.simulation import time_grid
from softsensor.robust.loop.bias_update import bias_filter
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.linearization import Linearized
from softsensor.robust.loop.stability import bias_junctions, closed_loop_poles, control_law, decays

Steps = dict[str, dict[float, float]]

_PADE_ORDER = 10
# The plant's own dead times are followed up to where the longest lags by this many radians.
_LAG_FOLLOWED = 30.0
_MOST_CORNER_INPUTS = 10
# An input that is always 1 carries the estimator's error at the operating point.
_UNIT = "constant input"


def simulate(
    loop: Interconnection,
    estimator: Linearized,
    times: ArrayLike,
    changes: Mapping[str, Any],
    model: NonlinearPlant | None,
    gains: Array,
    setpoint_lag: float,
    on_estimate: bool,
) -> pd.DataFrame:
    """See :meth:`EstimatorLoop.simulate`; ``gains`` is for the moved inputs."""
    grid, plant = time_grid(times), loop.settings.plant
    steps = _steps(changes, loop) | {_UNIT: {grid[0] - 1: 1.0}}
    if not decays(closed_loop_poles(loop, on_estimate, gains), loop):
        warnings.warn("The loop is unstable, so its responses do not settle.", ModelWarning, stacklevel=3)
    controller, linear = control_law(loop, on_estimate)
    if setpoint_lag:
        controller = _lagged(controller, positive(setpoint_lag, "setpoint_lag"), loop)
    bias = estimator.value - plant.operating_point[list(loop.estimator.outputs)].to_numpy()
    linear = replace(
        linear,
        B=np.column_stack([linear.B, np.zeros(linear.n_states)]),
        D=np.column_stack([linear.D, bias]),
        inputs=[*linear.inputs, _UNIT],
    )
    valves = _actuators(loop, gains)
    setpoints = list(controller.inputs[: len(loop.held)])
    estimates, updating = [f"{name} estimate" for name in loop.estimator.outputs], _bias_updates(loop)
    shown = [*plant.signals, *estimates, *setpoints, *controller.outputs]
    point = _operating_point(loop)
    if model is None:
        closed = _closed_loop(loop, [controller, linear, *updating], valves, setpoints, shown)
        values = _respond(closed, grid, steps, point)
        return pd.DataFrame(values, index=pd.Index(grid, name="time"), columns=shown) + point[shown]
    _check_model(model, loop)
    feedback = _feedback(loop, estimator, model, [controller, *updating, _delayed(loop, valves)], linear)
    if _UNIT not in feedback.controller.system.inputs:
        del steps[_UNIT]
    return model.simulate(grid, steps, feedback=feedback)[shown]


def worst_input_gains(loop: Interconnection) -> dict[str, float]:
    """Return the corner of the steady input uncertainty that is unstable or has the largest control error."""
    moved, grid = list(loop.controller.outputs), loop.grid(20)
    if len(moved) > _MOST_CORNER_INPUTS:
        raise InputError(f"The corners of at most {_MOST_CORNER_INPUTS} inputs are searched; choose gains.")
    weight = loop.settings.input_uncertainty.select(moved).frequency_response(1e-6 * grid[0])[0]
    sizes = np.round(np.abs(weight).sum(axis=1), 9)
    signals = loop.closed(grid, True)
    errors = loop.error_weight("robust_control", grid) @ signals.control_error
    M = np.concatenate([signals.commands, errors], axis=1)

    def harm(gains: Array) -> tuple[bool, float]:
        poles = closed_loop_poles(loop, True, gains)
        if not decays(poles, loop):
            return True, float(poles.real.max())
        return False, float(np.linalg.norm(_with_gains(loop, M, gains), 2, axis=(1, 2)).max())

    corners = [1 + sizes * np.array(signs) for signs in product((1, -1), repeat=len(moved))]
    return dict(zip(moved, max(corners, key=harm).tolist(), strict=True))


def _actuators(loop: Interconnection, gains: Array) -> LinearSystem:
    """Return the system from the commands to the inputs. A digital loop has its dead times in the plant."""
    moved = list(loop.controller.outputs)
    delays = loop.settings.dead_time[moved] * (loop.sample_time is None)
    A, B, C, D = side_by_side([pade(delay, _PADE_ORDER) for delay in delays])
    return LinearSystem(A, B * gains, C, D * gains, [f"{name} command" for name in moved], moved)


def _bias_updates(loop: Interconnection) -> list[LinearSystem]:
    """Return the systems that correct the estimates."""
    filters = [
        replace(bias_filter(update), inputs=[f"{name} sampled error"], outputs=[f"{name} bias"])
        for name, update in loop.updates.items()
    ]
    step = loop.sample_time
    return [*bias_junctions(loop), *(each if step is None else tustin(each, step) for each in filters)]


def _plant(loop: Interconnection) -> LinearSystem:
    plant = loop.settings.plant
    exact = plant.exact if loop.sample_time is None else loop.plant
    system = exact.rational(_LAG_FOLLOWED / (exact.delays.max(initial=0.0) or 1.0))
    return system if plant.delayed is None else merge_integrators(system)


def _with_gains(loop: Interconnection, M: Array, gains: Array) -> Array:
    """Close the input error channels of ``M``, whose first rows are the commands, on fixed gains."""
    uncertain = positions(loop.channels["uncertainty in"], loop.controller.outputs)
    m, k, signals = len(gains), len(uncertain), slice(loop.n_uncertain, None)
    read = (gains - 1)[uncertain, None] * M[:, uncertain]
    entering = np.linalg.solve(np.eye(k) - read[..., :k], read[..., signals])
    return M[:, m:, signals] + M[:, m:, :k] @ entering


def _steps(changes: Mapping[str, Any], loop: Interconnection) -> Steps:
    held, steps = list(loop.controller.inputs), {}
    positions(changes, held + loop.settings.plant.disturbances, "controlled output or disturbance")
    for name, change in changes.items():
        pairs = sorted(change.items()) if hasattr(change, "items") else [(-np.finfo(float).max, change)]
        table = finite(pairs, f"The change of {name}, a number or {{time: value}},").reshape(-1, 2)
        steps[f"{name} setpoint" if name in held else name] = dict(table.tolist())
    return steps


def _lagged(controller: LinearSystem, lag: float, loop: Interconnection) -> LinearSystem:
    """Put a first-order filter on the controller's setpoints, which are its first inputs."""
    chosen = np.eye(len(loop.held), len(controller.inputs))
    others = np.eye(len(controller.inputs)) - chosen.T @ chosen
    filters = LinearSystem(-np.eye(len(chosen)) / lag, chosen / lag, chosen.T, others, controller.inputs)
    return in_series(filters if loop.sample_time is None else tustin(filters, loop.sample_time), controller)


def _operating_point(loop: Interconnection) -> pd.Series:
    point = loop.settings.plant.operating_point
    copies = [point.add_suffix(f" {role}") for role in ("estimate", "uncorrected", "setpoint", "command")]
    copies += [0 * point.add_suffix(f" {role}") for role in ("bias", "sampled error")]
    return pd.concat([point, *copies, pd.Series({_UNIT: 0.0})])


def _closed_loop(
    loop: Interconnection,
    law: list[LinearSystem],
    valves: LinearSystem,
    setpoints: list[str],
    shown: list[str],
) -> LinearSystem:
    plant, parts, step = loop.settings.plant, [_plant(loop), *law, valves], loop.sample_time
    if step is not None:
        # The sampled plant holds the dead times, so the inputs are delayed once more for display.
        whole, rest = whole_samples(loop.settings.dead_time.to_numpy(), step)
        arrived = [f"{name} arrived" for name in plant.inputs]
        parts.append(replace(sample_delays(whole + (rest > 0), step), inputs=plant.inputs, outputs=arrived))
        shown = [f"{name} arrived" if name in plant.inputs else name for name in shown]
    idle = [name for name in plant.inputs if name not in valves.outputs]
    return replace(connect(parts, [*setpoints, *plant.disturbances, *idle, _UNIT], shown), sample_time=step)


def _respond(closed: LinearSystem, grid: Array, steps: Steps, point: pd.Series) -> Array:
    """Return the exact response to steps; of a digital loop, at the last sample before each time."""
    if closed.sample_time is None:
        jumps = [time for each in steps.values() for time in each if grid[0] < time < grid[-1]]
        moments = np.union1d(grid, jumps)
        slack, rows = 0.0, np.searchsorted(moments, grid)
    else:
        slack, rows = 1e-9 * closed.sample_time, whole_samples(grid - grid[0], closed.sample_time)[0]
        moments = grid[0] + closed.sample_time * np.arange(rows[-1] + 1)
    given = np.zeros((len(moments), len(closed.inputs)))
    for name, each in steps.items():
        for time, value in each.items():
            given[moments + slack >= time, closed.inputs.index(name)] = value - point[name]
    with np.errstate(over="ignore", invalid="ignore"):
        if closed.sample_time is not None:
            return closed.simulate(given)[0][rows]
        states, sampled = np.zeros((len(moments), closed.n_states)), {}
        for k, gap in enumerate(np.diff(moments)):
            key = f"{gap:.11e}"
            if key not in sampled:
                sampled[key] = closed.discretize(gap)
            states[k + 1] = sampled[key].A @ states[k] + sampled[key].B @ given[k]
        return (states @ closed.C.T + given @ closed.D.T)[rows]


def _check_model(model: Any, loop: Interconnection) -> None:
    if not isinstance(model, NonlinearPlant):
        raise InputError(
            f"model must be a nonlinear plant, such as BinaryColumn(), not {type(model).__name__}."
        )
    point = loop.settings.plant.operating_point
    positions(point.index, model.signals, "signal of the model")
    own = model.linearize().operating_point[point.index]
    if apart := list(point.index[~np.isclose(own, point, rtol=1e-6, atol=1e-9)]):
        raise InputError(
            f"The model's operating point differs from the plant's in {listing(apart, 3)}; give the "
            "model that the plant was linearised from."
        )


def _delayed(loop: Interconnection, valves: LinearSystem) -> LinearSystem:
    """Add the dead times that a digital loop keeps in its sampled plant."""
    if loop.sample_time is None:
        return valves
    whole, rest = whole_samples(loop.settings.dead_time[list(valves.outputs)].to_numpy(), loop.sample_time)
    if rest.any():
        raise InputError(
            f"To simulate a digital loop on a nonlinear model, make each dead time a whole multiple of "
            f"the sample time, {loop.sample_time:g}."
        )
    return replace(in_series(valves, sample_delays(whole, loop.sample_time)), outputs=valves.outputs)


def _feedback(
    loop: Interconnection,
    estimator: Linearized,
    model: NonlinearPlant,
    law: list[LinearSystem],
    linear: LinearSystem,
) -> Feedback:
    function, read = estimator.function, list(loop.estimator.inputs)
    if function is not None and (linear.n_states or not set(read) <= set(model.measurements)):
        message = "A nonlinear estimator that has memory or reads inputs is simulated by its linearisation."
        warnings.warn(message, ModelWarning, stacklevel=4)
        function = None
    parts = [*law, *([linear] if function is None else [])]
    made = [name for part in parts for name in part.outputs]
    wanted = dict.fromkeys(name for part in parts for name in part.inputs)
    given = [name for name in wanted if name not in made and not name.endswith(" command")]
    whole, point = replace(connect(parts, given, made), sample_time=loop.sample_time), _operating_point(loop)
    joined = LinearModel(whole, point[given].to_numpy(), point[made].to_numpy())
    if function is None:
        return Feedback(joined)
    columns = positions(read, model.measurements)
    return Feedback(joined, linear.outputs, lambda rows: function(rows[:, columns]))
