"""Designing a measurement combination and its PI controllers together."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, matrix, positive
from softsensor.core.display.plotting import panels
from softsensor.core.display.progress import progress
from softsensor.core.display.text import number
from softsensor.core.errors import InfeasibleError, InputError
from softsensor.core.names import positions
from softsensor.plants import LinearPlant
from softsensor.soc.combinations import exact_local
from softsensor.soc.pi.direct import DirectSearch
from softsensor.soc.pi.evaluation import PIDesign, SearchOutcome, Task, combination_matrix, sensitivity_cap
from softsensor.soc.pi.limits import Limits, LossModel
from softsensor.soc.pi.lmi_iteration import IterativeLMI, LMISearch
from softsensor.soc.pi.loop import Controller, Sizes
from softsensor.soc.problem.local import LocalProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-9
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
    max_integral_time: float | None = None,
    noise: float | Sizes | None = None,
    input_sizes: Sizes | None = None,
    combination: ArrayLike | None = None,
    method: Literal["direct", "lmi"] | IterativeLMI = "direct",
    time_limit: float | None = None,
) -> PIDesign:
    """Find the ``H`` and ``Ki`` of ``u = H y + diag(Ki) ∫ H y`` with the least closed-loop H∞ norm.

    The problem is not convex, so the result is a local optimum. No start is needed. Whatever the method,
    the design is checked on the full model: it is stable there and within the caps, and the figures
    reported are that model's.

    Parameters
    ----------
    plant : LinearPlant
        Continuous or discrete; it may be unstable. The dead times of a transfer table are exact in every
        figure; the errors stated with it are not considered.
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
    max_integral_time : float, optional
        A cap on ``1/Ki`` in the plant's time unit, since a peak gain takes no account of a slow tail.
        The direct method's default is the plant's slowest time constant, or 100 times that if the plant
        is not stable.
    noise : float or mapping, optional
        The size of each measurement's noise, which then counts in the norm as a disturbance does.
    input_sizes : mapping, optional
        Comparable moves of the inputs, in which the sensitivity is taken. By default 1 each, unless
        their effects differ over a hundredfold; then moves of equal effect, which a note states.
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

    References
    ----------
    Klemets and Hovd (2019), Accounting for dynamics in self-optimizing control.

    See Also
    --------
    evaluate_pi : Judge a given controller.
    simc_pi : The baseline from a tuning rule.
    pi_trade_off : The least norm for each cap on the loss.

    Examples
    --------
    >>> from softsensor.plants import LinearPlant
    >>> from softsensor.soc import LocalProblem
    >>> columns = ["output", "input", "gain", "time_constant", "dead_time"]
    >>> rows = [("y", "u", 2, 20, 6), ("y", "d", 1, 20, 6), ("T", "u", 4, 10, 2), ("T", "d", 2, 10, 2)]
    >>> table = pd.DataFrame(rows, columns=columns)
    >>> plant = LinearPlant.from_transfer_table(table, inputs=["u"], outputs=["y"])
    >>> problem = LocalProblem.from_plant(plant, disturbances={"d": 1}, outputs={"y": 1}, noise=0.1)
    >>> design = design_pi(plant, problem, max_sensitivity=2)
    >>> design.stable, design.peak_sensitivity <= 2
    (True, True)
    """
    if measurements is None and isinstance(combination, pd.DataFrame):
        measurements = list(combination.columns)
    expired = _clock(time_limit)
    task = Task(plant, problem, measurements, disturbances, outputs, noise, input_sizes)
    limits = _limits(task, combination, max_loss, max_sensitivity, max_integral_time)
    if not isinstance(method, IterativeLMI):
        positions(str(method), ["direct", "lmi"], "method")
    if method == "direct":
        return _design_directly(task, limits, expired, None)
    settings = method if isinstance(method, IterativeLMI) else IterativeLMI()
    if combination is not None and (settings.loss_weight or settings.sensor_weight):
        raise InputError("A fixed combination leaves no loss or sensors to trade; drop it, or the weights.")
    with progress("Designing by LMIs", 2 * settings.max_iterations) as bar:
        outcome = LMISearch(task.loop, limits, settings, expired, bar).run()
        design = _verify(task, limits, outcome, expired())
    if (used := design.H.any()).all():
        return design
    kept = list(design.H.columns[used])
    found = task.narrowed(kept).evaluate(design.H[kept].to_numpy(), design.Ki.to_numpy())
    return replace(found, converged=design.converged, notes=design.notes, history=design.history)


@dataclass(frozen=True, eq=False, repr=False)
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

    def plot(self) -> "Figure":
        """Draw the norm against the loss, and return the matplotlib figure."""
        figure, (axes,) = panels()
        axes.plot(self.table["loss"], self.table["norm"], marker="o")
        axes.set(xlabel="Average steady-state loss", ylabel="Closed-loop H∞ norm")
        return figure

    def __repr__(self) -> str:
        return f"Trade-off of loss and norm:\n{self.table.to_string(float_format=number)}"


def pi_trade_off(
    plant: LinearPlant,
    problem: LocalProblem,
    *,
    measurements: Sequence[str] | None = None,
    disturbances: Sizes | None = None,
    outputs: Sizes | None = None,
    max_losses: ArrayLike | None = None,
    max_sensitivity: float | None = None,
    max_integral_time: float | None = None,
    noise: float | Sizes | None = None,
    input_sizes: Sizes | None = None,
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
    plant, problem, measurements, disturbances, outputs, max_sensitivity, max_integral_time, noise
        As in :func:`design_pi`, and so is ``input_sizes``.

    See Also
    --------
    design_pi : One point of the curve.

    Examples
    --------
    >>> import pandas as pd
    >>> from softsensor.plants import LinearPlant
    >>> columns = ["output", "input", "gain", "time_constant", "dead_time"]
    >>> rows = [("y", "u", 2, 20, 0), ("y", "d", 1, 20, 0), ("T", "u", 4, 10, 0), ("T", "d", 2, 10, 0)]
    >>> table = pd.DataFrame(rows, columns=columns)
    >>> plant = LinearPlant.from_transfer_table(table, inputs=["u"], outputs=["y"])
    >>> from softsensor.soc import LocalProblem
    >>> problem = LocalProblem.from_plant(plant, disturbances={"d": 1}, outputs={"y": 1}, noise=0.1)
    >>> curve = pi_trade_off(plant, problem, max_losses=[0.01, 0.02], max_sensitivity=2)
    >>> [design.stable for design in curve.designs]
    [True, True]
    """
    task = Task(plant, problem, measurements, disturbances, outputs, noise, input_sizes)
    free = _limits(task, None, None, None, None)
    least = free.loss(free.centre)
    caps = np.unique(
        finite(least * np.array(_LOSS_RATIOS) if max_losses is None else max_losses, "max_losses")
    )
    if not len(caps):
        raise InputError("max_losses is empty; give at least one cap.")
    designs: list[PIDesign] = []
    with progress("Trading loss for norm", len(caps)) as bar:
        for cap in caps:
            limits = _limits(task, None, cap, max_sensitivity, max_integral_time)
            warm = (designs[-1].H.to_numpy(), designs[-1].Ki.to_numpy()) if designs else None
            designs.append(_design_directly(task, limits, _clock(time_limit), warm))
            bar.advance(status=f"loss {number(designs[-1].loss)}, norm {number(designs[-1].norm)}")
    figures = ("loss", "norm", "peak_sensitivity", "noise_gain")
    table = {name: [getattr(design, name) for design in designs] for name in figures}
    return TradeOff(pd.DataFrame(table, index=pd.Index(caps, name="max_loss")), tuple(designs))


