"""The one path that every row and every result takes, live or in a replay."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.clock import Clock
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.issued_estimates import History
from softsensor.online.results import BAD, DUPLICATE, IMPLAUSIBLE, NO_ESTIMATE, TOO_LATE
from softsensor.online.runner import Runner
from softsensor.online.validation import status
from softsensor.online.validation.screen import REPLACED, Screen
from softsensor.online.validation.status import Verdict

LONGEST_BRIDGE = 1000
_SIDES = np.array([[0.0], [-1.0], [1.0]])


@dataclass(frozen=True)
class Sample:
    """A result on its way.

    It is due at the first row that reaches both ``due_row`` and ``due_tick``, and never at its own: an
    estimate does not know the sample that it is compared with.
    """

    target: int
    value: float
    row: int
    tick: int
    due_row: int
    due_tick: int


class Receipt(NamedTuple):
    """What became of a sample, and the estimate and limits (3,) that it was compared with."""

    sample: Sample
    arrived: int
    said: Array
    outcome: str


class Inputs(NamedTuple):
    """A block of rows after the steps that need no laboratory result. None stands for nothing amiss."""

    records: Array
    doubt: Array | None
    verdicts: list[Verdict] | None


class Outputs(NamedTuple):
    """``said`` (rows, 3, targets) and ``bias`` (rows, targets) are in the units of the fitted model."""

    said: Array
    bias: Array
    verdicts: list[Verdict]
    receipts: list[Receipt]


class TagRanges(NamedTuple):
    """Each tag's training mean and standard deviation (infinite if constant), and its range: (tags,)."""

    centre: Array
    scale: Array
    low: Array
    high: Array


