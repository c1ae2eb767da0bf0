"""Where a running sensor stands in its raw readings, and the rows that the next ones give."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from softsensor.checks.interpolation import interpolated_rows
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Times, Zone, show_time
from softsensor.preparation.readings import GOOD, Readings
from softsensor.preparation.recording import all_times
from softsensor.preparation.rules import Preparation, PreparedRows
from softsensor.preparation.service.row_times import RowTimes, SensorGrid

INTERPOLATED = "The export's values for this row are interpolated, not measured"
STRAY = "This row's time is far after the others, and may be wrong"
LATE = "These readings came after later ones, so the estimate was made afterwards"

_MOST_GAPS = 200
# The moments whose readings are kept, since the sensor can undo the last three.
_UNDONE = 4
_NO_TIMES = np.zeros(0, dtype=np.int64)
_NEVER = np.iinfo(np.int64).max


class Batch(NamedTuple):
    """Rows, with the ``slots`` that they have on the sensor's grid and the times that are ``shown``."""

    rows: PreparedRows
    slots: Times
    shown: Times

    def part(self, rows: slice | Array) -> "Batch":
        return Batch(self.rows.part(rows), self.slots[rows], self.shown[rows])

    @property
    def ticks(self) -> Times:
        """The times that the sensor is given; see :meth:`SensorGrid.tick_of`."""
        return np.minimum(self.slots, self.shown)


class Update(NamedTuple):
    """What a table adds: ``final`` rows, ``provisional`` ones after them, and ``late`` ones for old gaps."""

    feed: "Feed"
    final: Batch
    provisional: Batch
    late: Batch
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Feed:
    """The running state of a :class:`Preparation`. Times are in microseconds.

    Attributes
    ----------
    trained_until : int or None
        The last row before the first raw readings came, which is also the origin of the grid.
    settled_until : int or None
        The last row of a table that no later readings can change.
    readings : Readings
        Those that the next rows still depend on.
    analyses : dict of (int, float)
        The time and value of the last reading of each held analyser.
    provisional : list of int
        The times of the rows that the next table replaces or withdraws.
    gaps : list of [int, int]
        The latest stretches without readings, each from the reading before it to the one after.
    last_output : array of shape (4, targets), or None
        The estimate, limits and bias of the last row, unless it was Bad. A row without news holds them.
    estimates_checksum : int or None
        The CRC-32 of the estimates file as the last scheduled run left it.
    """

    trained_until: int | None = None
    settled_until: int | None = None
    readings: Readings = field(default_factory=lambda: Readings.of(()))
    analyses: dict[str, tuple[int, float]] = field(default_factory=dict)
    provisional: list[int] = field(default_factory=list)
    gaps: list[list[int]] = field(default_factory=list)
    last_output: Array | None = None
    estimates_checksum: int | None = None

    def grid(self, preparation: Preparation, seen: int) -> SensorGrid:
        """Return the rows of a sensor whose last one was at the time ``seen``."""
        return SensorGrid(preparation.recording, seen if self.trained_until is None else self.trained_until)

    def last_reading(self, before: int) -> int | None:
        """Return the time of the last reading up to ``before``."""
        earlier = self.readings.times[self.readings.times <= before]
        return int(earlier.max()) if len(earlier) else None

    def take(
        self, preparation: Preparation, reading: Readings, time: int, seen: int | None
    ) -> tuple["Feed", Batch, bool]:
        """Take the readings of one moment. Without the time ``seen`` of the last row, they are a row.

        Return the new state; the rows that they complete, followed by this moment's own; and whether that
        one is complete too. If it is not, more readings may come for it.
        """
        slots, complete = [time], True
        if seen is not None and preparation.recording.step:
            # The live service may keep to other times than training did.
            origin = (
                int(self.grid(preparation, seen).slot_of(np.array(seen)))
                if preparation.recording.own_rows
                else seen
            )
            slots, complete = SensorGrid(preparation.recording, origin).completed(
                self.last_reading(time), time
            )
        readings, shown = reading.after(self.readings, time + 1), np.array([*slots[:-1], time])
        rows = preparation.rows(readings, shown)
        left = (
            readings.since(np.unique(readings.times)[-_UNDONE:].min(initial=time))
            if preparation.holds_values
            else reading
        )
        return (
            replace(self, readings=left),
            Batch(rows, np.array(slots), shown if complete else np.array(slots)),
            complete,
        )

    def replay(self, preparation: Preparation, table: "RawTable", seen: int) -> tuple["Feed", Batch]:
        """Return all the rows of a table, and the state from which they start."""
        follows = len(table.listed) and table.listed[0] > max(seen, self.settled_until or seen)
        start = self if follows else replace(self, last_output=None)
        readings = table.readings.after(self.readings, _first(table.measured))
        times = self.grid(preparation, seen).rows(table.measured, table.listed, None)
        return start, _batch(preparation, readings, times)

    def update(self, preparation: Preparation, table: "RawTable", seen: int) -> Update:
        """Return the rows of a table that are new to a sensor whose last row was at the time ``seen``."""
        grid = self.grid(preparation, seen)
        start = max(int(grid.slot_of(np.array(seen))), self.settled_until or seen)
        fresh = table.measured[grid.slot_of(table.measured) > start]
        # A left-over reading that is later than the fresh ones was misdated.
        readings = table.readings.after(self.readings, _first(fresh))
        # The sensor's own last row counts as a reading, so that a lone row far after it is in doubt.
        measured = np.union1d(readings.measured(len(preparation.tags)), [seen])
        after = start
        if self.settled_until is None and len(table.reported):
            # The time between the training rows and the first export is no outage, so it gets no rows.
            first = np.append(measured[measured > start], table.reported[0]).min()
            after = max(start, int(grid.slot_of(first)) - (grid.recording.step or 1))
        times = grid.rows(measured, table.reported, after)
        batch, late = _batch(preparation, readings, times), self._in_gaps(table.measured)

        settled = int(times.slots[times.final - 1]) if times.final else start
        passed = measured[grid.slot_of(measured) <= settled]
        known = max(int(np.searchsorted(grid.slot_of(passed), start, side="right")) - 1, 0)
        feed = replace(
            self,
            trained_until=grid.origin,
            settled_until=settled if times.final else self.settled_until,
            readings=readings.since(min(int(passed[-1]), settled)),
            provisional=times.shown[times.final :].tolist(),
            gaps=self._gaps(passed[known:], late, max(grid.recording.usual_gap, 2 * grid.recording.silence)),
        )
        missed = batch.part(slice(0))
        if len(late):
            missed = _batch(preparation, table.readings, grid.rows(table.measured, _NO_TIMES, None))
            missed = missed.part(np.isin(missed.slots, grid.slot_of(late)))
            missed = missed._replace(rows=missed.rows.doubting(True, LATE))
        final, provisional = batch.part(slice(times.final)), batch.part(slice(times.final, None))
        return Update(feed, final, provisional, missed, _notes(table, times, late, seen))

    def _in_gaps(self, times: Times) -> Times:
        edges = np.ravel(self.gaps)
        return times[(np.searchsorted(edges, times) % 2 == 1) & ~np.isin(times, edges)]

    def _gaps(self, measured: Times, late: Times, longest: int) -> list[list[int]]:
        """Add the gaps of over ``longest`` between the times ``measured``; narrow old ones by ``late``."""
        stretches = [np.r_[a, late[(a < late) & (late < b)], b] for a, b in self.gaps] + [measured]
        found = [
            times[i : i + 2].tolist() for times in stretches for i in np.flatnonzero(np.diff(times) > longest)
        ]
        return found[-_MOST_GAPS:]


