"""The CSV file that scheduled runs add their estimates to."""

import io
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from softsensor.core.files import set_aside, write_together
from softsensor.historian.timestamps.microseconds import from_index, to_index
from softsensor.online import Run, SoftSensor
from softsensor.online.intake.raw_tables import ExportRun


def write_estimates(path: Path, outcome: ExportRun, sensor: SoftSensor, *, add: bool) -> Path | None:
    """Write a run's rows; with ``add``, beside those in the file, in place of any for the same times.

    Nothing that scheduled runs have gathered is overwritten: it moves to a file whose name is returned.
    """
    text = outcome.run.to_csv()
    old = path.read_bytes() if path.exists() else b""
    files: dict[Path, str | bytes] = {}
    if add and (table := _added(old, text, outcome)) is not None:
        text = table.to_csv(index=False, lineterminator="\n")
    elif old and (add or zlib.crc32(old) == sensor.feed.estimates_checksum):
        files[set_aside(path)] = old
    write_together(files | {path: text})
    if add:
        sensor.feed = replace(sensor.feed, estimates_checksum=zlib.crc32(text.encode()))
    return next(iter(files), None)


def _added(content: bytes, text: str, outcome: ExportRun) -> pd.DataFrame | None:
    """Return the old rows with the new, or None if the file holds something else."""
    old, new = _read(content), _read(text.encode())
    if old is None or new is None or not old.columns.equals(new.columns):
        return None
    if not isinstance(outcome.run.status.index, pd.DatetimeIndex):
        return pd.concat([old, new])
    return _merged(old, new, outcome.run, outcome.withdrawn)


def _read(content: bytes) -> pd.DataFrame | None:
    """Return the cells as they are written, so that old rows keep every digit."""
    try:
        return pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False)
    except (UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError):
        return None


def _merged(old: pd.DataFrame, new: pd.DataFrame, run: Run, withdrawn: Sequence[int]) -> pd.DataFrame | None:
    stamps = pd.DatetimeIndex(pd.to_datetime(old.iloc[:, 0], format="ISO8601", utc=True, errors="coerce"))
    if stamps.hasnans:
        return None
    old_times, new_times = from_index(stamps), from_index(run.status.index)
    kept = ~np.isin(old_times, new_times) & ~np.isin(old_times, withdrawn)
    times = np.concatenate([old_times[kept], new_times])
    table = pd.concat([old[kept], new])
    # pandas leaves out the time of day if all rows are at midnight, so the parts are written alike.
    table.isetitem(0, to_index(times, run.status.index.tz))
    return table.iloc[np.argsort(times, kind="stable")]
