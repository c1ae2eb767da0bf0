"""How the tags behaved in training: what the screen judges each new row against."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.statistics.autocorrelation import correlation_span
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.latent import cross_validation as folds
from softsensor.online.validation.relations import Relations, related_groups

_MOST_ROWS = 20_000
_STRETCHES = 5
# No tag is called frozen sooner than this many rows, or than this multiple of its usual longest run.
SHORTEST_FREEZE, _FREEZE_FACTOR = 12, 4
# In its standard deviations: this near an end of its range, a tag that stands still is a shut or saturated
# valve or a limit in the control system. A frozen transmitter hardly ever stops just there.
_AT_REST = 0.01
# A tag is read now and then if this share of its rows is empty, in this many gaps or more.
_OFTEN_EMPTY, _MANY_GAPS = 0.2, 10
# The others are good witnesses of a tag if they leave less than the first share of its standard deviation
# unexplained, and none if they leave more than the second (half of its variance).
_WELL_WITNESSED, UNWITNESSED = 0.3, 0.7
# Limits in standard deviations of a tag's disagreement with the others. A tag that the others say little
# about could really have moved, so it takes much more to call it faulty. Real plants' tails reach 5 or 6.
_FAULTY_IF_WITNESSED, _FAULTY_IF_ALONE, _SUSPECT = 7.0, 15.0, 4.0
# The same for the disagreement's change from one row to the next.
_JUMP = 8.0
# No limit is less than this many times the largest values in training.
_MARGIN = 1.5
# In the tag's own standard deviations. A tag that is calculated from another follows it almost exactly,
# until the curve between them shows.
_LEAST_TOLERANCE = 0.3
# A row lies on a straight line if each tag bends by less than this share of its median bend. That allows
# for rounding in an export, and a live tag with normal noise does so on one row in 37.
_STRAIGHT_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class TagLimits:
    """What is normal for each tag. Arrays have shape (tags,), or (2, tags) for a low and a high end.

    Attributes
    ----------
    centre, scale
        They standardise the readings. The scale of a constant tag is infinite.
    spread, suspect, tolerance
        Sizes of the standardised disagreement with the other tags: the usual one, that from which it
        counts if it can move an estimate, and that from which the tag may be replaced.
    largest_move
        The most by which that disagreement changes in one row, unless the tag has jumped.
    persistence
        The share of the disagreement that lasts from one row to the next.
    freeze_limit, longest_gap
        The repeats of one value at which a tag is frozen, and the rows for which it may be silent.
    rest
        The values (3, tags) at which a tag may stand still for ever: the ends of its training range, and
        zero if it was never negative. NaN stands for none.
    low, high
        The training range with a margin.
    familiar
        The narrower, standardised range in which the relations between the tags are known to hold.
    least_bend, longest_line
        The second difference below which a tag goes straight on, and the most rows in a row for which
        all tags may do so.
    """

    centre: Array
    scale: Array
    relations: Relations
    spread: Array
    suspect: Array
    tolerance: Array
    largest_move: Array
    persistence: Array
    freeze_limit: Array
    longest_gap: Array
    rest: Array
    low: Array
    high: Array
    familiar: Array
    least_bend: Array
    longest_line: float


def learn_limits(X: Array) -> TagLimits:
    """Learn from ``X`` (rows, tags), which may itself hold gaps and small faults."""
    moves, X = np.nan_to_num(np.diff(X[-_MOST_ROWS:], axis=0)), X[~np.isnan(X).all(axis=1)]
    stride = len(X) // _MOST_ROWS + 1
    sample, groups = X[::stride], related_groups(X)
    filled, disagreement = np.empty((2, *sample.shape))
    centre, scale = np.empty((2, X.shape[1]))
    blocks = []
    for tags in groups:
        known = Reconstruction.of(sample[:, tags])
        centre[tags] = known.moments.mean
        scale[tags] = known.scale
        filled[:, tags] = known.fill(sample[:, tags])
        disagreement[:, tags] = _held_out_disagreement(filled[:, tags], known)
        blocks.append(np.ascontiguousarray(known.precision))
    disagreement[np.isnan(sample)] = 0.0
    varies = np.isfinite(scale)

    counts = np.maximum((~np.isnan(sample)).sum(axis=0), 1)
    spread = np.sqrt((disagreement**2).sum(axis=0) / counts)
    largest = np.quantile(np.abs(disagreement), 0.999, axis=0)
    multiple = np.interp(spread, [_WELL_WITNESSED, UNWITNESSED], [_FAULTY_IF_WITNESSED, _FAULTY_IF_ALONE])
    tolerance = np.maximum(multiple * spread, _MARGIN * largest).clip(min=_LEAST_TOLERANCE)
    lasting = (disagreement[1:] * disagreement[:-1]).sum(axis=0) / np.maximum(counts * spread**2, 1e-300)

    ends = np.array([np.fmin.reduce(X), np.fmax.reduce(X)])
    outwards = np.array([[-1.0], [1.0]]) * (ends[1] - ends[0])
    # The range of a few rows understates that of the plant, and so does that of a few slow swings.
    near = max(0.1, 2.5 / np.sqrt(len(X)))
    swings = len(filled) / np.array([correlation_span(column) for column in filled.T])
    far = np.maximum(near, np.minimum(2 / np.sqrt(swings), 1 / 3))
    rounding = np.where(varies, 0.0, 1e-6 * np.abs(ends[1]))
    low, high = ends + far * outwards + [-rounding, rounding]

    rest = np.vstack([ends, np.where(ends[0] >= 0, 0.0, np.nan)])
    least_bend = np.array([_least_bend(column) for column in X.T])
    relations = Relations(groups, blocks)
    return TagLimits(
        centre=centre,
        scale=scale,
        relations=relations,
        spread=spread,
        suspect=np.where(varies, np.maximum(_SUSPECT * spread, largest), np.inf),
        tolerance=np.where(varies, tolerance, np.inf),
        largest_move=_largest_move(relations.disagreement(moves / scale)),
        persistence=np.where(lasting > 0.5, lasting.clip(0.5, 1) ** (1 / stride), 0.0),
        freeze_limit=np.where(varies, list(map(_freeze_limit, X.T, rest.T, scale)), np.inf),
        longest_gap=np.array([_longest_gap(column) for column in X.T]),
        rest=rest,
        low=np.where(np.isnan(low), -np.inf, low),
        high=np.where(np.isnan(high), np.inf, high),
        familiar=np.nan_to_num((ends + near * outwards - centre) / scale),
        least_bend=least_bend,
        longest_line=_longest_line(X, least_bend),
    )


def at_rest(X: Array, rest: Array, scale: Array) -> Array:
    """Return which readings (rows, tags) stand at one of the values ``rest``."""
    return (np.abs(X[:, None] - rest) <= _AT_REST * scale).any(axis=1)


def goes_straight(X: Array, least_bend: Array) -> Array:
    """Say of each row from the third on whether its readings continue the line of the two before."""
    bend = np.abs((X[2:] - X[1:-1]) - (X[1:-1] - X[:-2]))
    return ~(bend > least_bend).any(axis=1) & (2 * (bend <= least_bend).sum(axis=1) > X.shape[1])


def _largest_move(changes: Array) -> Array:
    # The very largest may be a fault in the training rows, but two show a setpoint that is moved in steps.
    second_largest = np.sort(np.abs(changes), axis=0)[-min(2, len(changes))]
    return np.maximum(_JUMP * np.sqrt(np.mean(changes**2, axis=0)), _MARGIN * second_largest)


def _runs(column: Array) -> tuple[Array, Array]:
    """Return the value and the length of each run of equal readings."""
    values = column[~np.isnan(column)]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    return values[starts], np.diff(starts, append=len(values))


def _usual_longest(lengths: Array) -> int:
    """Return the longest run but a few, which may be faults in the training rows themselves."""
    return int(np.sort(lengths)[int(0.998 * len(lengths)) - (len(lengths) > 50) * 2]) if len(lengths) else 0


def _freeze_limit(column: Array, rest: Array, scale: float) -> float:
    """Return how many repeats of one value are clearly more than this tag's recording explains."""
    values, lengths = _runs(column)
    moving = ~at_rest(values[:, None], rest[:, None], np.array([scale]))[:, 0]
    usual = _usual_longest(lengths[moving] if 2 * moving.sum() > len(moving) else lengths)
    return float(max(SHORTEST_FREEZE, _FREEZE_FACTOR * usual))


