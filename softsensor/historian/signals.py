"""What a file holds once it is read: a signal for each tag, each with its own times."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.historian.description import TableDescription
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times, Zone, to_index


@dataclass(frozen=True)
class Rejections:
    """The cells of a signal that were rejected: the time of each, and the place of its cause in ``causes``.

    ``NO_TIME`` stands for a cell whose time is no longer known.
    """

    times: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    codes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))
    causes: tuple[str, ...] = ()

    @classmethod
    def of(cls, cause: str, times: Times) -> "Rejections":
        """Return cells that were all rejected for one cause."""
        return cls(times, np.zeros(len(times), np.int8), (cause,))

    @classmethod
    def joined(cls, parts: Iterable["Rejections"]) -> "Rejections":
        """Return several as one."""
        if len(parts := [part for part in parts if len(part.times)]) < 2:
            return parts[0] if parts else cls()
        starts = accumulate((len(part.causes) for part in parts), initial=0)
        return cls(
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.codes.astype(np.int32) + n for part, n in zip(parts, starts, strict=False)]),
            tuple(cause for part in parts for cause in part.causes),
        )

    def between(self, start: int | None, end: int | None) -> "Rejections":
        """Return those from ``start`` to ``end``, and those whose time is not known."""
        inside = (self.times >= (NO_TIME if start is None else start)) & (end is None or self.times <= end)
        rows = inside | (self.times == NO_TIME)
        return Rejections(self.times[rows], self.codes[rows], self.causes)

    def counts(self) -> Counter[str]:
        """Count them by cause."""
        counts = Counter[str]()
        for cause, count in zip(self.causes, np.bincount(self.codes).tolist(), strict=False):
            counts[cause] += count
        return +counts


@dataclass(frozen=True)
class Signal:
    """One tag's record.

    ``values`` is NaN where a cell was empty or rejected, and ``bad`` marks the rejected ones, which end
    the holding of the value before. A tag of equipment states holds positions in ``states``. ``arrivals``
    says when each result became known, and ``ids`` which sample it is of. A ``counter`` only counts rows or
    time, and is used only where it is asked for by name. Where several samples were drawn at one time,
    ``merged`` has the value of each, by that time and its id.
    """

    times: Times
    values: Array
    bad: Mask
    states: tuple[str, ...] = ()
    unit: str = ""
    description: str = ""
    rejections: Rejections = field(default_factory=Rejections)
    arrivals: Times | None = None
    ids: np.ndarray | None = None
    counter: bool = False
    merged: Mapping[tuple[int, str], float] = field(default_factory=dict)

    @property
    def rejected(self) -> Counter[str]:
        """How many cells were rejected for each cause."""
        return self.rejections.counts()

    def without(self, rows: Mask, cause: str) -> "Signal":
        """Return the signal with those of ``rows`` rejected that are not bad already."""
        if not (new := rows & ~self.bad).any():
            return self
        rejections = Rejections.joined([self.rejections, Rejections.of(cause, self.times[new])])
        return replace(
            self, values=np.where(new, np.nan, self.values), bad=self.bad | new, rejections=rejections
        )

    def without_merged(self, sample_id: str) -> "Signal":
        """Return the signal as if a sample that shares its time with others had not been drawn."""
        merged = {key: value for key, value in self.merged.items() if fold(key[1]) != fold(sample_id)}
        if len(merged) == len(self.merged) or self.ids is None:
            return self
        values, ids = self.values.copy(), self.ids.copy()
        for time, _ in self.merged.keys() - merged.keys():
            if others := {name: value for (at, name), value in merged.items() if at == time}:
                rows = self.times == time
                values[rows], ids[rows] = np.mean(list(others.values())), list(others)[-1]
        return replace(self, values=values, ids=ids, merged=merged)

    def take(self, rows: Any, times: Times | None = None) -> "Signal":
        """Return some rows. Signals of one table pass the same ``times``, and so go on sharing it."""
        return replace(
            self,
            times=self.times[rows] if times is None else times,
            values=self.values[rows],
            bad=self.bad[rows],
            arrivals=None if self.arrivals is None else self.arrivals[rows],
            ids=None if self.ids is None else self.ids[rows],
        )

    def spread(self, times: Times, rows: Any) -> "Signal":
        """Return the signal on more ``times``, its own being at ``rows``, and empty on the others."""
        values, bad = np.full(len(times), np.nan), np.zeros(len(times), dtype=bool)
        values[rows], bad[rows] = self.values, self.bad
        arrivals = None
        if self.arrivals is not None:
            arrivals = np.full(len(times), NO_TIME)
            arrivals[rows] = self.arrivals
        return replace(self, times=times, values=values, bad=bad, arrivals=arrivals, ids=None)

    def as_numbers(self) -> "Signal":
        """Return a signal that is known to be a measurement, so that any states in it are error text."""
        if not self.states:
            return self
        present = ~np.isnan(self.values)
        texts = Rejections(self.times[present], self.values[present].astype(np.int32), self.states)
        rejections, nothing = Rejections.joined([self.rejections, texts]), np.full(len(present), np.nan)
        return replace(self, values=nothing, bad=self.bad | present, states=(), rejections=rejections)

    def column(self) -> Any:
        """Return the values as a DataFrame holds them: floats, or categories for states."""
        if not self.states:
            return self.values
        return pd.Categorical.from_codes(np.nan_to_num(self.values, nan=-1).astype(int), self.states)


@dataclass(frozen=True)
class Export:
    """The signals of one or more files. Without a time column (``timed`` false), times are row numbers.

    ``warnings`` are the notes that a user must not miss, and ``cells`` counts what became of each of the
    source's ``size`` cells.
    ``followed`` says that the files had the layout of a given description, and ``analyses`` names the signals
    that seem to come from a laboratory.
    """

    signals: dict[str, Signal]
    timed: bool
    zone: Zone = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    cells: Counter[str] = field(default_factory=Counter)
    size: int = 0
    descriptions: tuple[TableDescription, ...] = ()
    followed: bool = False
    analyses: frozenset[str] = frozenset()

    def renamed(self, names: Mapping[str, str]) -> "Export":
        """Return the export with some signals under other names. A description that only repeats one goes."""
        signals = {}
        for name, signal in self.signals.items():
            new = names.get(name, name)
            signals[new] = replace(signal, description="") if signal.description == new else signal
        return replace(self, signals=signals)

    def without_counters(self) -> "Export":
        """Return the export with only its tags."""
        counters = [each for each in self.signals.values() if each.counter]
        lost = sum(
            int(np.count_nonzero(~np.isnan(each.values))) + len(each.rejections.times) for each in counters
        )
        signals = {name: each for name, each in self.signals.items() if not each.counter}
        return replace(self, signals=signals, size=self.size - lost)

    def has_rows(self) -> bool:
        """Say whether any signal has a row."""
        return any(len(signal.times) for signal in self.signals.values())

    def shared_times(self) -> Times | None:
        """Return the times of the signals if all have the same."""
        first, *others = [signal.times for signal in self.signals.values()] or [np.zeros(0, np.int64)]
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
        """Return the names of the signals that hold numbers, but for counters."""
        return [name for name, signal in self.signals.items() if not (signal.states or signal.counter)]


def fold(name: str) -> str:
    """Return a name without the case and padding that vary from one export to the next."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
