"""A linear time-invariant system with named signals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from softsensor.core.arrays import Array, finite, matrix, positive
from softsensor.core.display.text import counted
from softsensor.core.errors import InfeasibleError, InputError
from softsensor.core.names import as_names, listing, numbered, positions
from softsensor.core.pickling import Versioned


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem(Versioned):
    """``x' = A x + B u``, ``y = C x + D u``, in deviation variables; a static gain has no states.

    ``x'`` is the derivative if ``sample_time`` is None, and the next state otherwise. Unlike
    python-control's systems, this one pickles and needs no slycot.

    Parameters
    ----------
    A, B, C, D : array
    inputs, outputs : list of str, optional
        By default ``u0, u1, ...`` and ``y0, y1, ...``.
    sample_time : float, optional
        The time between samples; by default the system is continuous.

    See Also
    --------
    softsensor.plants.LinearPlant : A system whose signals have roles and an operating point.

    Examples
    --------
    >>> lag = LinearSystem([[-0.1]], [[0.2]], [[1.0]], [[0.0]], ["steam"], ["T"])
    >>> lag
    <LinearSystem: 1 state, continuous; inputs 'steam'; outputs 'T'>
    >>> lag.steady_gain()
    array([[2.]])
    """

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    sample_time: float | None = None

    def __post_init__(self) -> None:
        D = matrix(self.D, "D")
        p, m = D.shape
        n = len(np.atleast_2d(self.A)) if np.size(self.A) else 0
        fields: dict[str, Any] = {
            "A": matrix(self.A, "A", n, n) if n else np.zeros((0, 0)),
            "B": matrix(self.B, "B", n, m) if n else np.zeros((0, m)),
            "C": matrix(self.C, "C", p, n) if n else np.zeros((p, 0)),
            "D": D,
            "inputs": as_names(self.inputs, "input") or numbered("u", m),
            "outputs": as_names(self.outputs, "output") or numbered("y", p),
            "sample_time": None if self.sample_time is None else positive(self.sample_time, "sample_time"),
        }
        if (len(fields["outputs"]), len(fields["inputs"])) != (p, m):
            raise InputError(
                f"The system has {m} inputs and {p} outputs, but {len(fields['inputs'])} and "
                f"{len(fields['outputs'])} names were given; give one name for each."
            )
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @classmethod
    def static(
        cls, gain: ArrayLike, inputs: Sequence[str] = (), outputs: Sequence[str] = ()
    ) -> "LinearSystem":
        """Make the system ``y = gain @ u``, from a gain of shape (outputs, inputs)."""
        empty = np.zeros((0, 0))
        return cls(empty, empty, empty, matrix(gain, "gain"), inputs, outputs)

    @classmethod
    def from_control(cls, system: Any) -> "LinearSystem":
        """Convert a python-control state-space system or transfer function, multivariable ones too."""
        if isinstance(system, cls):
            return system
        if not hasattr(system, "dt") or not (hasattr(system, "A") or hasattr(system, "num")):
            raise InputError(
                f"Expected a python-control StateSpace or TransferFunction, not {type(system).__name__}; "
                "make one with control.ss or control.tf."
            )
        if system.dt is True:
            raise InputError("The system is discrete but has no sample time; give it a numeric dt.")
        A, B, C, D = (system.A, system.B, system.C, system.D) if hasattr(system, "A") else _realize(system)
        if system.dt is None and np.size(A):
            raise InputError(
                "The system has dt=None, which leaves open whether it is continuous or discrete. Give it "
                "dt=0 if it is continuous, or else its sample time."
            )
        return cls(A, B, C, D, system.input_labels, system.output_labels, system.dt or None)

    def to_control(self) -> Any:
        """Return the system as a python-control ``StateSpace`` with the same signal names."""
        import control

        # python-control reserves the dot for "system.signal".
        inputs, outputs = ([n.replace(".", "_") for n in names] for names in (self.inputs, self.outputs))
        return control.ss(
            self.A, self.B, self.C, self.D, self.sample_time or 0, inputs=inputs, outputs=outputs
        )

    @property
    def n_states(self) -> int:
        """The number of states; zero for a static gain."""
        return len(self.A)

    def select(
        self, outputs: str | Iterable[str] | None = None, inputs: str | Iterable[str] | None = None
    ) -> "LinearSystem":
        """Keep the named outputs and inputs, in the order given; None keeps all."""
        rows = positions(self.outputs if outputs is None else outputs, self.outputs)
        columns = positions(self.inputs if inputs is None else inputs, self.inputs)
        return replace(
            self,
            B=self.B[:, columns],
            C=self.C[rows],
            D=self.D[np.ix_(rows, columns)],
            inputs=[self.inputs[i] for i in columns],
            outputs=[self.outputs[i] for i in rows],
        )

    def poles(self) -> Array:
        """Return the eigenvalues of ``A``."""
        return np.linalg.eigvals(self.A)

    def is_stable(self) -> bool:
        """Say whether every pole decays. One on the stability boundary, to rounding, does not."""
        poles = self.poles()
        if self.sample_time is None:
            return bool((poles.real < -1e-13 * np.abs(poles).max(initial=0.0)).all())
        return bool((np.abs(poles) < 1 - 1e-13).all())

    @cached_property
    def steady_states(self) -> Array:
        """The state that each unit input settles at, of shape (states, inputs)."""
        rest = np.eye(self.n_states) * (self.sample_time is not None)
        if self.n_states and all(np.linalg.cond(rest - each.A) > 1e14 for each in (self, self.rescaled())):
            raise InfeasibleError(
                "The system integrates, so it has no steady-state gain. Close the loops that hold the "
                "integrating states (levels, for example) in the model first."
            )
        return np.linalg.solve(rest - self.A, self.B)

    def steady_gain(self) -> Array:
        """Return the gain at zero frequency, of shape (outputs, inputs)."""
        return self.C @ self.steady_states + self.D

    def rescaled(self) -> "LinearSystem":
        """Return the same system with its states scaled to similar sizes, which protects precision."""
        n = self.n_states
        drift = np.abs(self.A if self.sample_time is None else self.A - np.eye(n))
        # Balancing A alone runs away along a cascade. Joining the outputs back to the inputs stops that.
        joined = np.zeros((n + 1, n + 1))
        joined[:n, :n], joined[:n, n], joined[n, :n] = drift, abs(self.B).sum(axis=1), abs(self.C).sum(axis=0)
        scale = linalg.lapack.dgebal(joined, scale=1, permute=0)[3][:n]
        return replace(self, A=self.A * scale / scale[:, None], B=self.B / scale[:, None], C=self.C * scale)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        system = self.rescaled()
        T, Z = linalg.schur(system.A, output="complex")
        return T, Z.conj().T @ system.B, system.C @ Z

    def frequency_response(self, frequencies: ArrayLike) -> Array:
        """Return the response at ``frequencies`` (radians per time unit): (frequencies, outputs, inputs)."""
        omega = np.atleast_1d(finite(frequencies, "frequencies"))
        response = np.empty((len(omega), *self.D.shape), dtype=complex)
        response[:] = self.D
        if not self.n_states or not self.D.size:
            return response
        T, B, C = self._triangular
        points = 1j * omega if self.sample_time is None else np.exp(1j * omega * self.sample_time)
        shifted, poles, diagonal = np.asfortranarray(-T), np.diag(T), np.diag_indices_from(T)
        distances = points[:, None] - poles
        if not distances.all():
            first = omega[~distances.all(axis=1)][0]
            raise InputError(f"The system has a pole at frequency {first:g}; leave that one out.")
        if np.count_nonzero(T) == np.count_nonzero(poles):
            # Uncoupled lags, as in most weights and step-test models, are a sum of partial fractions.
            residues = (C.T[:, :, None] * B[:, None]).reshape(len(poles), -1)
            return response + (1 / distances @ residues).reshape(response.shape)
        from_left = len(C) < B.shape[1]
        for k, distance in enumerate(distances):
            shifted[diagonal] = distance
            solved = linalg.lapack.ztrtrs(shifted, C.T if from_left else B, trans=int(from_left))[0]
            response[k] += solved.T @ B if from_left else C @ solved
        return response

    def discretize(self, sample_time: float) -> "LinearSystem":
        """Return the system sampled with its inputs held between samples."""
        step = positive(sample_time, "sample_time")
        n, m = self.B.shape
        if not n:
            return replace(self, sample_time=step)
        stacked = np.zeros((n + m, n + m))
        stacked[:n] = np.hstack([self.A, self.B])
        if self.sample_time is None:
            moved = linalg.expm(stacked * step)
        else:
            ratio = step / self.sample_time
            if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-9 * ratio:
                raise InputError(
                    f"The system is already discrete, with sample time {self.sample_time:g}; "
                    f"use a whole multiple of that, not {step:g}."
                )
            stacked[n:, n:] = np.eye(m)
            moved = np.linalg.matrix_power(stacked, round(ratio))
        return replace(self, A=moved[:n, :n], B=moved[:n, n:], sample_time=step)

    def simulate(self, inputs: Array, state: Array | None = None) -> tuple[Array, Array]:
        """Run a discrete system over ``inputs`` (rows, inputs); return its outputs and its next state."""
        x = np.zeros(self.n_states) if state is None else state
        if not self.n_states:
            return inputs @ self.D.T, x
        if self.sample_time is None:
            raise InputError("A continuous system cannot run on rows; discretize it first.")
        outputs = np.empty((len(inputs), len(self.C)))
        # With few outputs, most rows' states need never be formed: a long record goes by groups of rows.
        group = min(max(self.n_states // max(len(self.C), 1), 1), _LARGEST_GROUP)
        size = _ROWS_IN_CACHE // group * group
        grouped = _grouped(self, group) if len(inputs) >= size else None
        for start in range(0, len(inputs), size):
            u, y = inputs[start : start + size], outputs[start : start + size]
            A, B, C, D = self.A, self.B, self.C, self.D
            if grouped and len(u) == size:
                (A, B, C, D), u = grouped, u.reshape(size // group, group * u.shape[1])
            states, x = _scan(A, u @ B.T, x)
            y[:] = (states @ C.T + u @ D.T).reshape(y.shape)
        return outputs, x

    def __repr__(self) -> str:
        timing = "continuous" if self.sample_time is None else f"sample time {self.sample_time:g}"
        kind = f"{counted(self.n_states, 'state')}, {timing}" if self.n_states else "static gain"
        return f"<LinearSystem: {kind}; inputs {listing(self.inputs, 4)}; outputs {listing(self.outputs, 4)}>"


_ROWS_IN_CACHE, _LARGEST_GROUP = 8192, 8


def _grouped(system: LinearSystem, rows: int) -> tuple[Array, Array, Array, Array]:
    """Return the matrices of the system that takes ``rows`` rows, side by side, in one step."""
    n, m = system.B.shape
    state, outputs = np.eye(n, n + rows * m), []
    for k in range(rows):
        u = np.eye(m, n + rows * m, n + k * m)
        outputs.append(system.C @ state + system.D @ u)
        state = system.A @ state + system.B @ u
    stacked = np.vstack(outputs)
    return state[:, :n], state[:, n:], stacked[:, :n], stacked[:, n:]


def _scan(A: Array, drive: Array, x: Array) -> tuple[Array, Array]:
    """Solve ``x[k+1] = A x[k] + drive[k]``, overwriting ``drive`` with the states.

    The rows are cut into stretches that advance side by side, so Python loops over the square root
    of their number: once to find where each stretch starts, and once to fill it in.
    """
    length = isqrt(len(drive))
    count = len(drive) // length if length > 3 else 0
    if count:
        stretches = drive[: count * length].reshape(count, length, -1)
        ends = np.zeros((count, len(A)))
        for k in range(length):
            ends = ends @ A.T + stretches[:, k]
        leap, current = np.linalg.matrix_power(A, length), np.empty_like(ends)
        for i in range(count):
            current[i], x = x, leap @ x + ends[i]
        for k in range(length):
            stretches[:, k], current = current, current @ A.T + stretches[:, k]
    for k in range(count * length, len(drive)):
        drive[k], x = x, A @ x + drive[k]
    return drive, x


def _realize(transfer: Any) -> tuple[Array, Array, Array, Array]:
    """Realise a transfer matrix entry by entry, then drop the states that this repeats.

    A repeated integrator would otherwise look like an unstable mode that no controller can move.
    """
    from scipy.signal import tf2ss

    p, m = transfer.noutputs, transfer.ninputs
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m))
    for i, j in np.ndindex(p, m):
        numerator, denominator = (np.trim_zeros(c[i][j], "f") for c in (transfer.num, transfer.den))
        if len(numerator) > len(denominator):
            raise InputError(
                f"The transfer function's entry ({i}, {j}) has more zeros than poles; add a filter "
                "to it, as for the derivative action of a PID controller."
            )
        if len(numerator) and len(denominator) == 1:
            D[i, j] = numerator[0] / denominator[0]
        elif len(numerator):
            # scipy drops small leading coefficients, so it is given polynomials that start with 1.
            a, b, c, d = tf2ss(numerator / numerator[0], denominator / denominator[0])
            c, d = (part * numerator[0] / denominator[0] for part in (c, d))
            a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
            A, D[i, j] = linalg.block_diag(A, a), d.item()
            B = np.vstack([B, (b / scale[:, None]) * np.eye(m)[j]])
            C = np.hstack([C, np.eye(p)[:, [i]] * (c * scale)])
    if p * m > 1:
        basis = _reachable(A, B)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
        basis = _reachable(A.T, C.T)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    return A, B, C, D


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the states that the inputs can reach; the identity if that is all."""
    basis = np.zeros((len(A), 0))
    fresh, size = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300), 1.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        U, s, _ = np.linalg.svd(fresh, full_matrices=False)
        found = U[:, s > 1e-12 * size]
        basis, fresh, size = np.hstack([basis, found]), A @ found, float(np.linalg.norm(A, 1))
    return basis if basis.shape[1] < len(A) else np.eye(len(A))
