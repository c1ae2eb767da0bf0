"""From flags on readings, and concerns about the laboratory, to a status and its reasons."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.results import BAD, GOOD, STOPPED_REASON, UNCERTAIN
from softsensor.online.validation.flags import Flag, RowCondition

_MOST_NAMES = 5
_FROM_THE_REST = ", so estimated from the other tags"
_PHRASES = {
    Flag.FAULTY: "faulty" + _FROM_THE_REST,
    Flag.FROZEN: "frozen" + _FROM_THE_REST,
    Flag.MISSING: "missing" + _FROM_THE_REST,
    Flag.BAD_QUALITY: "of Bad quality" + _FROM_THE_REST,
    Flag.STALLED: "not changing, so the data may have stopped",
    Flag.STILL: "not changing, and may be frozen",
    Flag.UNCERTAIN_QUALITY: "of Uncertain quality, or only held or interpolated",
    Flag.BEYOND_LIMIT: "outside the set limits",
    Flag.JUMPED: "at a new level, after a jump that the other tags did not share",
    Flag.DISAGREES: "at odds with the other tags",
    Flag.OUTSIDE: "outside the training range",
}


class RowVerdict(NamedTuple):
    """A status, and a sentence for each reason why it is not Good."""

    status: str
    reasons: tuple[str, ...]


def uncertain(*reasons: str) -> RowVerdict:
    """Return Uncertain for these reasons, or Good if there are none."""
    return RowVerdict(UNCERTAIN, reasons) if reasons else ALL_WELL


ALL_WELL = RowVerdict(GOOD, ())
STOPPED = RowVerdict(BAD, (STOPPED_REASON,))
NO_NUMBER = RowVerdict(BAD, ("The model gives no number for these readings",))
SETTLING = uncertain("The model is settling after a gap or a fault in the data")
_STRAIGHT = uncertain("The readings seem to be held, repeated or interpolated, not measured")


def judge_rows(
    flags: Array | None, conditions: Array | None, rows: int, tags: tuple[str, ...]
) -> list[RowVerdict]:
    """Return the verdict on each row, from its ``flags`` (rows, tags) and its condition."""
    data, width = (b"", 0) if flags is None else (flags.tobytes(), len(tags))
    states = [0] * rows if conditions is None else conditions.tolist()
    return [_judge(data[row * width : (row + 1) * width], state, tags) for row, state in enumerate(states)]


@lru_cache(maxsize=1024)
def _judge(pattern: bytes, condition: int, tags: tuple[str, ...]) -> RowVerdict:
    if condition == RowCondition.STOPPED:
        return STOPPED
    flags = np.frombuffer(pattern, dtype=np.int8)
    reasons = [
        f"{_subject([tags[i] for i in np.flatnonzero(flags == flag)])} {phrase}"
        for flag, phrase in _PHRASES.items()
        if flag in flags
    ]
    if condition == RowCondition.EMPTY:
        return RowVerdict(BAD, (f"No usable reading: {'; '.join(reasons).replace(_FROM_THE_REST, '')}",))
    if condition >= RowCondition.TOO_FEW:
        return RowVerdict(BAD, tuple(reasons))
    return worse(uncertain(*reasons), _STRAIGHT if condition == RowCondition.STRAIGHT else ALL_WELL)


def _subject(names: list[str]) -> str:
    if len(names) == 1:
        return f"{names[0]} is"
    if len(names) > _MOST_NAMES + 1:
        names = [*names[:_MOST_NAMES], f"{len(names) - _MOST_NAMES} more"]
    return f"{', '.join(names[:-1])} and {names[-1]} are"


def about_targets(sentence: str, targets: Sequence[str], which: Sequence[bool] | Array) -> RowVerdict:
    """Return Uncertain, with the chosen targets' names in the ``sentence``; or Good if none is chosen."""
    names = [name for name, chosen in zip(targets, which, strict=True) if chosen]
    return uncertain(sentence.format(", ".join(names))) if names else ALL_WELL


def worse(first: RowVerdict, second: RowVerdict) -> RowVerdict:
    """Join two verdicts on one row."""
    if first.status == GOOD or second.status == GOOD:
        return second if first.status == GOOD else first
    return RowVerdict(
        BAD if BAD in (first.status, second.status) else UNCERTAIN, first.reasons + second.reasons
    )
