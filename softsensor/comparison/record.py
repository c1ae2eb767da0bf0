"""What is needed to repeat a run, and results as plain JSON values."""

import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from softsensor import __version__


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")}
    return {"softsensor": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class Provenance:
    """The settings of a run, the SHA-256 hash of each input, and the versions that computed it."""

    settings: Mapping[str, Any]
    sources: Mapping[str, str] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=_versions)


def plain(value: Any) -> Any:
    """Convert results to strict JSON values. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [plain(item) for item in value]
    if is_dataclass(value):
        return {part.name: plain(getattr(value, part.name)) for part in fields(value)}
    return None if value is pd.NaT or value is pd.NA else str(value)
