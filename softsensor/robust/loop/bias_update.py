"""The bias update from a laboratory or an analyser, as part of a loop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from math import floor, gcd, lcm

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array, positive
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import connect, in_series, pade
from softsensor.core.lti.system import LinearSystem
from softsensor.core.pickling import Versioned

_MOST_SAMPLES_A_CYCLE = 5000
_PADE_ORDER = 4


@dataclass(frozen=True)
class BiasUpdate(Versioned):
    """A bias that is added to an estimate, and corrected by each laboratory or analyser result.

    Each result moves the bias by ``gain`` times the error that the estimate had when the sample was
    drawn. The bias then holds until the next result. Nominal stability is that of this sampled loop,
    exactly. μ takes the update's average over all sampling phases.

    Parameters
    ----------
    every : float
        The time between samples, in the plant's time unit.
    delay : float, default 0
        The time from drawing a sample to its result.
    gain : float, default 1
        Above 0 and at most 1. A ``SoftSensor`` has its own as ``bias_gain_``.

    See Also
    --------
    EstimatorLoop : Takes it as ``bias_update``.

    Examples
    --------
    A sample every eight hours, known an hour later, of whose error half is taken:

    >>> BiasUpdate(every=480, delay=60, gain=0.5)
    BiasUpdate(every=480, delay=60, gain=0.5)
    """

    every: float
    delay: float = 0.0
    gain: float = 1.0

    def __post_init__(self) -> None:
        positive(self.every, "every")
        if self.delay != 0:
            positive(self.delay, "delay")
        if positive(self.gain, "gain") > 1:
            raise InputError(
                f"gain is the share of each error that is taken, so at most 1, not {self.gain!r}."
            )


def bias_response(update: BiasUpdate, frequencies: Array, *, settled: bool = False) -> Array:
    """Return the response from the uncorrected estimate's error to the bias.

    It is the part that does not depend on when the samples are drawn, which is all that matters to a
    loop that is slow beside them. A loop that has ``settled`` by each sample sees a discrete filter with
    whole samples of delay instead.
    """
    turn = 1j * frequencies * update.every
    smoothing = update.gain / (update.gain - (1 - update.gain) * np.expm1(-turn))
    if settled:
        return smoothing * np.exp(-turn * (update.delay // update.every + 1))
    return smoothing * np.exp(-1j * frequencies * update.delay) * -np.expm1(-turn) / turn


def bias_filter(update: BiasUpdate) -> LinearSystem:
    """Return a continuous system whose response is close to :func:`bias_response`."""
    period = pade(update.every, _PADE_ORDER)
    hold = replace(period, C=-period.C @ np.linalg.inv(period.A) / update.every, D=np.zeros((1, 1)))
    blend = LinearSystem.static([[update.gain, 1 - update.gain]], ["error", "before"], ["now"])
    smoothing = connect([blend, replace(period, inputs=["now"], outputs=["before"])], ["error"], ["now"])
    return in_series(in_series(smoothing, hold), pade(update.delay, _PADE_ORDER))


def sampled_poles(errors: LinearSystem, updates: Mapping[str, BiasUpdate]) -> Array:
    """Return, as rates, the poles of the loop that the updates close around a stable system.

    ``errors`` goes from the biases to the errors of the uncorrected estimates, in the order of
    ``updates``. The state is followed from event to event through one cycle of the sampling times.
    """
    n, count = errors.B.shape
    periods = [_rational(each.every) for each in updates.values()]
    delays = [_rational(each.delay) for each in updates.values()]
    cycle = Fraction(lcm(*(p.numerator for p in periods)), gcd(*(p.denominator for p in periods)))
    if cycle / min(periods) > _MOST_SAMPLES_A_CYCLE:
        raise InputError(
            "The bias updates' sampling times never repeat; give periods with a common multiple."
        )
    # The state is the system's, the biases in force, and for each the biases that await their result.
    waiting = [delay // period + 1 for delay, period in zip(delays, periods, strict=True)]
    starts, state = n + count + np.cumsum([0, *waiting]), np.eye(n + count + sum(waiting))
    events = sorted(
        (k * period + arrives * (delay % period), arrives, j)
        for j, (period, delay) in enumerate(zip(periods, delays, strict=True))
        for k in range(int(cycle / period))
        for arrives in (False, True)
    )
    drift = np.vstack([np.hstack([errors.A, errors.B]), np.zeros((count, n + count))])
    step = errors.sample_time
    if step is not None:
        drift[n:, n:] = np.eye(count)

    @cache
    def passage(time: Fraction | int) -> Array:
        return linalg.expm(drift * float(time)) if step is None else np.linalg.matrix_power(drift, int(time))

    def clock(time: Fraction) -> Fraction | int:
        return time if step is None else floor(time / step + 0.5)

    gains = [each.gain for each in updates.values()]
    readout = np.hstack([errors.C, errors.D])
    now = Fraction(0)
    for time, arrives, j in events:
        state[: n + count], now = passage(clock(time) - clock(now)) @ state[: n + count], time
        queue = state[starts[j] : starts[j + 1]]
        if arrives:
            state[n + j] = queue[-1]
        else:
            newest = (1 - gains[j]) * queue[0] + gains[j] * readout[j] @ state[: n + count]
            queue[:] = np.vstack([newest, queue[:-1]])
    state[: n + count] = passage(clock(cycle) - clock(now)) @ state[: n + count]
    if not np.isfinite(state).all():
        return np.array([np.inf + 0j])
    factors = np.linalg.eigvals(state).astype(complex)
    return np.log(factors[factors != 0]) / float(cycle)


def _rational(time: float) -> Fraction:
    return Fraction(time).limit_denominator(10**6)
