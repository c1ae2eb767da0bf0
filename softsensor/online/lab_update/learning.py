"""What the results have taught so far: how that turns records into estimates, and how one more changes it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.lab_update.bias import Correction, ResultCheck
from softsensor.online.lab_update.intervals import widening_factor
from softsensor.online.lab_update.issued_estimates import Trust
from softsensor.online.results import IMPLAUSIBLE, NO_ESTIMATE, USED
from softsensor.online.runner import Runner

# Doubts of an estimate, as bits.
OUT_OF_BOUNDS, UNSURE = 1, 2
# A model whose own standard deviation is this many times the usual one is guessing.
_UNSURE_DEVIATION = 5.0


@dataclass(frozen=True, eq=False)
class Entry:
    """A result that has come, with all that is needed to learn from it once more.

    It arrived before the row ``arrived_row``, at the tick ``arrived``. ``record``, ``variance`` (targets,)
    and ``trust`` are those of its own row, and ``issued`` (3,) and ``unit`` what was estimated there.
    """

    sample: Sample
    arrived_row: int
    arrived: int
    updating: bool
    record: Array
    variance: Array
    trust: int
    issued: Array
    unit: float
    outcome: str


class Issuer(NamedTuple):
    """What turns a model's output into estimates until the next result. Each field has shape (targets,).

    ``variance_scale`` makes an imputation variance widen the interval as normal noise would. ``centre``,
    ``scale``, ``up`` and ``down`` are those of the interval's widening.
    """

    bias: Array
    width: Array
    variance_scale: Array
    low: Array
    high: Array
    centre: Array
    scale: Array
    up: Array
    down: Array
    widest: Array

    @classmethod
    def of(cls, corrections: list[Correction], bounds: Array) -> "Issuer":
        normal_width, each = float(special.ndtri(0.5 + corrections[0].interval.coverage / 2)), []
        for correction, ends in zip(corrections, bounds.T.tolist(), strict=True):
            width, widening = correction.interval.width(), correction.widening
            by_level = widening.centre, widening.scale, *widening.slopes.tolist()
            widest = _UNSURE_DEVIATION * correction.usual_deviation
            each.append([correction.bias, width, (normal_width / width) ** 2, *ends, *by_level, widest])
        return cls(*np.array(each).T)

    def issue(self, runner: Runner, records: Array, variance: Array | None) -> tuple[Array, Array, Array]:
        """Return the estimates with their limits (rows, 3, targets), their units, and the doubts of each.

        An estimate beyond a bound is put on it, with its interval around it there. It is out of bounds if
        its own interval would not have reached the bound.
        """
        raw, own = runner.estimate(records)
        unbounded, deviation = raw + self.bias, 1.0 if own is None else own
        estimate = np.minimum(np.maximum(unbounded, self.low), self.high)
        unit = deviation * widening_factor((estimate - self.centre) / self.scale, self.up, self.down)
        unit = np.sqrt(unit * unit + (0.0 if variance is None else variance) * self.variance_scale)
        half_width = unit * self.width
        doubts = OUT_OF_BOUNDS * (abs(unbounded - estimate) > half_width) + UNSURE * (deviation > self.widest)
        return np.array([estimate, estimate - half_width, estimate + half_width]).swapaxes(0, 1), unit, doubts


def learn(entry: Entry, correction: Correction, runner: Runner, credible: Array, bounds: Array) -> str:
    """Teach one result to its target's ``correction`` and to a model that learns; return the outcome.

    ``credible`` and ``bounds`` (2, targets) limit the results that could be real, and the estimates.
    """
    sample, tracker = entry.sample, runner.tracker
    target = sample.target
    if entry.trust == Trust.USELESS:
        return NO_ESTIMATE
    correction.last_sampled = max(sample.tick, correction.last_sampled or sample.tick)
    values = np.full((1, credible.shape[1]), np.nan)
    values[0, target] = sample.value
    values = runner.steps.from_units(values)[0]
    value = float(values[target])
    if not credible[0, target] <= value <= credible[1, target]:
        return correction.refuse()

    def present_estimate() -> tuple[float, float]:
        raw, own = runner.estimate(entry.record[None])
        return float(raw[0, target]) + correction.bias, 1.0 if own is None else float(own[0, target])

    (before, deviation), (estimate, lower, upper) = present_estimate(), entry.issued.tolist()
    # A result on a bound agrees with any estimate beyond it.
    on_bound = max(value, before) <= bounds[0, target] or min(value, before) >= bounds[1, target]
    factor = float(correction.widening.factor(np.array(estimate)))
    weighs_itself = getattr(tracker, "weighs_results", False)
    weight = float(entry.updating and not weighs_itself)
    if entry.trust == Trust.MOSTLY_REPLACED:
        # As in a Kalman filter, the step shrinks by the share of the variance that the imputation added.
        weight *= min((deviation * factor / entry.unit) ** 2, 1.0)
    innovation, missed = 0.0 if on_bound else value - before, not lower <= value <= upper
    # Further entries for one sample confirm nothing, and nor do the zeros that stand in for absent results.
    repeats = bool(correction.doubted) and (sample.row == correction.doubted_row or sample.value == 0)
    errors = estimate, value - estimate, innovation
    outcome = correction.take(
        ResultCheck(sample.row or 0, *errors, entry.unit, factor, missed, weight, repeats)
    )
    if tracker is not None and entry.updating and (outcome != IMPLAUSIBLE or (weighs_itself and not repeats)):
        tracker.update(entry.record, values - correction.bias)
    after = present_estimate()[0]
    if tracker is not None:
        as_fitted, spread = (
            each[0, target] for each in runner.tracker_as_fitted.estimate(entry.record[None])
        )
        # The model's response to this one result may be to a passing spike, so the lesser distance counts.
        correction.follow_departure(float(min(abs(before - as_fitted), abs(after - as_fitted)) / spread))
    if entry.trust == Trust.SOUND and outcome == USED and not missed:
        correction.unverified = 0.0
    elif entry.trust != Trust.SOUND or correction.unverified:
        moved = after - before
        correction.unverified += (
            moved / (upper - estimate) if math.isfinite(moved) and upper > estimate else 0.0
        )
    return outcome