def _limits(
    task: Task,
    combination: ArrayLike | None,
    max_loss: float | None,
    max_sensitivity: float | None,
    max_integral_time: float | None,
) -> Limits:
    if task.problem is None:
        raise InputError("A design needs a LocalProblem for its loss; see LocalProblem.from_plant.")
    if task.plant.is_static:
        raise InputError("The plant has steady gains only, so there is nothing to tune; use exact_local.")
    loss = LossModel.of(task.problem)
    given = exact_local(task.problem) if combination is None else combination
    centre = combination_matrix(given, task, "combination")
    least = loss(centre)
    if np.isinf(least):
        raise InputError("The inputs cannot move the rows of combination independently; give others.")
    cap = np.inf if max_loss is None else matrix(max_loss, "max_loss", 1, 1).item()
    if cap < least * (1 - _ROUNDING):
        which = "the least for these measurements" if combination is None else "that of combination"
        raise InputError(f"max_loss is {cap:g}, but {which} is {least:.6g}; raise it, or add measurements.")
    fixed = combination is not None or cap <= least * (1 + 10 * _ROUNDING)
    room = 0.0 if fixed else cap * (1 - 2 * _ROUNDING) - least
    least_Ki = 0.0 if max_integral_time is None else 1 / positive(max_integral_time, "max_integral_time")
    return Limits(loss, centre, room, sensitivity_cap(max_sensitivity), least_Ki)


