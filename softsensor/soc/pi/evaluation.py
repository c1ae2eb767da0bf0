"""How a measurement combination with decentralised PI controllers performs on a linear plant."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, matrix, positive
from softsensor.core.display.plotting import literal, panels
from softsensor.core.display.text import number, printable
from softsensor.core.errors import InfeasibleError, InputError, ModelWarning
from softsensor.core.lti.connection import IllPosedLoop
from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, per_name, positions
from softsensor.core.sizes import read_sizes
from softsensor.plants import Feedback, LinearPlant
from softsensor.plants.modes import continuous_poles
from softsensor.soc.pi.limits import LossModel
from softsensor.soc.pi.loop import Controller, PILoop, Sizes, sizes
from softsensor.soc.problem.local import LocalProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Inputs whose effects differ more than this cannot be in comparable units.
_LOPSIDED = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class PIDesign:
    """The control law ``u = H y + diag(Ki) ∫ H y``, and its performance on the full model.

    ``u`` and ``y`` are deviations from the operating point, and the sign is positive: negative feedback
    is in ``H``. In discrete time the integral is the sum of the earlier samples times the sample time.
    The three peak gains are infinite if the loop is not stable.

    Attributes
    ----------
    H : DataFrame of shape (inputs, measurements)
        In input units per measurement unit.
    Ki : Series of shape (inputs,)
        The reciprocal of each loop's integral time, per time unit.
    stable : bool
    norm : float
        The H∞ norm from the scaled disturbances, and the noise if it was given, to the scaled outputs.
    loss : float
        The average steady-state loss ``½‖M‖F²`` of holding ``H y``; NaN without a problem.
    noise_gain : float
        The H∞ norm from the noise alone to the scaled outputs. The noise has the size that was given,
        or else the problem's ``Wn``, or else one.
    peak_sensitivity : float
        The H∞ norm of the sensitivity at the plant's inputs, in their sizes. About 2 or less is robust.
    time_constant : float
        Of the closed loop's slowest mode, in the plant's time unit; infinite if it is not stable.
    closed_loop : LinearSystem
        The scaled system whose norm is ``norm``. Dead times are approximants here, and exact in the figures.
    controller : LinearModel
        The control law in engineering units, from the measurements to the inputs.
    converged : bool
        False if a search stopped early, at a limit on time or iterations or at a solver failure.
    notes : tuple of str
        What to know before using the design.
    history : DataFrame
        The norm and the peak sensitivity after each round of a search. The LMI method adds the loss,
        the number of sensors and its bound on the reduced model's norm.
    """

    H: pd.DataFrame
    Ki: pd.Series
    stable: bool
    norm: float
    loss: float
    noise_gain: float
    peak_sensitivity: float
    time_constant: float
    closed_loop: LinearSystem
    controller: LinearModel
    converged: bool = True
    notes: tuple[str, ...] = ()
    history: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def feedback(self) -> Feedback:
        """The controller in the form that a nonlinear plant's ``simulate`` takes."""
        return Feedback(self.controller)

    def plot(self, duration: float | None = None) -> "Figure":
        """Draw the scaled outputs after a step in each disturbance, and return the matplotlib figure.

        By default the plot lasts four times ``time_constant``.
        """
        if not self.stable and duration is None:
            raise InputError("The loop is unstable, so it never settles; give the duration to draw.")
        steps = [name for name in self.closed_loop.inputs if not name.startswith("noise on ")]
        times = np.linspace(
            0, 4 * self.time_constant if duration is None else positive(duration, "duration"), 400
        )
        responses = DelayedSystem.of(self.closed_loop.select(inputs=steps)).step_response(times)
        figure, axes = panels(len(steps))
        for k, (panel, step) in enumerate(zip(axes, steps, strict=True)):
            for i, name in enumerate(self.closed_loop.outputs):
                panel.plot(times, responses[:, i, k], label=literal(name))
            panel.set_ylabel(f"After a step in {literal(step)}")
        axes[0].legend()
        axes[-1].set_xlabel("Time")
        return figure

    def __repr__(self) -> str:
        figures = {
            "norm": self.norm,
            "loss": self.loss,
            "noise gain": self.noise_gain,
            "peak sensitivity": self.peak_sensitivity,
        }
        summary = ", ".join(f"{name} {number(value)}" for name, value in figures.items())
        gains = pd.concat([self.H, self.Ki], axis=1).rename(index=printable, columns=printable)
        title = f"PI design, {'stable' if self.stable else 'UNSTABLE'}: {summary}"
        return "\n".join([title, gains.to_string(float_format=lambda value: number(value, 4)), *self.notes])


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """What a search hands over: ``candidates``, best first, of which the first to pass is returned."""

    candidates: list[Controller]
    history: list[dict[str, float]]
    converged: bool
    notes: list[str]
    failed: bool = False


