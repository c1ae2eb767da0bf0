"""Time in the service. A moment is a whole number of microseconds since 1970 in UTC."""

import time
from datetime import UTC, datetime, timedelta, tzinfo

from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1900, 2200)
_MICROSECOND = timedelta(microseconds=1)


class SystemClock:
    """The machine's clocks. The demonstration and the tests put their own in its place."""

    speed = 1.0

    def now(self) -> int:
        """Return the time of day, which can jump."""
        return time.time_ns() // 1000

    def elapsed(self) -> int:
        """Return a count of microseconds that never jumps."""
        return time.monotonic_ns() // 1000

    def seconds(self, length: float) -> float:
        """Return how many real seconds a length of this clock's time takes."""
        return length / SECOND / self.speed


def to_moment(when: datetime) -> int:
    return (when - _EPOCH) // _MICROSECOND


def to_datetime(moment: int, zone: tzinfo | None = None) -> datetime:
    return (_EPOCH + moment * _MICROSECOND).astimezone(zone or UTC)


def show_moment(moment: int, zone: tzinfo | None) -> str:
    return f"{to_datetime(moment, zone):%Y-%m-%d %H:%M:%S}"


def possible_moments(when: object, zone: tzinfo | None) -> list[int]:
    """Return what a time, or its ISO text, can mean: two moments in the hour that autumn repeats."""
    if isinstance(when, str):
        try:
            when = datetime.fromisoformat(when.strip())
        except ValueError:
            raise InputError(f"{when!r} is not a time; write it as '2024-03-01 08:00'.") from None
    if not isinstance(when, datetime):
        raise InputError(f"{when!r} is not a date with a time of day.")
    if when.year not in _YEARS:
        raise InputError(f"{when} is not a time that a plant's data can have. Check its year.")
    if when.tzinfo is not None:
        return [to_moment(when)]
    if zone is None:
        raise InputError(
            f'The time {when} comes without a zone. Give its zone in the file, as timezone = "Europe/Oslo".'
        )
    first, second = (to_moment(when.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if first > second:
        raise InputError(f"The clocks of {zone} skipped {when}. Check the time, and timezone in the file.")
    return [first] if first == second else [first, second]


def read_moment(when: object, zone: tzinfo | None) -> int:
    """Return the one moment that a time means. ``zone`` is for a time that has none of its own."""
    first, *other = possible_moments(when, zone)
    if other:
        raise InputError(
            f"{when} came twice in {zone}, when the clocks went back. Give it with its offset, as "
            f"{to_datetime(first, zone).isoformat(' ', 'minutes')}."
        )
    return first
