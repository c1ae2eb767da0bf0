"""Reading historian and laboratory exports."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from softsensor.historian.clock import from_index
from softsensor.historian.options import ReadOptions, read_options
from softsensor.historian.signals import Export, Signal, restore, to_frame

Source = str | os.PathLike[str] | pd.DataFrame | Sequence[Any]


def read_historian(source: Source, **options: Any) -> pd.DataFrame:
    """Read a wide table of tags."""
    return to_frame(load(source, read_options(options, lab=False)))


def read_lab(source: Source, **options: Any) -> pd.DataFrame:
    """Read a wide table of laboratory results."""
    return to_frame(load(source, read_options(options, lab=True)))


def _items(source: Any) -> list[Any]:
    return (
        [each for item in source for each in _items(item)] if isinstance(source, list | tuple) else [source]
    )


def fingerprints(sources: Source) -> dict[str, str]:
    paths = [Path(item) for item in _items(sources) if not isinstance(item, pd.DataFrame)]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def load(source: Source, options: ReadOptions, wanted: Sequence[str] = ()) -> Export:
    frame = pd.concat(
        [item if isinstance(item, pd.DataFrame) else pd.read_csv(item) for item in _items(source)]
    )
    if not isinstance(frame.index, pd.DatetimeIndex) and not pd.api.types.is_numeric_dtype(frame.iloc[:, 0]):
        frame = frame.set_index(pd.DatetimeIndex(frame.iloc[:, 0])).iloc[:, 1:].sort_index()
    timed = isinstance(frame.index, pd.DatetimeIndex)
    times = from_index(frame.index) if timed else np.arange(len(frame))
    signals = {}
    for name in frame:
        values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
        signals[str(name)] = restore(name, Signal(times, values, np.zeros(len(times), bool)), frame.attrs)
    return Export(signals, timed, frame.index.tz if timed else None)