class Task:
    """A plant with the signals chosen and scaled: what controllers are judged on."""

    def __init__(
        self,
        plant: LinearPlant,
        problem: LocalProblem | None,
        measurements: Sequence[str] | None,
        disturbances: Sizes | None,
        outputs: Sizes | None,
        noise: float | Sizes | None,
        input_sizes: Sizes | None = None,
    ) -> None:
        require_models(plant, problem)
        if measurements is None:
            measurements = plant.measurements if problem is None else problem.names
        self.plant, self.measurements = plant, as_names(measurements, "measurement")
        if not self.measurements or not plant.inputs:
            raise InputError("A controller needs at least one input and one measurement.")
        positions(self.measurements, plant.system.outputs, "measurement of the plant")
        self._disturbances = sizes(disturbances, plant.disturbances, "disturbances")
        self._outputs = sizes(outputs, plant.outputs, "outputs")
        self.problem = None if problem is None else problem.subset(self.measurements)
        self._noise = None if noise is None else _noise_sizes(noise, self.measurements, plant)
        noise_sizes = np.ones(len(self.measurements)) if self.problem is None else self.problem.Wn
        signals = plant, self.measurements, self._disturbances, self._outputs
        self.loop = PILoop.from_plant(*signals, self._noise, _input_sizes(input_sizes, plant))
        self._input_sizes, self.notes = input_sizes, []
        balanced = self.loop.scales[0]
        if input_sizes is None and balanced.max() > _LOPSIDED * balanced.min():
            rounded = [float(f"{size:.2g}") for size in balanced]
            self.loop = replace(self.loop, input_sizes=np.array(rounded))
            self.notes.append(
                "The inputs' effects differ widely, so the sensitivity is taken with "
                f"input_sizes={dict(zip(plant.inputs, rounded, strict=True))}."
            )
        self._noisy = self.loop
        if noise is None:
            self._noisy = PILoop.from_plant(*signals, noise_sizes, self.loop.input_sizes)
        if self.problem is not None:
            _warn_if_different(plant, self.problem)

    def narrowed(self, measurements: list[str]) -> "Task":
        """Return the task with only some of its measurements."""
        noise = None if self._noise is None else dict(zip(self.measurements, self._noise, strict=True))
        signals = measurements, self._disturbances, self._outputs
        return Task(self.plant, self.problem, *signals, noise, self._input_sizes)

    def evaluate(self, H: Array, Ki: Array) -> PIDesign:
        """Close the loop on the full model."""
        try:
            noisy = (self._noisy.matched(H, Ki) or self._noisy).close(H, Ki)[0]
        except (np.linalg.LinAlgError, IllPosedLoop):
            raise InputError(
                "The loop is ill posed: the measurements respond at once to the inputs, with a loop gain "
                "of exactly one. Check the sign of H."
            ) from None
        noises = [f"noise on {name}" for name in self.measurements]
        noisy = replace(noisy, inputs=[*self._disturbances, *noises], outputs=list(self._outputs))
        closed = noisy if self.loop is self._noisy else noisy.select(inputs=self._disturbances)
        counted, noise_alone = slice(len(closed.inputs)), slice(-len(noises), None)
        norm, noise_gain, sensitivity = (
            each.value for each in self._noisy.peaks(H, Ki, counted, noise_alone)
        )
        stable, inputs = bool(np.isfinite(sensitivity)), self.plant.inputs
        slowest = float(-1 / continuous_poles(closed).real.max(initial=-np.inf)) if stable else np.inf
        notes = list(self.notes)
        if not stable and self.loop.is_stabilized(-H, Ki):
            notes.append("The loop is stable with -H. The law is u = +H y, so H holds the minus sign.")
        return PIDesign(
            H=pd.DataFrame(H, index=inputs, columns=self.measurements),
            Ki=pd.Series(Ki, index=inputs, name="Ki"),
            stable=stable,
            norm=norm,
            loss=np.nan if self.problem is None else LossModel.of(self.problem)(H),
            noise_gain=noise_gain,
            peak_sensitivity=sensitivity,
            time_constant=slowest,
            closed_loop=closed,
            controller=self._controller(H, Ki),
            notes=tuple(notes),
        )

    def _controller(self, H: Array, Ki: Array) -> LinearModel:
        period, point, inputs = self.plant.sample_time, self.plant.operating_point, self.plant.inputs
        A = np.eye(len(H)) * (period is not None)
        law = LinearSystem(A, H * (period or 1), np.diag(Ki), H, self.measurements, inputs, period)
        return LinearModel(law, point[self.measurements].to_numpy(), point[inputs].to_numpy())


