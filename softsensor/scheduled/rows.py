"""The values on the sensor's rows, and which of them were not really measured there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian import parse_condition
from softsensor.historian.diagnostics.faults import tag_faults
from softsensor.historian.resampling.row_filters import in_period
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Mask, Times
from softsensor.scheduled.interpolation import interpolated_rows
from softsensor.scheduled.readings import Readings
from softsensor.scheduled.recording import Recording, TagRecording

HELD = "The export has no new reading for this row, so the last values are held"
INTERPOLATED = "The export's values for this row are interpolated, not measured"
STRAY = "This row's time is far after the others, and may be wrong"
LATE = "These readings came after later ones, so the estimate was made afterwards"


@dataclass(frozen=True, eq=False)
class Rows:
    """``X`` and ``uncertain`` have shape (rows, tags), and the others (rows,).

    ``doubt`` says why a whole row is not Good, and ``excluded`` why it is to have no estimate; else "".
    """

    X: Array
    uncertain: Mask
    doubt: Array
    excluded: Array

    def __getitem__(self, rows: slice | Mask) -> "Rows":
        return Rows(self.X[rows], self.uncertain[rows], self.doubt[rows], self.excluded[rows])

    def doubting(self, rows: Mask | bool, reason: str) -> "Rows":
        """Return the rows, with ``reason`` given for those of them that are marked."""
        return replace(self, doubt=np.where(rows, reason, self.doubt))


@dataclass(frozen=True, eq=False)
class Filler:
    """Fills rows for a sensor that reads ``tags``. ``hold`` replaces each tag's own limit, if given."""

    recording: Recording
    tags: Sequence[str]
    conditions: Sequence[str]
    excluded_periods: Sequence[str]
    hold: int | None

    def readings(self, export: Export) -> dict[str, Readings]:
        """Return the readings of each tag, and 1 or 0 for whether each condition holds, under its text."""
        found = {tag: Readings.of(export.signals.get(tag), dense=self._kind(tag).dense) for tag in self.tags}
        for text in self.conditions:
            condition = parse_condition(text, export.matches)
            signal = export.signals[export.find(condition.tag)] if export.matches(condition.tag) else None
            read = Readings.of(signal, dense=self._kind(condition.tag).dense)
            if signal is not None and signal.states:
                holds = np.isin(read.values, np.flatnonzero([condition.holds(s) for s in signal.states]))
            else:
                holds = condition.holds_for(read.values)
            found[text] = Readings(read.times, np.where(np.isnan(read.values), np.nan, holds))
        return found

    def fill(self, readings: Mapping[str, Readings], times: Times, export: Export) -> Rows:
        """Give each of ``times`` the latest value of every tag."""
        shape, step = (len(times), len(self.tags)), self.recording.step or 1
        X, uncertain, measured = (
            np.empty(shape),
            np.empty(shape, dtype=bool),
            np.zeros(len(times), dtype=bool),
        )
        for j, tag in enumerate(self.tags):
            kind = self._kind(tag)
            X[:, j], ages = _held(readings[tag], times, kind)
            uncertain[:, j] = (ages > kind.usual_gap) | _on_a_line(readings[tag], times, kind)
            measured |= (ages < step) & ~np.isnan(X[:, j])
        empty = np.isnan(X).all(axis=1)
        # One reason for a whole row says more than the same one for each tag.
        filled_in = interpolated_rows(X)
        uncertain &= ~np.isnan(X) & (measured & ~filled_in)[:, None]
        nothing = np.full(len(times), "", dtype=object)
        rows = Rows(X, uncertain, nothing, nothing.copy())
        rows = rows.doubting(filled_in, INTERPOLATED).doubting(~measured & ~empty, HELD)
        for text in self.conditions:
            holds, _ = _held(readings[text], times, self._kind(parse_condition(text, export.matches).tag))
            rows = rows.doubting(np.isnan(holds) & ~empty, f"It is not known whether {text}")
            rows.excluded[holds == 0] = f"The condition {text} is not met"
        for period in self.excluded_periods if len(times) else ():
            rows.excluded[in_period(period, times, export)] = f"The period {period} is left out"
        X[rows.excluded != ""] = np.nan
        return rows

    def _kind(self, tag: str) -> TagRecording:
        kind = self.recording.tag(tag)
        if self.hold is None:
            return kind
        return replace(kind, hold=self.hold, dense=False)


def _held(readings: Readings, times: Times, kind: TagRecording) -> tuple[Array, Times]:
    values, ages = readings.at(times)
    return np.where(ages <= kind.hold, values, np.nan), ages


def _on_a_line(readings: Readings, times: Times, kind: TagRecording) -> Mask:
    """Mark the times whose value lies within a straight stretch, unless that is usual for the tag."""
    if kind.straight:
        return np.zeros(len(times), dtype=bool)
    known = readings.measured
    flags = tag_faults(known, readings.values[~np.isnan(readings.values)]).interpolated
    return np.append(False, flags)[np.searchsorted(known, times, side="right")]