@dataclass(eq=False)
class Engine:
    """Everything that a fitted sensor knows and remembers.

    ``sensitivity`` (tags, targets) is how far one standard deviation of a tag moves the estimates, and
    ``used`` which tags can move them at all. ``credible`` (2, targets) bounds the results that could be
    real. ``fed`` is the tick of the last row that the model saw, and ``unsettled`` counts the rows for
    which it will still remember a gap.
    """

    tags: list[str]
    targets: list[str]
    clock: Clock
    screen: Screen
    runner: Runner
    corrections: list[Correction]
    history: History
    sensitivity: Array
    used: Array
    credible: Array
    fed: int
    unsettled: int = 0
    waiting: list[Sample] = field(default_factory=list)

    @property
    def ranges(self) -> TagRanges:
        limits = self.screen.habits
        return TagRanges(limits.centre, limits.scale, limits.low, limits.high)

    @property
    def bounds(self) -> Array:
        """The least and the greatest estimate of each target in engineering units: (2, targets)."""
        return np.tile([[-np.inf], [np.inf]], len(self.targets))

    def advance(self, X: Array, ticks: Array) -> Outputs:
        """Take in the next rows (rows, tags), and each waiting result before the row at which it is due."""
        inputs = self._read(X, ticks)
        if not self.waiting:
            return Outputs(*self._issue(inputs, ticks, slice(0, len(X))), [])
        parts, receipts, start = [], [], 0
        for place, sample in self._arrivals(ticks):
            if place > start:
                parts.append(self._issue(inputs, ticks, slice(start, place)))
                start = place
            receipts.append(self.receive(sample, int(ticks[place])))
        parts.append(self._issue(inputs, ticks, slice(start, len(X))))
        said, bias, verdicts = zip(*parts, strict=True)
        joined = [verdict for some in verdicts for verdict in some]
        return Outputs(np.concatenate(said), np.concatenate(bias), joined, receipts)

    def go_back(self, tick: int) -> None:
        """Make ready for a row at an earlier ``tick``, as after a long gap. What was learnt stays."""
        self.history.first = self.history.count
        self.history.ticks.fill(tick - self.clock.spacing)
        self.screen = Screen.start(self.screen.habits)
        self.fed, self.waiting = tick - LONGEST_BRIDGE * self.clock.spacing, []

    def _arrivals(self, ticks: Array) -> list[tuple[int, Sample]]:
        """Take from the waiting samples those that fall due in this block, each with its place in it."""
        first, last, last_tick = self.history.count, self.history.count + len(ticks) - 1, int(ticks[-1])
        due: list[Sample] = []
        later: list[Sample] = []
        for sample in self.waiting:
            ready = sample.row < last and sample.due_row <= last and sample.due_tick <= last_tick
            (due if ready else later).append(sample)
        self.waiting = later
        by_time = np.searchsorted(ticks, [sample.due_tick for sample in due]).tolist()
        places = [max(at, s.due_row - first, s.row + 1 - first) for at, s in zip(by_time, due, strict=True)]
        return sorted(zip(places, due, strict=True), key=lambda pair: (pair[0], pair[1].row))

    def _read(self, X: Array, ticks: Array) -> Inputs:
        if self.runner.memory and not self.clock.steps(ticks - self._previous(ticks)).all():
            raise self.clock.too_close()
        clean, flags = self.screen.check(X)
        doubt, verdicts, present = None, None, None
        if flags is not None:
            verdicts = status.judge_rows(flags, self.tags, self.used)
        if flags is not None and flags.max() >= REPLACED:
            doubt = self.screen.doubt(flags, self.sensitivity)
            present = has_reading(flags, self.screen.habits.scale)
        if present is None or present.all():
            records, settling = self._run(clean, ticks)
        else:
            records = np.full((len(X), self.history.records.shape[1]), np.nan)
            settling = np.zeros(len(X), dtype=bool)
            if present.any():
                records[present], after_gap = self._run(clean[present], ticks[present])
                settling[present] = False if after_gap is None else after_gap
        if settling is not None or not math.isfinite(records.sum()):
            verdicts = self._amend(verdicts or [status.ALL_WELL] * len(X), records, settling, present)
        return Inputs(records, doubt, verdicts)

    def _previous(self, ticks: Array) -> Array:
        return np.concatenate([[self.history.last_tick], ticks[:-1]])

    def _run(self, rows: Array, ticks: Array) -> tuple[Array, Array | None]:
        """Return the records of usable rows, and which of them still remember a gap, if any does."""
        memory, fed, self.fed = self.runner.memory, self.fed, int(ticks[-1])
        if not memory:
            return self.runner.run(rows), None
        steps = self.clock.steps(ticks - np.concatenate([[fed], ticks[:-1]])).clip(1, LONGEST_BRIDGE)
        if steps.max() == 1 and not self.unsettled:
            return self.runner.run(rows), None
        # A short gap is bridged well enough. A longer one casts doubt for as long, within the memory.
        each = np.arange(len(rows))
        until = np.maximum.accumulate(np.where(steps > 3, each + steps.clip(max=memory), self.unsettled))
        until = np.maximum(until, self.unsettled)
        self.unsettled = max(int(until[-1]) - len(rows), 0)
        return self.runner.run(rows, steps if steps.max() > 1 else None), each < until

    @staticmethod
    def _amend(
        verdicts: list[Verdict], records: Array, settling: Array | None, present: Array | None
    ) -> list[Verdict]:
        for row in () if settling is None else np.flatnonzero(settling):
            verdicts[row] = status.worse(verdicts[row], status.SETTLING)
        for row in np.flatnonzero(~np.isfinite(records).all(axis=1)):
            records[row] = np.nan
            if present is None or present[row]:
                verdicts[row] = status.worse(status.NO_NUMBER, verdicts[row])
            else:
                verdicts[row] = status.without_estimate(verdicts[row])
        return verdicts

    def _issue(self, inputs: Inputs, ticks: Array, rows: slice) -> tuple[Array, Array, list[Verdict]]:
        """Give the estimates of rows between which no result arrives."""
        records = inputs.records[rows]
        raw, units = self.runner.estimate(records)
        bias, width, general = self._settings
        if inputs.doubt is not None:
            doubt = inputs.doubt[rows] * (self._normal_width / width) ** 2
            units = np.sqrt((1.0 if units is None else units**2) + doubt) if doubt.any() else units
        if units is None:
            units = np.ones(raw.shape)
        said = (raw + bias)[:, None] + _SIDES * (units * width)[:, None]
        if inputs.verdicts is None:
            verdicts, kept = [general] * len(raw), said
        else:
            verdicts = inputs.verdicts[rows]
            if general is not status.ALL_WELL:
                verdicts = [status.worse(verdict, general) for verdict in verdicts]
            bad = [verdict[0] == BAD for verdict in verdicts]
            kept = np.where(np.array(bad)[:, None, None], np.nan, said) if any(bad) else said
        self.history.add(ticks[rows], records, kept, units)
        return said, bias[None].repeat(len(raw), axis=0), verdicts

    @cached_property
    def _normal_width(self) -> float:
        return float(special.ndtri(0.5 + self.corrections[0].interval.coverage / 2))

    @cached_property
    def _settings(self) -> tuple[Array, Array, Verdict]:
        """Each target's bias and width, and the verdict that every row shares; until the next result."""
        worn = self.worn_targets()
        return (
            np.array([correction.bias for correction in self.corrections]),
            np.array([correction.interval.width() for correction in self.corrections]),
            status.call_to_refit(worn) if worn else status.ALL_WELL,
        )

    def worn_targets(self) -> list[str]:
        return [name for name, each in zip(self.targets, self.corrections, strict=True) if each.needs_refit]

    def receive(self, sample: Sample, arrived: int) -> Receipt:
        """Compare a result with what was said at its sampling time, and learn from it."""
        history, target = self.history, sample.target
        place = sample.row % len(history.ticks)
        if not history.holds(sample.row):
            return Receipt(sample, arrived, np.full(3, np.nan), TOO_LATE)
        said = history.said[place, :, target].copy()
        if self.clock.regular and sample.tick - history.ticks[place] >= 2 * self.clock.spacing:
            said[:] = np.nan
        if math.isnan(said[0]):
            return Receipt(sample, arrived, said, NO_ESTIMATE)
        if history.results[place, target] == sample.value:
            return Receipt(sample, arrived, said, DUPLICATE)
        history.results[place, target] = sample.value
        return Receipt(sample, arrived, said, self._learn(sample, place, *said.tolist()))

    def _learn(self, sample: Sample, place: int, estimate: float, lower: float, upper: float) -> str:
        target, runner, correction = sample.target, self.runner, self.corrections[sample.target]
        values = np.full((1, len(self.targets)), np.nan)
        values[0, target] = sample.value
        values = runner.anatomy.from_units(values)[0]
        value, record = float(values[target]), self.history.records[place]
        if not self.credible[0, target] <= value <= self.credible[1, target]:
            return IMPLAUSIBLE
        now = float(runner.look_back(record[None])[0][0, target]) + correction.bias
        unit = float(self.history.units[place, target])
        outcome = correction.take(
            sample.row, value - estimate, value - now, unit, not lower <= value <= upper
        )
        if runner.tracker is not None and outcome != IMPLAUSIBLE:
            runner.tracker.update(record, values - correction.bias)
        vars(self).pop("_settings", None)
        return outcome


def has_reading(flags: Array, scale: Array) -> Array:
    """Return which rows have a reading of some tag that varied in training."""
    varied = np.isfinite(scale)
    return flags[:, varied].min(axis=1) < REPLACED
