"""What a file holds once it is read: a signal for each tag, each with its own times."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times, Zone, to_index


@dataclass(frozen=True)
class Signal:
    """One tag's record.

    ``values`` is NaN where a cell was empty or rejected, and ``bad`` marks the rejected ones, which end
    the holding of the value before. A tag of equipment states holds positions in ``states``. ``arrivals``
    says when each result became known, and ``rejected`` counts the bad cells by their cause.
    """

    times: Times
    values: Array
    bad: Mask
    states: tuple[str, ...] = ()
    unit: str = ""
    description: str = ""
    rejected: Counter[str] = field(default_factory=Counter)
    arrivals: Times | None = None
    ids: np.ndarray | None = None

    def take(self, rows: Any, times: Times | None = None) -> "Signal":
        """Return some rows. Signals of one table pass the same ``times``, and so go on sharing it."""
        return replace(
            self,
            times=self.times[rows] if times is None else times,
            values=self.values[rows],
            bad=self.bad[rows],
            arrivals=None if self.arrivals is None else self.arrivals[rows],
        )

    def spread(self, times: Times, rows: Any) -> "Signal":
        """Return the signal on more ``times``, its own being at ``rows``, and empty on the others."""
        values, bad = np.full(len(times), np.nan), np.zeros(len(times), dtype=bool)
        values[rows], bad[rows] = self.values, self.bad
        arrivals = None
        if self.arrivals is not None:
            arrivals = np.full(len(times), NO_TIME)
            arrivals[rows] = self.arrivals
        return replace(self, times=times, values=values, bad=bad, arrivals=arrivals)

    def as_numbers(self) -> "Signal":
        """Return a signal that is known to be a measurement, so that any states in it are error text."""
        if not self.states:
            return self
        present = ~np.isnan(self.values)
        texts = Counter(self.states[int(code)] for code in self.values[present])
        nothing = np.full(len(present), np.nan)
        return replace(
            self, values=nothing, bad=self.bad | present, states=(), rejected=self.rejected + texts
        )

    def column(self) -> Any:
        """Return the values as a DataFrame holds them: floats, or categories for states."""
        if not self.states:
            return self.values
        return pd.Categorical.from_codes(np.nan_to_num(self.values, nan=-1).astype(int), self.states)


@dataclass(frozen=True)
class Export:
    """The signals of one or more files. Without a time column (``timed`` false), times are row numbers."""

    signals: dict[str, Signal]
    timed: bool
    zone: Zone = None
    notes: tuple[str, ...] = ()
    # The order of day and month that the file's dates proved, if any did.
    day_first: bool | None = None
    warnings: tuple[str, ...] = ()
    followed: bool = False

    def shared_times(self) -> Times | None:
        """Return the times of the signals if all have the same."""
        first, *others = (signal.times for signal in self.signals.values())
        return first if all(times is first or np.array_equal(times, first) for times in others) else None

    def index(self, times: Times) -> pd.Index:
        """Return times as the index of a table."""
        if self.timed:
            return to_index(times, self.zone)
        unbroken = len(times) and times[-1] - times[0] == len(times) - 1
        return pd.RangeIndex(times[0], times[-1] + 1) if unbroken else pd.Index(times)

    def matches(self, name: str) -> list[str]:
        """Return the signals that a user may mean by ``name``, by the strictest reading that finds any."""
        if name in self.signals:
            return [name]
        for spelling in (
            lambda tag: tag,
            lambda tag: re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", tag),
            lambda tag: self.signals[tag].description,
            lambda tag: tag.rpartition("|")[2],
        ):
            found = [tag for tag in self.signals if fold(spelling(tag)) == fold(name) != ""]
            if found:
                return found
        return []

    def find(self, name: str, what: str = "tag") -> str:
        """Return the one signal meant by ``name``, whatever its case and padding, or suggest the nearest."""
        found = self.matches(name)
        if len(found) > 1:
            raise InputError(f"The {what} {name!r} could be {listing(found)}; give one of those in full.")
        if not found:
            raise InputError(unknown(name, self.signals, what))
        return found[0]

    def numeric(self) -> list[str]:
        """Return the names of the signals that hold numbers rather than states."""
        return [name for name, signal in self.signals.items() if not signal.states]


def fold(name: str) -> str:
    """Return a name without the case and padding that vary from one export to the next."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
