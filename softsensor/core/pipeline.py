"""Opening a fitted scikit-learn regressor: its steps, its memory, the columns it uses, and its kind."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectorMixin
from sklearn.multioutput import MultiOutputRegressor

from softsensor.core.arrays import Array
from softsensor.core.lti.model import LinearModel
from softsensor.core.protocols import LearnsFromResults

_LONGEST_MEMORY = 20_000
_SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
)
_COLUMN_BY_COLUMN = (*_SCALERS, preprocessing.PowerTransformer, preprocessing.QuantileTransformer)
_STAIRCASE = "is made of decision trees, whose estimate is a staircase"
_NO_SLOPE = {
    "sklearn.tree": _STAIRCASE,
    "sklearn.ensemble._hist_gradient_boosting": _STAIRCASE,
    "xgboost": _STAIRCASE,
    "lightgbm": _STAIRCASE,
    "catboost": _STAIRCASE,
    "sklearn.neighbors._regression": "picks neighbours, so its estimate jumps whenever they change",
    "sklearn.preprocessing._discretization": "sorts values into bins, so its estimate is a staircase",
}


@dataclass(frozen=True, eq=False)
class Steps:
    """Rows pass through the transformers in ``front``, then ``core``, then the inverses of ``back``."""

    front: tuple[Any, ...]
    core: Any
    back: tuple[Any, ...]

    @classmethod
    def of(cls, estimator: Any, *, mixed_targets: bool = False, searches: bool = True) -> "Steps":
        """Open searches, pipelines and target transforms, however they are nested.

        A transform that mixes the targets stays inside ``core`` unless ``mixed_targets`` is set, because
        a laboratory result for one target cannot be passed through it. ``searches=False`` leaves a
        search closed, as the sensors of format 1 ran it.
        """
        if searches and hasattr(estimator, "best_estimator_"):
            return cls.of(estimator.best_estimator_, mixed_targets=mixed_targets, searches=searches)
        if hasattr(estimator, "named_steps"):
            *first, last = _opened(estimator.steps)
            inner = cls.of(last, mixed_targets=mixed_targets, searches=searches)
            return cls((*first, *inner.front), inner.core, inner.back)
        transforms_targets = hasattr(estimator, "regressor_") and hasattr(estimator, "transformer_")
        if transforms_targets and (mixed_targets or _by_column(estimator.transformer_)):
            inner = cls.of(estimator.regressor_, mixed_targets=mixed_targets, searches=searches)
            return cls(inner.front, inner.core, (*inner.back, estimator.transformer_))
        return cls((), estimator, ())

    @property
    def core_has_state(self) -> bool:
        """Whether the core is a filter or has a tracker, and so carries its own state from row to row."""
        if isinstance(self.core, LearnsFromResults):
            return True
        model = linear_model(self.core)
        return model is not None and model.has_memory

    @property
    def window(self) -> int:
        """How many earlier rows must be passed along with a row, to those steps that keep no state."""
        return sum(map(memory_of, self.front if self.core_has_state else (*self.front, self.core)))

    def features(self, rows: Any) -> Any:
        """Return what the core is given."""
        for step in self.front:
            rows = step.transform(rows)
        return rows

    def to_units(self, values: Array) -> Array:
        """Turn the core's outputs (rows, targets) into engineering units."""
        for step in self.back:
            values = np.asarray(step.inverse_transform(values), dtype=float)
            values = values[:, None] if values.ndim == 1 else values
        return values

    def from_units(self, values: Array) -> Array:
        """Turn targets (rows, targets) into what the core was fitted to."""
        for step in reversed(self.back):
            values = transform_targets(step, values)
        return values

    def first_known(self, attribute: str) -> Any:
        """Return what the first step recorded about its input, or None."""
        return getattr((*self.front, self.core)[0], attribute, None)

    def used_inputs(self, count: int) -> Array:
        """Return which of the ``count`` columns can change an estimate; true wherever that is not known."""
        used = _used_by_regressor(self.core)
        for step in reversed(self.front):
            used = _used_by_transformer(step, used)
        return np.ones(count, dtype=bool) if used is None else used


def _opened(steps: Iterable[tuple[str, Any]]) -> Iterator[Any]:
    for _, step in steps:
        if hasattr(step, "named_steps"):
            yield from _opened(step.steps)
        elif step is not None and not isinstance(step, str):
            yield step


def _used_by_regressor(core: Any) -> Array | None:
    if hasattr(core, "get_support"):
        return np.asarray(core.get_support(), dtype=bool)
    if isinstance(core, MultiOutputRegressor):
        count = getattr(core.estimators_[0], "n_features_in_", None)
        return count and np.any([Steps.of(each).used_inputs(count) for each in core.estimators_], axis=0)
    if isinstance(core, LearnsFromResults):
        return None
    if (model := linear_model(core)) is not None:
        return np.asarray(np.vstack([model.system.D, model.system.B]).any(axis=0))
    if _home(core, "predict").startswith("sklearn.linear_model.") and hasattr(core, "coef_"):
        return np.asarray(np.atleast_2d(core.coef_).any(axis=0))
    return None


def _used_by_transformer(step: Any, outputs: Array | None) -> Array | None:
    """Return which inputs of a step make the ``outputs`` that are used. None stands for all."""
    if hasattr(step, "get_support"):
        used = np.array(step.get_support(), dtype=bool)
        used[used] = True if outputs is None else outputs
        return used
    if outputs is not None and hasattr(step, "inputs_behind"):
        return step.inputs_behind(outputs)
    return outputs if type(step) in _COLUMN_BY_COLUMN else None


