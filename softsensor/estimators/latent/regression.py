"""Regression on a few latent variables: PCR and PLS."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from softsensor.core.arrays import Array, whole_number
from softsensor.core.errors import InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import per_name
from softsensor.core.sizes import Sizes
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import TrainingData, read_features, read_training, read_weights
from softsensor.estimators.latent import cross_validation as folds
from softsensor.estimators.latent.components import (
    Components,
    Directions,
    extract,
    mean_squared_errors,
    pls_directions,
    principal_directions,
)
from softsensor.estimators.latent.loadings import Interpretation
from softsensor.estimators.latent.monitoring import Diagnostics, diagnose

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LatentRegression(LinearEstimator):
    """Everything that PCR and PLS share. All of it works on cross-products, so data can stream through."""

    _directions: Directions

    def __init__(
        self,
        n_components: int | Literal["cv"] = "cv",
        *,
        scale: bool = False,
        weights: Sizes | ArrayLike | None = None,
        cv: int | Literal["forward"] | BaseCrossValidator | Iterable[tuple[Array, Array]] = 10,
        max_components: int = 20,
        parsimonious: bool = True,
        forgetting: float = 1.0,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.weights = weights
        self.cv = cv
        self.max_components = max_components
        self.parsimonious = parsimonious
        self.forgetting = forgetting

    def fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows,) or (rows, targets).

        ``sample_weight`` and ``groups``, which a group splitter needs, have shape (rows,).
        """
        self._check_parameters()
        if groups is not None and isinstance(self.cv, Integral | str):
            raise InputError("groups needs a splitter that uses them, such as cv=GroupKFold(5).")
        data = self._start(X, y, require_samples=True)
        all_folds = self._absorb(data, sample_weight, groups)
        if not all(self._blocks):
            raise InputError("No row has a sample, a measurement and a weight above zero to fit to.")
        self._solve(data, all_folds)
        return self

    def partial_fit(self, X: Table, y: Table, sample_weight: ArrayLike | None = None) -> Self:
        """Take in further rows, with memory that does not grow.

        On complete rows the result is that of one ``fit`` to all of them with the same number of
        components. ``"cv"`` chooses that number on consecutive stretches of about equal weight. The
        model is fitted once every target has had a sample.
        """
        self._check_parameters()
        if self._has_splitter:
            raise InputError("partial_fit cannot use a splitter; give cv or n_components as a number.")
        if hasattr(self, "_blocks"):
            data = read_training(self, X, y, reset=False, require_samples=False)
        else:
            data = self._start(X, y, require_samples=False)
        if data.sampled.any():
            all_folds = self._absorb(data, sample_weight, None)
            if all(self._blocks):
                self._solve(data, all_folds)
        return self

    def _start(self, X: Any, y: Any, require_samples: bool) -> TrainingData:
        self._blocks: list[list[Moments]] = [[]]
        self._resolution = 0.0
        return read_training(self, X, y, require_samples=require_samples)

    @property
    def components_(self) -> Array:
        check_is_fitted(self)
        return self._components.rotations.T

    @property
    def x_weights_(self) -> pd.DataFrame:
        return self._interpretation().weights

    @property
    def x_loadings_(self) -> pd.DataFrame:
        return self._interpretation().loadings

    @property
    def y_loadings_(self) -> pd.DataFrame:
        return self._interpretation().target_loadings

    @property
    def vip_(self) -> pd.Series:
        return self._interpretation().vip

    @property
    def explained_variance_(self) -> pd.DataFrame:
        return self._interpretation().explained

    def plot(self) -> "Figure":
        """Draw the loadings and the VIP scores, feature by feature."""
        return self._interpretation().plot()

    def _interpretation(self) -> Interpretation:
        check_is_fitted(self)
        totals = [folds.total(blocks) for blocks in self._blocks]
        main = int(np.argmax([moments.count for moments in totals]))
        features, targets = self.model_.system.inputs, self.model_.system.outputs
        targets = targets if len(totals) == 1 else [targets[main]]
        return Interpretation.of(self._components, totals[main], features, targets, self.scale)

    @property
    def validation_curve_(self) -> pd.DataFrame:
        check_is_fitted(self)
        if self._validation_rmse is None:
            raise AttributeError('There is a validation curve only when n_components="cv".')
        counts = pd.RangeIndex(1, len(self._validation_rmse) + 1, name="n_components")
        return pd.DataFrame(self._validation_rmse, counts, self.target_names_)

    def scores(self, X: Table) -> Array:
        """Return the latent variables of each row, of shape (rows, components)."""
        return (self._complete_rows(X) - self.model_.input_point) @ self.components_.T

    def diagnose(self, X: Table, confidence: float = 0.99) -> Diagnostics:
        """Return each row's T² and SPE, their limits at ``confidence``, and each tag's part in them."""
        X = as_pandas(X)
        index = X.index if isinstance(X, pd.DataFrame) else None
        rows = pd.DataFrame(self._complete_rows(X), index, self.model_.system.inputs)
        return diagnose(rows, self._components, self.reconstruction_.moments, confidence)

    def _complete_rows(self, X: Any) -> Array:
        values = read_features(self, X)
        return np.where(
            np.isnan(values).all(axis=1, keepdims=True), np.nan, self.reconstruction_.fill(values)
        )

    @property
    def _has_splitter(self) -> bool:
        return self.n_components == "cv" and not isinstance(self.cv, Integral | str)

    def _check_parameters(self) -> None:
        if self.n_components != "cv":
            whole_number(self.n_components, "n_components", otherwise='"cv"')
        whole_number(self.max_components, "max_components")
        too_few = isinstance(self.cv, Integral) and int(self.cv) < 2
        if too_few or (isinstance(self.cv, str) and self.cv != "forward"):
            raise InputError(f"cv must be 2 or more folds, 'forward' or a splitter, not {self.cv!r}.")
        if not (isinstance(self.forgetting, Real) and 0 < float(self.forgetting) <= 1):
            raise InputError(f"forgetting must be above 0 and at most 1, not {self.forgetting!r}.")

    def _absorb(self, data: TrainingData, sample_weight: Any, groups: Any) -> list[list[folds.Fold]]:
        """Add the rows to the stretches kept for each model, and return each model's folds."""
        X, weights, n = self._filled(data), read_weights(sample_weight, len(data.X)), len(data.features)
        self._resolution = max(self._resolution, data.resolution)
        known = ~np.isnan(data.Y) & ~np.isnan(X[:, :1])
        if len(self._blocks) == 1 and (known != known[:, :1]).any():
            joint, targets = self._blocks[0], range(n, n + len(data.targets))
            self._blocks = [[block.select([*range(n), j]) for block in joint] for j in targets]
        forward = isinstance(self.cv, str)
        count: Any = 1 if self.n_components != "cv" or self._has_splitter else 6 if forward else self.cv
        pair_up = folds.earlier_only if forward else folds.leave_each_out
        splits = folds.splits_of(self.cv, X, data.Y, groups) if self._has_splitter else None
        found = []
        for k, Y in enumerate(np.hsplit(data.Y, len(self._blocks))):
            usable = known[:, k] if weights is None else known[:, k] & (weights > 0)
            shares = self._row_weights(weights, usable)
            rows: Any = slice(None) if usable.all() else usable
            fresh = folds.consecutive_blocks(
                X[rows], Y[rows], None if shares is None else shares[rows], count
            )
            if self.forgetting < 1 and fresh:
                remembered = (1 - self.forgetting ** usable.sum()) / (1 - self.forgetting)
                per_weight = remembered / folds.total(fresh).weight
                fresh = [replace(block, count=block.weight * per_weight) for block in fresh]
            earlier = [block.faded(self.forgetting ** usable.sum()) for block in self._blocks[k]]
            self._blocks[k] = blocks = folds.merged_down(earlier + fresh, count)
            found.append(pair_up(blocks) if splits is None else folds.folds_of(splits, X, Y, shares, usable))
        return found

    def _row_weights(self, weights: Array | None, usable: Array) -> Array | None:
        if self.forgetting == 1:
            return weights
        age = usable.sum() - np.cumsum(usable)
        return self.forgetting**age * (1.0 if weights is None else weights)

    def _filled(self, data: TrainingData) -> Array:
        """Return ``X`` with the gaps in its sampled rows estimated; other rows with gaps become all NaN."""
        missing = np.isnan(data.X)
        if not missing.any():
            return data.X
        if hasattr(self, "model_"):
            known = Reconstruction(self.reconstruction_.moments + Moments.of(data.X[~missing.any(axis=1)]))
        else:
            known = Reconstruction.of(data.X)
        filled, rows = np.full_like(data.X, np.nan), data.sampled & ~missing.all(axis=1)
        filled[rows] = known.fill(data.X[rows])
        return filled

    def _solve(self, data: TrainingData, all_folds: Sequence[Sequence[folds.Fold]]) -> None:
        weights = per_name(1.0 if self.weights is None else self.weights, data.features, "weights", 1.0)
        if (weights < 0).any():
            raise InputError("weights cannot be negative; 0 leaves a feature out.")
        n, totals = len(weights), [folds.total(blocks) for blocks in self._blocks]
        count = self.max_components if self.n_components == "cv" else self.n_components
        models = [self._extract(moments, count, weights) for moments in totals]
        count = max(len(model.variances) for model in models)
        self._validation_rmse: Array | None = None
        if self.n_components == "cv":
            count = min(count, self._choose(all_folds, totals, max(count, 1), weights))
        models = [model.first(count) for model in models]
        main = int(np.argmax([moments.count for moments in totals]))
        centre = totals[main].mean[:n]
        level = [t.mean[n:] + m.gain @ (centre - t.mean[:n]) for m, t in zip(models, totals, strict=True)]
        system = LinearSystem.static(np.vstack([model.gain for model in models]), data.features, data.targets)
        self.n_components_, self._components = count, models[main]
        self.reconstruction_ = Reconstruction(totals[main].select(range(n)))
        self.model_ = LinearModel(system, centre, np.concatenate(level))

    def _extract(self, moments: Moments, count: int, weights: Array) -> Components:
        return extract(
            moments, self._directions, count, weights=weights, scale=self.scale, resolution=self._resolution
        )

    def _choose(
        self, all_folds: Sequence[Sequence[folds.Fold]], totals: Sequence[Moments], count: int, weights: Array
    ) -> int:
        """Keep the validation curve for 1 to ``count`` components, and return the number to use."""
        curves, score, uncertainty = [], np.zeros(count), np.zeros(count)
        for pairs, whole in zip(all_folds, totals, strict=True):
            pairs = [(train, test) for train, test in pairs if train.weight and test.weight]
            spread = whole.deviation[len(weights) :]
            if not pairs and self._has_splitter:
                raise InputError("No split of cv has samples on both sides; use fewer, longer folds.")
            if not pairs:
                curves.append(np.full((count, len(spread)), np.nan))
                continue
            errors = np.array(
                [mean_squared_errors(self._extract(a, count, weights), a, b, count) for a, b in pairs]
            )
            shares = np.array([test.weight for _, test in pairs]) / sum(test.weight for _, test in pairs)
            relative = (errors / np.where(spread > 0, spread, np.inf) ** 2).sum(axis=2)
            curves.append(np.tensordot(shares, errors, 1))
            score += shares @ relative
            uncertainty += shares @ (relative - shares @ relative) ** 2 / max(len(pairs) - 1, 1)
        self._validation_rmse = np.sqrt(np.hstack(curves))
        margin = np.sqrt(uncertainty[score.argmin()]) if self.parsimonious else 0.0
        # Errors that differ only by rounding are a tie, which the smaller model wins.
        return 1 + int(np.argmax(score <= score.min() + margin + 1e-13))


