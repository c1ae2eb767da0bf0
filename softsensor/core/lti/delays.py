"""A linear system whose inputs reach it after dead times, which are kept exact."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import lgamma, log

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import in_series, pade, sample_delays, sampled_late, whole_samples
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, positions


@dataclass(frozen=True, eq=False, repr=False)
class DelayedSystem:
    """``core`` fed along paths: its input ``k`` is ``inputs[sources[k]]``, late by ``delays[k]``.

    A transfer matrix with a dead time in each element has a path for each element. If ``core`` is
    discrete, the delays are whole multiples of its sample time.
    """

    core: LinearSystem
    inputs: Sequence[str]
    sources: Array
    delays: Array

    @classmethod
    def of(cls, system: LinearSystem) -> "DelayedSystem":
        """Return a system with one path for each input, and no dead time."""
        count = len(system.inputs)
        return cls(system, list(system.inputs), np.arange(count), np.zeros(count))

    @property
    def outputs(self) -> Sequence[str]:
        """The names of the outputs."""
        return self.core.outputs

    @property
    def sample_time(self) -> float | None:
        """The time between samples; None in continuous time."""
        return self.core.sample_time

    def later(self, delays: Array) -> "DelayedSystem":
        """Return the system with a further dead time on each input."""
        total = self.delays + delays[self.sources]
        if self.sample_time is not None and whole_samples(total, self.sample_time)[1].any():
            raise InputError(
                "The plant is discrete, so each dead time must be a whole multiple of its sample time, "
                f"{self.sample_time:g}."
            )
        return replace(self, delays=total)

    def select(self, outputs: Iterable[str], inputs: Iterable[str]) -> "DelayedSystem":
        """Keep the named signals in the order given, and only the paths and states that join them."""
        inputs, core = as_names(inputs), self.core.select(outputs)
        place = np.full(len(self.inputs), -1)
        place[positions(inputs, self.inputs)] = np.arange(len(inputs))
        fed = place[self.sources] >= 0
        states = moved_by(core.A, core.B[:, fed].any(axis=1)) & moved_by(core.A.T, core.C.any(axis=0))
        paths = fed & (core.B[states].any(axis=0) | core.D.any(axis=0))
        A, B, C, D = core.A[states][:, states], core.B[states][:, paths], core.C[:, states], core.D[:, paths]
        core = LinearSystem(A, B, C, D, (), core.outputs, core.sample_time)
        return DelayedSystem(core, inputs, place[self.sources[paths]], self.delays[paths])

    def elements(self) -> Array:
        """Mark the elements (outputs, inputs) that have any response."""
        core, marks = self.core, np.zeros((len(self.outputs), len(self.inputs)), dtype=bool)
        for j in range(len(self.inputs)):
            paths = self.sources == j
            states = moved_by(core.A, core.B[:, paths].any(axis=1))
            marks[:, j] = core.C[:, states].any(axis=1) | core.D[:, paths].any(axis=1)
        return marks

    def frequency_response(self, frequencies: ArrayLike) -> Array:
        """Return the exact response, of shape (frequencies, outputs, inputs)."""
        omega = np.atleast_1d(finite(frequencies, "frequencies"))
        paths = self.core.frequency_response(omega) * np.exp(-1j * omega[:, None, None] * self.delays)
        return paths @ np.eye(len(self.inputs))[self.sources]

    def step_response(self, times: Array) -> Array:
        """Return the exact response to a unit step in each input, of shape (times, outputs, inputs)."""
        response = np.zeros((len(times), len(self.outputs), len(self.inputs)))
        for k, (source, delay) in enumerate(zip(self.sources, self.delays, strict=True)):
            path = DelayedSystem.of(self.core).select(self.outputs, [self.core.inputs[k]]).core
            started = times >= delay - 1e-12 * delay
            if path.inputs and started.any():
                response[started, :, source] += _stepped(path, np.maximum(times[started] - delay, 0))
        return response

    def discretize(self, step: float) -> "DelayedSystem":
        """Return the system sampled exactly, with its inputs held between samples."""
        if self.sample_time is not None:
            same = np.isclose(step, self.sample_time)
            return self if same else DelayedSystem.of(self.rational().discretize(step))
        whole, rest = whole_samples(self.delays, step)
        return replace(self, core=sampled_late(self.core, rest, step), delays=whole * step)

    def rational(self, frequency: float | None = None, phase_error: float = 1e-2) -> LinearSystem:
        """Return the system with states for its dead times: exact if discrete, or else Padé approximants.

        The approximants are all-pass, and each is within ``phase_error`` radians up to ``frequency``.
        By default that is where the longest dead time lags by two turns.
        """
        if frequency is None:
            frequency = 4 * np.pi / (self.delays.max(initial=0.0) or 1.0)
        joined = in_series(self.delay_lines(frequency, phase_error), self.core)
        return replace(joined, sample_time=self.sample_time)

    def delay_lines(self, frequency: float, phase_error: float) -> LinearSystem:
        """Return the system from the inputs to the paths. The paths of one input tap the same line."""
        count, stages = len(self.inputs), []
        for source in range(count):
            times = np.unique(self.delays[(self.sources == source) & (self.delays > 0)])
            for time, gap in zip(times, np.diff(times, prepend=0.0), strict=True):
                stages.append((source, time, self._stage(gap, frequency, phase_error)))
        n = sum(stage.n_states for _, _, stage in stages)
        # Each signal is a row of gains from the states and the inputs.
        ends, update, first = np.eye(count, n + count, n), np.zeros((n, n + count)), 0
        taps = ends[self.sources]
        for source, time, stage in stages:
            own = slice(first, first := first + stage.n_states)
            update[own] = stage.B * ends[source]
            update[own, own] += stage.A
            ends[source] *= stage.D.item()
            ends[source, own] += stage.C[0]
            taps[(self.sources == source) & (self.delays == time)] = ends[source]
        A, B, C, D = update[:, :n], update[:, n:], taps[:, :n], taps[:, n:]
        return LinearSystem(A, B, C, D, self.inputs, self.core.inputs, self.sample_time)

    def _stage(self, delay: float, frequency: float, phase_error: float) -> LinearSystem:
        if self.sample_time is None:
            return pade(delay, pade_order(delay * frequency, phase_error))
        return sample_delays(np.array([round(delay / self.sample_time)]), self.sample_time)

    def __repr__(self) -> str:
        return (
            f"<DelayedSystem: {len(self.delays)} paths with dead times up to {self.delays.max(initial=0):g}>"
        )


def pade_order(lag: float, phase_error: float) -> int:
    """Return the order of a Padé approximant that is within ``phase_error`` up to a phase lag of ``lag``.

    The error is at most the first term of its series, ``n!² lag^(2n+1) / ((2n)! (2n+1)!)``.
    """
    n = max(1, int(lag / 2))
    while lag > 0 and (
        2 * lgamma(n + 1) - lgamma(2 * n + 1) - lgamma(2 * n + 2) + (2 * n + 1) * log(lag) > log(phase_error)
    ):
        n += 1
    return n


def _stepped(path: LinearSystem, times: Array) -> Array:
    """Return the step response (times, outputs) of a system with one input."""
    n = path.n_states
    if path.sample_time is not None:
        rows = whole_samples(times, path.sample_time)[0]
        return path.simulate(np.ones((rows.max() + 1, 1)))[0][rows]
    stacked = np.vstack([np.hstack([path.A, path.B]), np.zeros(n + 1)])
    order, passages = np.argsort(times), dict[str, Array]()
    state, states = np.eye(n + 1)[n], np.zeros((len(times), n + 1))
    for k, gap in zip(order, np.diff(times[order], prepend=0.0), strict=True):
        if (key := f"{gap:.11e}") not in passages:
            passages[key] = linalg.expm(stacked * gap)
        states[k] = state = passages[key] @ state
    return states @ np.hstack([path.C, path.D]).T


def moved_by(A: Array, marked: ArrayLike) -> Array:
    """Mark all the states that the marked ones move, directly or through others."""
    links, states = A != 0, np.asarray(marked)
    while ((more := states | links[:, states].any(axis=1)) != states).any():
        states = more
    return states


def merge_integrators(system: LinearSystem) -> LinearSystem:
    """Return a system that was built element by element with no more integrators than it needs.

    Each further one would look like a mode that no controller can stabilise.
    """
    discrete = system.sample_time is not None
    drift = system.A - np.eye(system.n_states) * discrete
    # An element's integrator feeds nothing but its response, so its column is empty.
    pure = (np.abs(drift) <= 1e-14 * discrete).all(axis=0)
    if not pure.any():
        return system
    rest = ~pure
    # The states `x[pure] - settled @ x[rest]` integrate the inputs directly.
    settled = np.linalg.solve(drift[rest][:, rest].T, drift[pure][:, rest].T).T
    slopes = system.C[:, pure] @ (system.B[pure] - settled @ system.B[rest])
    rows = np.abs(slopes).max(axis=1, keepdims=True)
    directions = linalg.orth(np.divide(slopes, rows, out=np.zeros_like(slopes), where=rows > 0), rcond=1e-10)
    levels = rows * directions
    return replace(
        system,
        A=linalg.block_diag(system.A[rest][:, rest], np.eye(levels.shape[1]) * discrete),
        B=np.vstack([system.B[rest], np.linalg.lstsq(levels, slopes)[0]]),
        C=np.hstack([system.C[:, rest] + system.C[:, pure] @ settled, levels]),
    )
