"""What a file holds once it is read: a signal for each tag, each with its own times."""

import base64
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.names import listing, unknown
from softsensor.historian.clock import NO_TIME, Mask, Times, Zone, to_index

# A table of tags with their own times is mostly empty. Beyond this many cells it is stored sparsely.
_DENSE_CELLS = 5_000_000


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
            raise ValueError(f"The {what} {name!r} could be {listing(found)}; give one of those in full.")
        if not found:
            raise ValueError(unknown(name, self.signals, what))
        return found[0]

    def only(self, names: Iterable[str]) -> "Export":
        """Return the export with just these signals."""
        return replace(self, signals={name: self.signals[name] for name in names})


def fold(name: str) -> str:
    """Return a name without the case and padding that vary from one export to the next."""
    return " ".join(name.split()).casefold()


def all_times(signals: Iterable[Signal]) -> Times:
    """Return every time at which any of ``signals`` has a row, in order."""
    clocks = {id(signal.times): signal.times for signal in signals}
    times = np.sort(np.concatenate(list(clocks.values())), kind="stable")
    return times[np.diff(times, prepend=times[:1] - 1) > 0]


def to_frame(export: Export) -> pd.DataFrame:
    """Return an export as one table, with all else that is known about it in ``attrs``."""
    shared = export.shared_times()
    times = all_times(export.signals.values()) if shared is None else shared
    cells = len(times) * len(export.signals)
    sparse = cells > max(_DENSE_CELLS, 5 * sum(len(signal.times) for signal in export.signals.values()))
    columns = {}
    for name, signal in export.signals.items():
        full = signal if shared is not None else signal.spread(times, np.searchsorted(times, signal.times))
        columns[name] = pd.arrays.SparseArray(full.values) if sparse and not full.states else full.column()
    frame = pd.DataFrame(columns, index=export.index(times), copy=False)
    frame.attrs = describe(export) | {"own_times": shared is None} | _packed_times(export)
    return frame


def describe(export: Export) -> dict[str, Any]:
    """Return the units, descriptions, notes and counts of rejected cells, as plain values."""
    signals = export.signals.items()
    return {
        "units": {name: signal.unit for name, signal in signals if signal.unit},
        "descriptions": {name: signal.description for name, signal in signals if signal.description},
        "rejected": {name: dict(signal.rejected) for name, signal in signals if signal.rejected},
        "notes": list(export.notes),
    }


def _packed_times(export: Export) -> dict[str, dict[str, str]]:
    """Return the times of bad cells and of results' arrival, which a table of numbers has no place for.

    They are packed as text because pandas copies ``attrs`` in every operation and writes it as JSON.
    """
    bad, arrivals = {}, {}
    for name, signal in export.signals.items():
        if signal.bad.any():
            bad[name] = base64.b64encode(signal.times[signal.bad].tobytes()).decode()
        if signal.arrivals is not None:
            arrivals[name] = base64.b64encode(np.append(signal.times, signal.arrivals).tobytes()).decode()
    return {"bad_times": bad, "arrival_times": arrivals}


def restore(name: str, signal: Signal, attrs: dict[str, Any]) -> Signal:
    """Give a column's signal what :func:`to_frame` left in ``attrs``, as far as it still applies."""

    def unpacked(kind: str) -> Times:
        return np.frombuffer(base64.b64decode(attrs.get(kind, {}).get(name, "")), dtype=np.int64)

    def text(kind: str) -> str:
        return str(attrs[kind].get(name, "")) if isinstance(attrs.get(kind), dict) else ""

    arrivals = signal.arrivals
    sampled, arrived = unpacked("arrival_times").reshape(2, -1)
    if len(sampled):
        rows = np.searchsorted(sampled, signal.times).clip(max=len(sampled) - 1)
        arrivals = np.where(sampled[rows] == signal.times, arrived[rows], NO_TIME)
    bad = signal.bad
    if len(bad_times := unpacked("bad_times")):
        bad = bad | (np.isnan(signal.values) & np.isin(signal.times, bad_times))
    signal = replace(
        signal,
        bad=bad,
        arrivals=arrivals,
        unit=text("units") or signal.unit,
        description=text("descriptions") or signal.description,
        rejected=signal.rejected + Counter(attrs.get("rejected", {}).get(name, {})),
    )
    return signal.take(bad | ~np.isnan(signal.values)) if attrs.get("own_times") else signal
