"""The service's side of one OPC UA server process: it sends the state, and carries out clients' writes."""

import asyncio
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from subprocess import STDOUT
from typing import Any

import structlog

from loopwright.config import InputError, Refusal
from loopwright.runtime.control import Command
from loopwright.runtime.opcua_server.messages import (
    Outcome,
    ServerPlan,
    StateUpdate,
    UnitState,
    layout_of,
    packed,
)
from loopwright.runtime.state.store import InDoubt, StorageError
from loopwright.runtime.state.write_authority import NotOwner
from loopwright.runtime.subprocesses import python_subprocess
from loopwright.runtime.unit import UnitRuntime

ALARM = "opcua_server"
SLOW_START, SLOW = 60.0, 5.0  # seconds without an answer that raise the alarm
HUNG = 60.0  # further seconds, after which the server is replaced

_CHILD = "loopwright.runtime.opcua_server.server_process"
_LONGEST_LINE = 2**22
_OUTCOMES: dict[type[Exception], Outcome] = {
    InputError: "invalid",
    NotOwner: "standby",
    InDoubt: "late",
    StorageError: "unstored",
    Refusal: "refused",
}

log = structlog.get_logger()


class ServerFailed(Exception):
    """The server process has ended or hung. The message is the reason."""


class ServerLink:
    """Sends an update only once the last is confirmed, so a slow server costs no time and no memory."""

    def __init__(self, plan: ServerPlan, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._plan, self._runtimes = plan, runtimes
        self._matched = dict.fromkeys(runtimes, object())  # the Unit that last matched each layout
        self._shown, self._answered = asyncio.Event(), asyncio.Event()
        self._answers: dict[int, list[Outcome]] = {}
        self._writes: set[asyncio.Task[None]] = set()
        self._last_stderr = ""
        self.served_for = 0.0

    async def run(self) -> None:
        """Until cancelled, or ServerFailed."""
        environment = {name: value for name, value in os.environ.items() if name != "LOOPWRIGHT_TOKEN"}
        async with python_subprocess(_CHILD, stderr=STDOUT, limit=_LONGEST_LINE, env=environment) as child:
            assert child.stdin and child.stdout
            halves = [
                asyncio.create_task(self._send_updates(child.stdin)),
                asyncio.create_task(self._receive(child.stdout)),
            ]
            try:
                done, _ = await asyncio.wait(halves, return_when=asyncio.FIRST_COMPLETED)
                await done.pop()
            finally:
                for half in halves:
                    half.cancel()
        raise ServerFailed(self._last_stderr or f"its process ended with code {child.returncode}")

    def alarm(self, problem: str | None) -> None:
        for name, runtime in self._runtimes.items():
            runtime.alarms.set(ALARM, name, problem and f"the OPC UA server {problem}")

    async def _send_updates(self, child: asyncio.StreamWriter) -> None:
        child.write(packed(self._plan))
        await self._send_update(child, SLOW_START)
        log.info("serving OPC UA", listen=self._plan.settings.listen, units=list(self._runtimes))
        started = time.monotonic()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._plan.settings.interval):
                    await self._answered.wait()
            await self._send_update(child, SLOW)
            self.served_for = time.monotonic() - started

    async def _send_update(self, child: asyncio.StreamWriter, timeout: float) -> None:
        units = {
            name: UnitState.of(runtime)
            for name, runtime in self._runtimes.items()
            if self._layout_matches(name)
        }
        answers, self._answers = self._answers, {}
        self._answered.clear()
        self._shown.clear()
        child.write(packed(StateUpdate(units, answers)))
        if not await self._shown_within(timeout):
            self.alarm("is responding slowly, so a SCADA may show old values")
            if not await self._shown_within(HUNG):
                raise ServerFailed("it stopped answering")
        self.alarm(None)

    async def _shown_within(self, seconds: float) -> bool:
        for _ in range(5):  # so that a pause of this process, however long, is not blamed on the server
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds / 5):
                    await self._shown.wait()
        return self._shown.is_set()

    def _layout_matches(self, name: str) -> bool:
        """Whether the unit still fits the nodes. After a reload, values could land in another loop's."""
        unit = self._runtimes[name].scanner.unit
        if unit is not self._matched[name] and layout_of(unit) == self._plan.units[name]:
            self._matched[name] = unit
        return unit is self._matched[name]

    async def _receive(self, child: asyncio.StreamReader) -> None:
        async for line in child:
            if not line.startswith(b'{"'):  # a traceback, whose last line is the reason
                self._last_stderr = line.decode(errors="replace").strip() or self._last_stderr
                continue
            match json.loads(line):
                case {"shown": True}:
                    self._last_stderr = ""
                    self._shown.set()
                case {"failed": str(reason)}:
                    raise ServerFailed(reason)
                case {"warning": str(text)}:
                    log.warning(text, source="OPC UA server")
                case {"write": int(ticket), "who": str(who), "until": float(until), "commands": commands}:
                    # Never cancelled with the server: a command that has been stored must also be applied.
                    task = asyncio.create_task(self._handle_write(ticket, who, until, commands))
                    self._writes.add(task)
                    task.add_done_callback(self._writes.discard)

    async def _handle_write(self, ticket: int, who: str, until: float, commands: list[Any]) -> None:
        outcomes = [await self._command(who, until, *command) for command in commands]
        self._answers[ticket] = outcomes
        self._answered.set()

    async def _command(
        self, who: str, until: float, unit: str, loop: str, changes: dict[str, Any]
    ) -> Outcome:
        await asyncio.sleep(0)  # refusals never wait, and a batch of them must not hold up a scan
        if time.monotonic() > until:
            return "late"
        try:
            runtime = self._runtimes[unit]
            settings = runtime.scanner.unit.site.opcua_server
            if settings != self._plan.settings or not self._layout_matches(unit):
                raise Refusal("the site file has been reloaded, and the server is about to restart")
            durable = await runtime.commands.command(loop, Command(**changes), who)
        except (InputError, Refusal) as error:
            log.warning("OPC UA write refused", unit=unit, loop=loop, who=who, reason=str(error))
            return next(outcome for kind, outcome in _OUTCOMES.items() if isinstance(error, kind))
        except Exception:
            log.exception("OPC UA write failed", unit=unit, loop=loop, who=who)
            return "failed"
        return "applied" if durable else "applied unstored"