def evaluate_pi(
    plant: LinearPlant,
    problem: LocalProblem | None,
    H: ArrayLike,
    Ki: ArrayLike | Sizes,
    *,
    measurements: Sequence[str] | None = None,
    disturbances: Sizes | None = None,
    outputs: Sizes | None = None,
    noise: float | Sizes | None = None,
    input_sizes: Sizes | None = None,
) -> PIDesign:
    """Judge the control law ``u = H y + diag(Ki) ∫ H y``. An unstable loop is reported, not refused.

    Parameters
    ----------
    plant : LinearPlant
        Continuous or discrete.
    problem : LocalProblem or None
        Gives the steady-state loss.
    H : DataFrame or array of shape (inputs, measurements)
        A DataFrame's columns name the measurements. Its rows are matched to the inputs by name if
        they have the inputs' names, and otherwise by position.
    Ki : float, array of shape (inputs,) or mapping
        Per time unit, in discrete time too. None may be zero.
    measurements, disturbances, outputs, noise, input_sizes
        As in :func:`design_pi`.

    See Also
    --------
    design_pi : Finds ``H`` and ``Ki``.

    Examples
    --------
    >>> import pandas as pd
    >>> from softsensor.plants import LinearPlant
    >>> columns = ["output", "input", "gain", "time_constant", "dead_time"]
    >>> rows = [("y", "u", 2, 20, 0), ("y", "d", 1, 20, 0), ("T", "u", 4, 10, 0), ("T", "d", 2, 10, 0)]
    >>> table = pd.DataFrame(rows, columns=columns)
    >>> plant = LinearPlant.from_transfer_table(table, inputs=["u"], outputs=["y"])
    >>> sizes = {"disturbances": {"d": 1}, "outputs": {"y": 1}, "noise": 0.1}
    >>> [evaluate_pi(plant, None, [[gain]], 0.1, **sizes).stable for gain in (-0.5, 0.5)]
    [True, False]
    """
    if measurements is None and isinstance(H, pd.DataFrame):
        measurements = list(H.columns)
    task = Task(plant, problem, measurements, disturbances, outputs, noise, input_sizes)
    integral = per_name(Ki, plant.inputs, "Ki")
    if not integral.all():
        raise InputError("Ki must not be zero: the loss is that of holding H y by integral action.")
    return task.evaluate(combination_matrix(H, task, "H"), integral)


def combination_matrix(H: Any, task: Task, what: str) -> Array:
    """Return ``H`` with a row for each input and a column for each of the task's measurements."""
    inputs = task.plant.inputs
    if isinstance(H, pd.DataFrame):
        positions(as_names(H.columns), task.measurements, f"measurement for {what}")
        named = [name for name in H.index if name in inputs]
        H = H.iloc[positions(inputs, list(H.index), f"row of {what}")] if named else H
        H = H.reindex(columns=task.measurements, fill_value=0.0)
    return matrix(H, what, len(inputs), len(task.measurements))


def sensitivity_cap(value: float | None) -> float:
    """Return a cap on the peak sensitivity, infinite for None, refusing one that no loop can meet."""
    cap = np.inf if value is None else positive(value, "max_sensitivity")
    if cap <= 1:
        raise InputError(f"max_sensitivity must be above 1, not {value!r}; 2 is a sound choice.")
    return cap


def require_models(plant: LinearPlant, problem: LocalProblem | None) -> None:
    """Refuse a plant or a problem of the wrong kind, or two that differ in their number of inputs."""
    if not isinstance(plant, LinearPlant):
        raise InputError(
            f"plant must be a LinearPlant, not {type(plant).__name__}; call linearize() on a column, or "
            "use LinearPlant.from_statespace."
        )
    if problem is not None and not isinstance(problem, LocalProblem):
        raise InputError(f"problem must be a LocalProblem, not {type(problem).__name__}.")
    if problem is not None and problem.n_inputs != len(plant.inputs):
        raise InputError(
            f"The problem has {problem.n_inputs} inputs, but the plant has {listing(plant.inputs)}; "
            "describe the same plant in both."
        )


def _noise_sizes(noise: Any, measurements: list[str], plant: LinearPlant) -> Array:
    if hasattr(noise, "items"):
        positions(noise.keys(), plant.system.outputs, "measurement")
        noise = {name: size for name, size in noise.items() if name in measurements}
    return np.array(list(read_sizes(noise, "noise", measurements, zero=True).values()))


def _input_sizes(given: Sizes | None, plant: LinearPlant) -> Array:
    return np.array(list(read_sizes(1.0 if given is None else given, "input_sizes", plant.inputs).values()))


def _warn_if_different(plant: LinearPlant, problem: LocalProblem) -> None:
    inputs = problem.inputs if set(problem.inputs) == set(plant.inputs) else plant.inputs
    try:
        gain = plant.gain(problem.names, inputs).to_numpy()
    except InfeasibleError:  # An integrating plant has no steady gains to compare.
        return
    if np.linalg.norm(gain - problem.Gy) > 0.05 * np.linalg.norm(gain):
        warnings.warn(
            "The plant's steady gains differ from the problem's Gy by more than 5%, so the loss may not be "
            "this plant's. Build both from one model, in the same units.",
            ModelWarning,
            stacklevel=4,
        )
