"""The `Device` adapter for an OPC UA server. It polls with Read, and does not use the server's timestamps."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import structlog
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.adapters import certificates
from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, SOFTPLANT_SPEED_NODE
from loopwright.adapters.device import RECHECK_INTERVAL, DeviceError, Readings, TagInfo, Values
from loopwright.adapters.opcua import nodes
from loopwright.adapters.opcua.bindings import Binding, Container, bind
from loopwright.adapters.opcua.connection import as_device_error
from loopwright.adapters.opcua.credentials import OpcUaCredentials
from loopwright.adapters.opcua.redundancy import STATUS_ITEMS, ServerSet
from loopwright.adapters.opcua.session import (
    BAD,
    BUSY,
    UNCERTAIN,
    OpcUaSession,
    code_of,
    good_value,
    item,
    read_size,
)
from loopwright.adapters.opcua.structures import Unusable
from loopwright.adapters.opcua.writer import OpcUaWriter
from loopwright.adapters.value_checks import WriteScreen, screen_readings
from loopwright.config import OpcUaSettings, Tag
from loopwright.config.site.opcua import value_path

_WARNING_INTERVAL = 86_400.0
_NUMBERS = frozenset({float, int, bool})
_OVERRIDDEN = "GoodLocalOverride: someone has forced this value at the device"


class OpcUaDevice:
    def __init__(self, settings: OpcUaSettings, tags: Sequence[Tag], timeout: float) -> None:
        self._settings = settings
        self._timeout = timeout
        self._names = [tag.node or "" for tag in tags]
        self._steps = [value_path(tag.element, tag.member) for tag in tags]
        self._credentials = OpcUaCredentials(settings)
        self._servers = ServerSet(settings, self._credentials)
        self._session: OpcUaSession | None = None
        self._warn_at = -math.inf

    async def connect(self) -> tuple[TagInfo, ...]:
        await self.close()
        try:
            self._session = await self._servers.connect()
            async with self._in_session() as session:
                await self._bind(session)
        except DeviceError:
            await self.close()
            raise
        self._warn_daily()
        return tuple(map(self._writer.info, self._bindings))

    async def read(self) -> Readings:
        async with self._in_session() as session:
            self._warn_daily()
            started = time.monotonic()
            try:
                if (self._to_recheck or self._no_namespace) and started >= self._recheck_at:
                    await self._recheck(session)
                    started = time.monotonic()
                results = await session.scan(self._items, self._sizes, STATUS_ITEMS, self._timeout)
            except UaStatusCodeError as error:
                if error.code not in BUSY:
                    raise
                faults = dict.fromkeys(range(len(self._names)), ua.StatusCode(error.code).name)
                return screen_readings(np.full(len(self._names), math.nan), started, faults)
            self._servers.check(results[-len(STATUS_ITEMS) :])
            return self._readings(results, started)

    async def write(self, values: Values) -> Mapping[int, str]:
        async with self._in_session() as session:
            rounded, fits, refused = self._screen(values)
            for position in refused:
                if (binding := self._bindings[position]).info == nodes.UNKNOWN:
                    refused[position] = binding.fault or "the node is missing, or is not a number"
                    self._to_recheck.add(position)
            numbers = dict(zip(np.flatnonzero(fits).tolist(), rounded[fits].tolist(), strict=True))
            refused |= await self._writer.write(session, numbers, self._timeout)
            self._to_recheck.update(position for position, why in refused.items() if why == "BadTypeMismatch")
            return refused

    async def softplant_speed(self) -> float | None:
        async with self._in_session() as session:
            node = nodes.resolve(f"nsu={SOFTPLANT_NAMESPACE};s={SOFTPLANT_SPEED_NODE}", self._namespaces)
            speed = good_value((await session.inspect([item(node)]))[0]) if node else None
            return speed if isinstance(speed, float) else None

    async def close(self) -> None:
        self._session = None
        await self._servers.close()

    @property
    def warnings(self) -> list[str]:
        """Problems that do not stop the connection yet, such as a certificate that will soon expire."""
        warnings = self._credentials.warnings() + self._servers.warnings
        if self._session and (count := self._session.busy_replies):
            warnings.append(
                f'answered "busy" to {count} of the requests; each time, the tags in that request are bad '
                "for one scan. If this is frequent, lengthen the scan period, or reduce the server's load"
            )
        connection = self._servers.connection
        server = connection and connection.server_certificate
        if server and (notice := certificates.expiry_notice(server)):
            warnings.append(f"the server's certificate {notice}")
        return warnings

    @asynccontextmanager
    async def _in_session(self) -> AsyncIterator[OpcUaSession]:
        try:
            with as_device_error(self._servers.address, self._credentials.password):
                if self._session is None:
                    raise DeviceError("not connected")
                yield self._session
        except DeviceError:
            self._session = None
            raise

    async def _bind(self, session: OpcUaSession) -> None:
        self._namespaces = await session.namespaces()
        resolved = [nodes.resolve(name, self._namespaces) for name in self._names]
        self._no_namespace = [position for position, node in enumerate(resolved) if node is None]
        null = ua.NodeId()  # no server has it
        self._places = [
            (node, steps) if node else (null, ()) for node, steps in zip(resolved, self._steps, strict=True)
        ]
        self._bindings = await bind(session, self._places)
        # Two tags can name one number in different ways, and then two loops would own one valve.
        targets = [(each.node, each.element, each.member) for each in self._bindings]
        uses = Counter(targets)
        self._duplicates = [n for n, target in enumerate(targets) if resolved[n] and uses[target] > 1]
        for position in self._duplicates:
            self._bindings[position] = Binding(null)
        self._screen = WriteScreen([each.info.type for each in self._bindings])
        self._to_recheck: set[int] = set()  # tags whose node may have changed since it was bound
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL
        self._plan()

    def _plan(self) -> None:
        """Build the list of items that each scan reads. Tags in one structure share an item."""
        sources: dict[tuple[ua.NodeId, int | None], int] = {}
        self._items, self._sizes, self._sources = [], [], []
        for each in self._bindings:
            source = each.node, each.element if each.reads_range else None
            if source not in sources:
                sources[source] = len(sources)
                self._items.append(item(each.node, element=source[1]))
                self._sizes.append(read_size(self._items[-1], each.size))
            self._sources.append(sources[source])
        self._parts = [position for position, each in enumerate(self._bindings) if each.is_part]
        self._writer = OpcUaWriter(self._bindings, self._settings.allow_read_modify_write)

    async def _recheck(self, session: OpcUaSession) -> None:
        """Raise DeviceError, to force a new connection, if the PLC has added a node or changed its type."""
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL
        turn, self._to_recheck = list(self._to_recheck.difference(self._duplicates)), set()
        found = dict(zip(turn, await bind(session, [self._places[n] for n in turn]), strict=True))
        retyped = any(
            (new.info.type, new.node) != (self._bindings[n].info.type, self._bindings[n].node)
            for n, new in found.items()
        )
        if retyped or (self._no_namespace and await session.namespaces() != self._namespaces):
            raise DeviceError("the server's address space has changed")
        if parts := {position: new for position, new in found.items() if new.is_part}:
            self._bindings = [parts.get(position, old) for position, old in enumerate(self._bindings)]
            self._plan()

    def _readings(self, results: list[ua.DataValue], started: float) -> Readings:
        found: list[Any] = [result.Value.Value if result.Value else None for result in results]
        values = [found[source] for source in self._sources]
        faults = self._pick_parts(results, values)
        uncertain, overridden = [], []
        for position, source in enumerate(self._sources):
            status = results[source].StatusCode
            if status and status.value & BAD:
                values[position], faults[position] = math.nan, status.name
            elif type(values[position]) not in _NUMBERS:
                faults.setdefault(position, _not_a_number(values[position]))
                values[position] = math.nan
            elif status and status.value & UNCERTAIN:
                faults[position] = status.name
                uncertain.append(position)
            elif status and status.value and code_of(results[source]) == StatusCodes.GoodLocalOverride:
                overridden.append(position)
        for position in self._no_namespace:
            values[position], faults[position] = math.nan, "the server has no such namespace; check node"
        for position in self._duplicates:
            values[position], faults[position] = math.nan, "another tag names the same node"
        readings = screen_readings(np.array(values, dtype=float), started, faults, uncertain)
        if forced := frozenset(overridden).difference(faults):
            return replace(readings, faults=faults | dict.fromkeys(forced, _OVERRIDDEN), overridden=forced)
        return readings

    def _pick_parts(self, results: list[ua.DataValue], values: list[Any]) -> dict[int, str]:
        """Replaces each array or structure among `values` by the tag's number. Returns why one has none."""
        faults: dict[int, str] = {}
        containers: dict[int, Container] = {}
        for position in self._parts:
            binding, source = self._bindings[position], self._sources[position]
            if code_of(results[source]) & BAD:
                continue
            if source not in containers:
                containers[source] = Container(results[source].Value, binding.reads_range)
            try:
                if binding.fault:
                    raise Unusable(binding.fault)
                values[position] = containers[source].get(binding)
            except Unusable as error:
                values[position], faults[position] = None, str(error)
                self._to_recheck.add(position)
        return faults

    def _warn_daily(self) -> None:
        # Until it is configured structlog prints to standard output, where a command's result belongs.
        if time.monotonic() >= self._warn_at and structlog.is_configured():
            self._warn_at = time.monotonic() + _WARNING_INTERVAL
            for warning in self.warnings:
                structlog.get_logger().warning(warning, endpoint=self._servers.address)


def _not_a_number(value: object) -> str:
    if value is None:
        return "the node has no value"
    if isinstance(value, ua.ExtensionObject):
        return "the node is a structure; set member"
    return "the node is an array; set element" if isinstance(value, list) else "the value is not a number"
