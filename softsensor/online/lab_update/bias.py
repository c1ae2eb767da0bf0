"""What the laboratory results teach about one target: its bias, its interval, and whether to trust it."""

import math
from dataclasses import dataclass, field, replace
from statistics import fmean, median
from typing import NamedTuple

from softsensor.online.lab_update.intervals import Interval, Widening
from softsensor.online.results import IMPLAUSIBLE, SHIFT, USED

# Even the least gain must follow a shift that is too small to stand out.
LEAST_GAIN = 0.1
# In standard deviations of the recent errors: the most of an error that moves the bias, and the error
# beyond which a result is doubted. Real laboratories' errors reach five or six.
LARGEST_STEP, _IMPLAUSIBLE = 3.0, 7.0
# The slack and the limit of the cumulative sum (CUSUM) that finds a shift. They are above the textbook's
# 0.5 and 5 because a false jump costs more than a late one: the filter follows a shift anyway.
_CUSUM_SLACK, _CUSUM_LIMIT = 0.75, 8.0
# The results after the first that must agree before the bias jumps, and again before the status is Good.
_CONFIRMATIONS = 2
_LONGEST_RUN = 12
_ORDERED_RESULTS = 16
_TREND_RATE = 0.05
# In standard deviations of the training errors: the recent errors, and the bias, that call for a refit.
_REFIT_ERROR, _REFIT_BIAS = 2.5, 5.0
# The share of a departure that outlasts a result, so that the largest takes two results to clear.
_DEPARTURE_KEPT = 0.7
# The mean of about 20 errors, each cut at two standard deviations, has a standard error of 0.22 of one.
_LEAN_RATE, _LEAN_CUT, _LEAN_LIMIT = 0.1, 2.0, 1.0


class ResultCheck(NamedTuple):
    """One result against the sensor, in the units that the model was fitted to.

    ``error`` is the result less the ``estimate`` issued on its ``row``, and ``innovation`` the result less
    what would be estimated for that row now. ``unit`` turns them into scores, and ``factor`` is the part of
    it that comes from the estimate's level. ``weight`` scales the step of the bias; 0 holds the bias.
    A result that ``repeats_doubt`` is no confirmation of the doubted one before it.
    """

    row: int
    estimate: float
    error: float
    innovation: float
    unit: float
    factor: float
    missed: bool
    weight: float
    repeats_doubt: bool