class RawTable(NamedTuple):
    """The readings in an export or a data frame.

    ``listed`` has the times of all its rows, ``reported`` of those with a value or an error, and
    ``measured`` of those with a value that the sensor can use.
    """

    readings: Readings
    listed: Times
    reported: Times
    measured: Times
    zone: Zone

    @classmethod
    def of(cls, preparation: Preparation, export: Export, quality: dict[str, Array] | None) -> "RawTable":
        readings = preparation.with_lines_doubted(preparation.readings(export, quality))
        return cls(
            readings, *times_in(preparation, export), readings.measured(len(preparation.tags)), export.zone
        )


def times_in(preparation: Preparation, export: Export) -> tuple[Times, Times]:
    """Return the times of an export's rows, and of those with a value or an error."""
    # If every tag that the sensor reads is silent, the others date the rows.
    signals = [export.signals[tag] for tag in preparation.tags if tag in export.signals]
    signals = signals or list(export.signals.values())
    reported = [signal.times[signal.bad | ~np.isnan(signal.values)] for signal in signals]
    return all_times([signal.times for signal in signals]), all_times(reported)


def _first(times: Times) -> int:
    return int(times[0]) if len(times) else _NEVER


def _batch(preparation: Preparation, readings: Readings, times: RowTimes) -> Batch:
    rows = preparation.rows(readings, times.shown)
    # One reason for a whole row says more than the same one for each tag.
    filled_in = interpolated_rows(rows.X) & ~rows.stale
    rows.quality[filled_in[:, None] & ~np.isnan(rows.X)] = GOOD
    return Batch(
        rows.doubting(filled_in, INTERPOLATED).doubting(times.stray, STRAY), times.slots, times.shown
    )


def _notes(table: RawTable, times: RowTimes, late: Times, seen: int) -> tuple[str, ...]:
    notes = []
    if times.stray.any():
        notes.append(
            f"The time {show_time(int(times.shown[times.stray][0]), table.zone)} is far after the other "
            "rows. The sensor has not moved on to it, and will only if the next export carries on from there."
        )
    if blank := int((table.listed > np.append(table.reported, seen).max()).sum()):
        notes.append(f"Passed over {counted(blank, 'empty row')} at the end; a later export may fill them.")
    if len(late):
        notes.append(
            f"{counted(len(late), 'row')} came after the sensor had passed that time. They have "
            "estimates, but those are Uncertain and the sensor has not learnt from them."
        )
    return tuple(notes)
