"""Bringing the sensors back from the state database, and storing what each cycle changes."""

import asyncio
import logging
from collections.abc import Callable

from softsensor.core.files import decode
from softsensor.historian.timestamps.microseconds import HOUR
from softsensor.live.clock import SystemClock
from softsensor.live.connectors.sql import as_id
from softsensor.live.service.block import Block, Controls
from softsensor.live.service.changes import USUAL_RAMP
from softsensor.live.service.jobs import Job, in_thread
from softsensor.live.service.ledger import memory
from softsensor.live.service.model import Model, fingerprint
from softsensor.live.service.status import Status
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.settings.sensors import check_model
from softsensor.live.state.recorder import Recorder
from softsensor.live.state.records import Change, CycleRecords, Result
from softsensor.live.state.store import StateError, Store

log = logging.getLogger(__name__)

# Events in a sensor's journal before it is due for a snapshot. Replaying them takes about 0.2 s.
JOURNAL_LENGTH = 500
_LAST_COMMIT_SECONDS = 10
_SILENT = "The state database does not answer."

# A change that waits, and the stored results that it names.
_Asked = tuple[Change, list[Result]]


class Keeper:
    """Commits one batch at a time beside the cycle. A batch that fails is sent again until it is stored.

    The same job fetches the changes that people have asked for, and ``make`` answers each. So no change is
    fetched again before its answer has been stored.
    """

    def __init__(self, settings: LiveSettings, clock: SystemClock, make: Callable[[Change], None]) -> None:
        self.store = Store(settings.state)
        self.blocks: dict[str, Block] = {}
        self._settings, self._clock, self._make = settings, clock, make
        self._job: Job[list[_Asked]] = Job()
        self._recorder = Recorder(settings.scan)
        self._answered: list[Change] = []
        self._unstored: CycleRecords | None = None
        self._failure = ""
        self._started = self._next_pruning = clock.elapsed()

    def open(self, now: int) -> Status | None:
        """Claim the state, bring every sensor back, and return the last status if there was one."""
        self.store.claim()
        self.blocks |= {
            name: _open_block(name, self._settings, self.store, now) for name in self._settings.sensors
        }
        if not (stored := self.store.status()):
            return None
        self._recorder.resume(before := Status.loads(stored), now)
        return before

    def problem(self, allowed: int) -> str:
        """Say why nothing is being stored, if a commit has failed or has taken longer than ``allowed``."""
        return self._failure or (
            _SILENT if self._job.busy and self._clock.elapsed() - self._started > allowed else ""
        )

    async def keep(self, status: Status, agreed_time: int | None, patience: float) -> None:
        """Store a cycle. What is old is deleted only by a time that the plant's clock agrees with."""
        self._record(status)
        await self._answer(patience)
        if self._job.task is None:
            self._started = self._clock.elapsed()
            self._job.start(self._commit(status, agreed_time))
            await self._answer(patience)
        if self._job.task or self._unstored:
            for block in self.blocks.values():
                block.shed()

    async def finish(self, status: Status) -> None:
        self._record(status)
        try:
            async with asyncio.timeout(_LAST_COMMIT_SECONDS):
                if self._job.task:
                    await self._job.task
                if self._unstored:
                    await self._commit(status, None)
                await self._commit(status, None)
        except TimeoutError:
            self._failure = _SILENT
        if self._failure:
            log.warning("%s The next start fills the rest from history.", self._failure)

    def _record(self, status: Status) -> None:
        every = {name: block.models[0].every for name, block in self.blocks.items()}
        self._recorder.note(status, every, status.expires - self._clock.now())

    def _requests(self) -> list[_Asked]:
        return [
            (change, self.store.sample(change.sensor, as_id(change.arguments.get("id") or "")))
            for change in self.store.requests()
        ]

    async def _answer(self, patience: float) -> None:
        for change, named in await self._job.answer(patience) or ():
            if change.sensor in self.blocks:
                self.blocks[change.sensor].ledger.recall(named)
            self._make(change)
            self._answered.append(change)

    async def _commit(self, status: Status, agreed_time: int | None) -> list[_Asked]:
        """Store the batch that failed, or else a new one, and return the changes that wait."""
        self._unstored = self._unstored or self._collect(status)
        try:
            await in_thread(self.store.commit, self._unstored)
            self._unstored, self._failure = None, ""
            if agreed_time is not None and self._clock.elapsed() >= self._next_pruning:
                await self._prune(agreed_time)
            return [] if self._answered else await in_thread(self._requests)
        except StateError as error:
            self._failure = str(error)
            return []

    def _collect(self, status: Status) -> CycleRecords:
        batch, self._answered = CycleRecords(changes=self._answered, status=status.dumps()), []
        self._recorder.collect(batch)
        # Snapshots are slow, so each cycle takes only as many as will keep up.
        due = [block for block in self.blocks.values() if block.journal_length >= JOURNAL_LENGTH]
        due = sorted(due, key=lambda block: -block.journal_length)[: 1 + len(self.blocks) // JOURNAL_LENGTH]
        for block in self.blocks.values():
            try:
                block.collect(batch, snapshot=block in due)
            except Exception as error:
                log.exception("%s: Its state cannot be saved.", block.name)
                block.halt(f"Its state cannot be saved ({error}). Restart the service.")
        return batch

    async def _prune(self, now: int) -> None:
        self._next_pruning, retention = self._clock.elapsed() + HOUR, self._settings.retention
        for block in self.blocks.values():
            block.ledger.forget(now)
        results_kept = max(retention, *map(memory, self._settings.sensors.values()))
        await in_thread(self.store.prune, now - retention, now - results_kept)


def _open_block(name: str, settings: LiveSettings, store: Store, now: int) -> Block:
    """Return a sensor's block, and store it at once if it is new or its model's file has changed."""
    own = settings.sensors[name]
    text = decode(own.model.read_bytes(), str(own.model))
    saved, results = store.saved(name), store.results(name, now - memory(own))
    batch, file = CycleRecords(), fingerprint(text)

    def from_file() -> Model:
        return Model.start(text, own.model.name, own, settings.zone, now)

    def afresh() -> Block:
        for result in results:
            result.by_model = {}
        return Block(
            name, settings, [from_file()], Controls(file), (r for r in results if r.target in own.targets)
        )

    if saved is None:
        block = afresh()
    else:
        try:
            block = Block.restore(name, settings, *saved.unpack(), results)
            for model in block.models:
                check_model(model.sensor, own, settings.zone, settings.scan)
        except Exception as error:
            block = afresh()
            block.halt(
                f"Its stored state cannot be used ({str(error).rstrip('.')}). Mend that and restart, or "
                f"set the mode to Auto to start afresh from {own.model.name}."
            )
            log.error("%s: %s", name, block.damage)
    if block.controls.file != file:
        outcome = _follow_file(block, from_file())
        log.info("%s: %s", name, outcome)
        batch.changes.append(
            Change(now, "the service", name, "swap", {"file": own.model.name}, None, True, outcome)
        )
    if block.needs_snapshot:
        block.collect(batch, snapshot=True)
        store.commit(batch)
    return block


def _follow_file(block: Block, model: Model) -> str:
    """Let the model in a changed file take over as a swap would, so that it can be rolled back."""
    block.controls.file, block.needs_snapshot = model.fingerprint, True
    if model.fingerprint == block.models[0].fingerprint:
        return f"{model.position.label} now holds the model in service."
    standby = block.models[-1] if model.fingerprint == block.models[-1].fingerprint else model
    block.controls.shadow, block.controls.take_over, block.controls.ramp = True, USUAL_RAMP, None
    block.set_models([block.models[0], standby])
    return f"{model.position.label} has changed, and takes over on a ramp."
