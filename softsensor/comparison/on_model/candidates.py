"""The estimators that are compared on a plant model by default."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from softsensor.cases import Study
from softsensor.core.errors import InputError
from softsensor.core.linalg import rank
from softsensor.core.lti.reduction import balanced_reduction
from softsensor.estimators import (
    PCR,
    PLS,
    BrosilowEstimator,
    KalmanEstimator,
    MinimaxEstimator,
    MinimumLossEstimator,
    ModifiedBrosilowEstimator,
    SensorSelector,
    SOCCombination,
)
from softsensor.estimators.lead_lag import LeadLagEstimator
from softsensor.plants import LinearPlant
from softsensor.plants.controllability import controllability
from softsensor.plants.equilibria import equilibrated
from softsensor.plants.modes import longest_time
from softsensor.robust import EstimatorLoop

# Step-response models have a state for each coefficient, and a filter's cost is the cube of that. At the
# first count it takes about half a second, and a comparison builds eighteen.
_MOST_STATES, _KEPT_STATES = 200, 80


def for_study(study: Study, loop: EstimatorLoop | None = None) -> dict[str, Any]:
    """Return the default candidates for a plant model; ``loop`` is the one to design for, if not its own."""
    plant, noise, sizes = study.plant, dict(study.noise), dict(study.disturbances)
    mixed_units = len({plant.units.get(name) for name in plant.measurements}) > 1
    weights = {name: 1 / size for name, size in noise.items()} if min(noise.values(), default=0) > 0 else None
    if weights is not None and len(set(weights.values())) == 1 and not mixed_units:
        weights = None
    latent: dict[str, Any] = {"weights": weights, "scale": mixed_units and weights is None}
    local: dict[str, Any] = {"noise": noise, "disturbances": sizes, "outputs": dict(study.outputs)}
    candidates = {
        "PCR": PCR(**latent),
        "PLS": PLS(**latent),
        "Brosilow": BrosilowEstimator(plant, list(sizes)),
        "Modified Brosilow": ModifiedBrosilowEstimator(plant, list(sizes)),
        **_kalman_filters(study),
        "Minimum loss": MinimumLossEstimator(plant, **local),
    }
    if not plant.is_static:
        # Its limit on the gain answers for the noise, which in the loop would only slow the design.
        design = study.loop if loop is None else replace(loop, noise=study.loop_settings.get("noise", 0.0))
        candidates["Minimax"] = MinimaxEstimator(design, noise=noise if weights else 1.0)
    if not plant.is_static and controllability(plant).delay > 0:
        candidates["PCR + lead-lag"] = LeadLagEstimator(PCR(**latent), plant)
    # The combinations c = Hy estimate the outputs only if there are as many as there are outputs.
    if len(plant.inputs) >= len(plant.outputs):
        candidates["SOC combination"] = make_pipeline(SOCCombination(plant, **local), PCR(len(plant.inputs)))
    if (few := 2 * len(plant.outputs) + 1) < len(plant.measurements):
        selector = SensorSelector(plant, n_sensors=few, **local).set_output(transform="pandas")
        candidates[f"Best {few} sensors"] = make_pipeline(selector, MinimumLossEstimator(plant, **local))
    return candidates | dict(study.extra_candidates or {})


def _compact(plant: LinearPlant) -> LinearPlant:
    """Return a plant with few enough states for a Kalman filter, and the same steady gains."""
    system = plant.system
    if system.n_states <= _MOST_STATES:
        return plant
    slow = 1 / longest_time(system)
    rows, columns = equilibrated(np.abs(system.frequency_response([0.3 * slow, slow])).max(axis=0))
    small = balanced_reduction(replace(system, B=system.B * columns, C=rows * system.C), _KEPT_STATES).system
    small = replace(small, B=small.B / columns, C=small.C / rows)
    if system.is_stable():
        small = replace(small, D=small.D + system.steady_gain() - small.steady_gain())
    return replace(plant, system=small, uncertainty=(), delayed=None)


def _kalman_filters(study: Study) -> dict[str, KalmanEstimator]:
    plant = _compact(study.plant) if study.kalman else study.plant
    filters = {
        name if "kalman" in name.lower() else f"Kalman {name}": KalmanEstimator(plant, **settings)
        for name, settings in study.kalman.items()
    }
    if not filters or any(each.integrating for each in filters.values()):
        return filters
    # The first one again, free of offset: as many drifts as the measurements can tell apart.
    name, first = next(iter(filters.items()))
    try:
        gains = study.plant.gain(plant.measurements, [*plant.inputs, *study.disturbances])
    except InputError:  # An integrating plant has no steady gains.
        return filters
    gains = gains.div([study.noise[name] or 1.0 for name in plant.measurements], axis=0)
    drifting: list[str] = []
    for cause in gains:
        if rank(gains[[*drifting, cause]].to_numpy()) > len(drifting):
            drifting.append(cause)
    return filters | {f"{name} + drift": clone(first).set_params(integrating=drifting)}
