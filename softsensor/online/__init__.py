"""A sensor in service: laboratory updates, status, intervals, saving and export."""

from softsensor.online.fitting.unusable import Unusable, find_unusable
from softsensor.online.persistence import register
from softsensor.online.results import Estimate, LabResult, Run, RunningState
from softsensor.online.sensor import SoftSensor
from softsensor.online.settings import CHECKS

__all__ = [
    "CHECKS",
    "Estimate",
    "LabResult",
    "Run",
    "RunningState",
    "SoftSensor",
    "Unusable",
    "find_unusable",
    "register",
]
