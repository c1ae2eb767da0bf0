"""Periods such as ``06:00-14:00``, which meter and shift sheets write in place of a time."""

import re
from dataclasses import dataclass

from softsensor.historian.timestamps.dates import is_clock, read_date
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, SECOND

_CLOCK = r"\d\d?[:.h]\d\d(?::\d\d)?(?: ?[ap]m)?"
_TO = r" ?(?:[-–—~]|to|bis) ?"
_OF_CLOCKS = re.compile(rf"(?P<date>(?:.*\d[ T])?)(?P<start>{_CLOCK}){_TO}(?P<end>{_CLOCK})", re.IGNORECASE)
_OF_DATES = re.compile(r"(?P<start>.{6,})(?: (?:[-–—~]|to|bis) |/(?=\d{4}-))(?P<end>.{6,})")
_OF_HOURS = re.compile(rf"(?P<start>\d\d?)(?P<past>\d\d)?{_TO}(?P<end>\d\d?)(?P<more>\d\d)?(?: ?h| Uhr)?")
_WHOLE_HOUR = re.compile(r"(?<![\d:.h])(\d\d?)( ?[ap]m)\b", re.IGNORECASE)
# No zone lies further west, and a zone's offset changes by no more than an hour.
_WESTMOST, _SUMMER_TIME = 12 * HOUR, HOUR


@dataclass(frozen=True)
class Period:
    """A period's start as text, and either its length in microseconds or its end as text."""

    start: str
    length: int = 0
    end: str = ""


def read_period(text: str, *, bare_hours: bool = False) -> Period | None:
    """Read a period of two times of day or of two dates, and with ``bare_hours`` one like ``6-14``."""
    if bare_hours and (hours := _OF_HOURS.fullmatch(text)):
        text = f"{hours['start']}:{hours['past'] or '00'}-{hours['end']}:{hours['more'] or '00'}"
    text = _WHOLE_HOUR.sub(r"\1:00\2", text)
    if (found := _OF_CLOCKS.fullmatch(text)) and (not found["date"] or read_date(found["date"][:-1])):
        start, end = _since_midnight(found["start"]), _since_midnight(found["end"])
        if max(start, end) > DAY:
            return None
        # One that ends at or before its start runs over midnight.
        return Period(found["date"] + found["start"].replace(".", ":"), (end - start - 1) % DAY + 1)
    if (found := _OF_DATES.fullmatch(text)) and read_date(found["start"]) and read_date(found["end"]):
        return Period(found["start"], end=found["end"])
    return None


def are_periods(sample: list[str], *, headed_so: bool) -> bool:
    """Tell periods from times with a UTC offset, such as 06:00-05:00, whose second part hardly varies."""
    bare_hours = headed_so or _hours_run_on(sample)
    found = {text: period for text in sample if (period := read_period(text, bare_hours=bare_hours))}
    if len(found) <= len({text for text in sample if text[:1].isdigit()}) / 2:
        return False
    if not all(is_clock(text) or read_date(text) for text in found):
        return True
    ends = {_since_midnight(match["end"]) for text in found if (match := _OF_CLOCKS.fullmatch(text))}
    if headed_so and len(ends) == len(found):
        return True
    if not ends or max(ends) > _WESTMOST or max(ends) - min(ends) > _SUMMER_TIME:
        return True
    # Little is known, but periods have one length, and an offset stays while the time of day moves.
    one_length = len({period.length for period in found.values()}) == 1
    return one_length and (len(ends) > 1 or all(map(is_clock, found)))


def _hours_run_on(sample: list[str]) -> bool:
    """Say whether texts such as 06-07 and 07-08 start where others end, as times like 06-30 do not."""
    pairs = {(int(each["start"]), int(each["end"])) for each in map(_OF_HOURS.fullmatch, sample) if each}
    starts, ends = {start for start, _ in pairs}, {end for _, end in pairs}
    return len(starts) == len(ends) == len(pairs) > 1 and len(ends - starts) <= 1


def _since_midnight(clock: str) -> int:
    hour, minute, second = map(int, [*re.findall(r"\d+", clock), "0"][:3])
    if clock[-1] in "mM":
        hour = hour % 12 + 12 * (clock[-2] in "pP")
    return hour * HOUR + minute * MINUTE + second * SECOND
