"""Any fitted regressor as a linear system between a plant's signals."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.connection import from_impulse_response, in_series, tustin
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, numbered, unknown
from softsensor.core.pipeline import Steps, linear_model, memory_of, obstacle
from softsensor.core.probing import NoSlope, Rows, Slopes, on_arrays, probe, quickened
from softsensor.plants import LinearPlant


@dataclass(frozen=True, eq=False)
class Linearized:
    """An estimator at a plant's operating point.

    ``system`` goes from the plant's signals to some of its outputs, and ``value`` is the estimate at
    the operating point. ``function`` is the estimator itself if it is not linear.
    """

    system: LinearSystem
    value: Array
    function: Rows | None = None


def linearize(
    estimator: Any,
    plant: LinearPlant,
    moves: pd.DataFrame,
    features: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    sample_time: float | None = None,
) -> Linearized:
    """Return ``estimator`` in the plant's names; None is the exact outputs.

    ``moves`` (cases, signals) holds usual steady changes of the plant. The rest is as in
    :meth:`EstimatorLoop.analyze`.
    """
    step = None if sample_time is None else positive(sample_time, "sample_time")
    if estimator is None:
        exact = LinearSystem.static(np.eye(len(plant.outputs)), plant.outputs, plant.outputs)
        return Linearized(replace(exact, sample_time=step), plant.operating_point[plant.outputs].to_numpy())
    _check_fitted(estimator)
    steps = Steps.of(estimator, mixed_targets=True)
    model = linear_model(steps.core)
    labels = _recorded(estimator, steps, "feature_names_in_")
    if labels is None and model is not None and not steps.front:
        names = _features(plant, features, _given_names(model.system.inputs, "xu"), len(model.input_point))
    else:
        names = _features(plant, features, labels, _recorded(estimator, steps, "n_features_in_"))
    point = plant.operating_point[names].to_numpy()
    sizes = moves[names].abs().max().to_numpy()
    sizes = np.where(sizes > 1e-6 * np.abs(point), sizes, 1e-3 * np.where(point == 0, 1, np.abs(point)))
    try:
        if reason := obstacle(estimator, steps.core):
            raise NoSlope(reason)
        found = _linearized(estimator, steps, model, labels, point, sizes, step)
    except NoSlope as error:
        raise InputError(
            f"{type(estimator).__name__} has no usable slope, so μ cannot judge it: {error}. Use a linear "
            "or smooth regressor, such as PLS or a Gaussian process."
        ) from None
    found = replace(found, system=replace(found.system, inputs=names))
    recorded = None if model is None else _given_names(model.system.outputs, "y")
    outputs = _targets(plant, recorded if targets is None else targets, found, moves)
    _refuse_shuffle(outputs, recorded, "targets")
    return replace(found, system=replace(found.system, outputs=outputs))


def _check_fitted(estimator: Any) -> None:
    from sklearn.utils.validation import check_is_fitted

    if isinstance(estimator, LinearModel):
        return
    if isinstance(estimator, type) or not hasattr(estimator, "predict"):
        raise InputError(f"Expected a fitted regressor or pipeline, or None, not {estimator!r}.")
    if hasattr(estimator, "__sklearn_tags__"):
        check_is_fitted(estimator)


def _recorded(estimator: Any, steps: Steps, attribute: str) -> Any:
    value = getattr(estimator, attribute, None)
    return steps.first_known(attribute) if value is None else value


def _given_names(names: Sequence[str], prefixes: str) -> list[str] | None:
    """Return the names, unless they are only the numbering that unnamed columns get."""
    return None if any(list(names) == numbered(prefix, len(names)) for prefix in prefixes) else list(names)


def _features(plant: LinearPlant, given: Sequence[str] | None, recorded: Any, count: int | None) -> list[str]:
    readable = plant.measurements + plant.inputs + plant.disturbances
    if given is None and recorded is None:
        count = len(plant.measurements) if count is None else count
        if count not in (len(plant.measurements), len(plant.measurements + plant.inputs)):
            raise InputError(
                f"The estimator was fitted on {count} unnamed columns, but the plant has "
                f"{len(plant.measurements)} measurements. Name its columns in order, as features=[...]."
            )
        return readable[:count]
    names = as_names(recorded if given is None else given, "feature")
    if strangers := [name for name in names if name not in readable]:
        problem = unknown(strangers[0], readable, "measurement, input or disturbance")
        raise InputError(f"{problem} Give the plant's names for the estimator's columns as features=[...].")
    if count not in (None, len(names)):
        raise InputError(f"features has {len(names)} names, but the estimator reads {count} columns.")
    _refuse_shuffle(names, recorded, "features")
    return names


def _refuse_shuffle(given: Sequence[str], recorded: Any, argument: str) -> None:
    if recorded is not None and set(recorded) == set(given) and list(recorded) != list(given):
        raise InputError(f"The estimator has {listing(recorded)} in that order; leave {argument} out.")


def _linearized(
    estimator: Any,
    steps: Steps,
    model: LinearModel | None,
    labels: Any,
    point: Array,
    sizes: Array,
    step: float | None,
) -> Linearized:
    if model is None or (not model.system.n_states and (steps.front or steps.back)):
        function = on_arrays(estimator.predict, labels)
        slopes = probe(
            function, point, sizes, getattr(steps.core, "memory_", 0) + sum(map(memory_of, steps.front))
        )
        system = replace(_realized(slopes, step), sample_time=step)
        if slopes.is_linear:
            return Linearized(system, slopes.value)
        return Linearized(
            system, slopes.value, quickened(estimator.predict, function, point + np.diag(sizes))
        )
    system, is_linear = model.system, True
    step = step or (system.sample_time if system.n_states else None)
    system = replace(system, sample_time=None) if step is None else tustin(system, step)
    if steps.front:
        first = probe(on_arrays(steps.features, labels), point, sizes)
        system, point, is_linear = in_series(_realized(first, step), system), first.value, first.is_linear
    value = model.output_point
    if (point != model.input_point).any():
        value = value + model.gain @ (point - model.input_point)
    if steps.back:
        reach = np.abs(system.steady_gain()) @ sizes
        last = probe(on_arrays(steps.to_units, None), value, np.where(reach > 0, reach, 1.0))
        system, value = in_series(system, _realized(last, step)), last.value
        is_linear &= last.is_linear
    whole = None if is_linear else on_arrays(estimator.predict, labels)
    return Linearized(replace(system, sample_time=step), value, whole)


def _realized(slopes: Slopes, step: float | None) -> LinearSystem:
    if len(slopes.taps) > 1 and step is None:
        raise InputError(
            f"The estimator reads {len(slopes.taps) - 1} earlier rows, so its dynamics depend on their "
            "spacing. Give the time between rows, in the plant's time unit, as sample_time=."
        )
    return from_impulse_response(slopes.taps, step)


def _targets(
    plant: LinearPlant, names: Sequence[str] | None, found: Linearized, moves: pd.DataFrame
) -> list[str]:
    count = len(found.value)
    if names is not None:
        names = as_names(names, "target")
        if strangers := [name for name in names if name not in plant.outputs]:
            problem = unknown(strangers[0], plant.outputs, "output")
            raise InputError(f"{problem} Give the plant's names for the estimates as targets=[...].")
        if len(names) != count:
            raise InputError(f"targets has {len(names)} names, but the estimator gives {count} estimates.")
        return names
    if count != len(plant.outputs):
        raise InputError(
            f"The estimator gives {count} unnamed estimates, but the plant's outputs are "
            f"{listing(plant.outputs)}. Name its estimates in order, as targets=[...]."
        )
    return plant.outputs if count == 1 else _evident_order(plant, found, moves)


def _evident_order(plant: LinearPlant, found: Linearized, moves: pd.DataFrame) -> list[str]:
    """Match unnamed estimates to the outputs: in the plant's order, unless another fits far better.

    scikit-learn keeps no names of targets, so their values are the only evidence.
    """
    system, truth = found.system, moves[plant.outputs].to_numpy()
    changes = moves[list(system.inputs)].to_numpy() @ system.steady_gain().T
    bias = found.value[:, None] - plant.operating_point[plant.outputs].to_numpy()
    misfit = np.sqrt(bias**2 + ((changes[:, :, None] - truth[:, None]) ** 2).mean(axis=0))
    misfit /= np.maximum(np.abs(truth).max(axis=0), 1e-12 * np.abs(truth).max())
    rows, best = linear_sum_assignment(misfit)
    moved = rows != best
    if not misfit[rows, best][moved].sum() < np.diag(misfit)[moved].sum() / 2:
        return plant.outputs
    names = [plant.outputs[i] for i in best]
    message = f"The unnamed estimates match the outputs in the order {listing(names)}, and are taken so."
    warnings.warn(f"{message} Give targets=[...] to state their order.", ModelWarning, stacklevel=7)
    return names
