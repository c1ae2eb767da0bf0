"""The ways of naming a time zone: IANA and Windows names, offsets and abbreviations."""

import re
from datetime import datetime, timedelta, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from tzlocal.windows_tz import win_tz

from softsensor.core.errors import InputError

# An abbreviation's usual offset in hours, and a place that uses it.
ABBREVIATIONS = {
    name: (float(hours), place)
    for name, hours, place in map(
        str.split,
        [
            "wet 0 Europe/Lisbon",
            "west 1 Europe/Lisbon",
            "cet 1 Europe/Berlin",
            "mez 1 Europe/Berlin",
            "cest 2 Europe/Berlin",
            "mesz 2 Europe/Berlin",
            "eet 2 Europe/Athens",
            "eest 3 Europe/Athens",
            "msk 3 Europe/Moscow",
            "sast 2 Africa/Johannesburg",
            "pkt 5 Asia/Karachi",
            "wib 7 Asia/Jakarta",
            "sgt 8 Asia/Singapore",
            "hkt 8 Asia/Hong_Kong",
            "jst 9 Asia/Tokyo",
            "kst 9 Asia/Seoul",
            "awst 8 Australia/Perth",
            "acst 9.5 Australia/Adelaide",
            "acdt 10.5 Australia/Adelaide",
            "aest 10 Australia/Sydney",
            "aedt 11 Australia/Sydney",
            "nzst 12 Pacific/Auckland",
            "nzdt 13 Pacific/Auckland",
            "brt -3 America/Sao_Paulo",
            "est -5 America/New_York",
            "edt -4 America/New_York",
            "mst -7 America/Denver",
            "mdt -6 America/Denver",
            "pst -8 America/Los_Angeles",
            "pdt -7 America/Los_Angeles",
            "akst -9 America/Anchorage",
            "akdt -8 America/Anchorage",
            "hst -10 Pacific/Honolulu",
        ],
    )
}
# The other offsets that go by the same letters. Those that are not above have no usual one.
OTHER_MEANINGS = {
    "pst": (8, 5),
    "est": (10,),
    "mst": (8,),
    "cst": (-6, -5, 8, 9.5),
    "cdt": (-5, -4),
    "ist": (5.5, 1, 2),
    "bst": (1, 6),
    "ast": (-4, 3),
}
UTC_NAMES = ("z", "utc", "gmt")

_OFFSET = (
    r"(?P<sign>[-+−]) ?(?P<hours>\d\d?)(?:[.,](?P<part>50?|75)|[:.]?(?P<minutes>[0-5]\d))?(?::00)?(?!\d)"
)
_MOST_HOURS = 14
# These end the names of zones, but "Central America" does not keep the clock of US/Central.
_NO_TOWNS = ("central", "eastern", "mountain", "pacific", "atlantic", "north", "south", "east", "west")
_WINDOWS = {name.casefold(): zone for name, zone in win_tz.items() if not name.startswith("UTC")}


@cache
def _iana() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


def offset_name(hours: float) -> str:
    """Write hours east of UTC as ``+05:30``."""
    whole, minutes = divmod(round(abs(hours) * 60), 60)
    return f"{'-' if hours < 0 else '+'}{whole:02}:{minutes:02}"


def offset_hours(text: str) -> float | None:
    """Read an offset such as ``+0530``, ``-5`` or ``UTC+01:00`` as hours east of UTC."""
    text = text.strip(" ()").casefold()
    if text in UTC_NAMES:
        return 0.0
    found = re.fullmatch(f"(?:utc|gmt)? ?{_OFFSET}", text)
    if found is None or int(found["hours"]) > _MOST_HOURS:
        return None
    hours = float(f"{found['hours']}.{found['part'] or 0}") + int(found["minutes"] or 0) / 60
    return hours if found["sign"] == "+" else -hours


