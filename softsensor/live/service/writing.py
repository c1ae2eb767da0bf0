"""From a sensor's output to the plant's nodes: the clamp, the rate limit, the status and the watchdog."""

import logging
from collections.abc import Mapping
from contextlib import suppress

from softsensor.core.display.text import joined, number
from softsensor.live.connectors.base import CLAMPED, LinkError, Plant, Sink
from softsensor.live.service.signals import Output, Value
from softsensor.live.settings.schema import BlockSettings, LiveSettings
from softsensor.online.results import BAD, GOOD, UNCERTAIN

log = logging.getLogger(__name__)

# The quality codes of OPC Classic, which control systems know.
STATUS_CODES = {GOOD: 192, UNCERTAIN: 64, BAD: 0}


def limited(output: Output, settings: BlockSettings, last: Mapping[str, float], interval: int) -> Output:
    """Return an output within its clamp, and within its rate limit over ``interval`` from ``last``."""
    values = dict(output.values)
    for target, (estimate, lower, upper, bias) in output.values.items():
        limits, sent = settings.targets[target], estimate
        if limits.max_rate is not None and target in last:
            step = limits.max_rate * interval
            sent = min(max(sent, last[target] - step), last[target] + step)
            # Within the interval, a value that lags a little is still as good as the estimate.
            if not lower <= sent <= upper:
                output = output.doubted(f"The rate limit holds {target} back from {number(estimate)}.")
        if limits.clamp:
            low, high = limits.clamp
            if not (low <= estimate <= high and low <= sent <= high):
                output = output.doubted(f"{target} is clamped; its estimate is {number(estimate)}.")
            sent, lower, upper = (min(max(each, low), high) for each in (sent, lower, upper))
        values[target] = Value(sent, min(lower, sent), max(upper, sent), bias)
    return output._replace(values=values)


