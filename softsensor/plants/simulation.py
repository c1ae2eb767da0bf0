"""Stiff time simulation of a nonlinear plant, alone or under feedback."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions

Change = float | Mapping[float, float] | Callable[[float], float]


class Equations(Protocol):
    """What a simulation needs of a plant. `NonlinearPlant` says what each part means."""

    inputs: list[str]
    disturbances: list[str]
    measurements: list[str]

    @property
    def signals(self) -> list[str]: ...
    def equilibrium(self) -> tuple[Array, Array]: ...
    def derivatives(self, state: Array, causes: Array) -> Array: ...
    def observe(self, state: Array, causes: Array) -> Array: ...
    def jacobians(self, state: Array, causes: Array) -> tuple[Array, Array, Array, Array]: ...
    def flows(self, state: Array, causes: Array) -> dict[str, Array]: ...


@dataclass(frozen=True, eq=False)
class Feedback:
    """A controller to simulate a plant with, connected by signal names.

    Attributes
    ----------
    controller : LinearModel
        Continuous, or discrete with its outputs held between samples. It may read the plant's
        signals and ``estimates``; any other input of it is a setpoint, which stays at the
        controller's ``input_point`` unless it is changed. An output named after an input of the plant
        sets that input, and the others are only recorded.
    estimates : sequence of str
        Names for the columns that ``estimate`` returns.
    estimate : callable, optional
        A static function from all the plant's measurements (rows, measurements) to (rows, estimates).
    """

    controller: LinearModel
    estimates: Sequence[str] = ()
    estimate: Callable[[Array], Array] | None = None


_OPEN_LOOP = Feedback(LinearModel(LinearSystem.static(np.zeros((0, 0))), np.zeros(0), np.zeros(0)))


class _Loop:
    """A plant and its feedback, evaluated on one table that has a column for every signal."""

    def __init__(self, plant: Equations, changes: Mapping[str, Change], feedback: Feedback) -> None:
        self.plant, self.feedback, self.law = plant, feedback, feedback.controller.system
        state, causes = plant.equilibrium()
        self.start = np.concatenate([state, np.zeros(self.law.n_states)])
        self.n_states, self.causes = len(state), slice(len(causes))
        self.responses = slice(len(causes), len(plant.signals))
        known = [*plant.signals, *feedback.estimates]
        setpoints = [name for name in self.law.inputs if name not in known]
        self.names = [*known, *setpoints, *(name for name in self.law.outputs if name not in plant.inputs)]
        self.reads, self.writes = (positions(n, self.names) for n in (self.law.inputs, self.law.outputs))
        self.measured, self.estimated = (
            positions(n, self.names) for n in (plant.measurements, feedback.estimates)
        )
        self.nominal = np.zeros(len(self.names))
        self.nominal[self.reads] = feedback.controller.input_point
        self.nominal[self.causes] = causes
        free = [name for name in plant.inputs + plant.disturbances if name not in self.law.outputs]
        positions(changes, free + setpoints, "free input, disturbance or setpoint")
        self.functions = {self.names.index(n): c for n, c in changes.items() if callable(c)}
        self.steps = {self.names.index(n): _steps(c, n) for n, c in changes.items() if not callable(c)}
        self._refuse_algebraic_loop(state, causes)

    def _refuse_algebraic_loop(self, state: Array, causes: Array) -> None:
        driven = [i for i in self.writes if i < len(causes)]
        direct = np.vstack([np.eye(len(causes)), self.plant.jacobians(state, causes)[3]])[:, driven]
        read = self.reads + (self.measured if self.estimated else [])
        instant = [self.names[i] for i in read if i < len(direct) and direct[i].any()]
        if instant:
            raise InputError(
                f"The feedback reads {listing(instant)}, which its own outputs move without delay. "
                "Read signals that follow the plant's states instead."
            )

    def given(self, time: float) -> Array:
        """Return the row of signals with the steps that have been taken by ``time``."""
        row = self.nominal.copy()
        for column, (moments, values) in self.steps.items():
            if taken := np.searchsorted(moments, time, side="right"):
                row[column] = values[taken - 1]
        return row

    def signals(self, times: Array, states: Array, given: Array, held: Array | None) -> tuple[Array, Array]:
        """Return all signals, and the controller's state update, for rows of joint states."""
        table = np.tile(given, (len(states), 1))
        for column, function in self.functions.items():
            table[:, column] = finite([function(t) for t in times], self.names[column])
        x, z = states[:, : self.n_states], states[:, self.n_states :]
        table[:, self.responses] = self.plant.observe(x, table[:, self.causes])
        if self.feedback.estimate is not None and held is None:
            table[:, self.estimated] = self.feedback.estimate(table[:, self.measured])
        model, law = self.feedback.controller, self.law
        seen = table[:, self.reads] - model.input_point
        moves = z @ law.C.T + seen @ law.D.T + model.output_point
        table[:, self.writes] = moves if held is None else held[self.writes]
        if held is not None:
            table[:, self.estimated] = held[self.estimated]
        return table, z @ law.A.T + seen @ law.B.T

    def rates(self, time: float, columns: Array, given: Array, held: Array | None) -> Array:
        table, update = self.signals(np.array([time]), columns.T, given, held)
        moving = self.plant.derivatives(columns.T[:, : self.n_states], table[:, self.causes])
        return np.hstack([moving, update if held is None else np.zeros_like(update)]).T


