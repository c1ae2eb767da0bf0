"""Readings at their own times, and the value that each tag holds at any other time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times

# The codes of a reading's own quality.
GOOD, UNCERTAIN, BAD = range(3)


@dataclass(frozen=True, eq=False)
class Readings:
    """A list of readings, in which those of each name are in time order. The arrays have shape (readings,).

    ``columns`` holds positions in ``names``. A value stands until the next one of its name, but no
    longer than its entry in ``holds``. NaN is a loss of signal.
    """

    names: tuple[str, ...]
    columns: Times
    times: Times
    values: Array
    quality: Array
    holds: Times

    @classmethod
    def of(cls, names: Sequence[str], parts: Sequence[tuple[Times, Array, Array, Times]] = ()) -> "Readings":
        """Join the times, values, quality codes and holds of each name."""
        columns = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        nothing = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int8), np.zeros(0, np.int64)
        return cls(tuple(names), columns, *map(np.concatenate, zip(nothing, *parts, strict=True)))

    def __getitem__(self, which: Mask | Times) -> "Readings":
        return Readings(self.names, *(part[which] for part in self._parts))

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.columns, self.times, self.values, self.quality, self.holds

    def measured(self, columns: int) -> Times:
        """Return the times at which any of the first so many names has a value."""
        return np.unique(self.times[(self.columns < columns) & ~np.isnan(self.values)])

    def at(self, times: Times) -> tuple[Array, Times, Array]:
        """Return each name's latest value at ``times``, its age and its quality, each (rows, names).

        The value is NaN before the first reading, and once it has been held for too long.
        """
        places = self._latest(times)
        values, ages = (
            np.append(self.values, np.nan)[places],
            times[:, None] - np.append(self.times, 0)[places],
        )
        values[ages > np.append(self.holds, 0)[places]] = np.nan
        return values, ages, np.append(self.quality, np.int8(GOOD))[places]

    def after(self, earlier: "Readings", until: int) -> "Readings":
        """Put in front those of the ``earlier`` readings that precede ``until``. At one time, ours win."""
        kept, columns = earlier.times < until, earlier.columns
        if earlier.names != self.names:
            places = {name: place for place, name in enumerate(self.names)}
            columns = np.array([places.get(name, -1) for name in earlier.names], np.int64)[columns]
            kept &= columns >= 0
        parts = zip((columns, *earlier._parts[1:]), self._parts, strict=True)
        joined = Readings(self.names, *(np.concatenate([old[kept], new]) for old, new in parts))
        overlap = earlier.times[kept].max(initial=NO_TIME) > self.times.min(initial=until)
        return joined[np.argsort(joined.times, kind="stable")] if overlap else joined

    def since(self, time: int) -> "Readings":
        """Return what rows after ``time`` can still depend on."""
        latest = self._latest(np.array([time]))[0]
        rest = np.concatenate([latest[latest >= 0], np.flatnonzero(self.times > time)])
        left = self[rest[np.argsort(self.columns[rest], kind="stable")]]
        same = np.diff(left.columns) == 0
        left = left[np.append(~same | (np.diff(left.times) > 0), True)[: len(rest)]]
        # A tag that stays dead would otherwise add to this with every export.
        lost = np.isnan(left.values)
        return left[np.append(True, (np.diff(left.columns) > 0) | ~lost[1:] | ~lost[:-1])[: len(lost)]]

    def _latest(self, times: Times) -> Times:
        """Return the position of each name's latest reading at ``times`` (rows, names), or -1."""
        places = np.full((len(times) + 1, len(self.names)), -1)
        first_row = np.searchsorted(times, self.times)
        np.maximum.at(
            places.reshape(-1), first_row * len(self.names) + self.columns, np.arange(len(first_row))
        )
        return np.maximum.accumulate(places[:-1], axis=0)
