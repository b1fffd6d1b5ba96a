"""Subclasses of asyncua's server and session that route writes to the service and close unsafe defaults."""

from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaprotocol_auto import DataChangeFilter

from loopwright.runtime.opcua_server.address_space import READ
from loopwright.runtime.opcua_server.variables import data_value
from loopwright.runtime.opcua_server.writes import WriteHandler

MAX_CLIENTS = 50


class LoopServer(InternalServer):
    writes: WriteHandler  # set once the nodes exist

    def create_session(self, name: str, user: User | None = None, external: bool = False) -> InternalSession:
        return _OperatorSession(self, self.aspace, self.subscription_service, name, user or User(), external)

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """Make each new connection log in. asyncua would join it to a session before checking its login."""

    def register_server(self, server: Any, conf: Any = None) -> None:
        """Refuse: this is not a discovery server, and asyncua asks for no login here."""
        raise ServiceError(StatusCodes.BadServiceUnsupported)


class _OperatorSession(InternalSession):
    iserver: LoopServer

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        address = self.name[0]  # asyncua names a session by its peer's host and port
        statuses = await self.iserver.writes.write(params.NodesToWrite, self.user.name, address)
        return [
            ua.StatusCode(ua.UInt32(status if item.NodeId in self.aspace else StatusCodes.BadNodeIdUnknown))
            for item, status in zip(params.NodesToWrite, statuses, strict=True)
        ]

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        values = await super().read(params)
        if not self.iserver.writes.allowed(self.user.name):
            for n, item in enumerate(params.NodesToRead):
                if (
                    item.AttributeId == AttributeIds.UserAccessLevel
                    and values[n].StatusCode == ua.StatusCode()
                ):
                    values[n] = data_value(ua.Variant(READ, ua.VariantType.Byte))
        return values

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        for item in params.ItemsToCreate:
            _drop_deadband(item.RequestedParameters)
        return await super().create_monitored_items(params)

    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        for item in params.ItemsToModify:
            _drop_deadband(item.RequestedParameters)
        return await super().modify_monitored_items(params)


def _drop_deadband(parameters: ua.MonitoringParameters) -> None:
    """Ignore a deadband: asyncua's hides status changes, and drift of less than one band per update."""
    if isinstance(parameters.Filter, DataChangeFilter):  # the decoder makes this base class, not ua's
        parameters.Filter.DeadbandType = ua.UInt32(ua.DeadbandType.None_)
