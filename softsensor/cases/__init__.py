"""Column A's presets, and a user's own study file."""

from softsensor.cases.kaibel import kaibel_problem
from softsensor.cases.selection import column_a_problem

__all__ = [
    "column_a_problem",
    "kaibel_problem",
]
