"""Former home of the names in ``core.pipeline``."""

from softsensor.core.pipeline import Steps as Anatomy
from softsensor.core.pipeline import _opened as transformers
from softsensor.core.pipeline import as_given, memory_of, pieces, settling_rows, transform_targets

__all__ = ["Anatomy", "as_given", "memory_of", "pieces", "settling_rows", "transform_targets", "transformers"]
