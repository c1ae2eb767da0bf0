"""From historian and laboratory exports to clean, aligned tables. Knows nothing of models."""

from softsensor.historian.diagnostics.dead_time import estimate_dead_times
from softsensor.historian.diagnostics.faults import Faults, find_faults
from softsensor.historian.preparation import PreparedData, prepare
from softsensor.historian.reading import read_historian, read_lab
from softsensor.historian.resampling.alignment import align

__all__ = [
    "Faults",
    "PreparedData",
    "align",
    "estimate_dead_times",
    "find_faults",
    "prepare",
    "read_historian",
    "read_lab",
]
