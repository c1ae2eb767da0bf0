"""Self-optimizing measurement combinations as a scikit-learn transformer."""

from collections.abc import Mapping
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from softsensor import soc
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.names import positions
from softsensor.core.pickling import Versioned
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import on_rows_of, read_features, read_training
from softsensor.estimators.gaps import check_estimable
from softsensor.estimators.self_optimizing.settings import best_set, pose
from softsensor.plants import LinearPlant
from softsensor.soc.combinations import labelled
from softsensor.soc.rescaling import Form

Method = Literal[
    "exact_local",
    "nullspace",
    "extended_nullspace",
    "two_step_gain",
    "two_step_noise",
    "reweighted_l1",
    "gain_rule",
    "simplified_gain_rule",
    "moore",
]
_COMBINING = {
    "exact_local": soc.exact_local,
    "nullspace": soc.nullspace,
    "extended_nullspace": soc.extended_nullspace,
}


class SOCCombination(Versioned, TransformerMixin, BaseEstimator):
    """Turns measurements into the variables ``c = H y`` that are best held constant, one for each input.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the gains. Without it ``fit`` identifies them, and there is one variable for each output.
    method : str, default "exact_local"
        ``"exact_local"``, ``"nullspace"`` or ``"extended_nullspace"``; ``"two_step_gain"`` or
        ``"two_step_noise"``; ``"reweighted_l1"``; or single measurements by ``"gain_rule"``,
        ``"simplified_gain_rule"`` or ``"moore"``. The functions in ``softsensor.soc`` describe them.
    n_sensors : int, optional
        How many measurements to use. By default all for the first three methods, which otherwise take
        the best set of that size; two for each input for ``"reweighted_l1"``; and as few as the method
        can work with for the rest.
    form : {"cost", "readable", "unit", "inputs", "outputs"}, default "cost"
        The scaling of ``H``, as in ``soc.rescale``. It does not change the loss.
    noise, disturbances, outputs
        As in :class:`MinimumLossEstimator`; ``outputs`` weights the cost.
    time_limit : float or None, default 60
        Seconds after which a search for measurements settles for its best set so far.

    Attributes
    ----------
    components_ : array of shape (variables, features)
        ``H``, with zeros for the measurements that it does not use.
    setpoints_ : array of shape (variables,)
        ``c`` at the plant's operating point, or at the mean of the data.
    loss_ : Loss
        Of holding ``c`` there.

    See Also
    --------
    MinimumLossEstimator : The same combination, scaled to estimate the outputs.
    softsensor.soc.LocalProblem : The problem behind it.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables. Hori and
    Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of measurements.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements].to_frame().T
    >>> SOCCombination(plant, noise=0.1, disturbances={"zF": 0.05}).fit(X).components_.shape
    (2, 5)
    """

    def __init__(
        self,
        plant: LinearPlant | None = None,
        *,
        method: Method = "exact_local",
        n_sensors: int | None = None,
        form: Form = "cost",
        noise: Any = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Mapping[str, float] | None = None,
        time_limit: float | None = 60.0,
    ) -> None:
        self.plant = plant
        self.method = method
        self.n_sensors = n_sensors
        self.form = form
        self.noise = noise
        self.disturbances = disturbances
        self.outputs = outputs
        self.time_limit = time_limit

    def fit(self, X: Table, y: Table | None = None, disturbances: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and the outputs ``y`` (rows, outputs), which a plant makes optional.

        Without a plant, ``disturbances`` (rows, disturbances) are the logged values of any that are known.
        """
        positions(self.method, get_args(Method), "method")
        data = read_training(self, X, y, plant=self.plant)
        reconstruction = Reconstruction.of(data.X)
        problem = pose(self, data, reconstruction, on_rows_of(X, disturbances))
        H = soc.rescale(problem, self._combine(problem), self.form)
        self.components_ = H.reindex(columns=problem.names, fill_value=0.0).to_numpy()
        self.setpoints_ = self.components_ @ problem.nominal
        self.loss_ = soc.loss(problem, H)
        self.reconstruction_, self._features = reconstruction, data.features
        return self

    def _combine(self, problem: soc.LocalProblem) -> pd.DataFrame | list[str]:
        n, method, limit = self.n_sensors, self.method, self.time_limit
        if method in _COMBINING:
            best = None if n is None else best_set(problem, n, time_limit=limit).measurements
            return _COMBINING[method](problem, best)
        if method in ("two_step_gain", "two_step_noise"):
            return soc.two_step(
                problem, n, rule="gain" if method == "two_step_gain" else "noise", time_limit=limit
            )
        if method == "reweighted_l1":
            return soc.reweighted_l1(
                problem, min(2 * problem.n_inputs, len(problem.names)) if n is None else n
            ).H
        if method == "gain_rule" or method == "simplified_gain_rule":
            return best_set(
                problem, problem.n_inputs if n is None else n, criterion=method, time_limit=limit
            ).measurements
        if n not in (None, problem.n_inputs):
            raise InputError(
                f"Moore's rule picks one measurement for each input, not {n}; leave n_sensors out."
            )
        return soc.moore_rule(problem)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def H_(self) -> pd.DataFrame:
        """``components_`` as a table, with only the measurements that it uses."""
        check_is_fitted(self)
        return labelled(self.components_, self._features).loc[:, self.components_.any(axis=0)]

    def transform(self, X: Table) -> Array:
        """Return ``c = X @ components_.T``, of shape (rows, variables).

        A missing measurement is estimated from the rest of its row; a row with none gets NaN.
        """
        values = read_features(self, X)
        missing, used = np.isnan(values), self.components_.any(axis=0)
        check_estimable(missing & used, self.reconstruction_, self._features)
        combined = self.reconstruction_.fill(values) @ self.components_.T
        combined[missing[:, used].all(axis=1)] = np.nan
        return combined

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the variables: ``c1``, ``c2`` and so on."""
        # The mixin's method is scikit-learn's public way to check input_features.
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(self.H_.index, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = self.plant is None
        return tags
