"""The service's cycle: read the plant, take changes and results, step each sensor, write, and store.

Whatever can be slow, namely the laboratory's query, history and the state database, runs as a job beside the
cycle. The cycle waits a little for each, and otherwise picks up its answer later.
"""

import asyncio
import logging
from contextlib import suppress

from softsensor.core.display.text import joined, printable
from softsensor.core.names import unknown
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.live.clock import SystemClock
from softsensor.live.connectors.base import NO_READING, LinkError, Plant, PlantReading
from softsensor.live.service import changes
from softsensor.live.service.backfill import Backfill
from softsensor.live.service.block import Block
from softsensor.live.service.jobs import Job
from softsensor.live.service.keeper import Keeper
from softsensor.live.service.laboratory import ResultQuery
from softsensor.live.service.signals import SEVERITY, Output, Scan
from softsensor.live.service.status import NOT_RUNNING, SensorStatus, Status
from softsensor.live.service.timing import Heartbeat, Timekeeper
from softsensor.live.service.writing import StandbyWatch, Writer
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.state.lock import SecondCopyError
from softsensor.live.state.records import Change
from softsensor.online.results import BAD, GOOD, UNCERTAIN

log = logging.getLogger(__name__)

# The part of a scan that a cycle waits for each job, and the part by which it follows the grid.
_PATIENCE, _LAG = 0.2, 0.01
# Until the link is back and the heartbeat has moved, cycles come at least this often.
_RETRY_SECONDS = 1
# A service that stops without a link goes on trying to write Bad for as long as a reconnection takes.
_LAST_SECONDS, _LAST_PAUSE_SECONDS = 3, 0.2
_NO_BEAT_YET = "Waiting for the plant's heartbeat to move."
_HELD_UP = "The cycle was held up, and its readings are old."


