"""Hotelling's T² and the squared prediction error: is a row like those the model was fitted on?"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from softsensor.core.arrays import Array
from softsensor.core.display.plotting import date_axis, panels
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.statistics.moments import Moments
from softsensor.estimators.latent.components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How unusual each row is, and which tags make it so.

    Attributes
    ----------
    t2 : Series of shape (rows,)
        Distance from the training mean within the model's components. A high value is a larger
        move of a known kind.
    spe : Series of shape (rows,)
        Squared distance from the model's components, in the scaled features. A high value is a
        pattern that training never showed, such as a sensor fault.
    t2_limit, spe_limit : float
        What rows like the training rows stay below, at the confidence asked for.
    t2_contributions, spe_contributions : DataFrame of shape (rows, features)
        Each row sums to its statistic.
    """

    t2: pd.Series
    spe: pd.Series
    t2_limit: float
    spe_limit: float
    t2_contributions: pd.DataFrame
    spe_contributions: pd.DataFrame

    def __repr__(self) -> str:
        t2, spe = (self.t2 > self.t2_limit).sum(), (self.spe > self.spe_limit).sum()
        return (
            f"Diagnostics({counted(len(self.t2), 'row')}: {t2} over the T² limit, {spe} over the SPE limit)"
        )

    def plot(self) -> "Figure":
        """Draw the control charts of T² and SPE, with their limits."""
        figure, both = panels(2)
        charts = {"T²": (self.t2, self.t2_limit), "SPE": (self.spe, self.spe_limit)}
        for axes, (name, (values, limit)) in zip(both, charts.items(), strict=True):
            axes.plot(values, linewidth=0.8)
            axes.axhline(limit, color="tab:red", linestyle="--")
            axes.set_ylabel(name)
        if isinstance(self.t2.index, pd.DatetimeIndex):
            date_axis(both[-1])
        return figure


def diagnose(X: pd.DataFrame, components: Components, moments: Moments, confidence: float) -> Diagnostics:
    """Judge complete rows against the components, and the moments of the features they came from."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.99, not {confidence!r}.")
    n, k = moments.count, len(components.variances)
    if n < k + 2:
        raise InputError(f"Limits for {k} components need {k + 2} samples or more; fit fewer components.")
    centred = X.to_numpy() - moments.mean
    scores = centred @ components.rotations
    t2 = centred * (scores / (components.variances * n / (n - 1)) @ components.rotations.T)
    leftover = (np.eye(X.shape[1]) - components.rotations @ components.loadings.T) * components.scaling
    spe = (centred @ leftover) ** 2
    t2_parts, spe_parts = (pd.DataFrame(part, X.index, X.columns) for part in (t2, spe))
    t2_limit = k * (n**2 - 1) / (n * (n - k)) * special.fdtri(k, n - k, confidence) if k else 0.0
    # A new row also carries the error of the fitted mean and components, which training rows do not.
    residual = leftover.T @ moments.covariance @ leftover * (n + k + 1) / (n - k - 1)
    spe_limit = max(_box_limit(residual, confidence), 1e-12 * components.variances.sum())
    sums = (part.sum(axis=1, skipna=False) for part in (t2_parts, spe_parts))
    return Diagnostics(next(sums), next(sums), float(t2_limit), float(spe_limit), t2_parts, spe_parts)


def _box_limit(covariance: Array, confidence: float) -> float:
    """Return a quantile of the squared length of a Gaussian vector, by Box's scaled χ² approximation."""
    first, second = np.trace(covariance), (covariance**2).sum()
    return float(second / first * special.chdtri(first**2 / second, 1 - confidence)) if first > 0 else 0.0
