"""Filling the rows that a sensor missed from the plant's history."""

import asyncio
import logging
from bisect import bisect_right
from collections.abc import Iterable

from softsensor.core.text import counted
from softsensor.live.connectors.base import NO_READING, LinkError, Reading, Source
from softsensor.live.service.block import Block
from softsensor.live.service.model import Model
from softsensor.live.service.signals import Scan
from softsensor.live.service.timing import stalled
from softsensor.live.settings.schema import Settings

log = logging.getLogger(__name__)

# Few enough rows to step between two requests without holding up a cycle.
_ROWS_AT_ONCE = 240
# After so many broken reads a gap is given up, or a faulty historian would keep the sensor Bad for good.
_ATTEMPTS = 3


class Record:
    """What history holds of one address."""

    def __init__(self, readings: list[Reading]) -> None:
        self.readings = sorted(readings, key=lambda reading: reading.time or 0)
        self._times = [reading.time or 0 for reading in self.readings]

    def at(self, moment: int) -> Reading:
        place = bisect_right(self._times, moment)
        return self.readings[place - 1] if place else NO_READING

    def between(self, after: int, until: int) -> list[Reading]:
        return self.readings[bisect_right(self._times, after) : bisect_right(self._times, until)]


class Backfill:
    def __init__(self, source: Source, settings: Settings) -> None:
        self._source, self._reach, self._plant = source, settings.backfill, settings.plant
        self._failures: dict[str, int] = {}

    async def fill(self, blocks: Iterable[Block]) -> None:
        """Fill each gap, the shortest first. If the link fails, the rest is left for the next call."""
        gaps = [
            (gap[1] - gap[0], block, model)
            for block in blocks
            for model in block.models
            if (gap := model.gap())
        ]
        for _, block, model in sorted(gaps, key=lambda entry: entry[0]):
            try:
                await self._fill(block, model)
            except LinkError as error:
                self._failures[block.name] = self._failures.get(block.name, 0) + 1
                if self._failures[block.name] < _ATTEMPTS:
                    return
                log.warning("%s: Its gap stays unfilled. %s", block.name, error)
                self._give_up(block, model)
            except Exception:
                log.exception("%s: Its gap stays unfilled.", block.name)
                self._give_up(block, model)
            self._failures.pop(block.name, None)

    @staticmethod
    def _give_up(block: Block, model: Model) -> None:
        if model in block.models and (gap := model.gap()):
            block.skip(model, gap[1])
            block.drain(model)

    async def _fill(self, block: Block, model: Model) -> None:
        filled, every = 0, model.every
        while model in block.models and (gap := model.gap()):
            first, last = gap
            times = range(max(first, last - self._reach // every * every + every), last + 1, every)[
                :_ROWS_AT_ONCE
            ]
            scans = await self._scans(block, model, times) if times else []
            # Cycles and people went on during the read, and may have moved or removed the model.
            if model not in block.models or model.next_row != first:
                continue
            for scan in scans:
                block.take(model, block.row(model, scan))
            block.skip(model, times[-1] if times else last)
            block.drain(model)
            filled += len(scans)
            await asyncio.sleep(0)
        if filled:
            log.info("%s: Filled %s from history.", block.name, counted(filled, "row"))

    async def _scans(self, block: Block, model: Model, times: range) -> list[Scan]:
        """Return the last recorded readings at each of the times at which the plant was recording."""
        stale_after = self._plant.stale_after
        fresh = max(model.every, stale_after)
        start, end = times[0] - fresh, times[-1]
        inputs = {address: await self._read(address, start, end) for address in model.addresses.values()}
        if not any(inputs.values()):
            return []
        for condition in block.settings.run_when:
            if condition.address not in inputs:
                inputs[condition.address] = await self._read(condition.address, start, end)
        records = {
            address: await self._from_start(address, found, start) for address, found in inputs.items()
        }
        beats = Record(await self._read(self._plant.heartbeat, start, end) if self._plant.heartbeat else [])
        scans = []
        for time in times:
            # Where nothing was recorded the server was down, and held values would pass for readings.
            if any(record.between(time - fresh, time) for record in records.values()):
                values = {
                    beat.value
                    for beat in [beats.at(time - stale_after), *beats.between(time - stale_after, time)]
                }
                problem = stalled(stale_after) if beats.readings and len(values) < 2 else ""
                scans.append(
                    Scan(time, {address: each.at(time) for address, each in records.items()}, problem)
                )
        return scans

    async def _read(self, address: str, start: int, end: int) -> list[Reading]:
        return [reading async for page in self._source.history(address, start, end) for reading in page]

    async def _from_start(self, address: str, readings: list[Reading], start: int) -> Record:
        """Add the value that was in force at the start, for a tag that is recorded only when it changes."""
        earlier = await self._source.last_before(address, start)
        return Record([earlier, *readings] if earlier else readings)
