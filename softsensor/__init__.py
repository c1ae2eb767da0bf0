"""Inferential estimators for process plants, judged by robust μ-analysis."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from softsensor import cases
    from softsensor.estimators import (
        PCR,
        PLS,
        BayesianFIR,
        BrosilowEstimator,
        KalmanEstimator,
        MinimaxEstimator,
        MinimumLossEstimator,
        ModifiedBrosilowEstimator,
        SensorSelector,
        SOCCombination,
    )
    from softsensor.job import compare
    from softsensor.online import SoftSensor

__all__ = [
    "PCR",
    "PLS",
    "BayesianFIR",
    "BrosilowEstimator",
    "KalmanEstimator",
    "MinimaxEstimator",
    "MinimumLossEstimator",
    "ModifiedBrosilowEstimator",
    "SOCCombination",
    "SensorSelector",
    "SoftSensor",
    "cases",
    "compare",
]

_HOMES = {"SoftSensor": "online", "compare": "job"}


def __getattr__(name: str) -> object:
    # Names load on first use, so that `softsensor --help` does not import the scientific stack.
    if name == "cases":
        return import_module("softsensor.cases")
    if name in __all__:
        return getattr(import_module(f"softsensor.{_HOMES.get(name, 'estimators')}"), name)
    raise AttributeError(f"module 'softsensor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
