"""Transformers that make a plant more linear, or give a static regressor a memory."""

from softsensor.preprocessing.composition import LogComposition
from softsensor.preprocessing.lags import Lags
from softsensor.preprocessing.pressure import PressureCompensation
from softsensor.preprocessing.temperature import LogTemperature

__all__ = ["Lags", "LogComposition", "LogTemperature", "PressureCompensation"]
