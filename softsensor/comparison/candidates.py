"""Which estimators are compared."""

from collections import Counter
from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.estimators import PCR, PLS, AdaptiveGP, BayesianFIR, KalmanEstimator, SparseLinear

Estimators = Mapping[str, Any] | Iterable[Any]

ADAPTIVE, SPARSE = "Adaptive", "Sparse linear"
# The default candidates for logged data, by the word that `fit --estimator` takes.
BY_FLAG = {
    "adaptive": ADAPTIVE,
    "sparse": SPARSE,
    "fir": "Bayesian FIR",
    "pls": "PLS",
    "pcr": "PCR",
    "kalman": "Kalman",
}
# Those that are simpler to run than the adaptive model, simplest first: each can be exported whole.
SIMPLER = (SPARSE, "PLS", "PCR")


def for_history() -> dict[str, Any]:
    """Return the default candidates for logged data, whose tags have mixed units and come in time order."""
    return {
        ADAPTIVE: AdaptiveGP(),
        SPARSE: SparseLinear(),
        "Bayesian FIR": BayesianFIR(),
        "PLS": PLS(scale=True, cv="forward"),
        "PCR": PCR(scale=True, cv="forward"),
        "Kalman": KalmanEstimator(),
    }


def named(estimators: Estimators, reserved: Iterable[str], seed: int) -> dict[str, Any]:
    """Return unfitted copies by name, with any randomness seeded so that the run can be repeated."""
    given: Any = [estimators] if hasattr(estimators, "fit") else estimators
    if isinstance(given, str) or not isinstance(given, Iterable) or hasattr(given, "shape"):
        raise InputError(
            f"estimators must be regressors, in a list or by name, not {type(given).__name__}. "
            "To compare the default ones on your data, call compare(X=X, y=y)."
        )
    pairs = list(given.items()) if isinstance(given, Mapping) else [_with_name(each) for each in given]
    if not pairs:
        raise InputError("estimators is empty; give at least one, or None for the defaults.")
    if wrong := [name for name, each in pairs if isinstance(each, type) or not hasattr(each, "predict")]:
        raise InputError(f"{listing(wrong)} is not a regressor; give instances such as PLS() or Ridge().")
    seen, copies = Counter(reserved), {}
    for name, estimator in pairs:
        seen[str(name)] += 1
        label = str(name) if seen[str(name)] == 1 else f"{name} ({seen[str(name)]})"
        copies[label] = _seeded(clone(estimator, safe=False), seed)
    return copies


def _with_name(item: Any) -> tuple[str, Any]:
    if isinstance(item, tuple) and len(item) == 2:
        return item
    steps = [step for _, step in item.steps] if isinstance(item, Pipeline) else [item]
    return " + ".join(getattr(step, "__name__", type(step).__name__) for step in steps), item


def _seeded(estimator: Any, seed: int) -> Any:
    settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
    unseeded = [
        key for key, value in settings.items() if key.split("__")[-1] == "random_state" and value is None
    ]
    return estimator.set_params(**dict.fromkeys(unseeded, seed)) if unseeded else estimator


def describe(estimator: Any) -> str:
    """Return the call that makes ``estimator``, short enough to print and the same in every run."""
    if isinstance(estimator, Pipeline):
        return " → ".join(describe(step) for _, step in estimator.steps)
    if isinstance(estimator, Mapping):
        if len(estimator) > 4 and len(set(map(describe, estimator.values()))) == 1:
            return describe(next(iter(estimator.values())))
        return "{" + ", ".join(f"{key!r}: {describe(value)}" for key, value in estimator.items()) + "}"
    if isinstance(estimator, list | tuple):
        return f"[{', '.join(map(describe, estimator))}]"
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        text = " ".join(repr(estimator).split())
        return getattr(estimator, "__name__", f"<{type(estimator).__name__}>") if "<" in text else text
    defaults = {name: each.default for name, each in signature(type(estimator)).parameters.items()}
    settings = estimator.get_params(deep=False).items()
    changed = [f"{k}={describe(v)}" for k, v in settings if describe(v) != describe(defaults.get(k))]
    return f"{type(estimator).__name__}({', '.join(changed)})"
