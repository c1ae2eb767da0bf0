"""Inferential estimators for process plants, judged by robust μ-analysis."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from softsensor._compat import FormerPaths
from softsensor.core.errors import DataWarning, InfeasibleError, InputError, ModelWarning, SoftSensorWarning

__version__ = "0.2.0"

sys.meta_path.insert(0, FormerPaths)

if TYPE_CHECKING:
    from softsensor import (
        cases,
        datasets,
        estimators,
        historian,
        online,
        plants,
        preprocessing,
        report,
        robust,
        soc,
    )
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
    "DataWarning",
    "InfeasibleError",
    "InputError",
    "KalmanEstimator",
    "MinimaxEstimator",
    "MinimumLossEstimator",
    "ModelWarning",
    "ModifiedBrosilowEstimator",
    "SOCCombination",
    "SensorSelector",
    "SoftSensor",
    "SoftSensorWarning",
    "cases",
    "compare",
    "datasets",
    "estimators",
    "historian",
    "online",
    "plants",
    "preprocessing",
    "report",
    "robust",
    "soc",
]

_PACKAGES = {
    "cases",
    "datasets",
    "estimators",
    "historian",
    "online",
    "plants",
    "preprocessing",
    "report",
    "robust",
    "soc",
}
_HOMES = {"SoftSensor": "online", "compare": "job"}


def __getattr__(name: str) -> object:
    # Names load on first use, so that `softsensor --help` does not import the scientific stack.
    if name in _PACKAGES:
        return import_module(f"softsensor.{name}")
    if name in __all__:
        return getattr(import_module(f"softsensor.{_HOMES.get(name, 'estimators')}"), name)
    raise AttributeError(f"module 'softsensor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
