"""The one plant description that estimators, μ-analysis and sensor selection share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, positive
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.core.lti.delays import DelayedSystem, merge_integrators
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, per_name, positions
from softsensor.core.pickling import Versioned
from softsensor.plants.columns.specifications import as_cases, require
from softsensor.plants.equilibria import settle, steady_relations
from softsensor.plants.identification.record import identify
from softsensor.plants.modes import longest_time
from softsensor.plants.step_models.cells import TableLike
from softsensor.plants.step_models.coefficients import read_step_responses
from softsensor.plants.step_models.drawing import draw_step_responses, settling_time
from softsensor.plants.step_models.transfer_table import read_transfer_table
from softsensor.plants.uncertainty import (
    UncertainParameter,
    as_matrix,
    gain_parameters,
    own_name,
    perturbed,
    unit_responses,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS_DRAWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class LinearPlant(Versioned):
    """A linear model with named signals, around an operating point.

    Make one with :meth:`from_transfer_table`, :meth:`from_step_responses`, :meth:`from_statespace`,
    :meth:`from_gains`, :meth:`identify` or a column's ``linearize``.

    Attributes
    ----------
    system : LinearSystem
        From ``inputs + disturbances`` to ``outputs + measurements``, in deviation variables. Any dead
        times in it are Padé approximants; :meth:`frequency_response` and :meth:`discretize` are exact.
    inputs, disturbances : list of str
        What moves the plant: the manipulated variables, and the disturbance variables.
    measurements, outputs : list of str
        What responds: the cheap signals, and those to be estimated.
    operating_point : Series
        The nominal value of every signal in engineering units; zero where none was given.
    spans : dict
        The signals that a calibration design varies by default, each with its half-range.
    units : dict
        The unit of each signal that has one.
    time_unit : str
        The unit of time constants and of the sample time; frequencies are in radians per this unit.
    uncertainty : tuple of UncertainParameter
        The errors in the gains and dead times, which an ``EstimatorLoop`` takes into account.
    delayed, unit_responses : DelayedSystem or None
        For a plant from a table: the model with its exact dead times, and each element at a gain of 1.
        Replacing ``system`` with another drops both.

    See Also
    --------
    softsensor.robust.EstimatorLoop : Judge an estimator in a loop around the plant.

    Examples
    --------
    >>> plant = LinearPlant.from_transfer_table(
    ...     [
    ...         {"output": "purity", "input": "steam", "gain": 2.0, "time_constant": 30, "dead_time": 12},
    ...         {"output": "T8", "input": "steam", "gain": 5.0, "time_constant": 8, "dead_time": 1},
    ...     ],
    ...     inputs=["steam"],
    ...     outputs=["purity"],
    ... )
    >>> plant.gain().round(3)
            steam
    purity    2.0
    T8        5.0
    """

    system: LinearSystem
    inputs: list[str]
    disturbances: list[str]
    measurements: list[str]
    outputs: list[str]
    operating_point: Any = None
    spans: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = "min"
    uncertainty: Sequence[UncertainParameter] = ()
    delayed: DelayedSystem | None = None
    unit_responses: DelayedSystem | None = None

    def __post_init__(self) -> None:
        for role in ("inputs", "disturbances", "measurements", "outputs"):
            object.__setattr__(self, role, as_names(getattr(self, role)))
        signals = as_names(self.signals)
        system = self.system.select(self.outputs + self.measurements, self.inputs + self.disturbances)
        given = 0.0 if self.operating_point is None else self.operating_point
        point = pd.Series(per_name(given, signals, "operating_point", default=0.0), index=signals)
        positions([*self.spans, *self.units], signals)
        exact = self.delayed is not None and _stands_for(system, self.delayed)
        for name in ("delayed", "unit_responses"):
            part = getattr(self, name) if exact else None
            object.__setattr__(self, name, part and part.select(system.outputs, system.inputs))
        object.__setattr__(self, "uncertainty", self._checked_uncertainty(system))
        object.__setattr__(self, "system", system)
        object.__setattr__(self, "operating_point", point)

    def _checked_uncertainty(self, system: LinearSystem) -> tuple[UncertainParameter, ...]:
        given = [self.uncertainty] if isinstance(self.uncertainty, UncertainParameter) else self.uncertainty
        if not isinstance(given, Sequence) or not all(isinstance(p, UncertainParameter) for p in given):
            raise InputError("uncertainty must be a list of UncertainParameter; or use with_gain_errors.")
        as_names([each.name for each in given], "uncertain parameter")
        for each in given:
            # The names are those of the system as given, so that a plant can be narrowed to fewer signals.
            as_matrix({**each.gains, **each.dead_times}, DelayedSystem.of(self.system))
        kept = tuple(filter(None, (each.within(system.outputs, system.inputs) for each in given)))
        timed = Counter(element for each in kept for element in each.dead_times)
        if repeated := [element for element, count in timed.items() if count > 1]:
            raise InputError(
                f"The {own_name('dead time', repeated[0])} is in two parameters; keep it in one."
            )
        if timed and self.unit_responses is None and not system.is_stable():
            raise InputError(
                "Dead-time errors need a stable plant or a transfer table. Cover them by the loop's "
                "input_uncertainty instead."
            )
        return kept

    @classmethod
    def from_transfer_table(
        cls,
        table: TableLike,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        disturbances: Sequence[str] | None = None,
        measurements: Sequence[str] | None = None,
        operating_point: Mapping[str, float] | None = None,
        spans: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str = "min",
    ) -> "LinearPlant":
        """Make a plant from the gains, time constants and dead times that step tests give.

        Each row is an element ``gain (lead s + 1) exp(-dead_time s) / ((τ1 s + 1)(τ2 s + 1))``, divided
        by ``s`` if it integrates. Elements without a row are zero.

        Parameters
        ----------
        table : data frame, or list of dict
            The columns are ``output``, ``input``, ``gain``, ``time_constant`` and ``dead_time``, and
            optionally ``time_constant_2``, ``lead``, ``integrating``, ``gain_error``, ``dead_time_error``
            and ``error_group``. An error is a half-width in the quantity's own unit, or text such as
            ``"20%"``. The errors of one group move together, with their signs; all others are independent.
            Times are in ``time_unit``, unless a heading gives another, as in ``"dead time (s)"``.
        inputs, outputs : list of str
            The manipulated variables among the ``input`` names, and the variables to estimate among the
            ``output`` names.
        disturbances, measurements : list of str, optional
            By default all the other ``input`` names, and all the other ``output`` names.
        operating_point, spans, units, time_unit
            As in the class, which has an example.
        """
        system, unit_gains, errors = read_transfer_table(table, time_unit)
        plant = cls.from_statespace(
            _approximant(system),
            inputs=inputs,
            outputs=outputs,
            disturbances=disturbances,
            measurements=measurements,
            operating_point=operating_point,
            spans=spans,
            units=units,
            time_unit=time_unit,
        )
        signals = plant.system.outputs, plant.system.inputs
        return plant._with_exact(system.select(*signals), unit_gains, [e.within(*signals) for e in errors])

    @classmethod
    def from_step_responses(
        cls,
        table: TableLike | Mapping[tuple[str, str], ArrayLike],
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        sample_time: float | None = None,
        integrating: Sequence[str] = (),
        disturbances: Sequence[str] | None = None,
        measurements: Sequence[str] | None = None,
        operating_point: Mapping[str, float] | None = None,
        spans: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str = "min",
    ) -> "LinearPlant":
        """Make a discrete plant from the step-response coefficients of an MPC's model.

        Parameters
        ----------
        table : mapping or data frame
            The response of each element to a unit step. Unless times are given, the first coefficient is
            that one sample after the step. The last one holds for ever. Four layouts are taken:

            - a mapping ``{(output, input): coefficients}``;
            - a row for each element: ``output``, ``input``, optionally ``gain_error`` and ``error_group``
              as in :meth:`from_transfer_table`, and then the coefficients;
            - a row for each coefficient: ``output``, ``input``, ``time`` or ``step``, and ``value``;
            - a column for each element, named ``"output/input"``, and optionally ``time`` or ``step``.
        sample_time : float, optional
            The time between coefficients, in ``time_unit``. Needed unless the table has times.
        integrating : list of str, optional
            The ramp variables: responses that go on at their last slope.
        inputs, outputs, disturbances, measurements, operating_point, spans, units, time_unit
            As in :meth:`from_transfer_table`.

        Examples
        --------
        >>> steps = {("purity", "steam"): [0, 0.8, 1.4, 1.8, 1.95, 2, 2]}
        >>> roles = {"inputs": ["steam"], "outputs": ["purity"]}
        >>> plant = LinearPlant.from_step_responses(steps, sample_time=5, **roles)
        >>> plant.step_responses([5, 10, 60]).squeeze().round(3).tolist()
        [0.0, 0.8, 2.0]
        """
        system, errors = read_step_responses(table, sample_time, as_names(integrating), time_unit)
        plant = cls.from_statespace(
            system,
            inputs=inputs,
            outputs=outputs,
            disturbances=disturbances,
            measurements=measurements,
            operating_point=operating_point,
            spans=spans,
            units=units,
            time_unit=time_unit,
        )
        return replace(plant, system=system, uncertainty=errors, delayed=DelayedSystem.of(system))

    @classmethod
    def from_statespace(
        cls,
        system: Any,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        disturbances: Sequence[str] | None = None,
        measurements: Sequence[str] | None = None,
        operating_point: Mapping[str, float] | None = None,
        spans: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str = "min",
    ) -> "LinearPlant":
        """Make a plant from a python-control system, continuous or discrete.

        The roles are given by the system's own signal names, as in
        ``control.ss(A, B, C, D, inputs=[...], outputs=[...])``. By default the system's other inputs
        are disturbances and its other outputs are measurements. The rest is as in the class.
        """
        core = LinearSystem.from_control(system)
        inputs, outputs = as_names(inputs), as_names(outputs)
        if disturbances is None:
            disturbances = [name for name in core.inputs if name not in inputs]
        if measurements is None:
            measurements = [name for name in core.outputs if name not in outputs]
        roles = inputs, as_names(disturbances), as_names(measurements), outputs
        return cls(core, *roles, operating_point, dict(spans or {}), dict(units or {}), time_unit)

    @classmethod
    def from_gains(cls, gains: pd.DataFrame, **description: Any) -> "LinearPlant":
        """Make a plant with no dynamics from a table of steady gains.

        ``gains`` has a row for each output and measurement, and a column for each input and
        disturbance. The keywords are those of :meth:`from_statespace`.
        """
        if not isinstance(gains, pd.DataFrame):
            raise InputError(
                f"gains must be a DataFrame, not {type(gains).__name__}: its index names the outputs and "
                "measurements, and its columns name the inputs and disturbances."
            )
        system = LinearSystem.static(gains.to_numpy(), list(gains.columns), list(gains.index))
        return cls.from_statespace(system, **description)

    @classmethod
    def identify(
        cls,
        data: Table,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        disturbances: Sequence[str] = (),
        measurements: Sequence[str] | None = None,
        order: int | Literal["auto"] = "auto",
        horizon: int | None = None,
        feedthrough: bool = True,
        noise_model: bool = True,
        sample_time: float = 1.0,
        time_unit: str = "min",
    ) -> "LinearPlant":
        """Identify a discrete plant from logged data, by a predictor-based subspace method.

        The plant carries the uncertainty of its steady gains, which :meth:`gain_errors` shows and μ-analysis
        includes; it spans each gain's 95% confidence interval. A `DataWarning` names any input that needs
        a plant test, such as one that moved only by feedback. No loop that relies on such an input passes.

        Parameters
        ----------
        data : DataFrame of shape (rows, signals)
            Evenly spaced rows in time order, in engineering units. NaN is a gap, and outputs may be
            sampled as sparsely as a laboratory does.
        inputs, outputs, disturbances, measurements : sequence of str
            Columns of ``data``. By default the measurements are all the others.
        order : int or "auto", default "auto"
            The number of states; ``"auto"`` chooses up to 30 by the Bayesian information criterion.
        horizon : int, optional
            The past rows that the states are made of; by default up to 40. It must span any dead time.
        feedthrough : bool, default True
            Whether inputs and disturbances can act within their own row. Turn it off if a controller
            moves the inputs on the same row's measurements, or it will be taken for the plant.
        noise_model : bool, default True
            Whether to keep what the logged causes leave unexplained, as further disturbances named
            ``"noise of <response>"``. They are white, independent and of unit variance.
        sample_time : float, default 1
            The time between rows, in ``time_unit``.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> steam = np.repeat(rng.choice([-1.0, 1.0], 50), 10)
        >>> log = pd.DataFrame({"steam": steam, "T": 2 * pd.Series(steam).ewm(alpha=0.2).mean()})
        >>> log["T"] += rng.normal(0, 0.05, len(log))
        >>> plant = LinearPlant.identify(log, inputs=["steam"], outputs=["T"])
        >>> plant.gain("T", "steam").round(1)
           steam
        T    2.0
        """
        data = as_pandas(data)
        inputs, outputs, logged = as_names(inputs), as_names(outputs), as_names(disturbances)
        if measurements is None:
            measurements = [n for n in getattr(data, "columns", ()) if n not in inputs + outputs + logged]
        measurements = as_names(measurements)
        roles, step = (inputs, logged, measurements, outputs), positive(sample_time, "sample_time")
        system, point, errors = identify(data, *roles, order, horizon, feedthrough, step)
        unknown = list(system.inputs[len(inputs) :]) if noise_model else logged
        plant = cls(system, inputs, unknown, measurements, outputs, point, time_unit=time_unit)
        return replace(plant, uncertainty=errors)

    def to_statespace(self) -> Any:
        """Return the python-control system from inputs and disturbances to outputs and measurements."""
        return self.system.to_control()

    @property
    def signals(self) -> list[str]:
        """All names: inputs, disturbances, outputs, then measurements."""
        return self.inputs + self.disturbances + self.outputs + self.measurements

    @property
    def sample_time(self) -> float | None:
        """The time between samples; None in continuous time."""
        return self.system.sample_time

    @property
    def is_static(self) -> bool:
        """Whether the plant has steady gains only."""
        return self.system.n_states == 0

    @cached_property
    def exact(self) -> DelayedSystem:
        """The model with exact dead times, whether or not it has any."""
        return self.delayed or DelayedSystem.of(self.system)

    @cached_property
    def error_shapes(self) -> DelayedSystem:
        """How an error of 1 in the steady gain shows in the response of each uncertain element."""
        return self.unit_responses or unit_responses(self.exact, self.gain_errors().to_numpy() > 0)

    def frequency_response(self, frequencies: ArrayLike) -> Array:
        """Return the response with exact dead times, of shape (frequencies, responses, causes).

        The responses are ``outputs + measurements``, and the causes ``inputs + disturbances``.
        """
        return self.exact.frequency_response(frequencies)

    def step_responses(self, times: ArrayLike) -> pd.DataFrame:
        """Return the change in each response at ``times`` after a unit step in each cause.

        The columns are ``(response, cause)``. Dead times are exact.
        """
        moments = np.atleast_1d(finite(times, "times"))
        names = pd.MultiIndex.from_product(
            [self.system.outputs, self.system.inputs], names=["response", "cause"]
        )
        values = self.exact.step_response(moments).reshape(len(moments), -1)
        return pd.DataFrame(values, index=pd.Index(moments, name="time"), columns=names)

    def plot(self, responses: Sequence[str] | None = None, duration: float | None = None) -> "Figure":
        """Draw the matrix of step responses, and return the matplotlib figure.

        By default it shows the first eight responses, for as long as the slowest takes to settle.
        """
        rows = list(self.system.outputs[:_MOST_ROWS_DRAWN]) if responses is None else as_names(responses)
        positions(rows, self.system.outputs, "output or measurement")
        end = settling_time(self.exact) if duration is None else positive(duration, "duration")
        return draw_step_responses(self.step_responses(np.linspace(0, end, 200))[rows], self.time_unit)

    def with_gain_errors(
        self, errors: pd.DataFrame, groups: Literal["input", "output"] | pd.DataFrame | None = None
    ) -> "LinearPlant":
        """Return the plant with further errors in its steady gains.

        An error scales the element's whole response. Where the gain is next to zero, or the plant is
        unstable, it adds a lag as slow as the plant instead.

        Parameters
        ----------
        errors : DataFrame
            Half-widths in the gains' units, laid out as by :meth:`gain`. Elements may be left out.
        groups : {"input", "output"} or DataFrame, optional
            Which errors move together: those of each column, of each row, or with the same label in a
            table of labels. By default each is independent.

        Examples
        --------
        >>> from softsensor.plants import BinaryColumn
        >>> plant = BinaryColumn().linearize()
        >>> plant.with_gain_errors(0.1 * plant.gain(causes=["L", "V"]), groups="input").uncertainty
        (<UncertainParameter 'L': 43 gains>, <UncertainParameter 'V': 43 gains>)
        """
        return replace(self, uncertainty=[*self.uncertainty, *gain_parameters(errors, groups)])

    def gain_errors(self) -> pd.DataFrame:
        """Return how far each steady gain may be off, laid out as by :meth:`gain`."""
        total = np.abs(self._error_patterns[:, 0]).sum(axis=0)
        return pd.DataFrame(total, index=list(self.system.outputs), columns=list(self.system.inputs))

    def changes(self, errors: Mapping[str, float]) -> tuple[Array, Array]:
        """Return the changes in all gains and dead times at given values of the uncertain parameters."""
        values = per_name(errors, [each.name for each in self.uncertainty], "errors", default=0.0)
        gains, lateness = np.tensordot(values, self._error_patterns, 1)
        return gains, lateness

    @cached_property
    def _error_patterns(self) -> Array:
        """The changes in the gains and in the dead times, of shape (parameters, 2, responses, causes)."""
        patterns = [as_matrix(part, self.exact) for p in self.uncertainty for part in (p.gains, p.dead_times)]
        return np.reshape(patterns, (len(self.uncertainty), 2, *self.system.D.shape))

    def perturbed(self, errors: Mapping[str, float]) -> "LinearPlant":
        """Return the plant at given values of its uncertain parameters, with no uncertainty left.

        ``errors`` gives ``e`` by name, where ±1 is the stated error. Those left out are zero.
        """
        gains, lateness = self.changes(errors)
        if not gains.any() and not lateness.any():
            return replace(self, uncertainty=())
        shapes = self.error_shapes if gains.any() else self.exact
        return self._with_exact(perturbed(self.exact, shapes, gains, lateness), None, ())

    def _with_exact(
        self, delayed: DelayedSystem, units: DelayedSystem | None, errors: Sequence[UncertainParameter]
    ) -> "LinearPlant":
        system = _approximant(delayed)
        return replace(self, system=system, delayed=delayed, unit_responses=units, uncertainty=errors)

    def discretize(self, sample_time: float) -> "LinearPlant":
        """Return the plant sampled with its inputs and disturbances held between samples."""
        step = positive(sample_time, "sample_time")
        if self.delayed is None:
            return replace(self, system=self.system.discretize(step))
        units = self.unit_responses and self.unit_responses.discretize(step)
        return self._with_exact(self.delayed.discretize(step), units, self.uncertainty)

    def gain(
        self, responses: str | Iterable[str] | None = None, causes: str | Iterable[str] | None = None
    ) -> pd.DataFrame:
        """Return the steady-state gains, a row for each response and a column for each cause.

        By default: all outputs and measurements against all inputs and disturbances.
        """
        system = self.system
        rows = list(system.outputs) if responses is None else as_names(responses)
        columns = list(system.inputs) if causes is None else as_names(causes)
        table = np.vstack([np.eye(len(system.inputs)), system.steady_gain()])
        chosen = positions(rows, self.signals), positions(columns, system.inputs, "input or disturbance")
        return pd.DataFrame(table[np.ix_(*chosen)], index=rows, columns=columns)

    def steady_state(self, **specifications: ArrayLike) -> pd.DataFrame:
        """Return every signal at steady state, a row for each case, in engineering units.

        Each keyword is a signal with a number or an array. Disturbances that are left out stay
        nominal. The inputs that are left out move to meet the specified outputs or measurements, and to
        keep an integrating plant at rest. If no input is given, spare inputs hold the other outputs at
        nominal; any that are still spare share the work by their effects.
        """
        cases = as_cases(specifications, self.signals)
        count = len(next(iter(cases.values()), [0]))
        change = {name: values - self.operating_point[name] for name, values in cases.items()}
        causes = self.inputs + self.disturbances
        free = [name for name in self.inputs if name not in cases]
        held = [name for name in self.system.outputs if name in cases]
        if free == self.inputs:
            held += [name for name in self.outputs if name not in cases][: max(len(free) - len(held), 0)]
        responses, drifts = steady_relations(self.system)
        levels = list(range(len(causes), responses.shape[1]))
        given = np.column_stack([change.get(name, np.zeros(count)) for name in self.signals])
        moves, met = settle(
            np.vstack([responses[positions(held, self.system.outputs)], drifts]),
            np.pad(given[:, positions(held, self.signals)], [(0, 0), (0, len(levels))]),
            np.pad(given[:, : len(causes)], [(0, 0), (0, len(levels))]),
            positions(free, causes) + levels,
        )
        tasks = [f"set {listing(held)} independently"] if held else []
        tasks += ["stop the plant drifting"] if levels else []
        require(
            met,
            cases,
            f"the free inputs ({listing(free)}) cannot {' and '.join(tasks)}. Specify fewer signals"
            f"{'' if levels else ', or specify the inputs'}.",
        )
        values = np.hstack([moves[:, : len(causes)], moves @ responses.T]) + self.operating_point.to_numpy()
        return pd.DataFrame(values, columns=self.signals).assign(**cases)

    def __repr__(self) -> str:
        timing = "continuous" if self.sample_time is None else f"sample time {self.sample_time:g}"
        kind = "steady gains" if self.is_static else f"{self.system.n_states} states, {timing}"
        if self.exact.delays.any():
            kind = f"dead times up to {self.exact.delays.max():g} {self.time_unit}, {timing}"
        if self.uncertainty:
            kind += f", {counted(len(self.uncertainty), 'uncertain parameter')}"
        return (
            f"<LinearPlant: {kind}; inputs {listing(self.inputs)}; disturbances "
            f"{listing(self.disturbances)}; outputs {listing(self.outputs)}; "
            f"measurements {listing(self.measurements, 3)}>"
        )


def _approximant(delayed: DelayedSystem) -> LinearSystem:
    return merge_integrators(delayed.rational())


def _stands_for(system: LinearSystem, delayed: DelayedSystem) -> bool:
    """Say whether ``system`` is still the approximant of ``delayed``, and not one that replaced it."""
    known = set(system.inputs) <= set(delayed.inputs) and set(system.outputs) <= set(delayed.outputs)
    if not known or system.sample_time != delayed.sample_time:
        return False
    # The approximants are exact to rounding at such low frequencies.
    probes = np.array([0.01, 0.1]) / (delayed.delays.max(initial=0.0) or longest_time(system))
    exact = delayed.select(system.outputs, system.inputs).frequency_response(probes)
    return bool(
        np.allclose(system.frequency_response(probes), exact, rtol=1e-5, atol=1e-10 * np.abs(exact).max())
    )
