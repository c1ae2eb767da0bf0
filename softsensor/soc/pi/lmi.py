"""The linear matrix inequality of Klemets and Hovd, corrected, and its two convex halves.

As printed it certifies the unstable ``x⁺ = -2x + w``, because its second diagonal block has ``Z2`` where
``Z1`` is needed. The law is ``ū = +Φ1⁻¹ Φ2 ȳ``, with ``ū = [H y; Ki q]`` and ``ȳ = [y; q]``.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import symmetric
from softsensor.soc.pi.loop import PILoop

_MARGIN = 1e-8


class SolverFailure(Exception):
    """The solver found no solution; the message says what it reported."""


def load_cvxpy() -> Any:
    """Return cvxpy, or say how to install it."""
    try:
        import clarabel  # noqa: F401
        import cvxpy
    except ImportError as error:
        raise ImportError(
            'The LMI method needs cvxpy and Clarabel: pip install "softsensor-toolkit[lmi]"'
        ) from error
    return cvxpy


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The paper's variables, each an array or a cvxpy expression; ``X1`` and ``X2`` are diagonals."""

    Ksf: Any
    Z1: Any
    Z2: Any
    Q: Any
    X1: Any
    H: Any
    X2: Any

    def controller(self) -> tuple[Array, Array]:
        """Return the measurement combination and the integral gains of solved unknowns."""
        return np.linalg.solve(self.Q, self.H), self.X2 / self.X1


@dataclass(frozen=True, eq=False)
class Augmented:
    """A plant with the controller's integrators, for which PI control is static output feedback."""

    A: Array
    Bu: Array
    Bw: Array
    Cy: Array
    Dyw: Array
    Cz: Array
    Dzu: Array
    Dzw: Array
    discrete: bool

    @classmethod
    def of(cls, loop: PILoop) -> "Augmented":
        """Augment a loop whose measurements do not respond at once to its inputs."""
        (u, w, z, y), system, nu = loop.slices, loop.system, loop.n_inputs
        B, C, D, period = system.B, system.C, system.D, system.sample_time
        identity, idle = np.eye(nu), np.zeros((nu, B[:, w].shape[1]))
        return cls(
            A=linalg.block_diag(system.A, identity * (period is not None)),
            Bu=np.block([[B[:, u], B[:, u]], [identity * (period or 1), 0 * identity]]),
            Bw=np.vstack([B[:, w], idle]),
            Cy=linalg.block_diag(C[y], identity),
            Dyw=np.vstack([D[y, w], idle]),
            Cz=np.hstack([C[z], 0 * D[z, u]]),
            Dzu=np.hstack([D[z, u], D[z, u]]),
            Dzw=D[z, w],
            discrete=period is not None,
        )

    def regulator(self, effort: float) -> Array:
        """Return the LQR state feedback that weighs the inputs and the integrals by ``effort``."""
        n, m = self.Bu.shape
        weight = symmetric(self.Cz.T @ self.Cz) / effort + np.diag(np.arange(n) >= n - m // 2)
        if not self.discrete:
            return -self.Bu.T @ linalg.solve_continuous_are(self.A, self.Bu, weight, np.eye(m))
        cost = linalg.solve_discrete_are(self.A, self.Bu, weight, np.eye(m))
        return -np.linalg.solve(np.eye(m) + self.Bu.T @ cost @ self.Bu, self.Bu.T @ cost @ self.A)

    def as_state_feedback(self, H: Array, Ki: Array) -> Array:
        """Return the state feedback that a PI controller amounts to."""
        return linalg.block_diag(H, np.diag(Ki)) @ self.Cy

    def free_multipliers(self, Ksf: Array, H: Any) -> Unknowns:
        """Return the unknowns of the first half: all but the state feedback."""
        cp, (n, m) = load_cvxpy(), self.Bu.shape
        Z1, Z2, Q = cp.Variable((n, n)), cp.Variable((n, n)), cp.Variable((m // 2, m // 2))
        return Unknowns(Ksf, Z1, Z2, Q, cp.Variable(m // 2), H, cp.Variable(m // 2))

    def free_feedback(self, solved: Unknowns, H: Any) -> Unknowns:
        """Return the unknowns of the second half, in which ``Z1``, ``Z2``, ``Q`` and ``X1`` are fixed."""
        cp = load_cvxpy()
        return replace(solved, Ksf=cp.Variable(solved.Ksf.shape), H=H, X2=cp.Variable(len(solved.X2)))

    def inequality(self, v: Unknowns, P: Any, gamma_squared: Any) -> Any:
        """Return the matrix whose negative definiteness, with ``P ≻ 0``, proves stability and the bound."""
        cp, (nz, nw), (nu, ny) = load_cvxpy(), self.Dzw.shape, v.H.shape
        square, wide = np.zeros((nu, nu)), np.zeros((nu, ny))
        Phi1 = cp.bmat([[v.Q, square], [square, _diagonal(v.X1)]])
        Phi2 = cp.bmat([[v.H, square], [wide, _diagonal(v.X2)]])
        AF, CF = self.A + self.Bu @ v.Ksf, self.Cz + self.Dzu @ v.Ksf
        first, below, second = v.Z2 @ AF + AF.T @ v.Z2.T, v.Z1 @ AF - v.Z2.T, -v.Z1 - v.Z1.T
        if self.discrete:
            first, second = first - P, second + P
        else:
            below = below + P
        mismatch = Phi2 @ self.Cy - Phi1 @ v.Ksf
        lower = [
            [first],
            [below, second],
            [(v.Z2 @ self.Bu).T + mismatch, (v.Z1 @ self.Bu).T, -Phi1 - Phi1.T],
            [CF, 0 * self.Cz, self.Dzu, -np.eye(nz)],
            [
                (v.Z2 @ self.Bw).T,
                (v.Z1 @ self.Bw).T,
                (Phi2 @ self.Dyw).T,
                self.Dzw.T,
                -gamma_squared * np.eye(nw),
            ],
        ]
        return cp.bmat([[lower[i][j] if j <= i else lower[j][i].T for j in range(5)] for i in range(5)])

    def solve(
        self, unknowns: Unknowns, cost: Any = 0.0, constraints: Any = ()
    ) -> tuple[Unknowns, float, float]:
        """Minimise ``γ² + cost``; return the solved unknowns, ``γ`` and the minimum."""
        cp = load_cvxpy()
        P, gamma_squared = cp.Variable(self.A.shape, symmetric=True), cp.Variable()
        matrix = self.inequality(unknowns, P, gamma_squared)
        strict = [P >> _MARGIN * np.eye(len(self.A)), matrix << -_MARGIN * np.eye(matrix.shape[0])]
        problem = cp.Problem(cp.Minimize(gamma_squared + cost), [*strict, *constraints])
        try:
            with warnings.catch_warnings():
                # An inaccurate solution is worth having, since every iterate is checked on the full model.
                warnings.simplefilter("ignore", UserWarning)
                problem.solve(solver=cp.CLARABEL, chordal_decomposition_enable=False)
        except cp.SolverError:
            raise SolverFailure("it ran into numerical trouble") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverFailure(f"it reported the problem as {problem.status.replace('_', ' ')}")
        solved = {name: getattr(value, "value", value) for name, value in vars(unknowns).items()}
        return Unknowns(**solved), float(np.sqrt(max(gamma_squared.value, 0.0))), float(problem.value)


def _diagonal(values: Any) -> Any:
    return load_cvxpy().multiply(np.eye(values.shape[0]), values[None, :])