def as_zone(given: str | tzinfo) -> str | tzinfo:
    """Return a user's zone in the one spelling that pandas reads rightly."""
    if isinstance(given, tzinfo):
        return given
    text = str(given).strip()
    if text.casefold() in ("utc", "z"):
        return "UTC"
    if (hours := offset_hours(text)) is not None:
        return offset_name(hours)
    named = _iana().get(text.removeprefix("dateutil/").casefold()) or _WINDOWS.get(text.casefold())
    if zone := named or (text.startswith("(") and place_in(text)):
        return zone
    raise InputError(
        f"{given!r} is not a time zone. Give a name or an offset, such as 'Europe/Oslo' or '+01:00'."
    )


def zone_name(zone: str | tzinfo) -> str:
    """Return the text that :func:`as_zone` reads as this zone."""
    if isinstance(zone, str):
        return zone
    if named := place_in(str(zone).replace("/usr/share/zoneinfo/", "")) or _iana().get(str(zone).casefold()):
        return named
    return offset_name(offsets_of(zone)[0])


def offsets_of(zone: str | tzinfo, year: int = 2024) -> list[float]:
    """Return a zone's standard offset in hours, and its summer offset if it has one."""
    if isinstance(zone, str) and (hours := offset_hours(zone)) is not None:
        return [hours]
    own = ZoneInfo(zone) if isinstance(zone, str) else zone
    offsets = (own.utcoffset(datetime(year, month, 15)) or timedelta() for month in (1, 7))
    return sorted({offset / timedelta(hours=1) for offset in offsets})


def abbreviation_hours(name: str, zone: str | tzinfo | None, year: int) -> float | None:
    """Return what an abbreviation means in the user's ``zone``, or else usually; None if that is in doubt."""
    if name in UTC_NAMES:
        return 0.0
    usual = ABBREVIATIONS.get(name, ())[:1]
    own = [] if zone is None else offsets_of(zone, year)
    meanings = [hours for hours in (*usual, *OTHER_MEANINGS.get(name, ())) if hours in own]
    return next(iter([*meanings, *usual]), None)


def place_in(text: str) -> str | None:
    """Return the IANA zone that a heading or cell names, by that name or as Windows does."""
    folded = " ".join(text.casefold().split())
    for name in re.findall(r"[a-z]+(?:/[a-z_+\d-]+){1,2}", folded):
        if zone := _iana().get(name):
            return zone
    if names := [name for name in _WINDOWS if re.search(rf"(?<![a-z]){re.escape(name)}", folded)]:
        return _WINDOWS[max(names, key=len)]
    # Windows shows a zone as its winter offset and its towns: "(UTC+01:00) Amsterdam, Berlin".
    if shown := re.search(rf"\((?:utc|gmt)(?:{_OFFSET})?\) *(?P<towns>[a-z].*)", folded):
        hours = offset_hours(shown[0][: shown[0].index(")")])
        # Only the first part of a label may be in a heading, and any of its towns may stand for the zone.
        label = f" {' '.join(re.findall('[a-z]+', shown['towns']))} "
        regions = {f"{name.removesuffix(' standard time')} time": zone for name, zone in _WINDOWS.items()}
        towns = {
            name.rpartition("/")[2].replace("_", " "): zone
            for name, zone in sorted(_iana().items())
            if "/" in name and not name.startswith("etc/")
        }
        named = [zone for name, zone in regions.items() if label.startswith(f" {name} ")]
        named += [
            towns[name]
            for name in sorted(towns, key=lambda name: label.find(f" {name} "))
            if f" {name} " in label and name not in _NO_TOWNS
        ]
        return next((zone for zone in named if offsets_of(zone)[0] == hours), None)
    return None


def offset_in(text: str) -> float | None:
    """Return the offset in a heading such as ``Time (UTC)``, ``TimeUtc`` or ``Date Time, GMT-05:00``."""
    text = re.sub(r"(?i)(?<=time|date|tamp)(?=utc|gmt)|(?<=utc|gmt)(?=time|date)", " ", text)
    found = re.search(
        rf"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?{_OFFSET})?|[(\[][-+]\d\d:\d\d(?=[)\]])", text
    )
    if found is None:
        return 0.0 if "coordinated universal time" in text.casefold() else None
    return offset_hours(found[0].lstrip("(["))
