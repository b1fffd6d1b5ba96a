"""The Read, Write and Browse services, split to fit the server's limits, with a timeout for each request."""

import asyncio
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Sequence
from itertools import accumulate
from typing import Any, Self, TypeVar

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.adapters.device import BUSY_STATUSES, DeviceError
from loopwright.adapters.opcua.connection import NO_LIMIT, OpcUaConnection

_Item = TypeVar("_Item")

NUMBER_SIZE = 32  # bytes of a number in a message, with the status and timestamps that a server may add
BAD, UNCERTAIN = 0x8000_0000, 0x4000_0000  # a status code's severity bits
BUSY = {getattr(StatusCodes, name) for name in BUSY_STATUSES}
OVER_LIMIT = {
    StatusCodes.BadTooManyOperations,
    StatusCodes.BadRequestTooLarge,
    StatusCodes.BadResponseTooLarge,
    StatusCodes.BadEncodingLimitsExceeded,
    StatusCodes.BadTcpMessageTooLarge,
}

_INSPECTION_BATCH = 250  # decoding blocks the event loop, which other devices' scans share
_BUSY_PAUSES = (0.02, 0.05, 0.1, 0.2)  # seconds before each repeat of an inspection
_BARE_NUMBER_SIZE = 14  # bytes of a Double with its status
_TIMESTAMP_SIZE = 10
_PAGE = 500  # references asked for at once
_REFERENCE_SIZE = 200  # bytes, for an id and two names of a generous length


def item(
    node: ua.NodeId, attribute: AttributeIds = AttributeIds.Value, element: int | None = None
) -> ua.ReadValueId:
    return ua.ReadValueId(node, ua.UInt32(attribute), None if element is None else ua.String(element))


def read_size(request: ua.ReadValueId, answer: int = NUMBER_SIZE) -> int:
    """The bytes that an item takes in the request or in the response, whichever is more."""
    return max(len(struct_to_binary(request)), answer)


def number_size(sample: ua.DataValue) -> int:
    """The bytes of a number from this node. Some servers send timestamps that were not asked for."""
    return _BARE_NUMBER_SIZE + _TIMESTAMP_SIZE * (bool(sample.SourceTimestamp) + bool(sample.ServerTimestamp))


def standard_node(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def good_value(result: ua.DataValue) -> Any:
    """The value, or None unless it is good."""
    good = result.StatusCode is None or result.StatusCode.is_good()
    return result.Value.Value if good and result.Value else None


def code_of(result: ua.DataValue) -> int:
    """The status code, without its flag bits."""
    return result.StatusCode.value & 0xFFFF_0000 if result.StatusCode else 0


def target_node(reference: ua.ReferenceDescription) -> ua.NodeId:
    return ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)


