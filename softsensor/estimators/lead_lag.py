"""A static estimator whose estimates pass through a lead-lag and a delay, as in a DCS."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize, signal
from sklearn.base import clone

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import in_series, pade, sample_delays, side_by_side
from softsensor.core.lti.system import LinearSystem
from softsensor.core.sizes import read_sizes
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import TrainingData, read_training, warn_if_shuffled
from softsensor.estimators.latent.regression import PLS
from softsensor.plants import LinearPlant
from softsensor.plants.modes import longest_time

Times = float | Mapping[str, float] | None

_SETTINGS = ["lead", "lag", "delay"]
# The lead over the lag is the gain on fast noise, so a fitted one is kept modest.
_MOST_LEAD_RATIO = 3.0
_PADE_ORDER = 6
# From rows, the lag and the delay are sought up to a tenth of the record, and at most this many rows.
_MOST_ROWS_BACK = 240
_TRIED_TIMES = 9
_TRIED_RATIOS = np.array([0.0, 0.25, 2.0])


class LeadLagEstimator(LinearEstimator):
    """A static linear estimator with dynamic compensation of each estimate.

    Each estimate passes through ``(lead s + 1) exp(-delay s) / (lag s + 1)``, which leaves its steady value
    alone. Use it where the temperatures move before the product does, so that the estimate lines up with
    the analyser. In feedback a delay gives up the temperatures' head start, so check the loop with it.

    Parameters
    ----------
    estimator : regressor, optional
        Any static linear regressor or pipeline; by default ``PLS()``.
    plant : LinearPlant, optional
        A model with dynamics. The settings that are left out then minimise the squared error after a step
        in each of its inputs and disturbances. Without it they minimise the error on the training rows,
        which must be consecutive and evenly spaced; ``y`` may be NaN between samples.
    lead, lag, delay : float or mapping, optional
        In the plant's time unit, for all targets or by target. By default each is fitted.
    sample_time : float, optional
        The time between rows, to a whole number of which the delay is rounded. By default 1 without a
        plant, so that the settings count rows, and otherwise the plant's own. In continuous time
        ``predict`` takes each row as a steady state, and the delay is a Padé approximant of order 6.

    Attributes
    ----------
    compensation_ : DataFrame
        The lead, lag and delay of each target, to enter in the control system.
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The static relation in raw units.

    See Also
    --------
    BayesianFIR : Gives each tag dynamics of its own.

    Examples
    --------
    >>> import numpy as np
    >>> temperature = np.random.default_rng(0).normal(size=(300, 1))
    >>> end_point = 2 * np.roll(temperature[:, 0], 5)
    >>> model = LeadLagEstimator(lead=0, lag=0).fit(temperature, end_point)
    >>> model.compensation_["delay"].tolist(), model.coef_.round(1).tolist()
    ([5.0], [2.0])
    """

    def __init__(
        self,
        estimator: Any = None,
        plant: LinearPlant | None = None,
        *,
        lead: Times = None,
        lag: Times = None,
        delay: Times = None,
        sample_time: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.plant = plant
        self.lead = lead
        self.lag = lag
        self.delay = delay
        self.sample_time = sample_time

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the gain and the compensation to ``X`` (rows, features) and ``y`` (rows, targets)."""
        if y is None:
            raise InputError("LeadLagEstimator requires y to be passed, but the target y is None.")
        data, plant = read_training(self, X, y, plant=self.plant), self.plant
        if plant is not None and plant.is_static:
            raise InputError("The plant has steady gains only; give a dynamic one, or leave it out.")
        step = 1.0 if plant is None else plant.sample_time
        step = step if self.sample_time is None else positive(self.sample_time, "sample_time")
        known, given = Reconstruction.of(data.X), self._given(data.targets)
        rows = known.fill(data.X)
        if plant is None:
            warn_if_shuffled(X)
            found = [_from_rows(rows, y, each, step or 1.0) for y, each in zip(data.Y.T, given, strict=True)]
            gain = np.zeros((len(found), len(data.features)))
            for j, each in enumerate(found):
                alone = replace(data, Y=data.Y[:, [j]], targets=[data.targets[j]])
                gain[j] = self._static_gain(_filtered(rows, each, step or 1.0), alone)
        else:
            gain = self._static_gain(rows, data)
            found = _from_plant(plant, LinearSystem.static(gain, data.features, data.targets), given)
        settings = np.array(found)
        if step is not None:
            settings[:, 2] = np.round(settings[:, 2] / step) * step
        self.compensation_ = pd.DataFrame(settings, index=data.targets, columns=_SETTINGS)
        parts = side_by_side([_compensator(each, step) for each in settings])
        filters = LinearSystem(*parts, data.targets, data.targets, step if len(parts[0]) else None)
        self.set_system(
            in_series(LinearSystem.static(gain, data.features, data.targets), filters), data, plant, known
        )
        return self

    def _given(self, targets: list[str]) -> Array:
        """Return the settings (targets, 3), with NaN for those to fit."""
        given = np.full((len(targets), len(_SETTINGS)), np.nan)
        for k, name in enumerate(_SETTINGS):
            if (value := getattr(self, name)) is not None:
                given[:, k] = list(read_sizes(value, name, targets, zero=True).values())
        if ((given[:, 0] > 0) & (given[:, 1] == 0)).any():
            raise InputError(
                "A lead needs a lag above zero; without one it would amplify noise without limit."
            )
        return given

    def _static_gain(self, rows: Array, data: TrainingData) -> Array:
        """Fit the static estimator to the rows with samples, and return its gain (targets, features)."""
        sampled = ~np.isnan(data.Y).any(axis=1)
        if not sampled.any():
            raise InputError("No row has a sample of every target; fit one estimator for each target.")
        X, Y = pd.DataFrame(rows[sampled], columns=data.features), data.Y[sampled]
        y = pd.DataFrame(Y, columns=data.targets).squeeze(axis="columns")
        fitted = (PLS() if self.estimator is None else clone(self.estimator)).fit(X, y)
        centre, moves = X.to_numpy().mean(axis=0), X.to_numpy().std(axis=0)
        moves = np.where(moves > 1e-9 * np.abs(centre), moves, 1.0)
        probes = pd.DataFrame(np.vstack([centre, centre + np.diag(moves), X]), columns=data.features)
        changes = np.reshape(fitted.predict(probes), (len(probes), -1))
        changes = changes - changes[0]
        gain = changes[1 : 1 + len(moves)].T / moves
        straight = (probes.to_numpy() - centre) @ gain.T
        if (np.abs(straight - changes) > 1e-6 * (np.abs(changes).max(axis=0) + np.abs(Y).max(axis=0))).any():
            raise InputError(
                f"{type(fitted).__name__} is not static and linear, so it cannot be compensated; use one "
                "such as PLS, PCR or Ridge."
            )
        return gain


