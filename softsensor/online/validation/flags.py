"""What can be wrong with a reading, and with a row as a whole."""

from enum import IntEnum


class Flag(IntEnum):
    """What is wrong with a reading. From ``MISSING`` on, it is replaced."""

    OUTSIDE = 1
    DISAGREES = 2
    STILL = 3
    JUMPED = 4
    STALLED = 5
    BEYOND_LIMIT = 6
    UNCERTAIN_QUALITY = 7
    MISSING = 8
    BAD_QUALITY = 9
    FROZEN = 10
    FAULTY = 11
    # Between two readings of a tag that is only read now and then, which is no fault.
    PAUSED = 12


class RowCondition(IntEnum):
    """What is wrong with a row. From ``TOO_FEW`` on it is Bad, and from ``EMPTY`` on it has no estimate."""

    NORMAL = 0
    STRAIGHT = 1
    TOO_FEW = 2
    STALLED = 3
    EMPTY = 4
    STOPPED = 5


REPLACED = int(Flag.MISSING)
NO_ESTIMATE = int(RowCondition.EMPTY)
# An input's own quality.
QUALITY_CODES = {"Good": 0, "Uncertain": 1, "Bad": 2}
