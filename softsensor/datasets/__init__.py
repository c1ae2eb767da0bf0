"""Calibration designs and simulated plant histories."""

from softsensor.datasets.calibration import make_calibration_set

__all__ = ["make_calibration_set"]
