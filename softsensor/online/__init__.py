"""A sensor in service: laboratory updates, status, intervals, saving and export."""

from softsensor.online.results import Estimate, LabResult, Run
from softsensor.online.sensor import SoftSensor

__all__ = ["Estimate", "LabResult", "Run", "SoftSensor"]
