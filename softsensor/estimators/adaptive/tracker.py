"""The running state of an adaptive model."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.pickling import Versioned
from softsensor.estimators.adaptive.ensemble import Ensemble
from softsensor.estimators.fir.rows import slide

# In standard deviations. No reading further out is real, and the squares of these still fit a float.
FURTHEST = 1e9


@dataclass(eq=False)
class TargetModel:
    """One target's ``columns`` of X, the ``filters`` (lags, filters) that each passes, and its ensemble."""

    columns: Array
    filters: Array
    ensemble: Ensemble

    @property
    def width(self) -> int:
        """The number of features: every tag through every filter."""
        return len(self.columns) * self.filters.shape[1]


@dataclass(eq=False)
class AdaptiveTracker(Versioned):
    """The running state of an :class:`~softsensor.AdaptiveGP`; see :class:`~softsensor.Tracker`.

    Only ``columns`` of a row are read. ``recent`` holds the latest rows of those, standardised and newest
    first, and ``row`` is the number of the newest. A record is each target's features, then the number of
    its row. ``advance`` and ``estimate`` also take a single row or record, as a vector.
    """

    columns: Array  # (tags,)
    centre: Array  # (tags,)
    inverse_scale: Array  # (tags,)
    models: list[TargetModel]
    recent: Array  # (memory + 1, tags)
    row: int

    # It doubts a lone surprise and believes a lasting one, so it should be given every result.
    weighs_results: ClassVar[bool] = True

    def copy(self) -> Self:
        """Return a tracker that goes its own way from here."""
        return replace(self, models=[replace(model, ensemble=model.ensemble.copy()) for model in self.models])

    def places(self, model: TargetModel) -> Array:
        """Return where a target's tags stand among those that are read."""
        return self.columns.searchsorted(model.columns)

    def advance(self, rows: Array, *, keep: bool = True) -> Array:
        """Take in the next complete rows (rows, features), and return their records."""
        scores = (np.atleast_2d(rows)[:, self.columns] - self.centre) * self.inverse_scale
        windows, recent = slide(scores, self.recent)
        records, start = np.empty((len(scores), sum(model.width for model in self.models) + 1)), 0
        for model in self.models:
            features = (windows[..., : len(model.filters)] @ model.filters)[:, self.places(model)]
            # Single precision is finer than any instrument, and halves a saved sensor.
            rounded = features.reshape(len(scores), model.width).clip(-FURTHEST, FURTHEST).astype(np.float32)
            records[:, start : start + model.width], start = rounded, start + model.width
        records[:, -1] = self.row + 1 + np.arange(len(scores))
        if keep:
            self.recent, self.row = recent, self.row + len(scores)
        return records[0] if np.ndim(rows) == 1 else records

    def estimate(self, records: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of a sample at each record: (rows, targets) each."""
        table = np.atleast_2d(records)
        means, deviations = np.empty((2, len(table), len(self.models)))
        for target, (model, features) in enumerate(zip(self.models, self._split(table), strict=True)):
            means[:, target], deviations[:, target] = model.ensemble.estimate(features, table[:, -1])
        return (means[0], deviations[0]) if np.ndim(records) == 1 else (means, deviations)

    def update(self, record: Array, y: Array) -> None:
        """Take in the sample ``y`` (targets,) drawn at the record's row; NaN is not sampled."""
        values = np.asarray(y, dtype=float).reshape(len(self.models)).tolist()
        for model, features, value in zip(self.models, self._split(record), values, strict=True):
            if np.isfinite(value + features.sum()):
                model.ensemble.learn(features, float(record[-1]), value)

    def snapshot(self) -> dict[str, Array]:
        """Return all that :meth:`update` changes. No array in it is ever written to."""
        for model in self.models:
            model.ensemble.expect_return()
        return {
            f"{name} {target}": column
            for target, model in enumerate(self.models)
            for name, column in (
                model.ensemble.results | {"settled": np.array([model.ensemble.settled])}
            ).items()
        }

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Forget the samples taken in since ``snapshot``."""
        for target, model in enumerate(self.models):
            results = {name: snapshot[f"{name} {target}"] for name in model.ensemble.results}
            model.ensemble.remember(results, int(snapshot[f"settled {target}"][0]))

    def _split(self, records: Array) -> list[Array]:
        parts, start = [], 0
        for model in self.models:
            parts.append(records[..., start : start + model.width])
            start += model.width
        return parts
