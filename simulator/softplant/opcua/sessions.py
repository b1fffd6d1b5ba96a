"""Applies a device's faults to OPC UA requests: busy, slow or lost replies, ServerState and ServiceLevel."""

import asyncio
from collections.abc import Callable, Collection, Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import struct_to_binary

from loopwright.simulator.softplant.faults import Faults
from loopwright.simulator.softplant.opcua.nodes import TagService
from loopwright.simulator.softplant.opcua.security import Users

SMALL_BUFFER = 8192  # bytes, the least that the standard allows
STATE = ua.NodeId(ua.Int32(ObjectIds.Server_ServerStatus_State))
SERVICE_LEVEL = ua.NodeId(ua.Int32(ObjectIds.Server_ServiceLevel))

_HEALTHY = {STATE: ua.Variant(0, ua.VariantType.Int32), SERVICE_LEVEL: ua.Variant(255, ua.VariantType.Byte)}
_UNANSWERED: list[ua.StatusCode] = []


class FaultyServer(InternalServer):
    """`before_request` brings the plant, and with it the faults, up to the present."""

    attribute_service: TagService
    user_manager: Users

    def __init__(
        self, users: Users, faults: Faults, devices: Collection[str], before_request: Callable[[], None]
    ) -> None:
        super().__init__(user_manager=users)
        self.faults, self.devices, self.before_request = faults, devices, before_request
        self.redundant_peers: Callable[[], Collection[object]] = tuple

    def create_session(self, name: str, user: User | None = None, external: bool = False) -> InternalSession:
        return _FaultySession(self, self.aspace, self.subscription_service, name, user or User(), external)

    def status(self, node: ua.NodeId, _attribute: object = None) -> ua.DataValue:
        """ServerState or ServiceLevel."""
        for device, fault in self.faults.of("server-state" if node == STATE else "service-level"):
            if device in self.devices:
                name = (fault.event.state or "").title().replace("-", "")
                number = ua.ServerState[name].value if name else round(fault.event.value or 0)
                return ua.DataValue(ua.Variant(number, _HEALTHY[node].VariantType))
        return ua.DataValue(_HEALTHY[node])

    def has_small_buffers(self) -> bool:
        return bool(self.faults.first("small-buffers", self.devices))


def withhold_unanswered(processor: Any) -> None:
    """Let a write go unanswered. asyncua answers each request before it serves the next."""
    send = processor.send_response

    def send_unless_withheld(handle: int, header: object, response: object, *rest: object) -> None:
        if getattr(response, "Results", None) is not _UNANSWERED:
            send(handle, header, response, *rest)

    processor.send_response = send_unless_withheld


class _FaultySession(InternalSession):
    iserver: FaultyServer

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        token, users, secure = params.UserIdentityToken, self.iserver.user_manager, bool(peer_certificate)
        if isinstance(token, ua.X509IdentityToken) and not users.admits(token.CertificateData, secure):
            raise ServiceError(StatusCodes.BadIdentityTokenRejected)
        return super().activate_session(params, peer_certificate)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        devices = self._begin(item.NodeId for item in params.NodesToRead)
        results = await super().read(params)
        if self.name in self.iserver.redundant_peers():  # the other servers of a redundant set stay healthy
            for n, item in enumerate(params.NodesToRead):
                if item.NodeId in _HEALTHY and item.AttributeId == AttributeIds.Value:
                    results[n] = ua.DataValue(_HEALTHY[item.NodeId])
        small = self.iserver.has_small_buffers()
        if small and len(struct_to_binary(ua.ReadResponse(Results=results))) > SMALL_BUFFER:
            raise ServiceError(StatusCodes.BadResponseTooLarge)
        await self._delay_reply(devices)
        return results

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        devices = self._begin(item.NodeId for item in params.NodesToWrite)
        if self.iserver.faults.first("ignore-writes", devices):
            return _UNANSWERED
        results = await super().write(params)
        await self._delay_reply(devices)
        return results

    def _begin(self, nodes: Iterable[ua.NodeId]) -> list[str]:
        """Return the devices that a request is for. Raises ServiceError if one is busy."""
        self.iserver.before_request()
        devices = self.iserver.attribute_service.devices_of(nodes)
        if any(self.iserver.faults.affects("busy", device) for device in devices):
            raise ServiceError(StatusCodes.BadServerTooBusy)
        return devices

    async def _delay_reply(self, devices: Iterable[str]) -> None:
        """Delay or lose a reply. The request has been carried out already."""
        for device in devices:
            if (delay := self.iserver.faults.reply_delay(device)) != 0:
                await (asyncio.Future() if delay is None else asyncio.sleep(delay))