def _best_settings(error: Callable[[Array], float], given: Array, shortest: float, longest: float) -> Array:
    """Return the lead, lag and delay with the least ``error``; those that are not NaN in ``given`` stay."""
    free = np.isnan(given)

    def settings(point: Array) -> Array:
        """The point holds the lead's ratio to the lag, then the lag and the delay."""
        chosen = np.where(free, [0.0, point[1], point[2]], given)
        if free[0]:
            chosen[0] = point[0] * chosen[1]
        elif free[1]:
            chosen[1] = max(chosen[1], chosen[0] / _MOST_LEAD_RATIO)
        return chosen

    times = np.append(0.0, np.geomspace(shortest, longest, _TRIED_TIMES))
    # The error has many minima in the delay, so that is tried in fine steps.
    delays = (
        np.unique(np.round(np.append(0.0, np.geomspace(1, longest / shortest, 3 * _TRIED_TIMES)))) * shortest
    )
    ratios, lags, delays = (
        each if is_free else each[:1]
        for each, is_free in zip([_TRIED_RATIOS, times, delays], free, strict=True)
    )

    def at(point: Array) -> float:
        return error(settings(point))

    def refined(ratio: float) -> Array:
        start = min((np.array([ratio, *rest]) for rest in product(lags, delays)), key=at)
        steps = np.diag([0.25, *(0.3 * start[1:] + shortest)])
        return optimize.minimize(
            at,
            start,
            method="Nelder-Mead",
            bounds=[(0, _MOST_LEAD_RATIO), (0, 2 * longest), (0, 2 * longest)],
            options={"initial_simplex": np.vstack([start, start + steps]), "xatol": 1e-2 * shortest},
        ).x

    # A lead and a delay can stand in for each other, so each ratio is a start of its own.
    return settings(min(map(refined, ratios), key=at)) if free.any() else given


