"""Column A's presets, and a user's own study file."""

from softsensor.cases.column_a import column_a_loop, column_a_study
from softsensor.cases.kaibel import kaibel_problem
from softsensor.cases.selection_problems import column_a_problem, study_problem
from softsensor.cases.study.definition import Scenario, Study
from softsensor.cases.study.file import load_study
from softsensor.cases.wide_range import column_a_regressor, column_a_wide_range

__all__ = [
    "Scenario",
    "Study",
    "column_a_loop",
    "column_a_problem",
    "column_a_regressor",
    "column_a_study",
    "column_a_wide_range",
    "kaibel_problem",
    "load_study",
    "study_problem",
]
