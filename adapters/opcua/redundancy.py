"""Checks ServerState and ServiceLevel, and chooses a server of a redundant set (OPC 10000-4, 6.6.2.4)."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds

from loopwright.adapters.device import DeviceError, LoginRefused
from loopwright.adapters.opcua.connection import OpcUaConnection, as_device_error
from loopwright.adapters.opcua.credentials import OpcUaCredentials
from loopwright.adapters.opcua.session import OpcUaSession, good_value, item, standard_node
from loopwright.config import OpcUaSettings

STATUS_ITEMS = (
    item(standard_node(ObjectIds.Server_ServerStatus_State)),
    item(standard_node(ObjectIds.Server_ServiceLevel)),
)
PROBE_INTERVAL = 10.0  # seconds between checks of the other servers, while the one in use is degraded

_REDUNDANCY = item(standard_node(ObjectIds.Server_ServerRedundancy_RedundancySupport))
_DEGRADED, _HEALTHY = 2, 200  # where these ranges of ServiceLevel begin
_SMALL_MESSAGE = 2**15  # bytes
_NON_TRANSPARENT = set(ua.RedundancySupport) - {ua.RedundancySupport.None_, ua.RedundancySupport.Transparent}
_LEVEL_NAMES = {0: "maintenance", 1: "no data"}
_STATE_NAMES = {state.value: state.name for state in ua.ServerState}


@dataclass(frozen=True)
class ServerHealth:
    """ServerState and ServiceLevel. Each is None if the server lacks the node, or has left it empty."""

    state: int | None = None
    level: int | None = None


class ServerSet:
    """A device's endpoints, and the session with the one in use."""

    def __init__(self, settings: OpcUaSettings, credentials: OpcUaCredentials) -> None:
        self.address = settings.address
        self.connection: OpcUaConnection | None = None
        self._settings, self._credentials = settings, credentials
        self._status = ServerHealth()
        self._has_level = False  # if not, a ServiceLevel of 0 means that the server does not implement it
        self._has_partners = False
        self._unusable: list[str] = []
        self._opened: list[OpcUaConnection] = []
        self._probe: asyncio.Task[str | None] | None = None

    async def connect(self) -> OpcUaSession:
        """Log in to all servers at once. Keep the live one with the highest ServiceLevel, or the first."""
        live, errors = await self._log_in_to_all(self._settings.servers)
        if not live:
            refused = any(isinstance(error, LoginRefused) for error in errors)
            raise (LoginRefused if refused else DeviceError)("; ".join(map(str, errors)))
        session, self._status = max(live, key=lambda each: each[1].level or 0)
        self.connection, self.address = session.connection, session.connection.address
        self._unusable = [str(error) for error in errors]
        await self._close_others()
        return session

    def check(self, results: Sequence[ua.DataValue]) -> None:
        """Check a scan's results for STATUS_ITEMS. Raises DeviceError if this server must be left."""
        self._status = self._note(results)
        self._require_live(self._status)
        if self._probe and self._probe.done() and (better := self._probe.result()):
            self._probe = None
            if self._is_degraded():
                raise DeviceError(f"its ServiceLevel is {self._status.level}; changing over to {better}")
        if self._settings.redundant_endpoints and self._is_degraded() and not self._probe:
            self._probe = asyncio.create_task(self._find_healthy())

    async def close(self) -> None:
        probe, self._probe, self.connection = self._probe, None, None
        if probe:
            probe.cancel()
            await asyncio.wait([probe])
        await self._close_others()

    @property
    def warnings(self) -> list[str]:
        warnings = [f"a redundant server could not be used: {reason}" for reason in self._unusable]
        if self._has_partners and not self._settings.redundant_endpoints:
            warnings.append("the server is one of a redundant set; list the others in redundant_endpoints")
        if self.connection and (limit := self.connection.message_limit) < _SMALL_MESSAGE:
            warnings.append(
                f"the server limits messages to {limit} bytes, so a scan may take several requests"
            )
        if self._is_degraded():
            warnings.append(f"the server's ServiceLevel is {self._status.level} (degraded)")
        elif self._status.level == 0 and self._settings.min_service_level is None and not self._has_level:
            warnings.append(
                "the server's ServiceLevel is 0, so the service assumes that the server never sets it; set "
                "min_service_level = 2 if this server uses 0 for maintenance, or min_service_level = 0 if not"
            )
        return warnings

    def _is_degraded(self) -> bool:
        return _DEGRADED <= (self._status.level or 0) < _HEALTHY

    def _note(self, results: Sequence[ua.DataValue]) -> ServerHealth:
        values = map(good_value, results)
        state, level, *redundancy = (each if isinstance(each, int) else None for each in values)
        self._has_level |= bool(level) or any(redundancy)  # a redundant server must implement it
        self._has_partners |= not _NON_TRANSPARENT.isdisjoint(redundancy)
        return ServerHealth(state, level)

    def _require_live(self, status: ServerHealth) -> None:
        settings, level = self._settings, status.level
        if status.state and not settings.ignore_server_state:
            state = _STATE_NAMES.get(status.state, status.state)
            raise DeviceError(f"its ServerState is {state}, not Running, so its values are not live")
        least = settings.min_service_level
        if least is None:
            least = _DEGRADED if self._has_level else 0
        if level is None or level >= least:
            return
        if name := _LEVEL_NAMES.get(level):
            raise DeviceError(f"its ServiceLevel is {level} ({name}), so its values are not live")
        raise DeviceError(f"its ServiceLevel is {level}, below min_service_level = {least}")

    async def _find_healthy(self) -> str | None:
        """Wait, in the background, for another server to be healthy, and return its address.

        Return None if a login is refused, because more attempts might lock the account.
        """
        others = [each for each in self._settings.servers if each.address != self.address]
        while True:
            if self._is_degraded():
                live, errors = await self._log_in_to_all(others)
                await self._close_others()
                self._unusable = [str(error) for error in errors]
                for session, status in live:
                    if (status.level or 0) >= _HEALTHY:
                        return session.connection.address
                if any(isinstance(error, LoginRefused) for error in errors):
                    return None
            await asyncio.sleep(PROBE_INTERVAL)

    async def _log_in_to_all(
        self, servers: Sequence[OpcUaSettings]
    ) -> tuple[list[tuple[OpcUaSession, ServerHealth]], list[DeviceError]]:
        # All are read before any is checked: one server may show that the set implements ServiceLevel.
        outcomes = await asyncio.gather(*map(self._log_in, servers), return_exceptions=True)
        live, errors = [], []
        for server, outcome in zip(servers, outcomes, strict=True):
            try:
                with as_device_error(server.address, self._credentials.password):
                    if isinstance(outcome, BaseException):
                        raise outcome
                    self._require_live(outcome[1])
                    live.append(outcome)
            except DeviceError as error:
                errors.append(error)
        return live, errors

    async def _log_in(self, server: OpcUaSettings) -> tuple[OpcUaSession, ServerHealth]:
        self._opened.append(connection := OpcUaConnection(server))
        await connection.log_in(self._credentials)
        session = await OpcUaSession.on(connection)
        return session, self._note(await session.inspect([*STATUS_ITEMS, _REDUNDANCY]))

    async def _close_others(self) -> None:
        others = [each for each in self._opened if each is not self.connection]
        await asyncio.gather(*(each.close() for each in others))
        self._opened = [each for each in self._opened if each not in others]
