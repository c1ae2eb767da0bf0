"""A table of raw readings, from a file or from Python, run through a sensor's preparation and its engine."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning
from softsensor.historian.frames import restore
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import NO_TIME, to_index
from softsensor.online import tables
from softsensor.online.clock import Span
from softsensor.online.engine import Engine
from softsensor.online.intake.prepared_rows import Given, checked, run_rows
from softsensor.online.intake.rules import (
    amended,
    cells_by_name,
    for_names,
    is_rejected,
    names_for,
    raw_columns,
)
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.replay import CheckedTable
from softsensor.online.results import BAD, REJECTED, STOPPED_REASON, UNCERTAIN, Run
from softsensor.preparation.rules import HELD, Preparation
from softsensor.preparation.service.feed import Batch, Feed, RawTable, times_in
from softsensor.preparation.service.results import new_results, prepared_results, rejected

_NUMBERS = ("estimate", "lower", "upper", "bias")


@dataclass(frozen=True, eq=False)
class ExportRun:
    """The estimates, the times of earlier rows that they withdraw, and what the user should be told.

    Results that were sampled up to ``trained_until`` cannot test the sensor.
    """

    run: Run
    withdrawn: Sequence[int] = ()
    notes: tuple[str, ...] = ()
    trained_until: pd.Timestamp | None = None


@dataclass(eq=False)
class RawRun:
    """One run. To ``keep`` is to leave ``engine`` and ``feed`` after the last row that is settled."""

    engine: Engine
    delay: Span
    preparation: Preparation
    feed: Feed
    keep: bool

    def over_table(self, given: Given) -> Run:
        """Run over the arguments of ``SoftSensor.replay``."""
        if not isinstance(given.X, pd.DataFrame) and np.ndim(given.X) == 2:
            names = names_for(np.shape(given.X)[1], self.engine, self.preparation)
            given = given._replace(X=pd.DataFrame(given.X, columns=names))
        table = checked(self.engine, self.delay, given._replace(quality=None))
        by_row = self.preparation.by_row or not table.stamped
        export, quality = self._as_export(given, table, by_row)
        if by_row:
            return self._by_row_number(export, quality, given, table)
        running = table.rows.running
        stops = None if running is None else pd.Series(running, table.rows.ticks)
        return self._by_time(export, quality, self._results(table), stops).run

    def over_export(self, export: Export, results: pd.DataFrame) -> ExportRun:
        """Run over an export, and ``results`` as :func:`prepared_results` takes them."""
        if self.engine.clock.timed and export.timed:
            return self._by_time(export, None, results, None)
        index = export.index(times_in(self.preparation, export)[0])
        y = pd.DataFrame(np.nan, index, self.engine.targets)
        for target, own in results.dropna(subset="value").groupby("target"):
            y[target] = own.groupby("sampled")["value"].mean()
        given = Given(pd.DataFrame(np.nan, index, self.engine.inputs), y)
        run = self._by_row_number(export, None, given, checked(self.engine, self.delay, given))
        notes = ("The rows have no times, so all were taken as new. Give each row only once.",)
        return ExportRun(run, notes=notes if self.keep else ())

    def _by_time(
        self,
        export: Export,
        quality: dict[str, Array] | None,
        results: pd.DataFrame,
        running: pd.Series | None,
    ) -> ExportRun:
        preparation, seen = self.preparation, self.engine.history.last_tick
        table, grid = RawTable.of(preparation, export, quality), self.feed.grid(preparation, seen)
        zone, withdrawn = export.zone if len(table.listed) else self.engine.clock.zone, self.feed.provisional
        trained_until = to_index(np.array([grid.origin]), zone)[0]
        if not self.keep:
            self.feed, batch = self.feed.replay(preparation, table, seen)
            self.feed, due, refused = prepared_results(preparation, self.feed, grid, results)
            run = _with_rejected(
                self._run(batch, zone, running, due), refused[refused["sampled"] > trained_until]
            )
            return ExportRun(run, trained_until=trained_until)
        update = self.feed.update(preparation, table, seen)
        self.feed, due, refused = prepared_results(preparation, update.feed, grid, results)
        runs = []
        if len(update.late.slots):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                runs.append(replace(self, feed=Feed(), keep=False)._run(update.late, zone, running))
        runs.append(main := self._run(update.final, zone, running, due))
        if len(update.provisional.slots):
            runs.append(replace(self, keep=False)._run(update.provisional, zone, running))
        parts = [run for run in runs if len(run.status)] or [main]
        joined = {
            name: pd.concat([getattr(run, name) for run in parts]) for name in (*_NUMBERS, "status", "reason")
        }
        main = _with_rejected(main, refused[refused["sampled"] > to_index(np.array([seen]), zone)[0]])
        return ExportRun(replace(main, **joined), withdrawn, update.notes, trained_until)

    def _run(
        self, batch: Batch, zone: Any, running: pd.Series | None, results: pd.DataFrame | None = None
    ) -> Run:
        """Run the engine over a batch. It is not given the stale rows, which are empty in training too."""
        rows, index = batch.rows, to_index(batch.ticks, zone)
        X = pd.DataFrame(np.where(rows.stale[:, None], np.nan, rows.X), index, self.engine.inputs)
        ran = None
        if running is not None:
            ran = running.to_numpy()[(running.index.searchsorted(batch.shown, side="right") - 1).clip(min=0)]
        given = Given(X, results=results, quality=_words(rows.quality, X), running=ran)
        self.engine, run = run_rows(self.engine, self.delay, given, self.keep)
        # A model with memory passes over a row that is within half a spacing of its last.
        batch = batch.part(slice(len(index) - len(run.status), None))
        return self._amended(run, batch, to_index(batch.shown, zone))

    def _by_row_number(
        self, export: Export, quality: dict[str, Array] | None, given: Given, table: CheckedTable
    ) -> Run:
        """Take each row as it comes, where the sensor keeps no grid or the table has no times."""
        rules = self.preparation if export.timed else self.preparation.without_times()
        times, targets = times_in(rules, export)[0], self.engine.targets
        rows, Y = rules.rows(rules.readings(export, quality), times), table.Y.copy()
        wrong, analyses = np.zeros(Y.shape, dtype=bool), dict(self.feed.analyses)
        for column, target in enumerate(targets):
            if target in rules.held_targets:
                Y[~new_results(rules, target, None, Y[:, column], analyses), column] = np.nan
            wrong[:, column] = rejected(rules, target, times, Y[:, column], None) & ~np.isnan(Y[:, column])
        refused = [
            Sample(int(j), Y[i, j], None, int(table.rows.ticks[i]), 0, NO_TIME) for i, j in np.argwhere(wrong)
        ]
        refused += [sample for sample in table.samples if is_rejected(self.engine, rules, sample)]
        listed = self._listed(
            [replace(each, value=np.nan) if each in refused else each for each in table.samples]
        )
        X = pd.DataFrame(rows.X, table.labels, self.engine.inputs)
        given = given._replace(
            X=X, y=np.where(wrong, np.nan, Y), results=listed, quality=_words(rows.quality, X)
        )
        self.engine, run = run_rows(self.engine, self.delay, given, self.keep)
        self.feed, new = replace(self.feed, analyses=analyses), slice(len(X) - len(run.status), None)
        batch = Batch(rows._replace(stale=rows.stale & False), times, times).part(new)
        return _with_rejected(self._amended(run, batch, table.labels[new]), self._listed(refused))

    def _amended(self, run: Run, batch: Batch, index: pd.Index) -> Run:
        """Give a run the times of its readings, and what only the preparation can tell about its rows."""
        rows, targets, before = batch.rows, self.engine.targets, self.feed.last_output
        status, reason = (part.to_numpy(dtype=object, copy=True) for part in (run.status, run.reason))
        values = np.stack([getattr(run, name).to_numpy() for name in _NUMBERS], axis=1)
        if rows.stale.any():
            first = np.full((1, 4, len(targets)), np.nan) if before is None else before[None]
            usable = np.concatenate([first, np.where((status == BAD)[:, None, None], np.nan, values)])
            sources = np.maximum.accumulate(np.where(rows.stale, 0, np.arange(1, len(status) + 1)))
            held = rows.stale & ~np.isnan(usable[sources, 0, 0]) & (reason != STOPPED_REASON)
            values[held], status[held], reason[held] = usable[sources[held]], UNCERTAIN, HELD
        for row in np.flatnonzero((rows.doubt.astype(bool) & ~rows.stale) | rows.excluded.astype(bool)):
            own = (reason[row],) if reason[row] else ()
            status[row], reasons = amended(status[row], own, rows.doubt[row], rows.excluded[row])
            reason[row] = "; ".join(reasons)
        if len(status):
            self.feed = replace(self.feed, last_output=None if status[-1] == BAD else values[-1].copy())
        numbers: Any = {name: pd.DataFrame(values[:, k], index, targets) for k, name in enumerate(_NUMBERS)}
        words = pd.Series(status, index, object, "status"), pd.Series(reason, index, object, "reason")
        return replace(run, **numbers, status=words[0], reason=words[1])

    def _as_export(
        self, given: Given, table: CheckedTable, by_row: bool
    ) -> tuple[Export, dict[str, Array] | None]:
        """Return a user's table as signals, and their quality codes."""
        X, engine = given.X if isinstance(given.X, pd.DataFrame) else pd.DataFrame(given.X), self.engine
        cells = cells_by_name(X, self.preparation)
        self.preparation = preparation = for_names(self.preparation, cells, X)
        times = np.arange(len(X)) if by_row else table.rows.ticks
        numbers = dict(zip(engine.inputs, table.rows.X.T, strict=True))
        signals = {name: _signal(times, cells.get(name), numbers.get(name)) for name in preparation.inputs}
        export = Export(signals, not by_row, getattr(table.labels, "tz", None))
        if not by_row:
            # A table from read_historian says which of its empty cells were faults.
            export = restore(export, {"bad_times": X.attrs["bad_times"]} if "bad_times" in X.attrs else {})
        codes = tables.read_quality(given.quality, given.X, raw_columns(engine, preparation))
        if not preparation.recording.shared:
            # In one table of tags with their own times, an empty cell is only another tag's row.
            sparse = {
                name: replace(preparation.recording.tag(name), dense=False) for name in preparation.inputs
            }
            self.preparation = replace(preparation, recording=replace(preparation.recording, tags=sparse))
        return export, None if codes is None else dict(zip(preparation.inputs, codes.T, strict=True))

    def _results(self, table: CheckedTable) -> pd.DataFrame:
        """Return the results in ``y`` and those that came apart from it, as one list."""
        (rows, columns), preparation = np.nonzero(~np.isnan(table.Y)), self.preparation
        arrivals = np.full(len(rows), NO_TIME) if table.arrivals is None else table.arrivals[rows, columns]
        in_y = pd.DataFrame(
            {
                "target": np.array(self.engine.targets, dtype=object)[columns],
                "sampled": self.engine.clock.labels(table.rows.ticks[rows]),
                "value": table.Y[rows, columns],
                "arrived": self.engine.clock.labels(arrivals),
                "sample_id": "",
            }
        )
        in_y["on_row"] = in_y["target"].isin(preparation.beside_tags) | preparation.recording.own_rows
        apart = self._listed(table.samples)
        return in_y if apart is None else pd.concat([in_y, apart.assign(on_row=False)], ignore_index=True)

    def _listed(self, samples: list[Sample]) -> pd.DataFrame | None:
        if not samples:
            return None
        clock = self.engine.clock
        known = np.array([NO_TIME if each.due_row or not clock.timed else each.due_tick for each in samples])
        return pd.DataFrame(
            {
                "target": [self.engine.targets[each.target] for each in samples],
                "sampled": clock.labels(np.array([each.tick for each in samples])),
                "value": [each.value for each in samples],
                "arrived": to_index(known, clock.zone),
                "sample_id": [each.sample_id or "" for each in samples],
            }
        )


