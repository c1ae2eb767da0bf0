"""One sensor of the service, like a function block of a control system: its models, its mode and its results.

Its state is a snapshot and a journal. Whatever alters a model is an event, and :meth:`Block._apply` is the
one place that acts on events, in service and after a restart alike. Any other change asks for a snapshot.
"""

import json
import logging
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from softsensor.live.service.laboratory import ResultNodes
from softsensor.live.service.ledger import Ledger
from softsensor.live.service.model import Model
from softsensor.live.service.signals import SEVERITY, Output, Row, Scan, Value, make_row
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.state.records import FROM_NODE, CycleRecords, Result
from softsensor.live.state.schema import FORMAT
from softsensor.online.results import BAD, DUPLICATE, UNCERTAIN

log = logging.getLogger(__name__)

AUTO, MANUAL, OUT_OF_SERVICE = MODES = "Auto", "Manual", "Out of Service"
# A reading serves for a row of the grid if it comes within this many scans of it.
_LATEST_SCANS = 1.5
# If the clock is set back by no more rows than this, the sensor waits for it.
_ROWS_WAITED = 2
# A model that is no more rows behind than this, as after a late cycle, still gives an estimate, as Uncertain.
_SHORT_GAP = 3
_FILLING = "Filling a gap from the plant's history."
# While the database is away, a longer journal gives way to a snapshot, and older estimates are dropped.
_MOST_UNSTORED = 2000
_NO_VALUE = dict.fromkeys(Value._fields)


@dataclass
class Controls:
    """What people have set. ``file`` is the fingerprint of the model's file when it was last read.

    ``shadow`` tells a model on trial from the one that was replaced. ``take_over`` is the length of a ramp
    that starts once the standby model has an estimate, and ``ramp`` the start and end of one under way.
    """

    file: str
    mode: str = AUTO
    manual: dict[str, float] = field(default_factory=dict)
    bias_update: bool = True
    shadow: bool = False
    take_over: int | None = None
    ramp: list[int] | None = None


