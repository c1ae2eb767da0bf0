"""The Kalman filter of a plant that is identified for the purpose of estimating its outputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, positions
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import TrainingData
from softsensor.estimators.kalman.design import kalman_filter, settled_samples
from softsensor.plants import LinearPlant
from softsensor.plants.identification.record import Log, Order
from softsensor.plants.identification.subspace import NOISE_FLOOR, Subspace

_VALIDATION_SHARE, _FEWEST_VALIDATION_SAMPLES = 0.25, 8
# The weights of the targets against the measurements, in choosing the states.
_EMPHASES = (1.0, 30.0)
# A model with more states must lower the squared validation error by this factor.
_WORTHWHILE = 0.95


@dataclass(frozen=True)
class ModelStructure:
    """One way to identify: which targets stay out of the past, their weight, and the number of states."""

    order: int
    sparse: tuple[str, ...]
    emphasis: float


@dataclass(frozen=True, eq=False)
class IdentifiedFilter:
    """An identified plant, its noise variances, and its filter from the features to the targets."""

    plant: LinearPlant
    process_noise: dict[str, float]
    measurement_noise: dict[str, float]
    estimator: LinearSystem
    gain: Array


class Identification:
    """Identifies plants from the first ``rows`` of the training data, sharing the work between recipes."""

    def __init__(self, data: TrainingData, inputs: Sequence[str], sample_time: float, rows: int) -> None:
        self.data, self.inputs, self.sample_time = data, list(inputs), sample_time
        self.sensors = [name for name in data.features if name not in inputs]
        names = as_names([*inputs, *self.sensors, *data.targets], "feature or target")
        X = data.X[:rows, positions(names[: len(data.features)], data.features)]
        # A tag without any value is a constant, of which nothing is learnt.
        X = np.where(np.isnan(X).all(axis=0) & ~np.isnan(X).all(axis=1, keepdims=True), 0.0, X)
        self.log = Log(np.hstack([X, data.Y[:rows]]), names, len(inputs))
        self._regressions: dict[tuple[str, ...], tuple[Subspace, list[str]]] = {}
        self._states: dict[tuple[tuple[str, ...], float], Array] = {}

    def recipes(self, order: Order) -> Iterator[ModelStructure]:
        """Yield the recipes worth trying."""
        targets = self.data.targets
        for sparse in dict.fromkeys([tuple(targets), tuple(self.log.sparse_among(targets))]):
            for emphasis in _EMPHASES if sparse else (1.0,):
                states = self._states_of(sparse, emphasis)
                orders = self._regressions[sparse][0].orders(states) if order == "auto" else [order]
                yield from (ModelStructure(n, sparse, emphasis) for n in orders)

    def build(self, recipe: ModelStructure) -> IdentifiedFilter:
        """Identify the plant by ``recipe``, with no more states than the data show, and design its filter."""
        states = self._states_of(recipe.sparse, recipe.emphasis)[: recipe.order]
        subspace, names = self._regressions[recipe.sparse]
        system, point = subspace.realize(states, names, self.sample_time)
        noises = list(system.inputs[len(self.inputs) :])
        plant = LinearPlant(system, self.inputs, noises, self.sensors, self.data.targets, point)
        scale = dict(zip(names, subspace.scale.tolist(), strict=True))
        process = dict.fromkeys(noises, 1.0)
        floor = {name: NOISE_FLOOR * scale[name] ** 2 or 1.0 for name in self.sensors}
        estimator, gain = kalman_filter(plant.system, plant.outputs, self.inputs, process, floor)
        varied = np.array([scale[name] > 0 for name in estimator.inputs])
        estimator = replace(estimator, B=estimator.B * varied, D=estimator.D * varied)
        return IdentifiedFilter(plant, process, floor, estimator.select(inputs=self.data.features), gain)

    def _states_of(self, sparse: tuple[str, ...], emphasis: float) -> Array:
        if sparse not in self._regressions:
            self._regressions[sparse] = self.log.regress(sparse)
        if (sparse, emphasis) not in self._states:
            self._states[sparse, emphasis] = self._regressions[sparse][0].states(emphasis)
        return self._states[sparse, emphasis]


def identify_filter(
    data: TrainingData, known: Reconstruction, inputs: Sequence[str], order: Order, sample_time: float
) -> IdentifiedFilter:
    """Return the identified filter, by the recipe that best estimates the last quarter of the samples."""
    whole = Identification(data, inputs, sample_time, len(data.X))
    for recipe in _ranked_recipes(data, known, inputs, order, sample_time):
        try:
            return whole.build(recipe)
        except (InputError, np.linalg.LinAlgError):
            continue
    return whole.build(ModelStructure(0 if order == "auto" else order, tuple(data.targets), 1.0))


def _ranked_recipes(
    data: TrainingData, known: Reconstruction, inputs: Sequence[str], order: Order, sample_time: float
) -> list[ModelStructure]:
    Y = np.where(np.isnan(data.X).all(axis=1, keepdims=True), np.nan, data.Y)
    sampled = [np.flatnonzero(~np.isnan(y)) for y in Y.T]
    if min(map(len, sampled)) * _VALIDATION_SHARE < _FEWEST_VALIDATION_SAMPLES:
        return []
    split = max(int(rows[-int(len(rows) * _VALIDATION_SHARE)]) for rows in sampled)
    trial, rows = Identification(data, inputs, sample_time, split), np.unique(np.concatenate(sampled))
    X, Y, early = known.fill(data.X) - known.moments.mean, Y[rows], rows < split
    variances, scores = np.nanvar(Y, axis=0), {}
    for recipe in trial.recipes(order):
        try:
            estimator = trial.build(recipe).estimator
        except (InputError, np.linalg.LinAlgError):
            continue
        errors = Y - outputs_at(estimator, X, rows)
        errors = errors[~early] - np.nanmean(settled_samples(errors[early], rows[early], estimator), axis=0)
        scores[recipe] = np.nansum(errors**2 / np.where(variances > 0, variances, np.inf))
    good = min(scores.values(), default=0.0) / _WORTHWHILE + 1e-12
    return sorted(scores, key=lambda recipe: (max(scores[recipe], good), recipe.order, scores[recipe]))


def outputs_at(system: LinearSystem, X: Array, rows: Array) -> Array:
    """Return a discrete system's outputs at the given ``rows`` of ``X``, as if the first had always held.

    The state leaps over several rows at a time, and only the leaps that hold a wanted row are filled in.
    """
    A, B, n = system.A, system.B, system.n_states
    if not n:
        return X[rows] @ system.D.T
    length = isqrt(len(X) // len(rows))
    leaps, steps = np.divmod(rows, length)
    reach = np.hstack([np.linalg.matrix_power(A, k) @ B for k in reversed(range(length))])
    drive = X[: leaps.max() * length].reshape(-1, reach.shape[1]) @ reach.T
    leaping = LinearSystem(np.linalg.matrix_power(A, length), np.eye(n), np.eye(n), 0 * A, sample_time=1.0)
    states = np.vstack(leaping.simulate(drive, system.steady_states @ X[0]))[leaps]
    for step in range(length - 1):
        short = steps > step
        states[short] = states[short] @ A.T + X[leaps[short] * length + step] @ B.T
    return states @ system.C.T + X[rows] @ system.D.T
