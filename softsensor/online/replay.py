"""Running a table through an engine."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.progress import progress
from softsensor.online.clock import Span
from softsensor.online.engine import PROVISIONAL_ROWS, Engine
from softsensor.online.lab_update.arrivals import Sample, Schedule
from softsensor.online.lab_update.laboratory import Receipt
from softsensor.online.outputs import in_units, judge_empty, lab_table
from softsensor.online.results import DUPLICATE, TOO_LATE, Run
from softsensor.online.rows import Rows


class CheckedTable(NamedTuple):
    """Checked ``rows`` with their ``labels``; ``stamped`` says whether they came with times of their own.

    ``Y`` and the ticks of its ``arrivals`` have shape (rows, targets), and ``samples`` came apart from them.
    """

    rows: Rows
    labels: pd.Index
    stamped: bool
    Y: Array
    arrivals: Array | None
    samples: list[Sample]

    @property
    def taken(self) -> Array:
        """Which rows an engine takes in. An empty row's timestamp proves nothing, so it must not count."""
        return ~self.rows.empty if self.stamped else np.ones(len(self.labels), dtype=bool)


def unseen_rows(engine: Engine, table: CheckedTable) -> Array:
    """Return which rows of a table ``engine`` has not yet answered."""
    clock, ticks = engine.clock, table.rows.ticks
    # To a model with memory, a row within half a spacing of the last is that row again, off the grid.
    slack = (clock.spacing - 1) // 2 if clock.regular and engine.runner.memory else 0
    new = ticks > engine.history.last_tick + slack
    return new & (np.logical_or.accumulate(new & table.taken) | (ticks > engine.heard))


def run_table(engine: Engine, table: CheckedTable, delay: Span, new: Array, *, guarded: bool) -> Run:
    """Take ``engine`` through the ``new`` rows of ``table``, and all its samples.

    If it is ``guarded``, a jump of the clock among the last rows can be undone afterwards.
    """
    taken = new & table.taken
    rows, places = table.rows if taken.all() else table.rows.part(taken), np.flatnonzero(taken[new])
    on_rows = _samples_on_rows(engine, table, delay, taken)
    samples = sorted([*on_rows, *table.samples], key=lambda sample: sample.tick)
    sample_ticks = np.array([sample.tick for sample in samples], dtype=np.int64)
    values = np.full((np.count_nonzero(new), 4, len(engine.targets)), np.nan)
    verdicts = np.empty(len(values), dtype=object)
    receipts: list[Receipt] = []
    handed, first, lab = 0, engine.history.count, engine.laboratory
    each_once = not table.samples or len({sample.key for sample in samples}) == len(samples)
    with progress("Replaying", len(places)) as bar:
        for block, may_jump in _blocks(engine, rows.ticks, guarded and table.stamped):
            drawn = int(sample_ticks.searchsorted(rows.ticks[block][-1], side="right"))
            receipts += engine.submit(samples[handed:drawn])
            if not guarded and each_once and lab.ledger:
                # If each result comes once, only one from before this run can be corrected.
                lab.correctable = any((entry.sample.row or 0) < first for entry in lab.ledger)
            if may_jump:
                engine.guard(int(rows.ticks[block.start]))
            outputs, handed = engine.advance(rows.part(block)), drawn
            values[places[block]] = in_units(engine, outputs.issued, outputs.bias)
            verdicts[places[block]] = np.fromiter(outputs.verdicts, dtype=object)
            receipts += outputs.receipts
            bar.advance(len(outputs.verdicts))
    receipts += engine.submit(samples[handed:])
    if len(places) < len(values):
        verdicts[~taken[new]] = np.fromiter(judge_empty(engine, table.rows.part(new & ~taken)), dtype=object)
    if len(values):
        engine.heard = int(table.rows.ticks[-1])

    # Overlapping exports repeat results, and reach back to some that the sensor no longer remembers.
    repeated = {sample.key for sample in on_rows if sample.row is None} if guarded else set()
    receipts = [
        receipt
        for receipt in receipts
        if receipt.outcome != DUPLICATE
        and not (receipt.outcome == TOO_LATE and receipt.sample.key in repeated)
    ]
    receipts += map(Receipt.pending, engine.laboratory.waiting)
    index = table.labels[new]
    estimate, lower, upper, bias = (pd.DataFrame(values[:, k], index, engine.targets) for k in range(4))
    status = pd.Series([verdict.status for verdict in verdicts], index, object, "status")
    sentences = {verdict: "; ".join(verdict.reasons) for verdict in set(verdicts)}
    reason = pd.Series([sentences[verdict] for verdict in verdicts], index, object, "reason")
    return Run(
        estimate, lower, upper, bias, status, reason, lab_table(engine, receipts), engine.needs_refit()
    )


def _blocks(engine: Engine, ticks: Array, guarded: bool) -> Iterator[tuple[slice, bool]]:
    """Cut the rows into blocks, and say which may begin a jump that would still be provisional at the end."""
    single = max(len(ticks) - PROVISIONAL_ROWS, 0) if guarded else len(ticks)
    edges = [*range(0, single, engine.screen.rows_at_once), *range(single, len(ticks) + 1)]
    return ((slice(start, stop), start >= single) for start, stop in pairwise(edges))


def _samples_on_rows(engine: Engine, table: CheckedTable, delay: Span, taken: Array) -> list[Sample]:
    """Return the samples in ``Y``, with their rows' numbers where the time alone would not find them."""
    ticks, history = table.rows.ticks, engine.history
    numbers = (history.count - 1 + np.cumsum(taken)).tolist()
    # Unevenly dated rows may share a time.
    later_alike = (ticks.searchsorted(ticks, side="right") - 1 - np.arange(len(ticks))).tolist()
    samples = []
    for sample in Schedule.of(table.Y, ticks, 0, delay, table.arrivals).samples():
        place = sample.row or 0
        if taken[place]:
            samples.append(sample.on_row(numbers[place]))
        elif later_alike[place] and history.holds(last := history.row_at(sample.tick)):
            samples.append(sample.on_row(last - later_alike[place]))
        else:
            samples.append(sample.on_row(None))
    return samples
