"""A ``SoftSensor`` in a loop: its model, under its own names and at its own row spacing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.pipeline import Steps, linear_model
from softsensor.plants import LinearPlant
from softsensor.plants.time_units import time_factor
from softsensor.robust.loop.linearization import Linearized, linearize


def is_sensor(estimator: object) -> bool:
    """Say whether this is a ``SoftSensor``, which this layer cannot import."""
    return all(hasattr(type(estimator), name) for name in ("estimator_", "tags_", "targets_", "every_"))


def row_spacing(estimator: object, plant: LinearPlant) -> float | None:
    """Return the time between the rows that an estimator was fitted on, in the plant's unit, if known."""
    spacing = getattr(estimator, "every_" if is_sensor(estimator) else "row_spacing_", None)
    return None if spacing is None else spacing.total_seconds() * time_factor("s", plant.time_unit)


def linearize_any(
    given: Any,
    plant: LinearPlant,
    moves: pd.DataFrame,
    features: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    sample_time: float | None = None,
) -> Linearized:
    """As ``linearize``, at the estimator's own row spacing by default; for a sensor, the model inside it."""
    step = row_spacing(given, plant) if sample_time is None else sample_time
    if not is_sensor(given):
        return linearize(given, plant, moves, features, targets, step)
    sensor, estimator = given, given.estimator_
    model = linear_model(Steps.of(estimator, mixed_targets=True).core)
    # A sample time of 1 is the default of models that count in rows.
    if step is None and model and model.has_memory and model.system.sample_time == 1:
        raise InputError(
            "The sensor has memory, but was fitted on rows without evenly spaced times. Give the time "
            "between its rows, in the plant's time unit, as sample_time=."
        )
    names = sensor.tags_ if features is None else features, sensor.targets_ if targets is None else targets
    found = linearize(estimator, plant, moves, *names, step)
    if model and model.system.n_states and not model.has_memory:
        # A sensor runs a continuous filter as its steady gain, since the filter has no row spacing.
        system = found.system
        static = LinearSystem.static(system.steady_gain(), system.inputs, system.outputs)
        return replace(found, system=replace(static, sample_time=step))
    return found