@dataclass(eq=False)
class Correction:
    """The bias of one target and its interval, in the units that the model was fitted to.

    Attributes
    ----------
    usual_error : float
        The root mean square error in training without a bias update.
    deviation : float
        The standard deviation of the recent scores.
    span : float
        So many results in a row count as one: where samples are frequent, one upset spoils many.
    trend, lasting, lean : float
        Recent means: of the squared score relative to training, of the bias, and of the signed score.
    latest : float
        The last error that was believed.
    doubted, doubted_row
        The latest innovations if they were implausible, and the row of the last one.
    cusum, run
        The cumulative sum, and the innovations since they began to lean one way.
    shift : float
        The last jump of the bias.
    unconfirmed : int
        The results that must still agree with the sensor, after a jump or an impossible value.
    unverified : float
        How far results on troubled rows have moved the estimate, in half-widths.
    used : list of int
        The rows of the latest results that moved the bias.
    departure : float
        For a model that learns: how far the results have lately moved its estimates from those of the model
        as fitted, in the standard deviations of that one.
    usual_deviation : float
        The median of the model's own standard deviation at the end of training.
    last_sampled : int or None
        The tick of the newest sample whose result has come in service.
    """

    interval: Interval
    widening: Widening
    gain: float
    max_bias: float
    usual_error: float
    deviation: float
    span: float
    bias: float = 0.0
    trend: float = 1.0
    lasting: float = 0.0
    lean: float = 0.0
    latest: float = 0.0
    shift: float = 0.0
    cusum: float = 0.0
    unconfirmed: int = 0
    unverified: float = 0.0
    doubted_row: int | None = None
    last_sampled: int | None = None
    usual_deviation: float = math.inf
    departure: float = 0.0
    run: list[float] = field(default_factory=list)
    doubted: list[float] = field(default_factory=list)
    used: list[int] = field(default_factory=list)

    @property
    def needs_refit(self) -> bool:
        return (
            self.trend > _REFIT_ERROR**2
            or min(abs(self.bias), abs(self.lasting)) >= _REFIT_BIAS * self.usual_error
            or abs(self.bias) >= self.max_bias > 0
            or (self.departure >= _REFIT_BIAS and not self.in_doubt)
        )

    @property
    def in_doubt(self) -> bool:
        """Whether a result far from the estimate has been neither confirmed nor refuted yet."""
        return bool(self.doubted or self.unconfirmed)

    @property
    def disagrees(self) -> bool:
        """Whether the results keep to one side of the estimates."""
        return abs(self.lean) > _LEAN_LIMIT

    def copy(self) -> "Correction":
        interval = replace(self.interval, scores=list(self.interval.scores))
        lists = {name: list(getattr(self, name)) for name in ("run", "doubted", "used")}
        return replace(self, interval=interval, widening=replace(self.widening), **lists)  # type: ignore[arg-type]

    def refuse(self) -> str:
        """Note a result that cannot be real. It teaches nothing, but nothing confirms the sensor either."""
        self.unconfirmed = max(self.unconfirmed, 1)
        return IMPLAUSIBLE

    def await_confirmation(self) -> None:
        """Stay in doubt until further results have agreed with the estimates."""
        self.unconfirmed = max(self.unconfirmed, _CONFIRMATIONS)

    def follow_departure(self, score: float) -> None:
        """Note how far the estimate at a result lies from the model as fitted, in that one's deviations.

        A model that learns absorbs what would else have been a large bias. The two may cross at one
        operating point, so a departure fades over several results.
        """
        size = min(score / self.interval.usual, 2 * _REFIT_BIAS)
        self.departure = max(size, self.departure * _DEPARTURE_KEPT ** (1 / self.span))

    def take(self, result: ResultCheck) -> str:
        """Learn from a result, and return its outcome."""
        error, innovation, unit = result.error, result.innovation, result.unit
        # Frequent results fill the window from one calm spell, which says little of the next.
        spread = unit * max(self.deviation, (1 - 1 / self.span) * self.interval.usual)
        # An error that has built up over several results is real, however large it has become.
        expected = (self.span - 1) / (self.span + 1) * self.latest
        # The widening is itself uncertain, so only half of it, on a log scale, excuses a large error.
        tight = spread / math.sqrt(result.factor)
        doubtful = min(abs(error), abs(innovation), abs(error - expected)) > _IMPLAUSIBLE * tight
        if doubtful and result.repeats_doubt:
            return IMPLAUSIBLE
        score = min(abs(error), _IMPLAUSIBLE * spread) / unit
        self._monitor(math.copysign(score, error))
        # A lone wrong result is a miss, but must not widen the yardstick for the next one.
        lone = doubtful and not self.doubted
        score = min(score, LARGEST_STEP * spread / unit) if lone else score
        self.interval.add(score, result.missed)
        if doubtful:
            self.doubted_row = result.row
            return self._doubt(innovation, spread, result.weight > 0)
        self.widening.add(result.estimate, score * result.factor, self.span)
        agrees = abs(error) <= LARGEST_STEP * spread
        previous = self.doubted[-1] if self.doubted else self.latest
        off_again = not agrees and math.copysign(1.0, error) * previous > LARGEST_STEP * spread
        if off_again or len(self.doubted) > round(self.span):
            # After several that were far off, one result that agrees may be luck.
            self.await_confirmation()
        self.latest, self.doubted = error, []
        if agrees:
            self.unconfirmed = max(self.unconfirmed - 1, 0)
        self._add_to_cusum(innovation, spread)
        if abs(self.cusum) > _CUSUM_LIMIT and result.weight:
            return self._jump(fmean(self.run[len(self.run) // 3 :]), len(self.run))
        self.cusum = _limited(self.cusum, _CUSUM_LIMIT)
        # The newer results have already been filtered in, and would have faded this one.
        gain = result.weight * self.gain * (1 - self.gain) ** sum(other > result.row for other in self.used)
        self.used = [*self.used[1 - _ORDERED_RESULTS :], result.row]
        self._move(gain * _limited(innovation, LARGEST_STEP * spread))
        # While a shift may be building up, its own errors must not widen the yardstick.
        if abs(self.cusum) < 1:
            self.deviation = self.interval.deviation()
        return USED

    def _monitor(self, score: float) -> None:
        # Both are capped, so that one wrong result cannot end Good for long.
        square = min(abs(score) / self.interval.usual, 2 * _REFIT_ERROR) ** 2
        self.trend += _TREND_RATE / self.span * (square - self.trend)
        signed = _limited(score / min(self.deviation, self.interval.usual), _LEAN_CUT)
        self.lean += _LEAN_RATE / self.span * (signed - self.lean)
        self.lasting += (self.bias - self.lasting) / self.span

    def _doubt(self, innovation: float, spread: float, may_move: bool) -> str:
        """Set a result aside, unless it undoes the last jump, or others just before it tell the same."""
        if may_move and abs(innovation + self.shift) < LARGEST_STEP * spread:
            outcome, self.shift, self.unconfirmed = self._jump(-self.shift, 1), 0.0, 1
            return outcome
        self.doubted.append(innovation)
        # A shift has to outlast an upset.
        needed = round(self.span) + _CONFIRMATIONS
        latest = self.doubted[-needed:]
        if may_move and len(latest) == needed and max(latest) - min(latest) <= abs(median(latest)):
            self.unconfirmed = needed - 1
            return self._jump(median(latest), needed)
        if len(self.doubted) > needed:
            # Many wild results that disagree mean that the errors have grown.
            self.deviation = self.interval.deviation()
            del self.doubted[0]
        return IMPLAUSIBLE

    def _add_to_cusum(self, innovation: float, spread: float) -> None:
        """Add to the cumulative sum, which starts again when it falls to zero or changes its sign."""
        score, slack = _limited(innovation / spread, LARGEST_STEP) / self.span, _CUSUM_SLACK / self.span
        side = math.copysign(1.0, self.cusum)
        if self.cusum and side * (self.cusum + score) > slack:
            self.cusum += score - side * slack
            self.run = [*self.run[1 - _LONGEST_RUN :], innovation]
        else:
            self.cusum, self.run = score - _limited(score, slack), [innovation]

    def _jump(self, shift: float, count: int) -> str:
        """Follow a lasting shift at once. The ``count`` errors that showed it say nothing of the noise."""
        self.interval.forget(count)
        self.doubted, self.run, self.cusum = [], [], 0.0
        before = self.bias
        self._move(shift)
        self.shift, self.gain = self.bias - before, max(self.gain, LEAST_GAIN)
        if math.isclose(self.shift, shift):
            self.lean = 0.0
        return SHIFT

    def _move(self, change: float) -> None:
        before, self.bias = self.bias, _limited(self.bias + change, self.max_bias)
        self.run = [error - (self.bias - before) for error in self.run]


def _limited(value: float, size: float) -> float:
    return max(-size, min(value, size))
