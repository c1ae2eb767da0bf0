"""A linear sensor, written out for a control system."""

from softsensor.online.export.formula import as_formula, as_table
from softsensor.online.export.relation import Relation
from softsensor.online.export.structured_text import as_structured_text

__all__ = ["Relation", "as_formula", "as_structured_text", "as_table"]
