"""Judging a tag's trouble by what it can do to the estimate, so that the status raises no idle alarms.

Trouble counts once it can move an estimate by a half-width of its interval. A tag's *influence* is the
half-widths by which one standard deviation of it moves an estimate. The constants here turn each kind of
trouble into the standard deviations by which the reading may be wrong. They were set on simulated faults
and the public plants, such that a fault is reported well before it costs four half-widths.
"""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.validation.flags import Flag

# A tag that stands still may really have moved by the first number. One that has certainly failed is
# reported sooner: that is no false alarm, and someone has to mend it.
_IF_STILL, _IF_FAILED = 4.0, 25.0
# A disagreement is as often the process as the instrument, and an extrapolation is often right.
SHARE_OF_DISAGREEMENT, SHARE_OF_EXTRAPOLATION = 0.4, 0.5
# Where several small troubles add up, those with this share of the largest are named.
_WORTH_NAMING = 1 / 3
# The influence of a tag whose effect is unknown. It is finite so that no trouble times it is still none.
UNKNOWN_INFLUENCE = 1e12


def _by_flag(value: float, *flags: Flag) -> Array:
    return np.where(np.isin(np.arange(max(Flag) + 1), flags), value, 0.0)


_ERROR = _by_flag(_IF_STILL, Flag.STILL) + _by_flag(_IF_FAILED, Flag.MISSING, Flag.FROZEN, Flag.FAULTY)
_ALWAYS = _by_flag(1.0, Flag.STALLED, Flag.BEYOND_LIMIT, Flag.UNCERTAIN_QUALITY, Flag.BAD_QUALITY)
# The flags whose harm depends on how far out the reading is.
GRADED = _by_flag(1.0, Flag.OUTSIDE, Flag.DISAGREES) > 0


def harmful(flags: Array, influence: Array, errors: Array | None, regardless: Array | None) -> Array | None:
    """Return the ``flags`` (rows, tags) that matter, or None if none does.

    ``errors`` holds the standard deviations by which the readings with graded flags may be wrong, and the
    flags on the readings marked ``regardless`` always count.
    """
    errors = _ERROR[flags] if errors is None else np.where(GRADED[flags], errors, _ERROR[flags])
    harm = np.minimum(errors * influence + _ALWAYS[flags], 1.0)
    if regardless is not None:
        harm[regardless] = 1.0
    named = (np.vecdot(harm, harm) >= 1)[:, None] & (harm >= _WORTH_NAMING * harm.max(axis=1, keepdims=True))
    return flags * named if np.count_nonzero(named) else None
