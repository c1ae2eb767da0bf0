"""From historian and laboratory exports to clean, aligned tables. Knows nothing of models."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
_HOMES = {
    "historian.description": ["Description"],
    "historian.diagnostics.dead_time": ["estimate_dead_times"],
    "historian.diagnostics.faults": ["Faults", "find_faults"],
    "historian.options": ["ReadOptions"],
    "historian.preparation": ["PreparedData", "align", "prepare"],
    "historian.reading": ["read_historian", "read_lab"],
    "historian.resampling.conditions": ["Condition", "parse_condition"],
}


def __getattr__(name: str) -> object:
    # Names load on first use, so that the command line can list the reading options without pandas.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"softsensor.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
