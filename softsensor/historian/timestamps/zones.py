"""From the plant's wall clock to UTC, through the repeated and the missing daylight-saving hour."""

import numpy as np

from softsensor.core.display.text import counted
from softsensor.historian.description import ClockColumns, TableDescription
from softsensor.historian.files.cells import CellTable, Codes, per_row
from softsensor.historian.options import Ambiguous
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    NO_TIME,
    Times,
    Zone,
    from_index,
    show_time,
    to_index,
)
from softsensor.historian.timestamps.parsing import Stamps
from softsensor.historian.timestamps.zone_names import abbreviation_hours, offset_hours

# How a column of plain numbers may give offsets, with the number that makes an hour.
OFFSET_UNITS = {"h": 1, "min": 60, "s": 3600}


def settle_zone(
    stamps: Stamps, table: CellTable, clock: ClockColumns, tags: Codes | None, description: TableDescription
) -> tuple[Times, Zone]:
    """Return a column's times on one clock, and its zone. ``tags`` numbers the tag on each row."""
    own = description.columns[clock.column].zone
    if clock.utc_offset is not None and not own:
        stamps = _with_offsets(stamps, table, clock.utc_offset, description)
    valid = stamps.times != NO_TIME
    local = valid & ~stamps.zoned
    if not local.any():
        return stamps.times, description.timezone or stamps.zone
    if own and (hours := offset_hours(own)) is not None:
        return stamps.times - round(hours * HOUR) * local, description.timezone or "UTC"
    if (zone := own or description.timezone) is None:
        if (zoned := valid & stamps.zoned).any():
            raise Ambiguous(
                f"Some times have a zone, as {table.quote(clock.column, int(zoned.argmax()))}, "
                f"and some do not, as {table.quote(clock.column, int(local.argmax()))}. Give the zone of the "
                f"latter, such as {description.spell('timezone', 'Europe/Oslo')}."
            )
        return stamps.times, None
    times = stamps.times.copy()
    times[local] = _localize(
        times[local], zone, None if tags is None else tags[local], table.notes, description
    )
    return times, description.timezone or zone


def cell_offset(text: str, unit: str, zone: Zone) -> float | None:
    """Return the hours that a cell of offsets gives: ``+05:30``, ``CET``, or a number of ``unit``."""
    if unit in OFFSET_UNITS and text.lstrip("+-").replace(".", "", 1).replace(",", "", 1).isdecimal():
        return float(text.replace(",", ".", 1)) / OFFSET_UNITS[unit] if text[1:2] not in ("+", "-") else None
    hours = offset_hours(f"+{text}" if text[:1].isdigit() else text)
    return abbreviation_hours(text.casefold(), zone, 2024) if hours is None else hours


def _with_offsets(stamps: Stamps, table: CellTable, column: int, description: TableDescription) -> Stamps:
    codes, texts = table.columns[column].labels()
    hours = [cell_offset(text, description.columns[column].format, description.timezone) for text in texts]
    given = per_row([each is not None for each in hours], codes, False)
    given &= ~stamps.zoned & (stamps.times != NO_TIME)
    offsets = per_row([round((each or 0) * HOUR) for each in hours], codes, 0)
    return Stamps(stamps.times - offsets * given, stamps.zoned | given, stamps.zone or "UTC")


def start_of(wall: Times, zone: Zone) -> Times:
    """Return the moment at which the clock first shows each wall time, or passes it."""
    earlier, later, skipped = _both_readings(wall, zone)
    return np.where(skipped, later, earlier)


