"""From historian and laboratory exports to clean, aligned tables. Knows nothing of models."""

from softsensor.historian.description import Description
from softsensor.historian.diagnostics.dead_time import estimate_dead_times
from softsensor.historian.diagnostics.faults import Faults, find_faults
from softsensor.historian.options import ReadOptions
from softsensor.historian.preparation import PreparedData, align, prepare
from softsensor.historian.reading import read_historian, read_lab
from softsensor.historian.resampling.conditions import Condition, parse_condition

__all__ = [
    "Condition",
    "Description",
    "Faults",
    "PreparedData",
    "ReadOptions",
    "align",
    "estimate_dead_times",
    "find_faults",
    "parse_condition",
    "prepare",
    "read_historian",
    "read_lab",
]
