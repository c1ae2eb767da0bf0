"""The laboratory's side of a running sensor: results that wait, arrive, are corrected and are retracted."""

import math
from bisect import bisect_right
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.pickling import Caching
from softsensor.online.clock import Clock
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.issued_estimates import IssuedEstimates, Trust
from softsensor.online.lab_update.learning import Entry, Issuer, learn
from softsensor.online.results import DUPLICATE, PENDING, RETRACTED, TOO_LATE
from softsensor.online.runner import Runner

# So many results of each target can still be corrected: three weeks of a laboratory that samples every
# four hours. The older ones are folded into the checkpoint in batches.
CORRECTABLE, _BATCH = 128, 4
# A sample drawn this many row spacings after the last row before it fell in a gap. Among even rows, so
# did one that was drawn on the very first that is missing.
_GAP = 2
# The training file may have held a result to as few as two or three digits.
_ROUNDING = 0.01
_NOTHING = np.full(3, np.nan)


class Receipt(NamedTuple):
    """What became of a sample, and the estimate and limits (3,) that it was compared with."""

    sample: Sample
    arrived: int | None
    issued: Array
    outcome: str
    corrected: bool = False

    @classmethod
    def of(cls, entry: Entry) -> "Receipt":
        return cls(entry.sample, entry.arrived, entry.issued, entry.outcome)

    @classmethod
    def pending(cls, sample: Sample) -> "Receipt":
        return cls(sample, None, _NOTHING, PENDING)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What had been learnt before the ledger's first result."""

    corrections: list[Correction]
    tracker: dict[str, Array] | None