class PCR(LatentRegression):
    """Principal component regression: least squares on the directions in which ``X`` varies most.

    It does not scale by default, which suits sensors of one kind, such as a column's temperatures.

    Parameters
    ----------
    n_components : int or "cv", default "cv"
        How many components to keep; never more than the rank of ``X``. ``"cv"`` chooses by the error in
        cross-validation, each target counted relative to its variance.
    scale : bool, default False
        Whether to divide each feature and target by its standard deviation, as mixed units need.
        Both are always centred.
    weights : array of shape (features,) or mapping, optional
        Multiplies each feature, after any scaling. The inverse of a sensor's noise is a good weight.
    cv : int, "forward", splitter or iterable of splits, default 10
        A number means that many consecutive stretches of the sampled rows, never shuffled.
        ``"forward"`` cuts six, and validates each on the earlier ones alone, as suits a time series.
    max_components : int, default 20
        The most that ``"cv"`` tries.
    parsimonious : bool, default True
        Whether ``"cv"`` takes the fewest components whose error is within one standard error of the
        least, rather than the least. Smaller models last better on a drifting plant.
    forgetting : float, default 1
        Each new sample multiplies the weight of the earlier ones by this; 1 forgets nothing.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        In raw units: ``predict(X)`` is ``X @ coef_.T + intercept_``.
    n_components_ : int
        The number kept.
    components_ : array of shape (components, features)
        The scores are ``(X - mean) @ components_.T``.
    x_weights_, x_loadings_ : DataFrame of shape (features, components)
        The weights W and loadings P of chemometrics, for the features as scaled and weighted.
    y_loadings_ : DataFrame of shape (targets, components)
        The loadings Q, in the targets' units for one unit of each score.
    vip_ : Series of shape (features,)
        Each feature's variable importance in projection. The mean square is 1, so above 1 is important.
    explained_variance_ : DataFrame of shape (components, 2)
        The share of the variance of ``X`` and of ``y`` that each component explains: R²X and R²Y.
    validation_curve_ : DataFrame of shape (components tried, targets)
        The validation RMSE in the targets' units, if ``n_components="cv"``.

    Notes
    -----
    NaN in ``y`` means no sample. Targets that are sampled on different rows get separate models with
    one number of components, and the scores are those of the target with the most samples. NaN in
    ``X`` is estimated from the rest of the row.

    See Also
    --------
    PLS : Takes the directions that covary most with the targets.
    QuadraticPCR : Adds second-order terms.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    Three components hold all that a binary column's temperatures do at steady state:

    >>> from softsensor import PCR
    >>> from softsensor.datasets import make_calibration_set
    >>> from softsensor.plants import BinaryColumn
    >>> column = BinaryColumn()
    >>> runs = make_calibration_set(column.linearize())
    >>> model = PCR(3).fit(runs[column.measurements], runs[["yD", "xB"]])
    >>> model.explained_variance_.sum().round(6).to_dict()
    {'X': 1.0, 'y': 1.0}
    """

    _directions = staticmethod(principal_directions)


