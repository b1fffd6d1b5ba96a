"""Read and Write, split to the server's limits, with a timeout for each request."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Self, TypeVar

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import struct_from_binary
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.adapters.device import DeviceError
from loopwright.adapters.opcua.connection import Connection

_Item = TypeVar("_Item")

_NO_LIMIT = 2**31
_INSPECTION_BATCH = 250  # decoding blocks the event loop, which other devices' scans share
_TOO_MUCH = {
    StatusCodes.BadTooManyOperations,
    StatusCodes.BadRequestTooLarge,
    StatusCodes.BadResponseTooLarge,
    StatusCodes.BadEncodingLimitsExceeded,
}


def item(node: ua.NodeId, attribute: AttributeIds = AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute))


def standard(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def plain(result: ua.DataValue) -> Any:
    """The value, or None unless it is good."""
    good = result.StatusCode is None or result.StatusCode.is_good()
    return result.Value.Value if good and result.Value else None


class Session:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._most = {"read": _NO_LIMIT, "write": _NO_LIMIT}

    @classmethod
    async def on(cls, connection: Connection) -> Self:
        session = cls(connection)
        limits = [
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        ]
        reads, writes = map(plain, await session.inspect([item(standard(number)) for number in limits]))
        session._most = {"read": reads or _NO_LIMIT, "write": writes or _NO_LIMIT}
        return session

    async def namespaces(self) -> list[str]:
        [result] = await self.inspect([item(standard(ObjectIds.Server_NamespaceArray))])
        return list(plain(result) or [])

    async def inspect(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """A read that is not part of a scan, and may take its time."""
        results: list[ua.DataValue] = []
        for start in range(0, len(items), _INSPECTION_BATCH):
            results += await self.read(
                items[start : start + _INSPECTION_BATCH], self._connection.slow_timeout
            )
        return results

    async def read(self, items: Sequence[ua.ReadValueId], timeout: float) -> list[ua.DataValue]:
        def send(batch: list[ua.ReadValueId]) -> Awaitable[list[Any]]:
            what = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=batch)
            return self._call(ua.ReadRequest(Parameters=what), ua.ReadResponse, timeout)

        return await self._in_batches("read", items, send)

    async def write(self, items: Sequence[ua.WriteValue], timeout: float) -> list[ua.StatusCode]:
        def send(batch: list[ua.WriteValue]) -> Awaitable[list[Any]]:
            what = ua.WriteParameters(NodesToWrite=batch)
            return self._call(ua.WriteRequest(Parameters=what), ua.WriteResponse, timeout)

        return await self._in_batches("write", items, send)

    async def _in_batches(
        self, service: str, items: Sequence[_Item], send: Callable[[list[_Item]], Awaitable[list[Any]]]
    ) -> list[Any]:
        results: list[Any] = []
        while batch := list(items[len(results) : len(results) + self._most[service]]):
            try:
                answers = await send(batch)
            except UaStatusCodeError as error:
                if error.code not in _TOO_MUCH or len(batch) == 1:
                    raise
                self._most[service] = (len(batch) + 1) // 2  # a limit that the server did not publish
                continue
            if len(answers) != len(batch):
                raise DeviceError(f"{len(answers)} results came for a {service} of {len(batch)} nodes")
            results += answers
        return results

    async def _call(self, request: object, response_type: type, timeout: float) -> list[Any]:
        # The client's own methods share one timeout, and ours is too short for renewing the channel.
        protocol = self._connection.uaclient.protocol
        if protocol is None:
            raise DeviceError("not connected")
        try:
            response: Any = struct_from_binary(response_type, await protocol.send_request(request, timeout))
        except TimeoutError:
            raise DeviceError(f"no answer within {timeout:.3g} s") from None
        response.ResponseHeader.ServiceResult.check()
        return list(response.Results or [])
