"""Reading one date as it is written, in any of the usual ways."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache

from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, NO_TIME, SECOND
from softsensor.historian.timestamps.zone_names import ABBREVIATIONS, OTHER_MEANINGS, UTC_NAMES

# English, German, French, Spanish, Portuguese, Italian, Dutch and Scandinavian names and their short forms.
_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre desember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|at|de|of|t|um|uhr|[年月日]"
)
_ABBREVIATIONS = "|".join([*UTC_NAMES, *ABBREVIATIONS, *OTHER_MEANINGS])

_CLOCK = r"(?P<h>\d{1,2})[:h](?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,:](?P<f>\d+))?)?"
_MERIDIEM = r"(?: ?(?P<half>[ap])\.? ?m\b\.?)?"
_ZONE = (
    rf"(?: ?\(?(?P<zone>{_ABBREVIATIONS})(?![a-z])\)?)?"
    r"(?: ?(?P<sign>[-+])(?P<zh>\d{1,2}):?(?P<zm>\d\d)?(?![\d/.-]))?(?: ?\[[\w/+-]+\]| \([\w ]+\)| utc)?"
)
_CLOCKS = [
    re.compile(f"{clock}{_MERIDIEM}{_ZONE}{ending}")
    for clock, ending in (
        (rf"(?<![\d:]){_CLOCK}", ""),
        (r"(?<=\d[ t_])(?P<h>\d{1,2})[.-](?P<m>\d\d)(?:[.-](?P<s>\d\d)(?:[.,](?P<f>\d+))?)?", "$"),
        (
            r"(?:(?<=^\d{8})[t _:-]?|(?<=[-/.]\d\d[ t])|(?<=[-/.]\d{4} ))"
            r"(?P<h>\d\d)(?P<m>\d\d)(?:(?P<s>\d\d)[.,]?(?P<f>\d+)?)?",
            "$",
        ),
        (r"(?<=^\d{8})(?P<h>\d\d)", "$"),
        (r"(?<=\d )(?P<h>\d{1,2})(?= ?[ap]\.?m)", "$"),
    )
]
_CLOCK_ALONE = re.compile(f"{_CLOCK}{_MERIDIEM}{_ZONE}")
_MONTH_PATTERNS = "%Y-%m,%Y/%m,%m/%Y,%m-%Y,%m.%Y,%YM%m,%b %Y,%B %Y,%b-%Y,%Y-%b,%b-%y,%Y%m"
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class WrittenDate:
    """A date and time as read. If ``either_order``, ``day`` and ``month`` are merely the first and second.

    ``clock`` counts microseconds from midnight, and ``offset`` from UTC (None if none is written).
    """

    year: int
    month: int
    day: int
    either_order: bool = False
    short_year: bool = False
    clock: int = 0
    half: str = ""
    offset: int | None = None
    abbreviation: str = ""

    def midnight(self, day_first: bool = True) -> int:
        """Return the start of the day in microseconds since 1970, or ``NO_TIME`` if there is no such day."""
        month, day = (self.day, self.month) if self.either_order and not day_first else (self.month, self.day)
        try:
            # Systems write the years 1 and 9999 for "never".
            return (
                (date(self.year, month, day).toordinal() - _EPOCH) * DAY
                if 1700 < self.year < 2250
                else NO_TIME
            )
        except ValueError:
            return NO_TIME


def is_clock(text: str) -> bool:
    """Say whether a cell is a time of day without a date."""
    return _CLOCK_ALONE.fullmatch(_plain(text)) is not None


@lru_cache(maxsize=4096)
def read_date(text: str) -> WrittenDate | None:
    """Read a date, with or without a time of day and a zone. None means that it is no date."""
    if not 6 <= len(text) <= 80:
        return None
    text = _plain(text)
    for pattern in _CLOCKS:
        if (found := pattern.search(text)) and (
            day := _day(f"{text[: found.start()]} {text[found.end() :]}")
        ):
            return _with_clock(day, found.groupdict())
    day = _day(text)
    return day and WrittenDate(*day)


def month_pattern(sample: list[str]) -> str:
    """Return the pattern of a column of months, such as 2024-03 or Mar 2024, or nothing."""

    def fits(text: str, pattern: str) -> bool:
        try:
            return 1900 < datetime.strptime(text, pattern).year < 2200 and len(text) >= len("202403")
        except ValueError:
            return False

    dated = [text for text in sample if re.search(r"\d\d", text)]
    return next(
        (each for each in _MONTH_PATTERNS.split(",") if dated and all(fits(text, each) for text in dated)), ""
    )


def is_partial_date(text: str, *, sure: bool) -> bool:
    """Say whether a text is a day without its year, or a month. Unless ``sure``, so is "1/6" or "Week 3"."""
    text = _plain(text)
    if re.fullmatch(r"(\d+ ?[年月日号时時년월일] ?)+", unicodedata.normalize("NFC", text)) or month_pattern(
        [text]
    ):
        return not (sure and text.isdecimal())
    named = re.fullmatch(r"(\d{1,4}(?:st|nd|rd|th)?)?[ ./-]*([a-z]+)[ ./'-]*(\d{1,4})?", text)
    if named and named[2] in _MONTHS:
        return not sure or bool(named[1] or named[3])
    loose = r"[0-3]?\d[/-][0-3]?\d|[0-3]?\d\.[01]?\d\.|(day|week|wk|kw|month) ?\d+"
    loose += r"|(mon|tue|wed|thu|fri|sat|sun)(\w*day)?\b.*"
    return not sure and re.fullmatch(loose, text) is not None


def _plain(text: str) -> str:
    if not text.isascii():
        # Chinese, Japanese and Korean put the half of the day before the time.
        text = re.sub(r"(?:上午|午前|오전) ?(\d[\d:]*)", r" \1 am", text)
        text = re.sub(r"(?:下午|午後|오후) ?(\d[\d:]*)", r" \1 pm", text)
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    # SAS joins the time to 13Mar2024 with a colon.
    text = re.sub(r"([a-z]{3}/?\d{4}):", r"\1 ", text.casefold())
    return " ".join(text.strip("#'\"=").split())


def _day(text: str) -> tuple[int, int, int, bool, bool] | None:
    """Return the year, month and day, whether the last two may be swapped, and whether the year is short."""
    if re.search(r"[^\w ,./'@-]", text):
        return None
    numbers = re.findall(r"[0-9]+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    if len(numbers) == 1 and not words and re.fullmatch(r"(19|20)\d{6}", numbers[0]):
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) == 2 and len(words) == 1 and words[0] in _MONTHS:
        numbers.insert(1, str(_MONTHS[words[0]]))
    elif len(numbers) != 3 or words:
        return None
    # Numbers such as "1.5 10" or "1 2 30" are no date.
    marks = {mark.strip() for mark in re.findall(r"(?<=\d)[ ,./'@_-]+(?=\d)", text.strip())}
    if not words and (len(marks) > 1 or "," in marks or (marks == {""} and max(map(len, numbers)) < 4)):
        return None
    year_first = len(numbers[0]) == 4
    day, month, year = reversed(numbers) if year_first else numbers
    if len(year) not in (2, 4) or not all(len(part) <= 2 and 1 <= int(part) <= 31 for part in (day, month)):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    return century + int(year), int(month), int(day), not (year_first or words), bool(century) and not words


def _with_clock(day: tuple[int, int, int, bool, bool], parts: dict[str, str | None]) -> WrittenDate | None:
    hour, minute, second, zone_hour, zone_minute = (
        int(parts.get(n) or 0) for n in ("h", "m", "s", "zh", "zm")
    )
    if hour > 24 or minute > 59 or second > 60 or zone_hour > 14:
        return None
    clock = hour * HOUR + minute * MINUTE + second * SECOND + int((parts.get("f") or "")[:6].ljust(6, "0"))
    offset = None
    if parts["sign"]:
        offset = (zone_hour * HOUR + zone_minute * MINUTE) * (-1 if parts["sign"] == "-" else 1)
    return WrittenDate(
        *day, clock=clock, half=parts["half"] or "", offset=offset, abbreviation=parts["zone"] or ""
    )
