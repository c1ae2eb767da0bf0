"""The prediction interval: its width from the recent errors, and how that varies with the estimate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from softsensor.core.arrays import Array

WINDOW, FEWEST_SCORES = 150, 30
_LEVEL_RATE = 0.02
# In standard deviations of the estimates: the widening is not extrapolated beyond this.
_FURTHEST = 4.0
# The widening above and below the mean that is expected before any error is seen, and the results that
# this belief is worth. An error in a gain grows with the distance from the mean, and impurities and
# emissions also scatter more when they are high.
_PRIOR_SLOPES, _PRIOR_RESULTS = np.array([0.2, 0.0]), 10.0
# Of those results, a third lies about one standard deviation out on each side.
_PRIOR_WEIGHT = _PRIOR_RESULTS / 3
_STEEPEST = 1.5
_REMEMBERED_RESULTS = 300
# What counts as high follows the last 50 results or so, since plants drift; but a calm spell must not make
# every small move look large, so the scale stays above this share of the target's in training.
_LEVEL_TRACKING, _LEAST_SCALE = 0.02, 0.25


@dataclass(eq=False)
class Interval:
    """The width of an interval, as a quantile of the recent scores.

    A score is the size of an error divided by its unit: the model's own standard deviation, or 1 if it
    gives none, times the factor for the estimate's level. The quantile's ``level`` rises after a miss and
    falls after a hit, which holds the long-run coverage when the errors are neither steady nor
    independent (adaptive conformal inference: Gibbs and Candès, 2021).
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
class Widening:
    """How the errors grow as the estimate leaves ``centre``, the mean of the recent estimates.

    With ``u`` the distance in their standard deviation ``scale``, the interval is widened by the factor
    ``1 + slopes[0] * max(u, 0) + slopes[1] * max(-u, 0)``. The slopes come from a regression of the errors'
    sizes with forgetting, whose sums are ``gram`` and ``moment``.
    """

    centre: float
    scale: float
    least_scale: float
    gram: Array
    moment: Array
    slopes: Array

    @classmethod
    def start(cls, results: Array, estimates: Array, sizes: Array, span: float) -> "Widening":
        """Begin from the training ``results``, and the ``sizes`` of the errors of some ``estimates``."""
        least = _LEAST_SCALE * float(np.nanstd(results)) or math.inf
        levels = estimates if len(estimates) > _PRIOR_RESULTS else results
        centre, scale = float(np.nanmean(levels)), max(float(np.nanstd(levels)), least)
        widening = cls(centre, scale, least, np.zeros((3, 3)), np.zeros(3), _PRIOR_SLOPES)
        latest = slice(-round(_REMEMBERED_RESULTS * span), None)
        for estimate, size in zip(estimates[latest].tolist(), sizes[latest].tolist(), strict=True):
            widening.add(estimate, size, span)
        return widening

    @classmethod
    def none(cls) -> "Widening":
        return cls(0.0, math.inf, math.inf, np.zeros((3, 3)), np.zeros(3), np.zeros(2))

    def factor(self, estimates: Array) -> Array:
        return widening_factor((estimates - self.centre) / self.scale, *self.slopes)

    def add(self, estimate: float, size: float, span: float) -> None:
        """Learn from one error, of which ``span`` in a row count as one."""
        if math.isinf(self.scale):
            return
        distance = max(-_FURTHEST, min((estimate - self.centre) / self.scale, _FURTHEST))
        terms = np.array([1.0, max(distance, 0.0), max(-distance, 0.0)])
        kept = 1 - 1 / (_REMEMBERED_RESULTS * span)
        self.gram = kept * self.gram + terms[:, None] * terms / span
        self.moment = kept * self.moment + terms * (size / span)
        rate, offset = _LEVEL_TRACKING / span, estimate - self.centre
        self.centre += rate * offset
        self.scale = max(math.sqrt((1 - rate) * (self.scale**2 + rate * offset**2)), self.least_scale)
        (count, *sums), (total, *products) = self.gram[0].tolist(), self.moment.tolist()
        if total > 0:
            # No estimate is both high and low, so each slope follows from the level at the centre alone.
            typical, squares = total / count, self.gram.diagonal()[1:] + _PRIOR_WEIGHT
            pulls = (products + typical * _PRIOR_WEIGHT * _PRIOR_SLOPES) / squares
            shares = sums / squares
            base = (total - pulls @ sums) / (count - shares @ sums)
            self.slopes = np.minimum(
                np.maximum((pulls - shares * base) / max(base, typical / 4), 0.0), _STEEPEST
            )


def widening_factor(distance: Any, up: Any, down: Any) -> Any:
    """Return the factor of :class:`Widening` for estimates at this scaled distance from its centre."""
    distance = np.minimum(np.maximum(distance, -_FURTHEST), _FURTHEST)
    return 1.0 + np.maximum(distance * up, distance * -down)
