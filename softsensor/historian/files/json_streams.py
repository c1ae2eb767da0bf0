"""JSON: the streams of a PI Web API response, or a list of flat records."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import pandas as pd

from softsensor.core.errors import InputError
from softsensor.historian.files.cells import CellTable, NoRows
from softsensor.historian.files.structured import frame_table
from softsensor.historian.values.kinds import Kind, kind_of

# PI Web API returns this many values unless it is asked for more.
_DEFAULT_MAX_COUNT = 1000
_FIRST_HTTP_ERROR = 400
# Keys that give a response its shape. Any other key above a stream is a name for it.
_STRUCTURE = (
    "items",
    "content",
    "value",
    "values",
    "data",
    "result",
    "results",
    "events",
    "body",
    "response",
)


@dataclass(frozen=True)
class _Stream:
    """All that a response says about whose events these are. ``place`` counts them, in file order."""

    name: str = ""
    path: str = ""
    key: str = ""
    web_id: str = ""
    summary: str = ""
    unit: str = ""
    place: int = 0

    @property
    def label(self) -> str:
        return self.name or self.path or self.key or self.web_id


@dataclass
class _Response:
    """The time, value, goodness and unit of each stream's events, and the parts that failed or were cut."""

    events: dict[_Stream, list[tuple[Any, ...]]] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    failed_events: int = 0
    has_items: bool = False


def looks_like_json(start: str) -> bool:
    """Tell JSON from a table whose first heading is in brackets."""
    return re.match(r'(?:\s*(?://|```).*\n)*\s*(\{\s*["}]|\[\s*[{\]])', start) is not None


def json_table(text: str, stem: str) -> CellTable:
    """Return JSON as a table. ``stem`` names a stream that has no name of its own."""
    document = _decoded(text)
    if document == []:
        raise NoRows("The JSON holds no records.")
    if isinstance(document, list) and all(map(_is_flat, document)):
        return frame_table(pd.DataFrame(document, dtype=object), "JSON records.")
    response = _Response()
    try:
        _walk(document, _Stream(), response)
    except RecursionError:
        raise InputError("The JSON is nested too deeply to be an export. Export it again.") from None
    failures = list(dict.fromkeys(response.failures))
    if not response.events:
        if failures or response.has_items:
            raise NoRows(" ".join(["The response holds no values.", *failures]), failed=bool(failures))
        raise InputError(
            "The JSON is no list of flat records, and has no Items with a Timestamp and a Value as PI Web "
            "API writes them. Export it as one of those, or as CSV."
        )
    names = _names(response.events, stem)
    rows = [(names[stream], *event) for stream, events in response.events.items() for event in events]
    frame = pd.DataFrame(rows, columns=["Tag", "Timestamp", "Value", "Good", "Unit"], dtype=object)
    table = frame_table(frame, "PI Web API JSON.")
    table.warnings, table.left_out["failed request"] = failures, response.failed_events
    return table


def _decoded(text: str) -> Any:
    lines = text.strip().splitlines()
    by_line = len(lines) > 1 and all(line.startswith("{") and line.rstrip().endswith("}") for line in lines)
    try:
        return [json.loads(line) for line in lines] if by_line else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The JSON is damaged or cut short ({error}). Export it again.") from None


def _is_flat(record: Any) -> bool:
    return isinstance(record, dict) and not any(isinstance(value, dict | list) for value in record.values())


