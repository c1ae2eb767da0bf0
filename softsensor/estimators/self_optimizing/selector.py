"""The search for the best sensors as a scikit-learn feature selector."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array
from softsensor.core.frames import Table, as_pandas
from softsensor.core.pickling import Versioned
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.data import column_positions, on_rows_of, read_features, read_training
from softsensor.estimators.self_optimizing.settings import best_set, pose
from softsensor.plants import LinearPlant
from softsensor.soc.subsets.best import Criterion


class SensorSelector(Versioned, SelectorMixin, BaseEstimator):
    """Keeps the measurements whose best combination has the least loss, found by ``soc.best_subsets``.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the gains, and the cost covers all its outputs. Without it ``fit`` identifies them.
    n_sensors : int, optional
        How many to keep. By default two for each output, or all if there are fewer.
    criterion : {"worst_case", "average", "gain_rule", "simplified_gain_rule"}, default "worst_case"
    require, exclude : sequence of str or int, optional
        Columns of ``X`` that must be kept, and that must not.
    survive_failure : bool, default False
        Keep the set that is best after any one of its sensors has failed.
    noise, disturbances, outputs
        As in :class:`MinimumLossEstimator`; ``outputs`` weights the cost.
    time_limit : float or None, default 60
        Seconds after which to settle for the best set so far.

    Attributes
    ----------
    support_ : boolean array of shape (features,)
    loss_ : float
        Of the set, by the criterion.
    gap_ : float
        The share by which another set could still be better; 0 once the set is proven best.

    See Also
    --------
    softsensor.soc.best_subsets : Ranks the best sets.
    MinimumLossEstimator : Combines the chosen measurements.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables. Hori and
    Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of measurements.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements].to_frame().T
    >>> selector = SensorSelector(plant, n_sensors=2, noise=0.1, disturbances={"zF": 0.05}).fit(X)
    >>> list(selector.get_feature_names_out())
    ['T1', 'T4']
    """

    def __init__(
        self,
        plant: LinearPlant | None = None,
        *,
        n_sensors: int | None = None,
        criterion: Criterion = "worst_case",
        require: Sequence[str | int] | None = None,
        exclude: Sequence[str | int] | None = None,
        survive_failure: bool = False,
        noise: Any = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Mapping[str, float] | None = None,
        time_limit: float | None = 60.0,
    ) -> None:
        self.plant = plant
        self.n_sensors = n_sensors
        self.criterion = criterion
        self.require = require
        self.exclude = exclude
        self.survive_failure = survive_failure
        self.noise = noise
        self.disturbances = disturbances
        self.outputs = outputs
        self.time_limit = time_limit

    def fit(self, X: Table, y: Table | None = None, disturbances: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and the outputs ``y`` (rows, outputs), which a plant makes optional.

        Without a plant, ``disturbances`` (rows, disturbances) are the logged values of any that are known.
        """
        data = read_training(self, X, y, plant=self.plant)
        require, exclude = (
            [data.features[i] for i in column_positions(columns, data.features)]
            for columns in (self.require, self.exclude)
        )
        problem = pose(self, data, Reconstruction.of(data.X), on_rows_of(X, disturbances))
        usual = min(max(2 * problem.n_inputs, len(require)), len(data.features) - len(exclude))
        best = best_set(
            problem,
            usual if self.n_sensors is None else self.n_sensors,
            criterion=self.criterion,
            require=require,
            exclude=exclude,
            survive_failure=self.survive_failure,
            time_limit=self.time_limit,
        )
        self.support_ = np.isin(data.features, best.measurements)
        self.loss_, self.gap_ = float(best.loss), float(best.gap)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "support_")

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def transform(self, X: Table) -> Any:
        """Return the chosen columns of ``X``, gaps and all."""
        X = as_pandas(X)
        read_features(self, X)
        return super().transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = self.plant is None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