def time_grid(times: ArrayLike) -> Array:
    """Return the times at which a simulation reports."""
    grid = finite(times, "times")
    if grid.ndim != 1 or len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise InputError("times must be two or more increasing numbers, such as numpy.linspace(0, 200, 201).")
    return grid


def _steps(change: float | Mapping[float, float], name: str) -> tuple[Array, Array]:
    if hasattr(change, "items"):
        moments, values = finite(sorted(change.items()), f"The steps of {name}").reshape(-1, 2).T
        return moments, values
    value = finite(change, name)
    if value.ndim:
        raise InputError(f"Give {name} as one number, as steps {{time: value}} or as a function of time.")
    return np.array([-np.inf]), value[None]


def simulate(
    plant: Equations, times: ArrayLike, changes: Mapping[str, Change], feedback: Feedback | None
) -> pd.DataFrame:
    """See :meth:`NonlinearPlant.simulate`."""
    grid = time_grid(times)
    loop = _Loop(plant, changes, feedback or _OPEN_LOOP)
    period = loop.law.sample_time
    samples = set() if period is None else _sample_times(grid, period)
    jumps = {t for moments, _ in loop.steps.values() for t in moments if grid[0] < t < grid[-1]}
    # The solver restarts at each jump; left to find it, it could stride over a short pulse.
    longest = float(np.diff(grid).max()) if loop.functions else np.inf
    state, held, tables, visited = loop.start, None, [], []
    for begin, end in pairwise(sorted({grid[0], grid[-1], *jumps, *samples})):
        given = loop.given(begin)
        if begin in samples:
            row, update = loop.signals(np.array([begin]), state[None], given, None)
            held, state = row[0], np.concatenate([state[: loop.n_states], update[0]])
        inside = grid[(grid >= begin) & (grid < end)]
        states = _integrate(loop, state, np.append(inside, end), begin, longest, (given, held))
        state = states[-1]
        tables.append(loop.signals(inside, states[:-1], given, held)[0])
        visited.append(states[:-1])
    tables.append(
        loop.signals(grid[-1:], state[None], loop.given(grid[-1]), None if grid[-1] in samples else held)[0]
    )
    table, path = np.vstack(tables), np.vstack([*visited, state])[:, : loop.n_states]
    table[:, loop.responses] = plant.observe(path, table[:, loop.causes])
    for name, flow in plant.flows(path, table[:, loop.causes]).items():
        if (flow < 0).any():
            message = f"The flow {name} is negative from time {grid[np.argmax(flow < 0)]:g}"
            warnings.warn(f"{message}, so the simulation is not physical there.", ModelWarning, stacklevel=3)
    return pd.DataFrame(table, index=pd.Index(grid, name="time"), columns=loop.names)


def _sample_times(grid: Array, period: float) -> set[float]:
    """Return when a discrete controller acts; a time that is on the grid but for rounding is put on it."""
    times = grid[0] + period * np.arange(int((grid[-1] - grid[0]) / period + 1e-9) + 1)
    nearest = grid[np.minimum(np.searchsorted(grid, times - 1e-9 * period), len(grid) - 1)]
    return set(np.where(np.abs(nearest - times) <= 2e-9 * period, nearest, times))


def _integrate(
    loop: _Loop, state: Array, times: Array, begin: float, longest: float, held: tuple[Array, Array | None]
) -> Array:
    options = {"rtol": 1e-7, "atol": 1e-10, "max_step": longest, "vectorized": True}
    try:
        with np.errstate(all="ignore"):
            run = solve_ivp(loop.rates, (begin, times[-1]), state, "BDF", times, args=held, **options)
        failure = "" if run.success and np.isfinite(run.y).all() else run.message
    except ValueError as error:
        if not isinstance(error, InputError) and "infs or NaNs" not in str(error):
            raise  # The solver has no class of its own for a state that has diverged.
        failure = str(error)
    if failure:
        raise InputError(
            f"The simulation broke down between times {begin:g} and {times[-1]:g} ({failure}). "
            "Check that the loop is stable and that the changes leave every flow positive."
        )
    return run.y.T