class OpcUaSession:
    def __init__(self, connection: OpcUaConnection) -> None:
        self.connection = connection
        self.busy_replies = 0
        self._most = {"read": NO_LIMIT, "write": NO_LIMIT}

    @classmethod
    async def on(cls, connection: OpcUaConnection) -> Self:
        session = cls(connection)
        limits = [
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        ]
        reads, writes = await session.inspect([item(standard_node(number)) for number in limits])
        session._most = {"read": good_value(reads) or NO_LIMIT, "write": good_value(writes) or NO_LIMIT}
        return session

    async def namespaces(self) -> list[str]:
        [result] = await self.inspect([item(standard_node(ObjectIds.Server_NamespaceArray))])
        return list(good_value(result) or [])

    async def inspect(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Read outside a scan: with the long timeout, and again if the server is busy."""
        results: list[ua.DataValue] = []
        for start in range(0, len(items), _INSPECTION_BATCH):
            results += await self._read_when_free(items[start : start + _INSPECTION_BATCH])
        return results

    async def scan(
        self,
        items: Sequence[ua.ReadValueId],
        sizes: Sequence[int],
        extras: Sequence[ua.ReadValueId],
        timeout: float,
    ) -> list[ua.DataValue]:
        """Read the items and then the `extras`, a few numbers that never add a round trip."""
        extra_sizes = [NUMBER_SIZE] * len(extras)
        if not items or self._requests([*sizes, *extra_sizes]) == self._requests(sizes):
            return await self.read([*items, *extras], [*sizes, *extra_sizes], timeout)
        # The last request is full, so the extras go in one of their own, at the same time.
        reads = self.read(items, sizes, timeout), self.read(extras, extra_sizes, timeout)
        results: list[ua.DataValue] = []
        for outcome in await asyncio.gather(*reads, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            results += outcome
        return results

    async def read(
        self, items: Sequence[ua.ReadValueId], sizes: Sequence[int], timeout: float, *, learn: bool = True
    ) -> list[ua.DataValue]:
        """Read the items, whose `sizes` are in bytes. A value too large for any message gets a Bad status."""

        def send(batch: list[ua.ReadValueId]) -> Awaitable[list[Any]]:
            what = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=batch)
            return self._call(ua.ReadRequest(Parameters=what), ua.ReadResponse, timeout)

        return await self._in_batches("read", items, sizes, send, learn)

    async def write(
        self, items: Sequence[ua.WriteValue], sizes: Sequence[int], timeout: float
    ) -> list[ua.StatusCode]:
        """Once the server says that it is busy, the remaining items get that status and are not sent."""

        def send(batch: list[ua.WriteValue]) -> Awaitable[list[Any]]:
            what = ua.WriteParameters(NodesToWrite=batch)
            return self._call(ua.WriteRequest(Parameters=what), ua.WriteResponse, timeout)

        return await self._in_batches("write", items, sizes, send, learn=True)

    async def references(
        self, node: ua.NodeId, kind: int, *, inverse: bool = False, limit: int = 100_000
    ) -> tuple[ua.StatusCode, list[ua.ReferenceDescription]]:
        """A node's references of a type and its subtypes. It stops at the page that reaches `limit`."""
        wanted = ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=ua.BrowseDirection.Inverse if inverse else ua.BrowseDirection.Forward,
            ReferenceTypeId=standard_node(kind),
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(0 if inverse else ua.NodeClass.Object | ua.NodeClass.Variable),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        at_once = min(_PAGE, max(1, self.connection.largest_request // _REFERENCE_SIZE))
        first = ua.BrowseParameters(RequestedMaxReferencesPerNode=ua.UInt32(at_once), NodesToBrowse=[wanted])
        first.View.Timestamp = ua.get_win_epoch()  # the library's default asks for a view at this instant
        [page] = await self.connection.uaclient.browse(first)
        status, found = page.StatusCode, list(page.References or [])
        while page.ContinuationPoint:
            enough = len(found) >= limit or not page.References
            following = ua.BrowseNextParameters(enough, [page.ContinuationPoint])
            pages = await self.connection.uaclient.browse_next(following)
            if enough:
                break
            [page] = pages
            found += page.References or []
        return status, [each for each in found if not getattr(each.NodeId, "ServerIndex", 0)]

    async def _read_when_free(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Retry while the server is busy, so that one busy response does not fail a whole connect."""
        sizes, timeout = [read_size(each) for each in items], self.connection.slow_timeout
        for pause in _BUSY_PAUSES:
            try:
                return await self.read(items, sizes, timeout, learn=False)
            except UaStatusCodeError as error:
                if error.code not in BUSY:
                    raise
            await asyncio.sleep(pause)
        return await self.read(items, sizes, timeout, learn=False)

    def _requests(self, sizes: Sequence[int]) -> int:
        offsets, start, count = [0, *accumulate(sizes)], 0, 0
        while start < len(sizes):
            start, count = self._end(offsets, start, self._most["read"]), count + 1
        return count

    def _end(self, offsets: Sequence[int], start: int, most: int) -> int:
        """Where the request that begins with the item `start` ends."""
        fitting = bisect_right(offsets, offsets[start] + self.connection.largest_request) - 1
        return min(max(fitting, start + 1), start + most)

    async def _in_batches(
        self,
        service: str,
        items: Sequence[_Item],
        sizes: Sequence[int],
        send: Callable[[list[_Item]], Awaitable[list[Any]]],
        learn: bool,
    ) -> list[Any]:
        results: list[Any] = []
        offsets, most = [0, *accumulate(sizes)], self._most[service]
        while (start := len(results)) < len(items):
            batch = list(items[start : self._end(offsets, start, most)])
            try:
                answers = await send(batch)
            except UaStatusCodeError as error:
                status = ua.StatusCode(error.code)
                self.busy_replies += error.code in BUSY
                if error.code in BUSY and service == "write":
                    return results + [status] * (len(items) - start)
                if error.code not in OVER_LIMIT:
                    raise
                if len(batch) == 1:
                    results.append(status if service == "write" else ua.DataValue(StatusCode=status))
                    most = self._most[service]
                    continue
                most = (len(batch) + 1) // 2  # a limit that the server did not publish
                # One large value, met while inspecting, must not shrink the batches of every scan.
                if learn or error.code == StatusCodes.BadTooManyOperations:
                    self._most[service] = most
                continue
            if len(answers) != len(batch):
                raise DeviceError(
                    f"the server gave {len(answers)} results for a {service} of {len(batch)} nodes"
                )
            results += answers
        return results

    async def _call(self, request: object, response_type: type, timeout: float) -> list[Any]:
        # The client's own methods share one timeout, and a scan's is too short for renewing the channel.
        protocol = self.connection.uaclient.protocol
        if protocol is None:
            raise DeviceError("not connected")
        try:
            response: Any = struct_from_binary(response_type, await protocol.send_request(request, timeout))
        except TimeoutError:
            raise DeviceError(f"no answer within {timeout:.3g} s") from None
        response.ResponseHeader.ServiceResult.check()
        return list(response.Results or [])
