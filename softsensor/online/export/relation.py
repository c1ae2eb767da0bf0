"""A sensor's linear relation in engineering units, from which every export is written."""

from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.pipeline import Steps, linear_model, memory_of
from softsensor.core.probing import Rows, linear_slopes, on_arrays
from softsensor.core.protocols import LinearMember
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.online.engine import Engine

# The exported bias update looks back this far for the estimate at a sample's time: two days, which covers
# a weekend's backlog in the laboratory, within a number of rows that a controller's memory can hold.
_LOOK_BACK = 2 * 86_400 * 10**6
_FEWEST_ROWS, _MOST_ROWS = 200, 3000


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
class BiasSettings:
    """The sensor's bias update, (targets,) each in engineering units, and how many rows it looks back."""

    gain: Array
    max_bias: Array
    half_width: Array
    rows: int


@dataclass(frozen=True, eq=False)
class Relation:
    """``y[k] = constant + bias + Σ weights[:, lag] @ x[k - lag]``, plus the effect of any ``states``.

    ``weights`` has shape (targets, lags, tags), and only the tags that count are listed. ``low`` and
    ``high`` bound the range in which the sensor calls a tag Good, and ``bounds`` (2, targets) the
    estimates. ``notes`` are what every form of export must say.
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
    bounds: Array
    update: BiasSettings
    notes: list[str]

    @property
    def has_memory(self) -> bool:
        return self.states is not None or self.weights.shape[1] > 1

    @classmethod
    def of(cls, engine: Engine, units: dict[str, str]) -> "Relation":
        model = _FittedPipeline(engine, engine.runner.steps)
        member, (slope, _) = model.member(), model.back()
        weights, constant, states = model.relation(member)
        used = np.asarray(weights.any(axis=(0, 1)) | (states is not None and states.drive.any(axis=0)))
        if not used.any():
            raise InputError("The sensor's estimates depend on no tag, so there is nothing to export.")
        if states is not None:
            states = replace(states, drive=states.drive[:, used], rest=states.rest[:, used])
        weights = weights[:, : np.flatnonzero(weights.any(axis=(0, 2))).max(initial=0) + 1, used]
        size = np.abs(np.diag(slope))
        return cls(
            tags=[tag for tag, kept in zip(engine.tags, used, strict=True) if kept],
            targets=engine.targets,
            units=units,
            constant=constant,
            bias=slope @ [each.bias for each in engine.corrections],
            weights=weights,
            states=states,
            low=engine.ranges.low[used],
            high=engine.ranges.high[used],
            bounds=engine.bounds,
            update=_bias_settings(engine, size),
            notes=[
                *_about_model(model, member, size),
                *_about_spacing(engine, states is not None or weights.shape[1] > 1),
            ],
        )


@dataclass(frozen=True, eq=False)
class _FittedPipeline:
    """A sensor's fitted pipeline. Each method gives a part in linear form, or says that it has none."""

    engine: Engine
    steps: Steps

    def member(self) -> LinearMember | None:
        """Return the linear member that a nonlinear core offers in its place."""
        if not hasattr(self.steps.core, "linear_member") or linear_model(self.steps.core) is not None:
            return None
        return LinearMember(*self.steps.core.linear_member(self.engine.runner.tracker))

    def relation(self, member: LinearMember | None) -> tuple[Array, Array, States | None]:
        """Return the weights (targets, lags, tags), the constants and any states."""
        estimator = self.engine.runner.estimator
        if member is not None:
            taps, constant = self._around(member)
            return taps.transpose(1, 0, 2), constant, None
        if self.engine.runner.filter is not None:
            return self._state_space()
        taps, constant = self._of_tags(estimator.predict, memory_of(estimator))
        return taps.transpose(1, 0, 2), constant, None

    def back(self) -> tuple[Array, Array]:
        """Return the slope (targets, targets) and the constant of the way to engineering units."""
        origin = np.full(len(self.engine.targets), 0.5)
        taps, constant = self._linear(self.steps.to_units, origin, origin / 8, 0)
        return taps[0], constant

    def _front(self) -> tuple[Array, Array]:
        if not self.steps.front:
            return np.eye(len(self.engine.tags))[None], np.zeros(len(self.engine.tags))
        return self._of_tags(self.steps.features, sum(map(memory_of, self.steps.front)))

    def _around(self, member: LinearMember) -> tuple[Array, Array]:
        """Fold the linear steps before and after the core into its member."""
        (into, offset), (slope, level) = self._front(), self.back()
        taps = np.zeros((len(into) + len(member.taps) - 1, len(level), into.shape[2]))
        for lag, matrix in enumerate(into):
            taps[lag : lag + len(member.taps)] += slope @ member.taps @ matrix
        return taps, slope @ (member.intercept + member.taps.sum(axis=0) @ offset) + level

    def _state_space(self) -> tuple[Array, Array, States]:
        """Fold the linear steps before and after a filter into its matrices."""
        (taps, offset), (slope, level), model = self._front(), self.back(), self.steps.core.model_
        if taps[1:].any():
            raise InputError("A state-space filter behind Lags cannot be exported; use one or the other.")
        into, offset, system = taps[0], offset - model.input_point, model.system
        B, rest = system.B, system.steady_states
        states = States(system.A, B @ into, B @ offset, slope @ system.C, rest @ into, rest @ offset)
        constant = slope @ (system.D @ offset + model.output_point) + level
        return (slope @ system.D @ into)[:, None], constant, states

    def _of_tags(self, method: Rows, memory: int) -> tuple[Array, Array]:
        ranges = self.engine.ranges
        return self._linear(
            on_arrays(method, self.engine.runner.columns), ranges.centre, ranges.scale, memory
        )

    def _linear(self, function: Rows, centre: Array, scale: Array, memory: int) -> tuple[Array, Array]:
        """Return a function's taps (lags, outputs, inputs) and its constant."""
        slopes = linear_slopes(function, centre, scale, memory)
        if slopes is None:
            raise self._not_linear()
        return slopes.taps, slopes.value - slopes.taps.sum(axis=0) @ centre

    def _not_linear(self) -> InputError:
        steps = self.steps
        names = " + ".join(type(piece).__name__ for piece in (*steps.front, steps.core, *steps.back))
        return InputError(
            f"Only a linear sensor can be exported, and {names} is not one. Use PCR, PLS, BayesianFIR or "
            "another linear estimator, with scalers or Lags at most; or run this one from its saved file."
        )


