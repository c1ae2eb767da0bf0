"""Model-based estimators as they would be built from a model that is a little wrong."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import clone

from softsensor.core.lti.system import LinearSystem
from softsensor.plants import LinearPlant
from softsensor.plants.equilibria import steady_relations
from softsensor.plants.modes import longest_time
from softsensor.robust import EstimatorLoop


def models_in(estimator: Any) -> dict[str, LinearPlant | EstimatorLoop]:
    """Return the plant models that an estimator is built from, by the name of the parameter."""
    settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {key: value for key, value in settings.items() if isinstance(value, LinearPlant | EstimatorLoop)}


def with_wrong_model(estimator: Any, error: float, seed: tuple[int, int]) -> Any:
    """Return an unfitted copy whose models are wrong. One seed gives every estimator the same errors."""

    def wrong(model: LinearPlant | EstimatorLoop) -> LinearPlant | EstimatorLoop:
        if isinstance(model, EstimatorLoop):
            return replace(model, plant=wrong_model(model.plant, error, seed))
        return wrong_model(model, error, seed)

    return clone(estimator).set_params(**{key: wrong(model) for key, model in models_in(estimator).items()})


def wrong_model(plant: LinearPlant, error: float, seed: tuple[int, int]) -> LinearPlant:
    """Return the plant with an independent Gaussian error in each steady gain, of relative size ``error``.

    That is Mejdell and Skogestad's test. The errors build up with the slowest time constant, which takes
    one state for each cause, where scaling each response on its own would copy the whole model.
    """
    system, random = plant.system, np.random.default_rng(seed)
    responses, drifts = steady_relations(system)
    count, rate = len(system.inputs), 1 / longest_time(plant.exact.core)
    errors = error * random.standard_normal(system.D.shape) * responses[:, :count]
    if len(drifts):
        # A ramp has no steady gain; its slope errs with the cause and with the response.
        rows, columns = (1 + error / np.sqrt(2) * random.standard_normal(n) for n in system.D.shape)
        system = replace(
            system, B=system.B * columns, C=rows[:, None] * system.C, D=rows[:, None] * system.D * columns
        )
    elif plant.is_static:
        system = replace(system, D=system.D + errors)
    else:
        lags = LinearSystem(-rate * np.eye(count), rate * np.eye(count), errors, 0 * errors)
        lags = lags if system.sample_time is None else lags.discretize(system.sample_time)
        system = replace(
            system,
            A=linalg.block_diag(system.A, lags.A),
            B=np.vstack([system.B, lags.B]),
            C=np.hstack([system.C, lags.C]),
        )
    return replace(plant, system=system, uncertainty=(), delayed=None)