def _passes(task: Task, limits: Limits, H: Array, Ki: Array) -> bool:
    """Check a controller on the full model."""
    # The absolute term is for a loss that is zero but for rounding.
    if limits.loss(H) > limits.max_loss * (1 + _ROUNDING) + 1e-20 or np.abs(Ki).min() < limits.least_Ki:
        return False
    cap = limits.max_sensitivity
    return task.loop.is_stabilized(H, Ki) and (np.isinf(cap) or task.loop.peaks(H, Ki)[0].value <= cap)


def _clock(time_limit: float | None) -> Callable[[], bool]:
    deadline = np.inf if time_limit is None else time.monotonic() + positive(time_limit, "time_limit")
    return lambda: time.monotonic() > deadline


def _design_directly(
    task: Task, limits: Limits, expired: Callable[[], bool], warm: Controller | None
) -> PIDesign:
    with progress("Designing") as bar:
        outcome = DirectSearch(task.loop, limits, expired, bar).run(warm)
        return _verify(task, limits, outcome, expired())


def _verify(task: Task, limits: Limits, outcome: SearchOutcome, timed_out: bool) -> PIDesign:
    """Return the first candidate that passes on the full model, with what the user should know of it."""
    notes, timed_out = [*task.notes, *outcome.notes], timed_out and not outcome.converged
    chosen = next((found for found in outcome.candidates if _passes(task, limits, *found)), None)
    if chosen is None:
        peaks = [record["peak_sensitivity"] for record in outcome.history]
        raise InfeasibleError(
            "No stable design within the caps was found; the lowest peak sensitivity reached is "
            f"{number(min(peaks, default=np.inf))}. Raise {'time_limit or ' * timed_out}max_sensitivity, "
            "or choose other measurements."
        )
    design = task.evaluate(*chosen)
    if timed_out:
        notes.append("The time limit stopped the search; this is the best design until then.")
    elif not outcome.converged and not outcome.failed:
        notes.append("The search reached its limit on iterations; this is the best design until then.")
    notes += _cautions(task, limits, design)
    history = pd.DataFrame(outcome.history).rename_axis("round")
    return replace(design, converged=outcome.converged, notes=tuple(notes), history=history)


def _cautions(task: Task, limits: Limits, design: PIDesign) -> Iterator[str]:
    """Point out what a low norm has been bought with, where no cap stood in the way."""
    if np.isinf(limits.max_sensitivity) and design.peak_sensitivity > 2.5:
        yield "This peak sensitivity leaves little margin for model error; try max_sensitivity=2."
    if np.isinf(limits.room) and design.loss > 2 * (least := limits.loss(limits.centre)):
        yield f"These measurements allow a loss as low as {number(least)}; give max_loss to stay near it."
    if task.loop.system.is_stable() and design.time_constant * task.loop.band[0] > 10:
        yield (
            f"A mode with a time constant of {number(design.time_constant)} {task.plant.time_unit} remains, "
            "so the steady state is reached slowly. Name more outputs or disturbances, so that it counts."
        )