def _walk(node: Any, stream: _Stream, response: _Response) -> None:
    """Gather every event below ``node``, however deeply it is nested."""
    if isinstance(node, list):
        stream = replace(stream, place=len(response.events))
        for item in node:
            _walk(item, stream, response)
    if not isinstance(node, dict):
        return
    fields = {name.lower(): value for name, value in node.items()}
    own = {"name": "name", "path": "path", "web_id": "webid", "unit": "unitsabbreviation"}
    if "timestamp" in fields:
        del own["unit"]
    elif isinstance(fields.get("type"), str) and "value" in fields:
        # A summary, such as the Average or the Maximum, wraps its event.
        own["summary"] = "type"
    given: dict[str, Any] = {name: str(fields[key]) for name, key in own.items() if fields.get(key)}
    if given:
        stream = replace(stream, **given)
    failures = list(_failures(fields, repr(stream.label) if stream.label else "The request"))
    response.failures += failures
    if "timestamp" not in fields:
        response.has_items |= "items" in fields
        for name, child in node.items():
            named = name.lower() not in _STRUCTURE and isinstance(child, dict | list)
            key = "|".join(filter(None, [stream.key, name]))
            _walk(child, replace(stream, key=key) if named else stream, response)
    elif failures and str(fields["timestamp"]).startswith(("1970-01-01", "0001-01-01")):
        response.failed_events += 1
    else:
        response.events.setdefault(stream, []).append(_event(fields, stream, failed=bool(failures)))


def _event(fields: dict[str, Any], stream: _Stream, *, failed: bool) -> tuple[Any, ...]:
    value = fields.get("value")
    good = fields.get("good", True) in (True, -1) and not (failed or fields.get("questionable"))
    if isinstance(value, dict):
        # The number beside a state's name is its place in a table of states, never a measurement.
        state = {name.lower(): each for name, each in value.items()}
        value, good = str(state.get("name")), good and not state.get("issystem")
        value = f"State {value}" if kind_of(value) is Kind.NUMBER else value
    return fields["timestamp"], value, good, fields.get("unitsabbreviation") or stream.unit


def _failures(fields: dict[str, Any], who: str) -> Iterator[str]:
    """Yield what a part of a response says about its own failure or end, which HTTP 200 does not exclude."""
    status, links, items = fields.get("status"), fields.get("links"), fields.get("items")
    if errors := fields.get("errors") or fields.get("webexception") or fields.get("exception"):
        yield f"{who} failed: {'; '.join(dict.fromkeys(_messages(errors)))[:200]}."
    elif type(status) is int and status >= _FIRST_HTTP_ERROR and "timestamp" not in fields:
        yield f"{who} failed with HTTP status {status}."
    if isinstance(links, dict) and any(name.lower() == "next" and link for name, link in links.items()):
        yield f"{who} was cut off: the response links to a next page. Fetch that too."
    elif isinstance(items, list) and len(items) == _DEFAULT_MAX_COUNT:
        yield f"{who} has exactly 1,000 values, PI's default limit, so it may be cut off. Raise maxCount."


def _messages(errors: Any) -> Iterator[str]:
    if isinstance(errors, dict):
        errors = [each for name, each in errors.items() if name.lower() != "fieldname"]
    if isinstance(errors, list):
        for each in errors:
            yield from _messages(each)
    else:
        yield str(errors).rstrip(".")


def _names(events: dict[_Stream, list[tuple[Any, ...]]], stem: str) -> dict[_Stream, str]:
    """Name each stream, adding to a shared name whatever tells those streams apart."""
    groups: dict[tuple[str, str], list[_Stream]] = {}
    alone = len({replace(stream, summary="") for stream in events}) == 1
    for stream in events:
        label = "" if alone and stream.label == stream.web_id else stream.label
        groups.setdefault((label or ("" if stream.summary else stem), stream.summary), []).append(stream)
    names = {}
    for (label, summary), streams in groups.items():
        spans = [sorted(str(event[0]) for event in events[stream]) for stream in streams]
        # Pages of one stream follow each other in time.
        overlap = any((a[0] < b[-1] and b[0] < a[-1]) or a == b for a, b in combinations(spans, 2))
        marks = ("path", "web_id", *(("key", "place") if overlap else ()))
        mark = next((m for m in marks if len({getattr(stream, m) for stream in streams} - {""}) > 1), "")
        if mark == "web_id" and len({stream.key for stream in streams}) == len(streams):
            mark = "key"
        for number, stream in enumerate(streams, start=1):
            own = {"": label, "path": stream.path or label, "place": f"{label} (stream {number})"}.get(mark)
            name = f"{getattr(stream, mark)}|{label}" if own is None else own
            names[stream] = "|".join(filter(None, [name, summary]))
    return names
