"""The one plant description that estimators, μ-analysis and sensor selection share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import positive
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, per_name, positions
from softsensor.plants.columns.specifications import as_cases, require
from softsensor.plants.equilibria import settle, steady_relations
from softsensor.plants.identification.record import identify


@dataclass(frozen=True, eq=False, repr=False)
class LinearPlant:
    """A linear model with named signals, around an operating point.

    Make one with :meth:`from_statespace`, :meth:`from_gains`, :meth:`identify` or a column's
    ``linearize``.

    Attributes
    ----------
    system : LinearSystem
        From ``inputs + disturbances`` to ``outputs + measurements``, in deviation variables.
    inputs, disturbances : list of str
        What moves the plant: the known, manipulated signals and the unknown ones.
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

    def __post_init__(self) -> None:
        for role in ("inputs", "disturbances", "measurements", "outputs"):
            object.__setattr__(self, role, as_names(getattr(self, role)))
        signals = as_names(self.signals)
        system = self.system.select(self.outputs + self.measurements, self.inputs + self.disturbances)
        given = 0.0 if self.operating_point is None else self.operating_point
        point = pd.Series(per_name(given, signals, "operating_point", default=0.0), index=signals)
        positions([*self.spans, *self.units], signals)
        object.__setattr__(self, "system", system)
        object.__setattr__(self, "operating_point", point)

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
        data: pd.DataFrame,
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

        Parameters
        ----------
        data : DataFrame of shape (rows, signals)
            Evenly spaced rows in time order, in engineering units. NaN is a gap, and outputs may be
            sampled as sparsely as a laboratory does.
        inputs, outputs, disturbances, measurements : sequence of str
            Columns of ``data``. By default the measurements are all the others.
        order : int or "auto"
            The number of states; ``"auto"`` chooses up to 30 by the Bayesian information criterion.
        horizon : int, optional
            The past rows that the states are made of; by default up to 40. It must span any dead time.
        feedthrough : bool
            Whether inputs and disturbances can act within their own row. Turn it off if a controller
            moves the inputs on the same row's measurements, or it will be taken for the plant.
        noise_model : bool
            Whether to keep what the logged causes leave unexplained, as further disturbances named
            ``"noise of <response>"``. They are white, independent and of unit variance.
        sample_time : float
            The time between rows, in ``time_unit``.
        """
        inputs, outputs, logged = as_names(inputs), as_names(outputs), as_names(disturbances)
        if measurements is None:
            measurements = [n for n in getattr(data, "columns", ()) if n not in inputs + outputs + logged]
        measurements = as_names(measurements)
        model, names = identify(
            data,
            inputs + logged,
            measurements,
            outputs,
            order=order,
            horizon=horizon,
            feedthrough=feedthrough,
            sample_time=positive(sample_time, "sample_time"),
        )
        unknown = list(model.system.inputs[len(inputs) :]) if noise_model else logged
        point = dict(zip(names, model.point, strict=True))
        return cls(model.system, inputs, unknown, measurements, outputs, point, time_unit=time_unit)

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

    def discretize(self, sample_time: float) -> "LinearPlant":
        """Return the plant sampled with its inputs and disturbances held between samples."""
        return replace(self, system=self.system.discretize(sample_time))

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
        tasks = [f"set {listing(held)} independently"] * bool(held) + ["stop the plant drifting"] * bool(
            levels
        )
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
        return (
            f"<LinearPlant: {kind}; inputs {listing(self.inputs)}; disturbances "
            f"{listing(self.disturbances)}; outputs {listing(self.outputs)}; "
            f"measurements {listing(self.measurements, 3)}>"
        )
