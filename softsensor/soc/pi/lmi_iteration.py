"""Algorithms 2 and 3 of Klemets and Hovd: alternate between the two convex halves of their inequality."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from softsensor.core.arrays import Array, finite, positive, whole_number
from softsensor.core.display.progress import Progress
from softsensor.core.errors import InputError
from softsensor.robust import hinf_norm
from softsensor.soc.pi.evaluation import SearchOutcome
from softsensor.soc.pi.limits import Limits, Parametrization
from softsensor.soc.pi.lmi import Augmented, SolverFailure, Unknowns, load_cvxpy
from softsensor.soc.pi.loop import Controller, PILoop
from softsensor.soc.pi.objective import Merit
from softsensor.soc.pi.start import stabilizing_starts

# Weights on the inputs of the LQR starts, relative to the squared open-loop gain.
_EFFORTS = (1e-5, 1e-3, 1e-1)
# A sensor with this share of the largest weight in H counts as dropped.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, kw_only=True)
class IterativeLMI:
    """Settings for the ``method`` of :func:`design_pi` that iterates on linear matrix inequalities.

    It minimises ``norm² + loss_weight · loss + sensor_weight · sensors``, with a reweighted l1 norm
    standing for the number of sensors. With both weights zero and no ``max_loss`` this is Algorithm 2 of
    Klemets and Hovd, and otherwise their Algorithm 3.

    Attributes
    ----------
    n_states : int
        The order of the balanced truncation that it works on. Time grows with about its fourth power.
    max_iterations : int
    tolerance : float
        It stops when an iteration changes the objective by less than this share.
    loss_weight, sensor_weight : float
        The paper's α and λ. Dropped sensors are left out of the design's ``H``.
    """

    n_states: int = 12
    max_iterations: int = 20
    tolerance: float = 1e-3
    loss_weight: float = 0.0
    sensor_weight: float = 0.0

    def __post_init__(self) -> None:
        whole_number(self.n_states, "n_states")
        whole_number(self.max_iterations, "max_iterations")
        positive(self.tolerance, "tolerance")
        for name in ("loss_weight", "sensor_weight"):
            if (weight := finite(getattr(self, name), name)).ndim or weight < 0:
                raise InputError(f"{name} must be one number of zero or more, not {getattr(self, name)!r}.")


@dataclass(eq=False)
class LMISearch:
    """The iteration, on a reduced model in units that suit the solver."""

    loop: PILoop
    limits: Limits
    settings: IterativeLMI
    expired: Callable[[], bool]
    bar: Progress

    def __post_init__(self) -> None:
        load_cvxpy()
        u, _, _, y = self.loop.slices
        if self.loop.system.D[y, u].any():
            raise InputError(
                "The LMI method needs measurements that do not respond at once to the inputs. Add a sensor "
                'lag to the plant, or use method="direct".'
            )
        self._minimal = self.loop.reduced()
        families = stabilizing_starts(
            self._minimal, Parametrization.within(self.limits, self.loop), self.expired
        )
        merit = Merit.of(self._minimal, self.limits.max_sensitivity, np.zeros(0))
        self._starts = sorted(chain(*families), key=lambda start: merit(*start)[0])
        self._error = hinf_norm(self._minimal.close(*self._starts[0])[0]).value or 1.0
        self._inputs, self._sensors, self._open_gain = self.loop.scales
        self._rate = float(np.sqrt(np.prod(self.loop.band)))
        self._model = Augmented.of(self._scaled(self.loop.reduced(self.settings.n_states)))
        self._visited: list[tuple[float, Controller]] = []
        self._history: list[dict[str, float]] = []

    def run(self) -> SearchOutcome:
        """Iterate until the objective settles; whatever stops it earlier, keep the good iterates."""
        converged, notes = False, []
        try:
            converged = self._iterate()
        except SolverFailure as failure:
            notes.append(
                f"The solver failed after {len(self._history)} steps: {failure}. The best iterate until "
                "then is kept; another n_states may get further."
            )
        if not self._visited:
            notes.append("No iterate was stable and within the caps on the full model, so this is the start.")
        ranked = [controller for _, controller in sorted(self._visited, key=lambda visit: visit[0])]
        return SearchOutcome(
            [*ranked, *self._starts], self._history, converged and bool(ranked), notes, bool(notes)
        )

    def _iterate(self) -> bool:
        solved, before = self._first_step(), np.inf
        for iteration in range(self.settings.max_iterations):
            if solved is None or self.expired():
                return False
            if iteration:
                # The paper's fixed H Gy can be infeasible, and pins the loop's shape. So it is the
                # last iterate's, and every other iteration frees it by mixing the rows instead.
                H, cost, constraints = self._combination(solved, mix=iteration % 2 == 0)
                solved = self._step(self._model.free_multipliers(solved.Ksf, H), cost, constraints)[0]
                if self.expired():
                    return False
            H, cost, constraints = self._combination(solved, mix=False)
            solved, after = self._step(self._model.free_feedback(solved, H), cost, constraints)
            if abs(before - after) < self.settings.tolerance * after:
                return True
            before = after
        return False

    def _first_step(self) -> Unknowns | None:
        """Solve the first half from several state feedbacks, and go on from the lowest bound."""
        rows = self.limits.centre * self._sensors
        results: list[tuple[Unknowns, float, float]] = []
        failure = SolverFailure("no state feedback was found to start from")
        for feedback, last_resort in self._state_feedbacks():
            if self.expired() or (last_resort and results):
                break
            try:
                results.append(self._solve(self._model.free_multipliers(feedback, _mixed(rows)), 0.0, []))
            except SolverFailure as error:
                failure = error
        if not results and not self.expired():
            raise failure
        for solved, bound, _ in sorted(results, key=lambda result: result[1])[:1]:
            self._record(solved, bound)
            return solved
        return None

    def _state_feedbacks(self) -> Iterator[tuple[Array, bool]]:
        for effort in _EFFORTS:
            try:
                yield self._model.regulator(effort * (self._open_gain / self._error) ** 2), False
            except (np.linalg.LinAlgError, ValueError):  # scipy's Riccati solvers fail with either.
                continue
        # A PI controller's own state feedback is sure to be feasible, but the iteration hardly leaves it.
        H, Ki = self._starts[0]
        yield self._model.as_state_feedback(H * self._sensors / self._inputs[:, None], Ki / self._rate), True

    def _combination(self, solved: Unknowns, mix: bool) -> tuple[Any, Any, list[Any]]:
        """Return the unknown ``H``, and the cost and the constraints that its loss and its sensors bring."""
        cp, settings = load_cvxpy(), self.settings
        if self.limits.room <= 0:  # Remark 3
            return _mixed(self.limits.centre * self._sensors), 0.0, []
        if np.isinf(self.limits.room) and not (settings.loss_weight or settings.sensor_weight):
            return cp.Variable(solved.H.shape), 0.0, []
        if mix:
            return _mixed(solved.H), 0.0, []
        last, units = solved.H / self._sensors, self.limits.loss.units
        weights = cp.Variable(last.shape)
        normalized = weights @ np.diag(1 / units)
        spread = normalized @ self.limits.loss.spread
        shares = np.abs(self.limits.loss.normalized(last) * units).sum(axis=0)
        sensors = cp.sum(cp.abs(weights) @ (1 / (shares + _NEGLIGIBLE * shares.max())))
        cost = settings.loss_weight * cp.sum_squares(spread) / 2 if settings.loss_weight else 0.0
        cost += settings.sensor_weight * sensors if settings.sensor_weight else 0.0
        constraints = [normalized @ self.limits.loss.gain == np.eye(len(last))]
        if np.isfinite(self.limits.room):
            # A little inside the cap, which the solver meets only to its tolerance.
            constraints.append(
                cp.norm(spread, "fro") <= np.sqrt(2 * (self.limits.max_loss - 0.01 * self.limits.room))
            )
        H = last @ self.limits.loss.gain @ normalized @ np.diag(self._sensors)
        return H, cost / self._error**2, constraints

    def _step(self, unknowns: Unknowns, cost: Any, constraints: list[Any]) -> tuple[Unknowns, float]:
        solved, bound, objective = self._solve(unknowns, cost, constraints)
        self._record(solved, bound)
        return solved, objective

    def _solve(self, unknowns: Unknowns, cost: Any, constraints: list[Any]) -> tuple[Unknowns, float, float]:
        if floor := self.limits.least_Ki:
            constraints = [*constraints, 1.0001 * floor / self._rate * unknowns.X1 <= unknowns.X2]
        return self._model.solve(unknowns, cost, constraints)

    def _record(self, solved: Unknowns, bound: float) -> None:
        """Judge an iterate on the unreduced model, since the bound holds only for the reduced one."""
        H, Ki = solved.controller()
        H, Ki, settings = self._inputs[:, None] * H / self._sensors, Ki * self._rate, self.settings
        if settings.sensor_weight and np.isfinite(self.limits.loss(H)):
            shares = np.abs(self.limits.loss.normalized(H) * self.limits.loss.units).sum(axis=0)
            H = H * (shares > _NEGLIGIBLE * shares.max())
        norm, sensitivity = (hinf_norm(system).value for system in self._minimal.close(H, Ki))
        loss, sensors = self.limits.loss(H), int(H.any(axis=0).sum())
        if np.isfinite(norm + loss) and sensitivity <= self.limits.max_sensitivity:
            self._visited.append(
                (norm**2 + settings.loss_weight * loss + settings.sensor_weight * sensors, (H, Ki))
            )
        figures = {"norm": norm, "peak_sensitivity": sensitivity, "loss": loss, "sensors": sensors}
        self._history.append(figures | {"bound": bound * self._error})
        self.bar.advance(status=f"norm {norm:.3g}, loss {loss:.3g}, {sensors} sensors")

    def _scaled(self, loop: PILoop) -> PILoop:
        """Return the loop with its signals, and its time, of order one."""
        (u, _, _, y), system = loop.slices, loop.system
        right, left = np.ones(system.D.shape[1]), np.full((len(system.D), 1), self._error)
        right[u], left[y, 0] = self._inputs, self._sensors
        A, B, C, D = system.A, system.B * right, system.C / left, system.D * right / left
        period = system.sample_time
        if period is None:
            A, B = A / self._rate, B / self._rate
        size = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
        scaled = replace(system, A=A, B=B * size, C=C / size, D=D, sample_time=period and period * self._rate)
        return replace(loop, system=scaled)


def _mixed(rows: Array) -> Any:
    """Return an unknown combination with the same row space, and so the same loss, as ``rows``."""
    U, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    return load_cvxpy().Variable((len(rows), len(rows))) @ (U.T @ rows / sizes[:, None])
