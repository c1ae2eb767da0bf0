"""A sensor's linear relation in engineering units, from which every export is written."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.online.engine import Engine
from softsensor.online.fitting.affine import Taps, find_taps, may_be_linear
from softsensor.online.fitting.pipeline import as_given, memory_of


@dataclass(frozen=True, eq=False)
class States:
    """``s[k+1] = transition @ s[k] + drive @ x[k] + constant``, of which ``readout @ s[k]`` is the effect.

    With steady tags ``x`` the states rest at ``rest @ x + rest_constant``.
    """

    transition: Array
    drive: Array
    constant: Array
    readout: Array
    rest: Array
    rest_constant: Array


@dataclass(frozen=True, eq=False)
class Relation:
    """``y[k] = constant + bias + Σ weights[:, lag] @ x[k - lag]``, plus the effect of any ``states``.

    ``weights`` has shape (targets, lags, tags), and only the tags that count are listed. ``low`` and
    ``high`` bound the range in which the sensor calls a tag Good.
    """

    tags: list[str]
    targets: list[str]
    units: dict[str, str]
    constant: Array
    bias: Array
    weights: Array
    states: States | None
    low: Array
    high: Array
    notes: list[str]

    @property
    def has_memory(self) -> bool:
        return self.states is not None or self.weights.shape[1] > 1

    @classmethod
    def of(cls, engine: Engine, units: dict[str, str]) -> "Relation":
        runner, habits = engine.runner, engine.screen.habits
        if not all(map(may_be_linear, (*runner.anatomy.front, runner.anatomy.core, *runner.anatomy.back))):
            raise _not_linear(engine)
        origin = np.full(len(engine.targets), 0.5)
        to_units = _linear(engine, runner.anatomy.to_units, origin, origin / 8)
        slope = to_units.weights[0].T
        if runner.filter is None:
            taps = _linear(
                engine, partial(_predict, engine), habits.centre, habits.scale, memory_of(runner.estimator)
            )
            weights, states = taps.weights[::-1].transpose(2, 0, 1), None
            constant = taps.level - weights.sum(axis=1) @ taps.centre
        else:
            weights, constant, states = _state_space(engine, slope, to_units.level - slope @ origin)
        used = (
            np.abs(weights).sum(axis=(0, 1)) + (0 if states is None else np.abs(states.drive).sum(axis=0)) > 0
        )
        if not used.any():
            raise InputError("The sensor's estimates depend on no tag, so there is nothing to export.")
        if states is not None:
            states = States(**vars(states) | {"drive": states.drive[:, used], "rest": states.rest[:, used]})
        return cls(
            tags=[tag for tag, kept in zip(engine.tags, used, strict=True) if kept],
            targets=engine.targets,
            units=units,
            constant=constant,
            bias=slope @ [correction.bias for correction in engine.corrections],
            weights=weights[:, :, used],
            states=states,
            low=habits.low[used],
            high=habits.high[used],
            notes=_notes(engine),
        )


def _predict(engine: Engine, rows: Array) -> Array:
    estimates = engine.runner.estimator.predict(as_given(rows, engine.runner.columns))
    return np.asarray(estimates, dtype=float).reshape(len(rows), -1)


def _linear(engine: Engine, function: Any, centre: Array, scale: Array, memory: int = 0) -> Taps:
    taps = find_taps(function, centre, scale, memory)
    if taps is None:
        raise _not_linear(engine)
    return taps


def _state_space(engine: Engine, slope: Array, level: Array) -> tuple[Array, Array, States]:
    """Fold the linear steps before and after a filter into its matrices."""
    runner, anatomy = engine.runner, engine.runner.anatomy
    model, system = anatomy.core.model_, anatomy.core.model_.system
    if not anatomy.front:
        into, offset = np.eye(len(engine.tags)), -model.input_point
    elif runner.taps is None:
        raise _not_linear(engine)
    elif anatomy.window:
        raise InputError("A state-space filter behind Lags cannot be exported; use one or the other.")
    else:
        into = runner.taps.weights[0].T
        offset = runner.taps.level - into @ runner.taps.centre - model.input_point
    B, rest = system.B, system.steady_states
    states = States(system.A, B @ into, B @ offset, slope @ system.C, rest @ into, rest @ offset)
    return (
        (slope @ system.D @ into)[:, None],
        slope @ (system.D @ offset + model.output_point) + level,
        states,
    )


def _not_linear(engine: Engine) -> ValueError:
    anatomy = engine.runner.anatomy
    names = " + ".join(type(piece).__name__ for piece in (*anatomy.front, anatomy.core, *anatomy.back))
    return InputError(
        f"Only a linear sensor can be exported, and {names} is not known to be one. Use PCR, PLS, "
        "BayesianFIR or another linear estimator, with scalers or Lags at most; or run this one from its "
        "saved file."
    )


def _notes(engine: Engine) -> list[str]:
    clock, notes = engine.clock, []
    if engine.runner.memory:
        every = f"every {show_duration(clock.spacing)}" if clock.timed and clock.regular else "per row"
        notes.append(f"It has memory: run it exactly once {every}, as it was fitted.")
    notes += [
        "Left out: the laboratory update (the bias stays at its value at export until you change it),",
        "the intervals, the status, and the detection and replacement of dead, frozen and faulty sensors.",
    ]
    if engine.runner.tracker is not None:
        notes.append("Also left out: the drifting offset, and all that was learnt in service after the fit.")
    return notes
