"""The one path that every row and every result takes, live or in a replay."""

from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.pickling import Caching
from softsensor.online.clock import Clock
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.issued_estimates import IssuedEstimates, Trust
from softsensor.online.lab_update.laboratory import Laboratory, Receipt
from softsensor.online.lab_update.learning import OUT_OF_BOUNDS, UNSURE
from softsensor.online.results import GOOD
from softsensor.online.rows import Rows
from softsensor.online.runner import Runner
from softsensor.online.settings import Settings, model_bounds
from softsensor.online.tables import Columns
from softsensor.online.validation import status
from softsensor.online.validation.flags import NO_ESTIMATE, RowCondition
from softsensor.online.validation.lab_checks import LabChecks, LabVerdicts
from softsensor.online.validation.screen import Screen, Screened
from softsensor.online.validation.status import RowVerdict

LONGEST_BRIDGE = 1000
# A gap of up to this many rows is bridged well enough.
_HARMLESS_GAP = 3
# So many rows from a jump of the clock on can still be undone by an earlier timestamp.
PROVISIONAL_ROWS = 3
_DOUBTS = {
    OUT_OF_BOUNDS: "The model puts {} well beyond its bounds",
    UNSURE: "The model is far less sure of {} than usual",
}


class Inputs(NamedTuple):
    """A block of rows after the steps that need no laboratory result. None stands for nothing amiss."""

    records: Array
    variance: Array | None
    trust: Array | None
    verdicts: list[RowVerdict] | None

    def part(self, rows: slice) -> "Inputs":
        return Inputs(*(None if values is None else values[rows] for values in self))  # type: ignore[arg-type]


class Outputs(NamedTuple):
    """``issued`` (rows, 3, targets) and ``bias`` (rows, targets) are in the units of the fitted model."""

    issued: Array
    bias: Array
    verdicts: list[RowVerdict]
    receipts: list[Receipt]


class TagRanges(NamedTuple):
    """Each tag's training mean and standard deviation (infinite if constant), and its range: (tags,)."""

    centre: Array
    scale: Array
    low: Array
    high: Array


