"""Reading a node's recorded values, however the server cuts them into pages."""

from collections import Counter
from collections.abc import AsyncIterator

from asyncua import ua

from softsensor.live.clock import to_datetime
from softsensor.live.connectors.base import AccessDeniedError, LinkError, PlantReading
from softsensor.live.connectors.opcua.session import Session
from softsensor.live.connectors.opcua.values import code_name, is_whole, to_reading

PAGE_SIZE = 5000
# A server that is searching may send a few pages with nothing new, under one continuation point or several.
_MOST_REPEATS, _MOST_EMPTY_PAGES = 3, 100
# How servers say that they keep no history, of this node or of any.
_NONE_KEPT = (
    *("BadHistoryOperationUnsupported", "BadHistoryOperationInvalid", "BadServiceUnsupported", "BadNoData"),
    *("BadNotImplemented", "BadNotSupported", "BadNotReadable", "BadNodeIdUnknown"),
    "BadAttributeIdInvalid",
)


async def pages(session: Session, address: str, start: int, end: int) -> AsyncIterator[list[PlantReading]]:
    """Yield each value from ``start`` to ``end`` inclusive, once.

    Continuation points cannot be relied on: a server may stop early without one, and asyncua's repeats the
    values that share a timestamp. So each read starts again at the last timestamp, until that brings nothing
    new, and the values that come again are counted off.
    """
    edge, at_edge = start, Counter[PlantReading]()
    while True:
        first, repeated, page = edge, at_edge.copy(), []
        # The standard leaves the end time itself out, and some servers count in milliseconds.
        for reading in await _past_first(session, address, first, end + 1000, PAGE_SIZE + at_edge.total()):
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


async def _past_first(session: Session, address: str, start: int, end: int, size: int) -> list[PlantReading]:
    """Read a page, and follow continuation points only as far as the first value after ``start``."""

    async def read(size: int) -> list[PlantReading]:
        readings, token = await _request(session, address, start, end, size, None)
        last, fruitless = readings, Counter[bytes]()
        while token and all((reading.time or start) <= start for reading in readings):
            more, following = await _request(session, address, start, end, size, token)
            fruitless[token] += not more or more == last
            if fruitless[token] >= _MOST_REPEATS or fruitless.total() >= _MOST_EMPTY_PAGES:
                await _request(session, address, start, end, size, following or token, release=True)
                raise LinkError(
                    f"The server's history of {address} does not advance from one page to the next."
                )
            readings, last, token = readings + more, more, following
        if token:
            await _request(session, address, start, end, size, token, release=True)
        return readings

    return await session.within_limit("history", size, read)


async def last_before(session: Session, address: str, moment: int, reach: int) -> PlantReading | None:
    # An end before the start asks for the values in reverse.
    readings, token = await _request(session, address, moment, moment - reach, 1, None)
    if token:
        await _request(session, address, moment, moment - reach, 1, token, release=True)
    return next((each for each in readings if each.time is not None and each.time <= moment), None)


async def _request(
    session: Session,
    address: str,
    start: int,
    end: int,
    size: int,
    token: bytes | None,
    *,
    release: bool = False,
) -> tuple[list[PlantReading], bytes | None]:
    details = ua.ReadRawModifiedDetails(False, to_datetime(start), to_datetime(end), size, False)
    wanted = [ua.HistoryReadValueId(NodeId=session.node(address), ContinuationPoint=token)]
    try:
        [result] = await session.client.uaclient.history_read(
            ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, wanted)
        )
        if result.StatusCode.is_bad():
            result.StatusCode.check()
    except ua.UaStatusCodeError as error:
        name = code_name(ua.StatusCode(error.code))
        if release or (name in _NONE_KEPT and token is None):
            return [], None
        if name == "BadUserAccessDenied":
            raise AccessDeniedError(
                f"The server does not let this user read the history of {address} ({name}). Ask its "
                "administrator for that right."
            ) from None
        raise
    values = getattr(result.HistoryData, "DataValues", None) or ()
    if any(map(is_whole, values)):
        await session.learn_states([address])
    return [to_reading(value, session.states.get(address)) for value in values], result.ContinuationPoint
