"""From flags on readings to a status and its reason."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.results import BAD, GOOD, UNCERTAIN
from softsensor.online.validation.screen import REPLACED, Flag

_MOST_NAMES = 5
_FROM_THE_REST = ", so estimated from the other tags"
_PHRASES = {
    Flag.FAULTY: "faulty" + _FROM_THE_REST,
    Flag.FROZEN: "frozen" + _FROM_THE_REST,
    Flag.MISSING: "missing" + _FROM_THE_REST,
    Flag.STALLED: "not changing, so the data may have stopped",
    Flag.DISAGREES: "at odds with the other tags",
    Flag.OUTSIDE: "outside the training range",
}

Verdict = tuple[str, str]
ALL_WELL: Verdict = (GOOD, "")
NO_NUMBER: Verdict = (BAD, "The model gives no number for these readings")
SETTLING: Verdict = (UNCERTAIN, "The model is settling after a gap in the data")


def judge_rows(flags: Array, tags: Sequence[str], used: Array) -> list[Verdict]:
    """Return the verdict on each row of ``flags`` (rows, tags). Only the ``used`` tags count."""
    names, count = tuple(tags), int(np.count_nonzero(used))
    data, width = (flags * used).tobytes(), len(names)
    found: dict[bytes, Verdict] = {}
    patterns = (data[start : start + width] for start in range(0, len(data), width))
    return [found.get(key) or found.setdefault(key, _judge(key, names, count)) for key in patterns]


@lru_cache(maxsize=256)
def _judge(pattern: bytes, tags: tuple[str, ...], used: int) -> Verdict:
    flags = np.frombuffer(pattern, dtype=np.int8)
    bad = 2 * np.sum((flags >= REPLACED) & (flags != Flag.PAUSED)) > used - np.sum(flags == Flag.PAUSED)
    if np.sum(flags >= REPLACED) == used > 0:
        bad, flags = True, np.where(flags == Flag.PAUSED, Flag.MISSING, flags)
    clauses = [
        f"{_subject([tags[i] for i in np.flatnonzero(flags == flag)])} {phrase}"
        for flag, phrase in _PHRASES.items()
        if flag in flags
    ]
    return (BAD if bad else UNCERTAIN, "; ".join(clauses)) if clauses else ALL_WELL


def _subject(names: list[str]) -> str:
    if len(names) == 1:
        return f"{names[0]} is"
    if len(names) > _MOST_NAMES + 1:
        names = [*names[:_MOST_NAMES], f"{len(names) - _MOST_NAMES} more"]
    return f"{', '.join(names[:-1])} and {names[-1]} are"


def without_estimate(verdict: Verdict) -> Verdict:
    """Reword the verdict on a row that has no reading left to estimate from."""
    return BAD, f"No usable reading: {verdict[1].replace(_FROM_THE_REST, '')}"


def call_to_refit(targets: Sequence[str]) -> Verdict:
    return UNCERTAIN, f"The laboratory errors of {', '.join(targets)} have drifted: refit the sensor"


def worse(first: Verdict, second: Verdict) -> Verdict:
    """Join two verdicts on one row."""
    if first[0] == GOOD or second[0] == GOOD:
        return second if first[0] == GOOD else first
    return BAD if BAD in (first[0], second[0]) else UNCERTAIN, f"{first[1]}; {second[1]}"
