"""From historian and laboratory exports to clean, aligned tables. Knows nothing of models."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from softsensor.checks.dead_time import estimate_dead_times
    from softsensor.checks.faults import Faults, find_faults
    from softsensor.historian.description import Description
    from softsensor.historian.options import ReadOptions
    from softsensor.historian.reading import read_historian, read_lab
    from softsensor.preparation.conditions import Condition, parse_condition
    from softsensor.preparation.exclusions import Exclusion
    from softsensor.preparation.prepared import PreparedData
    from softsensor.preparation.rules import Preparation
    from softsensor.preparation.training import align, prepare

__all__ = [
    "Condition",
    "Description",
    "Exclusion",
    "Faults",
    "Preparation",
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
# This folder only reads. Users find the steps that follow reading here too.
_HOMES = {
    "checks.dead_time": ["estimate_dead_times"],
    "checks.faults": ["Faults", "find_faults"],
    "historian.description": ["Description"],
    "historian.options": ["ReadOptions"],
    "historian.reading": ["read_historian", "read_lab"],
    "preparation.conditions": ["Condition", "parse_condition"],
    "preparation.exclusions": ["Exclusion"],
    "preparation.prepared": ["PreparedData"],
    "preparation.rules": ["Preparation"],
    "preparation.training": ["align", "prepare"],
}


def __getattr__(name: str) -> object:
    # Names load on first use, so that the command line can list the reading options without pandas.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"softsensor.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
