"""From the plant's wall clock to UTC, through the repeated and the missing daylight-saving hour."""

import re

import numpy as np

from softsensor.core.text import counted
from softsensor.historian.files.cells import Codes, Table
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    Times,
    Zone,
    from_index,
    show_time,
    to_index,
)
from softsensor.historian.timestamps.parsing import Stamps

_ZONE_IN_HEADING = r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?(?P<sign>[-+]) ?(?P<h>\d\d?):?(?P<m>\d\d)?)?"


def settle_zone(
    stamps: Stamps, table: Table, columns: tuple[int, ...], tags: Codes | None, options: ReadOptions
) -> tuple[Times, Zone]:
    """Return a column's times on one clock, and its zone. ``tags`` numbers the tag on each row."""
    column, valid = columns[0], stamps.times != NO_TIME
    local = valid & ~stamps.zoned
    if not local.any():
        return stamps.times, options.timezone or stamps.zone
    named = re.search(_ZONE_IN_HEADING, " ".join(f"{table.names[i]} {table.units[i]}" for i in columns))
    if named:
        offset = (int(named["h"] or 0) * HOUR + int(named["m"] or 0) * MINUTE) * (
            -1 if named["sign"] == "-" else 1
        )
        return stamps.times - offset * local, options.timezone or "UTC"
    if options.timezone is None:
        if (valid & stamps.zoned).any():
            raise Ambiguous(
                f"Some times have a zone, as {table.quote(column, int((valid & stamps.zoned).argmax()))}, "
                f"and some do not, as {table.quote(column, int(local.argmax()))}. Give the zone of the "
                f"latter, such as {options.spell('timezone', 'Europe/Oslo')}."
            )
        return stamps.times, None
    times = stamps.times.copy()
    times[local] = _localize(times[local], None if tags is None else tags[local], table.notes, options)
    return times, options.timezone


def _localize(wall: Times, tags: Codes | None, notes: list[str], options: ReadOptions) -> Times:
    earlier, later, skipped = _both_readings(wall, options.timezone)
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
    if options.dst is None:
        row = int(doubtful.argmax())
        raise _doubt(int(wall[row]), bool(skipped[row]), options)
    fate = "left out" if options.dst == "drop" else f"taken as the {options.dst} time"
    notes.append(f"In doubt at a clock change, and {fate}: {counted(int(doubtful.sum()), 'row')}.")
    return np.where(doubtful, {"earlier": earlier, "later": later}.get(options.dst, NO_TIME), times)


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


def _doubt(wall: int, skipped: bool, options: ReadOptions) -> Ambiguous:
    time = f"The time {show_time(wall, None)} in {options.timezone}"
    rules = f"{options.spell('dst', 'earlier')}, 'later' or 'drop'"
    if skipped:
        return Ambiguous(
            f"{time} does not exist: the clocks went forward for daylight saving. If the file's clock does "
            f"not change, give an offset, such as {options.spell('timezone', '+01:00')}; otherwise {rules}."
        )
    return Ambiguous(
        f"{time} is ambiguous: it came twice when daylight saving ended, and the rows do not show which it "
        f"is. Give {rules}."
    )
