"""How the tags behaved in training: what the screen judges each new row against."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.moments import Moments
from softsensor.core.reconstruction import Reconstruction
from softsensor.estimators.latent import cross_validation as folds
from softsensor.online.lab_update.autocorrelation import correlation_span

_MOST_ROWS = 20_000
_STRETCHES = 5
_SHORTEST_FREEZE = 12
# A tag is read now and then if this share of its rows is empty, in this many gaps or more.
_OFTEN_EMPTY, _MANY_GAPS = 0.2, 10
# Limits in standard deviations of a tag's disagreement with the others. A tag that the others say
# little about could really have moved, so it takes much more to call it faulty.
_WITNESSED, _ALONE = 7.0, 15.0
# In the tag's own standard deviations. A tag that is calculated from another follows it almost exactly,
# until the curve between them shows.
_LEAST_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class Habits:
    """``precision`` has shape (tags, tags), and most other arrays have shape (tags,).

    With ``z = (x - centre) / scale``, the disagreement of each tag with what the others say of it is
    ``z @ precision / diag(precision)``. Its usual size is ``spread``, beyond ``tolerance`` it is suspect,
    and ``persistence`` is the share of it that lasts from one row to the next. A tag is frozen once it
    has repeated a value ``patience`` times, and missing after more than ``pause`` rows without a reading.
    ``low`` and ``high`` are the training range with a margin. ``familiar`` (2, tags) is the narrower
    range of ``z`` in which the relations between the tags are known to hold.
    """

    centre: Array
    scale: Array
    precision: Array
    spread: Array
    tolerance: Array
    persistence: Array
    patience: Array
    pause: Array
    low: Array
    high: Array
    familiar: Array


def learn_habits(X: Array) -> Habits:
    """Learn from ``X`` (rows, tags), which may itself hold gaps and faults."""
    patience = np.array([_patience(column) for column in X.T])
    X = np.column_stack([_without_wild_values(column) for column in X.T])
    X = X[~np.isnan(X).all(axis=1)]
    pause = np.array([_pause(column) for column in X.T])
    stride = len(X) // _MOST_ROWS + 1
    sample = X[::stride]
    known = Reconstruction.of(sample)
    filled, varies = known.fill(sample), np.isfinite(known.scale)
    disagreement = np.where(np.isnan(sample), 0.0, _held_out_disagreement(filled, known))

    counts = np.maximum((~np.isnan(sample)).sum(axis=0), 1)
    spread = np.sqrt((disagreement**2).sum(axis=0) / counts)
    multiple = np.interp(spread, [0.3, 0.7], [_WITNESSED, _ALONE])
    tolerance = np.maximum(multiple * spread, 1.5 * np.quantile(np.abs(disagreement), 0.999, axis=0))
    lasting = (disagreement[1:] * disagreement[:-1]).sum(axis=0) / np.maximum(counts * spread**2, 1e-300)

    low, high = np.fmin.reduce(X), np.fmax.reduce(X)
    # The range of a few rows understates that of the plant, and so does that of a few slow swings.
    near = max(0.1, 2.5 / np.sqrt(len(X)))
    swings = len(filled) / np.array([correlation_span(column) for column in filled.T])
    far = np.maximum(near, np.minimum(2 / np.sqrt(swings), 1 / 3))
    margin = far * (high - low) + np.where(varies, 0.0, 1e-6 * np.abs(high))
    familiar = np.array([low - near * (high - low), high + near * (high - low)])
    return Habits(
        centre=known.moments.mean,
        scale=known.scale,
        precision=np.ascontiguousarray(known.precision),
        spread=spread,
        tolerance=np.where(varies, np.maximum(tolerance, _LEAST_TOLERANCE), np.inf),
        persistence=np.where(lasting > 0.5, lasting.clip(0.5, 1) ** (1 / stride), 0.0),
        patience=np.where(varies, patience, np.inf),
        pause=pause,
        low=np.where(np.isnan(low), -np.inf, low - margin),
        high=np.where(np.isnan(high), np.inf, high + margin),
        familiar=np.nan_to_num((familiar - known.moments.mean) / known.scale),
    )


def _patience(column: Array) -> float:
    """Return how many repeats of one value are clearly more than this tag's recording explains."""
    values = column[~np.isnan(column)]
    runs = np.sort(np.diff(np.flatnonzero(np.r_[True, np.diff(values) != 0, True])))
    # The few longest runs may be freezes in the training rows themselves.
    usual = runs[int(0.998 * len(runs)) - (len(runs) > 50) * 2] if len(runs) else 1
    return float(max(_SHORTEST_FREEZE, 4 * usual))


def _pause(column: Array) -> float:
    """Return how long a tag that is only read now and then, such as an analyser, may be silent; else 0."""
    gaps = np.diff(np.flatnonzero(~np.isnan(column))) - 1
    gaps = gaps[gaps > 0]
    if len(gaps) < _MANY_GAPS:
        return 0.0
    usual = np.quantile(gaps, 0.9, method="lower")
    # An outage is no habit, however long it lasts.
    return float(2 * usual + 1) if gaps.clip(max=usual).sum() >= _OFTEN_EMPTY * len(column) else 0.0


def _without_wild_values(column: Array) -> Array:
    """Blank out values such as -9999, which would otherwise become part of the tag's habits."""
    values = column[~np.isnan(column)]
    if len(values) < 20:
        return column
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    reach = 10 * (high - low) or np.inf
    return np.where((column < low - reach) | (column > high + reach), np.nan, column)


def _held_out_disagreement(X: Array, whole: Reconstruction) -> Array:
    """Judge each stretch of rows by what the other stretches teach, so that drift counts as normal."""
    stretches = np.array_split(X, min(_STRETCHES, len(X)))
    teachers = [Reconstruction(rest) for rest, _ in folds.leave_each_out(list(map(Moments.of, stretches)))]
    found = []
    for rows, known in zip(stretches, teachers or [whole], strict=True):
        centred = rows - known.moments.mean
        pull = centred / known.scale @ known.precision / np.diag(known.precision)
        found.append(np.where(np.isfinite(known.scale), pull * known.moments.deviation, centred))
    return np.vstack(found) / whole.scale