def _from_plant(plant: LinearPlant, static: LinearSystem, given: Array) -> list[Array]:
    """Minimise the integral of the squared error after steps, in the frequency domain."""
    slowest = 1 / max(longest_time(plant.exact.core), plant.exact.delays.max(initial=0.0))
    highest = 100 * slowest if plant.sample_time is None else min(100 * slowest, np.pi / plant.sample_time)
    frequencies = np.geomspace(0.05 * slowest, highest, 150)
    responses = plant.frequency_response(frequencies)
    causes = np.broadcast_to(np.eye(responses.shape[2]), (len(frequencies), *[responses.shape[2]] * 2))
    signals, place = np.concatenate([causes, responses], axis=1), plant.signals.index
    estimates = static.D @ signals[:, [place(name) for name in static.inputs]]
    outputs = signals[:, [place(name) for name in static.outputs]]
    s, found = 1j * frequencies, []
    for j, each in enumerate(given):
        # Each step is as large as moves the output by one unit. The steady error is no filter's to mend.
        reach = np.maximum(np.abs(outputs[:, j]), np.abs(estimates[:, j])).max(axis=0)
        weights = (
            1 / np.sqrt(frequencies + slowest**2 / frequencies)[:, None] / np.where(reach > 0, reach, 1.0)
        )
        wanted, got = outputs[:, j] * weights, estimates[:, j] * weights

        def error(settings: Array, wanted: Array = wanted, got: Array = got) -> float:
            lead, lag, delay = settings
            compensator = (lead * s + 1) * np.exp(-delay * s) / (lag * s + 1)
            return float((np.abs(wanted - compensator[:, None] * got) ** 2).sum())

        found.append(_best_settings(error, each, 0.01 / slowest, 3 / slowest))
    return found


def _from_rows(rows: Array, y: Array, given: Array, step: float) -> Array:
    """Minimise what least squares on the compensated tags leaves of the samples."""
    sampled, spread = ~np.isnan(y), rows.std(axis=0)
    tags = (rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    count, samples = int(sampled.sum()), y[sampled] - y[sampled].mean()
    # With few samples, least squares on all the tags would fit them whatever the compensation.
    tags = tags @ np.linalg.eigh(tags.T @ tags)[1][:, -max(count // 5, 1) :]

    def error(settings: Array) -> float:
        X = _filtered(tags, settings, step)[sampled]
        X = X - X.mean(axis=0)
        left = samples - X @ np.linalg.lstsq(X.T @ X, X.T @ samples)[0]
        return float(left @ left / (samples @ samples or 1.0))

    longest = max(min(len(rows) / 10, _MOST_ROWS_BACK), 1.0) * step
    found, plain = _best_settings(error, given, step, longest), np.nan_to_num(given)
    # By the Bayesian information criterion, each fitted setting must earn its place.
    earned = error(found) < error(plain) * count ** (-np.isnan(given).sum() / count) - 1e-12
    return found if earned or (plain[0] and not plain[1]) else plain


def _difference_equation(lead: float, lag: float, step: float) -> tuple[float, float, float]:
    """Return ``b0, b1, a`` of the lead-lag ``y[k] = a y[k-1] + b0 x[k] + b1 x[k-1]``."""
    if lag == 0:
        return 1.0, 0.0, 0.0
    pole, ratio = float(np.exp(-step / lag)), lead / lag
    return ratio + (1 - ratio) * (1 - pole), -ratio * pole, pole


def _filtered(rows: Array, settings: Array, step: float) -> Array:
    """Compensate each column, as if the first row had always held."""
    b0, b1, pole = _difference_equation(settings[0], settings[1], step)
    moved = signal.lfilter([b0, b1], [1, -pole], rows - rows[0], axis=0)
    return moved[np.maximum(np.arange(len(rows)) - round(settings[2] / step), 0)] + rows[0]


def _compensator(settings: Array, step: float | None) -> LinearSystem:
    lead, lag, delay = settings
    late = pade(delay, _PADE_ORDER) if step is None else sample_delays(np.array([round(delay / step)]), step)
    if lag == 0:
        return late
    if step is None:
        A, B, C, D = -1 / lag, 1 / lag, 1 - lead / lag, lead / lag
    else:
        D, b1, A = _difference_equation(lead, lag, step)
        B, C = 1.0, b1 + A * D
    a, b, c, d = np.reshape([A, B, C, D], (4, 1, 1))
    return in_series(LinearSystem(a, b, c, d, sample_time=step), late)
