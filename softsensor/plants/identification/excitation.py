"""Whether the inputs of a record moved enough, and freely enough, to show their effects."""

from collections.abc import Sequence

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.linalg import pinv, rank
from softsensor.core.statistics.moments import Moments
from softsensor.plants.identification.ridge import shrunk_regression
from softsensor.plants.identification.subspace import DECAY_ROWS, NOISE_FLOOR, Subspace
from softsensor.plants.identification.uncertainty import STRETCHES, Refits

# The limits come from simulated plants in open and closed loop. Gains that were off by half or more all had
# an interval at least this wide, relative to their size.
_WIDEST_INTERVAL = 0.5
# With less of its own than this, feedback is named as the cause. Tests in open loop have over 0.85.
_FEEDBACK_SHARE = 0.7
# The length of those simulated tests.
_ROWS_OF_A_TEST = 3000
# With less of its unforeseen moves its own, an input is a function of the measurements.
_LEAST_NEWS = 0.01
# A response is immediate if its first row shows this much of its gain, or more.
_IMMEDIATE = 0.8


def check_independence(values: Array, causes: Sequence[str]) -> None:
    """Refuse ``values`` (rows, causes) in which a cause is constant or a combination of the others."""
    for count, name in enumerate(causes, 1):
        rows = values[~np.isnan(values[:, :count]).any(axis=1), :count]
        if len(rows) <= count:
            continue
        moments = Moments.of(rows)
        if not moments.deviation.all() or rank((rows - moments.mean) / moments.deviation, 1e-6) < count:
            raise InputError(
                f"{name!r} never moves independently of the other inputs, so its effect cannot be "
                "identified. Leave it out, or use a period in which it was moved."
            )


def untested_inputs(subspace: Subspace, refits: Refits, inputs: int) -> dict[int, str]:
    """Return the position of each input whose gains the record does not support, and the reason."""
    # An integrator has no steady gain, so judge what builds up in the time that the record can show.
    scatter = refits.scatter(refits.reach)
    spread = np.where(subspace.scale > 0, subspace.scale, np.inf)[subspace.causes :, None]
    half_widths = scatter.chance + np.abs(scatter.bias)
    gains, widths, at_once = (
        values[:, :inputs] / spread for values in (scatter.gains, half_widths, refits.model.D)
    )
    width, size = np.linalg.norm(widths, axis=0), np.linalg.norm(gains, axis=0)
    own, own_if_reacting, news = _own_shares(subspace, inputs)
    # More rows narrow the interval, but leave the bias that feedback and a flow meter's noise cause together.
    narrowing = np.sqrt(max(len(subspace.ends) / _ROWS_OF_A_TEST, 1.0))
    feedback_bound = (own < _FEEDBACK_SHARE) & (narrowing * width > _WIDEST_INTERVAL * size)
    # A controller that acts within the row looks like a plant without lag.
    immediate = np.linalg.norm(at_once, axis=0) > _IMMEDIATE * size
    mirrored = immediate & (own_if_reacting < _FEEDBACK_SHARE) & _wandering(subspace.dense[:, :inputs])
    reasons = {
        "moved too little against the noise and disturbances": width > _WIDEST_INTERVAL * size,
        "moved mostly by feedback": feedback_bound | (news < _LEAST_NEWS),
        "followed the measurements within each row, as under a controller": mirrored,
    }
    return dict(
        sorted({int(i): why for why, holds in reasons.items() for i in np.flatnonzero(holds)}.items())
    )


def _wandering(inputs: Array) -> Array:
    """Tell the columns that change smoothly on most rows from the steps or the dither of a plant test."""
    moves = np.diff(inputs, axis=0)
    return ((moves != 0).mean(axis=0) > 0.5) & (moves.var(axis=0) < inputs.var(axis=0))


def _own_shares(subspace: Subspace, inputs: int) -> tuple[Array, Array, Array]:
    """Return how much of each input's slow movement is its own, and not a reaction to the plant.

    This is Akaike's relative power contribution at the record's lowest frequencies, from an autoregression
    of all signals. What inputs and responses do together in one row is credited first as ``feedthrough``
    says, and then to the responses. The third result is the own share of each row's unforeseen move.
    """
    width = subspace.width
    if not subspace.horizon or width == subspace.causes:
        return np.ones(inputs), np.ones(inputs), np.ones(inputs)
    lags = np.repeat(np.arange(1, subspace.horizon + 1), width)
    gain, covariance = shrunk_regression(subspace.moments, [np.exp(-lags / rows) for rows in DECAY_ROWS])
    slow = (gain * np.exp(-lags * STRETCHES / len(subspace.ends))).reshape(width, -1, width).sum(axis=1)
    own, logged, responses = np.split(np.arange(width), [inputs, subspace.causes])

    def shares(*groups: Array) -> Array:
        in_order, root = np.ix_(*[np.concatenate(groups)] * 2), np.zeros((width, width))
        root[in_order] = np.linalg.cholesky(covariance[in_order] + NOISE_FLOOR * np.eye(width))
        effects = (pinv(np.eye(width) - slow, rtol=1e-14) @ root)[own]
        alone, reacting = (effects[:, sources] @ effects[:, sources].T for sources in (own, responses))
        return np.diag(pinv(alone + reacting, rtol=1e-14)) / np.diag(pinv(alone, rtol=1e-14))

    if_reacting = shares(logged, responses, own)
    if subspace.direct:
        return shares(logged, own, responses), if_reacting, np.ones(inputs)
    shared = covariance[np.ix_(own, responses)]
    explained = shared @ pinv(covariance[np.ix_(responses, responses)], rtol=1e-12) @ shared.T
    return if_reacting, if_reacting, 1 - np.diag(explained) / (np.diag(covariance)[own] + NOISE_FLOOR)