class Service:
    """Runs the sensors of one file against a plant. Unless ``write`` is set, it only reads."""

    def __init__(
        self, settings: LiveSettings, plant: Plant, *, write: bool = False, clock: SystemClock | None = None
    ) -> None:
        self.settings, self.plant, self.clock = settings, plant, clock or SystemClock()
        self.time = Timekeeper(self.clock)
        self.wake = asyncio.Event()
        self.cycles = self.failed_cycles = 0
        self.cycle_seconds = 0.0
        self._status = Status(self.time.now(), 0, write)
        self._writer = Writer(settings, plant if write else None)
        self._standby_watch = StandbyWatch(settings, plant)
        self._looking: Job[None] = Job()
        self._heartbeat = Heartbeat(settings.plant.stale_after)
        self._backfill = Backfill(plant, settings)
        self._filling: Job[None] = Job()
        self._patience = self.clock.seconds(_PATIENCE * settings.scan)
        self._watching, self._remarks = False, ""
        self._last_cycle = self.clock.elapsed()
        self._producers = {
            address: name
            for name, sensor in settings.sensors.items()
            for target in sensor.targets.values()
            for address in target.write.values()
        }
        self.laboratory = ResultQuery(settings, self.clock, self.time)
        self._keeper = Keeper(settings, self.clock, self._make)
        self.store, self.blocks = self._keeper.store, self._keeper.blocks

    def open(self) -> None:
        """Claim the state, and bring every sensor back from it."""
        if (before := self._keeper.open(self.time.now())) and before.writing:
            self._writer.count = before.watchdog
            self._writer.last |= {
                name: each.last for name, each in before.sensors.items() if name in self.blocks
            }
        self._last_cycle = self.clock.elapsed()
        self._report(self._all_bad("The service is starting."), ["The service is starting."], quiet=True)

    def close(self) -> None:
        self.store.close()
        self.laboratory.close()

    @property
    def status(self) -> Status:
        """The status after the last cycle, unless that is too long ago to stand."""
        if self.clock.elapsed() - self._last_cycle > self._lapse:
            return self._status.without_service("The cycles have stalled.")
        return self._status

    async def run(self, stop: asyncio.Event) -> None:
        """Cycle until ``stop`` is set. Then mark the outputs Bad, and store what is left."""
        link = asyncio.create_task(self.plant.keep_connected(self.wake.set))
        stopping = asyncio.create_task(stop.wait())
        stopping.add_done_callback(lambda _: self.wake.set())
        try:
            await self._wait_for_scan()
            while not stop.is_set():
                await self.cycle()
                await self._wait_for_scan()
            await self.finish()
        except SecondCopyError:
            # The outputs are the other copy's now.
            raise
        except Exception:
            await self._withdraw_for_good()
            raise
        finally:
            jobs = self.laboratory.job, self._filling, self._looking
            tasks = [link, stopping, *(job.task for job in jobs if job.task)]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def cycle(self) -> None:
        began = self.clock.elapsed()
        if not self._watching:
            # A Good from before a crash or a lost link must not wait for a read, which may never answer.
            await self._writer.withdraw()
        scan, self._watching = await self._read()
        failed = scan.problem not in ("", _HELD_UP, _NO_BEAT_YET) or self._is_blind(scan)
        await self.laboratory.poll([block.ledger for block in self.blocks.values()], self._patience)
        outputs = await self._estimate(scan) if self._watching else self._all_bad(scan.problem)
        if self._watching and self._age(scan) > self.settings.plant.stale_after:
            scan = scan._replace(problem=_HELD_UP)
            outputs = self._all_bad(scan.problem)
        interval, cut_off = min(began - self._last_cycle, self.settings.scan), False
        try:
            outputs, refusal = await self._writer.send(outputs, interval)
        except LinkError as error:
            outputs, refusal, self._watching = self._all_bad(str(error)), str(error), False
            self._writer.forget()
            cut_off = not await self._writer.withdraw()
        # This comes after the writes, so that the server that is left has been told Bad.
        if failed or (refusal and all(output.status == BAD for output in outputs.values())):
            self._fail_over()
        await self._looking.answer(0)
        if self._status.writing and not self._looking.task and (standby := self.plant.standby):
            self._looking.start(self._standby_watch.look(standby, began, self._lapse))
        self._last_cycle = began
        self._report(outputs, [scan.problem, refusal, self._keeper.problem(self._lapse)])
        self._status.cut_off = cut_off
        # A clock that is wrong by a year must not empty the database.
        agreed_time = min(scan.time, self.plant.plant_time or scan.time) if self._watching else None
        await self._keeper.keep(self._status, agreed_time, self._patience)
        self.cycles, self.failed_cycles = self.cycles + 1, self.failed_cycles + bool(self._status.problems)
        self.cycle_seconds = self.clock.seconds(self.clock.elapsed() - began)

    async def finish(self) -> None:
        if self._filling.task:
            self._filling.task.cancel()
        cut_off = not await self._withdraw_for_good()
        self._status = self._status.without_service(NOT_RUNNING, cut_off=cut_off)
        await self._keeper.finish(self._status)

    async def _withdraw_for_good(self) -> bool:
        now = asyncio.get_running_loop().time
        deadline = now() + _LAST_SECONDS
        while not await self._writer.withdraw():
            if now() > deadline:
                log.warning("Bad could not be written, so the plant's status nodes keep what they hold.")
                return False
            await asyncio.sleep(_LAST_PAUSE_SECONDS)
        return True

    def _is_blind(self, scan: Scan) -> bool:
        """Say whether the server answers, but has lost the source of every input."""
        inputs = (address for block in self.blocks.values() for address in block.addresses())
        return bool(scan.readings) and all(scan.readings.get(a, NO_READING).quality == BAD for a in inputs)

    def _fail_over(self) -> None:
        if self.plant.fail_over():
            # That one server's heartbeat has moved says nothing of the other's.
            self._heartbeat, self._watching = Heartbeat(self.settings.plant.stale_after), False
            self._writer.forget()

    async def _wait_for_scan(self) -> None:
        scan = self.settings.scan
        seconds = self.clock.seconds(scan - self.time.now() % scan + _LAG * scan)
        with suppress(TimeoutError):
            await asyncio.wait_for(
                self.wake.wait(), seconds if self._watching else min(seconds, _RETRY_SECONDS)
            )
        self.wake.clear()

    @property
    def _lapse(self) -> int:
        """How long a status stands: a few scans, and a request that times out."""
        return 3 * self.settings.scan + round(self.settings.plant.timeout * self.clock.speed)

    def _age(self, scan: Scan) -> int:
        # The steady clock stands still while a machine is suspended, so the other one is asked too.
        return max(self.time.now(), self.clock.now() - self.time.ignored_jump) - scan.time

    def _all_bad(self, reason: str) -> dict[str, Output]:
        return dict.fromkeys(self.blocks, Output.bad(reason))

    async def _read(self) -> tuple[Scan, bool]:
        """Return the plant's readings, and whether it is known what they are worth."""
        heartbeat = self.settings.plant.heartbeat
        inputs = [address for block in self.blocks.values() for address in block.addresses()]
        results = [address for block in self.blocks.values() for address in block.settings.result_nodes()]
        addresses = list(dict.fromkeys([*inputs, *results, *([heartbeat] if heartbeat else [])]))
        asked, self._remarks = self.clock.elapsed(), ""
        try:
            readings = dict(zip(addresses, await self.plant.read(addresses), strict=True))
        except LinkError as error:
            self._heartbeat.interrupt()
            return Scan(self.time.now(), {}, str(error)), False
        if self.clock.elapsed() - asked > self.settings.plant.stale_after:
            return Scan(self.time.now(), {}, _HELD_UP), False
        self.time.compare(self.plant.plant_time)
        flagged = {
            f"{address} ({reading.fault})": None
            for address in inputs
            if (reading := readings[address]).at_limit or (reading.fault and reading.quality == UNCERTAIN)
        }
        self._remarks = f"The plant flags {joined(list(flagged), 5)}." if flagged else ""
        self._carry_own_statuses(readings)
        problem = self._heartbeat.watch(readings[heartbeat], self.clock.elapsed()) if heartbeat else ""
        if problem is None:
            return Scan(self.time.now(), {}, _NO_BEAT_YET), False
        return Scan(self.time.now(), readings, problem), True

    def _carry_own_statuses(self, readings: dict[str, PlantReading]) -> None:
        """Give an input that another of our sensors writes that sensor's status, which its node lacks."""
        for address in self._producers.keys() & readings.keys() if self._status.writing else ():
            status, reading = self._status.sensors[self._producers[address]].status, readings[address]
            if SEVERITY[status] > SEVERITY[reading.quality]:
                readings[address] = NO_READING if status == BAD else reading._replace(quality=status)

    async def _estimate(self, scan: Scan) -> dict[str, Output]:
        outputs = {name: self._advance(block, scan) for name, block in self.blocks.items()}
        behind = [block for block in self.blocks.values() if any(model.gap() for model in block.models)]
        await self._filling.answer(0)
        if behind and self._filling.task is None:
            self._filling.start(self._fill())
            await self._filling.answer(self._patience)
            outputs |= {block.name: self._advance(block, scan) for block in behind}
        return outputs

    async def _fill(self) -> None:
        await self.laboratory.finished()
        await self._backfill.fill(self.blocks.values())

    def _advance(self, block: Block, scan: Scan) -> Output:
        try:
            return block.advance(scan)
        except Exception as error:
            reason = f"The sensor failed ({type(error).__name__}: {error})."
            if self._status.sensors[block.name].reason != reason:
                log.exception("%s: %s", block.name, reason)
            return Output.bad(reason)

    def _report(self, outputs: dict[str, Output], problems: list[str], *, quiet: bool = False) -> None:
        before, now = self._status, self.time.now()
        notes = [self.laboratory.problem, self.plant.remark, self._backfill.problem, self._remarks]
        if clamped := self._writer.clamped:
            notes.append(f"The plant clamps what is written to {joined(clamped, 3)}.")
        if jump := self.time.ignored_jump:
            notes.append(
                f"This machine's clock has jumped by {show_duration(round(abs(jump), -6))} and the plant's "
                "has not. The service keeps to the time as it was."
            )
        self._status = status = Status(
            now, self.clock.now() + self._lapse, before.writing, self._writer.count
        )
        status.problems, status.notes = (
            list(dict.fromkeys(filter(None, each))) for each in (problems, notes)
        )
        for name, output in outputs.items():
            status.sensors[name] = SensorStatus.of(self.blocks[name], output, self._writer.last[name], now)
        if not quiet:
            _log_differences(before, status)

    def _make(self, change: Change) -> None:
        if block := self.blocks.get(change.sensor):
            last = self._writer.last[block.name]
            changes.make(changes.Request(change, block, self.settings, self.time.now(), last))
        else:
            change.done, change.outcome = False, unknown(change.sensor, self.blocks, "sensor")
        self.wake.set()


def _log_differences(before: Status, status: Status) -> None:
    for problem in [*status.problems, *status.notes]:
        if problem not in (*before.problems, *before.notes):
            log.warning("%s", printable(problem))
    if before.problems and not status.problems:
        log.info("Cycles succeed.")
    for name, sensor in status.sensors.items():
        if sensor.status != before.sensors[name].status and sensor.reason not in status.problems:
            level = logging.INFO if sensor.status == GOOD else logging.WARNING
            log.log(level, "%s", printable(f"{name} is {sensor.status}. {sensor.reason}".strip()))
