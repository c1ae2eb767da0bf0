"""Logarithmic temperatures, on which a separation is nearly linear."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from scipy.special import expit

from softsensor.core.arrays import Array, finite, whole_number
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.names import listing
from softsensor.core.sizes import read_sizes
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import column_positions, read_features
from softsensor.preprocessing.base import TagTransformer

# A fixed number of steps keeps the result a smooth function of the readings.
_GAUSS_NEWTON_STEPS = 4


class LogTemperature(TagTransformer):
    """``ln((T - light) / (heavy - T))``, each column divided by its noise on that scale.

    The logarithm magnifies the noise near either boiling point, so without the weights a regression
    gains little. Within about ``noise`` of a boiling point the distance to it is clipped smoothly, so
    a reading beyond it still has a finite value and a slope.

    Parameters
    ----------
    light, heavy : float
        The boiling points of the pure components, in the temperatures' unit.
    noise : float or mapping, default 0.1
        The standard deviation of each sensor's noise, in the same unit.
    weighted : bool, default True
        Whether to divide by the noise. Do not scale the result again, which would undo this.
    n_components : int, optional
        If given, each row is replaced by the most probable profile with this many degrees of freedom.
        That weights every reading by its noise in that row, rather than by its average noise.
    columns : sequence of str or int, optional
        The temperatures; by default all columns. The others pass through.

    Attributes
    ----------
    weights_ : array of shape (temperatures,)
        What each logarithm is multiplied by.

    See Also
    --------
    LogComposition : The matching transform of the targets.
    PressureCompensation : Goes in front of it where the pressure varies.

    Examples
    --------
    >>> LogTemperature(60, 80, weighted=False).fit_transform([[65.0], [70.0], [75.0]]).ravel().round(1)
    array([-1.1,  0. ,  1.1])
    """

    _mean: Array
    _profiles: Array

    def __init__(
        self,
        light: float,
        heavy: float,
        *,
        noise: float | Mapping[str, float] = 0.1,
        weighted: bool = True,
        n_components: int | None = None,
        columns: Sequence[str | int] | None = None,
    ) -> None:
        self.light = light
        self.heavy = heavy
        self.noise = noise
        self.weighted = weighted
        self.n_components = n_components
        self.columns = columns

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Learn the weights from ``X`` (rows, features)."""
        if np.diff(finite([self.light, self.heavy], "The boiling points"))[0] <= 0:
            raise InputError(f"light ({self.light}) must boil below heavy ({self.heavy}).")
        if (count := self.n_components) is not None:
            whole_number(count, "n_components", otherwise="None")
        values, names = self._start(X)
        self._chosen = column_positions(names if self.columns is None else self.columns, names)
        if not self._chosen:
            raise InputError("columns names no temperature; leave it out to transform every column.")
        T, names = values[:, self._chosen], [names[k] for k in self._chosen]
        self._noise = np.array([*read_sizes(self.noise, "noise", names).values()])
        self._check_range(T, names)
        logarithms, noise = self._logarithms(T)
        seen = (~np.isnan(T)).sum(axis=0)
        weights = np.sqrt(np.maximum(seen, 1) / np.where(seen, np.nansum(noise**2, axis=0), 1.0))
        if count is not None:
            moments = Reconstruction.of(logarithms * weights).moments
            variances, directions = np.linalg.eigh(moments.covariance)
            self._mean = moments.mean / weights
            self._profiles = (directions * np.sqrt(np.maximum(variances, 0.0)))[:, -count:].T / weights
        self.weights_ = weights if self.weighted else np.ones(len(names))
        return self

    def transform(self, X: Table) -> Array:
        """Return ``X`` with its temperatures replaced."""
        values = read_features(self, X).copy()
        T = values[:, self._chosen]
        logarithms = self._logarithms(T)[0] if self.n_components is None else self._reconciled(T)
        values[:, self._chosen] = logarithms * self.weights_
        return values

    def _check_range(self, T: Array, names: Sequence[str]) -> None:
        margin = 3 * self._noise + 0.02 * (self.heavy - self.light)
        outside = (self.light - margin > T) | (self.heavy + margin < T)
        wrong = np.flatnonzero(2 * outside.sum(axis=0) > (~np.isnan(T)).sum(axis=0)).tolist()
        if wrong:
            raise InputError(
                f"{listing(names[k] for k in wrong)} mostly lies outside the boiling points {self.light:g} "
                f"and {self.heavy:g}. Check their unit and pressure, or name the temperatures in columns."
            )

    def _logarithms(self, T: Array) -> tuple[Array, Array]:
        """Return the logarithmic temperatures, and the standard deviation of their noise."""
        above, below = (T - self.light) / self._noise, (self.heavy - T) / self._noise
        # exp(arcsinh(d)) / 2 is d well inside the range, and falls smoothly towards zero outside it.
        return np.arcsinh(above) - np.arcsinh(below), 1 / np.hypot(above, 1) + 1 / np.hypot(below, 1)

    def _reconciled(self, T: Array) -> Array:
        """Fit the learnt profiles to the readings themselves, whose noise is even."""
        seen, profiles, span = ~np.isnan(T), self._profiles, self.heavy - self.light
        readings = np.clip(np.nan_to_num(T), self.light - 5 * self._noise, self.heavy + 5 * self._noise)
        wanted, noise = self._logarithms(readings)
        precision, pull = seen / noise**2, seen * (wanted - self._mean) / noise**2
        products = (profiles[:, None] * profiles).reshape(-1, T.shape[1])
        for _ in range(_GAUSS_NEWTON_STEPS):
            curvature = (precision @ products.T).reshape(len(T), len(profiles), -1) + np.eye(len(profiles))
            change = np.linalg.solve(curvature, (pull @ profiles.T)[..., None])[..., 0] @ profiles
            share = expit(self._mean + change)
            slope = seen * span * share * (1 - share) / self._noise
            error = (readings - self.light - span * share) / self._noise
            precision, pull = slope**2, slope * (error + slope * change)
        return np.where(seen, self._mean + change, np.nan)
