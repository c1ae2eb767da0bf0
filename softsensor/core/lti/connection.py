"""State-space building blocks for a loop: connection by name, dead time and sampling."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, positions


class IllPosedLoop(InputError):
    """The direct terms around a loop cancel, so its signals are not determined."""


def side_by_side(systems: Sequence[LinearSystem]) -> tuple[Array, Array, Array, Array]:
    """Return the block-diagonal ``A, B, C, D`` of systems that do not touch."""
    A, B, C, D = (linalg.block_diag(*(getattr(each, part) for each in systems)) for part in "ABCD")
    return A, B, C, D


def connect(systems: Sequence[LinearSystem], inputs: Sequence[str], outputs: Sequence[str]) -> LinearSystem:
    """Feed each input of the systems from the output or outer input of its name, or else with zero."""
    A, B, C, D = side_by_side(systems)
    inner, outer, shown = _links(systems, inputs, outputs)
    around = D @ inner
    if (np.abs(np.linalg.eigvals(around) - 1) < 1e-9).any():
        raise IllPosedLoop("The direct terms around the loop cancel; add a lag to one of its parts.")
    solved = np.linalg.solve(np.eye(len(D)) - around, np.hstack([C, D @ outer]))
    update = np.hstack([A, B @ outer]) + B @ (inner @ solved)
    n = len(A)
    rows = np.vstack([solved, np.eye(len(inputs), n + len(inputs), n)])[shown]
    step = next((each.sample_time for each in systems if each.n_states), None)
    return LinearSystem(update[:, :n], update[:, n:], rows[:, :n], rows[:, n:], inputs, outputs, step)


def connect_responses(
    systems: Sequence[LinearSystem], inputs: Sequence[str], outputs: Sequence[str], frequencies: Array
) -> Array:
    """Return the frequency response of what :func:`connect` makes; ``outputs`` are the systems' own."""
    inner, outer, shown = _links(systems, inputs, outputs)
    links = np.vsplit(np.hstack([inner, outer]), np.cumsum([len(each.inputs) for each in systems[:-1]]))
    pieces = [each.frequency_response(frequencies) @ link for each, link in zip(systems, links, strict=True)]
    around, entering = np.dsplit(np.concatenate(pieces, axis=1), [inner.shape[1]])
    return np.linalg.solve(np.eye(inner.shape[1]) - around, entering)[:, shown]


def _links(
    systems: Sequence[LinearSystem], inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[Array, Array, list[int]]:
    """Return what feeds the systems' inputs from their outputs and from outside, and the rows shown."""
    made = [name for each in systems for name in each.outputs]
    known = as_names([*made, *inputs])
    read = np.array([name for each in systems for name in each.inputs])[:, None] == np.array(known)
    inner, outer = np.hsplit(read.astype(float), [len(made)])
    return inner, outer, positions(outputs, known)


def in_series(first: LinearSystem, second: LinearSystem) -> LinearSystem:
    """Return ``second`` fed with the outputs of ``first``, in order."""
    return LinearSystem(
        np.block([[first.A, np.zeros((first.n_states, second.n_states))], [second.B @ first.C, second.A]]),
        np.vstack([first.B, second.B @ first.D]),
        np.hstack([second.D @ first.C, second.C]),
        second.D @ first.D,
        first.inputs,
        second.outputs,
        first.sample_time if first.n_states else second.sample_time,
    )


def from_impulse_response(taps: Array, sample_time: float | None) -> LinearSystem:
    """Realise ``y[t] = Σ taps[k] x[t - k]``, for taps of shape (lags, outputs, inputs)."""
    lags, p, m = taps.shape
    if m < p:
        dual = from_impulse_response(np.swapaxes(taps, 1, 2), sample_time)
        return LinearSystem(dual.A.T, dual.C.T, dual.B.T, dual.D.T, sample_time=dual.sample_time)
    n = (lags - 1) * p
    step = sample_time if n else None
    return LinearSystem(np.eye(n, k=p), taps[1:].reshape(n, m), np.eye(p, n), taps[0], sample_time=step)


def pade(delay: float, order: int) -> LinearSystem:
    """Return the all-pass Padé approximant of a delay.

    It is built from the continued fraction of ``tanh``, which stays well conditioned at any order.
    """
    if delay == 0 or order == 0:
        return LinearSystem.static(1.0)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1
    inverse = np.linalg.inv(ladder)
    A = -inverse * (4 * np.arange(order) + 2) / delay
    return LinearSystem(A, inverse[:, :1], -2 * A[:1], 1 - 2 * inverse[:1, :1])


def whole_samples(delays: Array, step: float) -> tuple[Array, Array]:
    """Split each delay into whole samples and the time that is left over."""
    whole = np.floor(delays / step + 1e-9).astype(int)
    rest = delays - whole * step
    return whole, np.where(rest > 1e-9 * step, rest, 0.0)


def sample_delays(samples: Array, step: float) -> LinearSystem:
    """Return the discrete system that delays each signal by its number of samples."""
    lines = [from_impulse_response(np.eye(count + 1)[-1].reshape(-1, 1, 1), step) for count in samples]
    return LinearSystem(*side_by_side(lines), sample_time=step)


def sampled_late(system: LinearSystem, late: Array, step: float) -> LinearSystem:
    """Sample a continuous system whose inputs change part of a sample late; new states keep the old ones."""
    held, columns = system.discretize(step), np.flatnonzero(late)
    B = held.B.copy()
    for j in columns:
        B[:, j] = system.discretize(step - late[j]).B[:, j]
    count = len(columns)
    return replace(
        held,
        A=np.block([[held.A, (held.B - B)[:, columns]], [np.zeros((count, held.n_states + count))]]),
        B=np.vstack([B, np.eye(len(late))[columns]]),
        C=np.hstack([held.C, held.D[:, columns]]),
        D=held.D * (late == 0),
    )


def tustin(system: LinearSystem, step: float) -> LinearSystem:
    """Return a continuous controller or filter as a computer runs it, by the trapezoidal rule."""
    if system.sample_time is not None or not system.n_states:
        return replace(system, sample_time=step)
    identity = np.eye(system.n_states)
    inverse = np.linalg.inv(identity - system.A * step / 2)
    B = inverse @ system.B * step
    return replace(
        system,
        A=2 * inverse - identity,
        B=B,
        C=system.C @ inverse,
        D=system.D + system.C @ B / 2,
        sample_time=step,
    )