def _longest_gap(column: Array) -> float:
    """Return how long a tag that is only read now and then, such as an analyser, may be silent; else 0."""
    gaps = np.diff(np.flatnonzero(~np.isnan(column))) - 1
    gaps = gaps[gaps > 0]
    if len(gaps) < _MANY_GAPS:
        return 0.0
    usual = np.quantile(gaps, 0.9, method="lower")
    # An outage does not count as usual, however long it lasts.
    return float(2 * usual + 1) if gaps.clip(max=usual).sum() >= _OFTEN_EMPTY * len(column) else 0.0


def _least_bend(column: Array) -> float:
    bends = np.abs(np.diff(column, 2))
    bends = bends[~np.isnan(bends)]
    if not len(bends):
        return 0.0
    return float(_STRAIGHT_SHARE * np.median(bends) + 1e-12 * np.nanmax(np.abs(column)))


def _longest_line(X: Array, least_bend: Array) -> float:
    """Allow for straight rows that came often in training: by chance, with few tags, or by the recording."""
    edges = np.flatnonzero(np.diff(goes_straight(X, least_bend), prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    if len(lengths) < _MANY_GAPS:
        # With one or two tags, chance makes a few straight rows even if training showed none.
        return 0.0 if np.count_nonzero(least_bend) > 2 else float(_FREEZE_FACTOR)
    return float(_FREEZE_FACTOR * np.quantile(lengths, 0.95, method="higher"))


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
