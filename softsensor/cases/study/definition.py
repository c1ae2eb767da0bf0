"""Everything about one plant that a comparison of estimators or a choice of sensors needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.names import listing, positions
from softsensor.core.sizes import Sizes, read_sizes
from softsensor.datasets.calibration import covering_spans
from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.plants.controllability import controllability
from softsensor.robust import EstimatorLoop
from softsensor.robust.loop.settings import named_controller
from softsensor.robust.loop.tuning import pairings

# The default filters: each input's standard deviation, as a multiple of its usual move.
_INPUT_DOUBT = {"K1": 10.0, "K2": 0.01}
# Mejdell and Skogestad's error in the gains: small, yet enough to expose an estimator that needs them exact.
MODEL_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Scenario:
    """Steps to simulate a loop with.

    Attributes
    ----------
    duration : float
        In the plant's time unit.
    steps : mapping
        ``{name: {time: value}}`` in engineering units, for disturbances and the setpoints of outputs.
    setpoint_lag : float
        The time constant with which a setpoint moves to its new value.

    See Also
    --------
    Study : Holds one.

    Examples
    --------
    >>> Scenario(200, {"F": {10: 1.2}, "zF": {100: 0.6}}).setpoint_lag
    0.0
    """

    duration: float
    steps: Mapping[str, Mapping[float, float]]
    setpoint_lag: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """A plant, the sizes of its signals, and how to judge estimators on it.

    Get one from :meth:`from_plant`, :func:`load_study` or :func:`column_a_study`, and vary it with
    ``dataclasses.replace``. Sizes are in engineering units.

    Attributes
    ----------
    name : str
    plant : LinearPlant
    model : NonlinearPlant or None
        The nonlinear model that ``plant`` came from, if there is one.
    disturbances, outputs, noise : dict
        The expected change of each disturbance that changes, the error that counts as 1 in each
        output, and the standard deviation of each measurement's noise.
    spans : dict
        The signals that a calibration set varies, each with its half-range.
    kalman : dict
        By name, the keywords of each ``KalmanEstimator`` to compare; empty for steady gains alone.
    selection : dict
        The arguments of ``LocalProblem.from_plant``, by keyword, ``plant`` among them.
    loop_settings, tuning : dict
        The keywords of ``EstimatorLoop``, and of its ``tune`` for when they hold no controller.
    scenario : Scenario or None
        What :meth:`responses` simulates; None for steady gains alone.
    sources : dict
        The SHA-256 hash of each file that was read, by name.
    model_error : float
        The standard deviation of the relative error in each gain of the model; 0.01 by default. A
        comparison also builds the model-based estimators from models that are wrong by this much.
    extra_candidates : dict or None
        Unfitted regressors by name, which a comparison adds to its default ones.

    See Also
    --------
    softsensor.compare : Judges estimators on a study.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> study = Study.from_plant(BinaryColumn(), outputs=0.01, noise=0.1)
    >>> study.disturbances, study.pairing
    ({'F': 0.2, 'zF': 0.1}, {'yD': 'L', 'xB': 'V'})
    """

    name: str
    plant: LinearPlant
    model: NonlinearPlant | None
    disturbances: Mapping[str, float]
    outputs: Mapping[str, float]
    noise: Mapping[str, float] = field(repr=False)
    spans: Mapping[str, float]
    kalman: Mapping[str, Mapping[str, Any]] = field(repr=False)
    selection: Mapping[str, Any] = field(repr=False)
    loop_settings: Mapping[str, Any] = field(repr=False)
    tuning: Mapping[str, Any] = field(default_factory=dict, repr=False)
    scenario: Scenario | None = None
    sources: Mapping[str, str] = field(default_factory=dict, repr=False)
    model_error: float = MODEL_ERROR
    extra_candidates: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.model_error, Real) and 0 < self.model_error < 1):
            raise InputError(
                "model_error is a share of each gain, so it must be above 0 and below 1 (0.05 for 5%), not "
                f"{self.model_error!r}."
            )

    @classmethod
    def from_plant(
        cls,
        plant: LinearPlant | NonlinearPlant,
        *,
        outputs: Sizes,
        noise: Sizes,
        disturbances: Sizes | None = None,
        spans: Mapping[str, float] | None = None,
        name: str = "Study",
        loop: Mapping[str, Any] | None = None,
        tuning: Mapping[str, Any] | None = None,
        model_error: float = MODEL_ERROR,
        extra_candidates: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a study with the filters, scenario and selection problem that a study file has by default.

        Parameters
        ----------
        plant : LinearPlant or NonlinearPlant
            A nonlinear one gives the calibration runs, the fresh runs and the scenario itself.
        outputs, noise : float or mapping
            The error that counts as 1 in each output, and each measurement's standard deviation.
        disturbances : float or mapping, optional
            The expected change of each; zero for those that a mapping leaves out. By default the
            plant's spans.
        spans : mapping, optional
            What calibration runs vary, with half-ranges. By default the plant's spans, or else the sizes
            of the outputs and disturbances.
        name : str
        loop : mapping, optional
            Further keywords of :class:`EstimatorLoop`, such as ``controller``, ``response_time``,
            ``allowed_offset`` and ``bias_update``.
        tuning : mapping, optional
            ``form`` and ``pairing`` for :meth:`EstimatorLoop.tune`, if there is no controller.
        model_error, extra_candidates
            As in the class.
        """
        if not isinstance(plant, LinearPlant | NonlinearPlant):
            raise InputError(
                f"plant must be a LinearPlant or a column, not {type(plant).__name__}; see "
                "LinearPlant.from_statespace."
            )
        model, linear = (None, plant) if isinstance(plant, LinearPlant) else (plant, plant.linearize())
        if disturbances is None:
            disturbances = {each: linear.spans[each] for each in linear.disturbances if each in linear.spans}
            if linear.disturbances and not disturbances:
                raise InputError(f"disturbances needs the expected change of {listing(linear.disturbances)}.")
        changes = read_sizes(disturbances, "disturbances", linear.disturbances, default=0.0, zero=True)
        sizes = {
            "outputs": read_sizes(outputs, "outputs", linear.outputs),
            "disturbances": {each: size for each, size in changes.items() if size},
        }
        noise = read_sizes(noise, "noise", linear.measurements)
        linear = replace(linear, spans=dict(spans or linear.spans or covering_spans(linear, **sizes)))
        study = cls(
            name=name,
            plant=linear,
            model=model,
            noise=noise,
            spans=dict(linear.spans),
            kalman={},
            selection={"plant": linear, "noise": noise, **sizes},
            loop_settings={},
            outputs=sizes["outputs"],
            disturbances=sizes["disturbances"],
            model_error=model_error,
            extra_candidates=extra_candidates,
        )
        if linear.is_static and not (loop or tuning):
            return study
        positions(loop or {}, [each.name for each in fields(EstimatorLoop)[1:]], "loop setting")
        positions(tuning or {}, ["form", "pairing"], "tuning setting")
        settings = {**sizes, **(loop or {})}
        checked = EstimatorLoop(linear, **settings)
        # The loop's own copies, because python-control's systems could not be sent to other processes.
        settings = {key: getattr(checked, key) for key in settings}
        study = replace(study, loop_settings=settings, tuning=dict(tuning or {}))
        return replace(
            study, kalman=_usual_filters(checked, noise), scenario=_usual_scenario(checked, study.held)
        )

    @property
    def held(self) -> list[str]:
        """The outputs that the loop controls, or will once it is tuned; none for steady gains alone."""
        if self.plant.is_static:
            return []
        loop = EstimatorLoop(self.plant, **self.loop_settings)
        if loop.controller is not None:
            return list(named_controller(loop.controller, self.plant).inputs)
        return list(self.pairing)

    @property
    def pairing(self) -> dict[str, str]:
        """The input that holds each output where the study gives no controller."""
        if self.plant.is_static:
            able = controllability(self.plant)
            return dict(zip(able.outputs, able.inputs, strict=True))
        if not (pairs := self.tuning.get("pairing")):
            pairs = pairings(EstimatorLoop(self.plant, **self.loop_settings).settings)[0]
        positions(pairs, self.plant.outputs, "output")
        return dict(pairs)

    @cached_property
    def loop(self) -> EstimatorLoop | None:
        """The loop, tuned on first use if the study gives no controller; None for steady gains alone."""
        if self.plant.is_static:
            return None
        loop = EstimatorLoop(self.plant, **self.loop_settings)
        return loop.tune(**self.tuning) if loop.controller is None else loop

    def responses(self, estimator: Any = None, **options: Any) -> pd.DataFrame:
        """Simulate the scenario with ``estimator`` in feedback, on the nonlinear model if there is one.

        The options and the result are those of :meth:`EstimatorLoop.simulate`.
        """
        if self.loop is None or self.scenario is None:
            raise InputError(
                f"The study {self.name!r} has steady gains only, so there is nothing to simulate."
            )
        times = np.linspace(0, self.scenario.duration, 401)
        options = {"model": self.model, "setpoint_lag": self.scenario.setpoint_lag, **options}
        return self.loop.simulate(estimator, times, self.scenario.steps, **options)


def _usual_filters(loop: EstimatorLoop, noise: Mapping[str, float]) -> dict[str, dict[str, Any]]:
    settings = loop.settings
    moves = settings.usual_moves()[settings.plant.inputs].abs().max()
    return {
        name: {
            "process_noise": {**((doubt * moves) ** 2).to_dict(), **(settings.disturbances**2).to_dict()},
            "measurement_noise": {sensor: size**2 for sensor, size in noise.items()},
        }
        for name, doubt in _INPUT_DOUBT.items()
    }


def _usual_scenario(loop: EstimatorLoop, held: Sequence[str]) -> Scenario:
    """Step each disturbance, then each setpoint, by its size, five response times apart."""
    settings = loop.settings
    sizes = pd.concat([settings.disturbances, settings.setpoints[list(held)]])
    ends, gap = (settings.plant.operating_point + sizes)[sizes.index[sizes > 0]], 5 * settings.response_time
    steps = {str(name): {gap * i: float(value)} for i, (name, value) in enumerate(ends.items())}
    return Scenario(gap * max(len(steps), 1), steps, settings.response_time / 10)