class PLS(LatentRegression):
    """Partial least squares: least squares on the directions of ``X`` that covary most with ``y``.

    With ``scale=True`` it is scikit-learn's ``PLSRegression``. It takes the arguments of :class:`PCR`, with
    the same defaults: ``n_components="cv"``, ``scale=False``, ``weights=None``, ``cv=10``,
    ``max_components=20``, ``parsimonious=True`` and ``forgetting=1``. It has the same attributes too, among
    them the loadings ``x_loadings_`` and the VIP scores ``vip_``.

    See Also
    --------
    PCR : Describes the parameters and attributes.

    References
    ----------
    For VIP: Mehmood, Liland, Snipen and Sæbø (2012), A review of variable selection methods in partial
    least squares regression.

    Examples
    --------
    >>> from softsensor import PLS
    >>> from softsensor.datasets import make_calibration_set
    >>> from softsensor.plants import BinaryColumn
    >>> column = BinaryColumn()
    >>> runs = make_calibration_set(column.linearize())
    >>> model = PLS(3).fit(runs[column.measurements], runs[["yD", "xB"]])
    >>> model.x_loadings_.shape, bool(model.vip_["T13"] > 1 > model.vip_["T1"])
    ((41, 3), True)
    """

    _directions = staticmethod(pls_directions)
