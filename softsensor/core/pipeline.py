"""Looking inside a fitted scikit-learn regressor: its steps, its names, and parts with no slope."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from softsensor.core.lti.model import LinearModel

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
    """A regressor as transformers ``before`` a ``core`` regressor, and functions ``after`` it."""

    before: tuple[Any, ...]
    core: Any
    after: tuple[Callable[[Any], Any], ...]

    @classmethod
    def of(cls, estimator: Any) -> "Steps":
        """Open up searches, pipelines and target transforms, however they are nested."""
        if hasattr(estimator, "best_estimator_"):
            return cls.of(estimator.best_estimator_)
        if hasattr(estimator, "named_steps"):
            *first, last = (step for _, step in estimator.steps if step not in (None, "passthrough"))
            inner = cls.of(last)
            return cls((*first, *inner.before), inner.core, inner.after)
        if hasattr(estimator, "regressor_") and hasattr(estimator, "transformer_"):
            inner = cls.of(estimator.regressor_)
            return cls(inner.before, inner.core, (*inner.after, estimator.transformer_.inverse_transform))
        return cls((), estimator, ())

    def transform(self, rows: Any) -> Any:
        """Return what the core regressor is given."""
        for step in self.before:
            rows = step.transform(rows)
        return rows

    def finish(self, estimates: Any) -> Any:
        """Return the final estimates from those of the core regressor."""
        for function in self.after:
            estimates = function(estimates)
        return estimates

    def first_known(self, attribute: str) -> Any:
        """Return what the first step recorded about its input, or None."""
        return getattr((*self.before, self.core)[0], attribute, None)


def linear_model(estimator: Any) -> LinearModel | None:
    """Return the gain or filter that one of this package's estimators keeps."""
    model = estimator if isinstance(estimator, LinearModel) else getattr(estimator, "model_", None)
    return model if isinstance(model, LinearModel) else None


def obstacle(estimator: Any, core: Any) -> str | None:
    """Return why calling ``estimator`` near a point would misrepresent it, if a part of it says so."""
    for part in _parts(estimator, set()):
        for module, reason in _NO_SLOPE.items():
            if type(part).__module__.startswith(module) and getattr(part, "booster", "") != "gblinear":
                return f"it {reason}"
        model = None if part is core else vars(part).get("model_")
        if isinstance(model, LinearModel) and model.system.n_states and not model.has_memory:
            return f"it wraps a continuous {type(part).__name__}, whose dynamics its estimates do not show"
    return None


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield every estimator that takes part in a prediction."""
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O":
        for item in value:
            yield from _parts(item, seen)
    elif hasattr(value, "get_params") and not isinstance(value, type) and id(value) not in seen:
        seen.add(id(value))
        if hasattr(value, "best_estimator_"):
            yield from _parts(value.best_estimator_, seen)
            return
        yield value
        # A selector's model only chose the columns.
        if not hasattr(value, "get_support"):
            yield from _parts(list(vars(value).values()), seen)
