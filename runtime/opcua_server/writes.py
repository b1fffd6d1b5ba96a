"""Turns an OPC UA client's writes into commands for the service."""

import asyncio
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from loopwright.config.site.opcua_server import OpcuaServer
from loopwright.runtime.opcua_server.messages import Outcome
from loopwright.runtime.opcua_server.variables import LatestState, PublishedVariable

MAX_WRITES = 100  # in one request
_START_TIMEOUT, _RESULT_TIMEOUT = 4.0, 10.0  # seconds; a command that has not started by then never does

_STATUSES: dict[Outcome, int] = {
    "applied": StatusCodes.Good,
    "applied unstored": StatusCodes.GoodCompletesAsynchronously,  # the service keeps trying to store it
    "invalid": StatusCodes.BadOutOfRange,
    "refused": StatusCodes.BadInvalidState,
    "standby": StatusCodes.BadOutOfService,
    "unstored": StatusCodes.BadResourceUnavailable,
    "late": StatusCodes.BadTimeout,
    "failed": StatusCodes.BadInternalError,
}


class WriteHandler:
    """What one request writes to one loop is one command, which is applied whole or not at all."""

    def __init__(
        self,
        settings: OpcuaServer,
        points: Mapping[ua.NodeId, PublishedVariable],
        latest: LatestState,
        send: Callable[..., None],
    ) -> None:
        self._settings, self._points, self._latest, self._send = settings, points, latest, send
        self._tickets = itertools.count()
        self._waiting: dict[int, asyncio.Future[list[Outcome]]] = {}

    def allowed(self, user: str | None) -> bool:
        return user in self._settings.users and self._settings.users[user].write

    async def write(self, items: Sequence[ua.WriteValue], user: str | None, address: str) -> list[int]:
        if len(items) > MAX_WRITES:
            raise ServiceError(StatusCodes.BadTooManyOperations)
        statuses = [self._check(item, user) for item in items]
        by_loop: dict[tuple[str, str], list[int]] = {}
        for n, item in enumerate(items):
            if (point := self._points.get(item.NodeId)) and point.loop and point.variable.command:
                by_loop.setdefault((point.unit, point.loop), []).append(n)
        commands = {
            loop: dict(self._change(items[n]) for n in members)
            for loop, members in by_loop.items()
            if not any(statuses[n] for n in members)
        }
        results = await self._submit(commands, f"{user} at {address} (OPC UA)")
        outcomes = dict(zip(commands, results, strict=True))
        for loop, members in by_loop.items():
            for n in members:
                statuses[n] = statuses[n] or _STATUSES[outcomes.get(loop, "refused")]
        return statuses

    def answer(self, answers: Mapping[int, list[Outcome]]) -> None:
        for ticket, outcomes in answers.items():
            if (waiting := self._waiting.get(ticket)) and not waiting.done():
                waiting.set_result(outcomes)

    def _check(self, item: ua.WriteValue, user: str | None) -> int:
        point, data = self._points.get(item.NodeId), item.Value
        if not (point and point.variable.command and self._settings.writable):
            return StatusCodes.BadNotWritable
        if item.AttributeId != AttributeIds.Value:
            return StatusCodes.BadNotWritable
        if not self.allowed(user):
            return StatusCodes.BadUserAccessDenied
        if item.IndexRange or (data.StatusCode is not None and not data.StatusCode.is_good()):
            return StatusCodes.BadWriteNotSupported
        if data.Value is None or not _is_of_type(data.Value, point.variable.type):
            return StatusCodes.BadTypeMismatch
        return StatusCodes.Good if self._latest.state(point.unit) else StatusCodes.BadNoCommunication

    def _change(self, item: ua.WriteValue) -> tuple[str | None, float | str]:
        assert item.Value.Value
        key, value = self._points[item.NodeId].variable.command, item.Value.Value.Value
        return key, ("auto" if value else "manual") if key == "mode" else float(value)

    async def _submit(self, commands: Mapping[tuple[str, str], Any], who: str) -> list[Outcome]:
        if commands:
            ticket, listed = next(self._tickets), [[*loop, changes] for loop, changes in commands.items()]
            self._waiting[ticket] = asyncio.get_running_loop().create_future()
            self._send(write=ticket, who=who, until=time.monotonic() + _START_TIMEOUT, commands=listed)
            try:
                with suppress(TimeoutError):
                    return await asyncio.wait_for(self._waiting[ticket], _RESULT_TIMEOUT)
            finally:
                del self._waiting[ticket]
        return ["late"] * len(commands)


def _is_of_type(variant: ua.Variant, wanted: ua.VariantType) -> bool:
    """Whether a value may be written. Any scalar number counts as a Double: many SCADAs write a Float."""
    if variant.is_array:
        return False
    if wanted == ua.VariantType.Double:
        return ua.VariantType.SByte.value <= variant.VariantType.value <= ua.VariantType.Double.value
    return variant.VariantType == wanted
