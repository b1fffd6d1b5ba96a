"""An OPC UA server as a Device. It is polled, and its timestamps are not used."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

import numpy as np
import structlog
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, SOFTPLANT_SPEED_NODE
from loopwright.adapters.device import DeviceError, Readings, TagInfo, Values
from loopwright.adapters.failures import RECHECK_INTERVAL
from loopwright.adapters.opcua import certificates, nodes
from loopwright.adapters.opcua.connection import Connection, as_device_error
from loopwright.adapters.opcua.credentials import Credentials
from loopwright.adapters.opcua.session import Session, item, plain
from loopwright.adapters.screening import WriteScreen, screen_readings
from loopwright.config import OpcUaSettings, Tag

_WARNING_INTERVAL = 86_400.0
_UNCERTAIN, _BAD = 0x4000_0000, 0x8000_0000  # a status code's severity bits
_NUMBERS = frozenset({float, int, bool})


class OpcUaDevice:
    def __init__(self, settings: OpcUaSettings, tags: Sequence[Tag], timeout: float) -> None:
        self._settings = settings
        self._timeout = timeout
        self._names = [tag.node or "" for tag in tags]
        self._credentials = Credentials(settings)
        self._connection: Connection | None = None
        self._session: Session | None = None
        self._warn_at = -math.inf

    async def connect(self) -> tuple[TagInfo, ...]:
        await self.close()
        self._connection = connection = Connection(self._settings)
        try:
            with as_device_error(self._settings.address, self._credentials.password):
                await connection.log_in(self._credentials)
                session = await Session.on(connection)
                await self._bind(session)
        except DeviceError:
            await self.close()
            raise
        self._session = session
        self._warn_daily()
        return tuple(self._info)

    async def read(self) -> Readings:
        async with self._talking() as session:
            self._warn_daily()
            if (self._suspects or self._no_namespace) and time.monotonic() >= self._recheck_at:
                await self._recheck(session)
            started = time.monotonic()
            return self._readings(await session.read(self._items, self._timeout), started)

    async def write(self, values: Values) -> Mapping[int, str]:
        async with self._talking() as session:
            rounded, fits, refused = self._screen(values)
            for position in refused:
                if self._info[position] == nodes.UNKNOWN:
                    refused[position] = "is not a number that the server has"
                    self._suspects.add(position)
            positions = np.flatnonzero(fits).tolist()
            items = list(map(self._write_item, positions, rounded[fits].tolist()))
            for position, status in zip(positions, await session.write(items, self._timeout), strict=True):
                if status.value & (_BAD | _UNCERTAIN):
                    refused[position] = status.name
                    if status.value == StatusCodes.BadTypeMismatch:
                        self._suspects.add(position)
            return refused

    async def softplant_speed(self) -> float | None:
        async with self._talking() as session:
            node = nodes.resolve(f"nsu={SOFTPLANT_NAMESPACE};s={SOFTPLANT_SPEED_NODE}", self._namespaces)
            speed = plain((await session.inspect([item(node)]))[0]) if node else None
            return speed if isinstance(speed, float) else None

    async def close(self) -> None:
        connection, self._connection, self._session = self._connection, None, None
        if connection:
            await connection.hang_up()

    @property
    def warnings(self) -> list[str]:
        """What needs attention before it stops the connection."""
        warnings = self._credentials.warnings()
        server = self._connection and self._connection.server_certificate
        if server and (notice := certificates.expiry_notice(server)):
            warnings.append(f"the server's certificate {notice}")
        return warnings

    @asynccontextmanager
    async def _talking(self) -> AsyncIterator[Session]:
        try:
            with as_device_error(self._settings.address, self._credentials.password):
                if self._session is None:
                    raise DeviceError("not connected")
                yield self._session
        except DeviceError:
            self._session = None
            raise

    async def _bind(self, session: Session) -> None:
        self._namespaces = await session.namespaces()
        resolved = [nodes.resolve(name, self._namespaces) for name in self._names]
        self._no_namespace = [position for position, node in enumerate(resolved) if node is None]
        # ns= and nsu= can spell one node, and then two loops would own one valve.
        uses = Counter(resolved)
        self._twins = [position for position, node in enumerate(resolved) if node and uses[node] > 1]
        null = ua.NodeId()  # no server has it
        self._nodes = [node if node and uses[node] == 1 else null for node in resolved]
        self._items = [item(node) for node in self._nodes]
        self._info = [info for info, _ in await nodes.describe(session, self._nodes)]
        self._screen = WriteScreen([info.type for info in self._info])
        self._suspects: set[int] = set()  # written, and perhaps not of the type that we learnt
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL

    async def _recheck(self, session: Session) -> None:
        """A PLC may publish a node, or change its type, after we connected. Then start afresh."""
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL
        turn, self._suspects = list(self._suspects), set()
        found = await nodes.describe(session, [self._nodes[position] for position in turn])
        retyped = [info.type for info, _ in found] != [self._info[position].type for position in turn]
        if retyped or (self._no_namespace and await session.namespaces() != self._namespaces):
            raise DeviceError("the server's nodes have changed")

    def _readings(self, results: list[ua.DataValue], started: float) -> Readings:
        values, faults, uncertain = [], {}, []
        for position, result in enumerate(results):
            value = result.Value.Value if result.Value else None
            status = result.StatusCode
            if status and status.value & _BAD:
                value, faults[position] = math.nan, status.name
            elif type(value) not in _NUMBERS:
                value, faults[position] = math.nan, _not_a_number(value)
            elif status and status.value & _UNCERTAIN:
                faults[position] = status.name
                uncertain.append(position)
            values.append(value)
        for position in self._no_namespace:
            values[position], faults[position] = math.nan, "the server has no such namespace"
        for position in self._twins:
            values[position], faults[position] = math.nan, "another tag names the same node"
        return screen_readings(np.array(values, dtype=float), started, faults, uncertain)

    def _write_item(self, position: int, value: float) -> ua.WriteValue:
        kind = self._info[position].type
        variant = ua.Variant(value if kind[0] == "f" else int(value), nodes.VARIANT_TYPES[kind], None, False)
        # Some PLCs refuse a write that carries a status or a timestamp.
        bare = ua.DataValue(variant, StatusCode=None)
        return ua.WriteValue(self._nodes[position], ua.UInt32(AttributeIds.Value), None, bare)

    def _warn_daily(self) -> None:
        # Until it is configured structlog prints to standard output, where a command's result belongs.
        if time.monotonic() >= self._warn_at and structlog.is_configured():
            self._warn_at = time.monotonic() + _WARNING_INTERVAL
            for warning in self.warnings:
                structlog.get_logger().warning(warning, endpoint=self._settings.address)


def _not_a_number(value: object) -> str:
    if value is None:
        return "has no value"
    return "is an array, not one number" if isinstance(value, list) else "is not a number"
