"""``softsensor pull``: history from OPC UA or SQL, as a long table that the readers open without options."""

import asyncio
import io
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from datetime import tzinfo
from operator import itemgetter
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv, parquet

from softsensor.core.display.progress import progress
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.files import write_atomic
from softsensor.core.names import listing
from softsensor.core.spreadsheet import as_text
from softsensor.historian.timestamps.microseconds import DAY
from softsensor.live.clock import possible_moments
from softsensor.live.connectors.base import USUAL_LOOK_BACK, AccessDeniedError, LinkError, PlantReading
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.connectors.sql import MARGIN, LabSource, SqlSource, to_number
from softsensor.live.settings.schema import BlockSettings, LiveSettings, Query
from softsensor.live.settings.sensors import own_conditions
from softsensor.online import SoftSensor
from softsensor.online.results import BAD, GOOD

Record = tuple[str, int, object, str]
# A server finds one earlier value cheaply, so a setpoint that has stood for years is not missed.
_SERVER_LOOK_BACK = 3650 * DAY
_TIME = pa.timestamp("us", "UTC")


class Pulled:
    """The values that were fetched, in pages of tag, time, value and quality.

    ``carried`` names the tags that start with a value from before the period, and ``refusals`` says by tag
    why its history could not be read.
    """

    def __init__(self) -> None:
        self._pages: list[pa.Table] = []
        self.counts: Counter[str] = Counter()
        self.carried: set[str] = set()
        self.refusals: dict[str, str] = {}

    def carry(self, records: Iterable[Record], start: int) -> None:
        """Add the values that were in force at ``start``, under that time."""
        moved = [(tag, start, value, quality) for tag, _, value, quality in records]
        self.carried.update(record[0] for record in moved)
        self.add(moved)

    def add(self, records: Sequence[Record]) -> None:
        if not records:
            return
        tags, times, values, qualities = zip(*records, strict=True)
        numbers = [to_number(value) for value in values]
        # A state such as "Running" is kept, and makes the column one of text.
        states = [
            v if isinstance(v, str) and n is None else None for v, n in zip(values, numbers, strict=True)
        ]
        column = pa.array(numbers, pa.float64())
        if any(states):
            column = pa.array(
                [
                    state or text
                    for state, text in zip(states, column.cast(pa.string()).to_pylist(), strict=True)
                ]
            )
        self._pages.append(
            pa.table({"Tag": tags, "Time": pa.array(times, _TIME), "Value": column, "Quality": qualities})
        )
        self.counts.update(tags)

    def table(self) -> pa.Table:
        textual = [page.schema for page in self._pages if page["Value"].type == pa.string()]
        return pa.concat_tables([page.cast(textual[0]) for page in self._pages] if textual else self._pages)


def pull(settings: LiveSettings, start: int, end: int, tags: Sequence[str] = ()) -> Pulled:
    """Fetch every value from ``start`` to ``end`` inclusive, of the given tags or else of the file's.

    A tag that is recorded only when it changes starts with the value that it had at ``start``.
    """
    if start >= end:
        raise InputError("--start must come before --end.")
    wanted, history = list(tags or settings.history.tags), Pulled()
    if settings.history.query:
        _from_sql(history, settings, settings.history.query, wanted, start, end)
    else:
        addresses = _addresses(settings, wanted)
        wanted = list(addresses)
        asyncio.run(_from_server(history, settings, addresses, start, end))
    refusal = next(iter(history.refusals.values()), "")
    if not history.counts:
        raise InputError(
            refusal
            or "There is no history in that period. Check its ends, the zone, and that the tags are recorded."
        )
    silent = [tag for tag in wanted if tag not in history.counts and tag not in history.refusals]
    steady = sorted(tag for tag in history.carried if history.counts[tag] == 1)
    for names, message in (
        (history.refusals, f"The history of {listing(history.refusals)} is missing. {refusal}"),
        (silent, f"There is no history of {listing(silent)} in that period."),
        (
            steady,
            f"Nothing was recorded of {listing(steady)} in that period, so each has its last value before.",
        ),
    ):
        if names:
            warnings.warn(message, DataWarning, stacklevel=2)
    return history