def _words(codes: Array, X: pd.DataFrame) -> pd.DataFrame | None:
    """Return quality codes as ``replay`` takes them, for the tags that have any."""
    words = np.array(["Good", UNCERTAIN, BAD], dtype=object)
    marked = np.flatnonzero(codes.any(axis=0))
    return pd.DataFrame(words[codes[:, marked]], X.index, X.columns[marked]) if len(marked) else None


def _signal(times: Array, cells: Any, values: Array | None) -> Signal:
    """Return a column as a signal of the ``values`` that were read from it, or else of its numbers or states.

    A cell that holds something other than a number is a fault, which ends the holding of a value.
    """
    if values is None:
        values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if np.isnan(values).all():
            places, states = pd.factorize(cells)
            values = np.where(places < 0, np.nan, places)
            return Signal(times, values, np.zeros(len(times), dtype=bool), tuple(map(str, states)))
    bad = np.isnan(values)
    if cells is None or not bad.any():
        return Signal(times, values, np.zeros(len(times), dtype=bool))
    bad &= cells.notna().to_numpy()
    bad[bad] = [bool(str(cell).strip()) for cell in cells[bad]]
    return Signal(times, values, bad)


def _with_rejected(run: Run, results: pd.DataFrame | None) -> Run:
    """List the results that the preparation rejected beside those that reached the engine."""
    if results is None or results.empty:
        return run
    ids = results["sample_id"].astype(object).where(results["sample_id"] != "", None)
    own = results[["target", "sampled", "value"]].assign(outcome=REJECTED, sample_id=ids)
    lab = (
        pd.concat([run.lab, own], ignore_index=True) if len(run.lab) else own.reindex(columns=run.lab.columns)
    )
    return replace(run, lab=lab.reset_index(drop=True))
