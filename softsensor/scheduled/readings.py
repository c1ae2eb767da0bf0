"""The readings of one export, joined to those that the last run left over."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian.signals import Signal
from softsensor.historian.timestamps.microseconds import Times


@dataclass(frozen=True, eq=False)
class Readings:
    """One tag's values in time order. Each stands until the next, and NaN is a loss of signal."""

    times: Times
    values: Array

    @classmethod
    def of(cls, signal: Signal | None, *, dense: bool) -> "Readings":
        """Take a signal from a file. Its empty cells are losses of signal only if it is ``dense``."""
        if signal is None:
            return cls(np.zeros(0, dtype=np.int64), np.zeros(0))
        kept = ~np.isnan(signal.values) | signal.bad | dense
        return cls(signal.times[kept], signal.values[kept])

    @property
    def measured(self) -> Times:
        """The times that have a value."""
        return self.times[~np.isnan(self.values)]

    def at(self, times: Times) -> tuple[Array, Times]:
        """Return the latest value at each of ``times``, and its age; NaN before the first."""
        latest = np.searchsorted(self.times, times, side="right")
        ages = times - np.append(times[:1] if len(times) else 0, self.times)[latest]
        return np.append(np.nan, self.values)[latest], ages

    def after(self, earlier: "Readings", until: int) -> "Readings":
        """Put in front those of the ``earlier`` readings that precede ``until`` and are not given anew."""
        kept = (earlier.times < until) & ~np.isin(earlier.times, self.times)
        times = np.concatenate([earlier.times[kept], self.times])
        order = np.argsort(times, kind="stable")
        return Readings(times[order], np.concatenate([earlier.values[kept], self.values])[order])

    def since(self, time: int) -> "Readings":
        """Return what rows after ``time`` can still depend on."""
        start = max(int(np.searchsorted(self.times, time, side="right")) - 1, 0)
        lost = np.isnan(self.values[start:])
        kept = ~(lost & np.append(False, lost)[:-1])
        return Readings(self.times[start:][kept], self.values[start:][kept])

    def to_json(self) -> dict[str, Any]:
        values = [None if np.isnan(value) else value for value in self.values.tolist()]
        return {"times": self.times.tolist(), "values": values}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Readings":
        return cls(np.array(saved["times"], dtype=np.int64), np.array(saved["values"], dtype=float))