def _localize(
    wall: Times, zone: Zone, tags: Codes | None, notes: list[str], description: TableDescription
) -> Times:
    if not (wall % DAY).any():
        # A date has one start, also where the clocks change at midnight.
        return start_of(wall, zone)
    earlier, later, skipped = _both_readings(wall, zone)
    times, doubtful = earlier.copy(), skipped.copy()
    repeated = np.flatnonzero((earlier != later) & ~skipped)
    newest_first = np.sign(np.diff(wall)).sum() < 0
    for night in _groups(repeated[::-1] if newest_first else repeated, (wall + DAY // 2) // DAY):
        together = _in_one_run(night, tags) and _second_pass(wall[night], shared=tags is not None) is not None
        for rows in [night] if together else _groups(night, tags):
            second = _second_pass(wall[rows], shared=False)
            if second is None:
                doubtful[rows] = True
            else:
                times[rows[second]] = later[rows[second]]
    if placed := len(repeated) - int(doubtful[repeated].sum()):
        notes.append(f"Placed {counted(placed, 'row')} in a repeated daylight-saving hour by their order.")
    if not doubtful.any():
        return times
    if description.dst is None:
        row = int(doubtful.argmax())
        raise _doubt(int(wall[row]), bool(skipped[row]), zone, description)
    fate = "left out" if description.dst == "drop" else f"taken as the {description.dst} time"
    notes.append(f"In doubt at a clock change, and {fate}: {counted(int(doubtful.sum()), 'row')}.")
    return np.where(doubtful, {"earlier": earlier, "later": later}.get(description.dst, NO_TIME), times)


def _both_readings(wall: Times, zone: Zone) -> tuple[Times, Times, np.ndarray]:
    """Return the earlier and the later moment that each wall time may mean, and mark the skipped ones."""

    def in_utc(times: Times, summer: bool) -> Times:
        flags = np.full(len(times), summer)
        return from_index(to_index(times, None).tz_localize(zone, ambiguous=flags, nonexistent="NaT"))

    one, other = in_utc(wall, True), in_utc(wall, False)
    earlier, later = np.minimum(one, other), np.maximum(one, other)
    skipped = earlier == NO_TIME
    # A time that the clocks skipped is read with the offset of the day after, or of the day before.
    earlier[skipped] = in_utc(wall[skipped] + DAY, True) - DAY
    later[skipped] = in_utc(wall[skipped] - DAY, True) + DAY
    return earlier, later, skipped


def _groups(rows: np.ndarray, keys: np.ndarray | None) -> list[np.ndarray]:
    return [rows] if keys is None else [rows[keys[rows] == each] for each in np.unique(keys[rows])]


def _in_one_run(rows: np.ndarray, tags: Codes | None) -> bool:
    """Say whether rows follow one another, as in a file ordered by time rather than by tag."""
    if tags is None:
        return True
    changes = np.count_nonzero(np.diff(tags[rows]))
    return bool(np.ptp(rows) == len(rows) - 1 and changes >= len(np.unique(tags[rows])))


def _second_pass(wall: Times, *, shared: bool) -> np.ndarray | None:
    """Mark the rows after the clock went back, or return None if their order does not show it."""
    steps = np.diff(wall)
    back = np.flatnonzero(steps < 0)
    if len(back) == 1:
        return np.arange(len(wall)) > back[0]
    if (
        not shared
        and not len(back)
        and len(wall) % 2 == 0
        and np.array_equal(steps == 0, np.arange(len(steps)) % 2 == 0)
    ):
        # The file is sorted by the wall clock, so each time stands twice in a row.
        return np.arange(len(wall)) % 2 == 1
    return None


def _doubt(wall: int, skipped: bool, zone: Zone, description: TableDescription) -> Ambiguous:
    time = f"The time {show_time(wall, None)} in {zone}"
    rules = f"{description.spell('dst', 'earlier')}, 'later' or 'drop'"
    if skipped:
        return Ambiguous(
            f"{time} does not exist: the clocks went forward for daylight saving. If the file's clock does "
            f"not change, give an offset, such as {description.spell('timezone', '+01:00')}; "
            f"otherwise {rules}.",
            # A sample may be dated by its schedule, but a historian's row at such a time shows a wrong zone.
            "dst" * description.lab,
        )
    return Ambiguous(
        f"{time} is ambiguous: it came twice when daylight saving ended, and the rows do not show which it "
        f"is. Give {rules}.",
        "dst",
    )
