"""Inferential estimators for process plants, judged by robust μ-analysis."""

from importlib import import_module
from typing import TYPE_CHECKING

from softsensor.core.errors import DataWarning, InfeasibleError, InputError, ModelWarning, SoftSensorWarning

__version__ = "0.2.0"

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
    from softsensor.core.lti.model import LinearModel
    from softsensor.core.lti.system import LinearSystem
    from softsensor.core.protocols import HasMemory, LearnsFromResults, Tracker
    from softsensor.estimators import (
        PCR,
        PLS,
        AdaptiveGP,
        BayesianFIR,
        BrosilowEstimator,
        KalmanEstimator,
        LeadLagEstimator,
        LinearEstimator,
        MinimaxEstimator,
        MinimumLossEstimator,
        ModifiedBrosilowEstimator,
        SensorSelector,
        SOCCombination,
        SparseLinear,
        TagScreen,
        read_training,
    )
    from softsensor.job import compare
    from softsensor.online import SoftSensor
    from softsensor.online.persistence.upgrading import upgrade
    from softsensor.project.project import Project

__all__ = [
    "PCR",
    "PLS",
    "AdaptiveGP",
    "BayesianFIR",
    "BrosilowEstimator",
    "DataWarning",
    "HasMemory",
    "InfeasibleError",
    "InputError",
    "KalmanEstimator",
    "LeadLagEstimator",
    "LearnsFromResults",
    "LinearEstimator",
    "LinearModel",
    "LinearSystem",
    "MinimaxEstimator",
    "MinimumLossEstimator",
    "ModelWarning",
    "ModifiedBrosilowEstimator",
    "Project",
    "SOCCombination",
    "SensorSelector",
    "SoftSensor",
    "SoftSensorWarning",
    "SparseLinear",
    "TagScreen",
    "Tracker",
    "cases",
    "compare",
    "datasets",
    "estimators",
    "historian",
    "online",
    "plants",
    "preprocessing",
    "read_training",
    "report",
    "robust",
    "soc",
    "upgrade",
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
_HOMES = {
    "SoftSensor": "online",
    "Project": "project.project",
    "compare": "job",
    "upgrade": "online.persistence.upgrading",
    "LinearModel": "core.lti.model",
    "LinearSystem": "core.lti.system",
    "HasMemory": "core.protocols",
    "LearnsFromResults": "core.protocols",
    "Tracker": "core.protocols",
}


def __getattr__(name: str) -> object:
    # Names load on first use, so that `softsensor --help` does not import the scientific stack.
    if name in _PACKAGES:
        return import_module(f"softsensor.{name}")
    if name in __all__:
        return getattr(import_module(f"softsensor.{_HOMES.get(name, 'estimators')}"), name)
    raise AttributeError(f"module 'softsensor' has no attribute {name!r}")


def _unpickle(*saved: object) -> object:
    """Restore one of our objects. This is the only name of ours in its pickle, so it must never move."""
    return import_module("softsensor.online.persistence.pickles").restore(*saved)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
