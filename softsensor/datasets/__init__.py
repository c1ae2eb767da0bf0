"""Calibration designs and simulated plant histories."""

from softsensor.datasets.calibration import make_calibration_set
from softsensor.datasets.simulated_history import PlantHistory, make_historian

__all__ = ["PlantHistory", "make_calibration_set", "make_historian"]