class Block:
    """``models`` has the model in service, and then perhaps a standby one that runs beside it.

    ``damage`` says why the state could not be restored or saved. What is stored is left alone meanwhile.
    """

    def __init__(
        self,
        name: str,
        service: LiveSettings,
        models: list[Model],
        controls: Controls,
        results: Iterable[Result],
    ) -> None:
        self.name, self.settings, self._scan = name, service.sensors[name], service.scan
        self.controls = controls
        self.ledger = Ledger(self.settings, results)
        self.nodes = ResultNodes(self.settings, service.zone, service.scan)
        self.damage = ""
        self.journal_length = 0
        self._events: list[str] = []
        self._estimates: list[dict[str, Any]] = []
        self._failures: dict[str, str] = {}
        self.set_models(models)

    @classmethod
    def restore(
        cls,
        name: str,
        service: LiveSettings,
        snapshot: str,
        events: list[list[Any]],
        results: Iterable[Result],
    ) -> "Block":
        saved = json.loads(snapshot)
        models = [Model.restore(each, service.sensors[name]) for each in saved["models"]]
        block = cls(name, service, models, Controls(**saved["controls"]), results)
        block.nodes.held = saved["held"]
        # Release 0.2 ran its models without their own conditions and limits, and so its journal is followed.
        is_old, preparations = "format" not in saved, [model.sensor.preparation_ for model in models]
        for model in models if is_old else ():
            model.sensor.preparation_ = None
        for event in events:
            block._apply(*event)
        for model, preparation in zip(models, preparations, strict=True):
            model.sensor.preparation_ = preparation
        block.journal_length, block.needs_snapshot = len(events), is_old
        return block

    def set_models(self, models: list[Model]) -> None:
        self.models, self.needs_snapshot = models, True
        for model in models:
            model.sensor.updating = self.controls.bias_update
        self.ledger.serve([model.fingerprint for model in models])

    def halt(self, damage: str) -> None:
        """Go Out of Service, and store nothing until someone sets the mode to Auto."""
        self.controls.mode, self.damage = OUT_OF_SERVICE, damage

    def addresses(self) -> list[str]:
        """Return what a row is made from."""
        inputs = [address for model in self.models for address in model.addresses.values()]
        return [*inputs, *self.settings.run_when.values()]

    def advance(self, scan: Scan) -> Output:
        """Take the row that is due, if one is, and the results; and return the output for this moment."""
        self._read_result_nodes(scan)
        for model in self.models:
            row = self.row(model, scan)
            is_due = self._queue(model, row)
            self._drain(model)
            if gap := model.gap():
                nearly_there = row.time - gap[0] <= _SHORT_GAP * model.every
                output = self._peek(model, row) if nearly_there else Output.bad(row.stopped or _FILLING)
                model.output = output.doubted(_FILLING)
            elif self.settle(model, scan.time, model.next_row) or not is_due:
                model.output = self._peek(model, row)
        if (ramp := self.controls.take_over) is not None and self.models[1].output.status != BAD:
            self.exchange(ramp, scan.time)
        if self.controls.mode == MANUAL and not scan.problem:
            values = {
                target: Value(value, value, value, 0.0) for target, value in self.controls.manual.items()
            }
            return Output(values, UNCERTAIN, "In Manual: the value was set by hand.")
        return self._blend(scan.time)

    def row(self, model: Model, scan: Scan) -> Row:
        if self.controls.mode == OUT_OF_SERVICE:
            return Row(scan.time, {}, {}, self.damage or "Out of Service.")
        return make_row(scan, model.addresses, model.states, self.settings)

    def take(self, model: Model, row: Row) -> None:
        """Step a model, after the results that had arrived by then."""
        self.settle(model, row.time, row.time)
        output = self._record(model, "row", *row)
        model.output = output = output or Output.bad(self._failures[model.fingerprint])
        common = {"sensor": self.name, "time": row.time, "standby": model is not self.models[0]}
        common |= {"status": output.status, "reason": output.reason}
        for target in self.settings.targets:
            value = output.values.get(target)
            self._estimates.append({**common, "target": target, **(value._asdict() if value else _NO_VALUE)})

    def skip(self, model: Model, last: int) -> None:
        """Give up the rows up to ``last``, of which there is no record."""
        if last > model.position.last_row:
            self._record(model, "skip", last)

    def settle(self, model: Model, arrived_by: int, sampled_before: int) -> bool:
        """Tell a model of the results that are due, and say whether there were any."""
        name = model.fingerprint
        due = [
            result
            for result in self.ledger.unsettled.values()
            if name in result.pending
            and (not result.stands or (result.arrived <= arrived_by and result.sampled < sampled_before))
        ]
        for result in sorted(due, key=lambda result: (result.arrived, result.sampled, result.key)):
            result.pending.remove(name)
            if result.stands:
                self._give(model, result)
            else:
                self._take_back(model, result)
            self.ledger.note(result)
        if due and model is self.models[0]:
            self._revise_outcomes(model)
        return bool(due)

    def collect(self, batch: CycleRecords, *, snapshot: bool) -> None:
        """Move what has changed into a batch."""
        events, estimates, changed = self._events, self._estimates, self.ledger.changed
        self._events, self._estimates, self.ledger.changed = [], [], {}
        if self.damage:
            return
        batch.estimates += estimates
        batch.results += map(asdict, changed.values())
        if snapshot or self.needs_snapshot:
            models = [model.snapshot() for model in self.models]
            content = {"controls": asdict(self.controls), "held": self.nodes.held, "models": models}
            batch.snapshots[self.name] = json.dumps({"format": FORMAT, **content})
            self.journal_length, self.needs_snapshot = 0, False
            return
        for number, event in enumerate(events, self.journal_length):
            batch.events.append({"sensor": self.name, "number": number, "event": event})
        self.journal_length += len(events)

    def shed(self) -> None:
        """Keep the memory bounded while nothing can be stored."""
        del self._estimates[:-_MOST_UNSTORED]
        if len(self._events) > _MOST_UNSTORED:
            self._events, self.needs_snapshot = [], True

    def share(self, now: int) -> float:
        """Return how much of the output comes from the model in service: less than all on a ramp."""
        start, end = self.controls.ramp or (0, 0)
        return (now - start) / (end - start) if start <= now < end else 1.0

    def exchange(self, ramp: int, now: int) -> None:
        """Put the standby model in service. A ramp that is under way turns round where it stands."""
        start = now - round((1 - self.share(now)) * ramp)
        self.controls.ramp, self.controls.take_over, self.controls.shadow = [start, start + ramp], None, False
        self.set_models(self.models[::-1])

    def _apply(self, kind: str, name: str, *arguments: Any) -> Any:
        if kind == "held":
            self.nodes.held = arguments[0]
            return None
        model = next(model for model in self.models if model.fingerprint == name)
        if kind == "row":
            return model.step(Row(*arguments))
        if kind == "skip":
            model.pass_over(arguments[0])
            return None
        return (model.add_result if kind == "result" else model.retract_result)(*arguments)

    def _record(self, model: Model, kind: str, *arguments: Any) -> Any:
        """Act on an event and journal it. If the model fails, return None."""
        event = [kind, model.fingerprint, *arguments]
        try:
            answer = self._apply(*event)
        except Exception as error:
            # The event may be half done, which only a snapshot can keep.
            self._fail(model, error)
            self.needs_snapshot = True
            return None
        self._events.append(json.dumps(event))
        return answer

    def _peek(self, model: Model, row: Row) -> Output:
        try:
            return model.peek(row)
        except Exception as error:
            return Output.bad(self._fail(model, error))

    def _fail(self, model: Model, error: Exception) -> str:
        reason = f"The model failed ({type(error).__name__}: {error})."
        if type(error).__name__ not in self._failures.get(model.fingerprint, ""):
            log.error("%s: %s", self.name, reason, exc_info=error)
        self._failures[model.fingerprint] = reason
        return reason

    def _queue(self, model: Model, row: Row) -> bool:
        """Queue the row if one of the grid is due, and say whether one was."""
        due = row.time - (row.time - model.position.last_row) % model.every
        newest = max(model.queue[-1].time if model.queue else model.position.last_row, model.last_missed)
        is_due = due > newest and row.time - due <= _LATEST_SCANS * self._scan
        if newest - due > _ROWS_WAITED * model.every:
            log.warning("%s: Its last row lies in the future. It carries on from now.", self.name)
            model.queue.clear()
            model.turn_back(model.position.last_row - due)
            model.last_missed, self.needs_snapshot = 0, True
        elif is_due:
            model.queue.append(row._replace(time=due))
        elif due > newest:
            model.last_missed = due
        if (gap := model.gap()) and self.controls.mode == OUT_OF_SERVICE:
            self.skip(model, gap[1])
        return is_due

    def _drain(self, model: Model) -> None:
        """Step the polled rows that no gap comes before."""
        while model.queue and not model.gap():
            self.take(model, model.queue.popleft())

    def _read_result_nodes(self, scan: Scan) -> None:
        before = dict(self.nodes.held)
        for row in () if scan.problem else self.nodes.look(scan):
            self.ledger.report(row.analysis, row, FROM_NODE, scan.time)
        if self.nodes.held != before:
            self._events.append(json.dumps(["held", "", self.nodes.held]))

    def _give(self, model: Model, result: Result) -> None:
        taken = self._record(model, "result", *result.key, result.sampled, result.value)
        outcome, estimate = taken or ("failed", None)
        result.by_model[model.fingerprint] = estimate
        if model is self.models[0]:
            result.outcome, result.estimate = outcome, estimate

    def _take_back(self, model: Model, result: Result) -> None:
        had_counted = result.by_model.pop(model.fingerprint, None) is not None
        if not self._record(model, "retract", *result.key) and had_counted and model is self.models[0]:
            result.note += " The model learnt from it too long ago to undo that."

    def _revise_outcomes(self, model: Model) -> None:
        for key, outcome in model.outcomes().items():
            result = self.ledger.results.get(key)
            settled = result and result.stands and model.fingerprint not in result.pending
            if result and settled and outcome not in (result.outcome, DUPLICATE):
                result.outcome = outcome
                self.ledger.note(result)

    def _blend(self, now: int) -> Output:
        new, old, share = self.models[0].output, self.models[-1].output, self.share(now)
        if share == 1 or BAD in (new.status, old.status):
            return new
        values = {
            target: Value(
                *(share * a + (1 - share) * b for a, b in zip(value, old.values[target], strict=True))
            )
            for target, value in new.values.items()
        }
        worse = max(new, old, key=lambda output: SEVERITY[output.status])
        return Output(values, worse.status, worse.reason)
