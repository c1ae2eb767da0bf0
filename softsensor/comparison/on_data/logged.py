"""Logged data for a comparison, from prepared files or from a user's own tables."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.names import listing
from softsensor.historian import PreparedData
from softsensor.online.tables import index_of, names_of, read_results, read_table


@dataclass(frozen=True, eq=False)
class Logged:
    """Tags and targets on the same rows, with what is known of their origin; see ``PreparedData``."""

    X: pd.DataFrame
    y: pd.DataFrame
    arrivals: pd.DataFrame | None
    units: Mapping[str, str]
    quality: pd.DataFrame
    sources: Mapping[str, str]
    notes: tuple[str, ...] = ()
    descriptions: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(cls, X: Any, y: Any) -> "Logged":
        """Take ``PreparedData`` alone, or a table of tags with its targets."""
        if isinstance(X, PreparedData):
            if y is not None or X.y.columns.empty:
                raise InputError("Name the targets when you call prepare(..., targets=...), and leave out y.")
            return cls(
                X.X, X.y, X.arrivals, X.units, X.quality, X.sources, X.notes, X.descriptions, X.settings
            )
        X, y = as_pandas(X), as_pandas(y)
        if y is None or np.ndim(X) != 2:
            raise InputError(
                "compare needs a table X with a column for each tag, and y, as in compare(X=X, y=y). For "
                "files, pass X=softsensor.historian.prepare(data, lab, targets=...)."
            )
        tags, targets, index = names_of(X, "x"), names_of(y, "y"), index_of(X)
        if leaked := [name for name in targets if name in tags]:
            raise InputError(f"X holds the target {listing(leaked)} itself; drop that column from X.")
        tables = {
            "X": pd.DataFrame(read_table(X, tags, "X"), index, tags),
            "y": pd.DataFrame(read_results(y, X, targets), index, targets),
        }
        tables["X"].attrs = getattr(X, "attrs", {})
        units = getattr(X, "attrs", {}).get("units", {}) | getattr(y, "attrs", {}).get("units", {})
        quality = pd.concat([_summary(table) for table in tables.values()]).rename_axis("Tag")
        return cls(tables["X"], tables["y"], None, units, quality, {k: _hash(t) for k, t in tables.items()})


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    counts = {"Values": table.count(), "Missing %": 100 * table.isna().mean()}
    return pd.DataFrame({**counts, "Min": table.min(), "Median": table.median(), "Max": table.max()})


def _hash(table: pd.DataFrame) -> str:
    rows = pd.util.hash_pandas_object(table).to_numpy()
    return hashlib.sha256(repr(list(table)).encode() + rows.tobytes()).hexdigest()
