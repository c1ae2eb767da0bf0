"""What the laboratory results, or their absence, say of the status."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.clock import Clock
from softsensor.online.lab_update.bias import Correction
from softsensor.online.results import BAD
from softsensor.online.validation.status import ALL_WELL, RowVerdict, about_targets, worse

# Results are overdue when two samples in a row have been missed, or the longest usual pause, such as a
# weekend, has passed with a margin; but never within this many rows.
_MISSED_SAMPLES, _PAUSE_MARGIN, _LEAST_ROWS = 2, 1.25, 24
# A new sensor gets a day, or this many rows if it has no times, to be connected to the laboratory.
_FIRST_DAY, _FIRST_ROWS = 86_400_000_000, 1440
# In half-widths: a correction that was learnt from troubled rows may be that trouble's own doing.
_UNVERIFIED = 1.5

_REFIT = "The laboratory errors of {} have drifted: refit the sensor"
_IN_DOUBT = "A laboratory result for {} is far from the estimate, and is not confirmed or refuted yet"
_DISAGREES = "The laboratory results for {} keep to one side of the estimate"
_LEARNT_IN_TROUBLE = "The correction of {} was learnt while a reading was in trouble, and awaits a new result"
_OVERDUE = "The laboratory results for {} are overdue"


class LabVerdicts(NamedTuple):
    """The verdict on every row, that on otherwise sound rows, and when each target is overdue."""

    general: RowVerdict
    if_sound: RowVerdict
    deadlines: list[float]
    targets: list[str]

    def amend(self, verdicts: list[RowVerdict] | None, ticks: Array) -> list[RowVerdict]:
        """Add these to the rows' own verdicts. A Bad row needs no more reasons."""
        if verdicts is None:
            verdicts = [self.if_sound] * len(ticks)
        elif self.if_sound is not ALL_WELL:
            verdicts = [self._joined(verdict) for verdict in verdicts]
        if ticks[-1] > min(self.deadlines):
            late = np.searchsorted(ticks, self.deadlines, side="right")
            for start, stop in zip(np.sort(late), [*np.sort(late)[1:], len(ticks)], strict=True):
                overdue = about_targets(_OVERDUE, self.targets, late <= start)
                verdicts[start:stop] = [
                    v if v.status == BAD else worse(v, overdue) for v in verdicts[start:stop]
                ]
        return verdicts

    def _joined(self, verdict: RowVerdict) -> RowVerdict:
        if verdict is ALL_WELL:
            return self.if_sound
        return verdict if verdict.status == BAD else worse(verdict, self.general)


@dataclass(frozen=True, eq=False)
class LabChecks:
    """When each target's results are overdue, and whether their errors count. All times are in ticks.

    ``timeout`` (targets,) runs from the last sample, or from ``start``, the end of the training rows.
    ``first_timeout`` serves until a sample drawn after that has been reported. Both were learnt, and give
    way to a ``chosen_timeout``.
    """

    start: int
    timeout: Array
    first_timeout: Array
    chosen_timeout: float | None = None
    heeds_errors: bool = True

    @classmethod
    def learn(
        cls, sampled: list[Array], delays: list[float], clock: Clock, start: int, in_use: bool
    ) -> "LabChecks":
        """Learn from the ticks at which each target was ``sampled``, and from its results' usual delay.

        A sensor waits for its first result only if results are ``in_use``, and if its training rows were
        a plant's history rather than a table of experiments, which has a result on every row and no times.
        """
        timeout, first = np.full((2, len(sampled)), np.inf)
        for target, (ticks, delay) in enumerate(zip(sampled, delays, strict=True)):
            if len(gaps := np.sort(np.diff(ticks))) < 2:
                continue
            # The very longest gaps may be shutdowns.
            usual, longest = np.median(gaps), gaps[-max(2, len(gaps) // 100)]
            pause = max((_MISSED_SAMPLES + 1) * usual, _PAUSE_MARGIN * longest, _LEAST_ROWS * clock.spacing)
            timeout[target] = pause + delay
            if in_use and (clock.timed or usual > 1):
                first[target] = max(timeout[target], _FIRST_DAY if clock.timed else _FIRST_ROWS)
        return cls(start, timeout, first)

    def judge(self, corrections: list[Correction], targets: list[str]) -> LabVerdicts:
        general = if_sound = ALL_WELL
        if self.heeds_errors:
            # The first concern that applies to a target says enough.
            concerns = [
                (each.needs_refit, each.in_doubt, each.disagrees, True).index(True) for each in corrections
            ]
            for number, sentence in enumerate((_REFIT, _IN_DOUBT, _DISAGREES)):
                general = worse(general, about_targets(sentence, targets, np.equal(concerns, number)))
            unverified = [abs(each.unverified) > _UNVERIFIED for each in corrections]
            if_sound = worse(general, about_targets(_LEARNT_IN_TROUBLE, targets, unverified))
        deadlines = [self._deadline(target, each.last_sampled) for target, each in enumerate(corrections)]
        return LabVerdicts(general, if_sound, deadlines, targets)

    def _deadline(self, target: int, last_sampled: int | None) -> float:
        since = self.start if last_sampled is None else max(last_sampled, self.start)
        learnt = self.timeout if since > self.start else self.first_timeout
        return since + float(learnt[target] if self.chosen_timeout is None else self.chosen_timeout)
