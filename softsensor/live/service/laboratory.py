"""Where results come from by themselves: the laboratory's query, and nodes of the plant."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime, tzinfo

from softsensor.core.errors import InputError
from softsensor.live.clock import SystemClock, possible_moments, to_datetime
from softsensor.live.connectors.base import NO_READING, OVERRIDDEN, LinkError
from softsensor.live.connectors.sql import LabRow, LabSource, as_id
from softsensor.live.service.jobs import Job, in_thread
from softsensor.live.service.ledger import Ledger
from softsensor.live.service.signals import Scan
from softsensor.live.service.timing import Timekeeper
from softsensor.live.settings.schema import BlockSettings, LiveSettings
from softsensor.online.results import GOOD

# How long the query may take before a gap is filled without it, and the page says so.
_SLOW_SECONDS = 10


class ResultQuery:
    """Polls the laboratory, if the file names one. ``problem`` says why that fails."""

    def __init__(self, settings: LiveSettings, clock: SystemClock, time: Timekeeper) -> None:
        self._settings, self._clock, self._time = settings, clock, time
        self._source = LabSource(settings.lab, settings.zone) if settings.lab else None
        self._rows: Mapping[str, list[LabRow]] | None = None
        self._due = clock.elapsed()
        self.job: Job[None] = Job()
        self.problem = ""

    async def poll(self, ledgers: list[Ledger], patience: float) -> None:
        """Start the query if it is due. Its results go into the ledgers whenever they come."""
        await self.job.answer(0)
        elapsed = self._clock.elapsed()
        if self.job.busy and self._clock.seconds(elapsed - self._due) > _SLOW_SECONDS:
            self.problem = "lab.query: The laboratory's database does not answer."
        if self._source and not self.job.busy and elapsed >= self._due:
            self._due = elapsed + self._settings.lab_poll - self._settings.scan // 2
            self.job.start(self._fetch(self._source, ledgers))
            await self.job.answer(patience)

    async def finished(self) -> None:
        """Wait, within reason, for a query that is under way."""
        if self.job.task:
            await asyncio.wait([self.job.task], timeout=_SLOW_SECONDS)

    def close(self) -> None:
        if self._source:
            self._source.close()

    async def _fetch(self, source: LabSource, ledgers: list[Ledger]) -> None:
        """Read the whole window each time: a row can be committed late, corrected or deleted."""
        since = self._time.now() - max(ledger.settings.max_age for ledger in ledgers)
        try:
            found = await in_thread(source.results, since)
        except (LinkError, InputError) as error:
            self.problem = str(error)
            return
        except Exception as error:
            # A driver's own message could hold the URL's password.
            self.problem = f"lab.query failed: The driver raised {type(error).__name__}."
            return
        now, rows = self._time.now(), defaultdict(list)
        for row in found:
            rows[row.analysis].append(row)
        for ledger in ledgers:
            analyses = (target.analysis for target in ledger.settings.targets.values())
            if self._rows is None or any(self._rows.get(name) != rows.get(name) for name in analyses):
                ledger.compare(rows, now - ledger.settings.max_age, now)
        self._rows, self.problem = rows, ""


class ResultNodes:
    """Finds the results on the nodes of an analyser, or of a field that operators fill in.

    ``held`` is the value that each target's node last showed.
    """

    def __init__(self, settings: BlockSettings, zone: tzinfo | None, scan: int) -> None:
        self._settings, self._zone, self._steady_for = settings, zone, scan // 2
        self._candidates: dict[str, tuple[object, int]] = {}
        self.held: dict[str, float] = {}

    def look(self, scan: Scan) -> Iterator[LabRow]:
        """Yield the results that may be new, each with its target as the analysis."""
        for target, settings in self._settings.targets.items():
            reading = scan.readings.get(settings.result_node or "", NO_READING)
            # A field that operators fill in is rightly marked as set by hand.
            is_sound = reading.quality == GOOD or OVERRIDDEN in reading.fault
            # An analyser at the end of its range has only found a bound.
            if not is_sound or reading.at_limit or (value := reading.number) is None:
                continue
            stamp = scan.readings.get(settings.sampled_node or "", NO_READING).value
            # A value and its time are not written at once, so the pair has to last until the next scan.
            candidate, since = self._candidates.get(target, (None, 0))
            if candidate != (value, stamp):
                self._candidates[target] = (value, stamp), scan.time
            elif scan.time - since >= self._steady_for:
                # Without a time, nothing says how old the first value is, so only a change is a result.
                if settings.sampled_node is None and self.held.get(target, value) != value:
                    yield _node_result(target, since - self._settings.result_delay, value)
                elif isinstance(stamp, str | datetime):
                    yield self._stamped(target, stamp, value, since)
                self.held[target] = value

    def _stamped(self, target: str, stamp: str | datetime, value: float, seen: int) -> LabRow:
        try:
            moments = possible_moments(stamp, self._zone)
        except InputError as error:
            return LabRow(as_id(stamp), target, None, value, problem=str(error))
        return _node_result(target, min(moments, key=lambda moment: abs(seen - moment)), value)


def _node_result(target: str, sampled: int, value: float) -> LabRow:
    return LabRow(f"{to_datetime(sampled):%Y-%m-%dT%H:%M:%SZ}", target, sampled, value)
