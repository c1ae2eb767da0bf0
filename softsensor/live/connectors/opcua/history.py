"""Reading a node's recorded values, however the server cuts them into pages."""

from collections import Counter
from collections.abc import AsyncIterator

from asyncua import Client, ua

from softsensor.historian.timestamps.microseconds import DAY
from softsensor.live.clock import to_datetime
from softsensor.live.connectors.base import LinkError, Reading
from softsensor.live.connectors.opcua.values import to_reading

PAGE_SIZE = 5000
_LOOK_BACK = 30 * DAY
# How servers say that they keep no history, of this node or of any.
_NONE_KEPT = (
    *("BadHistoryOperationUnsupported", "BadHistoryOperationInvalid", "BadServiceUnsupported", "BadNoData"),
    *("BadNotImplemented", "BadNotSupported", "BadNotReadable", "BadUserAccessDenied", "BadNodeIdUnknown"),
    "BadAttributeIdInvalid",
)


async def pages(client: Client, node: ua.NodeId, start: int, end: int) -> AsyncIterator[list[Reading]]:
    """Yield each value from ``start`` to ``end`` inclusive, once.

    A server may stop early without a continuation point. So whenever it gives none, the read starts again at
    the last timestamp, until that brings nothing new. Values that share that timestamp come again, and are
    counted off.
    """
    edge, at_edge = start, Counter[Reading]()
    while True:
        repeated, token, advanced, size = at_edge.copy(), None, False, PAGE_SIZE + at_edge.total()
        first = edge
        while True:
            # The standard leaves the end time itself out, and some servers count in milliseconds.
            readings, token = await _request(client, node, first, end + 1000, size, token)
            page = []
            for reading in readings:
                if reading.time is None or not first <= reading.time <= end:
                    continue
                if repeated[reading] > 0:
                    repeated[reading] -= 1
                    continue
                if reading.time > edge:
                    edge, at_edge = reading.time, Counter()
                at_edge[reading] += reading.time == edge
                page.append(reading)
            if page:
                advanced = True
                yield page
            if not token:
                break
        if not advanced:
            return


async def last_before(client: Client, node: ua.NodeId, moment: int) -> Reading | None:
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
) -> tuple[list[Reading], bytes | None]:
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
