"""What the results have taught so far: how that turns records into estimates, and how one more changes it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.lab_update.bias import BiasUpdate, Comparison
from softsensor.online.lab_update.intervals import widening_factor
from softsensor.online.lab_update.issued_estimates import Trust
from softsensor.online.results import IMPLAUSIBLE, NO_ESTIMATE, USED
from softsensor.online.runner import Runner

_SIDES = np.array([[0.0], [-1.0], [1.0]])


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
    """Each target's bias, interval and bounds as arrays, valid until the next result."""

    bias: Array
    width: Array
    widening: tuple[Array, ...]
    # Turns an imputation variance into squared units, such that it widens the interval as normal noise does.
    variance_scale: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, corrections: list[BiasUpdate], bounds: Array) -> "Issuer":
        bias, width, *widening = np.array(
            [
                (
                    each.bias,
                    each.interval.width(),
                    each.widening.centre,
                    each.widening.scale,
                    *each.widening.slopes,
                )
                for each in corrections
            ]
        ).T
        normal_width = special.ndtri(0.5 + corrections[0].interval.coverage / 2)
        return cls(bias, width, tuple(widening), (normal_width / width) ** 2, *bounds)

    def issue(self, runner: Runner, records: Array, variance: Array | None) -> tuple[Array, Array, Array]:
        """Return the estimates with their limits (rows, 3, targets), their units, and which are far out.

        An estimate beyond a bound is put on it, with its interval around it there. It is far out if its
        own interval would not have reached the bound.
        """
        raw, deviation = runner.estimate(records)
        unbounded = raw + self.bias
        estimate = np.minimum(np.maximum(unbounded, self.low), self.high)
        units = widening_factor(estimate, *self.widening)
        if deviation is not None:
            units *= deviation
        if variance is not None:
            units = np.sqrt(units * units + variance * self.variance_scale)
        half_width = units * self.width
        return (
            estimate[:, None] + _SIDES * half_width[:, None],
            units,
            np.abs(unbounded - estimate) > half_width,
        )


def learn(entry: Entry, correction: BiasUpdate, runner: Runner, credible: Array, bounds: Array) -> str:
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
        raw, deviation = runner.estimate(entry.record[None])
        return float(raw[0, target]) + correction.bias, 1.0 if deviation is None else float(
            deviation[0, target]
        )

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
    outcome = correction.take(
        Comparison(
            sample.row or 0, estimate, value - estimate, innovation, entry.unit, factor, missed, weight
        )
    )
    if tracker is not None and entry.updating and (weighs_itself or outcome != IMPLAUSIBLE):
        tracker.update(entry.record, values - correction.bias)
    if entry.trust == Trust.SOUND and outcome == USED and not missed:
        correction.unverified = 0.0
    elif entry.trust != Trust.SOUND or correction.unverified:
        moved = present_estimate()[0] - before
        correction.unverified += (
            moved / (upper - estimate) if math.isfinite(moved) and upper > estimate else 0.0
        )
    return outcome
