"""Everything about one plant that a comparison of estimators or a choice of sensors needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.robust import EstimatorLoop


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
    """

    duration: float
    steps: Mapping[str, Mapping[float, float]]
    setpoint_lag: float = 0.0


@dataclass(frozen=True, eq=False)
class Study:
    """A plant, the sizes of its signals, and how to judge estimators on it.

    Get one from :func:`load_study` or :func:`column_a_study`. Sizes are in engineering units.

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
            raise ValueError(
                f"The study {self.name!r} has steady gains only, so there is nothing to simulate."
            )
        times = np.linspace(0, self.scenario.duration, 401)
        options = {"model": self.model, "setpoint_lag": self.scenario.setpoint_lag, **options}
        return self.loop.simulate(estimator, times, self.scenario.steps, **options)
