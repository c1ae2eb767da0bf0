"""A control loop that is closed on an estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import per_name, positions
from softsensor.core.pickling import Versioned
from softsensor.core.sizes import Sizes
from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.robust.loop.analysis import LoopAnalysis, analyze, peak_of
from softsensor.robust.loop.bias_update import BiasUpdate
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.linearization import Linearized
from softsensor.robust.loop.pid import PID
from softsensor.robust.loop.sensors import linearize_any
from softsensor.robust.loop.settings import LoopSettings, named_controller
from softsensor.robust.loop.simulation import simulate, worst_input_gains
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.loop.tuning import tune
from softsensor.robust.loop.weights import System, Weight, portable

_WEIGHTS = ("input_uncertainty", "sensor_uncertainty", "noise", "control_weight", "estimation_weight")


class Feeding(TypedDict, total=False):
    """How an estimator is fed; see :meth:`EstimatorLoop.analyze`."""

    features: Sequence[str] | None
    targets: Sequence[str] | None
    sample_time: float | None


@dataclass(frozen=True, eq=False)
class EstimatorLoop(Versioned):
    """A plant, a controller and what is asked of them, for judging estimators by μ.

    The controller moves the inputs by ``u = K (r - ŷ)``. The plant receives ``(1 + wI Δ) u`` after its
    dead time, while an estimator that reads inputs sees the commanded ``u``. Everything is in
    engineering units. Use ``dataclasses.replace`` to vary a setting.

    A weight is a number or a one-signal python-control system for all signals, a mapping of those by
    name, or a square system. With ``T`` the response time, the defaults are as given below.

    Parameters
    ----------
    plant : LinearPlant
        Continuous or discrete. Its dead times are exact, and the errors stated in its ``uncertainty``
        enter as real blocks.
    controller : python-control system or list of PID, optional
        From the errors in the outputs to the inputs, in the plant's order; or, if its signals are
        named after some of them, between those. Without one, call :meth:`tune`.
    outputs : float or mapping, optional
        The scale of each output: the error that counts as 1. By default the plant's spans, or 1.
    setpoints, disturbances : float or mapping, optional
        The largest expected change in each; zero for those that a mapping leaves out. By default the outputs'
        scales, and the plant's spans or 1.
    response_time : float, optional
        How fast the loop should be, which sets the default weights and band. By default a tenth of
        the slowest time constant, and at least ten times the delay: ``dead_time`` plus that of any dead
        times and inverse responses in the model.
    input_uncertainty : weight, optional
        The relative error of each input, independently: ``(T s/20 + 0.2)/(T s/40 + 1)``.
    control_weight, estimation_weight : weight, optional
        On the scaled errors ``y - r`` and ``y - ŷ``: ``(s/2 + 1/T)/s`` and ``10/(T s/5 + 1)``.
    dead_time : float or mapping, default 0
        On each input, beyond the plant's own, in the plant's time unit.
    noise : weight, default 0
        The amplitude of the noise on each measurement, in its unit.
    sensor_uncertainty : weight, default 0
        The relative error in each sensor's response to a change, independently.
    band : pair of float, optional
        The frequencies to judge, in radians per time unit: ``0.02/T`` to ``200/T``.
    allowed_offset : float or mapping, default 0
        The lasting control error ``A`` that is acceptable, in units of each output's scale. The control
        weight becomes ``(s/2 + 1/T)/(s + A/T)``, and a given one that integrates levels off at ``1/A``
        likewise. All tests then run down to steady state, wherever ``band`` starts. With 0, any offset
        makes the peak grow without bound as the band starts lower.
    bias_update : BiasUpdate or mapping, optional
        The correction of all estimates by laboratory or analyser results, or one for each output. By
        default there is none.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    See Also
    --------
    LoopAnalysis : What :meth:`analyze` returns.
    softsensor.cases.column_a_loop : The loop of the paper's column.

    Examples
    --------
    A purity follows the steam with a gain of 2 ± 0.8. The loop is nearest to instability when it is high:

    >>> row = {"output": "purity", "input": "steam", "gain": 2, "time_constant": 30, "dead_time": 10}
    >>> table = [{**row, "gain_error": 0.8}]
    >>> plant = LinearPlant.from_transfer_table(table, inputs=["steam"], outputs=["purity"])
    >>> loop = EstimatorLoop(plant, [PID("steam", "purity", 1.5, 30)], input_uncertainty=0)
    >>> result = loop.analyze()
    >>> round(result.stability_margin, 1)
    1.4
    >>> result.worst_combination[:61]
    'The worst combination is a stronger gain from steam to purity'
    """

    plant: LinearPlant
    controller: "Sequence[PID] | PID | System | None" = None
    _: KW_ONLY
    outputs: Sizes | None = None
    setpoints: Sizes | None = None
    disturbances: Sizes | None = None
    response_time: float | None = None
    input_uncertainty: "Weight | None" = None
    control_weight: "Weight | None" = None
    estimation_weight: "Weight | None" = None
    dead_time: Sizes = 0.0
    noise: Weight = 0.0
    sensor_uncertainty: Weight = 0.0
    band: tuple[float, float] | None = None
    allowed_offset: Sizes = 0.0
    bias_update: BiasUpdate | Mapping[str, BiasUpdate] | None = None

    def __post_init__(self) -> None:
        for name in _WEIGHTS:
            object.__setattr__(self, name, portable(getattr(self, name)))
        controller = [self.controller] if isinstance(self.controller, PID) else self.controller
        if isinstance(controller, list | tuple) and {type(each) for each in controller} == {PID}:
            controller = tuple(controller)
        elif controller is not None:
            controller = LinearSystem.from_control(controller)
        object.__setattr__(self, "controller", controller)
        # Joining the parts now shows a mistake in the names or the sample times where it is made.
        settings, nothing = self.settings, LinearSystem.static(np.zeros((0, 0)))
        Interconnection.of(
            settings, nothing if controller is None else named_controller(controller, settings.plant), nothing
        )

    def analyze(
        self,
        estimator: object = None,
        *,
        features: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        sample_time: float | None = None,
    ) -> LoopAnalysis:
        """Check nominal stability, run the three μ tests, and find the stability margin.

        Parameters
        ----------
        estimator : fitted regressor, pipeline or SoftSensor, optional
            None stands for exact measurements of the outputs. A linear one enters exactly, and a
            smooth one by its slopes at the operating point; one with no usable slope is refused.
            Outputs that it does not estimate count as measured exactly.
        features, targets : list of str, optional
            The plant's names for the estimator's columns and estimates, if it does not keep them. By
            default: the measurements, then the inputs if it has columns for them; and the outputs.
        sample_time : float, optional
            The time between the rows that the estimator is fed, in the plant's time unit. By default that
            of the timestamps it was fitted on, or else its own sample time if it has one. An estimator
            that reads earlier rows needs one. The controller then runs at the same rate.

        Returns
        -------
        LoopAnalysis
        """
        linear = self._linearized(estimator, features=features, targets=targets, sample_time=sample_time)
        return analyze(self._joined(linear), linear)

    def control_peak(self, estimator: object = None, **reading: Unpack[Feeding]) -> float:
        """Return the peak of ``"robust_control"`` alone, to three digits; infinite if the loop is unstable.

        It is several times quicker than :meth:`analyze`, whose arguments it takes, and suits scans of a
        setting. It does not look outside the band, so confirm the final choice with :meth:`analyze`.
        """
        loop = self._joined(self._linearized(estimator, **reading))
        poles = closed_loop_poles(loop, True)
        return peak_of(loop, "robust_control", poles, 1e-3).peak if decays(poles, loop) else np.inf

    def tune(
        self,
        estimator: object = None,
        *,
        form: Literal["PI", "PID"] = "PID",
        pairing: Mapping[str, str] | None = None,
        start: Sequence[PID] | None = None,
        **reading: Unpack[Feeding],
    ) -> Self:
        """Return the loop with single-loop controllers that minimise the peak of ``"robust_control"``.

        The search is local, and takes the plant's stated errors into account. It keeps the loop nominally
        stable, and holds robust stability to the same level for two decades above the band. Where an
        estimator's steady offset alone puts μ above 1, μ counts relative to that, since no tuning can
        lower it; the gains are then cut back if robust stability needs it.

        Parameters
        ----------
        estimator : fitted regressor, pipeline or SoftSensor, optional
            The one to tune for; by default exact measurements.
        form : {"PID", "PI"}, default "PID"
        pairing : mapping, optional
            The input for each output to control. By default by the relative gain array; an output that
            the inputs cannot hold together with the others is left out, with a warning.
        start : list of PID, optional
            Controllers to start from as well, such as those tuned for another estimator. They also
            suggest the pairing.
        **reading
            ``features``, ``targets`` and ``sample_time``, as for :meth:`analyze`.

        Returns
        -------
        EstimatorLoop
            Its ``controller`` is a tuple of :class:`PID`.

        Raises
        ------
        InfeasibleError
            If no stable controllers are found.
        """
        positions(form, ["PI", "PID"], "controller form")
        system = self._linearized(estimator, **reading).system
        return replace(self, controller=tune(self.settings, system, pairing, form == "PID", start or ()))

    def simulate(
        self,
        estimator: object,
        times: ArrayLike,
        changes: Mapping[str, float | Mapping[float, float]] | None = None,
        *,
        model: NonlinearPlant | None = None,
        errors: Mapping[str, float] | None = None,
        input_gains: Sizes = 1.0,
        setpoint_lag: float = 0.0,
        feedback: Literal["estimates", "outputs"] = "estimates",
        **reading: Unpack[Feeding],
    ) -> pd.DataFrame:
        """Return the loop's response to steps, from the operating point and without noise.

        Parameters
        ----------
        estimator : fitted regressor or pipeline, or None
            As for :meth:`analyze`. A static nonlinear one runs as it is on a nonlinear ``model``.
        times : array of shape (rows,)
            Increasing times at which to report.
        changes : mapping, optional
            Absolute values of disturbances, and of setpoints under their outputs' names. Each is a
            number that holds from the start, or steps as ``{time: value}``.
        model : NonlinearPlant, optional
            The model that the plant was linearised from. By default the linear plant is simulated.
        errors : mapping, optional
            Values of the plant's uncertain parameters, such as an analysis's ``worst_errors``.
        input_gains : float or mapping, default 1
            What each input's change is multiplied by on its way to the plant, such as
            :meth:`worst_input_gains`.
        setpoint_lag : float
            The time constant of a filter on the setpoints, which softens the derivative's kick.
        feedback : {"estimates", "outputs"}
            What the controller is given.
        **reading
            ``features``, ``targets`` and ``sample_time``, as for :meth:`analyze`.

        Returns
        -------
        DataFrame
            Indexed by time: the plant's signals, ``"<output> estimate"``, ``"<output> setpoint"`` and
            ``"<input> command"``. In a continuous loop, dead times are Padé approximants of high order.
            A bias update shows as its average over all sampling phases.
        """
        positions(feedback, ["estimates", "outputs"], "feedback")
        linear = self._linearized(estimator, **reading)
        if errors is not None and model is not None:
            raise InputError("errors are those of the linear plant; leave them or the nonlinear model out.")
        loop = self._joined(linear, self.plant.perturbed({} if errors is None else errors))
        gains = per_name(input_gains, loop.controller.outputs, "input_gains", default=1.0)
        return simulate(
            loop, linear, times, changes or {}, model, gains, setpoint_lag, feedback == "estimates"
        )

    def worst_input_gains(self, estimator: object = None, **reading: Unpack[Feeding]) -> dict[str, float]:
        """Return the constant gain errors, at the limits of the steady input uncertainty, that do most harm.

        That is the combination that makes the loop unstable, or else gives the highest weighted control
        error in the band. The arguments are those of :meth:`analyze`.
        """
        return worst_input_gains(self._joined(self._linearized(estimator, **reading)))

    @cached_property
    def settings(self) -> LoopSettings:
        """The settings for every signal, with their defaults filled in."""
        return LoopSettings.of(self)

    def _linearized(self, estimator: object, **reading: Unpack[Feeding]) -> Linearized:
        return linearize_any(estimator, self.plant, self.settings.usual_moves(), **reading)

    def _joined(self, estimator: Linearized, plant: LinearPlant | None = None) -> Interconnection:
        if self.controller is None:
            raise InputError("The loop has no controller; give it one, or use the loop that tune() returns.")
        return Interconnection.of(
            replace(self.settings, plant=plant or self.plant),
            named_controller(self.controller, self.plant),
            estimator.system,
        )