class Writer:
    """Without a ``sink`` it works out what it would write. ``last`` is each sensor's last value by target.

    ``clamped`` lists the nodes that took another value than they were sent in the last cycle.
    """

    def __init__(self, settings: LiveSettings, sink: Sink | None) -> None:
        self._sensors, self._watchdog, self._sink = settings.sensors, settings.plant.watchdog, sink
        self.last: dict[str, dict[str, float]] = {name: {} for name in settings.sensors}
        self.count = 0
        self.clamped: list[str] = []
        self._status_nodes = _status_nodes(settings) if sink else []
        self.forget()

    async def send(self, outputs: Mapping[str, Output], interval: int) -> tuple[dict[str, Output], str]:
        """Write the outputs. Return them as they went out, and what was refused if anything was.

        A status that falls is written before its value, and one that rises after it, so that the plant never
        sees a value under a better status than its own.
        """
        sent = {
            name: limited(each, self._sensors[name], self.last[name], interval)
            for name, each in outputs.items()
        }
        falling = {a: code for a, code in self._statuses(sent).items() if code < self._best[a]}
        refused = await self._mark(falling)
        self._spoil(sent, refused)
        values = {name: self._values(name, output) for name, output in sent.items()}
        answers = await self._write({a: value for some in values.values() for a, value in some.items()})
        self.clamped = [address for address, reason in answers.items() if reason == CLAMPED]
        refused |= {address: reason for address, reason in answers.items() if reason != CLAMPED}
        for name, output in sent.items():
            for target, value in output.values.items():
                if (node := self._sensors[name].targets[target].write.get("estimate")) not in refused:
                    self.last[name][target] = value.estimate
                if node in self.clamped:
                    sent[name] = sent[name].doubted(f"The plant clamps {node}, which is not the estimate.")
            if faults := [
                f"{address} ({refused[address]})" for address in values[name] if address in refused
            ]:
                sent[name] = Output.bad(f"The plant refused the write to {joined(faults)}.")
        codes = self._statuses(sent)
        refused |= await self._mark({a: code for a, code in codes.items() if falling.get(a) != code})
        self._spoil(sent, refused)
        if not refused:
            refused = await self._advance_watchdog()
        faults = [f"{address} ({reason})" for address, reason in refused.items()]
        return sent, f"The plant refused the write to {joined(faults, 3)}." if faults else ""

    async def withdraw(self) -> bool:
        """Tell the plant that no value is kept up, unless it knows. Say whether it knows now."""
        with suppress(LinkError):
            await self._mark({address: 0 for address, code in self._best.items() if code})
        return not any(self._best.values())

    def forget(self) -> None:
        """Note that nothing is known of the status nodes, as at the start or on another server."""
        # The best code that each may hold. A write without an answer may or may not have been made.
        self._best = dict.fromkeys(self._status_nodes, STATUS_CODES[GOOD])

    async def _mark(self, codes: Mapping[str, int]) -> dict[str, str]:
        self._best |= {address: max(code, self._best[address]) for address, code in codes.items()}
        refused = await self._write(codes)
        self._best |= {address: code for address, code in codes.items() if address not in refused}
        return refused

    def _spoil(self, sent: dict[str, Output], refused: Mapping[str, str]) -> None:
        """Make each sensor Bad whose status node was refused."""
        for name in sent:
            if (address := self._sensors[name].status_node) and address in refused:
                sent[name] = Output.bad(f"The plant refused the write to {address} ({refused[address]}).")

    def _values(self, name: str, output: Output) -> dict[str, float]:
        targets = self._sensors[name].targets
        return {
            address: getattr(value, kind)
            for target, value in output.values.items()
            for kind, address in targets[target].write.items()
        }

    def _statuses(self, outputs: Mapping[str, Output]) -> dict[str, int]:
        nodes = ((self._sensors[name].status_node, output) for name, output in outputs.items())
        return {a: STATUS_CODES[output.status] for a, output in nodes if a and a in self._best}

    async def _write(self, values: Mapping[str, float]) -> dict[str, str]:
        return await self._sink.write(values) if self._sink and values else {}

    async def _advance_watchdog(self) -> dict[str, str]:
        if self._sink is None or self._watchdog is None:
            return {}
        following = (self.count + 1) % (await self._sink.largest_count(self._watchdog) + 1)
        if not (refused := await self._write({self._watchdog: following})):
            self.count = following
        return refused


class StandbyWatch:
    """Withdraws a status that a crash or a lost link has left on the server that is not in use.

    Both servers may show the same nodes, and a Bad would then hit a healthy sensor. So it is written only
    once the standby's nodes have stood still for a while, and differ from those in use.
    """

    def __init__(self, settings: LiveSettings, plant: Plant) -> None:
        written = [address for sensor in settings.sensors.values() for address in sensor.written()]
        watchdog, self._plant, self._statuses = settings.plant.watchdog, plant, _status_nodes(settings)
        self._nodes = [*self._statuses, *([watchdog] if watchdog else written)]
        self._seen: list[float | None] = []
        self._since = 0

    async def look(self, standby: Plant, elapsed: int, patience: int) -> None:
        with suppress(LinkError):
            left = [a for a, code in zip(self._statuses, self._seen, strict=False) if code]
            # The server in use is read first, so that a change between the two reads is no difference.
            ours = await self._read(self._plant) if left and elapsed - self._since > patience else None
            if (theirs := await self._read(standby)) != self._seen:
                self._seen, self._since = theirs, elapsed
            elif ours not in (None, theirs):
                self._since = elapsed
                if not await standby.write(dict.fromkeys(left, 0)):
                    log.info("Wrote Bad to the standby, where an old status stood in %s.", joined(left, 3))

    async def _read(self, server: Plant) -> list[float | None]:
        return [reading.number for reading in await server.read(self._nodes)]


def _status_nodes(settings: LiveSettings) -> list[str]:
    return [sensor.status_node for sensor in settings.sensors.values() if sensor.status_node]
