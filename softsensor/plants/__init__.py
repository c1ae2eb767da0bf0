"""Plant models: the linear description that everything else uses, and nonlinear columns."""

from softsensor.plants.columns.binary import BinaryColumn
from softsensor.plants.columns.kaibel import KaibelColumn
from softsensor.plants.linear import LinearPlant
from softsensor.plants.nonlinear import NonlinearPlant
from softsensor.plants.simulation import Feedback
from softsensor.plants.uncertainty import UncertainParameter

__all__ = ["BinaryColumn", "Feedback", "KaibelColumn", "LinearPlant", "NonlinearPlant", "UncertainParameter"]
