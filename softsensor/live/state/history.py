"""What the page asks of the state database: any period, summarised by the database itself."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import sqlalchemy as sa

from softsensor.live.state.records import REFUSED, Change, Result
from softsensor.live.state.schema import audit, estimates, outputs, results, statuses
from softsensor.live.state.store import Store
from softsensor.online.results import GOOD, IMPLAUSIBLE, REJECTED

# The outcomes of a result that the service's limits, the sensor's own, or the model have kept out.
DOUBTED = REFUSED, REJECTED, IMPLAUSIBLE


class Window(NamedTuple):
    start: int
    end: int


class Stretch(NamedTuple):
    """A time with one status and one reason. ``by_hand`` has the values of Manual, by target.

    ``written`` is false without ``--write``, a link or a running service. It is None where there is no
    record of what went to the plant, and the status is then the model's own.
    """

    start: int
    end: int
    status: str
    reason: str
    written: bool | None
    by_hand: dict[str, float]


class Bucket(NamedTuple):
    """The values from ``first`` to ``last``, which share a column of a trend."""

    first: int
    last: int
    mean: float | None
    low: float
    high: float


class History:
    def __init__(self, store: Store) -> None:
        self._rows = store.rows

    def beginning(self, sensor: str, target: str) -> int | None:
        """Return the time of the oldest estimate that is kept."""
        query = sa.select(sa.func.min(estimates.c.time)).where(*_of(estimates, sensor, target))
        return self._rows(query)[0][0]

    def estimates(self, sensor: str, target: str, period: Window, width: int, standby: bool) -> list[Bucket]:
        """Return the mean estimate and the widest limits in each ``width`` of time."""
        column = estimates.c
        parts = sa.func.avg(column.estimate), sa.func.min(column.lower), sa.func.max(column.upper)
        query = _spans(estimates, parts, period, width).where(*_of(estimates, sensor, target))
        return [Bucket._make(row) for row in self._rows(query.where(column.standby == standby))]

    def outputs(self, sensor: str, target: str, period: Window, width: int) -> list[Bucket]:
        """Return the values that went out. Those that were not Good keep their extremes, however brief."""
        value = outputs.c.value
        doubted = sa.case((outputs.c.status != GOOD, value))
        ends = (sa.func.coalesce(end(doubted), sa.func.avg(value)) for end in (sa.func.min, sa.func.max))
        query = _spans(outputs, (sa.func.avg(value), *ends), period, width)
        return [Bucket._make(row) for row in self._rows(query.where(*_of(outputs, sensor, target)))]

    def stretches(self, sensor: str, target: str, period: Window, every: int, now: int) -> list[Stretch]:
        """Return the stretches that touch a period, oldest first, each with its own start and end."""
        time, own = statuses.c.time, statuses.c.sensor == sensor
        before = sa.select(sa.func.max(time)).where(own, time <= period.start).correlate(None)
        after = sa.select(sa.func.min(time)).where(own, time >= period.end).correlate(None)
        first = sa.func.coalesce(before.scalar_subquery(), period.start)
        last = sa.func.coalesce(after.scalar_subquery(), period.end)
        rows = self._rows(
            statuses.select().where(own, time.between(first, last)).order_by(time, statuses.c.id)
        )
        ends = [*(row.time for row in rows[1:]), now]
        recorded = [
            Stretch(row.time, end, row.status, row.reason, row.written, row.by_hand)
            for row, end in zip(rows, ends, strict=False)
            if row.time <= period.end
        ]
        unrecorded = Window(period.start, min(rows[0].time if rows else now, period.end))
        return [*self._model_stretches(sensor, target, unrecorded, every), *recorded]

    def results(
        self,
        sensor: str,
        target: str,
        *,
        period: Window | None = None,
        skip: int = 0,
        most: int | None = None,
    ) -> list[Result]:
        """Return results, the latest sample first."""
        query = results.select().where(*_of(results, sensor, target))
        if period is not None:
            query = query.where(results.c.sampled.between(*period))
        query = query.order_by(results.c.sampled.desc(), results.c.sample_id.desc()).offset(skip).limit(most)
        return [Result(**row._asdict()) for row in self._rows(query)]

    def latest_results(self, most: int, sensor: str | None = None) -> dict[tuple[str, str], list[Result]]:
        """Return the latest samples of every target, by sensor and target."""
        column = results.c
        age = sa.func.row_number().over(
            partition_by=(column.sensor, column.target), order_by=column.sampled.desc()
        )
        ranked = sa.select(results, age.label("age"))
        table = (ranked if sensor is None else ranked.where(column.sensor == sensor)).subquery()
        found = defaultdict(list)
        for row in self._rows(sa.select(table).where(table.c.age <= most)):
            result = Result(**dict(zip(column.keys(), row, strict=False)))
            found[result.sensor, result.target].append(result)
        return found

    def doubted_results(self, since: int, sensor: str | None = None) -> list[Result]:
        """Return those that have come since and were kept out, whatever their dates."""
        query = results.select().where(results.c.arrived >= since, results.c.outcome.in_(DOUBTED))
        query = query if sensor is None else query.where(results.c.sensor == sensor)
        return [Result(**row._asdict()) for row in self._rows(query.order_by(results.c.arrived.desc()))]

    def refused_entries(self, sensor: str, most: int) -> list[Change]:
        """Return the results that were typed in and refused, which only the audit log holds."""
        column = audit.c
        query = audit.select().where(
            column.sensor == sensor, column.done.is_(False), column.action.in_(["result", "correct"])
        )
        return [Change(**row._asdict()) for row in self._rows(query.order_by(column.id.desc()).limit(most))]

    def _model_stretches(self, sensor: str, target: str, period: Window, every: int) -> list[Stretch]:
        column = estimates.c
        inside = (
            *_of(estimates, sensor, target),
            ~column.standby,
            column.time.between(period.start, period.end - 1),
        )
        now = column.time, column.status, column.reason
        then = [sa.func.lag(each).over(order_by=column.time).label(f"last_{each.name}") for each in now]
        table = sa.select(*now, *then).where(*inside).subquery().c
        begins = (
            table.last_time.is_(None)
            | (table.time - table.last_time > every)
            | (table.status != table.last_status)
            | (table.reason != table.last_reason)
        )
        if not (rows := self._rows(sa.select(*table).where(begins).order_by(table.time))):
            return []
        [(last,)] = self._rows(sa.select(sa.func.max(column.time)).where(*inside))
        ends = [*(following.last_time for _, following in pairwise(rows)), last]
        return [
            Stretch(row.time, min(end + every, period.end), row.status, row.reason, None, {})
            for row, end in zip(rows, ends, strict=True)
        ]


def _of(table: sa.Table, sensor: str, target: str) -> tuple[Any, Any]:
    return table.c.sensor == sensor, table.c.target == target


def _spans(table: sa.Table, parts: Sequence[Any], period: Window, width: int) -> sa.Select[Any]:
    time = table.c.time
    query = sa.select(sa.func.min(time), sa.func.max(time), *parts).where(time.between(*period))
    return query.group_by(time // sa.literal(width, sa.BigInteger)).order_by(sa.func.min(time))
