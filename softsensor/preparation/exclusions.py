"""What an engineer leaves out, and why: periods of whole rows or of some tags, and single samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import model_validator

from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.core.schema import Names, Schema, Text
from softsensor.historian.options import several
from softsensor.historian.signals import Export, Signal, fold
from softsensor.historian.timestamps.microseconds import Mask, Times, show_time
from softsensor.preparation.selection import Period, ends_of, find_in, matching_tags

_NO_IDS = (
    "Give its sampling time. The results have no ids that can be relied on: that needs a column such as "
    "Sample ID, in which each id has one time and none is a number below 1,000."
)


class Exclusion(Schema):
    """Something that a sensor must not learn from, with the reason. Give ``period`` or ``sample``.

    Attributes
    ----------
    period : str, optional
        As ``"2025-02-10..2025-02-14"``, ends included. A date alone is its whole day.
    tags : list of str, optional
        The tags or analyses that were wrong in that period; ``*`` and ``?`` are wildcards. Without it, whole
        rows are left out.
    sample : str, optional
        The id of a laboratory sample, or its sampling time.
    target : str, optional
        The one analysis of that sample to leave out. Without it, all are.
    reason : str, optional
        It is kept in the sensor, and shown in the report of its fit.

    Examples
    --------
    >>> print(Exclusion(period="2025-02-10..2025-02-14", tags=["TI120"], reason="Loose thermocouple"))
    TI120 in 2025-02-10..2025-02-14
    """

    period: Text | None = None
    tags: Names | None = None
    sample: Text | None = None
    target: Text | None = None
    reason: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.period is None) == (self.sample is None) or not (self.period or self.sample or "").strip():
            raise InputError('Give either period = "2025-02-10..2025-02-14" or sample = "S1234".')
        if self.period is None and self.tags is not None:
            raise InputError("tags goes with period. For one analysis of a sample, give target.")
        if self.sample is None and self.target is not None:
            raise InputError("target goes with sample. For an analysis over a period, name it in tags.")
        if self.tags == []:
            raise InputError("tags is empty. Name some, or leave the key out to exclude whole rows.")
        return self

    def __str__(self) -> str:
        if self.period is None:
            return f"{f'{self.target} of ' * bool(self.target)}sample {self.sample}"
        return f"{', '.join(self.tags)} in {self.period}" if self.tags else self.period


@dataclass(frozen=True)
class Cut:
    """An exclusion on the data's own clock, from ``start`` to ``end``.

    ``names`` are the tags or analyses that it concerns; without any it takes whole rows, or every analysis
    of a sample. ``sample_id`` is None for a period, and empty for a sample that is known by its time.
    """

    label: str
    reason: str
    start: int
    end: int
    names: tuple[str, ...] = ()
    sample_id: str | None = None

    @classmethod
    def of_period(cls, period: Period, export: Export) -> "Cut":
        """Return the cut of the whole rows in a period that was given without a reason."""
        label = period if isinstance(period, str) else "..".join(str(end or "") for end in several(period))
        return cls(label, "", *_closed(period, export))

    @classmethod
    def of(cls, exclusion: Exclusion, process: Export, results: Export | None) -> "Cut":
        """Find an exclusion's times and names in the files. One that names nothing there is refused."""
        try:
            if exclusion.period is None:
                return cls(str(exclusion), exclusion.reason, *_find_sample(exclusion, process, results))
            both = Export(process.signals | (results.signals if results else {}), process.timed)
            names = tuple(matching_tags(exclusion.tags or (), both))
            return cls(str(exclusion), exclusion.reason, *_closed(exclusion.period, process), names)
        except InputError as error:
            raise InputError(f"Cannot exclude {exclusion}. {error}") from None

    @property
    def of_rows(self) -> bool:
        """Whether it takes whole rows."""
        return self.sample_id is None and not self.names

    @property
    def sentence(self) -> str:
        """Why a row in it has no estimate."""
        return f"The period {self.label} is left out{f' ({self.reason})' * bool(self.reason)}"

    def covers(self, times: Times, ids: np.ndarray | None = None) -> Mask:
        """Mark the readings or samples that it takes. A sample's id counts for more than its time."""
        inside = (self.start <= times) & (times <= self.end)
        if not self.sample_id or ids is None:
            return inside
        known = np.array([fold(str(each or "")) for each in ids], dtype=object)
        return np.where(known == "", inside, known == fold(self.sample_id))


def _closed(period: Period, export: Export) -> tuple[int, int]:
    """Return a period's ends. An open one is that of the data, so that it does not reach into service."""
    start, end = ends_of(period, export)
    clocks = [signal.times for signal in export.signals.values() if len(signal.times)]
    return (
        min((int(times[0]) for times in clocks), default=0) if start is None else start,
        max((int(times[-1]) for times in clocks), default=0) if end is None else end,
    )


def _find_sample(
    exclusion: Exclusion, process: Export, results: Export | None
) -> tuple[int, int, tuple[str, ...], str]:
    """Return the times of a sample, the analysis that is meant if one is, and its id if it was given."""
    wanted, signals = exclusion.sample or "", (results or process).signals
    names: tuple[str, ...] = ()
    if exclusion.target is not None:
        source, name = find_in(exclusion.target, process, results)
        names, signals = (name,), {name: source.signals[name]}
    known = _times_by_id(signals)
    for sample_id, time in known.items():
        if fold(sample_id) == fold(wanted):
            return time, time, names, sample_id
    try:
        start, end = _closed(wanted, process)
    except InputError:
        advice = unknown(wanted, known, "sample") if known else _NO_IDS
        raise InputError(advice) from None
    times = np.unique(np.concatenate([s.times[s.bad | ~np.isnan(s.values)] for s in signals.values()]))
    found = times[(start <= times) & (times <= end)]
    if len(found) != 1:
        near = found if len(found) else np.sort(times[np.argsort(np.abs(times - start))[:2]])
        shown = listing([show_time(time, process.zone) if process.timed else time for time in near], 4)
        problem = "Several samples were drawn then" if len(found) else "No sample was drawn then. The nearest"
        raise InputError(f"{problem}: {shown}. Give one of those times, or a period.")
    if len(ids := [sample_id for sample_id, time in known.items() if time == found[0]]) > 1:
        raise InputError(
            f"The samples {listing(ids)} were all drawn then. Give the id of the one that is meant."
        )
    return int(found[0]), int(found[0]), names, ""


def _times_by_id(signals: Mapping[str, Signal]) -> dict[str, int]:
    found = {sample_id: time for signal in signals.values() for time, sample_id in signal.merged}
    for signal in signals.values():
        if signal.ids is not None:
            found |= zip(map(str, signal.ids), signal.times.tolist(), strict=True)
    return {sample_id: time for sample_id, time in found.items() if sample_id}
