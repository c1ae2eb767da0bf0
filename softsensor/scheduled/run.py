"""One run of a sensor over one export."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.names import listing
from softsensor.historian import find_faults
from softsensor.historian.options import several
from softsensor.historian.preparation import ServiceData
from softsensor.historian.signals import Signal
from softsensor.historian.timestamps.microseconds import Times, duration, show_time, to_index
from softsensor.online import Run, SoftSensor
from softsensor.online.results import GOOD, UNCERTAIN
from softsensor.scheduled.lab_results import lab_results
from softsensor.scheduled.readings import Readings
from softsensor.scheduled.recording import Recording, all_times
from softsensor.scheduled.row_times import Grid, RowTimes
from softsensor.scheduled.rows import LATE, STRAY, Filler, Rows
from softsensor.scheduled.state import ExportState, step_of

_NO_TIMES = np.zeros(0, dtype=np.int64)
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class ExportRun:
    """The estimates, the times of earlier rows that they withdraw, and what the user should be told.

    Results that were sampled up to ``trained_until`` cannot test the sensor.
    """

    run: Run
    withdrawn: Sequence[int] = ()
    notes: tuple[str, ...] = ()
    trained_until: pd.Timestamp | None = None


def run_export(sensor: SoftSensor, data: ServiceData, targets: Sequence[str], *, update: bool) -> ExportRun:
    """Estimate the export's rows. With ``update``, skip those already seen and move the sensor on.

    The ``targets`` are looked for among the export's own columns if no laboratory file has them.
    """
    job = _Job(sensor, data, targets)
    if sensor.state_.time is None or not data.process.timed:
        return job.by_row_number(update)
    outcome = job.update() if update else job.replay()
    return replace(outcome, trained_until=to_index(np.array([job.grid.origin]), job.zone)[0])


class _Job:
    def __init__(self, sensor: SoftSensor, data: ServiceData, targets: Sequence[str]) -> None:
        self.sensor, self.data, self.targets, self.export = sensor, data, targets, data.process
        self.state, self.tags, options = ExportState.of(sensor), sensor.used_tags_, data.options
        signals = [self.export.signals[tag] for tag in self.tags if tag in self.export.signals]
        signals = signals or self._other_signals()
        self.listed = all_times([signal.times for signal in signals])
        self.reported = all_times([signal.times[signal.bad | ~np.isnan(signal.values)] for signal in signals])
        self.filler = Filler(
            self._recording(),
            self.tags,
            several(options.get("where")),
            several(options.get("exclude_periods")),
            duration(options["hold"], "hold", allow_zero=True) if "hold" in options else None,
        )
        self.readings = self.filler.readings(self.export)
        self.measured = self._measured(self.readings)
        self.held = {True: sensor.targets_, False: [], None: self.state.held_targets}[options.get("held")]
        self.zone, self.seen = self.export.zone, 0
        if (last := sensor.state_.time) is not None:
            self.zone, self.seen = self.zone if len(self.listed) else last.tz, last.value // 1000
        if self.state.trained_until is None:
            self.state.trained_until = self.seen
        self.grid = Grid(self.filler.recording, self.state.trained_until)

    def _other_signals(self) -> list[Signal]:
        """Return what dates the rows of an export in which every tag that the sensor reads is silent."""
        signals = [signal for signal in self.export.signals.values() if len(signal.times)]
        if signals and self.export.signals.keys().isdisjoint(self.sensor.tags_):
            raise InputError(
                f"The export has none of the sensor's tags, {listing(self.tags, 4)}; it has "
                f"{listing(self.export.signals, 4)}. Check that it is the right file."
            )
        return signals

    def _recording(self) -> Recording:
        recording = self.state.recording
        if recording is None:
            signals = {name: signal for name, signal in self.export.signals.items() if name in self.tags}
            recording = Recording.of(signals, step_of(self.sensor))
            self.state.recording = recording if len(self.reported) > 1 else None
        if (
            "every" in self.data.options
            and (step := duration(self.data.options["every"], "every")) != recording.step
        ):
            return replace(recording, step=step, own_rows=False)
        return recording

    def _measured(self, readings: dict[str, Readings]) -> Times:
        return all_times([readings[tag].measured for tag in self.tags])

    def replay(self) -> ExportRun:
        """Run over every row, and leave the sensor as it is."""
        follows = len(self.listed) and self.listed[0] > max(self.seen, self.state.settled_until or self.seen)
        if not follows:
            self.state.analyses = {}
        readings = self._joined(self.measured) if follows else self.readings
        times = self.grid.rows(self.measured, self.listed, None)
        rows = self.filler.fill(readings, times.shown, self.export).doubting(times.stray, STRAY)
        return ExportRun(self._run(rows, times.slots, times.shown, self._results()))

    def update(self) -> ExportRun:
        """Move the sensor on to the last row that is settled, and estimate any later ones provisionally."""
        state = self.state
        start = max(self.seen, state.settled_until or self.seen)
        fresh = self.measured[self.grid.slot_of(self.measured) > start]
        readings = self._joined(fresh)
        # The sensor's own last row counts as a reading, so that a lone row far after it is in doubt.
        measured = np.union1d(self._measured(readings), [self.seen])
        after = start
        if state.settled_until is None and len(self.reported):
            # The time between the training rows and the first export is no outage, so it gets no rows.
            first = np.append(measured[measured > start], self.reported[0]).min()
            after = max(start, int(self.grid.slot_of(first)) - (self.grid.recording.step or 1))
        times = self.grid.rows(measured, self.reported, after)
        rows = self.filler.fill(readings, times.shown, self.export).doubting(times.stray, STRAY)
        late, final, rest = state.in_gaps(self.measured), slice(times.final), slice(times.final, None)

        runs = [self._late_run(late)] if len(late) else []
        runs.append(
            self._run(rows[final], times.slots[final], times.shown[final], self._results(), keep=True)
        )
        main = runs[-1]
        if len(times.slots[rest]):
            runs.append(self._run(rows[rest], times.slots[rest], times.shown[rest], None))

        withdrawn, state.provisional = state.provisional, times.shown[rest].tolist()
        settled = int(times.slots[final][-1]) if times.final else start
        passed = measured[self.grid.slot_of(measured) <= settled]
        known = max(int(np.searchsorted(self.grid.slot_of(passed), start, side="right")) - 1, 0)
        state.note_gaps(passed[known:], late, self.grid.recording.usual_gap)
        if times.final:
            state.settled_until = settled
        last = int(passed[-1])
        state.readings = {name: each.since(min(last, settled)) for name, each in readings.items()}
        state.store(self.sensor)
        return ExportRun(_concatenated(runs, main), withdrawn, self._notes(times, late))

    def by_row_number(self, update: bool) -> ExportRun:
        """Take every row as the next one, where the sensor or the export has no times."""
        times, export = self.listed, self.export
        filler = self.filler if export.timed else replace(self.filler, hold=0)
        y = pd.DataFrame(np.nan, export.index(times), self.sensor.targets_)
        for target in y:
            sampled = self.data.results.query("target == @target").set_index("sampled")["value"]
            if sampled.empty and target in self.targets and target in export.signals:
                sampled = pd.Series(export.signals[target].values, export.index(export.signals[target].times))
            sampled = sampled.dropna()
            sampled = sampled[sampled.diff() != 0] if target in self.held else sampled
            y[target] = sampled.groupby(level=0).mean()
        rows = filler.fill(self.readings, times, export)
        run = (self.sensor.catch_up if update else self.sensor.replay)(self._frame(rows.X, y.index), y)
        notes = ("The rows have no times, so all were taken as new. Give each row only once.",)
        return ExportRun(_amended(run, rows, y.index), notes=notes if update else ())

    def _joined(self, fresh: Times) -> dict[str, Readings]:
        """Join the readings to those left over. A left-over one after the ``fresh`` ones was misdated."""
        until = int(fresh[0]) if len(fresh) else _NEVER
        left = self.state.readings
        return {
            name: each.after(left[name], until) if name in left else each
            for name, each in self.readings.items()
        }

    def _results(self) -> pd.DataFrame | None:
        return lab_results(
            self.data.results, self.export, self.targets, self.held, self.grid, self.state, self.zone
        )

    def _frame(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        frame = pd.DataFrame(values, index, self.tags)
        frame.attrs["units"] = {name: signal.unit for name, signal in self.export.signals.items()}
        return frame

    def _run(
        self, rows: Rows, slots: Times, shown: Times, results: pd.DataFrame | None, *, keep: bool = False
    ) -> Run:
        index = to_index(slots, self.zone)
        quality = pd.DataFrame(rows.uncertain, index, self.tags) if rows.uncertain.any() else None
        if results is not None and len(index) and self.data.options.get("steady_only"):
            unsteady = ~find_faults(self._frame(rows.X, index)).steady
            results = results[~unsteady.asof(pd.DatetimeIndex(results["sampled"])).eq(True).to_numpy()]
        call = self.sensor.catch_up if keep else self.sensor.replay
        run = call(self._frame(rows.X, index), results=results, quality=quality)
        return _amended(run, rows, to_index(shown, self.zone))

    def _late_run(self, late: Times) -> Run:
        """Estimate rows that the sensor passed for want of readings, and whose readings have come since."""
        times = self.grid.rows(self.measured, _NO_TIMES, None)
        wanted = np.isin(times.slots, self.grid.slot_of(late))
        rows = self.filler.fill(self.readings, times.shown[wanted], self.export).doubting(True, LATE)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return self._run(rows, times.slots[wanted], times.shown[wanted], None)

    def _notes(self, times: RowTimes, late: Times) -> tuple[str, ...]:
        notes = []
        if times.stray.any():
            first = show_time(int(times.shown[times.stray][0]), self.zone)
            notes.append(
                f"The time {first} is far after the other rows. The sensor has not moved on to it, and will "
                "only if the next export carries on from there."
            )
        last = self.reported[-1] if len(self.reported) else self.seen
        if blank := int((self.listed > max(last, self.seen)).sum()):
            notes.append(
                f"Passed over {counted(blank, 'empty row')} at the end; a later export may fill them."
            )
        if len(late):
            notes.append(
                f"{counted(len(late), 'row')} came after the sensor had passed that time. They have "
                "estimates, but those are Uncertain and the sensor has not learnt from them."
            )
        return tuple(notes)


def _amended(run: Run, rows: Rows, index: pd.Index) -> Run:
    """Give a run the times of its readings, and what only the export can tell about its rows."""
    status, reason = (
        run.status.to_numpy(dtype=object, copy=True),
        run.reason.to_numpy(dtype=object, copy=True),
    )
    doubted = rows.doubt != ""
    status[doubted & (status == GOOD)] = UNCERTAIN
    reason[doubted] = [
        "; ".join(filter(None, pair)) for pair in zip(rows.doubt[doubted], reason[doubted], strict=True)
    ]
    reason = np.where(rows.excluded != "", rows.excluded, reason)
    tables = {name: getattr(run, name).set_axis(index) for name in _by_row(run)}
    tables |= {
        "status": pd.Series(status, index, object, "status"),
        "reason": pd.Series(reason, index, object, "reason"),
    }
    return replace(run, **tables)


def _concatenated(runs: list[Run], main: Run) -> Run:
    parts = [run for run in runs if len(run.status)] or [main]
    return replace(main, **{name: pd.concat([getattr(run, name) for run in parts]) for name in _by_row(main)})


def _by_row(run: Run) -> list[str]:
    """Return the names of the run's tables that have a row for each row of the export."""
    names = [part.name for part in fields(run) if part.name != "lab"]
    return [name for name in names if isinstance(getattr(run, name), pd.DataFrame | pd.Series)]
