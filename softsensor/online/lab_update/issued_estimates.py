"""The estimates issued on the latest rows, kept for the results that are still to come."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from softsensor.core.arrays import Array


class Trust(IntEnum):
    """What a row's readings are worth to a result that was sampled on it."""

    SOUND = 0
    TROUBLED = 1
    MOSTLY_REPLACED = 2
    USELESS = 3


@dataclass(eq=False)
class IssuedEstimates:
    """A ring of fixed size. Row number ``n`` stands at ``n % size``, and ``count`` is the next number.

    ``issued`` (size, 3, targets) holds each estimate with its limits, in the units that the model was
    fitted to. ``units``, the imputation ``variance`` and the ``results`` taken have shape (size, targets).
    """

    ticks: Array
    records: Array
    variance: Array
    trust: Array
    issued: Array
    units: Array
    results: Array
    first: int
    count: int

    @classmethod
    def empty(cls, size: int, width: int, targets: int, first: int) -> "IssuedEstimates":
        ticks, records, trust = np.zeros(size, np.int64), np.zeros((size, width)), np.zeros(size, np.int8)
        issued, units, results = (np.full((size, *shape, targets), np.nan) for shape in ([3], [], []))
        return cls(ticks, records, np.zeros((size, targets)), trust, issued, units, results, first, first)

    @property
    def last_tick(self) -> int:
        return self.ticks.item((self.count - 1) % len(self.ticks))

    @property
    def oldest(self) -> int:
        """The number of the first row that it still holds."""
        return max(self.first, self.count - len(self.ticks))

    def tick_of(self, row: int) -> int:
        return self.ticks.item(row % len(self.ticks))

    def add(
        self,
        ticks: Array,
        records: Array,
        variance: Array | None,
        trust: Array | None,
        issued: Array,
        units: Array,
    ) -> None:
        """Append rows. None stands for no imputation, and for sound rows."""
        size = len(self.ticks)
        start, kept = self.count % size, slice(-size, None)
        self.count += len(ticks)
        places: slice | Array = slice(start, start + len(ticks))
        if start + len(ticks) > size:
            ticks, records, issued, units = ticks[kept], records[kept], issued[kept], units[kept]
            places = np.arange(self.count - len(ticks), self.count) % size
        self.ticks[places], self.records[places] = ticks, records
        self.issued[places], self.units[places], self.results[places] = issued, units, np.nan
        self.variance[places] = 0.0 if variance is None else variance[kept]
        self.trust[places] = 0 if trust is None else trust[kept]

    def holds(self, row: int) -> bool:
        return self.oldest <= row < self.count

    def row_at(self, tick: int) -> int:
        """Return the number of the last row at or before ``tick``; one that is gone if there is none."""
        start, count = self.oldest % len(self.ticks), self.count - self.oldest
        before_wrap = self.ticks[start : start + count]
        parts = before_wrap, self.ticks[: count - len(before_wrap)]
        return self.oldest + sum(int(part.searchsorted(tick, side="right")) for part in parts) - 1
