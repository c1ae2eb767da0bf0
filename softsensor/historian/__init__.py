"""From historian and laboratory exports to clean, aligned tables. Knows nothing of models."""

from softsensor.historian.preparation import PreparedData, align, prepare
from softsensor.historian.reading import read_historian, read_lab

__all__ = ["PreparedData", "align", "prepare", "read_historian", "read_lab"]
