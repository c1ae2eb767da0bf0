"""What the laboratory results teach about one target: its bias, its interval, and when to refit."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.results import IMPLAUSIBLE, SHIFT, USED

WINDOW = 150
# In standard deviations of the recent errors: the most of an error that moves the bias, and the
# error beyond which a result is doubted.
LARGEST_STEP, _IMPLAUSIBLE = 3.0, 6.0
_CONFIRMATIONS = 3
_LEVEL_RATE = 0.02
_TREND_RATE = 0.05
# In standard deviations of the training errors: the recent errors, and the bias, that call for a refit.
_WORN_ERROR, _WORN_BIAS = 2.5, 5.0


@dataclass(eq=False)
class Correction:
    """The bias update and the interval of one target, in the units that the model was fitted to.

    A score is the size of an error divided by the model's own standard deviation, or by 1 if it gives
    none. The interval is a quantile of the recent ``scores``. Its ``level`` rises after a miss and
    falls after a hit, which holds the long-run coverage when errors are neither steady nor
    independent (adaptive conformal inference).

    ``usual_score`` and ``usual_error`` are root mean squares in training, of the scores and of the
    errors without a bias update; ``trend`` is the recent mean square score relative to the former.
    ``doubted`` holds the latest errors if they were implausible, and ``used`` the rows of the latest
    results that were not.
    """

    coverage: float
    gain: float
    max_bias: float
    usual_score: float
    usual_error: float
    scores: list[float]
    level: float
    bias: float = 0.0
    trend: float = 1.0
    width: float = 0.0
    deviation: float = 0.0
    doubted: list[float] = field(default_factory=list)
    used: list[int] = field(default_factory=list)

    @classmethod
    def start(
        cls, scores: Array, usual_error: float, *, coverage: float, gain: float, max_bias: float
    ) -> "Correction":
        """Begin from the scores of the training period, in time order."""
        usual = math.sqrt(np.mean(scores**2))
        # A few scores say little of the tail, so they get the company of a Student distribution's.
        padding = usual * special.stdtrit(max(len(scores), 3), 0.5 + (np.arange(20) + 0.5) / 40)
        recent = np.concatenate([padding, scores])[-WINDOW:].tolist()
        correction = cls(coverage, gain, max_bias, usual, usual_error, recent, coverage)
        correction._measure()
        return correction

    @property
    def needs_refit(self) -> bool:
        largest = min(_WORN_BIAS * self.usual_error, self.max_bias or math.inf)
        return self.trend > _WORN_ERROR**2 or abs(self.bias) >= largest

    def take(self, row: int, error: float, surprise: float, unit: float, missed: bool) -> str:
        """Learn from the result of a sample drawn on ``row``, and return its outcome.

        ``error`` is the result less the estimate given at the time, and ``surprise`` the result less
        what would be estimated for that row now. ``unit`` turns them into scores.
        """
        limit = _IMPLAUSIBLE * self.deviation
        outcome = USED if min(abs(error), abs(surprise)) <= limit * unit else self._doubt(surprise)
        if outcome == USED:
            self.doubted.clear()
            # The newer results have already been filtered in, and would have faded this one.
            gain = self.gain * (1 - self.gain) ** sum(other > row for other in self.used)
            self.used = [*self.used[-15:], row]
            step = LARGEST_STEP * self.deviation * unit
            self._move(gain * max(-step, min(surprise, step)))
        self._score(min(abs(error) / unit, limit), missed)
        return outcome

    def _doubt(self, surprise: float) -> str:
        """Set a result aside, unless it is the last of several in a row that tell the same story."""
        self.doubted = [*self.doubted[1 - _CONFIRMATIONS :], surprise]
        low, high = min(self.doubted), max(self.doubted)
        shift = sorted(self.doubted)[len(self.doubted) // 2]
        if len(self.doubted) < _CONFIRMATIONS or high - low > abs(shift):
            return IMPLAUSIBLE
        self.doubted.clear()
        self._move(shift)
        return SHIFT

    def _move(self, change: float) -> None:
        self.bias = max(-self.max_bias, min(self.bias + change, self.max_bias))

    def _score(self, score: float, missed: bool) -> None:
        self.scores.append(score)
        del self.scores[:-WINDOW]
        spare = 1 - self.coverage
        level = self.level + _LEVEL_RATE * (missed - spare)
        self.level = max(self.coverage - min(spare, self.coverage / 2), min(level, 1 - spare / 10))
        # Capped, so that one wrong result cannot call for a refit.
        self.trend += _TREND_RATE * (min(score / self.usual_score, 2 * _WORN_ERROR) ** 2 - self.trend)
        self._measure()

    def _measure(self) -> None:
        ranked, floor = sorted(self.scores), 1e-3 * self.usual_score
        last = len(ranked) - 1
        self.width = max(ranked[min(math.ceil(self.level * (last + 2)) - 1, last)], floor)
        # Two quantiles, as for a normal distribution; the higher makes room for heavy tails.
        self.deviation = max(ranked[int(0.8 * last)] / 1.28, ranked[int(0.96 * last)] / 2.05, floor)
