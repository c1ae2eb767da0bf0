"""Which rows an export holds for the sensor, and which of them no later export can change."""

import time
from dataclasses import dataclass

import numpy as np

from softsensor.historian.timestamps.microseconds import DAY, SECOND, Mask, Times
from softsensor.preparation.recording import Recording

# After this many rows without a reading, no more are listed until the next one.
_LONGEST_GAP = 10_000
# A gap sets the last readings apart if it is this many times the export's usual spacing, and the rows'.
_APART = 3
# Up to this many readings after such a gap may be misdated. More are believed, unless they lie ahead of
# the computer's clock by more than any time zone explains.
_MOST_STRAYS = 2


@dataclass(frozen=True, eq=False)
class RowTimes:
    """Rows in time order; each array has shape (rows,).

    ``slots`` are the times that the sensor is given, which keep to its spacing. ``shown`` are the times of
    the readings, which differ where a table lies off that grid. The first ``final`` rows are settled, and
    the others may yet change. ``stray`` marks those whose time is in doubt.
    """

    slots: Times
    shown: Times
    final: int
    stray: Mask


@dataclass(frozen=True)
class SensorGrid:
    """The sensor's rows: at ``origin`` and every ``recording.step`` from there, or at each reading.

    The origin is the last training row.
    """

    recording: Recording
    origin: int

    def slot_of(self, times: Times) -> Times:
        """Return the row that each reading belongs to: the nearest in a table of rows, or else the next."""
        if (step := self.recording.step) is None:
            return times
        early = step // 2 if self.recording.own_rows else 0
        return self.origin - (self.origin + early - times) // step * step

    def tick_of(self, times: Times) -> Times:
        """Return the time under which the sensor knows the row of each reading.

        A table's row that comes early keeps its own, so that a sample drawn after it is matched with it.
        """
        slots = self.slot_of(times)
        return np.minimum(slots, times) if self.recording.own_rows else slots

    def row_of_sample(self, times: Times) -> Times:
        """Return the last row at or before each time."""
        step = self.recording.step
        return times if step is None else times - (times - self.origin) % step

    def completed(self, previous: int | None, time: int) -> tuple[list[int], bool]:
        """Return the rows after the origin that a reading at ``time`` completes, followed by its own row.

        Also say whether that one is complete. ``previous`` is the time of the reading before, and the rows
        after it count only while it is fresh.
        """
        step, rows = self.recording.step or 1, []
        if previous is not None:
            first = max(previous + (self.origin - previous) % step, self.origin + step)
            rows = list(range(first, min(time, previous + self.recording.silence), step))
        following, own = (rows[-1] if rows else self.origin) + step, int(self.slot_of(np.array(time)))
        measured = np.array([time] if previous is None else [previous, time])
        return [*rows, max(own, following)], following <= own <= self._settled_until(measured)

    def rows(self, measured: Times, listed: Times, after: int | None) -> RowTimes:
        """Return the rows for readings at the times ``measured``, in an export with rows at ``listed``.

        They start just ``after`` a row if that is given, and otherwise with the export.
        """
        passed = 0 if after is None else np.count_nonzero(self.slot_of(measured) <= after)
        believed = measured[: self._believed(measured, int(passed))]
        strays = measured[len(believed) :]
        listed = np.union1d(believed, listed[listed < strays[0]] if len(strays) else listed)
        slots = self._slots(listed, after)
        final = int(np.searchsorted(slots, self._settled_until(believed), "right")) if len(believed) else 0
        stray_slots = np.setdiff1d(self.slot_of(strays), slots)
        stray = np.arange(len(slots) + len(stray_slots)) >= len(slots)
        slots = np.concatenate([slots, stray_slots])
        return RowTimes(slots, self._shown(slots, measured), final, stray)

    def _believed(self, measured: Times, passed: int) -> int:
        """Return how many readings are left without the last ones, if those stand apart from the rest.

        The first ``passed`` of them are behind the sensor already, and so beyond doubt.
        """
        gaps, count = np.diff(measured), len(measured)
        usual = np.quantile(gaps[:-1], 0.5, method="lower") if len(gaps) > 1 else 0
        limit = max(self.recording.usual_gap, _APART * usual, _APART * (self.recording.step or 0))
        tomorrow = time.time() * SECOND + DAY
        for first in np.flatnonzero(gaps > limit)[::-1] + 1:
            into_the_future = measured[first - 1] < tomorrow < measured[first]
            if first < passed or (count - first > _MOST_STRAYS and not into_the_future):
                break
            count = int(first)
        return count

    def _settled_until(self, measured: Times) -> int:
        """Return the time up to which the rows have all the readings that they will get."""
        step, last = self.recording.step, int(measured[-1])
        one_a_row = len(measured) < 2 or 2 * (last - measured[-2]) > (step or 0)
        return max(last, int(self.slot_of(measured[-1]))) if self.recording.own_rows and one_a_row else last

    def _slots(self, listed: Times, after: int | None) -> Times:
        step = self.recording.step
        if not len(listed):
            return listed
        occupied = np.unique(self.slot_of(listed))
        if after is not None:
            occupied = np.append(after, occupied[occupied > after])
        if step is not None:
            counts = np.minimum(np.diff(occupied, append=occupied[-1] + step) // step, _LONGEST_GAP)
            since = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            occupied = np.repeat(occupied, counts) + step * since
        slots = occupied if after is None else occupied[1:]
        return slots[slots <= self._settled_until(listed)]

    def _shown(self, slots: Times, measured: Times) -> Times:
        """Return the time of each row's own reading: the last one up to its slot, or else the next."""
        if not self.recording.own_rows or not len(measured):
            return slots
        following = np.searchsorted(measured, slots, side="right")
        shown = slots
        for near in (measured[following.clip(max=len(measured) - 1)], measured[(following - 1).clip(min=0)]):
            shown = np.where(self.slot_of(near) == slots, near, shown)
        return shown
