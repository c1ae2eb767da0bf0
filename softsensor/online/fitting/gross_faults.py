"""Finding the readings in a history that are grossly wrong, as a change of setpoint is not."""

import numpy as np

from softsensor.checks.shutdown import FEWEST_ROWS
from softsensor.core.arrays import Array, stretches
from softsensor.core.statistics.robust import bulk, quantiles
from softsensor.online.validation.relations import related_groups

_FEWEST_READINGS = 20
_MOST_ROWS = 5000
# In widths of the central 96% of the readings: this far out is a code such as -9999, whatever else happens.
_WILD = 10.0
# Readings lie apart if an empty stretch of the scale, this many times as wide as the range of the others,
# parts them from those. A real move passes through the values on its way.
_EMPTY_STRETCH = 3.0
# A setpoint jumps too, but seldom by this share of its value, and a fault is not the rule.
_GROSS_CHANGE, _LARGEST_SHARE = 0.5, 0.3
# The relations between the tags are learnt from this share of the rows, those that fit them best.
_TRUSTED_SHARE, _TRIMMINGS = 0.75, 3
# In robust standard deviations of a tag's disagreement with the others: a contradiction, and agreement.
_CONTRADICTED, _AGREEING = 10.0, 5.0
# The others are witnesses of a tag if they leave less than this share of its standard deviation.
_WITNESSED = 0.5


def gross_faults(X: Array, Y: Array) -> Array:
    """Return which readings of a running plant (rows, tags) are grossly wrong, given its results ``Y``."""
    low, high = quantiles(X, [0.02, 0.98])
    enough = np.count_nonzero(~np.isnan(X), axis=0) >= _FEWEST_READINGS
    reach = np.where(enough & (high > low), _WILD * (high - low), np.inf)
    faulty = (low - reach > X) | (high + reach < X)
    if len(X) < FEWEST_ROWS:
        return faulty
    X = np.where(faulty, np.nan, X)
    for tag in np.flatnonzero(enough):
        apart = _apart(X[:, tag]) | _apart(-X[:, tag])
        if apart.any() and not _laboratory_saw_it(Y, apart):
            faulty[:, tag] |= apart
    X[faulty] = np.nan
    for tags in related_groups(X):
        faulty[:, tags] |= _contradicted(X[:, tags])
    return faulty


def _apart(column: Array) -> Array:
    """Return which readings lie far above all the others, as those of a transmitter that has failed do."""
    ranked = np.sort(column[~np.isnan(column)])
    usual = ranked[round((1 - _LARGEST_SHARE) * len(ranked)) :]
    # The lowest may be faults too, so the range is reckoned from the median.
    centre = ranked[len(ranked) // 2]
    gaps, width = np.diff(usual), 2 * (usual[:-1] - centre)
    far = (gaps > _EMPTY_STRETCH * width) & (gaps > _GROSS_CHANGE * abs(centre)) & (width > 0)
    return column >= (usual[1:][far][0] if far.any() else np.inf)


def _laboratory_saw_it(Y: Array, rows: Array) -> bool:
    """Say whether the results on these rows are unlike the others, so that the move was real."""
    for results in Y.T:
        inside, others = (values[~np.isnan(values)] for values in (results[rows], results[~rows]))
        if len(inside) >= 2 and len(others) >= 2:
            low, high = np.quantile(others, [0.02, 0.98])
            if not low <= np.median(inside) <= high:
                return True
    return False


def _contradicted(X: Array) -> Array:
    """Return the episodes in which one tag jumps away from witnesses that go on agreeing with each other."""
    found, (centre, scale) = np.zeros(X.shape, dtype=bool), bulk(X)
    tags = np.flatnonzero((scale > 0) & (np.isnan(X).mean(axis=0) < 1 - _TRUSTED_SHARE))
    rows = np.flatnonzero(~np.isnan(X[:, tags]).any(axis=1))
    # It takes two witnesses to tell which of three is wrong, and rows enough to learn their relations.
    if len(tags) < 3 or len(rows) < max(FEWEST_ROWS, 10 * len(tags)):
        return found
    Z = (X[rows[:, None], tags] - centre[tags]) / scale[tags]
    mean, precision = _trimmed_relations(Z[:: len(Z) // _MOST_ROWS + 1])
    weights = precision / np.diag(precision)
    disagreement = (Z - mean) @ weights
    usual = np.maximum(quantiles(np.abs(disagreement), [0.7])[0], 1e-3)
    culprits = np.abs(disagreement * np.sqrt(np.diag(precision))).argmax(axis=1)
    for tag in np.flatnonzero(
        (usual < _WITNESSED) & (np.abs(disagreement) > _CONTRADICTED * usual).any(axis=0)
    ):
        own = disagreement[:, tag]
        for start, stop in stretches((culprits == tag) & (np.abs(own) > _AGREEING * usual[tag])):
            size = np.median(np.abs(own[start:stop]))
            edges = [edge for edge in (start, stop) if 0 < edge < len(Z)]
            jumps = any(abs(Z[edge, tag] - Z[edge - 1, tag]) > size / 2 for edge in edges)
            if jumps and size > _CONTRADICTED * usual[tag]:
                without_it = disagreement[start:stop] - np.outer(own[start:stop], weights[tag])
                found[rows[start:stop], tags[tag]] = (
                    np.median(np.abs(without_it / usual).max(axis=1)) < _AGREEING
                )
    return found


def _trimmed_relations(Z: Array) -> tuple[Array, Array]:
    """Return the mean and the precision of the rows that fit best: the steps of Rousseeuw's FAST-MCD."""
    distances = np.abs(Z).max(axis=1)
    for _ in range(_TRIMMINGS + 1):
        trusted = Z[distances <= np.quantile(distances, _TRUSTED_SHARE)]
        mean, precision = trusted.mean(axis=0), np.linalg.inv(np.cov(trusted.T) + 1e-4 * np.eye(Z.shape[1]))
        distances = np.vecdot((Z - mean) @ precision, Z - mean)
    return mean, precision
