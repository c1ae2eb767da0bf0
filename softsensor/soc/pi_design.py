"""Designing a measurement combination and its PI controllers together."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, matrix, positive
from softsensor.core.linalg import rank
from softsensor.core.names import listing, positions
from softsensor.core.progress import progress
from softsensor.core.text import number
from softsensor.plants import LinearPlant
from softsensor.robust import hinf_norm
from softsensor.soc.combinations import exact_local
from softsensor.soc.pi_combinations import Chart, LossModel
from softsensor.soc.pi_direct import DirectSearch
from softsensor.soc.pi_evaluation import Outcome, PIDesign, Task, combination_matrix
from softsensor.soc.pi_iteration import IterativeLMI, LMISearch
from softsensor.soc.pi_loop import Controller, Sizes
from softsensor.soc.problem import LocalProblem

_ROUNDING = 1e-9
_FRAGILE = 2.5
_LOSS_RATIOS = (1.0, 1.01, 1.03, 1.1, 1.3, 2.0)


def design_pi(
    plant: LinearPlant,
    problem: LocalProblem,
    *,
    measurements: Sequence[str] | None = None,
    disturbances: Sizes | None = None,
    outputs: Sizes | None = None,
    max_loss: float | None = None,
    max_sensitivity: float | None = None,
    noise: float | Sizes | None = None,
    combination: ArrayLike | None = None,
    method: Literal["direct", "lmi"] | IterativeLMI = "direct",
    time_limit: float | None = None,
) -> PIDesign:
    """Find the ``H`` and ``Ki`` of ``u = H y + diag(Ki) ∫ H y`` with the least closed-loop H∞ norm.

    The problem is not convex, so the result is a local optimum. No start is needed. Whatever the method,
    the design is checked on the full model: it is stable there and within both caps, and the figures
    reported are that model's.

    Parameters
    ----------
    plant : LinearPlant
        Continuous or discrete; it may be unstable.
    problem : LocalProblem
        Gives the steady-state loss, in the plant's units.
    measurements : list of str, optional
        What ``H`` combines; by default all that the problem has.
    disturbances : mapping, optional
        The expected size of each disturbance to reject; an input's name means a disturbance added to
        that input. By default all the plant's disturbances, of size one.
    outputs : mapping, optional
        The tolerable deviation of each output. Measurements may be named too, and inputs, to limit the
        control effort. By default all the plant's outputs, of size one.
    max_loss : float, optional
        A cap on the average steady-state loss ``½‖M‖F²``.
    max_sensitivity : float, optional
        A cap on the peak of the input sensitivity, above one; 2 is a sound choice. Without it, the
        direct method only steers clear of peaks above 10. The LMI method cannot steer at all, and
        returns its best iterate within the cap.
    noise : float or mapping, optional
        The size of each measurement's noise, which then counts in the norm as a disturbance does.
    combination : DataFrame or array of shape (inputs, measurements), optional
        Controlled variables to keep, such as those of :func:`exact_local`. Their rows are only mixed,
        which leaves the loss as it is.
    method : {"direct", "lmi"} or IterativeLMI
        Minimise on the full model, or iterate on linear matrix inequalities as Klemets and Hovd do. The
        second needs the ``lmi`` extra, and can also choose the sensors.
    time_limit : float, optional
        Seconds after which the search stops and its best design so far is verified and returned.

    Returns
    -------
    PIDesign
    """
    if measurements is None and isinstance(combination, pd.DataFrame):
        measurements = list(combination.columns)
    expired = _clock(time_limit)
    task = Task(plant, problem, measurements, disturbances, outputs, noise)
    goal = _Goal.of(task, combination, max_loss, max_sensitivity)
    if not isinstance(method, IterativeLMI):
        positions(str(method), ["direct", "lmi"], "method")
    if method == "direct":
        return _design_directly(task, goal, expired, None)
    settings = method if isinstance(method, IterativeLMI) else IterativeLMI()
    if combination is not None and (settings.loss_weight or settings.sensor_weight):
        raise ValueError("A fixed combination leaves no loss or sensors to trade; drop it, or the weights.")
    with progress("Designing by LMIs", 2 * settings.max_iterations) as bar:
        limits = goal.loss, goal.centre, goal.room, settings, goal.max_sensitivity
        outcome = LMISearch(task.loop, *limits, expired, bar).run()
        design = _verify(task, goal, outcome, expired())
    if (used := design.H.any()).all():
        return design
    kept = list(design.H.columns[used])
    found = task.narrowed(kept).evaluate(design.H[kept].to_numpy(), design.Ki.to_numpy())
    return replace(found, converged=design.converged, notes=design.notes, history=design.history)


@dataclass(frozen=True, eq=False)
class TradeOff:
    """What a larger steady-state loss buys in dynamic performance.

    Attributes
    ----------
    table : DataFrame
        The ``loss``, ``norm``, ``peak_sensitivity`` and ``noise_gain`` for each ``max_loss``, rising.
    designs : tuple of PIDesign
        One for each row.
    """

    table: pd.DataFrame
    designs: tuple[PIDesign, ...]


def pi_trade_off(
    plant: LinearPlant,
    problem: LocalProblem,
    *,
    measurements: Sequence[str] | None = None,
    disturbances: Sizes | None = None,
    outputs: Sizes | None = None,
    max_losses: ArrayLike | None = None,
    max_sensitivity: float | None = None,
    noise: float | Sizes | None = None,
    time_limit: float | None = None,
) -> TradeOff:
    """Return the curve of the least norm against the cap on the loss, by the direct method.

    Each design also starts from the one before, so the norm never rises along the curve.

    Parameters
    ----------
    max_losses : array of shape (points,), optional
        By default six caps, from the least loss of these measurements to twice that.
    time_limit : float, optional
        Seconds for each design.
    plant, problem, measurements, disturbances, outputs, max_sensitivity, noise
        As in :func:`design_pi`.
    """
    task = Task(plant, problem, measurements, disturbances, outputs, noise)
    free = _Goal.of(task, None, None, max_sensitivity)
    least = free.loss(free.centre)
    caps = np.unique(
        finite(least * np.array(_LOSS_RATIOS) if max_losses is None else max_losses, "max_losses")
    )
    if not len(caps):
        raise ValueError("max_losses is empty; give at least one cap.")
    designs: list[PIDesign] = []
    with progress("Trading loss for norm", len(caps)) as bar:
        for cap in caps:
            goal = _Goal.of(task, None, cap, max_sensitivity)
            warm = (designs[-1].H.to_numpy(), designs[-1].Ki.to_numpy()) if designs else None
            designs.append(_design_directly(task, goal, _clock(time_limit), warm))
            bar.advance(status=f"loss {number(designs[-1].loss)}, norm {number(designs[-1].norm)}")
    figures = ("loss", "norm", "peak_sensitivity", "noise_gain")
    table = {name: [getattr(design, name) for design in designs] for name in figures}
    return TradeOff(pd.DataFrame(table, index=pd.Index(caps, name="max_loss")), tuple(designs))


@dataclass(frozen=True, eq=False)
class _Goal:
    """The caps, with the combination to start from and the ``room`` for more loss than its own."""

    loss: LossModel
    centre: Array
    room: float
    max_sensitivity: float | None

    @classmethod
    def of(
        cls, task: Task, combination: ArrayLike | None, max_loss: float | None, max_sensitivity: float | None
    ) -> "_Goal":
        if task.problem is None:
            raise ValueError("A design needs a LocalProblem for its loss; see LocalProblem.from_plant.")
        if task.plant.is_static:
            raise ValueError("The plant has steady gains only, so there is nothing to tune; use exact_local.")
        loss, inputs = LossModel.of(task.problem), task.plant.inputs
        if rank(loss.gain / loss.units[:, None]) < len(inputs):
            raise ValueError(
                f"The inputs {listing(inputs)} cannot move {listing(task.measurements)} in "
                f"{len(inputs)} independent directions; give more measurements, or others."
            )
        given = exact_local(task.problem) if combination is None else combination
        centre = combination_matrix(given, task, "combination")
        least = loss(centre)
        if np.isinf(least):
            raise ValueError("The inputs cannot move the rows of combination independently; give others.")
        cap = np.inf if max_loss is None else matrix(max_loss, "max_loss", 1, 1).item()
        if cap < least * (1 - _ROUNDING):
            which = "the least for these measurements" if combination is None else "that of combination"
            raise ValueError(
                f"max_loss is {cap:g}, but {which} is {least:.6g}; raise it, or add measurements."
            )
        fixed = combination is not None or cap <= least * (1 + 10 * _ROUNDING)
        room = 0.0 if fixed else cap * (1 - _ROUNDING) - least
        return cls(loss, centre, room, sensitivity_cap(max_sensitivity))

    def allows(self, task: Task, H: Array, Ki: Array) -> bool:
        """Check a controller on the full model."""
        if self.loss(H) > (self.loss(self.centre) + self.room) * (1 + _ROUNDING) + 1e-20:
            return False
        return task.loop.is_stabilized(H, Ki) and (
            self.max_sensitivity is None or hinf_norm(task.loop.close(H, Ki)[1]).value <= self.max_sensitivity
        )


def sensitivity_cap(value: float | None) -> float | None:
    """Return a cap on the peak sensitivity, refusing one that no loop can meet."""
    if value is not None and positive(value, "max_sensitivity") <= 1:
        raise ValueError(f"max_sensitivity must be above 1, not {value!r}; 2 is a sound choice.")
    return value


def _clock(time_limit: float | None) -> Callable[[], bool]:
    deadline = np.inf if time_limit is None else time.monotonic() + positive(time_limit, "time_limit")
    return lambda: time.monotonic() > deadline


def _design_directly(
    task: Task, goal: _Goal, expired: Callable[[], bool], warm: Controller | None
) -> PIDesign:
    with progress("Designing") as bar:
        chart = Chart.around(goal.loss, goal.centre, goal.room)
        outcome = DirectSearch(task.loop, chart, goal.max_sensitivity, expired, bar).run(warm)
        return _verify(task, goal, outcome, expired())


def _verify(task: Task, goal: _Goal, outcome: Outcome, timed_out: bool) -> PIDesign:
    """Return the first candidate that passes on the full model, with what the user should know of it."""
    notes, timed_out = list(outcome.notes), timed_out and not outcome.converged
    chosen = next((found for found in outcome.candidates if goal.allows(task, *found)), None)
    if chosen is None:
        peaks = [record["peak_sensitivity"] for record in outcome.history]
        raise ValueError(
            "No stable design within the caps was found; the lowest peak sensitivity reached is "
            f"{number(min(peaks, default=np.inf))}. Raise {'time_limit or ' * timed_out}max_sensitivity, "
            "or choose other measurements."
        )
    design = task.evaluate(*chosen)
    if timed_out:
        notes.append("The time limit stopped the search; this is the best design until then.")
    elif not outcome.converged and not notes:
        notes.append("The search reached its limit on iterations; this is the best design until then.")
    if goal.max_sensitivity is None and design.peak_sensitivity > _FRAGILE:
        notes.append("This peak sensitivity leaves little margin for model error; try max_sensitivity=2.")
    history = pd.DataFrame(outcome.history).rename_axis("round")
    return replace(design, converged=outcome.converged, notes=tuple(notes), history=history)
