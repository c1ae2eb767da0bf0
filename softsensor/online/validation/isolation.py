"""Fault isolation: finding the few tags without which a row makes sense."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.validation.tag_limits import TagLimits

# A row that needs more tags left out than this, or than a third of them, shows the process, not a fault.
_MOST_FAULTS = 6
# The rest are in tolerances of the disagreement, and were set on simulated columns and the public plants.
# How much better one tag must explain a row than the next best, in squared tolerances.
_CLEAR_LEAD = 0.2
# A disagreement that no bend in the relations between the tags has been seen to cause.
_GROSS = 3.0
# What may be left once the culprits are out: comfortably within tolerance, or this share of a gross fault.
_COMFORTABLE, _SHARE_LEFT = 0.7, 0.1


def isolate_faults(limits: TagLimits, Z: Array, disagreement: Array, lost: Array) -> Array:
    """Return which readings are faulty, and replace them in ``Z`` and ``disagreement`` (rows, tags).

    The likeliest culprit is left out, then the next, until the row makes sense. A row that no few tags
    explain is a new state of the process, for all that one can tell, and is left as it is. The ``lost``
    readings have been replaced already.
    """
    relations, tolerance = limits.relations, limits.tolerance
    faulty = np.zeros(Z.shape, dtype=bool)
    unfamiliar = ((limits.familiar[0] > Z) | (limits.familiar[1] < Z)) & ~lost
    most = min(_MOST_FAULTS, (int(np.isfinite(limits.scale).sum()) + 2) // 3)
    excess = (np.abs(disagreement) / tolerance).max(axis=1)
    rows = np.flatnonzero(excess > 1)
    now, worst, blamed = disagreement[rows], excess[rows], faulty[rows]
    for _ in range(most + 1):
        if not len(rows):
            break
        culprit, stands_out = _likeliest(limits, now, unfamiliar[rows])
        blamed[np.arange(len(rows)), culprit] = True
        out = lost[rows] | faulty[rows]
        filled = relations.impute(Z[rows], blamed | out)
        now = relations.disagreement(filled)
        left = (np.abs(now) / tolerance).max(axis=1)
        # Two faults can frame a sound tag, which agrees again once they are out.
        blamed &= (np.abs(filled - Z[rows]) > tolerance) | out

        few_to_blame = stands_out & blamed.any(axis=1) & (blamed.sum(axis=1) <= most)
        gross = worst > _GROSS
        # Where other tags have left their range too, relations bend, and only a gross fault stands out.
        rest_is_familiar = ~(unfamiliar[rows] & ~blamed).any(axis=1)
        fully_explained = (left < _COMFORTABLE) & (rest_is_familiar | gross)
        mostly_explained = gross & (left < _SHARE_LEFT * worst)
        explained = few_to_blame & (fully_explained | mostly_explained)

        done = rows[explained]
        Z[done], disagreement[done] = filled[explained], now[explained]
        faulty[done] |= blamed[explained] & ~lost[done]
        worst[explained] = left[explained]
        rows, now, worst, blamed = (part[left > 1] for part in (rows, now, worst, blamed))
    return faulty


def _likeliest(limits: TagLimits, disagreement: Array, unfamiliar: Array) -> tuple[Array, Array]:
    """Return each row's most likely faulty tag, and whether it stands out from the next."""
    root = np.sqrt(limits.relations.diagonal)
    # Of the tags that disagree, one that has also left its range is the likelier culprit.
    likelier = unfamiliar & (np.abs(disagreement) > limits.tolerance)
    scores = (disagreement * root * (1 + likelier)) ** 2
    culprit, each = scores.argmax(axis=1), np.arange(len(scores))
    best = scores[each, culprit]
    scores[each, culprit] = 0.0
    needed = (limits.tolerance * root)[culprit] ** 2
    return culprit, (best > needed) & (best - scores.max(axis=1) > _CLEAR_LEAD * needed)