def _bias_settings(engine: Engine, size: Array) -> BiasSettings:
    clock, updates = engine.clock, engine.corrections
    rows = np.clip(_LOOK_BACK // clock.spacing, _FEWEST_ROWS, _MOST_ROWS) if clock.timed else _MOST_ROWS
    with np.errstate(over="ignore"):
        max_bias = size * [each.max_bias for each in updates]
    half_widths = size * engine.half_widths
    return BiasSettings(np.array([each.gain for each in updates]), max_bias, half_widths, int(rows))


def _about_model(model: _FittedPipeline, member: LinearMember | None, size: Array) -> list[str]:
    if member is None:
        learns = model.engine.runner.tracker is not None
        return ["It lacks the drifting offset, and all that was learnt in service after the fit."] * learns
    name = type(model.steps.core).__name__
    notes = [f"This is only the linear member of {name}, as it stood at export, and not the whole model."]
    errors = zip(model.engine.targets, size * member.rmse_linear, size * member.rmse_whole, strict=True)
    for target, linear, whole in errors:
        if np.isfinite(linear + whole) and whole > 0:
            notes.append(
                f"For {target} its RMSE on new results was {linear:.3g}, against {whole:.3g} for the whole "
                f"model ({linear / whole - 1:+.0%})."
            )
        else:
            notes.append(f"For {target} there are too few results to say what error this costs.")
    return [
        *notes,
        "Both went on learning from each result, and this does not: export it again from time to time.",
    ]


def _about_spacing(engine: Engine, has_memory: bool) -> list[str]:
    clock = engine.clock
    every = f"every {show_duration(clock.spacing)}" if clock.timed and clock.regular else "per row"
    return [f"It has memory: run it exactly once {every}, as it was fitted."] * has_memory