@dataclass(eq=False)
class Engine(Caching):
    """Everything that a fitted sensor knows and remembers.

    Attributes
    ----------
    tags : list of str
        All the model's columns. Rows hold only the ``inputs``, and the screen knows no others.
    bounds : array of shape (2, targets)
        The least and the greatest estimate, in engineering units.
    never_negative : array of bool, shape (targets,)
        Whether zero is the lower bound, unless the user sets another.
    fed, unsettled : int
        The tick of the last row that the model saw, and the rows for which it still remembers trouble.
    heard : int
        The tick of the last row given to the sensor, whether or not it had readings. In a fallback, it is
        the tick of the row that jumped.
    fallback : Engine or None
        The state before a jump of the clock, until enough rows have followed to confirm the jump.
    """

    tags: list[str]
    targets: list[str]
    clock: Clock
    screen: Screen
    runner: Runner
    laboratory: Laboratory
    lab_checks: LabChecks
    bounds: Array
    never_negative: Array
    fed: int
    heard: int
    unsettled: int = 0
    fallback: "Engine | None" = None

    @property
    def corrections(self) -> list[Correction]:
        return self.laboratory.corrections

    @property
    def history(self) -> IssuedEstimates:
        return self.laboratory.history

    @cached_property
    def inputs(self) -> list[str]:
        return [self.tags[column] for column in self.runner.inputs]

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.inputs, self.runner.inputs, self.tags)

    @property
    def ranges(self) -> TagRanges:
        """The ranges of all tags. One that the model has dropped counts as constant, with no limits."""
        limits, force = self.screen.limits, self.screen.in_force
        ranges = np.array([[np.nan], [np.inf], [-np.inf], [np.inf]]).repeat(len(self.tags), axis=1)
        ranges[0] = self.runner.recent[-1]
        ranges[:, self.runner.inputs] = limits.centre, limits.scale, force.low, force.high
        return TagRanges(*ranges)

    @property
    def half_widths(self) -> Array:
        """The typical half-width of each target's interval at present, in the units of the fitted model."""
        units = np.ma.median(np.ma.masked_invalid(self.history.units), axis=0)
        return np.ma.filled(units, 1.0) * self.laboratory.issuer.width

    def copy(self) -> "Engine":
        """Copy the running state. What never changes, such as the estimator, is shared."""
        twin = copy(self)
        twin.screen = copy(self.screen)
        twin.runner = copy(self.runner)
        twin.laboratory = self.laboratory.copy()
        twin.runner.filter, twin.runner.tracker = copy(self.runner.filter), deepcopy(self.runner.tracker)
        twin.fallback = self.fallback and self.fallback.copy()
        return twin

    def lineage(self) -> Iterator["Engine"]:
        """Yield this engine and those that it may fall back on, which must get the same results."""
        engine: Engine | None = self
        while engine is not None:
            yield engine
            engine = engine.fallback

    def advance(self, rows: Rows) -> Outputs:
        """Take in the next rows, and each waiting result before the row at which it is due."""
        inputs, ticks = self._read(rows, keep=True), rows.ticks
        parts, receipts, start = [], [], 0
        for place, sample in self.laboratory.due(ticks) if self.laboratory.waiting else ():
            if place > start:
                parts.append(self._issue(inputs.part(slice(start, place)), ticks[start:place]))
                start = place
            receipts.append(self.laboratory.receive(sample, int(ticks[place]), self.runner, self.clock))
        parts.append(self._issue(inputs.part(slice(start, None)), ticks[start:]))
        if self.fallback is not None:
            self._confirm_jumps()
        issued, bias, verdicts = zip(*parts, strict=True)
        joined = [verdict for some in verdicts for verdict in some]
        return Outputs(np.concatenate(issued), np.concatenate(bias), joined, receipts)

    def preview(self, row: Rows) -> Outputs:
        """Return what ``advance`` would for one row, and change nothing."""
        if self.laboratory.waiting and copy(self.laboratory).due(row.ticks):
            return self.copy().advance(row)
        twin = copy(self)
        twin.screen = copy(self.screen)
        return Outputs(*self._issue(twin._read(row, keep=False), row.ticks, keep=False), [])

    def latest(self) -> Outputs:
        """Estimate the last row that had an estimate anew, and judge it by the laboratory's results alone."""
        history, issuer = self.history, self.laboratory.issuer
        place = [max(history.row_at(self.fed), history.oldest) % len(history.ticks)]
        issued = issuer.issue(self.runner, history.records[place], history.variance[place])[0]
        verdicts = self.lab_verdicts().amend(None, np.array([history.last_tick]))
        return Outputs(issued, issuer.bias[None], verdicts, [])

    def contributions(self, row: Array | None) -> Array:
        """Return each input's part in the estimates (inputs, targets) for a row, or the last one."""
        limits, steps = self.screen.limits, self.runner.steps
        readings = (
            self.runner.recent[-1, self.runner.inputs]
            if row is None
            else copy(self.screen).check(row).rows[0]
        )
        parts = self.screen.gains * ((readings - limits.centre) / limits.scale)[:, None]
        estimate = self.latest().issued[:, 0]
        if not steps.back or np.isnan(parts.sum() + estimate.sum()):
            return parts * (np.nan if steps.back else 1.0)
        with np.errstate(all="ignore"):
            return steps.to_units(estimate) - steps.to_units(estimate - parts)

    def submit(self, samples: list[Sample]) -> list[Receipt]:
        """Hand over samples of any age; see :meth:`Laboratory.submit`."""
        if self.fallback is not None:
            self.fallback.submit([sample.on_row(None) for sample in samples])
        return self.laboratory.submit(samples, self.runner, self.clock)

    def receive(self, sample: Sample) -> Receipt:
        """Take a result that arrives now. One that was drawn after the last row waits for its row."""
        if self.fallback is not None:
            self.fallback.receive(sample)
        lab, history = self.laboratory, self.history
        lab.waiting = [other for other in lab.waiting if other.key != sample.key]
        if sample.tick < history.last_tick + self.clock.spacing:
            placed = sample.on_row(history.row_at(sample.tick))
            return lab.receive(placed, history.last_tick, self.runner, self.clock)
        corrected = sample.sample_id is not None and bool(
            lab.retract(sample.sample_id, [sample.target], self.runner)
        )
        lab.waiting.append(sample)
        return Receipt.pending(sample)._replace(corrected=corrected)

    def guard(self, tick: int) -> None:
        """Keep the present state if a row at ``tick`` would be a jump of the clock, perhaps a mistake."""
        history, self.heard = self.history, tick
        last = history.last_tick
        if tick - last > self.clock.spacing:
            before = last - history.tick_of(max(history.count - 2, history.oldest))
            if self.clock.is_jump(tick - last, before):
                older, self.fallback = self.fallback, None
                self.fallback = kept = self.copy()
                kept.fallback = older
                # Samples on the coming rows would be on other rows if these were undone.
                waiting = kept.laboratory.waiting
                waiting[:] = [
                    each.on_row(None) if (each.row or 0) >= history.count else each for each in waiting
                ]

    def ready_for(self, ticks: Array) -> "Engine":
        """Return the engine for rows at ``ticks``: an earlier one, if they fall within a jump."""
        chosen = self
        for older in list(self.lineage())[1:]:
            if ((ticks > older.history.last_tick) & (ticks < older.heard)).any():
                chosen = older
        return chosen

    def go_back(self, tick: int) -> None:
        """Make ready for a row at an earlier ``tick``, as after a long gap. What was learnt stays."""
        history, screen = self.history, self.screen
        history.first = history.count
        history.ticks.fill(tick - self.clock.spacing)
        self.screen = Screen.start(
            screen.limits, screen.user, screen.gains, screen.influence, screen.jumps.hold
        )
        self.screen.replays = screen.replays.cleared()
        self.fed, self.fallback = tick - LONGEST_BRIDGE * self.clock.spacing, None
        self.laboratory.forget_results()

    def apply(self, settings: Settings) -> None:
        """Put the user's limits in force."""
        for engine in self.lineage():
            engine.screen = replace(engine.screen, user=settings.user_limits(self.runner.inputs))
            engine.lab_checks = settings.lab_checks(engine.lab_checks)
            engine.bounds = settings.bounds_given(self.never_negative)
            engine.laboratory.set_bounds(model_bounds(self.runner.steps, engine.bounds))

    def needs_refit(self) -> bool:
        return any(correction.needs_refit for correction in self.corrections)

    def lab_verdicts(self) -> LabVerdicts:
        """Return what the results say of every row until the next one comes."""
        issuer, (known_for, verdicts) = self.laboratory.issuer, self._lab_verdicts
        if known_for is not issuer:
            verdicts = self.lab_checks.judge(self.corrections, self.targets)
            self._lab_verdicts = issuer, verdicts
        return verdicts

    @cached_property
    def _lab_verdicts(self) -> tuple[object, LabVerdicts]:
        return self.laboratory.issuer, self.lab_checks.judge(self.corrections, self.targets)

    def _confirm_jumps(self) -> None:
        for engine in self.lineage():
            if engine.fallback and self.history.count - engine.fallback.history.count > PROVISIONAL_ROWS:
                engine.fallback = None

    def _read(self, rows: Rows, keep: bool) -> Inputs:
        ticks = rows.ticks
        steps = self.clock.steps(ticks, self.history.last_tick)
        if self.runner.memory and not steps.all():
            raise self.clock.too_close()
        screened = self.screen.check(rows.X, rows.quality, rows.running, steps > 1)
        flags, conditions = screened.flags, screened.conditions
        verdicts = None
        if flags is not None or conditions is not None:
            verdicts = status.judge_rows(flags, conditions, len(ticks), tuple(self.inputs))
        present = None if conditions is None else conditions < NO_ESTIMATE
        records, settling = self._run(screened, ticks, present, keep)
        amiss = settling is not None or np.count_nonzero(np.isfinite(records)) < records.size
        if amiss:
            verdicts = _amended(verdicts or [status.ALL_WELL] * len(ticks), records, settling, present)
        trust = None if verdicts is None else _trust(verdicts, conditions, records if amiss else None)
        return Inputs(records, screened.variance, trust, verdicts)

    def _run(
        self, screened: Screened, ticks: Array, present: Array | None, keep: bool
    ) -> tuple[Array, Array | None]:
        """Return the records, with NaN where a row is not ``present``, and the rows that are settling."""
        if present is None or present.all():
            return self._feed(screened.rows, ticks, screened.stalled, keep)
        records = np.full((len(ticks), self.history.records.shape[1]), np.nan)
        settling = np.zeros(len(ticks), dtype=bool)
        if present.any():
            stalled = None if screened.stalled is None else screened.stalled[present]
            records[present], after_gap = self._feed(screened.rows[present], ticks[present], stalled, keep)
            settling[present] = False if after_gap is None else after_gap
        return records, settling

    def _feed(
        self, rows: Array, ticks: Array, stalled: Array | None, keep: bool
    ) -> tuple[Array, Array | None]:
        """Return the records of usable rows, and which of them still remember a gap, if any does."""
        memory, fed, self.fed = self.runner.memory, self.fed, int(ticks[-1])
        if not memory:
            return self.runner.run(rows, keep=keep), None
        steps = self.clock.steps(ticks, fed)
        has_gap = bool(np.count_nonzero(steps > 1))
        if not has_gap and not self.unsettled and stalled is None:
            return self.runner.run(rows, keep=keep), None
        # A gap, or data that stood still, casts doubt for as long again, within the memory.
        steps, each = steps.clip(1, LONGEST_BRIDGE), np.arange(len(rows))
        lost = steps if stalled is None else np.maximum(steps, stalled)
        until = np.maximum.accumulate(np.where(lost > _HARMLESS_GAP, each + lost.clip(max=memory), 0))
        until = np.maximum(until, self.unsettled)
        self.unsettled = max(int(until[-1]) - len(rows), 0)
        settling = (each < until) & (True if stalled is None else stalled == 0)
        return self.runner.run(rows, steps if has_gap else None, keep=keep), settling

    def _issue(
        self, inputs: Inputs, ticks: Array, keep: bool = True
    ) -> tuple[Array, Array, list[RowVerdict]]:
        """Give the estimates of rows between which no result arrives."""
        records, variance, trust, verdicts = inputs
        issuer = self.laboratory.issuer
        issued, units, doubts = issuer.issue(self.runner, records, variance)
        verdicts = self.lab_verdicts().amend(verdicts, ticks)
        for row in np.flatnonzero(doubts.any(axis=1)):
            for doubt, sentence in _DOUBTS.items():
                verdict = status.about_targets(sentence, self.targets, doubts[row] & doubt)
                verdicts[row] = status.worse(verdicts[row], verdict)
        if keep:
            self.history.add(ticks, records, variance, trust, issued, units)
        return issued, issuer.bias[None].repeat(len(ticks), axis=0), verdicts


def _amended(
    verdicts: list[RowVerdict], records: Array, settling: Array | None, present: Array | None
) -> list[RowVerdict]:
    for row in () if settling is None else np.flatnonzero(settling):
        verdicts[row] = status.worse(verdicts[row], status.SETTLING)
    for row in np.flatnonzero(~np.isfinite(records).all(axis=1)):
        records[row] = np.nan
        if present is None or present[row]:
            verdicts[row] = status.worse(status.NO_NUMBER, verdicts[row])
    return verdicts


def _trust(verdicts: list[RowVerdict], conditions: Array | None, records: Array | None) -> Array:
    trust = np.array([verdict.status != GOOD for verdict in verdicts], dtype=np.int8)
    if conditions is not None:
        trust[conditions == RowCondition.TOO_FEW] = Trust.MOSTLY_REPLACED
        trust[conditions >= RowCondition.STALLED] = Trust.USELESS
    if records is not None:
        trust[np.isnan(records[:, 0])] = Trust.USELESS.value
    return trust
