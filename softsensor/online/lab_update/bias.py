"""What the laboratory results teach about one target: its bias, its interval, and when to refit."""

import math
from dataclasses import dataclass, field
from statistics import fmean, median

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.results import IMPLAUSIBLE, SHIFT, USED

WINDOW, FEWEST_SCORES = 150, 30
# Even the least gain must follow a shift that is too small to stand out.
LEAST_GAIN = 0.1
# In standard deviations of the recent errors: the most of an error that moves the bias, the error
# beyond which a result is doubted, and the slack and the limit of the cumulative sum that finds a shift.
LARGEST_STEP, _IMPLAUSIBLE, _SLACK, _EVIDENCE = 3.0, 7.0, 0.75, 8.0
_CONFIRMATIONS = 2
_LONGEST_RUN = 12
_LEVEL_RATE = 0.02
_TREND_RATE = 0.05
# In standard deviations of the training errors: the recent errors, and the bias, that call for a refit.
_WORN_ERROR, _WORN_BIAS = 2.5, 5.0


@dataclass(eq=False)
class Interval:
    """The width of an interval, as a quantile of the recent scores.

    A score is the size of an error divided by the model's own standard deviation, or by 1 if it gives
    none. The quantile's ``level`` rises after a miss and falls after a hit, which holds the long-run
    coverage when the errors are neither steady nor independent (adaptive conformal inference).
    ``usual`` is the root mean square score in training. The first ``borrowed`` scores come from models
    that knew fewer samples, so each new score displaces one of them.
    """

    coverage: float
    level: float
    usual: float
    scores: list[float]
    borrowed: int

    @classmethod
    def start(cls, scores: Array, coverage: float) -> "Interval":
        """Begin from the scores of the training period, in time order."""
        usual = math.sqrt(np.mean(scores**2))
        # A few scores say little of the tail, so they get the company of a Student distribution's.
        padding = usual * special.stdtrit(max(len(scores), 3), 0.5 + (np.arange(20) + 0.5) / 40)
        kept = np.concatenate([padding, scores])[-WINDOW:].tolist()
        return cls(coverage, coverage, usual, kept, len(kept))

    def add(self, score: float, missed: bool) -> None:
        self.scores.append(score)
        if len(self.scores) > (FEWEST_SCORES if self.borrowed else WINDOW):
            del self.scores[0]
            self.borrowed = max(self.borrowed - 1, 0)
        spare = 1 - self.coverage
        level = self.level + _LEVEL_RATE * (missed - spare)
        self.level = max(self.coverage - min(3 * spare, self.coverage) / 2, min(level, 1 - spare / 10))

    def forget(self, count: int) -> None:
        """Drop the latest scores, but never most of them."""
        del self.scores[-min(count, len(self.scores) // 2) :]

    def width(self) -> float:
        rank = min(math.ceil(self.level * (len(self.scores) + 1)), len(self.scores))
        return max(sorted(self.scores)[rank - 1], 1e-3 * self.usual)

    def deviation(self) -> float:
        """Return the scores' standard deviation from two quantiles; the higher allows for heavy tails."""
        ranked, last = sorted(self.scores), len(self.scores) - 1
        return max(ranked[int(0.8 * last)] / 1.28, ranked[int(0.96 * last)] / 2.05, 1e-3 * self.usual)


@dataclass(eq=False)
class Correction:
    """The bias of one target and its interval, in the units that the model was fitted to.

    ``usual_error`` is the root mean square error in training without a bias update. ``span`` results in
    a row count as one piece of evidence: where samples are frequent, one upset spoils many.

    ``trend`` is the recent mean square score relative to training, and ``lasting`` the recent mean of
    the bias. ``latest`` is the last error that was believed. ``doubted`` holds the latest errors if they
    were implausible, and ``run`` those since they began to lean one way, with their cumulative sum in
    ``evidence``. ``shift`` is the last jump of the bias, and ``used`` holds the rows of the latest
    results that moved it.
    """

    interval: Interval
    gain: float
    max_bias: float
    usual_error: float
    deviation: float
    span: float
    bias: float = 0.0
    trend: float = 1.0
    lasting: float = 0.0
    latest: float = 0.0
    shift: float = 0.0
    evidence: float = 0.0
    run: list[float] = field(default_factory=list)
    doubted: list[float] = field(default_factory=list)
    used: list[int] = field(default_factory=list)

    @property
    def needs_refit(self) -> bool:
        return (
            self.trend > _WORN_ERROR**2
            or min(abs(self.bias), abs(self.lasting)) >= _WORN_BIAS * self.usual_error
            or abs(self.bias) >= self.max_bias > 0
        )

    def take(self, row: int, error: float, surprise: float, unit: float, missed: bool) -> str:
        """Learn from the result of a sample drawn on ``row``, and return its outcome.

        ``error`` is the result less the estimate given at the time, and ``surprise`` the result less
        what would be estimated for that row now. ``unit`` turns them into scores.
        """
        # Frequent results fill the window from one calm spell, which says little of the next.
        spread = unit * max(self.deviation, (1 - 1 / self.span) * self.interval.usual)
        # An error that has built up over several results is real, however large it has become.
        expected = (self.span - 1) / (self.span + 1) * self.latest
        doubtful = min(abs(error), abs(surprise), abs(error - expected)) > _IMPLAUSIBLE * spread
        score = min(abs(error), _IMPLAUSIBLE * spread) / unit
        self._wear(score)
        # A lone wrong result is a miss, but must not widen the yardstick for the next one.
        lone = doubtful and not self.doubted
        self.interval.add(min(score, LARGEST_STEP * spread / unit) if lone else score, missed)
        if doubtful:
            return self._doubt(surprise, spread)
        self.latest, self.doubted = error, []
        self._weigh(surprise, spread)
        if abs(self.evidence) > _EVIDENCE:
            return self._jump(fmean(self.run[len(self.run) // 3 :]), len(self.run))
        # The newer results have already been filtered in, and would have faded this one.
        gain = self.gain * (1 - self.gain) ** sum(other > row for other in self.used)
        self.used = [*self.used[-15:], row]
        self._move(gain * _limited(surprise, LARGEST_STEP * spread))
        # While a shift may be building up, its own errors must not widen the yardstick.
        if abs(self.evidence) < 1:
            self.deviation = self.interval.deviation()
        return USED

    def _wear(self, score: float) -> None:
        # Capped, so that one wrong result cannot call for a refit.
        square = min(score / self.interval.usual, 2 * _WORN_ERROR) ** 2
        self.trend += _TREND_RATE / self.span * (square - self.trend)
        self.lasting += (self.bias - self.lasting) / self.span

    def _doubt(self, surprise: float, spread: float) -> str:
        """Set a result aside, unless it undoes the last jump, or others just before it tell the same."""
        if abs(surprise + self.shift) < LARGEST_STEP * spread:
            outcome, self.shift = self._jump(-self.shift, 1), 0.0
            return outcome
        self.doubted.append(surprise)
        # A shift has to outlast an upset.
        needed = round(self.span) + _CONFIRMATIONS
        latest = self.doubted[-needed:]
        if len(latest) == needed and max(latest) - min(latest) <= abs(median(latest)):
            return self._jump(median(latest), needed)
        if len(self.doubted) > needed:
            # Many wild results that disagree mean that the errors have grown.
            self.deviation = self.interval.deviation()
            del self.doubted[0]
        return IMPLAUSIBLE

    def _weigh(self, surprise: float, spread: float) -> None:
        """Add to the cumulative sum, which starts again when it falls to zero or changes its sign."""
        score, slack = _limited(surprise / spread, LARGEST_STEP) / self.span, _SLACK / self.span
        side = math.copysign(1.0, self.evidence)
        if self.evidence and side * (self.evidence + score) > slack:
            self.evidence += score - side * slack
            self.run = [*self.run[1 - _LONGEST_RUN :], surprise]
        else:
            self.evidence, self.run = score - _limited(score, slack), [surprise]

    def _jump(self, shift: float, count: int) -> str:
        """Follow a lasting shift at once. The ``count`` errors that showed it say nothing of the noise."""
        self.interval.forget(count)
        self.doubted, self.run, self.evidence = [], [], 0.0
        before = self.bias
        self._move(shift)
        self.shift, self.gain = self.bias - before, max(self.gain, LEAST_GAIN)
        return SHIFT

    def _move(self, change: float) -> None:
        before, self.bias = self.bias, _limited(self.bias + change, self.max_bias)
        self.run = [error - (self.bias - before) for error in self.run]


def _limited(value: float, size: float) -> float:
    return max(-size, min(value, size))