def pull_results(settings: LiveSettings, query: Query, start: int, end: int) -> pa.Table:
    """Fetch the laboratory results that were sampled in the period."""
    with closing(LabSource(query, settings.zone)) as source:
        found = source.results(start)
    rows = [row for row in found if row.sampled is None or start <= row.sampled <= end]
    if unread := [row for row in rows if row.problem]:
        warnings.warn(
            f"Left out {len(unread)} of {len(rows)} results. {unread[0].problem}", DataWarning, stacklevel=2
        )
    rows = sorted((row for row in rows if not row.problem), key=lambda row: row.sampled or 0)
    columns = {
        "Sample ID": pa.array([row.sample_id for row in rows], pa.string()),
        "Sampled": pa.array([row.sampled for row in rows], _TIME),
        "Analysis": pa.array([row.analysis for row in rows], pa.string()),
        "Result": pa.array([row.value for row in rows], pa.float64()),
    }
    if any(row.arrived for row in rows):
        columns["Result time"] = pa.array([row.arrived for row in rows], _TIME)
    return pa.table(columns)


def save(table: pa.Table, path: Path) -> None:
    """Write Parquet, or CSV in which no text can be taken for a formula if the name ends so."""
    content = io.BytesIO()
    if path.suffix.lower() == ".csv":
        csv.write_csv(pa.table([_inert(column) for column in table.columns], table.column_names), content)
    else:
        parquet.write_table(table, content)
    write_atomic(path, content.getvalue())


