"""Reading a node's recorded values, however the server cuts them into pages."""

from collections import Counter
from collections.abc import AsyncIterator

from asyncua import Client, ua

from softsensor.historian.timestamps.microseconds import DAY
from softsensor.live.clock import to_datetime
from softsensor.live.connectors.base import LinkError, PlantReading
from softsensor.live.connectors.opcua.values import to_reading

PAGE_SIZE = 5000
_LOOK_BACK = 30 * DAY
# How servers say that they keep no history, of this node or of any.
_NONE_KEPT = (
    *("BadHistoryOperationUnsupported", "BadHistoryOperationInvalid", "BadServiceUnsupported", "BadNoData"),
    *("BadNotImplemented", "BadNotSupported", "BadNotReadable", "BadUserAccessDenied", "BadNodeIdUnknown"),
    "BadAttributeIdInvalid",
)


async def pages(client: Client, node: ua.NodeId, start: int, end: int) -> AsyncIterator[list[PlantReading]]:
    """Yield each value from ``start`` to ``end`` inclusive, once.

    Continuation points cannot be relied on: a server may stop early without one, and asyncua's repeats the
    values that share a timestamp. So each read starts again at the last timestamp, until that brings nothing
    new, and the values that come again are counted off.
    """
    edge, at_edge = start, Counter[PlantReading]()
    while True:
        first, repeated, page = edge, at_edge.copy(), []
        # The standard leaves the end time itself out, and some servers count in milliseconds.
        for reading in await _past_first(client, node, first, end + 1000, PAGE_SIZE + at_edge.total()):
            if reading.time is None or not first <= reading.time <= end:
                continue
            if repeated[reading] > 0:
                repeated[reading] -= 1
                continue
            if reading.time > edge:
                edge, at_edge = reading.time, Counter()
            at_edge[reading] += reading.time == edge
            page.append(reading)
        if not page:
            return
        yield page


async def _past_first(client: Client, node: ua.NodeId, start: int, end: int, size: int) -> list[PlantReading]:
    """Read a page, and follow continuation points only as far as the first value after ``start``."""
    readings, token = await _request(client, node, start, end, size, None)
    while token and all((reading.time or start) <= start for reading in readings):
        more, token = await _request(client, node, start, end, size, token)
        if more and more == readings:
            raise LinkError("The server repeats one page of history without end.")
        readings += more
    if token:
        await _request(client, node, start, end, size, token, release=True)
    return readings


async def last_before(client: Client, node: ua.NodeId, moment: int) -> PlantReading | None:
    # An end before the start asks for the values in reverse.
    readings, token = await _request(client, node, moment, moment - _LOOK_BACK, 1, None)
    if token:
        await _request(client, node, moment, moment - _LOOK_BACK, 1, token, release=True)
    return next((each for each in readings if each.time is not None and each.time <= moment), None)


async def _request(
    client: Client,
    node: ua.NodeId,
    start: int,
    end: int,
    size: int,
    token: bytes | None,
    *,
    release: bool = False,
) -> tuple[list[PlantReading], bytes | None]:
    details = ua.ReadRawModifiedDetails(False, to_datetime(start), to_datetime(end), size, False)
    wanted = [ua.HistoryReadValueId(NodeId=node, ContinuationPoint=token)]
    try:
        [result] = await client.uaclient.history_read(
            ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, wanted)
        )
        if result.StatusCode.is_bad():
            result.StatusCode.check()
    except ua.UaStatusCodeError as error:
        name = ua.StatusCode(error.code).name
        if release or (name in _NONE_KEPT and token is None):
            return [], None
        raise LinkError(f"The server broke off a read of history ({name}).") from None
    values = getattr(result.HistoryData, "DataValues", None) or ()
    return [to_reading(value) for value in values], result.ContinuationPoint
