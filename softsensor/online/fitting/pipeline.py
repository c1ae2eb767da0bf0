"""Taking a fitted pipeline apart into the pieces that service treats differently."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from softsensor.core.arrays import Array
from softsensor.estimators import BayesianFIR
from softsensor.estimators.base import LinearEstimator

_LONGEST_MEMORY = 20_000


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Rows pass through the transformers in ``front``, then ``core``, then the inverses of ``back``."""

    front: tuple[Any, ...]
    core: Any
    back: tuple[Any, ...]

    @classmethod
    def of(cls, estimator: Any) -> "Anatomy":
        if isinstance(estimator, Pipeline):
            inner = cls.of(estimator.steps[-1][1])
            return cls((*transformers(estimator.steps[:-1]), *inner.front), inner.core, inner.back)
        if isinstance(estimator, TransformedTargetRegressor) and _by_column(estimator.transformer_):
            inner = cls.of(estimator.regressor_)
            return cls(inner.front, inner.core, (*inner.back, estimator.transformer_))
        return cls((), estimator, ())

    @property
    def core_has_state(self) -> bool:
        """Whether the core is one of our filters, which carries its own state from row to row."""
        return isinstance(self.core, BayesianFIR) or (
            isinstance(self.core, LinearEstimator) and self.core.model_.has_memory
        )

    @property
    def window(self) -> int:
        """How many earlier rows must be passed along with a row, to those pieces that keep no state."""
        return sum(map(memory_of, self.front if self.core_has_state else (*self.front, self.core)))

    def features(self, rows: Any) -> Any:
        for step in self.front:
            rows = step.transform(rows)
        return rows

    def to_units(self, values: Array) -> Array:
        """Turn the core's outputs (rows, targets) into engineering units."""
        for step in self.back:
            values = np.asarray(step.inverse_transform(values), dtype=float).reshape(values.shape)
        return values

    def from_units(self, values: Array) -> Array:
        """Turn targets (rows, targets) into what the core was fitted to."""
        for step in reversed(self.back):
            values = transform_targets(step, values)
        return values


def transformers(steps: list[tuple[str, Any]]) -> Iterator[Any]:
    """Yield the transformers of pipeline steps, opening nested pipelines."""
    for _, step in steps:
        if isinstance(step, Pipeline):
            yield from transformers(step.steps)
        elif step is not None and not isinstance(step, str):
            yield step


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
        except ValueError:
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
    except ValueError:
        return False
    return values.shape == probes.shape and not ((values[1:] != values[0]) & ~np.eye(count, dtype=bool)).any()


def pieces(value: Any) -> Iterator[Any]:
    """Yield an estimator and every estimator inside it, fitted or not."""
    if isinstance(value, BaseEstimator):
        yield value
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from pieces(item)


def memory_of(estimator: Any) -> int:
    """Return how many earlier rows a fitted estimator's output depends on, to rounding; or a few more."""
    return sum(_own_memory(piece) for piece in {id(each): each for each in pieces(estimator)}.values())


def _own_memory(piece: Any) -> int:
    if isinstance(getattr(piece, "memory_", None), int | np.integer):
        return int(piece.memory_)
    if isinstance(piece, LinearEstimator) and hasattr(piece, "model_") and piece.model_.has_memory:
        return settling_rows(piece.model_.system.poles(), 1e-14)
    return 0


def settling_rows(poles: Array, remainder: float) -> int:
    """Return the number of rows in which a filter forgets all but ``remainder`` of its state."""
    slowest = float(np.clip(np.abs(poles).max(), 1e-3, 1 - 1e-9))
    return min(math.ceil(math.log(remainder) / math.log(slowest)), _LONGEST_MEMORY)


def as_given(rows: Array, columns: list[str] | None) -> Any:
    """Return rows in the form that the estimator was fitted on: with names, or as an array."""
    return rows if columns is None else pd.DataFrame(rows, columns=columns, copy=False)