def _inert(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if column.type != pa.string():
        return column
    coded = column.combine_chunks().dictionary_encode()
    texts = [text if to_number(text) is not None else as_text(text) for text in coded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(coded.indices)


def _tags_of(sensor: BlockSettings) -> list[str]:
    return [*SoftSensor.load(sensor.model).raw_tags_, *(each.tag for each in sensor.run_when)]


def _addresses(settings: LiveSettings, tags: Sequence[str]) -> dict[str, str]:
    """Return the node of each tag. Without tags, return those that the file's sensors read."""
    known: dict[str, str] = {}
    for sensor in settings.sensors.values():
        own = _tags_of(sensor)
        for tag, address in zip(own, sensor.inputs.of(own), strict=True):
            if (
                known.setdefault(tag, address) != address
                and not settings.history.inputs
                and (not tags or tag in tags)
            ):
                raise InputError(f"history.inputs: Two sensors read {tag} from different nodes. Choose one.")
    inputs = settings.history.inputs or next((sensor.inputs for sensor in settings.sensors.values()), None)
    tags = list(dict.fromkeys(tags or known or (inputs.table if inputs else ())))
    if inputs is None or not tags:
        raise InputError('history: Say what to pull, as tags = ["TI101", "FI102"] and inputs = "s={tag}.PV".')
    known = {} if settings.history.inputs else known
    return {tag: known.get(tag) or inputs.of([tag])[0] for tag in tags}


async def _from_server(
    history: Pulled, settings: LiveSettings, addresses: dict[str, str], start: int, end: int
) -> None:
    link = OpcUaLink(settings.plant)
    by_name = {
        condition.tag
        for sensor in settings.sensors.values()
        for condition in (*own_conditions(SoftSensor.load(sensor.model)), *sensor.run_when)
        if condition.level is None
    }

    def record(tag: str, reading: PlantReading) -> Record:
        value = reading.state if reading.state and tag in by_name else reading.value
        return tag, reading.time or start, value, reading.quality

    async with link.connected():
        with progress("Pulling", len(addresses)) as bar:
            for tag, address in addresses.items():
                done = 0.0
                try:
                    earlier = await _in_force(link, address, start)
                    async for page in link.history(address, start, end):
                        if earlier and page[0].time != start:
                            history.carry([record(tag, earlier)], start)
                        history.add([record(tag, reading) for reading in page])
                        share = ((page[-1].time or start) - start) / (end - start)
                        bar.advance(share - done, f"{tag}: {history.counts[tag]:,} values")
                        done, earlier = share, None
                    history.carry([record(tag, earlier)] if earlier else [], start)
                except AccessDeniedError as error:
                    history.refusals[tag] = str(error)
                bar.advance(1 - done)


async def _in_force(link: OpcUaLink, address: str, start: int) -> PlantReading | None:
    """Not every server reads backward in time, and the period itself is worth having without that."""
    try:
        return await link.last_before(address, start, _SERVER_LOOK_BACK)
    except AccessDeniedError:
        raise
    except LinkError as error:
        warnings.warn(f"The values in force at the start may be missing. {error}", DataWarning, stacklevel=2)
        return None


def _from_sql(
    history: Pulled, settings: LiveSettings, query: Query, tags: list[str], start: int, end: int
) -> None:
    """Each page asks for more than its period and keeps just that, whatever the query does at the edges."""
    page, firsts = settings.history.page, range(start, end + 1, settings.history.page)
    # PostgreSQL and Oracle change the case of a column's name, so each tag gets its own spelling back.
    known = tags or [tag for sensor in settings.sensors.values() for tag in _tags_of(sensor)]
    spelling = {tag.casefold(): tag for tag in known} | {tag: tag for tag in known}

    def fetch(first: int, after: int) -> list[Record]:
        names, rows = source.fetch(start=first - MARGIN, end=after + MARGIN)
        cells = list(_cells(source, names, rows))
        found = {cell[0] for cell in cells}
        meant = {name: spelling.get(name) or spelling.get(name.casefold(), name) for name in found}
        # Where the source has both T1 and t1, they are two tags.
        meant = {name: name if tag in found else tag for name, tag in meant.items()}
        kept = {name for name, tag in meant.items() if not tags or tag in tags}
        return list(_timed(((meant[cell[0]], *cell[1:]) for cell in cells if cell[0] in kept), source.zone))

    with closing(SqlSource(query, settings.zone)) as source, progress("Pulling", len(firsts)) as bar:
        for first in firsts:
            after = min(first + page, end + 1)
            records = fetch(first, after)
            if first == start:
                latest, step = _latest(records, start), max(page, MARGIN)
                for before in range(start, start - USUAL_LOOK_BACK, -step):
                    if latest.keys() >= set(tags):
                        break
                    latest = _latest(fetch(before - step, before), start) | latest
                history.carry((record for record in latest.values() if record[1] < start), start)
            history.add([record for record in records if first <= record[1] < after])
            bar.advance(1, f"{history.counts.total():,} values")


def _latest(records: Iterable[Record], moment: int) -> dict[str, Record]:
    """Return each tag's last record at or before a moment."""
    return {record[0]: record for record in sorted((r for r in records if r[1] <= moment), key=itemgetter(1))}


def _cells(
    source: SqlSource, names: list[str], rows: Sequence[Sequence[Any]]
) -> Iterator[tuple[str, object, object, str]]:
    """Yield tag, time, value and quality, from a long table or one with a column for each tag."""
    if "tag" in map(str.lower, names):
        places = source.columns(names, ("tag", "time", "value"), ("quality",))
        for row in rows:
            tag, time, value, quality = (None if place is None else row[place] for place in places)
            yield str(tag).strip(), time, value, _quality(value, quality)
        return
    [time_place] = source.columns(names, ("time",))
    for row in rows:
        for place, name in enumerate(names):
            if place != time_place and row[place] is not None:
                yield name, row[time_place or 0], row[place], GOOD


def _quality(value: object, code: object) -> str:
    """Keep a historian's own code, which the readers interpret as they do in its exports."""
    return str(code) if code is not None else BAD if value is None else GOOD


def _timed(cells: Iterable[tuple[str, object, object, str]], zone: tzinfo | None) -> Iterator[Record]:
    """Read the times. In the hour that autumn repeats, one that does not advance is of the second pass."""
    latest: dict[str, int] = {}
    for tag, time, value, quality in cells:
        moment, *repeated = possible_moments(time, zone)
        if repeated:
            warnings.warn(
                "The historian's times have no zone, and the period has the hour that autumn repeats. Its "
                "values are placed by their order.",
                DataWarning,
                stacklevel=2,
            )
            if moment > latest.get(tag, 0):
                latest[tag] = moment
            else:
                moment = repeated[0]
        yield tag, moment, value, quality