@dataclass(eq=False)
class Laboratory(Caching):
    """The results that a sensor has had and is waiting for, and what they have taught.

    A result is corrected or retracted by editing the ``ledger`` and learning from it anew, starting from
    the ``checkpoint``, which holds from the row ``settled_row`` on. The estimates in ``history`` are then
    issued anew too, since later results were compared with them.

    ``credible`` and ``bounds`` (2, targets) limit the results that could be real, and the estimates, in the
    units that the model was fitted to. While ``updating`` is off, results are only compared.
    """

    corrections: list[Correction]
    history: IssuedEstimates
    credible: Array
    bounds: Array
    settled_row: int
    waiting: list[Sample] = field(default_factory=list)
    ledger: list[Entry] = field(default_factory=list)
    checkpoint: Checkpoint | None = None
    updating: bool = True

    @cached_property
    def issuer(self) -> Issuer:
        return Issuer.of(self.corrections, self.bounds)

    @cached_property
    def correctable(self) -> bool:
        """A copy that will get no correction may switch this off, which halves the cost of a result."""
        return True

    def set_bounds(self, bounds: Array) -> None:
        self.bounds = bounds
        vars(self).pop("issuer", None)

    def copy(self) -> "Laboratory":
        """Copy what can change. Samples and entries cannot."""
        lists = {"corrections": [each.copy() for each in self.corrections], "waiting": list(self.waiting)}
        return replace(self, history=deepcopy(self.history), ledger=list(self.ledger), **lists)  # type: ignore[arg-type]

    def due(self, ticks: Array) -> list[tuple[int, Sample]]:
        """Take out the waiting samples that fall due on the next rows, each with its place among them."""
        first, last_tick = self.history.count, int(ticks[-1])
        due, later = [], []
        for sample in self.waiting:
            if sample.row is None and sample.tick <= last_tick:
                within = int(ticks.searchsorted(sample.tick, side="right"))
                sample = sample.on_row(first + within - 1 if within else self.history.row_at(sample.tick))
            if sample.row is not None and sample.due_tick <= last_tick:
                place = max(
                    int(ticks.searchsorted(sample.due_tick)), sample.due_row - first, sample.row + 1 - first
                )
                if place < len(ticks):
                    due.append((place, sample))
                    continue
            later.append(sample)
        self.waiting = later
        return sorted(due, key=lambda pair: (pair[0], *_order(pair[1])))

    def submit(self, samples: list[Sample], runner: Runner, clock: Clock) -> list[Receipt]:
        """Take samples of any age, in the order in which they are due.

        Those that should have come already are learnt as if they had, so that it does not matter how a
        history is cut into pieces. The others wait.
        """
        history, keys = self.history, {sample.key for sample in samples}
        # The later export knows a waiting sample's value and arrival better.
        self.waiting = [sample for sample in self.waiting if sample.key not in keys]
        past: dict[tuple[object, ...], tuple[int, Sample]] = {}
        for sample in samples:
            if sample.row is None and sample.tick <= history.last_tick:
                sample = sample.on_row(history.row_at(sample.tick))
            row = history.count
            if sample.row is not None and sample.due_tick <= history.last_tick:
                row = max(history.row_at(sample.due_tick - 1) + 1, sample.due_row, sample.row + 1)
            if row < history.count:
                past[*sample.key, None if sample.sample_id else sample.row] = row, sample
            else:
                self.waiting.append(sample)
        ordered = sorted(past.values(), key=lambda pair: (pair[0], *_order(pair[1])))
        return [self.receive(sample, history.last_tick, runner, clock, row) for row, sample in ordered]

    def receive(
        self, sample: Sample, arrived: int, runner: Runner, clock: Clock, row: int | None = None
    ) -> Receipt:
        """Take a result whose row is known, as arriving now or just before the earlier ``row``."""
        history, place = self.history, self._find(sample)
        if place is not None:
            return self._amend(place, sample, runner, clock)
        if math.isnan(sample.value):
            return Receipt(sample, arrived, _NOTHING, DUPLICATE)
        assert sample.row is not None
        if not history.holds(sample.row):
            return Receipt(sample, arrived, _NOTHING, TOO_LATE)
        row = history.count if row is None else max(row, self.settled_row)
        entry = self._entry(sample, row, history.tick_of(row) if row < history.count else arrived, clock)
        if outcome := self._taken_before(sample):
            return Receipt(sample, arrived, entry.issued, outcome)
        if self.checkpoint is None:
            self.checkpoint = self._snapshot(self.corrections, runner)
        place = self._insert(entry)
        if place < len(self.ledger) - 1:
            self._relearn(runner, row)
        else:
            self.ledger[place] = replace(entry, outcome=self._learn(entry, self.corrections, runner))
            self._reissue(runner, row, history.count)
            vars(self).pop("issuer", None)
        receipt = Receipt.of(self.ledger[place])
        if len(self.ledger) >= CORRECTABLE * len(self.corrections) + _BATCH:
            if self.correctable:
                self._settle_oldest(runner)
            del self.ledger[:_BATCH]
        return receipt

    def retract(self, sample_id: str, targets: list[int], runner: Runner) -> list[Receipt]:
        """Forget the results with this id, and return what they were."""

        def meant(sample: Sample) -> bool:
            return sample.sample_id == sample_id and sample.target in targets

        gone = [Receipt.pending(sample) for sample in self.waiting if meant(sample)]
        self.waiting = [sample for sample in self.waiting if not meant(sample)]
        places = [place for place, entry in enumerate(self.ledger) if meant(entry.sample)]
        entries = [self._remove(place) for place in reversed(places)][::-1]
        if entries:
            self._relearn(runner, entries[0].arrived_row)
        return [receipt._replace(outcome=RETRACTED) for receipt in [*map(Receipt.of, entries), *gone]]

    def forget_results(self) -> None:
        """Keep what was learnt, but no result: the rows that they belong to are gone."""
        self.waiting, self.ledger, self.checkpoint, self.settled_row = [], [], None, self.history.count

    def _find(self, sample: Sample) -> int | None:
        """Return the place in the ledger of the result that ``sample`` repeats or corrects."""
        unnamed = None
        for place, entry in enumerate(self.ledger):
            known = entry.sample
            if known.target != sample.target:
                continue
            if known.sample_id is not None:
                if known.sample_id == sample.sample_id:
                    return place
            # Unevenly dated rows may share a time, so the row counts too, unless it is gone.
            elif known.tick == sample.tick and (
                known.row == sample.row or not self.history.holds(known.row or 0)
            ):
                unnamed = place
        return unnamed

    def _taken_before(self, sample: Sample) -> str | None:
        """Return the outcome for a sample that came before under another name, or that was trained on."""
        history, row = self.history, sample.row or 0
        # In a table, a sample between two rows may have been put on the later one.
        between = history.holds(row + 1) and sample.tick > history.tick_of(row)
        for each in (row, row + 1) if between else (row,):
            if math.isnan(earlier := history.results[each % len(history.ticks), sample.target]):
                continue
            known = [
                e.sample for e in self.ledger if (e.sample.row, e.sample.target) == (each, sample.target)
            ]
            # Two samples with ids of their own are two, even if they were drawn together.
            if earlier == sample.value and not (sample.sample_id and any(other.sample_id for other in known)):
                return DUPLICATE
            if not known and math.isclose(earlier, sample.value, rel_tol=_ROUNDING):
                return DUPLICATE
            if not known:
                # It would correct a result that can no longer be unlearnt.
                return TOO_LATE
        return None

    def _entry(self, sample: Sample, arrived_row: int, arrived: int, clock: Clock) -> Entry:
        history, target = self.history, sample.target
        place = (sample.row or 0) % len(history.ticks)
        last, following = int(history.ticks[place]), (sample.row or 0) + 1
        next_tick = history.tick_of(following) if following < history.count else arrived
        missing = clock.regular and clock.is_jump(next_tick - last, 0)
        in_gap = sample.tick - last >= (1 if missing else _GAP) * clock.spacing
        trust = int(Trust.USELESS if in_gap else history.trust[place])
        issued = _NOTHING if trust == Trust.USELESS else history.issued[place, :, target].copy()
        model = history.records[place].copy(), history.variance[place].copy()
        unit = float(history.units[place, target])
        return Entry(sample, arrived_row, arrived, self.updating, *model, trust, issued, unit, PENDING)

    def _amend(self, place: int, sample: Sample, runner: Runner, clock: Clock) -> Receipt:
        """Put ``sample`` in the place of an earlier entry for it."""
        entry, history = self.ledger[place], self.history
        earlier = entry.sample
        if earlier.tick == sample.tick and earlier.value == sample.value:
            self.ledger[place] = replace(entry, sample=replace(earlier, sample_id=sample.sample_id))
            return Receipt(sample, entry.arrived, entry.issued, DUPLICATE)
        self._remove(place)
        if math.isnan(sample.value):
            self._relearn(runner, entry.arrived_row)
            return Receipt.of(entry)._replace(outcome=RETRACTED)
        if earlier.tick == sample.tick:
            amended = replace(entry, sample=replace(earlier, value=sample.value, sample_id=sample.sample_id))
        elif sample.row is not None and history.holds(sample.row):
            row = max(entry.arrived_row, sample.row + 1)
            amended = self._entry(sample, row, max(entry.arrived, sample.tick), clock)
        else:
            self._relearn(runner, entry.arrived_row)
            return Receipt(sample, history.last_tick, _NOTHING, TOO_LATE, corrected=True)
        place = self._insert(amended, place if amended.arrived_row == entry.arrived_row else None)
        self._relearn(runner, entry.arrived_row)
        return Receipt.of(self.ledger[place])._replace(corrected=True)

    def _insert(self, entry: Entry, place: int | None = None) -> int:
        if place is None and entry.arrived_row == self.history.count:
            place = len(self.ledger)
        if place is None:
            keys = [(each.arrived_row, *_order(each.sample)) for each in self.ledger]
            place = bisect_right(keys, (entry.arrived_row, *_order(entry.sample)))
        self.ledger.insert(place, entry)
        self._note(entry.sample, entry.sample.value)
        return place

    def _remove(self, place: int) -> Entry:
        entry = self.ledger.pop(place)
        self._note(entry.sample, math.nan)
        return entry

    def _note(self, sample: Sample, value: float) -> None:
        if sample.row is not None and self.history.holds(sample.row):
            self.history.results[sample.row % len(self.history.ticks), sample.target] = value

    def _learn(self, entry: Entry, corrections: list[Correction], runner: Runner) -> str:
        return learn(entry, corrections[entry.sample.target], runner, self.credible, self.bounds)

    @staticmethod
    def _snapshot(corrections: list[Correction], runner: Runner) -> Checkpoint:
        tracker = None if runner.tracker is None else runner.tracker.snapshot()
        return Checkpoint([each.copy() for each in corrections], tracker)

    @staticmethod
    def _restore(checkpoint: Checkpoint | None, runner: Runner) -> list[Correction]:
        """Take the runner's model to a checkpoint, and return the corrections as they were there."""
        assert checkpoint is not None
        if runner.tracker is not None and checkpoint.tracker is not None:
            runner.tracker.restore(checkpoint.tracker)
        return [each.copy() for each in checkpoint.corrections]

    def _relearn(self, runner: Runner, start: int) -> None:
        """Go through the ledger anew, after a change that affects the estimates from the row ``start``."""
        self.corrections = self._restore(self.checkpoint, runner)
        for place in range(len(self.ledger)):
            start = self._reissue(runner, start, self.ledger[place].arrived_row)
            entry = self.ledger[place]
            self.ledger[place] = replace(entry, outcome=self._learn(entry, self.corrections, runner))
        self._reissue(runner, start, self.history.count)
        vars(self).pop("issuer", None)

    def _reissue(self, runner: Runner, start: int, stop: int) -> int:
        """Estimate the rows from ``start`` up to ``stop`` anew, and return the first row that is left."""
        if stop <= start:
            return start
        history, issuer = self.history, Issuer.of(self.corrections, self.bounds)
        places = np.arange(max(start, history.oldest), stop) % len(history.ticks)
        if len(places := places[history.trust[places] != Trust.USELESS]):
            anew = issuer.issue(runner, history.records[places], history.variance[places])
            history.issued[places], history.units[places] = anew[:2]
        for place, entry in enumerate(self.ledger):
            if start <= (entry.sample.row or 0) < stop and entry.trust != Trust.USELESS:
                issued, units, _ = issuer.issue(runner, entry.record[None], entry.variance[None])
                target = entry.sample.target
                self.ledger[place] = replace(entry, issued=issued[0, :, target], unit=float(units[0, target]))
        return stop

    def _settle_oldest(self, runner: Runner) -> None:
        """Move the checkpoint past the oldest results, which can then no longer be corrected."""
        present, oldest = self._snapshot([], runner), self.ledger[:_BATCH]
        corrections = self._restore(self.checkpoint, runner)
        try:
            for entry in oldest:
                self._learn(entry, corrections, runner)
            self.checkpoint, self.settled_row = self._snapshot(corrections, runner), oldest[-1].arrived_row
        finally:
            self._restore(present, runner)


def _order(sample: Sample) -> tuple[int, int, int]:
    """Results that are due before the same row are taken in the order of sampling."""
    return sample.row or 0, sample.tick, sample.target
