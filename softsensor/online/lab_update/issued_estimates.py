"""What the sensor said on its latest rows, kept for the results that are still to come."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array


@dataclass(eq=False)
class History:
    """A ring of fixed size. Row number ``n`` stands at ``n % size``, and ``count`` is the next number.

    ``said`` (size, 3, targets) holds each estimate with its limits, in the units that the model was
    fitted to and NaN if the row was Bad. ``results`` (size, targets) holds the result taken for it.
    """

    ticks: Array
    records: Array
    said: Array
    units: Array
    results: Array
    first: int
    count: int

    @classmethod
    def empty(cls, size: int, width: int, targets: int, first: int) -> "History":
        said, units, results = (np.full((size, *shape, targets), np.nan) for shape in ([3], [], []))
        return cls(
            np.zeros(size, dtype=np.int64), np.zeros((size, width)), said, units, results, first, first
        )

    @property
    def last_tick(self) -> int:
        return int(self.ticks[(self.count - 1) % len(self.ticks)])

    def add(self, ticks: Array, records: Array, said: Array, units: Array) -> None:
        size = len(self.ticks)
        start = self.count % size
        self.count += len(ticks)
        places: slice | Array = slice(start, start + len(ticks))
        if start + len(ticks) > size:
            ticks, records, said, units = ticks[-size:], records[-size:], said[-size:], units[-size:]
            places = np.arange(self.count - len(ticks), self.count) % size
        self.ticks[places], self.records[places] = ticks, records
        self.said[places], self.units[places], self.results[places] = said, units, np.nan

    def holds(self, row: int) -> bool:
        return max(self.first, self.count - len(self.ticks)) <= row < self.count

    def row_at(self, tick: int) -> int:
        """Return the number of the last row at or before ``tick``; one that is gone if there is none."""
        oldest = max(self.first, self.count - len(self.ticks))
        ordered = self.ticks[np.arange(oldest, self.count) % len(self.ticks)]
        return oldest + int(np.searchsorted(ordered, tick, side="right")) - 1
