"""Filling the rows that a sensor missed from the plant's history."""

import asyncio
import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from softsensor.core.display.text import counted
from softsensor.live.connectors.base import NO_READING, AccessDeniedError, LinkError, PlantReading, Source
from softsensor.live.service.block import Block
from softsensor.live.service.model import Model
from softsensor.live.service.signals import Scan
from softsensor.live.service.timing import stalled
from softsensor.live.settings.schema import LiveSettings

log = logging.getLogger(__name__)

# The rows of one read of history, and how many are stepped before a cycle gets its turn.
_ROWS_AT_ONCE, _ROWS_WITHOUT_PAUSE = 240, 10
# After so many broken reads a gap is given up, or a faulty historian would keep the sensor Bad for good.
_ATTEMPTS = 3


class Record:
    """What history holds of one address."""

    def __init__(self, readings: list[PlantReading]) -> None:
        self.readings = sorted(readings, key=lambda reading: reading.time or 0)
        self._times = [reading.time or 0 for reading in self.readings]

    def at(self, moment: int) -> PlantReading:
        place = bisect_right(self._times, moment)
        return self.readings[place - 1] if place else NO_READING

    def between(self, after: int, until: int) -> list[PlantReading]:
        return self.readings[bisect_right(self._times, after) : bisect_right(self._times, until)]


class Backfill:
    """``problem`` says why the last gap stayed unfilled, until a later one is filled."""

    def __init__(self, source: Source, settings: LiveSettings) -> None:
        self._source, self._reach, self._plant = source, settings.backfill, settings.plant
        self._failures = Counter[str]()
        self.problem = ""

    async def fill(self, blocks: Collection[Block]) -> None:
        """Fill the gaps piece by piece, the shortest first. If the link fails, the rest is left for later."""
        filled = Counter[str]()
        while gaps := [
            (gap, block, model) for block in blocks for model in block.models if (gap := model.gap())
        ]:
            (first, last), block, model = min(gaps, key=lambda entry: entry[0][1] - entry[0][0])
            try:
                filled[block.name] += await self._fill_piece(block, model, first, last)
                del self._failures[block.name]
                self.problem = ""
            except Exception as error:
                self._failures[block.name] += 1
                explained, final = isinstance(error, LinkError), isinstance(error, AccessDeniedError)
                if explained and not final and self._failures[block.name] < _ATTEMPTS:
                    return
                log.warning("%s: Its gap stays unfilled. %s", block.name, error, exc_info=not explained)
                self.problem = f"The last gap could not be filled from history. {error}"
                if model in block.models:
                    block.skip(model, last)
            if filled[block.name] and not model.gap():
                log.info("%s: Filled %s from history.", block.name, counted(filled.pop(block.name), "row"))
            await asyncio.sleep(0)

    async def _fill_piece(self, block: Block, model: Model, first: int, last: int) -> int:
        """Step a model through the first rows of a gap, and return how many history had."""
        every, count = model.every, 0
        times = range(max(first, last - self._reach // every * every + every), last + 1, every)[
            :_ROWS_AT_ONCE
        ]
        position = model.position

        def undisturbed() -> bool:
            # Cycles and people go on at each await, and may move or remove the model.
            return model in block.models and (position.last_row, position.offset) == expected

        expected = position.last_row, position.offset
        for scan in await self._scans(block, model, times) if times else ():
            if not undisturbed():
                return count
            block.take(model, block.row(model, scan))
            expected, count = (position.last_row, position.offset), count + 1
            if count % _ROWS_WITHOUT_PAUSE == 0:
                await asyncio.sleep(0)
        if undisturbed():
            block.skip(model, times[-1] if times else last)
        return count

    async def _scans(self, block: Block, model: Model, times: range) -> list[Scan]:
        """Return the last recorded readings at each of the times at which the plant was recording."""
        stale_after = self._plant.stale_after
        fresh = max(model.every, stale_after)
        start, end = times[0] - fresh, times[-1]
        inputs = {address: await self._read(address, start, end) for address in model.addresses.values()}
        if not any(inputs.values()):
            return []
        for address in block.settings.run_when.values() - inputs.keys():
            inputs[address] = await self._read(address, start, end)
        records = {
            address: await self._from_start(address, found, start) for address, found in inputs.items()
        }
        beats = Record([])
        # The inputs' own records show when the server was up, so a gap can be filled without the heartbeat's.
        with suppress(AccessDeniedError):
            beats = Record(
                await self._read(self._plant.heartbeat, start, end) if self._plant.heartbeat else []
            )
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

    async def _read(self, address: str, start: int, end: int) -> list[PlantReading]:
        return [reading async for page in self._source.history(address, start, end) for reading in page]

    async def _from_start(self, address: str, readings: list[PlantReading], start: int) -> Record:
        """Add the value that was in force at the start, for a tag that is recorded only when it changes."""
        earlier = await self._source.last_before(address, start)
        return Record([earlier, *readings] if earlier else readings)