def transform_targets(transformer: Any, values: Array) -> Array:
    """Transform a table with gaps. What the transformer cannot take, such as log(0), becomes NaN."""
    known = ~np.isnan(values)
    rows, result = np.flatnonzero(known.any(axis=1)), np.full(values.shape, np.nan)
    if not len(rows):
        return result
    with np.errstate(all="ignore"):
        filler = np.asarray(transformer.inverse_transform(np.full((1, values.shape[1]), 0.5)))
        try:
            result[rows] = transformer.transform(np.where(known, values, filler)[rows])
        except ValueError:  # How scikit-learn's transformers refuse a value outside their domain.
            if len(rows) > 1:
                result[rows] = [transform_targets(transformer, values[[row]])[0] for row in rows]
    return np.where(known & np.isfinite(result), result, np.nan)


def _by_column(transformer: Any) -> bool:
    """Say whether each target is transformed on its own, so that a result for one can be used alone."""
    count = getattr(transformer, "n_features_in_", 1)
    probes = 0.5 + 0.1 * np.vstack([np.zeros(count), np.eye(count)])
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(transformer.inverse_transform(probes), dtype=float)
    except ValueError:  # How scikit-learn refuses a table of another width.
        return False
    return values.shape == probes.shape and not ((values[1:] != values[0]) & ~np.eye(count, dtype=bool)).any()


def pieces(value: Any, *, active: bool = False) -> Iterator[Any]:
    """Yield an estimator and every estimator inside it, fitted or not, once each.

    ``active`` leaves out those that take no part in a prediction: a search's other candidates, and the
    model by which a selector chose its columns.
    """
    waiting, seen = [value], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict):
            waiting += reversed(item.values())
        elif isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.dtype == object):
            waiting += reversed(list(item))
        elif active and hasattr(item, "best_estimator_"):
            waiting.append(item.best_estimator_)
        elif hasattr(item, "fit") and not isinstance(item, type | pd.DataFrame) and id(item) not in seen:
            seen.add(id(item))
            yield item
            if not (active and hasattr(item, "get_support")):
                waiting.append(getattr(item, "__dict__", {}))


def linear_model(estimator: Any) -> LinearModel | None:
    """Return the gain or filter that a linear estimator keeps as ``model_``."""
    model = estimator if isinstance(estimator, LinearModel) else getattr(estimator, "model_", None)
    return model if isinstance(model, LinearModel) else None


def memory_of(estimator: Any) -> int:
    """Return how many earlier rows a fitted estimator's output depends on, to rounding; or a few more."""
    if (own := own_memory(estimator)) is not None:
        return own
    return sum(own_memory(piece) or 0 for piece in pieces(estimator, active=True))


def own_memory(piece: Any) -> int | None:
    """Return the memory that a fitted piece states, as ``HasMemory`` or by its filter; None if neither."""
    if isinstance(getattr(piece, "memory_", None), int | np.integer):
        return int(piece.memory_)
    model = linear_model(piece)
    return settling_rows(model.system.poles(), 1e-14) if model is not None and model.has_memory else None


def settling_rows(poles: Array, remainder: float) -> int:
    """Return the number of rows in which a filter forgets all but ``remainder`` of its state."""
    slowest = float(np.clip(np.abs(poles).max(), 1e-3, 1 - 1e-9))
    return min(math.ceil(math.log(remainder) / math.log(slowest)), _LONGEST_MEMORY)


def may_be_linear(piece: Any) -> bool:
    """Say whether a piece runs code that is either linear, or bends where a probe will find it."""
    if isinstance(piece, MultiOutputRegressor):
        opened = [Steps.of(each) for each in piece.estimators_]
        return all(may_be_linear(part) for each in opened for part in (*each.front, each.core, *each.back))
    home = _home(piece, "predict" if hasattr(piece, "predict") else "transform")
    if isinstance(piece, (*_SCALERS, PCA, SelectorMixin, PLSRegression)) and home.startswith("sklearn."):
        return True
    return home.startswith(("softsensor.", "sklearn.linear_model."))


def _home(piece: Any, method: str) -> str:
    """Return the module of the code that a method runs, which a subclass may only inherit."""
    return getattr(getattr(piece, method, None), "__module__", None) or ""


def obstacle(estimator: Any, core: Any) -> str | None:
    """Return why calling ``estimator`` near a point would misrepresent it, if a part of it says so."""
    for part in pieces(estimator, active=True):
        homes = [kind.__module__ for kind in type(part).__mro__]
        for module, reason in _NO_SLOPE.items():
            if any(home.startswith(module) for home in homes) and getattr(part, "booster", "") != "gblinear":
                return f"it {reason}"
        model = None if part is core else getattr(part, "__dict__", {}).get("model_")
        if isinstance(model, LinearModel) and model.system.n_states and not model.has_memory:
            return f"it wraps a continuous {type(part).__name__}, whose dynamics its estimates do not show"
    return None


def as_given(rows: Array, columns: list[str] | None) -> Any:
    """Return rows in the form that the estimator was fitted on: with names, or as an array."""
    return rows if columns is None else pd.DataFrame(rows, columns=columns, copy=False)
